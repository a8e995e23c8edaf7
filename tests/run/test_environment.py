"""What a cluster's environment says, and which of it to believe: launchers, deadlines and limits on memory."""

import math
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import PUBLISHED, checked, insh, normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_design, read_result
from insh_mpi.estimators.estimator import Estimator, Method, Score, Scoring
from insh_mpi.estimators.sizes import Sizes
from insh_mpi.run import forecast, loop, memory
from insh_mpi.run.stopping import slurm_seconds_left

GB = 10**9
INHERITED = [
    {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "4"},
    {"PMI_RANK": "3", "PMI_SIZE": "4"},
    {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"},
]


@pytest.mark.parametrize("variables", INHERITED)
def test_inherited_variables_never_skip_work_or_a_message(cli, monkeypatch, pk_run, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert "recommended design" in cli("show", pk_run)[0]
    assert "none.nc" in cli("show", "none.nc", status=2)[1]
    assert "--bogus" in cli("list", "--bogus", status=2)[1]


def test_spare_copies_say_that_they_do_nothing():
    done = insh("list", ranks=2)
    assert done.stdout.count("pk-15") == done.stderr.count("process 1 leaves 'list' to process 0") == 1
    assert insh("list", ranks=2, env={"INSH_SERIAL": "1"}).stdout.count("pk-15") == 2


def test_a_serial_run_never_loads_mpi(monkeypatch):
    for name, value in {"INSH_SERIAL": "1", **INHERITED[0], **INHERITED[1]}.items():
        monkeypatch.setenv(name, value)
    script = (
        "import sys, insh_mpi; insh_mpi.find_design('death-1', out='run.nc'); "
        "assert insh_mpi.is_root() and 'mpi4py' not in sys.modules"
    )
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)
    assert read_result("run.nc").finished


@pytest.mark.parametrize(("offset", "left"), [(-1e6, math.inf), (-1, math.inf), (500, 500)])
def test_only_a_deadline_ahead_counts(monkeypatch, offset, left):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time() + offset)))
    assert slurm_seconds_left() == pytest.approx(left, abs=5)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Stands in for /proc and /sys, with 100 MB in use."""

    def set_up(files):
        for name, text in {"status": "Name:\tpython\nRssAnon:\t97656 kB\n", **files}.items():
            if name.isupper():
                monkeypatch.setenv(name, text)
            else:
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                Path(name).write_text(text)

    monkeypatch.setattr(memory, "_OWN", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    return set_up


@pytest.mark.parametrize(
    ("files", "total", "named"),
    [
        ({"SLURM_MEM_PER_NODE": "1000"}, 1000 * 2**20, "--mem "),
        ({"SLURM_MEM_PER_CPU": "250", "SLURM_CPUS_ON_NODE": "4"}, 1000 * 2**20, "--mem-per-cpu"),
        ({"SLURM_MEM_PER_CPU": "250"}, 500 * 2**20, "--mem-per-cpu"),
        ({"cgroup": "0::/job/step\n", "job/step/memory.max": "max", "job/memory.max": str(GB)}, GB, "cgroup"),
        ({"cgroup": "0::/outside\n", "memory.max": str(GB), "SLURM_MEM_PER_NODE": "0"}, GB, "cgroup"),
        ({"cgroup": "5:cpu:/\n4:memory:/a/b\n", "memory/a/b/memory.limit_in_bytes": str(GB)}, GB, "cgroup"),
    ],
)
def test_the_tightest_limit_is_shared_by_the_ranks_of_a_host(machine, files, total, named):
    machine(files)
    room = memory.room_left(ranks_here=2)
    assert room.free == pytest.approx(total / 2 - 1e8, rel=1e-4)
    assert named in room.limit


@pytest.mark.parametrize(("size", "samples"), [(2 * GB, 2_000_000), (6 * GB // 10, 2000)])
def test_a_limit_on_address_space(size, samples):
    """The smaller leaves no room for the compiler."""
    options = {"env": {"INSH_SERIAL": "1"}, "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_AS, (size, size))}
    assert "ulimit -v" in insh("run", "logistic-6", "--set", f"utility.samples={samples}", status=2, **options).stderr


@pytest.mark.parametrize(
    ("key", "others"),
    [
        ("search.final_samples", {}),
        ("utility.samples", {}),
        ("search.final_samples", {"search.method": "ace"}),
        ("search.samples", {"search.strategy": "paper", "utility.estimator": "nested"}),
    ],
)
def test_a_later_stage_that_cannot_fit_is_refused_before_the_search(machine, key, others):
    machine({"SLURM_MEM_PER_NODE": "1000"})
    size = [100, 1_000_000] if key == "search.samples" else 2_000_000
    with pytest.raises(InputError, match=f"{key}: scoring"):
        find_design("pk-15", settings={key: size, **others}, out="run.nc")
    assert not Path("run.nc").exists()


def test_a_large_run_says_what_it_will_cost_before_it_searches(cli, monkeypatch):
    monkeypatch.setattr(forecast, "seconds_a_score", lambda study, scoring, design: scoring.samples / 1000)
    sizes = ("--set", "search={initial=2, generations=100001, keep=1, offspring=1, finalists=1, final_repeats=1}")
    log = cli("run", "pk-15", "--preset", "paper", *sizes, "--walltime", "0", status=75)[1]
    assert log.index("roughly 2.9 days to 12 days on 1 rank") < log.index("generation 1")  # 100,000 scores of 5 s


@pytest.mark.parametrize(("fixed", "each"), [(0.0, 1e-7), (0.05, 1e-6), (0.5, 1e-8)])
def test_a_score_is_timed_from_smaller_ones(monkeypatch, fixed, each):
    """On a clock that only the scores move."""
    clock = [0.0]

    class Timed(Estimator):
        def __init__(self, study, scoring, points, rng):
            self.pairs = scoring.samples * scoring.inner
            assert self.pairs < 1e9

        def _score(self, design):
            clock[0] += fixed + each * self.pairs
            return Score(0.0)

    monkeypatch.setattr(forecast.time, "perf_counter", lambda: clock[0])
    study = checked("pk-15")
    seconds = forecast.seconds_a_score(study, Scoring(Method("timed", Timed, Sizes()), 10**6, 10**6), study.probes[0])
    assert seconds == pytest.approx(each * 1e12, rel=0.05)


def test_evaluate_says_what_many_repeats_will_cost(monkeypatch, capsys):
    monkeypatch.delenv("INSH_PROGRESS", raising=False)
    monkeypatch.setattr(forecast, "seconds_a_score", lambda *_: 3.0)
    evaluate("pk-15", [1, 5, 20], estimator="laplace", samples=4, repeats=200)
    assert "roughly 5 minutes to 20 minutes" in capsys.readouterr().err


def test_a_simulator_with_many_subjects_says_its_cost_before_any_check(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.delenv("INSH_PROGRESS", raising=False)
    monkeypatch.setattr(loop, "preflight", interrupt)
    model = {"simulate": lambda x, a, rng: rng.normal(a * x)}
    with pytest.raises(KeyboardInterrupt):
        find_design(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(2) | {"subjects": 10**6}))
    assert "With 1,000,000 subjects to simulate, expect roughly" in capsys.readouterr().err


def test_numba_may_be_switched_off_for_a_users_own_code():
    arguments = ("evaluate", "logistic-6", PUBLISHED / "logistic-6.insh.csv", "--repeats", 1, "--estimator", "nested")
    assert re.search(r": (1\.9|2\.0)", insh(*arguments, env={"NUMBA_DISABLE_JIT": "1"}).stdout)
