"""The public surface of 1.1.0, written out, and the parts that no other file here uses.

Later releases may add to it, and must pass this.
"""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats
from support import ROOT, check_parameters, lognormal, normal, one_factor, uniform

import insh_mpi
from insh_mpi import InputError, Study, evaluate, find_design, find_size, is_root, report

# Python

ERRORS = "means sd_before sd_after rse_percent shrinkage_percent even_points even_comparison"
OPTIONAL_ERRORS = " ".join(f"{name}=" for name in ERRORS.split())
RESULT = (
    "design factors units utility standard_error goal study method seed finished converged evaluations failed "
    "generations seconds core_seconds notes path"
)
PARAMETERS = {
    "Study": "* design model= prior= random= utility= search= name=",
    "Study.load": "study",
    "find_design": "study * seed= out= preset= method= settings= walltime= overwrite=0 comm=",
    "find_size": "study * points= subjects= rse_percent= utility= parameters= seed= out= settings= overwrite=0 comm=",
    "evaluate": "study design * estimator= samples= repeats=16 seed=1 settings=",
    "read_result": "path",
    "is_root": "comm=",
    "Result": f"{RESULT} digits= labels= layout_columns=0 * {OPTIONAL_ERRORS}",
    "Result.to_pandas": "self",
    "Result.to_xarray": "self",
    "Estimate": f"utility standard_error estimator seconds warnings * {OPTIONAL_ERRORS}",
    "Sizes.summary": "self",
    "Sizes.csv": "self",
    "Sizes.figures": "self",
    "report.Windows": (
        "design lower upper factors units min_gaps method target schedules efficiencies labels= layout_columns=0"
    ),
    "report.Windows.summary": "self",
    "report.Windows.csv": "self",
    "report.Comparison": "entries goal warnings",
    "report.Comparison.summary": "self",
    "report.Comparison.csv": "self",
    "report.windows": "run * efficiency= top= within= given= study= seed=1",
    "report.compare": "run *others study= seed=1",
    "report.write_report": "run *others out figure_format= study= seed=1",
    "report.equal_time_settings": "run * study=",
    "report.convergence_figures": "run",
    "report.window_figures": "run found * study= seed=1",
    "report.comparison_figures": "run *others study= seed=1",
    "report.inference_figures": "run *others experiments=100 samples=100000 study= seed=1",
    "report.surface_figures": "run * levels=40 study= seed=1",
    "report.save_figures": "figures folder figure_format=",
}
LINE = {"mean": lambda x, slope: slope * x, "family": "normal", "additive_sd": 1}
NOMINAL = {"slope": {"nominal": 2}}
LOCAL = {"model": LINE, "prior": NOMINAL, "design": one_factor(1, 0, 1), "utility": {"goal": "d_optimal"}}
QUICK = {"search.effort": 0.1, "search.generations": 3}


@pytest.mark.parametrize("name", PARAMETERS)
def test_parameters_are_still_accepted(name):
    check_parameters(name, PARAMETERS[name])


def test_a_communicator_of_ones_own():
    from mpi4py import MPI

    assert is_root(MPI.COMM_SELF) is is_root(comm=MPI.COMM_SELF) is True
    study, options = Study(**LOCAL), {"settings": {"search.method": "grid"}, "comm": MPI.COMM_SELF}
    result, sizes = find_design(study, **options), find_size(study, points=[1], **options)
    assert (result["x"].tolist(), sizes.results[1].method, sizes.smallest) == ([1], "grid", None)
    assert sizes.answer in str(sizes)
    assert "<table" in result._repr_html_() and "<table" in sizes._repr_html_()
    dataset = result.to_xarray()
    assert (dataset.x.dims, result.to_pandas().index.name) == (("point",), "point")
    assert {"study", "goal", "utility", "standard_error", "method"} <= set(dataset.attrs)
    assert {"means", "sd_before", "sd_after", "rse_percent"} <= set(dataset.sel(parameter="slope"))


# commands

