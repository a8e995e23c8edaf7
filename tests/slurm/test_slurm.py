"""The batch scripts, through real sbatch and srun, from folders with spaces in their names."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from support import ROOT, SMALL_PAPER_RUN, contents, evaluations_in, insh, variables, wait_for
from test_processes import SLOW_MODEL, SLOW_STUDY

from insh_mpi import read_result

pytestmark = pytest.mark.slurm
MEMORY = r"/dev/shm/(mpich_shm_\w+)"
TWO_HOSTS = ("--nodes=2", "--ntasks=4", "--ntasks-per-node=2")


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
    wait_for(lambda: not state(job), seconds=200)
    return "".join(path.read_text() for path in Path().glob("insh-*.log"))


def state(job):
    return slurm("squeue", "--noheader", "--jobs", job, "--format=%T")


def start_slowly(script, *arguments, options=()):
    Path("model.py").write_text(SLOW_MODEL)
    Path("my study.toml").write_text(SLOW_STUDY)
    Path("slow").touch()
    job = submit(script, *arguments, options=options)
    wait_for(lambda: sum(map(evaluations_in, Path().rglob("*.nc"))) > 9)
    return job


def processes_of(job):
    """Each rank's folder in /proc."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            entries = (process / "environ").read_bytes().decode(errors="replace").split("\0")
            variables = dict(entry.partition("=")[::2] for entry in entries)
            ours = variables.get("SLURM_JOB_ID") == job and variables.get("SLURM_CONF") == os.environ["SLURM_CONF"]
            if ours and "PMI_RANK" in variables:
                found[int(variables["PMI_RANK"])] = process
    return found


def kill_ranks(job, *ranks):
    processes = processes_of(job)
    for rank in ranks:
        os.kill(int(processes[rank].name), signal.SIGKILL)


def log_after_restart(job):
    wait_for(lambda: state(job) == "PENDING", seconds=30)
    saved = evaluations_in(Path("run.nc"))
    Path("slow").unlink()
    # SLURM holds it for two minutes, because the node drops a job restarted in the second in which it was ended.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3")
    log = log_after(job)
    assert f"resuming after {saved:,} designs" in log
    insh("run", "my study.toml", "--out", "whole.nc", env={"INSH_SERIAL": "1"})
    assert contents("run.nc") == contents("whole.nc")
    return log


@pytest.fixture
def host_disk():
    if "HOST_DISK" not in os.environ:
        pytest.skip("network namespaces could not be made here")
    return os.environ["HOST_DISK"]


def test_one_run_with_memory_asked_for_by_node(monkeypatch):
    monkeypatch.setenv("INSH_SERIAL", "1")  # left over in the shell
    log = log_after(job := submit("run", "death-2", "--out", "my run.nc", options=["--mem=8G"]))
    assert "ExitCode=0:0" in slurm("scontrol", "show", "job", job), log
    assert read_result("my run.nc").finished
    assert set(variables("my run.nc", "ranks")[0]) == {2}


def test_memory_granted_by_cpu_is_too_little_for_the_final_rescoring():
    log = log_after(submit("run", "pk-15", "--set", "search.final_samples=2000000", options=["--mem-per-cpu=1G"]))
    assert all(words in log for words in ("search.final_samples", "--mem-per-cpu (2.1 GB", "shared by 2 ranks")), log
    assert not list(Path().glob("*.nc"))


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
    job = start_slowly("requeue", "my study.toml", "--out", "run.nc", "--overwrite")
    slurm("scancel", "--signal=USR1", job)
    log = log_after_restart(job)
    assert log.index("Stopped by SIGUSR1") < log.index("requeueing") < log.index("resuming") < log.index("recommended")


