"""Real launches: any number of ranks, and every way a run can be interrupted."""

import os
import resource
import signal
import stat
import subprocess
import time
from pathlib import Path

import pytest
import xarray
from kills import kill_and_resume, rank_processes
from support import MPIRUN, PYTHON, ROOT, SMALL_PAPER_RUN, contents, evaluations_in, insh, start, wait_for

from insh_mpi import find_design, read_result

SLOW_MODEL = """
import os, sys, time
from pathlib import Path

RANK = int(os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or 0)

def utility(x, rng):
    fault = Path("fault")
    if fault.exists():
        kind, *ranks = fault.read_text().split()
        if str(RANK) not in ranks:
            time.sleep(60 * (kind == "raise-while-others-hang"))
        elif kind == "exit":
            sys.exit(0)
        else:
            raise ValueError("the solver diverged")
    time.sleep(0.02 * Path("slow").exists())
    return -((x - 0.3) ** 2).sum() + 0.01 * rng.normal()
"""
SLOW_STUDY = """
utility = { function = "model.py:utility", samples = 1 }
design = { points = 2, factors = { x = { lower = 0, upper = 1 } } }
search = { strategy = "paper", initial = 9, generations = 200, keep = 3, offspring = 2, final_repeats = 2 }
"""


@pytest.fixture
def slow_run():
    """Starts a run that lasts until the file `slow` is removed, and sees that it is over afterwards."""
    Path("model.py").write_text(SLOW_MODEL)
    Path("slow.toml").write_text(SLOW_STUDY)
    started = []

    def launch(ranks, *arguments, env=None):
        Path("slow").touch()
        started.append(start("run", "slow.toml", *arguments, ranks=ranks, env=env))
        wait_for(lambda: evaluations_in(Path("slow.nc")) > 9 or started[-1].poll() is not None)
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            for rank in rank_processes(process.pid).values():
                os.kill(rank, signal.SIGKILL)
            process.kill()


def assert_resumes_to_the_same_end(ranks=1):
    for name in ("slow", "fault"):
        Path(name).unlink(missing_ok=True)
    assert "resuming" in insh("run", "slow.toml", ranks=ranks).stderr
    find_design("slow.toml", out="whole.nc")
    assert contents("slow.nc") == contents("whole.nc")


SMALL_DEFAULT_RUN = (
    "pk-15",
    "--set",
    "design.points=4",
    "--set",
    "search={finalists=2, effort=0.25}",
    "--set",
    "model.additive_sd=1",
)
SMALL_ABC_RUN = (
    "death-3",
    "--preset",
    "paper",
    "--set",
    "utility.samples=2000",
    "--set",
    "search={initial=2, generations=3, final_repeats=2}",
)


@pytest.mark.parametrize(
    "arguments",
    [SMALL_PAPER_RUN, SMALL_ABC_RUN, SMALL_DEFAULT_RUN],
    ids=["nested", "abc", "default"],
)
@pytest.mark.costly(usually=1)
def test_the_history_is_the_same_on_any_number_of_ranks(cli, arguments):
    cli("run", *arguments, "--out", "1.nc")
    done = insh("run", *arguments, "--out", "3.nc", ranks=3)
    assert done.stdout.count("recommended design") == 1
    assert done.stderr.count("95% range") in (1, 3)
    assert contents("1.nc") == contents("3.nc")


@pytest.mark.crowded
def test_many_ranks_compile_once_on_a_cold_cache_and_agree_with_one(cli, request):
    """There are also more ranks than designs."""
    ranks, env = 64 if request.config.getoption("--thorough") else 10, {"INSH_CACHE_DIR": str(Path("cache").resolve())}
    insh("run", *SMALL_PAPER_RUN, "--out", "many.nc", ranks=ranks, env=env, timeout=280)
    cli("run", *SMALL_PAPER_RUN, "--out", "1.nc")
    assert contents("many.nc") == contents("1.nc")
    (log,) = Path("cache").glob("*/sum_pairs.ready")
    assert log.read_text().count("compiled") == 1


def test_no_arguments_runs_death_4():
    done = insh(ranks=2)
    assert done.stdout.startswith("death-4")
    assert done.stderr.count("insh run STUDY") == 1


def test_a_python_script_works_under_mpirun():
    output = subprocess.check_output(
        [MPIRUN, "-n", "2", PYTHON, ROOT / "examples" / "decay.py"], text=True, timeout=200
    )
    assert output.count("recommended design") == 1


@pytest.mark.parametrize(
    "arguments", [("run", "pk-15", "--set", "design.points=100"), ("run", "--bogus"), ("show", "none.nc")]
)
def test_bad_input_is_reported_once(arguments):
    assert insh(*arguments, ranks=3, status=2).stderr.count("error:") == 1


@pytest.mark.parametrize(
    "fault", ["raise 2", "raise 0", "raise 0 1 2", "exit 1", "raise-while-others-hang 1", "raise-while-others-hang 0"]
)
@pytest.mark.costly(usually=2)
def test_an_error_on_any_rank_ends_the_job_with_one_message(slow_run, fault):
    process = slow_run(3)
    Path("next").write_text(fault)
    Path("next").rename("fault")
    _, err = process.communicate(timeout=30)  # a hang would last a minute
    assert process.returncode not in (0, 2, 75)
    assert err.count("insh: error:") == 1
    assert ("SystemExit" if "exit" in fault else "the solver diverged") in err
    assert "x = [" in err
    assert "Traceback" not in err
    assert read_result("slow.nc").evaluations > 9
    if fault == "raise 2":
        assert_resumes_to_the_same_end(ranks=2)