STUDY = """
model = { mean = "model.py:line", family = "normal", additive_sd = 1 }
prior.slope.nominal = 2
design = { points = 1, factors.x = { lower = 0, upper = 1 } }
utility.goal = "d_optimal"
search.method = "grid"
"""
ARMS = {"design.arms": 2, "design.subjects": [1, 3], "design.factors.side": {"values": ["left", "right"], "per": "arm"}}
COMPARISON = (
    "design points utility standard_error difference difference_lower difference_upper efficiency evaluations "
    "seconds core_seconds"
)
JSON_KEYS = {
    "show run.nc": f"{RESULT} digits labels layout_columns {ERRORS}",
    "evaluate line.toml run.nc": f"design points utility standard_error estimator warnings seconds {ERRORS}",
    "windows run.nc --top 2": (
        "factors design lower upper efficiency efficiency_5th_percentile target share_on_target schedules method"
    ),
    "compare run.nc run.nc": COMPARISON,
}
CSV_HEADERS = {
    "show run.nc": "x",
    "show arms.nc": "arm subjects x side",
    "windows run.nc --top 2": "point x lower upper",
    "windows arms.nc --top 2": "point arm subjects x x_lower x_upper side",
    "compare run.nc run.nc": COMPARISON,
    "size line.toml --points 1:2": "size utility standard_error rse_percent_slope",
}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surface")
    (folder / "line.toml").write_text(STUDY)
    (folder / "model.py").write_text("def line(x, slope):\n    return slope * x\n")
    find_design(folder / "line.toml", out=folder / "run.nc")
    find_design(folder / "line.toml", out=folder / "arms.nc", method="insh", settings=ARMS | QUICK)
    return folder


@pytest.fixture
def files(prepared):
    for path in prepared.iterdir():
        Path(path.name).write_bytes(path.read_bytes())


@pytest.mark.parametrize("command", JSON_KEYS)
def test_json_keys_are_still_present(cli, files, command):
    printed = json.loads(cli(*command.split(), "--json")[0])
    assert isinstance(printed, list) == command.startswith(("evaluate", "compare"))
    assert set(JSON_KEYS[command].split()) <= set(printed[0] if isinstance(printed, list) else printed)


@pytest.mark.parametrize("command", CSV_HEADERS)
@pytest.mark.usefixtures("sketched_figures")
def test_csv_columns_keep_their_places(cli, files, command):
    expected = CSV_HEADERS[command].split()
    assert cli(*command.split(), "--csv")[0].splitlines()[0].split(",")[: len(expected)] == expected


def test_arms_and_categories_in_the_outputs(cli, files):
    shown = json.loads(cli("show", "arms.nc", "--json")[0])
    assert (shown["labels"], shown["layout_columns"]) == ({"side": ["left", "right"]}, 2)
    assert {row[3] for row in shown["design"]} <= {"left", "right"}
    found = report.windows("arms.nc", top=2)
    assert (found.labels, found.layout_columns) == ({"side": ("left", "right")}, 2)
    Path("named.csv").write_text("arm,subjects,x,side\nfew,2,1,left\nmany,7,1,right\n")
    assert evaluate("arms.nc", "named.csv", repeats=2).utility == pytest.approx(np.log(9), abs=0.002)
    history = xarray.load_dataset("arms.nc")
    assert {"arm", "level_label", "best_label"} <= set(history.variables)
    assert {"layout_columns", "study_folder", "study_folder_absolute", "effort_from_ranks"} <= set(history.attrs)
    assert {"digits", "worth"} <= set(json.loads(history.summary.item()))


def test_size(cli, files):
    """The RSE is 50% over the root of the size."""
    printed = json.loads(cli("size", "line.toml", "--subjects", "2:6:2", "--rse", 27, "--out", "sizes", "--json")[0])
    assert {"varied", "smallest", "answer", "sizes"} <= set(printed)
    assert (printed["varied"], printed["smallest"]) == ("subjects", 4)
    (row,) = (row for row in printed["sizes"] if row["size"] == 4)
    assert {"utility", "standard_error", "rse_percent", "sd_after", "converged", "notes", "path"} <= set(row)
    assert row["rse_percent"] == insh_mpi.read_result(row["path"]).rse_percent == pytest.approx({"slope": 25}, rel=1e-3)
    assert Path("sizes/size.png").exists() and Path("sizes/size.csv").exists()
    cli("size", "line.toml", status=2)


def test_size_as_text_into_its_default_folder(cli, files):
    assert "2 points" in cli("size", "line.toml", "--points", "1,2", "--utility", 0.5)[0]
    assert Path("line-points/size.csv").exists()


def test_warfarin_is_built_in(cli):
    assert "warfarin" in cli("list")[0]
    cli("init", "warfarin", "mine")
    assert "[random]" in Path("mine/study.toml").read_text()
    Study.load("mine")


def test_no_progress(cli, files, monkeypatch):
    monkeypatch.setenv("INSH_PROGRESS", "lines")
    assert "generation" in cli("run", "line.toml", "--overwrite")[1]
    monkeypatch.setenv("INSH_PROGRESS", "none")
    assert "generation" not in cli("run", "line.toml", "--overwrite")[1]


def test_serial_variable(monkeypatch):
    for name, text in {"INSH_SERIAL": "1", "PMI_RANK": "1", "PMI_SIZE": "2"}.items():
        monkeypatch.setenv(name, text)
    assert find_design(Study(**LOCAL), method="grid").finished


