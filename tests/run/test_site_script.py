"""launch/site.sh with stand-ins for SLURM's commands, for the sites that the test cluster cannot be."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from insh_mpi.run.world import srun_for

COMMANDS = {
    "srun": 'echo "srun $SLURM_EXPORT_ENV $*"; echo "$SAYS" >&2; exit "$ENDS_WITH"',
    "scontrol": 'echo "scontrol $*"',
    "squeue": "echo RUNNING",
}


def job(ends_with, says="", **variables):
    for name, text in COMMANDS.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    site = {"INSH_LAUNCH": str(ROOT / "launch"), "INSH_VENV": sys.prefix, "INSH_SETUP": "test", "SLURM_JOB_ID": "70"}
    env = site | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "ENDS_WITH": str(ends_with), "SAYS": says} | variables
    return subprocess.run(["bash", ROOT / "launch/requeue.sbatch", "a study"], env=env, capture_output=True, text=True)


def test_srun_gets_the_environment_and_the_sites_own_mpi_type():
    done = job(0, SLURM_EXPORT_ENV="NONE")
    assert (done.returncode, done.stdout.split()[:3]) == (0, ["srun", "ALL", "--wait=10"])
    assert "--mpi=pmix" in job(0, INSH_SRUN_MPI="pmix").stdout


def test_only_its_own_task_of_an_array_is_requeued():
    assert job(75).stdout.endswith("scontrol requeue 70\n")
    assert job(137, SLURM_ARRAY_JOB_ID="70", SLURM_ARRAY_TASK_ID="5").stdout.endswith("scontrol requeue 70_5\n")


@pytest.mark.parametrize(
    ("status", "says"),
    [
        (1, "srun: error: n4: task 3: Out Of Memory"),
        (137, "error: Detected 1 oom_kill event in StepId=70.0."),
        (253, ""),
    ],
)
def test_a_rank_that_is_killed_for_memory_is_explained(status, says):
    done = job(status, says)
    assert (done.returncode, "scontrol" in done.stdout) == (1, False)
    assert says in done.stderr
    assert "larger --mem-per-cpu" in done.stderr


def test_each_library_has_its_own_remedy():
    assert "cray_shasta" in srun_for("MPI VERSION    : CRAY MPICH version 8.1.28.29 (ANL base 3.4a2)")
    assert "I_MPI_PMI_LIBRARY" in srun_for("Intel(R) MPI Library 2021.11 for Linux* OS")
    assert srun_for("Open MPI v4.1.4") != srun_for("MPICH Version: 5.0.2") == "srun --mpi=pmi2"
