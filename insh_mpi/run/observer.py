"""Being told of the work on rank 0, and never leaving the user long without a word."""

import os
import sys
import threading
import time
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

from ..search.batch import Batch
from .background import repeating
from .plan import Plan

_FIRST_SILENCE = 7.0  # seconds
_SILENCE = 15.0
_TICK = 0.25


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class Observer:
    """This one, for Python programs, turns notes into warnings and speaks only of long work."""

    def __init__(self) -> None:
        self._mute = os.environ.get("INSH_PROGRESS") == "none"
        self._started = self._spoke = time.monotonic()
        self._patience = _FIRST_SILENCE
        self._doing = "starting"
        self._step_ends = 0.0
        self._soonest_end = 0.0
        self._lock = threading.RLock()

    def say(self, text: str) -> None:
        with self._lock:
            if not self._mute:
                print(text, file=sys.stderr, flush=True)
            self._spoke = time.monotonic()

    def note(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def working(self, doing: str, done: int = 0, total: int = 0, seconds_left: float = 0.0) -> None:
        self._doing = f"{doing}: {done:,} of {total:,} saved" if total else doing
        self._step_ends = time.monotonic() + seconds_left

    def expect(self, seconds: float) -> None:
        """The least that the whole work will take from now."""
        self._soonest_end = time.monotonic() + seconds

    @property
    def _elapsed(self) -> str:
        return clock(time.monotonic() - self._started)

    @property
    def _status(self) -> str:
        left = self._step_ends - time.monotonic()
        return f"{self._doing}, about {clock(left)} left of this step" if left > 0.5 else self._doing

    def began(self, plan: Plan, path: Path, ranks: int, resumed: int) -> None: ...

    def say_indented(self, lines: list[str]) -> None:
        for line in lines:
            self.say(f"  {line}")

    def checked(self, notes: list[str]) -> None: ...

    def generation(self, number: int, evaluations: int, best: float, batch: Batch) -> None: ...

    def rescoring(self, finalists: int) -> None: ...

    def _tick(self) -> None:
        if time.monotonic() - self._spoke > self._patience:
            self._patience = _SILENCE
            self.say(f"{self._elapsed} {self._status}")

    def attending(self) -> AbstractContextManager[None]:
        """A thread speaks, because one call of the user's model may take longer than any silence should."""

        def attend() -> None:
            with self._lock:
                self._tick()

        return repeating(attend, _TICK)


class Brief(Observer):
    """For a command that makes many runs."""

    def note(self, text: str) -> None:
        self.say(f"insh: {text}")