def test_a_job_on_two_hosts_loses_one_and_resumes(host_disk, monkeypatch):
    """Two ranks share each host's memory, so the restart meets what the killed ones left there."""
    monkeypatch.setenv("TMPDIR", host_disk)
    job = start_slowly("requeue", "my study.toml", "--out", "run.nc", "--overwrite", options=TWO_HOSTS)
    assert slurm("squeue", "--noheader", "--jobs", job, "--format=%N") == "one,two"
    names = {
        name for process in processes_of(job).values() for name in re.findall(MEMORY, (process / "maps").read_text())
    }
    left = [path for name in names for path in Path(host_disk).parent.glob(f"memory.*/{name}")]
    assert {path.parent.name for path in left} == {"memory.one", "memory.two"}
    kill_ranks(job, 2, 3)
    log_after_restart(job)
    assert not any(path.exists() for path in left)
    assert set(variables("run.nc", "ranks")[0]) == {4}


def test_a_job_on_one_host_loses_a_rank_and_resumes():
    job = start_slowly("requeue", "my study.toml", "--out", "run.nc", options=["--ntasks=4", "--nodes=1"])
    kill_ranks(job, 3)
    log_after_restart(job)


def test_each_host_compiles_once_into_its_own_cache(host_disk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TMPDIR", host_disk)
        patch.setenv("INSH_CACHE_DIR", f"{host_disk}/cache")
        log = log_after(submit("run", *SMALL_PAPER_RUN, "--out", "run.nc", options=TWO_HOSTS))
    insh("run", *SMALL_PAPER_RUN, "--out", "whole.nc", env={"INSH_SERIAL": "1"})
    assert contents("run.nc") == contents("whole.nc"), log
    for host in ("one", "two"):
        (ready,) = Path(f"{host_disk}.{host}").glob("cache/*/sum_pairs.ready")
        assert ready.read_text().count("compiled") == 1


def test_a_stale_copy_on_one_host_is_named(host_disk):
    for host, optimum in (("one", "0.3"), ("two", "0.4")):
        Path(f"{host_disk}.{host}/study.toml").write_text(SLOW_STUDY)
        Path(f"{host_disk}.{host}/model.py").write_text(SLOW_MODEL.replace("0.3", optimum))
    log = log_after(submit("requeue", f"{host_disk}/study.toml", options=TWO_HOSTS))
    assert log.count("rank 2 on two holds another study than rank 0 on one: model.py differs") == 1, log
    assert not list(Path().glob("*.nc"))


@pytest.mark.parametrize(
    ("script", "arguments", "options"),
    [
        ("reproduce", ["results", "my study.toml"], ["--no-requeue"]),
        ("array", ["my study.toml"], ["--array=1"]),
        ("run", ["my study.toml"], []),
    ],
)
@pytest.mark.costly(usually=1)
def test_every_script_ends_on_losing_a_rank(script, arguments, options):
    job = start_slowly(script, *arguments, options=options)
    kill_ranks(job, 1)
    wait_for(lambda: not state(job), seconds=30)
    assert "ExitCode=0:0" not in slurm("scontrol", "show", "job", job)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("script", ["requeue", "run"])
def test_a_restart_by_slurm_keeps_the_work(script):
    job = start_slowly(script, "my study.toml", "--overwrite", "--out", "run.nc")
    slurm("scontrol", "requeue", job)
    log_after_restart(job)


def test_scancel_ends_a_requeueing_job_for_good():
    slurm("scancel", job := start_slowly("requeue", "my study.toml"))
    assert "requeueing" not in log_after(job)
    time.sleep(2)
    assert "JobState=CANCELLED" in slurm("scontrol", "show", "job", job)


def test_commands_typed_into_a_shell_under_srun_do_their_work():
    keyboard, terminal = os.openpty()
    shell = subprocess.Popen(["srun", "-n", "2", "--pty", "bash", "--norc"], stdin=terminal, stdout=terminal)
    command = f"{sys.executable} -m insh_mpi"
    os.write(keyboard, f"{command} run death-1 2>log; SLURM_PROCID=1 {command} show death-1.nc >shown; exit\n".encode())
    try:
        shell.wait(100)
    finally:
        shell.kill()
        os.close(keyboard)
        os.close(terminal)
    assert "only one of srun's 2 tasks" in Path("log").read_text()
    assert "recommended design" in Path("shown").read_text()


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
