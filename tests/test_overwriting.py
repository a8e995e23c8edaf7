"""Nothing of the user's is replaced: no input, no file that we did not write, and none that they have edited."""

import os
import runpy
import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from support import ROOT

from insh_mpi import InputError, find_design, find_size, read_result, report
from insh_mpi.executor import Done
from insh_mpi.folders import OutputFolder
from insh_mpi.history.solves import SolveFile
from insh_mpi.report import page, style

STUDY = """
model = { mean = "model.py:mean", family = "normal", additive_sd = 1 }
prior = { slope = { nominal = 2 }, data = "so-far.csv" }
design = { points = 1, factors = { x = { lower = 0, upper = 1 } } }
utility = { goal = "d_optimal" }
search = { method = "grid", levels = 3, finalists = 1, final_repeats = 2 }
"""
MINE = "x\n0.25\n"


def snapshot(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    (folder / "model.py").write_text("def mean(x, slope): return slope * x\n")
    (folder / "so-far.csv").write_text("x,response\n1,2.5\n")
    find_design(folder, out=folder / "run.nc")
    return folder


@pytest.fixture(autouse=True)
def study(prepared, in_scratch_folder):
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    Path("out").mkdir()


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr("insh_mpi.run.dispatcher.Dispatcher.prepare", lambda _: pytest.fail("the work began"))


@pytest.fixture
def quick_figures(monkeypatch):
    """A report has these figures alone, and drawing one costs nothing."""
    names = ["windows", "arms"]
    monkeypatch.setattr(
        style, "_drawn", lambda figure, kind: (f"Matplotlib {kind} {figure.get_suptitle()}".encode(), ())
    )
    monkeypatch.setattr(page, "draw_windows", lambda *_: {name: style.canvas(name)[0] for name in names})
    for name in ("comparison", "convergence", "surface", "inference", "sensitivity"):
        monkeypatch.setattr(page, f"draw_{name}", lambda *_: {})
    return names


@pytest.mark.parametrize(
    "target", ["study.toml", "model.py", "so-far.csv", "out/../so-far.csv", "soft", "hard", "fit.nc", "noted.nc", "out"]
)
def test_overwrite_replaces_nothing_but_a_history(no_work, target):
    Path("soft").symlink_to("study.toml")
    os.link("model.py", "hard")
    netCDF4.Dataset("fit.nc", "w", format="NETCDF3_64BIT_OFFSET").close()
    with netCDF4.Dataset(shutil.copy("run.nc", "noted.nc"), "a") as history:
        history.remark = "approved by the committee" * 20
    before = snapshot()
    with pytest.raises(InputError, match="left untouched"):
        find_design("study.toml", out=target, overwrite=True)
    assert snapshot() == before


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_history_that_gives_the_study_is_an_input(no_work, link):
    link(Path("run.nc").resolve(), "out/points-2.nc")
    with pytest.raises(InputError, match="is an input"):
        find_design("run.nc", out="out/points-2.nc", overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        find_size("run.nc", points=[1, 2], out="out", overwrite=True)


@pytest.mark.parametrize("kept_bytes", [None, 3000, 0])
def test_our_own_history_is_replaced_but_not_a_stranger_named_like_its_solves(kept_bytes):
    Path("run.nc").write_bytes(Path("run.nc").read_bytes()[:kept_bytes])
    Path("run.nc.solves").write_text(MINE)
    find_design("study.toml", out="run.nc", seed=5, overwrite=True)
    solves = SolveFile(Path("run.nc.solves"))
    solves.add_results({bytes(16): Done(np.ones(1), "", 1.0)})
    assert read_result("run.nc").seed == 5
    assert Path("run.nc.solves").read_text() == MINE
    assert "left untouched" in solves.trouble


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((name, ("report", "run.nc")) for name in ("index.html", "design.csv", "cost.png", "coordinates-2.png")),
        ("surface.pdf", ("report", "run.nc", "--format", "pdf")),
        *(
            (name, ("size", "study.toml", "--points", "1:3", "--overwrite"))
            for name in ("size.csv", "size.png", "points-3.nc")
        ),
        ("points-3.nc", ("size", "study.toml", "--points", "1:3")),
    ],
)
def test_a_file_in_the_way_is_named_before_any_work(cli, no_work, name, arguments):
    Path("out", name).write_text(MINE)
    before = snapshot()
    assert name in cli(*arguments, "--out", "out", status=2)[1]
    assert snapshot() == before


