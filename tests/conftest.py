import gc
import os
import runpy
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest

import insh_mpi
from insh_mpi.history.assessment import Assessment


def pytest_configure():
    gc.set_threshold(100_000)  # collecting the tests allocates much and frees little


def pytest_collection_finish():
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case of the costly tests")


def pytest_collection_modifyitems(config, items):
    """Of a costly test's cases, only a few are usually run: the last, and others evenly spread."""
    if config.getoption("--thorough") or config.getoption("keyword"):
        return
    cases, left_out = {}, []
    for item in items:
        if marker := item.get_closest_marker("costly"):
            cases.setdefault((item.function, marker.kwargs["usually"]), []).append(item)
    for (_, count), group in cases.items():
        assert count, "every test runs at least one case"
        kept = {len(group) - 1 - k * len(group) // count for k in range(count)}
        left_out += [item for place, item in enumerate(group) if place not in kept]
    config.hook.pytest_deselected(items=left_out)
    dropped = set(left_out)
    items[:] = [item for item in items if item not in dropped]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def values_only(monkeypatch, request):
    """For a test of utilities and designs alone: no errors after, power or bound, unless the run is thorough."""
    if not request.config.getoption("--thorough"):
        for module in ("evaluation", "loop"):
            monkeypatch.setattr(f"insh_mpi.run.{module}.explain", lambda *_: Assessment())


@pytest.fixture
def sketched_figures(monkeypatch, request):
    """For a test that looks at no figure: they are built but not rasterised, unless the run is thorough."""
    if not request.config.getoption("--thorough"):
        monkeypatch.setattr("insh_mpi.report.style._drawn", lambda figure, _: (figure.get_suptitle().encode(), set()))
        monkeypatch.setattr("insh_mpi.report.page._INFERENCE_SAMPLES", 100)


@pytest.fixture
def cli(capsys):
    """`python -m insh_mpi`, in this process. Returns its stdout and stderr."""

    def call(*arguments, status=0):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr(sys, "argv", ["insh", *map(str, arguments)])
            runpy.run_module("insh_mpi", run_name="__main__")
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return out, err

    return call


@pytest.fixture(scope="session")
def pk_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "pk.nc"
    insh_mpi.find_design("pk-15", out=path)
    return path
