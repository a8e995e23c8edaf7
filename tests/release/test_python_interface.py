"""The Python interface of 1.0.0, as a user's program calls it. Later releases may add to it, and must pass this."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import normal

import insh_mpi
from insh_mpi import (
    Estimate,
    InputError,
    Result,
    RunError,
    Study,
    evaluate,
    find_design,
    is_root,
    read_result,
    report,
)

RESULT_FIELDS = (
    *("design", "factors", "units", "utility", "standard_error", "goal", "study", "method", "seed", "finished"),
    *("converged", "evaluations", "failed", "generations", "seconds", "core_seconds", "notes", "path"),
)
ESTIMATE_FIELDS = ("utility", "standard_error", "estimator", "seconds", "warnings")
WINDOWS_FIELDS = (
    *("design", "lower", "upper", "factors", "units", "min_gaps", "method", "target", "schedules", "efficiencies"),
)
ENTRY_FIELDS = (
    *("design", "points", "utility", "standard_error", "difference", "difference_lower", "difference_upper"),
    *("efficiency", "evaluations", "seconds", "core_seconds"),
)
SPACE = {"points": 2, "factors": {"x": {"lower": 0, "upper": 2, "min_gap": 0.5, "unit": "h"}}}
BEST = [1.5, 2]


def line(x, slope):
    return slope * x


def gain(x, noise=1):
    return 0.5 * np.log1p(np.sum(np.square(x)) / noise**2)


def line_study(noise=1, name="line"):
    return Study(
        model={"mean": line, "family": "normal", "additive_sd": noise},
        prior={"slope": stats.norm(0, 1)},
        design=SPACE,
        utility={"samples": 64},
        search={"finalists": 2, "final_repeats": 2},
        name=name,
    )


def table(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return find_design(line_study(), seed=5, out=tmp_path_factory.mktemp("python") / "line.nc")


@pytest.fixture(scope="module")
def found(result):
    return report.windows(result.path, efficiency=0.95)


@pytest.fixture
def other():
    Path("other.csv").write_text("x\n1\n")
    return "other.csv"


def test_names():
    names = {"Estimate", "InputError", "Result", "RunError", "Study", "__version__"}
    assert names | {"evaluate", "find_design", "is_root", "read_result"} <= set(insh_mpi.__all__)
    figures = {"comparison_figures", "convergence_figures", "inference_figures", "surface_figures", "window_figures"}
    names = {"Comparison", "Windows", "compare", "equal_time_settings", "save_figures", "windows", "write_report"}
    assert figures | names <= set(report.__all__)
    assert re.match(r"[1-9]\d*\.\d+\.\d+", insh_mpi.__version__)
    assert is_root() is True


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Result, RESULT_FIELDS),
        (Estimate, ESTIMATE_FIELDS),
        (report.Windows, WINDOWS_FIELDS),
        (report.Comparison, ("entries", "goal", "warnings")),
    ],
)
def test_records_can_be_built_by_position_and_by_keyword(kind, fields):
    values = {name: object() for name in fields}
    for record in (kind(*values.values()), kind(**values)):
        assert {name: getattr(record, name) for name in fields} == values


def test_result(result):
    assert isinstance(result, Result)
    assert result.design.shape == (2, 1)
    assert result["x"].tolist() == result.design[:, 0].tolist() == pytest.approx(BEST, abs=0.05)
    assert result.utility == pytest.approx(gain(result.design), abs=0.01)
    assert 0 <= result.standard_error < 0.01
    assert (result.factors, result.units, result.goal) == (("x",), ("h",), "information")
    assert (result.study, result.method, result.seed, result.path.name) == ("line", "insh", 5, "line.nc")
    assert (result.finished, result.converged, result.failed, result.notes) == (True, True, 0, ())
    assert result.evaluations >= result.generations >= 1
    assert result.core_seconds == pytest.approx(result.seconds)
    assert "line" in str(result)
    with pytest.raises(KeyError):
        result["y"]


def test_read_result(result):
    for stored in (read_result(result.path), read_result(path=str(result.path))):
        np.testing.assert_equal(*([getattr(x, name) for name in RESULT_FIELDS] for x in (stored, result)))


def test_find_design_keeps_no_file_unless_asked_and_follows_its_seed():
    study = Study(design=SPACE, utility={"function": lambda x, rng: x.sum() + rng.normal(0, 0.01)})
    first, again, second = (
        find_design(study=study, method="grid", settings={"search.levels": 5}, **seed)
        for seed in ({}, {"seed": 1}, {"seed": 2})
    )
    assert (first.study, first.method, first.goal, first.seed, first.path) == ("study", "grid", "custom", 1, None)
    assert first["x"].tolist() == BEST
    assert first.utility == again.utility != second.utility
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("none", "plenty"), [(0, 3600.0), ("0:00:00", "2:00:00")])
def test_find_design_stops_resumes_and_overwrites(none, plenty):
    settings = {"search.initial": 8, "search.generations": 3, "search.keep": 2, "search.offspring": 2}
    options = {"out": "run.nc", "preset": "paper", "settings": settings}
    stopped = find_design(line_study(), walltime=none, **options)
    assert (stopped.finished, stopped.path) == (False, Path("run.nc"))
    assert np.isnan(stopped.standard_error)
    done = find_design(line_study(), walltime=plenty, **options)
    assert (done.finished, done.converged, done.generations, done.method) == (True, None, 3, "insh as published")
    with pytest.raises(InputError):
        find_design(line_study(), seed=2, **options)
    assert find_design(line_study(), seed=2, overwrite=True, **options).seed == read_result("run.nc").seed == 2


def test_every_way_to_name_a_study(result):
    Path("line.toml").write_text(
        'model = { mean = "model.py:line", family = "normal", additive_sd = 1 }\n'
        'prior.slope = { distribution = "normal", mean = 0, sd = 1 }\n'
        "design = { points = 2, factors.x = { lower = 0, upper = 2 } }\n"
    )
    Path("model.py").write_text("def line(x, slope):\n    return slope * x\n")
    for study in ("line.toml", Path("line.toml"), result.path, Study.load("line.toml"), Study.load(study=result.path)):
        assert evaluate(study, [1, 2], repeats=2).utility == pytest.approx(gain([1, 2]), abs=0.01)
    rates = stats.lognorm(0.1, scale=np.exp(-0.005)).ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    chances = stats.binom.pmf(range(51), 50, 1 - np.exp(-1.6 * rates))
    expected = stats.entropy(chances.mean(axis=0)) - stats.entropy(chances, axis=1).mean()
    for study in ("death-1", Study.load("death-1")):
        assert evaluate(study, [1.6], repeats=2).utility == pytest.approx(expected, abs=0.003)


def test_every_way_to_give_a_design(result):
    Path("design.csv").write_text("x\n" + "\n".join(map(str, result["x"])))
    rows, flat = result.design.tolist(), result["x"].tolist()
    for design in (result, result.design, rows, flat, {"x": flat}, result.path, "design.csv", Path("design.csv")):
        assert evaluate(line_study(), design, repeats=1).utility == pytest.approx(gain(flat), abs=0.02)


def test_evaluate():
    options = {"estimator": "nested", "samples": 500, "settings": {"model.additive_sd": 2}}
    value, again, reseeded, shorter = (
        evaluate(study=line_study(), design=BEST, seed=seed, repeats=repeats, **options)
        for seed, repeats in ((3, 16), (3, 16), (4, 16), (3, 2))
    )
    assert isinstance(value, Estimate)
    assert value.utility == pytest.approx(gain(BEST, 2), abs=0.05)
    assert value.utility == again.utility not in (reseeded.utility, shorter.utility)
    assert 0 < value.standard_error < 0.05
    assert "nested" in value.estimator and "500" in value.estimator
    assert isinstance(value.seconds, float)
    assert value.warnings == ()
    assert evaluate(line_study(0.01), BEST, estimator="nested", samples=20).warnings


def test_errors():
    def broken(x):
        return 1 / float(x[0] - 1)  # only a grid meets x = 1, so the run starts

    assert issubclass(InputError, ValueError) and issubclass(RunError, RuntimeError)
    with pytest.raises(InputError):
        Study(model={"mean": line, "family": "normal", "additive_sd": 1}, prior={"slope": normal(0, -1)}, design=SPACE)
    with pytest.raises(InputError):
        evaluate(line_study(), [1, 3])
    with pytest.raises(InputError):
        read_result("absent.nc")
    with pytest.raises(RunError):
        find_design(Study(design=SPACE, utility={"function": broken}), method="grid")


def test_windows(result, found):
    assert isinstance(found, report.Windows)
    assert (found.factors, found.units, found.min_gaps, found.target) == (("x",), ("h",), (0.5,), 0.95)
    np.testing.assert_array_equal(found.design, result.design)
    assert found.lower.shape == found.upper.shape == found.schedules.shape[1:] == (2, 1)
    assert ((found.lower <= found.design) & (found.design <= found.upper) & (found.lower < found.upper)).all()
    assert ((found.lower <= found.schedules) & (found.schedules <= found.upper)).all()
    assert np.diff(found.schedules, axis=1).min() >= 0.5 - 1e-9
    assert found.efficiencies == pytest.approx([gain(x) / gain(found.design) for x in found.schedules], abs=0.02)
    assert found.efficiency == pytest.approx(found.efficiencies.mean())
    assert found.share_on_target == np.mean(found.efficiencies >= 0.95) >= 0.95
    assert found.method and found.method in str(found)


def test_windows_summary_and_csv(found):
    expected = {
        "factors": ["x"],
        "design": found.design[:, 0].tolist(),
        "lower": found.lower[:, 0].tolist(),
        "upper": found.upper[:, 0].tolist(),
        "efficiency": found.efficiency,
        "efficiency_5th_percentile": pytest.approx(np.quantile(found.efficiencies, 0.05)),
        "target": 0.95,
        "share_on_target": found.share_on_target,
        "schedules": len(found.schedules),
        "method": found.method,
    }
    assert {key: found.summary()[key] for key in expected} == expected
    cells = [[float(row[key]) for key in ("point", "x", "lower", "upper")] for row in table(found.csv())]
    np.testing.assert_allclose(cells, np.hstack([[[1], [2]], found.design, found.lower, found.upper]))


def test_the_other_kinds_of_windows(result):
    top = report.windows(run=result.path, top=1)
    np.testing.assert_array_equal(top.lower, top.upper)
    within = report.windows(str(result.path), within=0.5)
    assert (within.lower < within.upper).any()
    Path("mine.csv").write_text("lower,upper\n0.5,0.51\n1.5,1.51\n")
    given, reseeded = (report.windows(result.path, given="mine.csv", study=line_study(4), seed=seed) for seed in (2, 3))
    assert (given.lower.tolist(), given.upper.tolist()) == ([[0.5], [1.5]], [[0.51], [1.51]])
    assert given.efficiency == pytest.approx(gain([0.5, 1.5], 4) / gain(result.design, 4), abs=0.05)
    assert not np.array_equal(given.schedules, reseeded.schedules)
    with pytest.raises(InputError):
        report.windows(result.path, top=3, within=0.9)


def test_compare(result, other):
    comparison = report.compare(result.path, other, Path(other).resolve())
    assert isinstance(comparison, report.Comparison)
    assert (comparison.goal, comparison.warnings) == ("information", ())
    own, rival, _ = comparison.entries
    assert (own.points, own.difference, own.efficiency) == (2, 0, pytest.approx(1))
    assert (own.evaluations, own.seconds, own.core_seconds) == (result.evaluations, result.seconds, result.core_seconds)
    assert (rival.points, rival.evaluations, rival.seconds, rival.core_seconds) == (1, None, None, None)
    assert own.design.endswith("line.nc") and rival.design.endswith(other) and other in str(comparison)
    assert rival.utility == pytest.approx(gain(1), abs=0.01)
    assert 0 <= rival.standard_error < 0.01
    assert rival.difference == pytest.approx(rival.utility - own.utility)
    assert rival.difference_lower <= rival.difference <= rival.difference_upper < 0
    assert rival.efficiency == pytest.approx(rival.utility / own.utility)
    assert {key: getattr(rival, key) for key in ENTRY_FIELDS}.items() <= comparison.summary()[1].items()
    row = table(comparison.csv())[1]
    assert set(ENTRY_FIELDS) <= set(row)
    assert float(row["utility"]) == pytest.approx(rival.utility)
    first, second = (report.compare(run=result.path, study=line_study(2), seed=seed).entries[0] for seed in (2, 3))
    assert first.utility == pytest.approx(gain(result.design, 2), abs=0.01)
    assert first.utility != second.utility


def test_figures_by_position(result, found, other):
    run = result.path
    assert {"utility", "populations", "coordinates"} <= set(report.convergence_figures(run))
    assert {"windows", "window-densities"} <= set(report.window_figures(run, found))
    assert {"schedules", "cost", "finalists"} <= set(report.comparison_figures(run, other))
    assert "inference" in report.inference_figures(run, other, experiments=2, samples=10)
    figures = report.surface_figures(run, levels=3)
    assert report.save_figures(figures, "figures", "pdf") == [Path("figures", f"{name}.pdf") for name in figures]
    assert Path("figures/surface.pdf").read_bytes().startswith(b"%PDF")


def test_figures_by_keyword(result, found):
    options = {"run": result.path, "study": line_study(name="another"), "seed": 2}
    figures = {
        "windows": report.window_figures(found=found, **options)["windows"],
        "schedules": report.comparison_figures(**options)["schedules"],
        "inference": report.inference_figures(experiments=3, samples=20, **options)["inference"],
        "surface": report.surface_figures(levels=4, **options)["surface"],
    }
    assert all("another" in figure.get_suptitle() for figure in figures.values())
    assert "line" in report.convergence_figures(run=result.path)["utility"].get_suptitle()
    one = {"mine": figures["surface"]}
    assert report.save_figures(figures=one, folder=Path("out"), figure_format="pdf") == [Path("out/mine.pdf")]
    assert report.save_figures(one, "out")[0].read_bytes().startswith(b"\x89PNG")


def test_write_report_checks_each_argument(result):
    """test_old_histories.py writes whole reports."""
    for wrong in ({"figure_format": "doc"}, {"study": "absent.toml"}, {"seed": -1}):
        with pytest.raises(InputError):
            report.write_report(run=result.path, out="report", **wrong)


def test_equal_time_settings():
    study = Study(design=SPACE, utility={"function": lambda x: x.sum()})
    run = find_design(study, method="grid", settings={"search.levels": 3}, out="run.nc").path
    keys = ("restarts", "sweeps", "rounds", "emulator_samples", "test_samples", "final_repeats")
    for chosen in (report.equal_time_settings(run), report.equal_time_settings(run=run, study=study)):
        for name in ("fewer-sweeps", "smaller-B"):
            assert {f"search.{key}" for key in keys} <= set(chosen[name])
    assert find_design(study, method="ace", settings=chosen["fewer-sweeps"]).method == "ace"
