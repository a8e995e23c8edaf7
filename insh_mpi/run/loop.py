"""The one loop that joins a search, the ranks and the history."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..history.reader import History
from ..history.result import Result
from ..inputs.capture import NOT_KEPT
from ..search.batch import Batch, Scored, drive
from ..search.methods import judge, start_search
from ..search.pool import Outcome
from ..study.fingerprint import unrepeatable
from ..utility.preflight import preflight
from .memory import check_memory
from .parallel import NO_MPI, Team, expected_costs
from .plan import Plan
from .recorder import Recorder, check_same_run
from .scorer import Scorer
from .stopping import Stop, Stopped, slurm_seconds_left


@dataclass(frozen=True)
class Job:
    """How to carry a plan out. Nothing here changes a result."""

    out: Callable[[Plan], Path | None]
    overwrite: bool = False
    walltime: float | None = None


class Observer:
    """Told of the run's progress, on rank 0."""

    def began(self, plan: Plan, path: Path, ranks: int, resumed: int, notes: list[str]) -> None: ...

    def generation(self, number: int, evaluations: int, best: float, batch: Batch) -> None: ...

    def rescoring(self, finalists: int) -> None: ...

    def note(self, text: str) -> None: ...


def run(make_plan: Callable[[], Plan], job: Job, observer: Observer, stop: Stop) -> Result | None:
    """Collective. Every rank gets the same result or error. None: stopped before the first generation was in."""
    team = Team()
    # MPICH sets its own SIGUSR1 handler as it starts, so ours must follow it.
    with stop.on_signals(), threadpool_limits(1):
        team.assemble(stop)
        if team.rank:
            outcome = team.serve(lambda: _prepare_worker(make_plan))
        else:
            try:
                outcome = _lead(make_plan(), job, team, observer, stop)
            except BaseException as error:
                team.dismiss(error)
                raise
            team.dismiss(outcome)
    if isinstance(outcome, BaseException):
        raise outcome
    assert outcome is None or isinstance(outcome, Result)
    return outcome


def _prepare_worker(make_plan: Callable[[], Plan]) -> Scorer:
    plan = make_plan()
    scorer = Scorer(plan.study, plan.seed)
    scorer.warm_up()
    return scorer


def _lead(plan: Plan, job: Job, team: Team, observer: Observer, stop: Stop) -> Result | None:
    if job.walltime is not None:
        stop.limit(job.walltime, "the wall time", since_start=True)
    stop.limit(slurm_seconds_left(), "SLURM's time limit", since_start=False)
    with ExitStack() as cleanup:
        kept = job.out(plan)
        path = kept or Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "run.nc")
        resuming = path.exists() and not job.overwrite
        if resuming:
            with History(path) as history:
                check_same_run(history, plan)
                if history.finished:
                    observer.note(f"{path} holds this run, finished. Use --overwrite to run it again.")
                    return history.result()
        if not team.has_mpi:
            observer.note(f"Running on one process, because {NO_MPI}")
        if kept and any(NOT_KEPT in text for text in plan.files.values()):
            observer.note(f"{path} cannot hold all of this model's source. To analyse it, pass study= as well.")
        loop = _Loop(plan, team, observer, stop)
        recorder = Recorder.resume(path) if resuming else Recorder.create(path, plan, job.overwrite)
        with closing(recorder):
            observer.began(plan, path, team.size, recorder.count, loop.notes)
            try:
                loop.finish(recorder, loop.search(recorder))
            except Stopped:
                remedy = "Run the same command again to continue." if kept else "To resume a run, give it out=."
                observer.note(f"Stopped by {stop.reason}. {remedy}")
        if not recorder.count:
            return None
        with History(path) as history:
            return replace(history.result(), path=kept)