def test_variables_of_the_launch_scripts(tmp_path):
    """Stubs print how they were called, so nothing is installed or launched."""
    Path("env/bin").mkdir(parents=True)
    for name, status in (("mpirun", "true"), ("interpreter", '[ "$1" = -c ]')):
        Path("env/bin", name).write_text(f'#!/bin/sh\necho {name} "$@" >&2\n{status}\n')
        Path("env/bin", name).chmod(0o755)
    env = {"PATH": os.environ["PATH"], "INSH_VENV": str(tmp_path / "env"), "INSH_RANKS": "3"}

    def launched(**more):
        return subprocess.run([ROOT / "launch/local.sh", "run"], env=env | more, capture_output=True, text=True).stderr

    assert f"interpreter -m venv {tmp_path / 'env'}" in launched(PYTHON=str(tmp_path / "env/bin/interpreter"))
    Path("env/installed-mpich").write_bytes((ROOT / "pyproject.toml").read_bytes())
    assert "mpirun -n 3 " in launched()


# model, prior and utility


def value(points=(1,), **tables):
    return evaluate(Study(**LOCAL | tables), points, repeats=2)


def pair(x, slope):
    return slope * x, slope * x


def plane(x, beta):
    return beta[0] + beta[1] * x


@pytest.mark.parametrize(("family", "key"), [("lognormal", "log_sd"), ("negative_binomial", "dispersion")])
def test_noise_may_be_a_parameter(family, key):
    model = {"mean": LINE["mean"], "family": family, key: "noise"}
    found = value(model=model, prior=NOMINAL | {"noise": {"nominal": 0.5}})
    assert found.sd_after["slope"] == pytest.approx({"log_sd": 1, "dispersion": 10**0.5}[key], rel=0.01)
    assert 0 < found.sd_after["noise"] < np.inf


def test_a_limit_for_one_response():
    """Nearly all of the second response lies below its limit, and tells nothing."""
    model = {"mean": pair, "family": ["normal", "lognormal"], "additive_sd": 1, "log_sd": 0.1}
    assert value(model=model | {"lower_limit": [False, 20]}).utility == pytest.approx(0, abs=0.002)


def test_a_quantity_and_an_element_of_a_vector():
    tables = {"model": LINE | {"mean": plane}, "prior": {"beta": {"nominal": [1, 2]}}, "design": one_factor(2, 0, 1)}
    for keys, variance in (({"interest": ["beta[1]"]}, 2), ({"quantity": lambda beta: beta[0] + beta[1]}, 1)):
        assert value([0, 1], utility={"goal": "a_optimal", **keys}, **tables).utility == pytest.approx(-variance, 0.002)


def test_exact_estimator_of_a_large_linear_model():
    model, prior = LINE | {"mean": lambda x, beta: x * sum(beta)}, {"beta": normal([0] * 13, 1)}
    found = value(model=model, prior=prior, utility={"estimator": "exact"})
    assert found.utility == pytest.approx(np.log(14) / 2, abs=0.002)


@pytest.mark.parametrize(
    "prior",
    [
        {"slope": {"distribution": "categorical", "values": [0, 100]}},
        {"draws": ["fit-1.csv", "fit-2.csv"], "weights": False},
        {"draws": "fit-*.csv", "weights": False},
    ],
)
def test_two_equally_likely_values(prior):
    Path("fit-1.csv").write_text("slope,sample_weight\n" + "0,1\n" * 20)
    Path("fit-2.csv").write_text("slope,sample_weight\n" + "100,9\n" * 20)
    assert value(prior=prior, utility={}).utility == pytest.approx(np.log(2), abs=0.005)


@pytest.mark.parametrize(("data", "information"), [("a-1.csv", 6), (["a-1.csv", "a-2.csv"], 24), ("a-*.csv", 24)])
def test_files_of_earlier_data(data, information):
    Path("a-1.csv").write_text("arm,x,response_1,response_2\n1,2,4,NA\n")
    Path("a-2.csv").write_text("arm,x,response_1,response_2\n2,3,6,6\n")
    found = value(model=LINE | {"mean": pair}, prior=NOMINAL | {"data": data})
    assert found.utility == pytest.approx(np.log(information), abs=0.002)


# random

FIRST_ORDER = {"goal": "d_optimal", "estimator": "first_order"}
OWN = LINE | {"mean": lambda x, own: own * x}


