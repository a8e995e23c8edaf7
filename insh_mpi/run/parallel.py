"""Doing tasks on all ranks. Rank 0 leads and does a share; the others serve until it dismisses them.

Scores are scattered and gathered by collectives. Solves can differ tenfold in time, so ranks get them as they finish.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Floats, Ints
from ..executor import Done, Executor, Job, Stopped, do, watched_by, working_with
from ..problem.problem import Problem
from .alarms import Alarms, Limits, portable
from .background import repeating
from .costs import deal
from .launcher import launcher_hidden
from .sharing import Packed, pack, unpack
from .solve_queue import Solve, SolveQueue
from .stopping import GRACE, RESUMABLE, Stop
from .world import World

_PARCEL = 3  # tags
_REPORT = 4
_TEND_INTERVAL = 0.01

T = TypeVar("T")
_Change = Callable[[Problem], Problem]  # it is sent to the ranks, so it must pickle


class _Scatter(NamedTuple):
    job: Job
    counts: Ints
    width: int
    limits: Limits


class _Dismissal(NamedTuple):
    outcome: object


class _RollCall:
    pass


class _Queueing:
    pass


class _Report(NamedTuple):
    rank: int
    results: list[Any]  # of the tasks that were done before any error or order to stop
    error: BaseException | None
    cut: str  # the call that was cut short, if any


class Team:
    def __init__(self, world: World, stop: Stop) -> None:
        """Collective. A private communicator keeps our messages apart from a user's, and from an earlier run's."""
        self.rank = world.rank
        self.size = world.size
        self.why_alone = world.why_alone
        self.cut_calls = list[str]()
        self._stop = stop
        self._hosts = [os.uname().nodename]
        self._comm: Any = None
        self._has_a_thread = self.size > 1 and world.allows_threads
        self._gave_up_by = stop.give_up
        if self.size > 1:
            self._comm, request = world.private_copy()
            Alarms(None, stop).wait(request.Test, watching=False)
            self._hosts = self._comm.allgather(self._hosts[0])
            stop.give_up = self._give_up
        self.ranks_here = self._hosts.count(self._hosts[self.rank])
        self.alarms = Alarms(self._comm, stop)

    def name_of(self, rank: int) -> str:
        return f"Rank {rank} on {self._hosts[rank]}"

    def _give_up(self, why: str) -> None:
        self.alarms.abort(f"{self.name_of(self.rank)}: {why}", RESUMABLE)

    def _meet(self) -> None:
        self.alarms.wait(self._comm.Ibarrier().Test)

    def _announce(self, message: object) -> None:
        with self.alarms.aborting():
            self._meet()
            self._comm.bcast(message)

    def _work(self, problem: Problem | None, tasks: Iterable[tuple[Job, Floats]]) -> _Report:
        done: list[Done] = []
        cut = ""
        try:
            for job, task in tasks:
                if self.alarms.watch() or problem is None:
                    break
                done.append(do(job, problem, task))
        except Stopped as stopped:
            cut = str(stopped)
        except (Exception, SystemExit) as error:
            self.alarms.fail(error)
        return _Report(self.rank, done, self.alarms.error if self.rank else None, cut)

    def _hear(self, report: _Report) -> None:
        if report.error is not None:
            self.alarms.fail(report.error)
        if report.cut:
            self.cut_calls.append(f"{self.name_of(report.rank)} was {report.cut}")

    def _exchange(self, problem: Problem | None, order: _Scatter, tasks: Floats | None) -> list[list[Done]]:
        """Collective: scatter, work and gather. Only rank 0 passes tasks in and gets each rank's results out."""
        mine = np.empty((order.counts[self.rank], order.width))
        self._comm.Scatterv(None if tasks is None else (tasks, order.counts * order.width), mine)
        own = self._work(problem, ((order.job, task) for task in mine))
        self._meet()
        facts = [(len(done.values), done.failure, done.seconds) for done in own.results]
        reports = self._comm.gather(own._replace(results=facts)) or []
        sizes = [[fact[0] for fact in report.results] for report in reports]
        totals = list(map(sum, sizes))
        gathered = np.empty(sum(totals))
        sent = np.concatenate([np.empty(0), *(done.values for done in own.results)])
        self._comm.Gatherv(sent, None if tasks is None else (gathered, totals))
        for report in reports:
            self._hear(report)
        values = iter(np.split(gathered, np.cumsum([size for row in sizes for size in row], dtype=int)))
        return [[Done(next(values), *fact[1:]) for fact in report.results] for report in reports]

    def run(self, problem: Problem, job: Job, tasks: Floats, costs: Floats) -> list[Done | None]:
        """On rank 0. A task left undone has None. The job gets a moment to finish when the run is to stop."""
        shares = deal(costs, self.size)
        tasks = tasks[np.concatenate(shares)].astype(float)
        order = _Scatter(job, np.array([len(share) for share in shares]), tasks.shape[1], Limits.of(self._stop, GRACE))
        self.alarms.work_within(order.limits)
        if self._comm is None:
            report = self._work(problem, ((job, task) for task in tasks))
            self._hear(report)
            by_rank = [report.results]
        else:
            self._announce(order)
            with self.alarms.aborting():
                by_rank = self._exchange(problem, order, tasks)
        self.alarms.work_within(None)
        results: dict[int, Done] = {}
        for share, done in zip(shares, by_rank, strict=True):
            results.update(zip(share.tolist(), done, strict=False))
        return [results.get(row) for row in range(len(tasks))]

    def solve(self, problem: Problem, queue: SolveQueue, first: Callable[[], None], attend: Callable[[], None]) -> None:
        """On rank 0, which does `first` while the others begin. From then on it calls `attend` now and then."""
        alarms = self.alarms
        own = deque[list[Solve]]()
        sent = list[Any]()
        is_ready = False

        def tend() -> bool:
            """True once no rank has work."""
            with alarms.lock:
                with alarms.aborting():
                    self._tend(queue, own, sent)
                if is_ready:
                    self._guarded(attend, queue)
                return not queue.busy_ranks

        if self._comm is not None:
            self._announce(_Queueing())
        alarms.work_within(Limits.of(self._stop, 0.0))
        alarms.awaited = lambda: queue.busy_ranks
        queue.reserve(0)
        tend()
        with self._in_a_thread(tend):
            self._guarded(first, queue)
            report = _Report(0, [], None, "")
            is_ready = True
            while True:
                with alarms.lock:
                    self._hear(report)
                    queue.take(0, report.results)
                alarms.wait(lambda: tend() or own)
                if not own:
                    break
                report = self._work(problem, (solve[:2] for solve in own.popleft()))
        with alarms.aborting():
            sent += [self._comm.isend(None, rank, _PARCEL) for rank in range(1, self.size)]
            alarms.wait(lambda: all(request.test()[0] for request in sent))
        alarms.awaited = list
        alarms.work_within(None)

    def _guarded(self, work: Callable[[], None], queue: SolveQueue) -> None:
        """If it fails, the ranks finish what they hold."""
        try:
            work()
        except (Exception, SystemExit) as error:
            queue.close(error)

    def _tend(self, queue: SolveQueue, own: deque[list[Solve]], sent: list[Any]) -> None:
        """Take in the workers' results, and deal more."""
        while self._comm is not None and self._comm.Iprobe(tag=_REPORT):
            report = self._comm.recv(tag=_REPORT)
            self._hear(report)
            queue.take(report.rank, report.results)
        if self.alarms.watch():
            queue.close(Stopped())
        for rank, parcel in queue.deal():
            if rank == 0:
                own.append(parcel)
            else:
                tasks = [solve[:2] for solve in parcel]
                sent.append(self._comm.isend((Limits.of(self._stop, 0.0), tasks), rank, _PARCEL))
        while sent and sent[0].test()[0]:
            sent.pop(0)

    def _in_a_thread(self, tend: Callable[[], object]) -> AbstractContextManager[None]:
        """So that rank 0 answers the others during a solve of its own."""
        return repeating(tend, _TEND_INTERVAL) if self._has_a_thread else nullcontext()

    def _take_parcels(self, problem: Problem | None) -> None:
        while True:
            self.alarms.wait(lambda: self._comm.Iprobe(0, _PARCEL))
            if (parcel := self._comm.recv(source=0, tag=_PARCEL)) is None:
                return
            limits, tasks = parcel
            self.alarms.work_within(limits)
            self._hand_in(self._work(problem, tasks))

    def _hand_in(self, report: _Report) -> None:
        """A large message moves only while its sender attends to it."""
        request = self._comm.isend(report, 0, _REPORT)
        self.alarms.wait(lambda: request.test()[0])

    def on_all(self, change: _Change) -> _Change:
        """On rank 0: make this change to every other rank's study. Returns it, with any large arrays now shared."""
        if self._comm is None:
            return change
        if (large := pack(change)) is None:
            self._announce(change)
            return change
        self._announce(large[0])
        with self.alarms.aborting():
            return self._unpacked(*large)

    def _unpacked(self, packed: Packed, views: list[memoryview]) -> _Change:
        return unpack(self._comm, self._hosts.index(self._hosts[self.rank]), packed, views)

    def roll_call(self) -> list[Any]:
        """On rank 0: what each worker says of itself. Raises the error of the first that could not get ready."""
        self._announce(_RollCall())
        with self.alarms.aborting():
            answers = self._comm.gather(None)[1:]
        for rank, answer in enumerate(answers, 1):
            if isinstance(answer, Stopped):
                raise answer
            if isinstance(answer, Exception):
                raise type(answer)(f"on rank {rank} but not on rank 0, so check what it reads there: {answer}")
        return answers

    def dismiss(self, outcome: object) -> None:
        """On rank 0: end the workers' service, and hand them the result or the error."""
        if self._comm is not None:
            with self.alarms.aborting():
                self.alarms.wait(self._comm.Ibarrier().Test, watching=False)  # between batches, nothing can be stuck
                is_ours = isinstance(outcome, Stopped) or not isinstance(outcome, BaseException)
                self._comm.bcast(_Dismissal(outcome if is_ours else portable(outcome, 0)))  # type: ignore[arg-type]
                self._disband()

    def serve(self, prepare: Callable[[], tuple[Problem, object]]) -> object:
        """On a worker: work until dismissed, and return what rank 0 handed over. `prepare` answers the roll call."""
        problem = None
        try:
            problem, answer = prepare()
        except Stopped as stopped:
            answer = stopped
        except (Exception, SystemExit) as error:
            answer = portable(error, self.rank)  # most likely rank 0 has met the same, and will report it once
        with self.alarms.aborting():
            while True:
                self.alarms.work_within(None)
                self._meet()
                message = self._comm.bcast(None)
                if isinstance(message, _Dismissal):
                    self._disband()
                    return message.outcome
                if isinstance(message, _RollCall):
                    self._comm.gather(answer)
                elif isinstance(message, _Scatter):
                    self.alarms.work_within(message.limits)
                    self._exchange(problem, message, None)
                elif isinstance(message, _Queueing):
                    self._take_parcels(problem)
                else:
                    change = self._unpacked(message, []) if isinstance(message, Packed) else message
                    problem = problem and change(problem)

    def _disband(self) -> None:
        self._stop.give_up = self._gave_up_by
        self.alarms.close()
        self._comm.Free()
        self._comm = None


def together(
    world: World, stop: Stop, prepare: Callable[[Team], tuple[Problem, object]], lead: Callable[[Team], T]
) -> T:
    """Collective. Rank 0 does `lead`, and the others `prepare` and serve it. All get its result, or its error."""
    outcome: Any
    with threadpool_limits(1), launcher_hidden():
        team = Team(world, stop)
        if team.rank:
            with watched_by(team.alarms.check), working_with(Executor()):
                outcome = team.serve(lambda: prepare(team))
        else:
            try:
                outcome = lead(team)
            except BaseException as error:
                team.dismiss(error)
                raise
            team.dismiss(outcome)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome
