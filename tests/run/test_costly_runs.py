"""Solves are shared by the ranks, kept beside the history, and can be stopped at any moment."""

import itertools
import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from kills import rank_processes
from support import contents, insh, linear_gaussian, normal, one_factor, start, variables, wait_for

from insh_mpi import InputError, Study, evaluate, find_design, read_result
from insh_mpi.executor import Done, Stopped, watched_by
from insh_mpi.history.solves import SolveFile
from insh_mpi.run import observer
from insh_mpi.run.costs import SolveCosts
from insh_mpi.run.memory import Room

MODEL = """
import os, time as clock
from pathlib import Path
import numpy as np

SCALE = float(Path(__file__).with_name("scale.txt").read_text())

def decay(time, start, rate):
    with open(os.environ["SOLVE_LOG"], "a") as log:
        log.write(f"{os.environ.get('PMI_RANK', 0)} {start!r} {rate!r} {hash(tuple(time))}\\n")
    if os.path.exists("slow"):
        clock.sleep(0.05)
    return SCALE * start * np.exp(-rate * time)
"""
STUDY = """
model = { mean = "model.py:decay", family = "normal", additive_sd = 1.5, vectorized = false }
design = { points = 3, factors = { time = { lower = 0, upper = 24 } } }
[prior]
start = { distribution = "lognormal", median = 10, log_sd = 0.3 }
rate = { distribution = "lognormal", median = 0.3, log_sd = 0.3 }
[utility]
samples = 256
inner_samples = 256
[search]
effort = 0.25
"""


@pytest.fixture(autouse=True)
def study(monkeypatch, tmp_path):
    Path("decay").mkdir()
    for name, text in {"model.py": MODEL, "study.toml": STUDY, "scale.txt": "1"}.items():
        Path("decay", name).write_text(text)
    monkeypatch.setenv("SOLVE_LOG", str(tmp_path / "log"))


def solves(clear=True):
    """Those made since the last look, as (rank, inputs)."""
    path = Path(os.environ["SOLVE_LOG"])
    lines = path.read_text().splitlines() if path.exists() else []
    if clear:
        path.unlink(missing_ok=True)
    return [tuple(line.split(" ", 1)) for line in lines]


def test_ranks_share_the_solves_and_get_the_same_history(cli):
    _, err = cli("run", "decay", "--out", "1.nc")
    alone = solves()
    assert "One solve takes" in err
    assert len(set(alone)) == len(alone) < 1500
    insh("run", "decay", "--out", "3.nc", ranks=3)
    ranks, inputs = zip(*solves(), strict=True)
    assert set(inputs) == {x for _, x in alone}
    assert len(inputs) == len(alone) + 2  # which compare the ranks' models
    assert min(map(ranks.count, "012")) > len(ranks) / 5
    assert contents("1.nc") == contents("3.nc")


@pytest.mark.usefixtures("sketched_figures")
def test_analysis_from_any_folder_repeats_no_solve(cli, monkeypatch):
    cli("run", "decay", "--out", "run.nc")
    Path("other.csv").write_text("time\n1\n2\n5\n")
    in_the_run = set(solves())
    monkeypatch.chdir("decay")
    for arguments in (("evaluate", "../run.nc", "../run.nc"), ("report", "../run.nc", "--out", "report")):
        cli(*arguments)
    assert not solves()
    cli("compare", "../run.nc", "../other.csv")
    assert len(in_the_run & set(checks := solves())) == 1  # which shows that the model is unchanged
    assert 0 < len(checks) < 1500
    cli("evaluate", "../run.nc", "../other.csv")
    assert not solves()
    cli("evaluate", "study.toml", "../run.nc")  # one solve shows that it is the same model
    cli("run", "../run.nc", "--out", "again.nc")
    assert len(solves()) == 2


def test_solves_of_a_model_that_has_changed_are_not_used(cli):
    first = find_design("decay", out="run.nc")
    Path("decay/scale.txt").write_text("3")
    Path("other.csv").write_text("time\n1\n2\n5\n")
    assert evaluate("decay", "run.nc").utility > first.utility + 1
    assert "returns other values" in cli("evaluate", "run.nc", "other.csv", status=2)[1]
    assert "different run" in cli("run", "decay", "--out", "run.nc", status=2)[1]
    assert find_design("decay", out="run.nc", overwrite=True).utility > first.utility + 1


