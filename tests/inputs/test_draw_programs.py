"""Only the draws in a program's output are read, each once. Anything else is refused with its cause."""

import fcntl
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from support import checked, one_factor

from insh_mpi import InputError, Study, evaluate
from insh_mpi.inputs.draws import read_sample
from insh_mpi.inputs.sources import Sources
from insh_mpi.inputs.table import Table

A, B = np.random.default_rng(7).normal([4, -2], [0.5, 0.2], (60, 2)).round(4).T
PAIRS = np.column_stack([A, B])


def rows(form, part=slice(None)):
    return "".join(form.format(a=A[k], b=B[k], n=k + 1, odd=k % 2) + "\n" for k in range(len(A))[part])


def saved(text, name="fit.csv"):
    Path(name).write_text(text)
    return name


def read(draws, *wanted):
    return read_sample(Table({"draws": draws}, "study", "prior"), Sources(Path()), wanted)


def values(sample):
    return np.column_stack(list(sample.columns.values())).tolist()


def study_of(draws, mean):
    return Study(
        model={"mean": mean, "family": "normal", "additive_sd": 1}, prior={"draws": draws}, design=one_factor(2)
    )


def ext(method="MCMC Bayesian Analysis", number=1, part=slice(None), problem=1, objective="MCMCOBJ"):
    title = f"TABLE NO.     {number}: {method}: Goal Function=VALUE: Problem={problem} Subproblem=0\n"
    header = f" ITERATION    THETA1       THETA2       SIGMA(1,1)   {objective}\n"
    burn_in = "".join(f"{k:13d}  9.00000E+01  9.00000E+01  1.0E+00   -5.5\n" for k in range(-9, 1))
    summaries = "".join(f"{-(10**9) - k:13d}  1.00000E-01  1.00000E-01  0.0E+00    0.0\n" for k in range(3))
    return title + header + burn_in + rows("{n:13d} {a:12.5E} {b:12.5E}  1.0E+00   -7.5", part) + summaries


def stan(method, body):
    return f"# stan_version_major = 2\n# method = {method}\n{body}"


PSN = "model,problem,minimization_successful,THETA1,THETA2\n"
READ = {
    "NONMEM": ext(),
    "NONMEM among other methods": ext("Iterative Two Stage", objective="OBJ")
    + ext(number=2, part=slice(30))
    + ext("NUTS Bayesian Analysis", 3)
    + ext("Importance Sampling", 4, objective="OBJ"),
    "NONMEM's chains joined": ext(part=slice(25)) + ext(part=slice(25, None)),
    "NONMEM through a spreadsheet": "ITERATION;THETA1;THETA2\n-1;9;9\n" + rows("{n};{a};{b}") + "-1,00E+09;1;1\n",
    "NONMEM's final estimates": "ITERATION,THETA1,THETA2,OBJ\n" + rows("-1000000000,{a},{b},5"),
    "PsN's bootstrap": PSN + "0,1,1,9,9\n" + rows("{n},1,1,{a},{b}") + "61,1,1,run failed: no output\n62,1,0,9,9\n",
    "PsN's sir": "model,problem,minimization_successful,resamples,THETA1,THETA2\ninput,1,1,NA,9,9\n"
    + rows("1,{n},0,1,{a},{b}")
    + "2,1,0,0,9,9\n2,2,0,NA,9,9\n",
    "another program's resamples": "resamples,THETA1,THETA2\n" + rows("{n},{a},{b}"),
    "variational": stan("variational", "lp__,log_p__,log_g__,theta.1,theta.2\n# eta = 1\n0,0,0,4,-2\n")
    + rows("0,-3,-1,{a},{b}"),
    "pathfinder": stan("pathfinder", "lp_approx__,lp__,theta.1,theta.2\n" + rows("-{n}, -3, {a}, {b}")),
    "laplace": stan("laplace", "log_p__,log_q__,theta.1,theta.2\n" + rows("-3,-1,{a},{b}")),
    "generate_quantities": stan("generate_quantities", "theta.1,theta.2\n" + rows("{a},{b}")),
    "fixed_param": stan(
        "sample", "# num_warmup = 9\n# num_samples = 60\n# save_warmup = 1\n# algorithm = fixed_param\n"
    )
    + "lp__,theta.1,theta.2\n"
    + rows("0,{a},{b}"),
    "two runs with the same draw numbers": "draw,THETA1,THETA2\n" + rows("{odd},{a},{b}"),
    "scalars in long form": "chain,draw,school,THETA1,THETA2\n" + rows("0,{n},u,{a},{b}\n0,{n},v,{a},{b}"),
}


