"""How costly work is asked for, wherever it is needed. `run/dispatcher.py` deals it to the ranks and keeps it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]
_watchers: list[Callable[[], None]] = []


class Stopped(Exception):
    """The work in hand was dropped, for a signal or a time limit. Any text names a call that was cut short."""


def checkpoint() -> None:
    """Every long loop calls this, so that it can be stopped."""
    if _watchers:
        _watchers[-1]()


@contextmanager
def watched_by(watcher: Callable[[], None]) -> Iterator[None]:
    """`watcher` is called at checkpoints, and raises Stopped."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.pop()


class Job(Protocol):
    """What to do with each row of a table of tasks. It is sent to the ranks, so it must pickle."""

    def run(self, subject: Any, task: NDArray[Any]) -> tuple[NDArray[Any], str]:
        """A flat array of results, and why the task failed if it did."""

    def key(self) -> bytes:
        """With a task's row, all that its results depend on beyond the study."""


class Done(NamedTuple):
    values: NDArray[Any]
    failure: str
    seconds: float


class Solves(NamedTuple):
    """Calls of the user's model."""

    job: Job
    tasks: NDArray[Any]
    features: NDArray[Any]  # one row a task, which may foretell how long it takes


def do(job: Job, subject: Any, task: NDArray[Any]) -> Done:
    started = time.perf_counter()
    values, failure = job.run(subject, task)
    return Done(np.asarray(values, dtype=float), failure, time.perf_counter() - started)


class Executor:
    """This one works alone and keeps nothing, as each rank does within a task."""

    def __init__(self) -> None:
        self.held: dict[object, Any] = {}  # what one task leaves for the next

    def run(self, problem: Any, job: Job, tasks: NDArray[Any], doing: str) -> list[Done]:
        return _in_turn(problem, job, tasks)

    def solve(self, model: Any, solves: Solves, doing: str) -> list[Done]:
        return _in_turn(model, solves.job, solves.tasks)

    def solve_ahead(self, batches: Sequence[Solves], doing: str) -> None:
        """These will all be asked for, so no rank need wait between them."""

    def vouch(self, agree: NDArray[Any]) -> None:
        """Which of the latest solves agree with the stand-in. A rank whose solves mostly do holds the right model."""

    def remember(self, name: str, compute: Callable[[], Arrays], doing: str = "") -> Arrays:
        return compute()

    def tell(self, text: str) -> None:
        """News for the user."""


def _in_turn(subject: Any, job: Job, tasks: NDArray[Any]) -> list[Done]:
    done = []
    for task in tasks:
        checkpoint()
        done.append(do(job, subject, task))
    return done


_current: ContextVar[Executor] = ContextVar("executor")


def executor() -> Executor:
    return _current.get(Executor())


@contextmanager
def working_with(chosen: Executor) -> Iterator[None]:
    token = _current.set(chosen)
    try:
        yield
    finally:
        _current.reset(token)
