"""Reasons to stop early: signals, a wall time and SLURM's deadline."""

import math
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ..errors import InputError
from ..inputs.calls import CutShort, calls, seems_hung
from .launcher import number_in

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
GRACE = 2.0  # seconds for the running generation to finish, before it is dropped
_OVERTIME = 2.0  # seconds past a time limit, for a run that has saved nothing yet: else it could requeue for ever
RESUMABLE = 75  # the exit status
_STUCK = 1.0  # seconds after which a call that was cut short, and goes on, must be in compiled code
_TICK = 0.25


def parse_duration(text: str) -> float:
    """Seconds in a duration written as SLURM writes it, or with a unit."""
    text = text.strip()
    if with_unit := re.fullmatch(r"(\d+\.?\d*)\s*([smhd])", text):
        return float(with_unit[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[with_unit[2]]
    if not (parts := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)):
        raise InputError(f"the wall time '{text}' is not a duration. Write H:MM:SS, or a number and unit such as 90s.")
    numbers = [int(number) for number in parts[2].split(":")]
    units = (3600, 60, 1) if parts[1] or len(numbers) == 3 else (60, 1)
    return 86400 * int(parts[1] or 0) + sum(number * unit for number, unit in zip(numbers, units, strict=False))


def slurm_seconds_left() -> float:
    """A deadline in the past is stale: the job was extended or suspended, or the variable is an earlier job's."""
    if (left := number_in("SLURM_JOB_END_TIME") - time.time()) > 0:
        return left
    if job := os.environ.get("SLURM_JOB_ID"):  # SLURM before 23.02 has to be asked too
        with suppress(OSError, subprocess.SubprocessError, ValueError, KeyError):
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
            rows = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout.splitlines()
            return parse_duration(dict(map(str.split, rows))[job]) or math.inf
    return math.inf


class Stop:
    def __init__(self, can_resume: bool = True) -> None:
        """Work that cannot resume has nothing to save, so a signal also cuts a call of the user's function short."""
        self._can_resume = can_resume
        self.reason = ""
        self.timed_out = False
        self.has_advanced = False  # whether this process has saved any work
        self.one_generation = False  # a time limit of zero asks for that
        self._requested_at = 0.0
        self._deadline_name = ""
        self._deadline = self._last_moment = math.inf
        self._slack = GRACE
        self.started = time.monotonic()
        self.insists = False  # after a second Ctrl-C
        self.cut_at = math.inf  # as rank 0 has ordered
        self.give_up: Callable[[str], None] | None = None  # ends all processes, for this reason

    def limit(self, seconds: float, name: str, since_start: bool) -> None:
        """Aim to have exited by then."""
        end = (self.started if since_start else time.monotonic()) + seconds
        if (deadline := end - min(30, 0.1 * seconds)) < self._deadline:
            self._deadline = deadline
            self._slack = max(GRACE, (end - deadline) / 2)
            self._deadline_name = name
            self.one_generation = seconds <= 0
            self._last_moment = math.inf if self.one_generation else end + _OVERTIME

    def seconds_left(self) -> float:
        return (self._deadline if self.has_advanced else self._last_moment) - time.monotonic()

    def seconds_to_cut(self) -> float:
        """Until a call of the user's function is cut short, so as to end on time."""
        if self.reason and not self._can_resume:
            return self._requested_at + GRACE - time.monotonic()
        return min(
            self.cut_at - time.monotonic(), math.inf if self.one_generation else self.seconds_left() + self._slack
        )

    def request(self, reason: str) -> None:
        if not self.reason:
            self.reason = reason
            self._requested_at = time.monotonic()

    def due(self) -> bool:
        """Whether to stop between generations."""
        if not self.reason and (left := self.seconds_left()) < 0:
            self.request(self._deadline_name)
            self.timed_out = True
            self._requested_at += left
        return bool(self.reason)

    def overdue(self, grace: float) -> bool:
        """Whether to drop the work in hand."""
        return self.due() and time.monotonic() - self._requested_at >= grace

    def _handle(self, number: int, frame: object) -> None:
        if number == signal.SIGINT and self.reason == "SIGINT" and time.monotonic() - self._requested_at > GRACE:
            self.insists = True
            if calls.current is None and self.give_up is None:
                raise KeyboardInterrupt  # the history is whole at any moment
            if calls.current is None and self.give_up is not None:
                self.give_up("Stopped by a second Ctrl-C.")
        if not self.insists and not (number == signal.SIGUSR1 and self.seconds_to_cut() < 0):
            self.request(signal.Signals(number).name)
        elif calls.current is not None:
            raise CutShort

    def _watch_calls(self, over: threading.Event) -> None:
        """A signal interrupts Python code and waits. Compiled code that hangs can only be ended with its process."""
        while not over.wait(_TICK):
            if (call := calls.current) is not None and (late := -self.seconds_to_cut()) > 0:
                if late > _STUCK and self.give_up and seems_hung(time.monotonic() - call.started, calls.longest):
                    self.give_up(f"Stopped by the time limit. This process is {call}.")
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = {number: signal.signal(number, self._handle) for number in _SIGNALS}
        over = threading.Event()
        watcher = threading.Thread(target=self._watch_calls, args=(over,), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