@pytest.mark.parametrize(
    ("number", "ranks", "target"),
    [(signal.SIGUSR1, 2, "launcher"), (signal.SIGUSR1, 3, 2), (signal.SIGINT, 1, "launcher"), (signal.SIGTERM, 2, 0)],
    ids=lambda value: getattr(value, "name", None),
)
@pytest.mark.costly(usually=1)
def test_a_signal_stops_cleanly(slow_run, number, ranks, target):
    process = slow_run(ranks)
    os.kill(process.pid if target == "launcher" else rank_processes(process.pid)[target], number)
    out, err = process.communicate(timeout=30)
    assert process.returncode == 75, err
    assert "best design so far" in out
    assert f"Stopped by {number.name}" in err
    assert_resumes_to_the_same_end()


def test_a_signal_drops_a_long_generation(slow_run):
    process = slow_run(2, "--set", "search.offspring=3000", "--set", "search.initial=10", "--out", "slow.nc")
    process.send_signal(signal.SIGUSR1)
    process.communicate(timeout=30)  # the generation would take 90 s
    assert process.returncode == 75
    assert read_result("slow.nc").evaluations == 10


def test_slurms_deadline_stops_cleanly(slow_run):
    process = slow_run(1, env={"SLURM_JOB_END_TIME": str(int(time.time()) + 3)})
    assert "SLURM's time limit" in process.communicate(timeout=30)[1]
    assert process.returncode == 75


def test_readers_are_welcome_and_a_second_writer_is_not(slow_run):
    process = slow_run(2)
    for _ in range(20):
        with xarray.open_dataset("slow.nc") as history:
            assert ((history.design >= 0) & (history.design <= 1)).all()
            assert (history.ranks == 2).all()
    assert "unfinished" in insh("show", "slow.nc").stdout
    for extra in ((), ("--overwrite",)):
        assert "another run is writing" in insh("run", "slow.toml", *extra, status=2).stderr
    Path("slow").unlink()
    process.communicate(timeout=100)
    find_design("slow.toml", out="whole.nc")
    assert contents("slow.nc") == contents("whole.nc")


def test_kills_at_random_moments_lose_at_most_a_generation(tmp_path):
    assert kill_and_resume(tmp_path, kills=3, seed=0).total() == 3


def limited_to(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk_keeps_earlier_generations(cli):
    """A limit on file size fails a write part-way through, as a full disk does. MPI needs files, so it is left out."""
    cli("run", *SMALL_PAPER_RUN, "--out", "whole.nc")
    options = {
        "env": {"MPI4PY_LIBMPI": "/no/such/libmpi.so"},
        "preexec_fn": limited_to(Path("whole.nc").stat().st_size - 500),
    }
    assert (
        "Earlier generations are intact" in insh("run", *SMALL_PAPER_RUN, "--out", "run.nc", status=1, **options).stderr
    )
    assert read_result("run.nc").generations == 3
    cli("run", *SMALL_PAPER_RUN, "--out", "run.nc")
    assert contents("run.nc") == contents("whole.nc")
    options["preexec_fn"] = limited_to(1000)
    assert "cannot be written" in insh("run", *SMALL_PAPER_RUN, "--out", "new.nc", status=2, **options).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["run.nc", "whole.nc"]


def test_a_launcher_that_does_not_match_the_library_is_refused():
    done = insh("run", "death-1", status=2, env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert "each is rank 0 of 1" in done.stderr
    assert "INSH_SERIAL=1" in done.stderr
    assert not list(Path().iterdir())
    insh("run", "death-1", env={"SLURM_NTASKS": "4"})  # a batch shell, which is fine


def test_without_an_mpi_library():
    no_mpi = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    note = insh("run", "death-1", env=no_mpi).stderr
    assert "pip install mpich" in note
    assert "/no/such/libmpi.so" in note
    assert (
        "pip install mpich" in insh("run", "death-2", env=no_mpi | {"PMI_SIZE": "2", "PMI_RANK": "1"}, status=2).stderr
    )
    assert "Sampling windows" in insh("windows", "death-1.nc", env=no_mpi).stdout


def test_an_unwritable_home_falls_back_to_a_private_temporary_cache(tmp_path):
    Path("home").write_text("a file, so not even root can make a folder in it")
    env = {
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": "",
        "INSH_CACHE_DIR": "",
        "NUMBA_CACHE_DIR": "",
        "TMPDIR": str(tmp_path),
    }
    insh("run", *SMALL_PAPER_RUN, env=env)
    (log,) = tmp_path.glob("insh-mpi-*/*/sum_pairs.ready")
    assert stat.S_IMODE(log.parents[1].stat().st_mode) == 0o700
    assert not list((ROOT / "insh_mpi").rglob("*.nbi"))
    for damaged in log.parent.rglob("*.nb[ic]"):
        damaged.write_bytes(b"damaged")
    insh("run", *SMALL_PAPER_RUN, "--overwrite", env=env)


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(cli):
    assert "\x1b" not in cli("run", *SMALL_PAPER_RUN)[1]
    reader, terminal = os.openpty()
    subprocess.run([PYTHON, "-m", "insh_mpi", "run", *SMALL_PAPER_RUN, "--overwrite"], stderr=terminal, check=True)
    os.close(terminal)
    shown = os.read(reader, 10_000).decode()
    os.close(reader)
    assert "\r[####" in shown
    assert " left" in shown
