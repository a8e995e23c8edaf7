"""A history on other file systems, in other readers, and away from its study's folder."""

import fcntl
import os
import shutil
import struct
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.history import records
from insh_mpi.history.records import RecordFile

QUICK = {"strategy": "paper", "initial": 4, "generations": 1, "finalists": 1, "final_repeats": 1}


@pytest.mark.parametrize("unit", ["hours since dose", "days since 2020-01-01", "Since", "days", "seconds", "mg/kg"])
def test_any_unit_leaves_designs_as_numbers(unit):
    study = Study(design=one_factor(2, unit=unit), utility={"function": lambda x: x.sum(), "samples": 1}, search=QUICK)
    result = find_design(study, out="run.nc")
    result.to_xarray().to_netcdf("result.nc")
    with xarray.open_dataset("run.nc") as history, xarray.open_dataset("result.nc") as saved:
        assert history.best_design.values.tolist() == result.design.tolist()
        assert saved.x.values.tolist() == result["x"].tolist()
        assert history.factor_unit.values.tolist() == [unit]
        assert unit in str(history.design.attrs)


def readable_where_locks_are_mandatory(path):
    """As on SMB, where flock covers the whole file, and nobody else may read a locked byte."""
    with Path(path).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        asked = struct.pack("hhqqi4x", fcntl.F_RDLCK, os.SEEK_SET, 0, 2**50, 0)
        return struct.unpack_from("h", fcntl.fcntl(file, fcntl.F_OFD_GETLK, asked)) == (fcntl.F_UNLCK,)


@pytest.mark.parametrize("way", ["create", "replace", "open"])
def test_the_lock_bars_a_second_writer_and_no_reader(monkeypatch, way):
    monkeypatch.setattr(records, "_LOCK_PATIENCE", 0)
    path = Path("run.nc")
    if way != "create":
        path.write_bytes(b"older")
    with closing(RecordFile.open(path) if way == "open" else RecordFile.create(path, b"newer", True)):
        assert readable_where_locks_are_mandatory(path)
        for second in (RecordFile.open, lambda path: RecordFile.create(path, b"", True)):
            with pytest.raises(InputError, match="another run is writing"):
                second(path)
    with path.open() as held:  # as release 1.0 holds it
        fcntl.flock(held, fcntl.LOCK_EX)
        assert not readable_where_locks_are_mandatory(path)
        with pytest.raises(InputError, match="another run is writing"):
            RecordFile.open(path)
    RecordFile.open(path).close()


FILES = {
    "study.toml": """
model = { mean = "model.py:mean", family = "normal", additive_sd = 1 }
prior.a = { distribution = "normal", mean = 0, sd = 1 }
design = { points = 1, factors.x = { lower = 0, upper = 1 } }
search = { strategy = "paper", initial = 4, generations = 1, finalists = 1, final_repeats = 1 }
""",
    "model.py": """
from pathlib import Path
import helper
from parts.inner import third
from package import fourth

def mean(x, a):
    return a * x * float(Path(__file__).with_name("gain.txt").read_text()) * helper.second * third * fourth
""",
    "helper.py": "import pathlib\nsecond = float(pathlib.Path(__file__).with_name('gain.txt').read_text())",
    "parts/inner.py": "import pathlib\nthird = float(pathlib.Path(__file__).with_name('gain.txt').read_text())",
    "package/__init__.py": "from .inner import fourth",
    "package/inner.py": "import pathlib\nfourth = float((pathlib.Path(__file__).parents[1] / 'gain.txt').read_text())",
    "gain.txt": "2",
    "parts/gain.txt": "0.5",
}


def test_a_model_finds_its_own_files_wherever_its_history_is_analysed(monkeypatch, tmp_path):
    def check(history):
        gain = evaluate(history, [1.0], repeats=2).utility
        assert gain == pytest.approx(0.5 * np.log(1 + 4**2), abs=0.01)

    for name, text in FILES.items():
        Path("project/study", name).parent.mkdir(parents=True, exist_ok=True)
        Path("project/study", name).write_text(text)
    Path("far/away").mkdir(parents=True)
    find_design("project/study", out="project/run.nc")
    Path("project/study/helper.py").write_text("second = 100")  # the history's own copy counts
    monkeypatch.chdir("far/away")
    check("../../project/run.nc")
    check(shutil.copy("../../project/run.nc", "copy.nc"))
    (tmp_path / "project").rename(tmp_path / "moved")
    Path("link.nc").symlink_to(tmp_path / "moved/run.nc")
    check("link.nc")
    with pytest.raises(InputError, match="--study"):
        check("copy.nc")


def test_a_script_s_function_keeps_the_path_of_its_data(monkeypatch, tmp_path):
    (file := tmp_path / "gain.txt").write_text("3")
    model = {"mean": lambda x, a: a * x * float(file.read_text()), "family": "normal", "additive_sd": 1}
    find_design(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(1), search=QUICK), out="run.nc")
    monkeypatch.chdir(tmp_path.parent)
    assert evaluate(tmp_path / "run.nc", [1.0], repeats=2).utility == pytest.approx(0.5 * np.log(10), abs=0.01)