def test_a_history_without_its_solves_still_serves():
    result = find_design("decay", out="run.nc")
    assert evaluate(shutil.copy("run.nc", "alone.nc"), result.design).utility == evaluate("run.nc", result).utility


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2), (signal.SIGKILL, 2)])
@pytest.mark.costly(usually=1)
def test_an_interrupted_run_keeps_its_solves_and_its_time(cli, number, ranks):
    Path("slow").touch()
    process = start("run", "decay", ranks=ranks)
    wait_for(lambda: len(solves(clear=False)) > 75)
    os.kill(rank_processes(process.pid)[1] if ranks > 1 else process.pid, number)
    process.communicate(timeout=30)
    before = {inputs for _, inputs in solves()}
    assert len(before) < 200  # of the 385 that the first two batches hold
    assert number == signal.SIGKILL or process.returncode == 75
    Path("slow").unlink()
    cli("run", "decay")
    repeated = before & {inputs for _, inputs in solves()}
    assert len(repeated) == 1 or (number == signal.SIGKILL and len(repeated) <= len(before) - 64)
    assert variables("decay.nc", "selection_seconds")[0][0] > 64 * 0.05 / ranks
    cli("run", "decay", "--out", "whole.nc")
    assert contents("decay.nc") == contents("whole.nc")


def test_a_time_limit_during_the_solves_gives_an_unfinished_result_and_is_not_silent(monkeypatch, capsys):
    monkeypatch.setattr(observer, "_FIRST_SILENCE", 0.3)
    Path("slow").touch()
    with pytest.warns(UserWarning, match="Stopped by the wall time"):
        result = find_design("decay", out="run.nc", walltime=1)
    assert (result.finished, result.evaluations) == (False, 0)
    assert result.seconds > 1
    assert "trying the model: 0 of 64" in capsys.readouterr().err
    assert len(solves()) < 100


def test_bad_input_found_in_the_solves_leaves_no_history_in_the_way(cli):
    model = Path("decay/model.py")
    model.write_text(MODEL.replace("    return", "    assert rate < 0.4\n    return"))
    assert "draws failed" in cli("run", "decay", status=2)[1]
    model.write_text(MODEL)
    cli("run", "decay")


@pytest.mark.parametrize(
    ("estimator", "samples"), [("nested", 300_000), ("importance", 100_000), ("abc", 300_000), ("laplace", 100_000)]
)
def test_one_huge_estimate_can_be_stopped_from_within(estimator, samples):
    calls = []

    def watcher():
        calls.append(1)
        if len(calls) > 250:  # the checks before the estimate take fewer
            raise Stopped

    with watched_by(watcher), pytest.raises(Stopped):
        evaluate(linear_gaussian(points=20), np.linspace(-1, 1, 20), estimator=estimator, samples=samples, repeats=1)


def test_a_torn_or_damaged_record_costs_only_itself():
    path = Path("run.nc.solves")
    results = {bytes([k]) * 16: Done(np.arange(k, 9.0), "why" * k, k) for k in range(6)}
    first, second = dict(list(results.items())[:3]), dict(list(results.items())[3:])
    SolveFile(path).add_results(first)
    data = bytearray(path.read_bytes()[:-5])
    data[60] ^= 1
    path.write_bytes(data)
    SolveFile(path).add_results(second)
    found = {key: result for key in results if (result := SolveFile(path).result(key))}
    assert [key[0] for key in found] == [1, 3, 4, 5]
    assert all((x.values.tolist(), *x[1:]) == (results[k].values.tolist(), *results[k][1:]) for k, x in found.items())


def test_solve_times_are_foretold_from_the_parameters():
    rng, costs = np.random.default_rng(0), SolveCosts()
    known, new = rng.standard_normal((2, 64, 3))
    for features in known:
        costs.learn(features, np.exp(np.tanh(features[1])))
    np.testing.assert_allclose(costs.expected(new), np.exp(np.tanh(new[:, 1])), rtol=0.2)


def test_an_effort_chosen_for_many_ranks_is_kept_on_few(cli, monkeypatch):
    monkeypatch.setattr("insh_mpi.run.loop._RANKS_AN_EFFORT", 0.5)
    cli("run", "death-1", "--fill-ranks", "--out", "run.nc", "--walltime", "0s", status=75)
    assert "search.effort 2" in cli("run", "death-1", "--out", "run.nc")[1]
    cli("run", "death-1", "--fill-ranks", "--set", "search={effort=2, persistence=1}", "--out", "asked.nc")
    assert contents("run.nc") == contents("asked.nc")
    cli("run", "death-1", "--fill-ranks", "--set", "search.effort=1", "--out", "own.nc")
    assert read_result("own.nc").evaluations < read_result("run.nc").evaluations


