"""The history file: its format, resuming from it, and refusing to harm it."""

import json
import shutil
import subprocess
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from scipy import stats
from support import ROOT, SMALL_PAPER_RUN, contents, one_factor, variables

import insh_mpi
from insh_mpi import InputError, Study, evaluate, find_design, read_result, report

VERSION_1 = ROOT / "tests" / "fixtures" / "version-1.nc"


def test_opens_in_xarray_with_names_and_units(pk_run):
    with xarray.open_dataset(pk_run) as history:
        assert history.format_version == 2
        assert history.design.dims == ("evaluation", "point", "factor")
        assert history.factor.values.tolist() == ["time"]
        assert (history.design.units, history.utility.units) == ("h", "nats")
        assert (history.parent < history.evaluation).all()
        assert (history.generation.diff("evaluation") >= 0).all()
        assert (history.scoring_seconds > 0).all()
        assert (history.writing_seconds > 0).all()
        np.testing.assert_array_equal(history.best_design, history.design[int(history.best_evaluation)])
        assert "def concentration" in history.model_source
        assert "[prior]" in history.study_text
        assert "numba" in json.loads(history.versions)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_opens_in_ncdump(pk_run):
    assert "finished = 1" in subprocess.check_output(["ncdump", pk_run], text=True)


def test_a_version_1_file_opens_whole(cli):
    """Never regenerate the fixture: it stands for the files that users already have."""
    result = read_result(VERSION_1)
    assert (result.study, result.finished, result.generations) == ("pk-15", True, 4)
    np.testing.assert_array_equal(result.design, variables(VERSION_1, "best_design")[0])
    assert evaluate(VERSION_1, result, repeats=4).utility == pytest.approx(result.utility, abs=0.01)
    assert set(report.convergence_figures(VERSION_1)) == {"utility", "populations", "coordinates"}
    assert "finished" in cli("run", VERSION_1, "--out", shutil.copy(VERSION_1, "copy.nc"))[1]


RESUMED = {
    "default": ("death-3",),
    "gradients": ("pk-15", "--set", "design.points=4", "--set", "utility={samples=64, inner_samples=64}"),
    "paper": SMALL_PAPER_RUN,
    "ace": (
        *("logistic-6", "--method", "ace", "--set", "design.points=2", "--set"),
        "search={restarts=2, sweeps=1, rounds=2, emulator_samples=50, test_samples=99,"
        " final_samples=99, final_repeats=2}",
    ),
    "mcmc": ("death-2", "--method", "mcmc", "--set", "search={chains=4, iterations=6, finalists=2, final_repeats=2}"),
    "grid": ("death-1", "--method", "grid"),
}


@pytest.mark.parametrize("method", RESUMED)
@pytest.mark.costly(usually=1)
def test_stopping_after_every_generation_changes_nothing(cli, method, capsys):
    cli("run", *RESUMED[method], "--out", "whole.nc")
    generations = read_result("whole.nc").generations
    for generation in range(generations):
        out, _ = cli("run", *RESUMED[method], "--out", "parts.nc", "--walltime", "0s", status=75)
        assert "unfinished" in out
        assert read_result("parts.nc").generations == generation + 1
    cli("run", *RESUMED[method], "--out", "parts.nc", "--walltime", "0s")
    assert contents("parts.nc") == contents("whole.nc")


@pytest.mark.parametrize("method", ["default", "paper", "ace"])
@pytest.mark.costly(usually=1)
def test_the_file_alone_repeats_the_run(cli, method):
    cli("run", *RESUMED[method], "--seed", 7, "--out", "first.nc")
    cli("run", "first.nc", "--out", "second.nc")
    assert contents("first.nc") == contents("second.nc")


def test_a_history_as_the_study_passes_on_no_settings_to_another_method(cli):
    cli("run", *SMALL_PAPER_RUN, "--out", "paper.nc")
    assert evaluate("paper.nc", "paper.nc", repeats=1).estimator.startswith("quasi")  # and not the preset's nested
    cli("run", "death-2", "--out", "default.nc")
    for study in ("default.nc", "death-2"):
        cli("run", study, "--preset", "paper", "--out", f"{study}.paper", "--walltime", "0s", status=75)
    assert contents("default.nc.paper") == contents("death-2.paper")