class _Loop:
    def __init__(self, plan: Plan, team: Team, observer: Observer, stop: Stop) -> None:
        """Checks all that can be checked before a file is touched."""
        self._plan, self._team, self._observer, self._stop = plan, team, observer, stop
        self.notes = preflight(plan.study, plan.study.probes)
        for key in unrepeatable(plan.study, plan.fingerprint):
            self.notes.append(f"{key} is random apart from rng, so the seed does not fix this result. Draw from rng.")
        for key in plan.unused_keys:
            observer.note(f"search.{key} has no effect on this search ({plan.label}).")
        self._search = start_search(plan.study, plan.algorithm, plan.settings, plan.seed)
        started = time.perf_counter()
        self._first_batch = next(self._search)
        self._selection_seconds = time.perf_counter() - started
        self._scorer = Scorer(plan.study, plan.seed)
        self._check_memory(self._first_batch)
        self._costs: dict[int, float] = {}
        self._failed = 0

    def _check_memory(self, batch: Batch) -> None:
        check_memory(self._plan.study, batch.scoring, batch.designs.shape[1], self._team.ranks_here)

    def _score(self, batch: Batch, first: int = 0) -> Scored:
        if self._stop.due():
            raise Stopped
        self._check_memory(batch)
        parents = np.broadcast_to(batch.parents, len(batch.designs))
        costs = expected_costs(np.array([self._costs.get(parent, 0.0) for parent in parents.tolist()]), batch.steps)
        return self._team.score(self._scorer, batch, first, costs)

    def search(self, recorder: Recorder) -> Outcome:
        """A resumed run replays the stored scores through the search, which brings it back to the same state."""
        step: Batch | Outcome = self._first_batch
        generation = evaluations = 0
        while isinstance(batch := step, Batch):
            started, stored = time.perf_counter(), evaluations < recorder.count
            scored = _replayed(recorder, batch, evaluations) if stored else self._score(batch, evaluations)
            gathered = time.perf_counter()
            self._count_failures(scored)
            try:
                step = self._search.send(scored)
            except StopIteration as end:
                step = end.value
            known = self._costs | dict(zip(scored.evaluations.tolist(), scored.seconds.tolist(), strict=True))
            self._costs = {number: known.get(number, 0.0) for number in step.survivors.tolist()}
            evaluations += len(scored.utility)
            selection, self._selection_seconds = self._selection_seconds, time.perf_counter() - gathered
            self._stop.has_result = True
            if not stored:
                scoring = float(scored.seconds.sum()) / self._team.size
                seconds = (selection, scoring, max(gathered - started - scoring, 0.0))
                recorder.append(generation, batch, scored, step.survivors, seconds, self._team.size)
                best = recorder.read(step.survivors[0], 1).utility[0] if len(step.survivors) else np.nan
                self._observer.generation(generation, evaluations, best, step if isinstance(step, Batch) else batch)
                self._stop.has_advanced = True
            generation += 1
        assert isinstance(step, Outcome)
        return step

    def _count_failures(self, scored: Scored) -> None:
        if scored.failure and not self._failed:
            self._observer.note(f"A design failed and is left out of the selection: {scored.failure}")
        self._failed += int(np.isnan(scored.utility).sum())

    def finish(self, recorder: Recorder, outcome: Outcome) -> None:
        started = time.perf_counter()
        self._observer.rescoring(len(outcome.finalists))
        verdict = drive(judge(self._plan.study, self._plan.settings, outcome.finalists), self._score)
        notes = [*verdict.estimate.warnings, *self.notes, *outcome.notes]
        if self._failed:
            notes.append(f"{self._failed:,} designs failed (NaN or an impossible value) and were never selected.")
        summary = {
            "estimator": verdict.estimate.estimator,
            "finalist_estimator": str(verdict.scoring),
            "converged": outcome.converged,
            "notes": notes,
        }
        recorder.finish(verdict, summary, time.perf_counter() - started + self._selection_seconds, self._team.size)


def _replayed(recorder: Recorder, batch: Batch, first: int) -> Scored:
    scored = recorder.read(first, len(batch.designs))
    unrefined = np.broadcast_to(batch.steps, len(batch.designs)) == 0
    if scored.designs.shape != batch.designs.shape or not np.allclose(
        scored.designs[unrefined], batch.designs[unrefined]
    ):
        raise InputError(
            f"{recorder.path}: cannot be resumed, because the search no longer proposes the designs it holds. "
            "Use the package versions named in the file, or start again with --overwrite."
        )
    return scored
