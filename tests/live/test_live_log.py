"""Nothing that a live experiment is told gets lost, and nothing bad gets in."""

import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact_grids import NOISE, line_study
from support import command, normal

from insh_mpi import Experiment, InputError, RunError, Study, evaluate

LOG = Path("log.csv")
STUDY = """
[model]
mean = "model.py:line"
family = "normal"
additive_sd = 0.5
[prior]
a = { distribution = "normal", mean = 0, sd = 1 }
b = { distribution = "normal", mean = 0, sd = 1 }
data = "log.csv"
[design]
points = 2
factors = { x = { lower = -1, upper = 1 } }
"""


@pytest.fixture
def study_file():
    """Its model prints, and its prior.data is the log."""
    Path("model.py").write_text("import os\ndef line(x, a, b):\n    os.write(1, b'hi')\n    return a + b * x\n")
    Path("study.toml").write_text(STUDY)
    return "study.toml"


def state_of(live):
    return live.steps, live.mean, live.sd, live.ask()


def test_an_experiment_goes_on_from_its_log_which_is_prior_data():
    kinds = {"x": {"lower": -1, "upper": 1}, "kind": {"values": ["=1+1", 'a, "b"', "#3"]}}
    tables = {
        "model": {"mean": lambda x, kind, a, b: a + b * x * (kind != "#3"), **NOISE},
        "prior": {"a": normal(0, 1), "b": normal(0, 1)},
        "design": {"points": 1, "factors": kinds},
    }
    with Experiment(Study(**tables), seed=3, log=LOG) as live:
        for kind, result in zip(kinds["kind"]["values"] * 2, [1 / 3, None, "<0.2", -1e-7, 0.5, 0.7], strict=True):
            live.tell({"x": live.ask()["x"] / 3, "kind": kind}, result)
            assert LOG.read_text().count("\n") == 1 + live.steps
    assert ",=" not in LOG.read_text()
    assert state_of(Experiment(Study(**tables), seed=3, log=LOG)) == state_of(live)
    tables["prior"]["data"] = str(LOG)
    assert evaluate(Study(**tables), {"x": [0], "kind": ["#3"]}, repeats=1).sd_before == pytest.approx(
        live.sd, rel=0.05
    )
    assert state_of(Experiment(Study(**tables), seed=3, log=LOG)) == state_of(live)


@pytest.mark.parametrize(
    ("point", "result"),
    [
        *((0.5, result) for result in (np.inf, -np.inf, "high", ">3", "<", "<nan", [1, 2], [], 1j, {}, 1e200, [[1]])),
        *((point, 1) for point in ({}, {"y": 1}, {"x": 1, "y": 1}, {"x": np.nan}, {"x": None}, {"x": [1, 2]}, None)),
        ([0.1, 0.2], [1]),
        ([0.1, 0.2], 1),
        ([0.1, 0.2], [1, "bad"]),
    ],
)
def test_a_bad_result_changes_nothing(point, result):
    values = {"distribution": "categorical", "values": [0, 1]}
    live = Experiment(line_study(prior={"a": values, "b": values}), log=LOG)
    live.tell(1, 0.3)
    before = LOG.read_bytes(), live.steps, live.mean
    with pytest.raises(InputError):
        live.tell(point, result)
    assert (LOG.read_bytes(), live.steps, live.mean) == before


def test_a_result_that_the_model_cannot_give_changes_nothing():
    bounded = {
        "simulate": lambda x, a, rng: a + x + rng.uniform(-1, 1, (len(a), len(x))),
        "log_likelihood": lambda data, x, a: np.where(np.abs(data - a - x) < 1, 0, -np.inf),
    }
    counts = {"mean": lambda x, a: np.exp(a * x), "family": "poisson"}
    for model, results in ((bounded, [3.5, "BLQ"]), (counts, [-1, 0.5, "<2"])):
        design = {"points": 1, "factors": {"x": {"lower": 0, "upper": 1}}}
        with Experiment(Study(model=model, prior={"a": normal(0, 1)}, design=design), log=LOG) as live:
            live.tell(0, 1)
            before = LOG.read_bytes(), live.mean
            for result in results:
                with pytest.raises(InputError):
                    live.tell(0, result)
            assert (LOG.read_bytes(), live.mean) == before


