"""Scoring a batch on all ranks. The only module that imports mpi4py.

Rank 0 leads: it broadcasts what to score with, scatters the designs, scores a share and gathers the results.
The other ranks serve until it dismisses them. No wait blocks, so a rank can always notice a signal or a failure.
"""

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
from ..search.batch import Batch, Scored
from ..seeds import Purpose
from ..utility.estimator import Scoring
from .launcher import launched_as
from .scorer import Scorer
from .stopping import Stop, Stopped

_ALARM, _HALT = 1, 2  # message tags: a worker's error or signal to rank 0, and rank 0's order to drop the batch
_ERROR_PATIENCE = 4.0  # seconds to wait for the other ranks after an error, before aborting them
NO_MPI = (
    "no MPI library was found. On a laptop, run: pip install mpich. "
    "On a cluster, load the site's MPI first, as in: module load openmpi."
)


@dataclass(frozen=True)
class _Order:
    scoring: Scoring
    purpose: Purpose
    counts: Ints
    width: int


@dataclass(frozen=True)
class _Dismissal:
    outcome: object


def expected_costs(parent_seconds: Floats, steps: Ints | int) -> Floats:
    """Only their order matters: offspring cost about what their parents did, and refined ones more than any other."""
    return parent_seconds + 1e3 * np.asarray(steps)


def deal(costs: Floats, ranks: int) -> list[Ints]:
    """Each rank's tasks. Dealing the dearest first, back and forth, evens out both cost and count."""
    if np.ptp(costs) == 0:
        return np.array_split(np.arange(len(costs)), ranks)
    turn = np.arange(len(costs)) % (2 * ranks)
    owners = np.empty(len(costs), int)
    owners[np.argsort(-costs, kind="stable")] = np.minimum(turn, 2 * ranks - 1 - turn)
    return np.split(np.argsort(owners, kind="stable"), np.bincount(owners, minlength=ranks).cumsum()[:-1])


def world_rank() -> int:
    return Team().rank