def test_a_script_names_a_file_in_the_way_before_any_work(no_work, monkeypatch, capsys):
    Path("out/surface.png").write_text(MINE)
    monkeypatch.syspath_prepend(ROOT / "analysis")
    monkeypatch.setattr(sys, "argv", ["script", "run.nc", "--out", "out"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(ROOT / "analysis" / "utility_surface.py")
    assert "surface.png" in capsys.readouterr().err


@pytest.mark.parametrize("has_list", [True, False])
def test_a_report_replaces_an_earlier_one_and_leaves_what_is_the_users(quick_figures, has_list):
    Path("out/notes.png").write_text(MINE)
    report.write_report("run.nc", out="out")
    if not has_list:  # as release 1.1 left it
        Path("out/.insh-mpi-written").unlink()
    with pytest.raises(InputError, match="is an input"):
        report.write_report("run.nc", "out/../out/design.csv", out="out")
    edits = {"design.csv": "x\n0.75\n", "windows.csv": "point,x,lower,upper\n1,1.0,0.5,1.0\n", "windows.png": MINE}
    for name, text in {**edits, "index.html": Path("out/index.html").read_text() + "Agreed."}.items():
        shutil.copytree("out", name)
        Path(name, name).write_text(text)
        with pytest.raises(InputError, match="edited since"):
            report.write_report("run.nc", out=name)
    report.save_figures({"extra": style.canvas("extra")[0]}, "out")
    quick_figures.remove("arms")
    Path("other.csv").write_text(MINE)
    os.link("out/comparison.csv", "kept.csv")
    report.write_report("run.nc", "other.csv", out="out")
    assert {path.stem for path in Path("out").glob("*.png")} == {"notes", "extra", "windows"}
    assert "other.csv" in Path("out/comparison.csv").read_text()
    assert "other.csv" not in Path("kept.csv").read_text()


@pytest.mark.filterwarnings("ignore:.*holds this run")
@pytest.mark.parametrize("has_list", [True, False])
def test_sizes_replace_their_own_table_until_it_is_edited(quick_figures, has_list):
    find_size("study.toml", points=[1], out="out")
    if not has_list:
        Path("out/.insh-mpi-written").unlink()
    find_size("study.toml", points=[1, 2], out="out")
    table = Path("out/size.csv")
    assert len(table.read_text().splitlines()) == 3
    table.write_text(table.read_text() + "3,1,0\n")
    with pytest.raises(InputError, match=r"size\.csv"):
        find_size("study.toml", points=[1, 2], out="out", overwrite=True)


@pytest.mark.parametrize("seed", range(10))
def test_whatever_happens_in_a_folder_the_users_files_stay(seed):
    rng = np.random.default_rng(seed)
    theirs = {}
    for step in range(30):
        names = rng.choice(list("abcde"), rng.integers(1, 4), replace=False).tolist()
        if rng.random() < 0.15:
            theirs[names[0]] = f"mine {step}"
            Path("out", names[0]).write_text(theirs[names[0]])
        elif theirs.keys() & names:
            before = snapshot("out")
            with pytest.raises(InputError):
                OutputFolder(Path("out")).write(dict.fromkeys(names, b"new"), "new")
            assert snapshot("out") == before
        else:
            OutputFolder(Path("out")).write(dict.fromkeys(names, b"ours %d" % step), str(step))
            held = {path.name: path.read_text() for path in Path("out").glob("[a-e]")}
            assert held == theirs | dict.fromkeys(names, f"ours {step}")