def test_ctrl_c_reaches_the_caller_and_changes_nothing(request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    armed = []

    def line(x, a, b):
        if armed:
            signal.raise_signal(signal.SIGINT)
        return a + b * x

    live = Experiment(line_study({"mean": line}), log=LOG)
    before = LOG.read_bytes(), state_of(live)
    armed.append(True)
    for call in (live.ask, lambda: live.tell(1, 0.3)):
        with pytest.raises(KeyboardInterrupt):
            call()
    armed.clear()
    assert (LOG.read_bytes(), state_of(live)) == before


def test_a_full_disk_takes_nothing(monkeypatch):
    live = Experiment(line_study(), log=LOG)
    write = os.write

    def half(file, data):
        write(file, data[:3])
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
        patch.setattr(os, "write", half)
        live.tell(1, 0.25)
    live.tell(-1, 0.5)
    assert LOG.read_text() == "x,response\n-1.0,0.5\n"


@pytest.mark.parametrize("torn", ["0.5,0.12", "0.", "0.5,", "\0\0\0"])
def test_a_torn_last_line_is_reported_and_kept(torn):
    LOG.write_text(f"x,response\n1,0.3\n{torn}")
    with pytest.warns(UserWarning, match="may have been cut short"):
        live = Experiment(line_study(), log=LOG)
    live.tell(0.5, 0.125)
    assert LOG.read_text() == "x,response\n1,0.3\n0.5,0.125\n"
    assert Path("log.csv.torn").read_text() == f"{torn}\n"


@pytest.mark.parametrize(
    ("text", "added"),
    [
        ("x,resp", "onse\n0.5,0.25\n"),
        ("x,response\n", "0.5,0.25\n"),
        ("# by hand\r\nResponse;note;X\r\n0.3;fine;1\r\n", "0.25;;0.5\n"),
        ("x\tresponse_1\n1\t0.3\n", "0.5\t0.25\n"),
    ],
)
def test_lines_follow_the_files_own_header(text, added):
    LOG.write_bytes(text.encode())
    Experiment(line_study(), log=LOG).tell(0.5, 0.25)
    assert LOG.read_bytes() == (text + added).encode()


@pytest.mark.parametrize(
    "data",
    [
        b"my notes",
        b"a,b\n1,2\n3",
        b"x,response\n1,oops\n2,0.",
        b"x;response\n0,5;0,3\n",
        "x,response\n1,0.3\n".encode("utf-16"),
        b"x,response,arm\n1,0.3,1\n1,0.2,2\n",
        b"x,response_1,response_2\n1,2,3\n",
    ],
)
def test_a_file_that_cannot_be_a_log_is_left_as_it_is(data):
    LOG.write_bytes(data)
    with pytest.raises(InputError, match=r"log\.csv"):
        Experiment(line_study(), log=LOG)
    assert LOG.read_bytes() == data


def test_two_writers_are_refused():
    first = Experiment(line_study(), log=LOG)
    Path("link.csv").symlink_to(LOG)
    with pytest.raises(InputError, match="still open"):
        Experiment(line_study(), log="link.csv")
    first.tell(1, 0.3)
    del first
    second = Experiment(line_study(), log=LOG)
    with LOG.open("a") as file:
        file.write("0,0\n")
    with pytest.raises(InputError, match="changed or removed"):
        second.tell(1, 0.3)
    second.close()
    with pytest.raises(InputError, match="closed"):
        second.tell(1, 0.3)


def test_a_program_talks_json_and_is_killed(study_file):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command("live", study_file, "--log", LOG), text=True, bufsize=1, **pipes) as process:

        def reply(line):
            print(line, file=process.stdin)
            return json.loads(process.stdout.readline())

        asked = json.loads(process.stdout.readline())["point"]
        assert reply('{"response": 0.4}')["steps"] == 1
        for line in (
            "{",
            '{"respons": 1}',
            '{"response": 1, "response": 2}',
            '{"point": {"x": 1}}',
            '{"ask": 0}',
            "{}",
        ):
            assert list(reply(line)) == ["error"]
        assert len(reply('{"point": {"x": 0.25}, "response": null, "ask": 2}')["points"]) == 2
        assert "Say which" in reply("0.3")["error"]
        last = reply('{"responses": [0.1, "<0"]}')
        process.kill()
    assert LOG.read_text().startswith(f"x,response\n{asked['x']},0.4\n0.25,NA\n")
    live = Experiment(study_file, log=LOG)
    assert state_of(live) == (4, last["mean"], last["sd"], last["point"])


def test_a_person_is_prompted(study_file):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"0.4\nfour\nx = 0.25 < 0.1\n\nq\n")
    done = subprocess.run(command("live", study_file, "--log", LOG), stdin=terminal, capture_output=True, text=True)
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == 0, done.stderr
    assert "2: measure at x = " in done.stdout
    assert "Not taken: the result is 'four'" in done.stdout
    assert LOG.read_text().endswith(",0.4\n0.25,<0.1\n")


def test_no_mpi_is_loaded():
    script = (
        "import sys, insh_mpi; insh_mpi.Experiment('pk-15').ask(); assert not {'mpi4py', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