@pytest.mark.parametrize("form", READ)
def test_only_the_draws_are_read(form):
    sample = read(saved(READ[form]), "theta")
    assert values(sample) == PAIRS.tolist()
    assert np.ptp(sample.weights) == 0


REFUSED = {
    "method 'First Order'": ext("First Order", objective="OBJ"),
    "steps of NONMEM's search": "ITERATION,THETA1,THETA2,SAEMOBJ\n" + rows("{n},{a},{b},1"),
    "several problems": ext() + ext(number=2, problem=2),
    "no column ITERATION": ext().replace("ITERATION", "NAME"),
    "CmdStan's optimize": stan("optimize", "lp__,theta.1,theta.2\n" + rows("-1,{a},{b}")),
    "diagnostic file": stan("sample", "lp__,stepsize__,theta,p_theta,g_theta\n" + rows("-1,1,{a},0,0")),
    "only 2 different draws": stan("pathfinder", "lp_approx__,lp__,theta\n" + rows("{odd}.5,-3,{odd}.123")),
    "one hypothesis": "hypothesis," + PSN + rows("m{odd},{n},1,1,{a},{b}"),
    "llp or cdd": "method," + PSN + rows("cdd,{n},1,1,{a},{b}"),
    "long form.*'k'": "k,.chain,.draw,theta\n" + rows("1,1,{n},{a}") + rows("2,1,{n},{b}"),
    "rows above the header": "theta\n" + rows("{a}", slice(30)) + "theta,weight\n" + rows("{a},1", slice(30, None)),
    "only some elements of theta": "THETA1,CL,THETA3\n" + rows("{a},1,{b}"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_no_draw_is_refused(cause):
    with pytest.raises(InputError, match=cause):
        read(saved(REFUSED[cause]), "theta")


def test_no_row_is_dropped_or_counted_twice_in_silence():
    text = "a,b\n" + rows("{a},{b}")
    twice = read([saved(text), saved(f"# a copy\n{text}", "copy.csv")], "a", "b")
    assert values(twice) == PAIRS.tolist()
    assert "copy.csv holds the same draws as fit.csv" in twice.notes[0]
    marked = read(saved("id,a,b\n" + rows("{n},{a},{b}") + "#61,1,2\n#62,1,2\n# the end\n"), "a", "b")
    assert "2 lines like rows that are not read, from line 62" in marked.notes[0]
    assert "Rows left out: 13 of burn-in and summaries." in read(saved(ext()), "theta").account


def test_psns_labels():
    name = saved('"model","1. BASE LINE","TH2 SLOPE","se1. BASE LINE"\n' + rows("{n},{a},{b},1"))
    assert values(read(name, "base_line", "th2_slope")) == PAIRS.tolist()


def test_a_triangle_of_blocks_reaches_the_model_as_a_symmetric_matrix():
    seen = []

    def mean(x, omega):
        seen.append(omega[..., 0, 0])
        return omega[0, 0] + omega[1, 2] * x

    header = '"OMEGA(1,1)","OMEGA(2,2)","OMEGA(3,2)","OMEGA(3,3)"\n'
    problem = checked(study_of(saved(header + rows("{a},5,{b},6")), mean))
    assert problem.prior.names == ["omega[0,0]", "omega[2,1]"]
    a, b = seen[0][0, 0], seen[0][2, 1]
    assert seen[0].tolist() == [[a, 0, 0], [0, 5, b], [0, b, 6]]
    assert [a, b] == pytest.approx([4, -2], rel=0.5)
    with pytest.raises(InputError, match="only some elements"):  # the covariance is there, under a label
        read(saved('"OMEGA(1,1)",COV,"OMEGA(2,2)"\n' + rows("{a},{b},1")), "omega")


@pytest.mark.parametrize(
    ("centred", "true", "index"),
    [
        ("Intercept", "b_Intercept", ""),
        ("Intercept_sigma", "b_sigma_Intercept", ""),
        ("Intercept", "b_Intercept", "[1]"),
    ],
)
def test_brms_centred_intercept_does_not_pass_for_the_true_one(centred, true, index):
    header = f"{true}{index},{centred}{index}\n"
    with pytest.raises(InputError, match=f"centred predictors.*{true}"):
        read(saved(header + rows("{a},{b}")), centred.lower())
    assert values(read("fit.csv", true, centred)) == PAIRS.tolist()
    assert values(read(saved(header + rows("{a},{a}")), centred)) == A[:, None].tolist()


def by_chain():
    coordinates = {"chain": range(30), "draw": range(2)}
    return xarray.Dataset({"theta": (("chain", "draw", "k"), PAIRS.reshape(30, 2, 2))}, coordinates)


LAYOUTS = {
    "many chains": by_chain,
    "elements first": lambda: by_chain().transpose("k", "draw", "chain"),
    "stacked": lambda: by_chain().stack(sample=("chain", "draw")).reset_index("sample"),
    "no chains": lambda: xarray.Dataset({"theta": (("k", "draw"), PAIRS.T)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_named_axes_may_come_in_any_order(layout):
    dataset = LAYOUTS[layout]()
    dataset.to_netcdf("fit.nc")
    for draws in (dataset, {"theta": dataset["theta"]}, "fit.nc"):
        assert values(read(draws, "theta")) == PAIRS.tolist()


def test_a_data_frame_in_long_form_is_refused():
    with pytest.raises(InputError, match=r"long form.*'k'"):
        read(by_chain().to_dataframe(), "theta")


@pytest.mark.parametrize("shape", [(24, 150), (150, 24), (150, 4)])
def test_unnamed_axes_that_were_misread_are_named(shape):
    draws = {"a": np.random.default_rng(0).normal(size=shape)}
    with pytest.raises(InputError, match=rf"read as {shape[0]} draws of {shape[1]} param.*a.reshape\(-1\)"):
        study_of(draws, lambda x, a: a * x)


def test_a_file_of_arrays_that_cannot_be_read_says_why():
    by_chain().to_netcdf("fit.nc")
    with Path("fit.nc").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # as HDF5 does while it writes
        with pytest.raises(InputError, match="in use"):
            read("fit.nc", "theta")
    Path("cut.nc").write_bytes(Path("fit.nc").read_bytes()[:999])
    by_chain().to_netcdf("prior.nc", group="prior")
    xarray.Dataset({"theta": (("run", "k"), PAIRS)}).to_netcdf("runs.nc")
    with netCDF4.Dataset("emcee.nc", "w") as dataset:
        for name in ("chain", "log_prob"):
            dataset.createVariable(f"mcmc/{name}", "f8")
    causes = {"cut": "damaged", "prior": "only prior", "runs": r"\(run, k\)", "emcee": "emcee.*discard"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read(f"{name}.nc", "theta")


@pytest.mark.parametrize("form", ["arrays", "netCDF", "CSV"])
def test_too_many_parameters_are_refused_without_reading_them_all(form):
    wide = np.random.default_rng(0).random((40, 400)).round(6)
    draws = {"field": np.tile(wide, (100, 1))}
    if form == "netCDF":
        xarray.Dataset({"field": (("draw", "site"), draws["field"])}).to_netcdf(draws := "fit.nc")
    elif form == "CSV":
        body = "".join(",".join(map(str, row)) + "\n" for row in wide.tolist())
        draws = saved(",".join(f"field.{k + 1}" for k in range(400)) + "\n" + body * 100)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"400 uncertain parameters \(field\), past the limit of 100"):
            read(draws, "field")
        assert tracemalloc.get_traced_memory()[1] < 40e6  # all of them take 200 MB
    finally:
        tracemalloc.stop()


def test_wide_arrays_that_no_function_takes_are_named_and_not_copied():
    study = study_of({"a": A, "b": B, "log_p": np.zeros((60, 5000))}, lambda x, a, b: a + b * x)
    assert len(checked(study).portable()[1]["captured_draws.csv"]) < 2000
    assert "prior.draws: log_p." in " ".join(checked(study).notes)


def test_the_stated_error_of_resampled_rows_is_that_of_the_different_ones():
    picks = np.random.default_rng(0).integers(60, size=3000)
    plain, resampled = (
        evaluate(study_of({"a": A[part], "b": B[part]}, lambda x, a, b: 3 * (a + b * x)), [0, 1], repeats=2)
        for part in (slice(None), picks)
    )
    assert resampled.standard_error == pytest.approx(plain.standard_error, rel=0.3)
