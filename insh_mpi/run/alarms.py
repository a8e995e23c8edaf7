"""Urgent news between the ranks: errors, signals and the order to halt. No wait blocks, so none is missed."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

from ..errors import InputError, RunError
from ..executor import Stopped
from ..inputs.calls import calls, seems_hung
from .stopping import GRACE, RESUMABLE, Stop

_ALARM = 1  # the tag of a worker's error or signal to rank 0
_HALT = 2  # the tag of rank 0's order to drop the batch
_WATCH_INTERVAL = 0.02
_ERROR_PATIENCE = 4.0  # seconds to wait for the other ranks after an error, before aborting them
_SILENT_PATIENCE = 10.0  # and past a time limit, for a rank that cannot even say that it hangs


class Limits(NamedTuple):
    """On one piece of work, in seconds."""

    grace: float  # for which to go on after a signal
    left: float
    to_cut: float

    @staticmethod
    def of(stop: Stop, grace: float) -> "Limits":
        return Limits(grace, stop.seconds_left() + grace, stop.seconds_to_cut())


class Alarms:
    def __init__(self, comm: Any, stop: Stop) -> None:
        """Without a communicator, this process is alone."""
        self._comm = comm
        self._stop = stop
        self._rank = comm.rank if comm else 0
        self.error: BaseException | None = None
        self.awaited: Callable[[], list[int]] = list  # the ranks that are known to be at work
        self.lock = threading.RLock()
        self._error_time = 0.0
        self._sent: list[Any] = []
        self._halted = self._alarmed = False
        self._limits: Limits | None = None
        self._ends_at = 0.0
        self._watched_at = 0.0

    def work_within(self, limits: Limits | None) -> None:
        """None between batches."""
        self._limits = limits
        if limits is not None and self._rank:
            self._ends_at = time.monotonic() + limits.left
            self._stop.cut_at = time.monotonic() + limits.to_cut

    def wait(self, is_over: Callable[[], object], watching: bool = True) -> None:
        """Sleeping between polls leaves the core to ranks that still have work."""
        started = time.monotonic()
        while not is_over():
            if watching:
                self.watch()
            waited = time.monotonic() - started
            if waited > 2e-4:
                time.sleep(min(waited / 50, 0.005))
            else:
                os.sched_yield()

    def _lead(self) -> None:
        while self._comm and self._comm.Iprobe(tag=_ALARM):
            news = self._comm.recv(tag=_ALARM)
            if isinstance(news, BaseException):
                self.fail(news)
            else:
                self._stop.request(news)
        if not self._halted and (self.error or self._stop.overdue(self._limits.grace if self._limits else GRACE)):
            self._halted = True
            others = range(1, self._comm.size) if self._comm else ()
            self._sent += [self._comm.isend(None, rank, _HALT) for rank in others]

    def _follow(self) -> None:
        if self._stop.reason and not self._alarmed:
            self._alarmed = True
            self._sent.append(self._comm.isend(self._stop.reason, 0, _ALARM))
        if self._comm.Iprobe(0, _HALT):
            self._comm.recv(source=0, tag=_HALT)
            self._halted = True
        # Rank 0 may be deep in a solve of its own, so a worker does not wait to be told.
        if self._limits and (time.monotonic() > self._ends_at or self._stop.overdue(self._limits.grace)):
            self._halted = True

    def watch(self) -> bool:
        """Exchange urgent news. True if the running batch is to be dropped."""
        with self.lock:
            if self._rank:
                self._follow()
            else:
                self._lead()
            if self._comm:
                # Rank 0 speaks for everyone. A worker does only if rank 0 is stuck, and low ranks go first.
                delay = 2 + 2 * self._rank / self._comm.size if self._rank else 0
                if self.error and time.monotonic() - self._error_time > _ERROR_PATIENCE + delay:
                    self.abort(f"error: {self.error}")
                late = -self._stop.seconds_to_cut()
                if self._limits and late > _SILENT_PATIENCE + delay and seems_hung(late, calls.longest):
                    silent = ", ".join(map(str, self.awaited())) or "unknown"
                    reason = "the time limit" if self._stop.timed_out else self._stop.reason or "the time limit"
                    self.abort(f"Stopped by {reason}. These ranks hang in compiled code: {silent}.", RESUMABLE)
            return self._halted or self.error is not None

    def check(self) -> None:
        """For checkpoints."""
        if (now := time.monotonic()) - self._watched_at > _WATCH_INTERVAL:
            self._watched_at = now
            if self.watch():
                raise Stopped

    def fail(self, error: BaseException) -> None:
        if self.error is not None:
            return
        self._error_time = time.monotonic()
        self.error = error if self._rank == 0 else portable(error, self._rank)
        if self._rank:
            self._sent.append(self._comm.isend(self.error, 0, _ALARM))

    def abort(self, text: str, status: int = 1) -> NoReturn:
        print(f"insh: {text}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message
        self._comm.Abort(status)
        raise SystemExit(status)

    @contextmanager
    def aborting(self) -> Iterator[None]:
        """For messages. If one fails, the ranks are out of step, and would wait for each other for ever."""
        try:
            yield
        except Exception as error:
            if not self._comm:
                raise
            self.abort(f"error: rank {self._rank} could not exchange a message: {error!r}")

    def close(self) -> None:
        """Collective. Receive what is still in the post: MPI libraries complain of it at exit."""
        expected = self._comm.allreduce(len(self._sent)) > 0
        deadline = time.monotonic() + 0.2 * expected
        while time.monotonic() < deadline:
            if self._comm.Iprobe():
                self._comm.recv()
            else:
                time.sleep(0.005)
        for request in self._sent:
            request.Free()


def portable(error: BaseException, rank: int) -> Exception:
    """An error that is sure to survive pickling, and short enough to be sent without a matching receive."""
    if isinstance(error, InputError | RunError):
        return type(error)(str(error)[:4000])
    return RunError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))[-4000:]}")
