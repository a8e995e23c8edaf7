"""The live command: one line of JSON out for each line in or, at a terminal, prompts for a person."""

import json
import os
import re
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

from ..errors import InputError, RunError
from ..history.tables import with_error
from ..inputs.functions import describe_inputs
from ..inputs.table import Table
from ..live.choosing import MOST_ASKED, NoPointLeftError
from ..live.experiment import Experiment
from .output import json_text

_KEYS = ("response", "point", "responses", "points", "ask")
_MOST_SHOWN = 8
_HELP = (
    "Type each result: a number, several with spaces between, NA if it is missing, or <0.5 if it is below 0.5.\n"
    "If you measured elsewhere, say where first, as in: x=3.5 0.41. To end, type q."
)


@contextmanager
def _own_output() -> Iterator[TextIO]:
    """Standard output for our lines alone. Whatever the model prints, even from compiled code, goes to stderr."""
    out = sys.stdout
    with redirect_stdout(sys.stderr):
        if out is not sys.__stdout__:
            yield out
            return
        with os.fdopen(os.dup(1), "w") as own:
            os.dup2(2, 1)
            try:
                yield own
            finally:
                os.dup2(own.fileno(), 1)


class _Conversation:
    def __init__(self, live: Experiment) -> None:
        self._live = live
        self._asked: list[dict[str, Any]] = []
        self._noted = 0

    def state(self, batch: int | None = None) -> dict[str, Any]:
        """With the next point or batch. A result that was taken is never answered by an error."""
        live = self._live
        notes = live.notes[self._noted :]
        try:
            self._asked = live.ask(1 if batch is None else batch)
        except (NoPointLeftError, RunError) as error:
            self._asked = []
            notes.append(str(error))
        self._noted = len(live.notes)
        asked = {"point": next(iter(self._asked), None)} if batch is None else {"points": self._asked}
        return {"steps": live.steps, **asked, "mean": live.mean, "sd": live.sd, "gain": live.gain, "notes": notes}

    def answer(self, message: Any) -> dict[str, Any]:
        table = Table(message if isinstance(message, dict) else {"response": message}, "the line").allow(*_KEYS)
        batch = table.count("ask", None, most=MOST_ASKED)
        if ("response" in table) + ("responses" in table) > 1 or not table.values:
            table.fail("", 'needs one of response, responses or ask, as in {"response": 0.41}.')
        for where, what in (("point", "response"), ("points", "responses")):
            if where in table and what not in table:
                table.fail(where, f"needs {what} beside it. For one that is missing, give null.")
        if "responses" in table:
            self._live.tell(table.items("points", self._asked), table.get("responses"))
        elif "response" in table:
            if "point" not in table and len(self._asked) != 1:
                table.fail("point", f"is missing, and {len(self._asked)} points were asked for. Say which it was.")
            self._live.tell([table.get("point") if "point" in table else self._asked[0]], [table.get("response")])
        return self.state(batch)


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key comes twice")
    return dict(pairs)


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line, object_pairs_hook=_no_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f'the line is not JSON ({error!s:.80}). Send one such as {{"response": 0.41}}.') from None


def _with_a_program(conversation: _Conversation, out: TextIO) -> None:
    print(json_text(conversation.state()), file=out, flush=True)
    for line in sys.stdin.buffer:
        if not line.strip():
            continue
        try:
            if not line.endswith(b"\n") and not line.rstrip().endswith(b"}"):
                raise InputError("the last line has no end, so it may have been cut short. It was not taken.")
            reply = conversation.answer(_parsed(line))
        except (InputError, RunError) as error:
            reply = {"error": str(error)}
        print(json_text(reply), file=out, flush=True)


def _typed(line: str, point: dict[str, Any]) -> dict[str, Any]:
    try:
        words = shlex.split(re.sub(r"\s*=\s*", "=", re.sub(r"<\s*=?\s*", "<", line)))
    except ValueError:
        raise InputError("a quote is not closed.") from None
    changes = dict(word.split("=", 1) for word in words if "=" in word)
    return {"point": point | changes, "response": [word for word in words if "=" not in word]}


def _with_a_person(conversation: _Conversation, out: TextIO) -> None:
    print(_HELP, file=out)
    state = conversation.state()
    while True:
        for note in state["notes"]:
            print(f"note: {note}", file=out)
        estimates = [f"{name} {with_error(mean, state['sd'][name])}" for name, mean in state["mean"].items()]
        print(f"  {'; '.join(estimates[:_MOST_SHOWN])}; gain {state['gain']:.2f} nats", file=out, flush=True)
        steps = state["steps"]
        if state["point"] is None:
            return
        while state["steps"] == steps:
            print(f"{steps + 1}: measure at {describe_inputs(state['point'])} > ", end="", file=out, flush=True)
            line = sys.stdin.readline()
            if not line or line.strip().lower() in ("q", "quit", "exit"):
                print("" if line else "\n", end="", file=out)
                return
            try:
                state = conversation.answer(_typed(line, state["point"])) if line.strip() else state
            except (InputError, RunError) as error:
                print(f"Not taken: {error}", file=out)


def converse(arguments: Namespace) -> None:
    with _own_output() as out, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # the notes are in the replies
        with Experiment(arguments.study, seed=arguments.seed, log=arguments.log, settings=dict(arguments.set)) as live:
            talk = _with_a_person if sys.stdin.isatty() and not arguments.json else _with_a_program
            talk(_Conversation(live), out)