def test_uncommitted_bytes_are_dropped_on_resuming(cli):
    cli("run", *SMALL_PAPER_RUN, "--out", "whole.nc")
    cli("run", *SMALL_PAPER_RUN, "--out", "torn.nc", "--walltime", "0s", status=75)
    with Path("torn.nc").open("ab") as file:
        file.write(b"\xff" * 100_001)
    assert read_result("torn.nc").evaluations == 30
    cli("run", *SMALL_PAPER_RUN, "--out", "torn.nc")
    assert contents("torn.nc") == contents("whole.nc")
    assert Path("torn.nc").stat().st_size == Path("whole.nc").stat().st_size


@pytest.fixture
def unfinished(cli):
    cli("init", "death-2", "mine")
    Path("mine/helper.py").write_text("SCALE = 1\n")
    with Path("mine/model.py").open("a") as model:
        model.write("import helper\n")
    cli("run", "mine", "--walltime", "0s", status=75)
    return Path("mine.nc")


@pytest.mark.parametrize(
    ("file", "old", "new", "arguments", "message"),
    [
        ("study.toml", "log_sd = 0.1", "log_sd = 0.2", (), "prior.rate.log_sd was 0.1 and is now 0.2"),
        ("model.py", "-rate *", "-2 * rate *", (), "model.py has changed"),
        ("helper.py", "1", "2", (), "helper.py has changed"),
        ("model.py", "", "", ("--seed", 2), "seed was 1 and is now 2"),
        ("model.py", "", "", ("--set", "search.effort=2"), "search.effort was 1.0 and is now 2.0"),
    ],
)
def test_a_changed_run_is_refused(cli, unfinished, file, old, new, arguments, message):
    before, path = unfinished.read_bytes(), Path("mine", file)
    path.write_text(path.read_text().replace(old, new))
    assert message in cli("run", "mine", "--out", unfinished, *arguments, status=2)[1]
    assert unfinished.read_bytes() == before
    cli("run", "mine", "--out", unfinished, *arguments, "--overwrite", "--walltime", "0s", status=75)
    assert unfinished.read_bytes() != before


def test_a_comment_may_change_and_a_finished_run_is_only_printed(cli, unfinished):
    with Path("mine/study.toml").open("a") as study:
        study.write("# a thought\n")
    first = cli("run", "mine")[0]
    before = unfinished.read_bytes()
    assert cli("run", "mine")[0] == first == cli("show", unfinished)[0]
    assert unfinished.read_bytes() == before


def test_the_history_serves_when_the_study_is_gone(cli, unfinished):
    shutil.rmtree("mine")
    assert evaluate(unfinished, unfinished).utility == pytest.approx(0.17, abs=0.003)
    assert len(json.loads(cli("show", unfinished, "--json")[0])["design"]) == 2
    assert cli("show", unfinished, "--csv")[0].startswith("time\n")


def test_show_and_convergence_plots_run_no_study_code(cli, unfinished):
    with netCDF4.Dataset(unfinished, "a") as history:
        history.study_files = json.dumps({"model.py": "open('ran', 'w').close()"})
    cli("show", unfinished)
    report.convergence_figures(unfinished)
    assert not Path("ran").exists()
    cli("windows", unfinished, status=2)
    assert Path("ran").exists()


def foreign(path):
    with netCDF4.Dataset(path, "w") as other:
        other.title = "ocean temperatures"


def newer(path):
    with netCDF4.Dataset(path, "a") as history:
        history.format_version = np.int32(3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        *(
            (lambda path, n=n: path.write_bytes(path.read_bytes()[:n]), "cut short")
            for n in (0, 3, 40, 2000, 9000, -10)
        ),
        (lambda path: path.write_text("time\n1\n"), "not a netCDF file"),
        (foreign, "not an insh-mpi history"),
        (newer, "format version 3"),
    ],
)
def test_a_spoilt_file_is_explained_and_left_untouched(cli, unfinished, spoil, message):
    spoil(unfinished)
    before = unfinished.read_bytes()
    for arguments in (("run", "mine"), ("show", unfinished), ("windows", unfinished)):
        assert message in cli(*arguments, status=2)[1]
    assert unfinished.read_bytes() == before


def test_a_file_edited_by_another_tool_opens_but_is_not_appended_to(cli, unfinished):
    with netCDF4.Dataset(unfinished, "a") as history:
        history.comment = "checked" * 100
    before = unfinished.read_bytes()
    cli("show", unfinished)
    assert "rewritten by another program" in cli("run", "mine", status=2)[1]
    assert unfinished.read_bytes() == before


OFFSETS = np.array([0.5, 1.5])


