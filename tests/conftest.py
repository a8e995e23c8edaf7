import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest

import insh_mpi
from insh_mpi.cli.main import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """The command, in this process. Returns its stdout and stderr."""

    def call(*arguments, status=0):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return out, err

    return call


@pytest.fixture(scope="session")
def pk_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "pk.nc"
    insh_mpi.find_design("pk-15", out=path)
    return path