def test_analysis_is_shared_among_the_ranks_and_gives_the_same(cli):
    Path("other.csv").write_text("time\n1\n2\n5\n")
    alone = json.loads(cli("evaluate", "decay", "other.csv", "--json")[0])[0]
    count = len(solves())
    shared = json.loads(insh("evaluate", "decay", "other.csv", "--json", ranks=3).stdout)[0]
    assert shared | {"seconds": 0} == alone | {"seconds": 0}
    ranks = [rank for rank, _ in solves()]
    assert (len(ranks), set(ranks)) == (count + 2, set("012"))


def test_the_cost_is_foretold_from_a_call_that_is_not_the_first(cli):
    compiling = "    clock.sleep(0.5 * (not decay.__dict__))\n    decay.is_ready = True\n    return"
    Path("decay/model.py").write_text(MODEL.replace("    return", compiling))
    Path("other.csv").write_text("time\n1\n2\n5\n")
    assert float(re.search(r"One solve takes (\S+) s", cli("evaluate", "decay", "other.csv")[1])[1]) < 0.25


HANGS = {
    "in compiled code": "import ctypes as c; list(map(c.CDLL(None).pthread_mutex_lock, 2 * [c.c_buffer(64)]))",
    "in Python": "clock.sleep(1e4)",
}


@pytest.mark.parametrize("how", HANGS)
@pytest.mark.costly(usually=1)
def test_a_rank_that_hangs_is_named_and_the_run_ends_on_time(how):
    Path("slow").touch()
    hang = f"""    rank = os.environ.get("PMI_RANK") or os.environ["OMPI_COMM_WORLD_RANK"]
    decay.calls = getattr(decay, "calls", 0) + 1
    if rank == "1" and decay.calls == 8:
        {HANGS[how]}
    return"""
    Path("decay/model.py").write_text(MODEL.replace("    return", hang))
    done = insh("run", "decay", "--walltime", "6s", ranks=2, status=75, timeout=21)
    assert re.search(r"Rank 1 on \S+.* s into a call of model.mean, at start = [\d.]+; rate = [\d.]+", done.stderr)


def test_ctrl_c_ends_an_analysis_in_which_a_rank_hangs():
    hang = """    decay.calls = getattr(decay, "calls", 0) + 1
    if decay.calls == 8 and "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")):
        os.kill(os.getpid(), 2)
        clock.sleep(1e4)
    return"""
    Path("decay/model.py").write_text(MODEL.replace("    return", hang))
    Path("other.csv").write_text("time\n1\n2\n5\n")
    assert not insh("evaluate", "decay", "other.csv", ranks=2, status=130, timeout=30).stdout


def test_a_second_ctrl_c_reaches_the_caller_with_the_work_saved(monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    monkeypatch.setattr("insh_mpi.run.stopping.GRACE", 0.0)
    calls = itertools.count()

    def utility(x):
        if next(calls) == 200:
            for _ in range(2):
                signal.raise_signal(signal.SIGINT)
            pytest.fail("the call went on")
        return -((x - 0.3) ** 2).sum()

    study = Study(design=one_factor(2), utility={"function": utility, "samples": 1})
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="Stopped by SIGINT|into a call|cannot hold"):
        find_design(study, out="run.nc")
    assert read_result("run.nc").evaluations > 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_programs_that_a_model_starts_cannot_reach_the_launcher(monkeypatch):
    given = {"PMI_RANK": "0", "PMI_SIZE": "1", "PMI_FD": "9", "PMIX_SERVER_URI4": "x", "OMPI_MCA_ess": "^singleton"}
    seen = set()

    def mean(x, a):
        seen.update(subprocess.check_output(["env"], text=True).replace("=", " ").split() if not seen else ())
        return a * x

    for name, value in given.items():
        monkeypatch.setenv(name, value)
    model = {"mean": mean, "family": "normal", "additive_sd": 1}
    study = Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(1))
    assert seen & set(given) == {"PMI_RANK", "PMI_SIZE"}
    seen.clear()
    evaluate(study, [1], repeats=1)
    assert seen & set(given) == {"PMI_RANK", "PMI_SIZE"}
    assert given.items() <= os.environ.items()


def test_a_table_of_trajectories_counts_against_the_memory(monkeypatch):
    monkeypatch.setattr("insh_mpi.run.dispatcher.room_left", lambda _: Room(2.6e8, "a limit"))
    calls = []

    def both(day, drift, rng):
        calls.append(len(drift))
        return rng.normal(drift * day), rng.normal(drift * day)

    design = {"points": 1, "factors": {"day": {"lower": 1, "upper": 150, "step": 1}}}
    study = Study(model={"simulate": both, "trajectory": True}, prior={"drift": normal(0, 1)}, design=design)
    with pytest.raises(InputError, match=r"utility.samples gives a table of 138 MB.*260 MB are available"):
        find_design(study)
    assert sum(calls) < 2000