@pytest.mark.parametrize(
    ("entry", "mean", "variance"),
    [
        (lognormal("slope", 0.05), 1, 0.01),
        (uniform(1.8, "slope"), 0.5, 0.04 / 12),
        ({"distribution": "gamma", "shape": 400, "scale": "slope"}, 400, 1600),
        ({"distribution": "gamma", "shape": "slope", "rate": 10}, 0.1, 0.02),
        ({"distribution": "beta", "alpha": 50, "beta": 50, "lower": 0, "upper": "slope"}, 0.5, 0.01),
        ({"distribution": "scipy", "name": "logistic", "arguments": {"loc": "slope", "scale": 0.05}}, 1, 0.008),
    ],
)
def test_distributions_of_random_effects(entry, mean, variance):
    """`mean` is how fast the effect's mean moves with the slope."""
    found = value(model=OWN, random={"own": entry}, utility=FIRST_ORDER)
    assert found.utility == pytest.approx(np.log(mean**2 / (1 + variance)), abs=0.05)


@pytest.mark.parametrize("correlation", [0.5, "r"])
def test_correlated_random_effects(correlation):
    random = {"a": normal("slope", 1), "b": normal(0, 1), "correlations": [["a", "b", correlation]]}
    model, prior = LINE | {"mean": lambda x, a, b: (a + b) * x}, NOMINAL | ({"r": 0.5} if correlation == "r" else {})
    found = value(model=model, prior=prior, random=random, utility=FIRST_ORDER)
    assert found.utility == pytest.approx(-np.log(4), abs=0.002)
    assert found.shrinkage_percent == pytest.approx({"a": 43.75, "b": 43.75}, abs=2)


def test_a_vector_and_a_category_of_random_effects():
    found = value(model=LINE | {"mean": plane}, random={"beta": normal([0, "slope"], 1)}, utility=FIRST_ORDER)
    assert found.utility == pytest.approx(-np.log(3), abs=0.002)
    # The data show which kind a subject is, as a coin's toss with chance p = slope / (slope + 0.5) would.
    kind = {"distribution": "categorical", "values": [0, 100], "probabilities": ["slope", 0.5]}
    found = value(model=OWN, prior={"slope": {"nominal": 0.5}}, random={"own": kind})
    assert found.utility == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("estimator", "goal", "expected"),
    [
        ("importance", "information", np.log(1.5) / 2),
        ("laplace", "squared_error", -2 / 3),
        ("auto", "a_optimal", -2 / 3),
        ("exact", "d_optimal", np.log(1.5)),
    ],
)
@pytest.mark.costly(usually=1)
def test_estimators_of_a_population(estimator, goal, expected):
    tables = {"model": OWN, "prior": {"slope": normal(2, 1)}, "random": {"own": normal("slope", 1)}}
    found = value(utility={"goal": goal, "estimator": estimator}, **tables)
    assert found.utility == pytest.approx(expected, abs=0.05)
    assert estimator == "auto" or estimator in found.estimator


def test_quasi_estimator_of_a_population():
    model = {"mean": lambda x, own: stats.norm.cdf(own * x), "family": "bernoulli"}
    tables = {"prior": {"slope": normal(0, 2**0.5)}, "random": {"own": normal("slope", 1)}}
    found = value(model=model, utility={"estimator": "quasi"}, **tables)
    assert found.utility == pytest.approx(np.log(2) - 0.5, abs=0.01)  # the chance is uniform
    assert "quasi" in found.estimator


# design


def best(function, **design):
    return find_design(Study(design=design, utility={"function": function, "samples": 1}), settings=QUICK)


def test_a_budget_over_arms():
    factors = {"x": {"values": [1, 2, 3], "per": "point"}}
    design = {"points": 1, "arms": 2, "subjects": [1, 3], "factors": factors}
    result = best(lambda x: x.sum(), feasible=lambda x, arm, subjects: subjects @ x <= 6, **design)
    assert sorted(zip(result["subjects"], result["x"], strict=True)) == [(1, 3), (3, 1)]


def test_a_mixture_in_steps():
    shares = {name: {"lower": 0, "upper": 1, "step": 0.25} for name in "ab"}
    result = best(lambda a: -abs(a[0] - 0.7), points=1, mixture=["a", "b"], factors=shares)
    assert result.design.tolist() == [[0.75, 0.25]]


def test_a_fixed_point_of_one_response():
    design = one_factor({"pk": 2, "effect": 1}, 0, 1) | {"fixed": [{"measured": "pk", "x": 0}]}
    tables, measured = {"model": LINE | {"mean": pair}, "design": design}, ["pk", "pk", "effect"]
    assert value({"measured": measured, "x": [0, 1, 1]}, **tables).utility == pytest.approx(np.log(2), abs=0.002)
    with pytest.raises(InputError):
        value({"measured": measured, "x": [1, 1, 0]}, **tables)
