"""What samplers and bootstraps write gives the same prior as the plain numbers."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from support import checked, normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_design

A, B = np.random.default_rng(0).normal([1, 2], [0.3, 0.1], (200, 2)).round(5).T
NOISE = {"family": "normal", "additive_sd": 1}


def line(x, a, b):
    return a + b * x


def vector_line(x, theta):
    return theta[0] + theta[1] * x


def rows(form, part=slice(None), **more):
    columns = {"a": A, "b": B, "n": np.arange(len(A)), **more}
    return "".join(form.format(**{name: x[row] for name, x in columns.items()}) + "\n" for row in range(len(A))[part])


def study_of(draws, mean=line, **keys):
    return Study(model={"mean": mean, **NOISE}, prior={"draws": draws, **keys}, design=one_factor(2))


def problem_of(draws, mean=line, **keys):
    return checked(study_of(draws, mean, **keys))


def saved(text, name="fit.csv"):
    Path(name).write_text(text)
    return name


def assert_holds(problem, weights=1):
    draws, log_weights = problem.prior.listed()
    order, weights = np.lexsort((B, A)), np.broadcast_to(weights, len(A))
    assert problem.prior.matrix(draws).tolist() == np.column_stack([A, B])[order].tolist()
    assert np.exp(log_weights) == pytest.approx(weights[order] / weights.sum())


def stan(part=slice(None), marker="# Adaptation terminated\n# Step size = 0.9\n"):
    head = "# method = sample (Default)\n#     num_samples = 200\n#     num_warmup = 30\n#     save_warmup = 1\n"
    return f"{head}lp__,stepsize__,a,b\n" + "-9,1,55,-40\n" * 30 + marker + rows("-1,1,{a},{b}", part) + "# Elapsed\n"


FORMS = {
    "CmdStan with its warm-up": stan(),
    "CmdStan without adaptation": stan(marker=""),
    "CmdStan's chains joined": stan(slice(80)) + stan(slice(80, None)),
    "ArviZ": ",chain,draw,\"('posterior', 'a')\",\"('posterior', 'b')\",\"('prior', 'a')\"\n"
    + rows("{n},0,{n},{a},{b},7"),
    "brms": '"","a","b","lprior","lp__",".chain"\n' + rows('"{n}",{a},{b},-1,-2,1'),
    "PsN": '"model","minimization_successful","A","B"\n' + rows("{n},1,{a},{b}") + "7,NA,NA,NA\n8,0,9,9\n9,1,,1\n",
}
VECTOR_HEADERS = [
    "theta.1,theta.2",
    "theta[1],theta[2]",
    "theta[0],theta[1]",
    "THETA(1),THETA(2)",
    "theta[first],theta[another]",
    "\"('posterior', 'theta[0]', 'u')\",\"('posterior', 'theta[1]', 'v')\"",
]


@pytest.mark.parametrize("form", FORMS)
def test_what_samplers_write(form):
    problem = problem_of(saved(FORMS[form]))
    assert_holds(problem)
    assert ["3 rows" in note for note in problem.notes] == ([True] if form == "PsN" else [])


@pytest.mark.parametrize("header", VECTOR_HEADERS)
def test_vectors_however_they_are_numbered(header):
    assert_holds(problem_of(saved(f"{header}\n" + rows("{a},{b}")), vector_line))


def test_a_matrix_in_stans_order_and_single_elements():
    name = saved("m.1.1,m.2.1,m.1.2,m.2.2\n" + rows("0,{a},{b},0"))
    assert_holds(problem_of(name, lambda x, m_2_1, m_1_2: m_2_1 + m_1_2 * x))
    whole = evaluate(study_of(name, lambda x, m: m[1, 0] + m[0, 1] * x), [0.5, 1], repeats=2)
    assert whole.utility == pytest.approx(evaluate(study_of({"a": A, "b": B}), [0.5, 1], repeats=2).utility, abs=1e-3)
    with pytest.raises(InputError, match=r"only some elements of theta.*theta_1"):
        problem_of(saved("theta.1,theta.3\n" + rows("{a},{b}")), vector_line)


def write_netcdf(name):
    with netCDF4.Dataset(name, "w") as dataset:
        group = dataset.createGroup("posterior")
        for dimension, size in {"chain": 2, "draw": 100, "element": 2}.items():
            group.createDimension(dimension, size)
        group.createVariable("theta", "f8", ("chain", "draw", "element"))[:] = np.c_[A, B].reshape(2, 100, 2)
        group.createVariable("sigma", "f8", ("chain", "draw"))[:] = 1
    return name


def chains():
    return [saved(stan(part), f"chain-{k}.csv") for k, part in enumerate((slice(80), slice(80, None)))]


SOURCES = {
    "list of chains": lambda: (chains(), line),
    "pattern": lambda: (chains() and "chain-*.csv", line),
    "netCDF": lambda: (write_netcdf("fit.nc"), vector_line),
    "dictionary": lambda: ({"b": B, "a": A.tolist()}, line),
    "dictionary of a vector": lambda: ({"theta": np.c_[A, B]}, vector_line),
    "dictionary by chain": lambda: ({"a": A.reshape(4, 50), "b": B.reshape(4, 50)}, line),
    "data frame": lambda: (xarray.Dataset({"a": ("row", A), "b": ("row", B)}).to_dataframe().assign(note="ok"), line),
    "xarray": lambda: (
        xarray.Dataset({k: (("chain", "draw"), x.reshape(20, 10)) for k, x in (("a", A), ("b", B))}),
        line,
    ),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_is_read_and_kept_in_the_history(source):
    study = study_of(*SOURCES[source]())
    assert_holds(checked(study))
    find_design(study, out="run.nc", walltime=0)
    for path in Path().glob("*"):
        if path.name != "run.nc":
            path.unlink()
    assert_holds(checked("run.nc"))


WEIGHTS = np.exp(-A)


@pytest.mark.parametrize(
    ("column", "values", "keys"),
    [
        ("weight", WEIGHTS / WEIGHTS.sum(), {}),
        (".log_weight", -A - 700, {}),
        ("logwt", -A, {}),
        ("weight", WEIGHTS, {"weights": "weight"}),
        ("mine", -A, {"log_weights": "mine"}),
    ],
)
def test_weights(column, values, keys):
    problem = problem_of(saved(f"{column},a,b\n" + rows("{w},{a},{b}", w=values)), **keys)
    assert_holds(problem, WEIGHTS)
    assert not problem.notes[1:]


def test_a_column_that_may_be_weights_or_a_parameter_gets_a_note_that_says_how_to_choose():
    name = saved("weight,a,b\n" + rows("{w},{a},{b}", w=70 * WEIGHTS))
    assert_holds(problem := problem_of(name))
    assert 'weights = "weight"' in problem.notes[-1]
    as_parameter = problem_of(name, lambda x, a, b, weight: (a + b * x) / weight)
    assert "weight" in as_parameter.prior.names
    assert "weights = false" in as_parameter.notes[-1]
    assert "weights" not in " ".join(problem_of(name, weights=False).notes)
    own_entry = Study(
        model={"mean": lambda x, weights: weights * x, **NOISE}, prior={"weights": normal(0, 1)}, design=one_factor(1)
    )
    assert checked(own_entry).prior.names == ["weights"]


def test_unused_columns_and_defaults_are_named():
    study = study_of(saved("lp__,a,b\n" + rows("0,{a},{b}")), lambda x, a=0.0, slope=2.0: a + slope * x)
    notes = " ".join(evaluate(study, [0, 1], repeats=2).warnings)
    assert "prior.draws: b." in notes
    assert "slope = 2.0" in notes
    assert "replaces the default of model.mean: a = 0.0" in " ".join(checked(study).describe())


@pytest.mark.parametrize(
    ("draws", "keys", "message"),
    [
        ("u,v\n" + rows("{a},{b}"), {}, "names any of a, b.*'u,v'"),
        ("a,b\n" + rows("{a},{b}") + "1,2x\n", {}, "line 202, column b"),
        ("a,b\n" + rows("{a},NA"), {}, "0 usable rows"),
        ("a,b\n" + rows("{a},{b}"), {"weights": "w"}, "not a column"),
        ("a,b,w\n" + rows("{a},{b},-1"), {"weights": "w"}, "negative"),
        ("a,b,w\n" + rows("{a},{b},{n}00"), {"log_weights": "w"}, "nearly all weight"),
        ({"a": A, "b": B[:50]}, {}, "200 of a and 50 of b"),
        (3, {}, "must be a file"),
    ],
)
def test_bad_draws_are_refused_with_their_cause(draws, keys, message):
    with pytest.raises(InputError, match=message):
        study_of(saved(draws) if isinstance(draws, str) else draws, **keys)
