"""The batch scripts, through real sbatch and srun, from folders with spaces in their names."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, contents, evaluations_in, insh, variables, wait_for
from test_processes import SLOW_MODEL, SLOW_STUDY

from insh_mpi import read_result

pytestmark = pytest.mark.slurm


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    if "SLURM_CONF" not in os.environ:
        pytest.skip("no test cluster: run these through tests/slurm/cluster.sh")
    checkout = tmp_path / "my checkout"
    for name in ("launch", "analysis"):
        shutil.copytree(ROOT / name, checkout / name)
    shutil.copy(ROOT / "pyproject.toml", checkout)
    monkeypatch.chdir(checkout)
    for name, value in {"INSH_VENV": sys.prefix, "INSH_SETUP": "test", "INSH_SRUN_MPI": "pmi2"}.items():
        monkeypatch.setenv(name, value)


def slurm(*command):
    return subprocess.check_output(command, text=True, timeout=60).strip()


def submit(script, *arguments, options=()):
    return slurm("sbatch", "--parsable", "--ntasks=2", *options, f"launch/{script}.sbatch", *arguments)


def log_after(job):
    wait_for(lambda: not slurm("squeue", "--noheader", "--jobs", job), seconds=200)
    return "".join(path.read_text() for path in Path().glob("insh-*.log"))


def test_one_run():
    log = log_after(job := submit("run", "death-2", "--out", "my run.nc"))
    assert "ExitCode=0:0" in slurm("scontrol", "show", "job", job), log
    assert read_result("my run.nc").finished
    assert set(variables("my run.nc", "ranks")[0]) == {2}


def test_an_array_over_studies_and_seeds():
    log = log_after(
        submit("array", "death-1", "death-2", "--", "--method", "insh", options=["--array=1-3", "--ntasks=1"])
    )
    results = {path.name: read_result(path) for path in Path().glob("*.nc")}
    assert {name: x.seed for name, x in results.items() if x.finished} == {
        "death-1.nc": 1,
        "death-2.nc": 1,
        "death-1-seed2.nc": 2,
    }, log


def test_a_signal_requeues_the_job_and_it_resumes():
    Path("model.py").write_text(SLOW_MODEL)
    Path("my study.toml").write_text(SLOW_STUDY)
    Path("slow").touch()
    job = submit("requeue", "my study.toml", "--out", "run.nc", "--overwrite")
    wait_for(lambda: evaluations_in(Path("run.nc")) > 9)
    slurm("scancel", "--signal=USR1", job)
    wait_for(lambda: slurm("squeue", "--noheader", "--jobs", job, "--format=%T") == "PENDING")
    Path("slow").unlink()
    # SLURM holds it for two minutes, because the node drops a job restarted in the second in which it was ended.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3")
    log = log_after(job)
    assert log.index("Stopped by SIGUSR1") < log.index("requeueing") < log.index("resuming") < log.index("recommended")
    insh("run", "my study.toml", "--out", "whole.nc")
    assert contents("run.nc") == contents("whole.nc")


def test_the_time_left_is_known_and_a_wrong_mpi_type_is_refused():
    ask = "from insh_mpi.run.stopping import slurm_seconds_left; print(slurm_seconds_left())"
    assert 240 < float(slurm("srun", "--time=5", sys.executable, "-c", ask)) <= 300
    done = subprocess.run(
        ["srun", "--mpi=none", "-n", "3", sys.executable, "-m", "insh_mpi"], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.count("each is rank 0 of 1") == 1


def test_reproducing_the_paper():
    log = log_after(submit("reproduce", "my results", "death-1", "--", "--set", "search.final_repeats=2"))
    assert "| death-1 | 0.13881 |" in Path("my results/tables.md").read_text(), log