class Team:
    def __init__(self) -> None:
        launched = launched_as()[1]
        self._mpi: Any = None
        self._comm: Any = None
        self.rank, self.size, self.ranks_here = 0, 1, 1
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError, OSError):
            if launched > 1:
                raise InputError(f"{launched} processes were started, but {NO_MPI}") from None
            return
        self._mpi, self.rank, self.size = MPI, MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
        if self.size == 1 and launched > 1:
            raise InputError(
                f"the launcher started {launched} processes, but each is rank 0 of 1, so it does not match the MPI "
                f"library ({MPI.get_vendor()[0]}). Use that library's own mpirun, or srun --mpi=pmi2 (MPICH) or "
                "--mpi=pmix (Open MPI). The mpich wheel hides a site's MPI: to use that, pip uninstall mpich."
            )

    @property
    def has_mpi(self) -> bool:
        return self._mpi is not None

    def assemble(self, stop: Stop) -> None:
        """Collective. A private communicator keeps our messages apart from a user's, and from an earlier run's."""
        self._stop = stop
        self._error: BaseException | None = None
        self._error_time = 0.0
        self._sent: list[Any] = []
        self._halted = self._alarmed = False
        if self.size > 1:
            self._comm, request = self._mpi.COMM_WORLD.Idup()
            self._wait(request, lambda: None)
            self.ranks_here = self._comm.allgather(os.uname().nodename).count(os.uname().nodename)

    def _wait(self, request: Any, watch: Callable[[], object]) -> None:
        """Sleeping between polls leaves the core to ranks that still have work."""
        started = time.monotonic()
        while not request.Test():
            watch()
            waited = time.monotonic() - started
            time.sleep(min(waited / 50, 0.005)) if waited > 2e-4 else os.sched_yield()

    def _meet(self) -> None:
        self._wait(self._comm.Ibarrier(), self._watch)

    def _watch(self) -> bool:
        """Exchange urgent news. True if the running batch is to be dropped."""
        if self.rank == 0:
            while self._comm is not None and self._comm.Iprobe(tag=_ALARM):
                news = self._comm.recv(tag=_ALARM)
                self._fail(news) if isinstance(news, BaseException) else self._stop.request(news)
            if not self._halted and (self._error or self._stop.overdue()):
                self._halted = True
                self._sent += [self._comm.isend(None, rank, _HALT) for rank in range(1, self.size)]
        else:
            if self._stop.reason and not self._alarmed:
                self._alarmed = True
                self._sent.append(self._comm.isend(self._stop.reason, 0, _ALARM))
            if not self._halted and self._comm.Iprobe(0, _HALT):
                self._comm.recv(source=0, tag=_HALT)
                self._halted = True
        # Rank 0 speaks for everyone. A worker does only if rank 0 is stuck, and low ranks go first.
        patience = _ERROR_PATIENCE + (2 + 2 * self.rank / self.size if self.rank else 0)
        if self._error and time.monotonic() - self._error_time > patience:
            self._abort(self._error)
        return self._halted or self._error is not None

    def _fail(self, error: BaseException) -> None:
        if self._error is not None:
            return
        self._error_time = time.monotonic()
        self._error = error if self.rank == 0 else _portable(error, self.rank)
        if self.rank:
            self._sent.append(self._comm.isend(self._error, 0, _ALARM))

    def _abort(self, error: BaseException) -> NoReturn:
        print(f"insh: error: {error}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message
        self._mpi.COMM_WORLD.Abort(1)
        raise SystemExit(1)

    def _work(self, scorer: Scorer | None, order: _Order, tasks: Floats) -> tuple[Floats, tuple[int, str]]:
        """Result rows, and the first failed evaluation with its reason. Rows left undone start with -1."""
        results, failure = np.full_like(tasks, -1.0), (sys.maxsize, "")
        for row, task in enumerate(tasks):
            if self._watch() or scorer is None:
                break
            try:
                results[row], reason = scorer.run(task, order.scoring, order.purpose)
                failure = min(failure, (int(task[0]), reason)) if reason else failure
            except (Exception, SystemExit) as error:
                self._fail(error)
        return results, failure

    def _exchange(self, scorer: Scorer | None, order: _Order, tasks: Floats | None) -> tuple[Floats, str]:
        """Collective: scatter, score and gather. Only rank 0 passes tasks in and gets results out."""
        mine = np.empty((order.counts[self.rank], order.width))
        self._comm.Scatterv(None if tasks is None else (tasks, order.counts * order.width), mine)
        results, failure = self._work(scorer, order, mine)
        self._meet()
        gathered = np.empty((0 if tasks is None else len(tasks), order.width))
        self._comm.Gatherv(results, None if tasks is None else (gathered, order.counts * order.width))
        reports = self._comm.gather((failure, self._error if self.rank else None)) or [(failure, None)]
        for _, error in reports:
            if error is not None:
                self._fail(error)
        return gathered, min(report[0] for report in reports)[1]

    def score(self, scorer: Scorer, batch: Batch, first: int, costs: Floats) -> Scored:
        """On rank 0. `costs` are guesses that steer who scores what, and never change a result."""
        tasks, shares = batch.tasks(first), deal(costs, self.size)
        order = _Order(batch.scoring, batch.purpose, np.array([len(share) for share in shares]), tasks.shape[1])
        if self._comm is None:
            rows, (_, failure) = self._work(scorer, order, tasks)
        else:
            self._meet()
            self._comm.bcast(order)
            rows, failure = self._exchange(scorer, order, tasks[np.concatenate(shares)])
        if self._error is not None:
            raise self._error
        if self._halted:
            raise Stopped
        return Scored.from_rows(rows[np.argsort(rows[:, 0])], batch.designs.shape, failure)

    def dismiss(self, outcome: object) -> None:
        """On rank 0: end the workers' service, and hand them the run's result or its error."""
        if self._comm is not None:
            self._error, self._halted = None, True  # everyone is between batches, so there is nothing to abort
            self._wait(self._comm.Ibarrier(), lambda: None)
            self._comm.bcast(_Dismissal(_portable(outcome, 0) if isinstance(outcome, BaseException) else outcome))
            self._disband()

    def serve(self, prepare: Callable[[], Scorer]) -> object:
        """On a worker: score until dismissed, and return what rank 0 handed over."""
        scorer, unready = None, None
        try:
            scorer = prepare()
        except (Exception, SystemExit) as error:
            unready = error  # most likely rank 0 has met the same, and will report it once
        while True:
            self._meet()
            order = self._comm.bcast(None)
            if isinstance(order, _Dismissal):
                self._disband()
                return order.outcome
            if unready is not None:
                self._fail(unready)
            self._exchange(scorer, order, None)

    def _disband(self) -> None:
        """Receive what is still in the post: MPI libraries complain of it at exit."""
        expected = self._comm.allreduce(len(self._sent)) > 0
        deadline = time.monotonic() + 0.2 * expected
        while time.monotonic() < deadline:
            self._comm.recv() if self._comm.Iprobe() else time.sleep(0.005)
        for request in self._sent:
            request.Free()
        self._comm.Free()
        self._comm = None


def _portable(error: BaseException, rank: int) -> Exception:
    """An error that is sure to survive pickling, and short enough to be sent without a matching receive."""
    if isinstance(error, InputError | RunError):
        return type(error)(str(error)[:4000])
    return RunError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))[-4000:]}")
