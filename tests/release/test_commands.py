"""The commands of 1.0.0, as a user's script calls them. Later releases may add to them, and must pass this."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import insh_mpi

# One normal observation a point, with a closed form for the gain.
STUDY = """
[model]
mean = "model.py:line"
family = "normal"
additive_sd = 1

[prior]
slope = { distribution = "normal", mean = 0, sd = 1 }

[design]
points = 2
factors.x = { lower = 0, upper = 2, min_gap = 0.5, unit = "h" }

[utility]
samples = 64

[search]
finalists = 2
final_repeats = 2

[presets.tiny.search]
levels = 5
"""
BUILT_IN = {
    **{"death-1": 1, "death-2": 2, "death-3": 3, "death-4": 4, "death-6": 6, "death-8": 8, "pk-15": 15},
    **{"logistic-6": 6, "logistic-10": 10, "logistic-24": 24, "logistic-48": 48},
}
WINDOWS_KEYS = {
    *("factors", "design", "lower", "upper", "efficiency", "efficiency_5th_percentile", "target"),
    *("share_on_target", "schedules", "method"),
}
COMPARE_KEYS = {
    *("design", "points", "utility", "standard_error", "difference", "difference_lower", "difference_upper"),
    *("efficiency", "evaluations", "seconds", "core_seconds"),
}
GRID = ("line", "--preset", "tiny", "--method", "grid")


def gain(x, noise=1):
    return 0.5 * np.log1p(np.sum(np.square(x)) / noise**2)


def table(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "line").mkdir()
    files = {
        "line/study.toml": STUDY,
        "line/noisy.toml": STUDY.replace("additive_sd = 1", "additive_sd = 2"),
        "line/model.py": "def line(x, slope):\n    return slope * x\n",
        "one.csv": "x\n1\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    insh_mpi.find_design(folder / "line", out=folder / "run.nc")
    return folder


@pytest.fixture(autouse=True)
def files(prepared, tmp_path):
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def as_json(cli):
    return lambda *arguments: json.loads(cli(*arguments, "--json")[0])


def test_version_and_help(cli):
    assert insh_mpi.__version__ in cli("--version")[0]
    for command in ("run", "evaluate", "show", "windows", "compare", "report", "list", "init"):
        assert command in cli("--help")[0]
        assert command in cli(command, "-h")[0]


def test_no_arguments_runs_death_4(cli, as_json):
    assert "death-4" in cli()[0]
    assert as_json("show", "death-4.nc")["utility"] == pytest.approx(0.1897, abs=0.003)


@pytest.mark.parametrize(("name", "points"), BUILT_IN.items())
def test_list_and_init(cli, name, points):
    assert name in [line.split()[0] for line in cli("list")[0].splitlines()]
    cli("init", name, "mine")
    assert f"points = {points}\n" in Path("mine/study.toml").read_text()
    assert Path("mine/model.py").exists()
    insh_mpi.Study.load("mine/study.toml")


def test_run_and_show(cli, as_json):
    settings = ("--set", "model.additive_sd=2", "--set", "design.factors.x.unit=days")
    out, err = cli("run", *GRID, "--seed", 4, "--out", "grid.nc", *settings)
    assert out.strip() and err.strip()
    assert cli("show", "grid.nc")[0] == out
    assert [float(row["x"]) for row in table(cli("show", "grid.nc", "--csv")[0])] == [1.5, 2]
    shown = as_json("show", "grid.nc")
    expected = {
        **{"design": [[1.5], [2]], "factors": ["x"], "units": ["days"], "goal": "information", "study": "line"},
        **{"method": "grid", "seed": 4, "finished": True, "converged": True, "failed": 0, "notes": []},
        **{"evaluations": 10, "path": "grid.nc", "core_seconds": pytest.approx(shown["seconds"])},
        "utility": pytest.approx(gain([1.5, 2], 2), abs=0.01),
        "standard_error": pytest.approx(0, abs=0.01),
    }
    assert {key: shown[key] for key in expected} == expected
    assert shown["generations"] >= 1


@pytest.mark.parametrize(
    ("method", "search"),
    [
        ("insh", "effort=0.5"),
        ("ace", "restarts=2, sweeps=1, emulator_samples=20, test_samples=20, final_samples=20"),
        ("mcmc", "chains=4, iterations=4"),
        ("grid", "levels=3"),
    ],
)
def test_methods(cli, as_json, method, search):
    cli("run", "line/study.toml", "--method", method, "--set", f"search={{{search}}}", "--out", "new.nc")
    shown = as_json("show", "new.nc")
    assert (shown["method"], shown["utility"]) == (method, pytest.approx(gain(shown["design"]), abs=0.01))


def test_default_names_of_histories(cli):
    cli("run", "line")
    cli("run", *GRID, "--seed", 2)
    cli("run", *GRID, "--set", "design.points=1")
    names = {path.name for path in Path().glob("line*.nc")}
    assert len(names) == 3
    (digested,) = names - {"line.nc", "line-tiny-grid-seed2.nc"}
    assert digested.startswith("line-tiny-grid-")


def test_walltime_resuming_and_overwrite(cli, as_json):
    command = ("run", "line", "--out", "new.nc")
    cli(*command, "--walltime", 0, status=75)
    shown = as_json("show", "new.nc")
    assert (shown["finished"], shown["standard_error"]) == (False, None)
    cli(*command)
    assert as_json("show", "new.nc")["finished"] is True
    finished = Path("new.nc").read_bytes()
    for walltime in ("2:00:00", "30", "30:00", "1-12", "1-0:30", "1-0:00:30", "90s", "5m", "2h", "1d"):
        cli(*command, "--walltime", walltime)
    cli(*command, "--seed", 2, status=2)
    assert Path("new.nc").read_bytes() == finished
    cli(*command, "--seed", 2, "--overwrite")
    assert as_json("show", "new.nc")["seed"] == 2


def test_evaluate(cli, as_json):
    assert "one.csv" in cli("evaluate", "line", "one.csv")[0]
    options = ("--estimator", "nested", "--samples", 500, "--set", "model.additive_sd=2")
    one, run = as_json("evaluate", "run.nc", "one.csv", "run.nc", *options)
    assert (one["design"], one["points"], one["warnings"], run["points"]) == ("one.csv", 1, [], 2)
    assert [one["utility"], run["utility"]] == pytest.approx([gain(1, 2), gain([1.5, 2], 2)], abs=0.05)
    assert 0 < one["standard_error"] < 0.05
    assert "nested" in one["estimator"] and "500" in one["estimator"]
    assert isinstance(one["seconds"], float)
    for change in (("--seed", 2), ("--repeats", 3)):
        assert as_json("evaluate", "run.nc", "one.csv", *options, *change)[0]["utility"] != one["utility"]


@pytest.mark.parametrize(
    "content",
    [
        b"My design\n# a comment\nnote,X\n\nlate,1.5\nearly,0.5\n",
        b"point;x\n1;0,5\n2;1,5\n",
        b"point x\n1 0.5\n2 1.5\n",
        b'"","x"\n"1",0.5\n"2",1.5\n',
        "point\tx\n1\t0.5\n2\t1.5\n".encode("utf-16"),
        "x,note\n0.5,café\n1.5,thé\n".encode("cp1252"),
    ],
)
def test_design_csv_dialects(as_json, content):
    Path("design.csv").write_bytes(content)
    (value,) = as_json("evaluate", "line", "design.csv", "--repeats", 2)
    assert (value["points"], value["utility"]) == (2, pytest.approx(gain([0.5, 1.5]), abs=0.02))


def test_windows(cli, as_json):
    usual, wide = as_json("windows", "run.nc"), as_json("windows", "run.nc", "--efficiency", 0.9)
    assert set(usual) >= WINDOWS_KEYS
    assert (usual["target"], wide["target"]) == (0.99, 0.9)
    assert wide["lower"][0] < usual["lower"][0] < usual["design"][0]
    top, within = as_json("windows", "run.nc", "--top", 1), as_json("windows", "run.nc", "--within", 0.5)
    assert top["lower"] == top["upper"] and within["lower"] != within["upper"]
    assert top["method"] in cli("windows", "run.nc", "--top", 1)[0]
    assert {"point", "x", "lower", "upper"} <= set(table(cli("windows", "run.nc", "--top", 1, "--csv")[0])[0])
    Path("mine.csv").write_text("lower,upper\n0.5,0.51\n1.5,1.51\n")
    given = ("windows", "run.nc", "--given", "mine.csv", "--study", "line/noisy.toml")
    first, second = as_json(*given), as_json(*given, "--seed", 2)
    assert (first["lower"], first["upper"]) == ([0.5, 1.5], [0.51, 1.51])
    assert first["efficiency"] == pytest.approx(gain([0.5, 1.5], 2) / gain([1.5, 2], 2), abs=0.04)
    assert first["efficiency"] != second["efficiency"]


def test_windows_of_several_factors_are_read_back(cli, as_json):
    cli("run", *GRID, "--set", "design={points=1, factors.y={values=[0, 1]}}", "--out", "two.nc")
    Path("mine.csv").write_text(text := cli("windows", "two.nc", "--top", 4, "--csv")[0])
    (row,) = table(text)
    assert {"point", "x", "x_lower", "x_upper", "y", "y_lower", "y_upper"} <= set(row)
    given = as_json("windows", "two.nc", "--given", "mine.csv")
    assert (given["factors"], given["lower"], given["upper"]) == (["x", "y"], [[1.5, 0]], [[2, 1]])


def test_compare(cli, as_json):
    command = ("compare", "run.nc", "one.csv", shutil.copy("run.nc", "copy.nc"))
    own, one, copy = as_json(*command)
    assert set(own) >= COMPARE_KEYS
    assert (own["design"], one["design"], one["evaluations"], copy["difference"]) == ("run.nc", "one.csv", None, 0)
    assert one["utility"] == pytest.approx(gain(1), abs=0.01)
    assert set(table(cli(*command, "--csv")[0])[0]) >= COMPARE_KEYS
    assert "one.csv" in cli(*command)[0]
    assert as_json(*command, "--study", "line/noisy.toml")[1]["utility"] == pytest.approx(gain(1, 2), abs=0.01)
    assert as_json(*command, "--seed", 2)[1]["utility"] != one["utility"]


def test_report(cli):
    options = ("--out", "report", "--format", "pdf", "--study", "line/noisy.toml", "--seed", 2)
    assert "<html" in Path(cli("report", "run.nc", "one.csv", *options)[0].strip()).read_text()
    for name in ("windows", "surface", "inference"):
        assert Path(f"report/{name}.pdf").read_bytes().startswith(b"%PDF")
    one = table(Path("report/comparison.csv").read_text())[1]
    assert set(one) >= COMPARE_KEYS
    assert float(one["utility"]) == pytest.approx(gain(1, 2), abs=0.01)


@pytest.mark.parametrize(
    "command",
    [
        "no-such-command",
        "run no-such-study",
        "run line --preset absent",
        "run line --set design.no_such_key=1",
        "run line --walltime soon",
        "evaluate line absent.csv",
        "show one.csv",
        "show run.nc --json --csv",
        "windows run.nc --efficiency 2",
        "compare run.nc absent.csv",
        "report run.nc absent.csv --out report --format png",
        "init no-such-study mine",
    ],
)
def test_bad_input_is_status_2(cli, command):
    out, err = cli(*command.split(), status=2)
    assert err and not out


def test_a_failure_is_status_1(cli):
    """Only the grid meets x = 1, so the run starts."""
    Path("line/model.py").write_text("def line(x, slope):\n    assert x[0] != 1\n    return slope * x\n")
    out, err = cli("run", *GRID, status=1)
    assert err and not out


@pytest.mark.parametrize(("style", "redraws"), [("bar", True), ("lines", False)])
def test_progress_variable(cli, monkeypatch, style, redraws):
    monkeypatch.setenv("INSH_PROGRESS", style)
    assert ("\r" in cli("run", *GRID)[1]) == redraws


def test_python_dash_m_and_the_cache_variable(tmp_path):
    arguments = ["evaluate", "line", "one.csv", "--estimator", "nested", "--samples", "2000", "--json"]
    env = os.environ | {"INSH_CACHE_DIR": str(tmp_path / "kernels")}
    done = subprocess.run([sys.executable, "-m", "insh_mpi", *arguments], env=env, capture_output=True, check=True)
    assert json.loads(done.stdout)[0]["utility"] == pytest.approx(gain(1), abs=0.03)
    assert any(path.is_file() for path in Path("kernels").rglob("*"))
