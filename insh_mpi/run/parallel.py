"""Doing a job's tasks on all ranks.

Rank 0 leads: it broadcasts the job, scatters the tasks, does a share and gathers the results.
The other ranks serve until it dismisses them. No wait blocks, so a rank can always notice a signal or a failure.
"""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, RunError
from ..executor import Done, Job, Stopped, do
from ..problem.problem import Problem
from .costs import deal
from .stopping import GRACE, Stop
from .world import World

_ALARM = 1  # the tag of a worker's error or signal to rank 0
_HALT = 2  # the tag of rank 0's order to drop the batch
_WATCH_INTERVAL = 0.02
_ERROR_PATIENCE = 4.0  # seconds to wait for the other ranks after an error, before aborting them

_Change = Callable[[Problem], Problem]  # it is sent to the ranks, so it must pickle


@dataclass(frozen=True)
class _Order:
    job: Job
    counts: Ints
    width: int
    grace: float  # seconds for which to go on after a signal
    seconds_left: float


@dataclass(frozen=True)
class _Dismissal:
    outcome: object


class _RollCall:
    pass


class Team:
    def __init__(self, world: World, stop: Stop) -> None:
        """Collective. A private communicator keeps our messages apart from a user's, and from an earlier run's."""
        self.rank = world.rank
        self.size = world.size
        self.ranks_here = 1
        self.why_alone = world.why_alone
        self._comm: Any = None
        self._stop = stop
        self.error: BaseException | None = None
        self._error_time = 0.0
        self._sent: list[Any] = []
        self._halted = self._alarmed = False
        self._order: _Order | None = None
        self._ends_at = math.inf
        self._watched_at = 0.0
        if self.size > 1:
            self._comm, request = world.comm.Idup()
            self._wait(request, lambda: None)
            self.ranks_here = self._comm.allgather(os.uname().nodename).count(os.uname().nodename)

    def _wait(self, request: Any, watch: Callable[[], object]) -> None:
        """Sleeping between polls leaves the core to ranks that still have work."""
        started = time.monotonic()
        while not request.Test():
            watch()
            waited = time.monotonic() - started
            if waited > 2e-4:
                time.sleep(min(waited / 50, 0.005))
            else:
                os.sched_yield()

    def _meet(self) -> None:
        self._wait(self._comm.Ibarrier(), self._watch)

    def _watch(self) -> bool:
        """Exchange urgent news. True if the running batch is to be dropped."""
        if self.rank == 0:
            while self._comm is not None and self._comm.Iprobe(tag=_ALARM):
                news = self._comm.recv(tag=_ALARM)
                if isinstance(news, BaseException):
                    self._fail(news)
                else:
                    self._stop.request(news)
            grace = self._order.grace if self._order else GRACE
            if not self._halted and (self.error or self._stop.overdue(grace)):
                self._halted = True
                self._sent += [self._comm.isend(None, rank, _HALT) for rank in range(1, self.size)]
        else:
            if self._stop.reason and not self._alarmed:
                self._alarmed = True
                self._sent.append(self._comm.isend(self._stop.reason, 0, _ALARM))
            if self._comm.Iprobe(0, _HALT):
                self._comm.recv(source=0, tag=_HALT)
                self._halted = True
            # Rank 0 may be deep in a solve of its own, so a worker does not wait to be told.
            if self._order and (time.monotonic() > self._ends_at or self._stop.overdue(self._order.grace)):
                self._halted = True
        # Rank 0 speaks for everyone. A worker does only if rank 0 is stuck, and low ranks go first.
        patience = _ERROR_PATIENCE + (2 + 2 * self.rank / self.size if self.rank else 0)
        if self.error and time.monotonic() - self._error_time > patience:
            self._abort(self.error)
        return self._halted or self.error is not None

    def check(self) -> None:
        """For checkpoints."""
        if (now := time.monotonic()) - self._watched_at > _WATCH_INTERVAL:
            self._watched_at = now
            if self._watch():
                raise Stopped

    def _fail(self, error: BaseException) -> None:
        if self.error is not None:
            return
        self._error_time = time.monotonic()
        self.error = error if self.rank == 0 else _portable(error, self.rank)
        if self.rank:
            self._sent.append(self._comm.isend(self.error, 0, _ALARM))

    def _abort(self, error: BaseException) -> NoReturn:
        print(f"insh: error: {error}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message
        self._comm.Abort(1)
        raise SystemExit(1)

    def _work(self, problem: Problem | None, order: _Order, tasks: Floats) -> list[Done]:
        """The results of the tasks that were done before any error or order to stop."""
        done: list[Done] = []
        self._order = order
        self._ends_at = time.monotonic() + order.seconds_left
        try:
            for task in tasks:
                if self._watch() or problem is None:
                    break
                done.append(do(order.job, problem, task))
        except Stopped:
            pass
        except (Exception, SystemExit) as error:
            self._fail(error)
        return done

    def _exchange(self, problem: Problem | None, order: _Order, tasks: Floats | None) -> list[list[Done]]:
        """Collective: scatter, work and gather. Only rank 0 passes tasks in and gets each rank's results out."""
        mine = np.empty((order.counts[self.rank], order.width))
        self._comm.Scatterv(None if tasks is None else (tasks, order.counts * order.width), mine)
        done = self._work(problem, order, mine)
        self._meet()
        facts = [(len(result.values), result.failure, result.seconds) for result in done]
        reports = self._comm.gather((facts, self.error if self.rank else None)) or []
        sizes = [sum(fact[0] for fact in facts) for facts, _ in reports]
        gathered = np.empty(sum(sizes))
        own = np.concatenate([np.empty(0), *(result.values for result in done)])
        self._comm.Gatherv(own, None if tasks is None else (gathered, sizes))
        for _, error in reports:
            if error is not None:
                self._fail(error)
        values = iter(np.split(gathered, np.cumsum([fact[0] for facts, _ in reports for fact in facts], dtype=int)))
        return [[Done(next(values), *fact[1:]) for fact in facts] for facts, _ in reports]

    def run(self, problem: Problem, job: Job, tasks: Floats, costs: Floats, patient: bool) -> list[Done | None]:
        """On rank 0. A task left undone has None. A `patient` job gets a moment to finish when the run is to stop."""
        shares = deal(costs, self.size)
        grace = GRACE if patient else 0.0
        counts = np.array([len(share) for share in shares])
        tasks = tasks[np.concatenate(shares)].astype(float)
        order = _Order(job, counts, tasks.shape[1], grace, self._stop.seconds_left() + grace)
        if self._comm is None:
            by_rank = [self._work(problem, order, tasks)]
        else:
            self._announce(order)
            by_rank = self._exchange(problem, order, tasks)
        self._order = None
        results: dict[int, Done] = {}
        for share, done in zip(shares, by_rank, strict=True):
            results.update(zip(share.tolist(), done, strict=False))
        return [results.get(row) for row in range(len(tasks))]

    def _announce(self, message: _Order | _RollCall | _Change) -> None:
        self._meet()
        self._comm.bcast(message)

    def on_workers(self, change: _Change) -> None:
        """On rank 0: make this change to every other rank's study."""
        if self._comm is not None:
            self._announce(change)

    def roll_call(self) -> list[Any]:
        """On rank 0: what each worker says of itself. Raises the error of the first that could not get ready."""
        self._announce(_RollCall())
        answers = self._comm.gather(None)[1:]
        for rank, answer in enumerate(answers, 1):
            if isinstance(answer, Stopped):
                raise answer
            if isinstance(answer, Exception):
                raise type(answer)(f"on rank {rank} but not on rank 0, so check what it reads there: {answer}")
        return answers

    def dismiss(self, outcome: object) -> None:
        """On rank 0: end the workers' service, and hand them the run's result or its error."""
        if self._comm is not None:
            self.error = None
            self._halted = True  # everyone is between batches, so there is nothing to abort
            self._wait(self._comm.Ibarrier(), lambda: None)
            self._comm.bcast(_Dismissal(_portable(outcome, 0) if isinstance(outcome, BaseException) else outcome))
            self._disband()

    def serve(self, prepare: Callable[[], tuple[Problem, object]]) -> object:
        """On a worker: work until dismissed, and return what rank 0 handed over. `prepare` answers the roll call."""
        problem = None
        try:
            problem, answer = prepare()
        except Stopped as stopped:
            answer = stopped
        except (Exception, SystemExit) as error:
            answer = _portable(error, self.rank)  # most likely rank 0 has met the same, and will report it once
        while True:
            self._order = None
            self._meet()
            message = self._comm.bcast(None)
            if isinstance(message, _Dismissal):
                self._disband()
                return message.outcome
            if isinstance(message, _RollCall):
                self._comm.gather(answer)
            elif isinstance(message, _Order):
                self._exchange(problem, message, None)
            elif problem is not None:
                problem = message(problem)

    def _disband(self) -> None:
        """Receive what is still in the post: MPI libraries complain of it at exit."""
        expected = self._comm.allreduce(len(self._sent)) > 0
        deadline = time.monotonic() + 0.2 * expected
        while time.monotonic() < deadline:
            if self._comm.Iprobe():
                self._comm.recv()
            else:
                time.sleep(0.005)
        for request in self._sent:
            request.Free()
        self._comm.Free()
        self._comm = None


def _portable(error: BaseException, rank: int) -> Exception:
    """An error that is sure to survive pickling, and short enough to be sent without a matching receive."""
    if isinstance(error, InputError | RunError):
        return type(error)(str(error)[:4000])
    return RunError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))[-4000:]}")