def scaled_study(scale):
    def shape(x, power=2):
        return np.abs(x) ** power + OFFSETS[0]

    model = {"mean": lambda x, a: scale * a * shape(x), "family": "normal", "additive_sd": 1}
    return Study(model=model, prior={"a": stats.gamma(3, scale=0.5)}, design=one_factor(1))


def test_a_python_study_is_kept_with_all_that_its_functions_use():
    result = find_design(scaled_study(2), out="run.nc")
    assert evaluate("run.nc", result, repeats=1).utility == evaluate(scaled_study(2), result, repeats=1).utility
    with pytest.raises(InputError, match="has changed"):
        find_design(scaled_study(3), out="run.nc")


def decay(x, a, scale=1):
    return np.exp(-scale * a * x)


class Decay:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, x, a):
        return decay(x, a, self.scale)


def with_table(scale):
    table = {"scales": np.array([scale, np.inf])}
    return lambda x, a: decay(x, a, table["scales"][0])


def with_data_file(scale):
    np.savetxt("scale.txt", [scale])
    return lambda x, a: decay(x, a, float(np.loadtxt("scale.txt")))


def with_a_name_used_twice(OFFSETS):
    return lambda x, a: decay(x, a, OFFSETS) + 0 * first_offset()


def first_offset():
    return OFFSETS[0]


@pytest.mark.parametrize(
    ("make", "kept"),
    [
        (lambda scale: partial(decay, scale=scale), True),
        (with_table, True),
        (Decay, False),
        (with_data_file, False),
        (with_a_name_used_twice, False),
    ],
)
def test_a_model_is_never_mistaken_for_another(make, kept):
    def study(scale):
        model = {"mean": make(scale), "family": "normal", "additive_sd": 1}
        return Study(model=model, prior={"a": stats.uniform(1, 1)}, design=one_factor(1, 0, 1))

    with pytest.warns(UserWarning, match="Stopped|cannot hold"):
        find_design(study(1), out="run.nc", walltime=0)
    expected = evaluate(study(1), [0.5], repeats=1).utility
    with pytest.raises(InputError, match="holds a different run"):
        find_design(study(3), out="run.nc")
    if kept:
        assert evaluate("run.nc", [0.5], repeats=1).utility == expected
    else:
        for settings in ({}, {"prior.extra": 1.0}):
            with pytest.raises(InputError, match="ass the study itself"):
                evaluate("run.nc", [0.5], settings=settings)


def test_two_lambdas_on_one_line_are_told_apart():
    means = {"flat": lambda x, a: a + 0 * x, "steep": lambda x, a: 5 * a * x}
    study = Study(
        model={"mean": means["steep"], "family": "normal", "additive_sd": 1},
        prior={"a": stats.norm()},
        design=one_factor(1),
    )
    find_design(study, out="run.nc")
    assert evaluate("run.nc", [1], repeats=1).utility == pytest.approx(0.5 * np.log(26), abs=1e-3)


def test_a_package_beside_the_model_is_kept(cli):
    cli("init", "death-1", "mine")
    Path("mine/constants").mkdir()
    Path("mine/constants/rates.py").write_text("SCALE = 1")
    with Path("mine/model.py").open("a") as model:
        model.write("from constants.rates import SCALE\n")
    cli("run", "mine")
    shutil.rmtree("mine")
    cli("evaluate", "mine.nc", "mine.nc")


def test_randomness_that_the_seed_does_not_control_is_noted():
    study = Study(design=one_factor(1), utility={"function": lambda x: x[0] + 1e-2 * np.random.default_rng().random()})
    assert "random apart from rng" in find_design(study).notes[0]


def test_a_function_without_source_runs_and_analysis_asks_for_the_study():
    study = Study(design=one_factor(1), utility={"function": eval("lambda x: 2 - x[0] ** 2")})
    find_design(study, out="run.nc")
    with pytest.raises(InputError, match="pass the study itself"):
        report.windows("run.nc")
    assert report.windows("run.nc", study=study).upper[0, 0] == pytest.approx(0.02**0.5, abs=0.02)


def test_the_public_names():
    """Names may be added here, and never removed."""
    assert {
        "Study",
        "find_design",
        "evaluate",
        "read_result",
        "is_root",
        "Result",
        "Estimate",
        "InputError",
        "RunError",
    } <= set(insh_mpi.__all__)
    assert all(hasattr(module, name) for module in (insh_mpi, report) for name in module.__all__)
