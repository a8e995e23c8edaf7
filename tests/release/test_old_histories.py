"""Histories of every format version open whole. Never regenerate the fixtures: they stand for users' files.

Their figures are pinned to the digit because they are read from the files, not computed.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from insh_mpi import evaluate, find_design, read_result, report

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIELDS = ("study", "method", "seed", "finished", "converged", "evaluations", "generations", "factors", "units")
STORED = {
    # The paper's search on a built-in study.
    "version-1.nc": (
        ("pk-15", "insh as published", 1, True, None, 62, 4, ("time",), ("h",)),
        {
            "best": [0.45419983, 2.24723196, 7.69961766, 17.7656018],
            "utility": 2.77334151,
            "sums": [162.480311, 2399.85795],
        },
    ),
    # A Study built in Python, with a closure and scipy.stats priors.
    "version-1-python.nc": (
        ("decay", "insh", 7, True, True, 23, 7, ("time",), ("h",)),
        {"best": [0, 2.57501189, 3.07501189], "utility": 1.60607275, "sums": [32.3604108, 172.805668]},
    ),
    # A study file whose prior is 240 rows of draws.
    "version-1-draws.nc": (
        ("draws", "insh", 1, True, True, 23, 7, ("x",), ("",)),
        {"best": [-2, 1.75, 2], "utility": 0.560985104, "sums": [10.3897199, 3.94464249]},
    ),
    # A model with vectorized = false, whose gain is log(3).
    "version-1-one-draw.nc": (
        ("one-draw", "grid", 1, True, True, 10, 1, ("x",), ("",)),
        {"best": [2, 2], "utility": 1.09861225, "sums": [5.24397392, 17.5]},
    ),
    # Stopped by --walltime 0.
    "version-1-unfinished.nc": (
        ("death-2", "insh", 3, False, None, 36, 1, ("time",), ("",)),
        {"best": [1.25, 2.9], "utility": 0.170005485, "sums": [2.93929437, 361.65]},
    ),
}
DIMENSIONS = {
    ("evaluation", "point", "factor"): ("design",),
    ("evaluation",): (
        *("utility", "standard_error", "effective_draws", "generation", "parent", "selected", "stage", "estimator"),
        *("samples", "inner_samples", "refinement_steps", "replicated_point", "evaluation_seconds"),
        *("selection_seconds", "scoring_seconds", "waiting_seconds", "writing_seconds", "ranks"),
    ),
    ("point", "factor"): ("best_design",),
    ("finalist",): ("finalist_evaluation",),
    ("finalist", "repeat"): ("finalist_utility",),
    ("factor",): ("factor", "factor_unit"),
    (): (
        "finished",
        "best_evaluation",
        "best_utility",
        "best_standard_error",
        "final_seconds",
        "final_ranks",
        "summary",
    ),
}
CODES = {
    "stage": {"search", "screen", "check", "refine", "test", "replicate"},
    "estimator": {"exact", "quadrature", "quasi", "importance", "laplace", "nested", "abc", "custom"},
}


@pytest.fixture(params=STORED)
def old(request, tmp_path):
    """A copy, which must come through each test unchanged."""
    path = Path(shutil.copy(FIXTURES / request.param, tmp_path))
    yield path
    assert path.read_bytes() == (FIXTURES / request.param).read_bytes()


def check_layout(path):
    """All that docs/history.md lists is there, and agrees with the result."""
    history, result = xarray.load_dataset(path), read_result(path)
    for dimensions, names in DIMENSIONS.items():
        assert {name: history[name].dims for name in names} == dict.fromkeys(names, dimensions)
    for name, meanings in CODES.items():
        assert meanings <= set(history[name].flag_meanings.split())
        assert np.isin(history[name], history[name].flag_values).all()
    assert (tuple(history.factor.values), tuple(history.factor_unit.values)) == (result.factors, result.units)
    assert (history.utility.size, history.generation.max() + 1) == (result.evaluations, result.generations)
    assert (history.parent < history.evaluation).all() and set(history.selected.values) <= {0, 1}
    np.testing.assert_array_equal(history.best_design, result.design)
    np.testing.assert_array_equal(history.design[history.best_evaluation], result.design)
    np.testing.assert_equal(
        [history[name].item() for name in ("finished", "best_utility", "best_standard_error")],
        [result.finished, result.utility, result.standard_error],
    )
    if result.finished:
        summary = json.loads(history.summary.item())
        assert (summary["converged"], tuple(summary["notes"])) == (result.converged, result.notes)
        assert {"estimator", "finalist_estimator"} <= set(summary)
        assert history.best_evaluation.item() in history.finalist_evaluation.values
    else:
        assert (history.finalist_evaluation == -1).all() and history.finalist_utility.isnull().all()
    attributes = history.attrs
    assert (attributes["format"], attributes["goal"]) == ("insh-mpi history", "information")
    assert attributes["format_version"] >= 1
    assert (attributes["study"], attributes["method"]) == (result.study, result.method)
    assert int(attributes["seed"]) == result.seed
    assert {"model", "prior", "design", "search", "seed"} <= set(json.loads(attributes["settings"]))
    assert ("[model]" in attributes["study_text"]) == (result.study != "decay")
    assert "def " in attributes["model_source"]
    assert any("def " in text for text in json.loads(attributes["study_files"]).values())
    assert json.loads(attributes["fingerprint"])
    assert {"insh-mpi", "python", "numpy"} <= set(json.loads(attributes["versions"]))
    assert 0 < int(attributes["record_offset"]) < Path(path).stat().st_size
    return history


def test_opens(cli, old):
    fields, figures = STORED[old.name]
    result, history = read_result(old), check_layout(old)
    assert tuple(getattr(result, name) for name in FIELDS) == fields
    assert result.design[:, 0] == pytest.approx(figures["best"])
    assert result.utility == pytest.approx(figures["utility"])
    assert [history.utility.sum().item(), history.design.sum().item()] == pytest.approx(figures["sums"])
    assert (history.format_version, result.failed) == (1, 0)
    assert result.study in cli("show", old)[0]
    shown = json.loads(cli("show", old, "--json")[0])
    assert (shown["design"], shown["utility"]) == (result.design.tolist(), result.utility)
    rows = csv.DictReader(cli("show", old, "--csv")[0].splitlines())
    assert [float(row[result.factors[0]]) for row in rows] == pytest.approx(figures["best"])


def test_can_be_analysed(old):
    result = read_result(old)
    assert evaluate(old, old, repeats=4).utility == pytest.approx(result.utility, rel=0.04)
    found = report.windows(old, top=3)
    assert ((found.lower <= found.design) & (found.design <= found.upper)).all()
    assert (found.lower < found.upper).any() and 0.7 < found.efficiency < 1.1


@pytest.mark.parametrize("old", ["version-1-python.nc", "version-1-draws.nc"], indirect=True)
@pytest.mark.costly(usually=1)
def test_gives_a_whole_report(old):
    result = read_result(old)
    Path("other.csv").write_text(f"{result.factors[0]}\n1\n")
    page = report.write_report(old, "other.csv", out="report")
    assert page == Path("report/index.html") and "data:image/png" in page.read_text()
    figures = ("windows", "window-densities", "schedules", "cost", "finalists", "utility", "populations")
    for name in (*figures, "coordinates", "inference"):
        assert Path(f"report/{name}.png").read_bytes().startswith(b"\x89PNG")
    design, windows, comparison = (
        list(csv.DictReader(Path(f"report/{name}.csv").read_text().splitlines()))
        for name in ("design", "windows", "comparison")
    )
    for point, window, x in zip(design, windows, result.design[:, 0], strict=True):
        assert float(point[result.factors[0]]) == pytest.approx(x)
        assert float(window["lower"]) - 1e-6 <= x <= float(window["upper"]) + 1e-6
    assert float(comparison[0]["utility"]) == pytest.approx(result.utility, rel=0.05)
    assert float(comparison[1]["difference"]) < 0


def test_repeats(cli, old):
    cli("run", old, "--out", "new.nc")
    before, after = read_result(old), read_result("new.nc")
    assert (after.finished, after.study, after.method, after.seed) == (True, before.study, before.method, before.seed)
    assert after.design.shape == before.design.shape
    assert after.utility == pytest.approx(before.utility, rel=0.1)
    check_layout("new.nc")


@pytest.mark.parametrize("old", [name for name in STORED if "unfinished" not in name], indirect=True)
def test_a_finished_run_is_only_read(old):
    with pytest.warns(UserWarning):
        assert find_design(old, out=old).utility == pytest.approx(STORED[old.name][1]["utility"])


@pytest.mark.parametrize("old", ["version-2.nc"], indirect=True)
def test_arms_and_labels_open(old):
    result, history = read_result(old), xarray.load_dataset(old)
    assert (history.format_version, result.evaluations, result.finished) == (2, 87, True)
    assert [history.utility.sum().item(), history.design.sum().item()] == pytest.approx([-234.259437, 6482.43354])
    assert result["diet"].tolist() == ["none", "none", "<oats>", "<oats>", "=rye", "=rye"]
    assert history.best_label.sel(factor="diet").values.tolist() == result["diet"].tolist()
    assert history.best_design.arm.values.tolist() == [1, 1, 2, 2, 3, 3]
    assert result["subjects"].tolist() == [6, 6, 3, 3, 3, 3]
    assert result.utility == pytest.approx(-0.0116473438)
    assert evaluate(old, old, repeats=2).utility == pytest.approx(result.utility, rel=1e-3)
