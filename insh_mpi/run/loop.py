"""The one loop that joins a search, the ranks and the history."""

import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..assess.design_notes import design_notes
from ..assess.explain import explain
from ..assess.preflight import preflight, require_enough_points
from ..assess.verdict import judge
from ..errors import InputError
from ..executor import Stopped, watched_by, working_with
from ..folders import is_same_file, require_replaceable
from ..history.assessment import as_json
from ..history.reader import History
from ..history.result import Result
from ..history.solves import SolveFile, may_hold_solves, solves_path
from ..inputs.capture import NOT_KEPT
from ..posterior.scan import warp_of
from ..problem.fingerprint import unrepeatable
from ..problem.problem import Problem
from ..search.batch import Batch, Scored, drive
from ..search.methods import search_for
from ..search.pool import Outcome
from ..seeds import Purpose, stream
from .consistency import check_same_run
from .dispatcher import Dispatcher, answer_to_the_roll
from .forecast import look_ahead, tell_if_slow_to_check
from .observer import Observer
from .parallel import Team, together
from .plan import Plan
from .recorder import Recorder, is_own_history
from .stopping import Stop, slurm_seconds_left
from .world import World

_RANKS_AN_EFFORT = 4  # at effort 1, a generation has 2 to 8 designs that take long
_ALL_DIGITS = 15
_CALLS_NAMED = 3
_SECONDS_A_STEP = 1e3  # for dealing: a refined design costs more than any other


@dataclass(frozen=True)
class Launch:
    """How to carry a plan out."""

    out: Callable[[Plan], Path | None]
    overwrite: bool = False
    walltime: float | None = None
    fill_ranks: bool = False
    lender: Path | None = None  # the history of the same model, whose solves this run starts with
    notes: Sequence[str] = ()  # to go with its result


class OpenPointsError(InputError):
    """A budget leaves the number of points open, and one run has only one. `sizing/budget.py` makes several."""


def run(make_plan: Callable[[], Plan], launch: Launch, world: World, observer: Observer, stop: Stop) -> Result | None:
    """Collective. Every rank gets the same result or error. None: a signal came before the first generation was in."""

    def prepare(team: Team) -> tuple[Problem, object]:
        plan = make_plan()
        return answer_to_the_roll(plan.problem, plan.search, team)

    def lead(team: Team) -> Result | None:
        with observer.attending(), ExitStack() as cleanup, suppress(Stopped):
            plan = make_plan()
            if plan.problem.space.open_points:
                raise OpenPointsError
            return _Leader(plan, launch, team, observer, stop, cleanup).lead()
        return None

    # MPICH sets its own SIGUSR1 handler as it starts, so ours must follow it.
    with stop.on_signals():
        result = together(world, stop, prepare, lead)
    if stop.insists and stop.give_up is None:
        raise KeyboardInterrupt
    return result


class _Leader:
    """Rank 0's part in a run: its files, and the order of its phases."""

    def __init__(
        self, plan: Plan, launch: Launch, team: Team, observer: Observer, stop: Stop, cleanup: ExitStack
    ) -> None:
        self._plan = plan
        self._launch = launch
        self._team = team
        self._observer = observer
        self._stop = stop
        self._cleanup = cleanup
        self._kept = launch.out(plan)
        self._path = self._kept or Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "run.nc")
        self._resuming = self._path.exists() and not launch.overwrite
        if launch.overwrite:
            require_replaceable(self._path, plan.problem.recipe.inputs, is_own_history)
        recipe = plan.problem.recipe
        self._lender = launch.lender or (recipe.history if recipe.fingerprint else None)
        self._dispatcher = Dispatcher(plan.problem, plan.seed, observer, team)
        cleanup.enter_context(working_with(self._dispatcher))
        self._recorder: Recorder | None = None
        self._rank_notes: list[str] = []
        self._since = stop.started  # the start of the time that no generation has taken on yet
        if launch.walltime is not None:
            stop.limit(launch.walltime, "the wall time", since_start=True)
        stop.limit(slurm_seconds_left(), "SLURM's time limit", since_start=False)

    def lead(self) -> Result | None:
        plan = self._plan
        observer = self._observer
        with suppress(Stopped):  # then no rank will score anything
            self._rank_notes = self._dispatcher.call_the_roll(plan.search)
        for note in self._rank_notes:
            observer.note(note)
        if self._resuming:
            with History(self._path) as history:
                if history.attributes.get("effort_from_ranks"):
                    search = history.settings["search"]
                    plan.take_effort({key: search[key] for key in ("effort", "persistence") if key in search})
                check_same_run(history, plan)
                if history.finished:
                    observer.note(f"{self._path} holds this run, finished. Use --overwrite to run it again.")
                    return history.result()
        elif self._launch.fill_ranks and self._team.size > _RANKS_AN_EFFORT:
            plan.take_effort({"effort": min(self._team.size / _RANKS_AN_EFFORT, 1000), "persistence": 1.0})
        if self._team.why_alone:
            observer.note(self._team.why_alone)
        if self._kept and any(NOT_KEPT in text for text in plan.files.values()):
            observer.note(f"{self._path} cannot hold all of this model's source. To analyse it, pass study= as well.")
        try:
            with watched_by(self._team.alarms.check):
                self._work()
        except Stopped as stopped:
            self._stop.due()
            remedy = "Run the same command again to continue." if self._kept else "To resume a run, give it out=."
            observer.note(f"Stopped by {self._stop.reason}. {remedy}")
            for call in [f"It was {stopped}"] if str(stopped) else self._team.cut_calls[:_CALLS_NAMED]:
                observer.note(f"{call}.")
            self._save_time()
        except InputError:
            is_input = any(is_same_file(self._path, other) for other in plan.problem.recipe.inputs)
            if self._recorder and not self._recorder.count and not is_input:
                self._path.unlink()  # so that the corrected study is not refused as another run
            raise
        if not self._open().count and not self._stop.timed_out:
            return None
        with History(self._path) as history:
            return replace(history.result(blank_allowed=True), path=self._kept)

    def _open(self) -> Recorder:
        """No file is touched before the checks are done, or before a costly model's solves need one."""
        if self._recorder is None:
            plan = self._plan
            path = self._path
            recorder = Recorder.resume(path) if self._resuming else Recorder.create(path, plan, self._launch.overwrite)
            self._recorder = self._cleanup.enter_context(closing(recorder))
            self._since -= recorder.spent
            if not self._resuming:
                self._start_solves()
            if plan.problem.model.keeps_results and self._kept:
                self._dispatcher.solves = SolveFile(solves_path(path))
                self._dispatcher.on_solved = self._on_solved
            self._observer.began(plan, path, self._team.size, recorder.count)
        return self._recorder

    def _start_solves(self) -> None:
        """A new run has none, unless it takes its study from an earlier one."""
        own = solves_path(self._path)
        source = solves_path(self._lender) if self._lender else None
        with suppress(OSError):
            if may_hold_solves(own) and (source is None or source.resolve() != own.resolve()):
                own.unlink(missing_ok=True)
                if source is not None and self._kept and may_hold_solves(source):
                    shutil.copyfile(source, own)

    def _on_solved(self) -> None:
        self._stop.has_advanced |= not self._stop.one_generation
        self._save_time()

    def _save_time(self) -> None:
        self._open().spend(time.monotonic() - self._since, self._team.size)

    def _try_and_open(self) -> None:
        model = self._plan.problem.model
        self._dispatcher.try_model()
        if model.solves_in_scores:
            self._dispatcher.announce()
        if model.keeps_results:
            self._open()

    def _work(self) -> None:
        plan = self._plan
        observer = self._observer
        if self._resuming or self._lender:
            self._try_and_open()
        else:
            self._dispatcher.begin(self._try_and_open)
        unrepeated = unrepeatable(plan.problem, plan.fingerprint)
        problem = self._dispatcher.prepare()
        if problem.model.solves_in_scores:
            self._dispatcher.compare_copies()
        tell_if_slow_to_check(problem, self._team.size, observer)
        observer.working("checking the model")
        notes = preflight(problem, problem.probes)
        require_enough_points(problem)
        problem.goal.require_hope(problem.prior, problem.table)
        for key in unrepeated:
            notes.append(f"{key} is random apart from rng, so the seed does not fix this result. Draw from rng.")
        for key in plan.unused_keys:
            observer.note(f"search.{key} has no effect on this search ({plan.label}).")
        self._dispatcher.room.check_starts(problem, plan.settings)
        self._search = search_for(problem, plan.algorithm, plan.settings, stream(plan.seed, Purpose.PROPOSE))
        first = next(self._search)
        look_ahead(problem, plan, first, self._dispatcher.room, self._team.size, observer)
        recorder = self._open()
        observer.say_indented(problem.describe_update())
        observer.checked(notes)
        self._costs: dict[int, float] = {}
        self._failed = 0
        self._finish(recorder, self._generations(recorder, first), [*notes, *self._rank_notes, *self._launch.notes])

    def _score(self, batch: Batch, first: int = 0) -> Scored:
        if self._stop.due():
            raise Stopped
        self._dispatcher.room.check(self._dispatcher.problem, batch.scoring, batch.designs.shape[1])
        parents = np.broadcast_to(batch.parents, len(batch.designs))
        usual = sum(self._costs.values()) / max(len(self._costs), 1)
        costs = np.array([self._costs.get(parent, usual) for parent in parents.tolist()])
        return self._dispatcher.score(batch, first, costs + _SECONDS_A_STEP * np.asarray(batch.steps))

    def _generations(self, recorder: Recorder, step: Batch | Outcome) -> Outcome:
        """A resumed run replays the stored scores through the search, which brings it back to the same state."""
        generation = evaluations = 0
        while isinstance(batch := step, Batch):
            started = time.monotonic()
            stored = evaluations < recorder.count
            scored = _replayed(recorder, batch, evaluations) if stored else self._score(batch, evaluations)
            seconds = time.monotonic() - started
            self._count_failures(scored)
            try:
                step = self._search.send(scored)
            except StopIteration as end:
                step = end.value
            known = self._costs | dict(zip(scored.evaluations.tolist(), scored.seconds.tolist(), strict=True))
            self._costs = {number: known.get(number, 0.0) for number in step.survivors.tolist()}
            evaluations += len(scored.utility)
            if not stored:
                scoring = min(float(scored.seconds.sum()) / self._team.size, seconds)
                timings = (time.monotonic() - self._since - seconds, scoring, seconds - scoring)
                recorder.append(generation, batch, scored, step.survivors, timings, self._team.size)
                self._since = time.monotonic()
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

    def _finish(self, recorder: Recorder, outcome: Outcome, early_notes: list[str]) -> None:
        self._observer.rescoring(len(outcome.finalists))
        problem = self._dispatcher.problem
        verdict = drive(judge(problem, self._plan.settings, outcome), self._score)
        design = verdict.finalists.designs[verdict.winner]
        if problem.model.key in self._plan.fingerprint["outputs"]:
            self._dispatcher.compare_copies_at(design)
        notes = [*verdict.estimate.warnings, *design_notes(problem, design), *outcome.notes, *early_notes]
        if self._failed:
            notes.append(f"{self._failed:,} designs failed (NaN or an impossible value) and were never selected.")
        summary = {
            "estimator": verdict.estimate.estimator,
            "finalist_estimator": str(verdict.scoring),
            "worth": as_json(
                explain(problem, design, verdict.trusted, verdict.estimate.utility, self._score, verdict.sds)
            ),
            "converged": outcome.converged,
            "notes": notes,
            "digits": _digits(problem, design),
        }
        recorder.finish(verdict, summary, time.monotonic() - self._since, self._team.size)


def _digits(problem: Problem, design: Floats) -> list[int]:
    """A candidate is shown as it was given."""
    return [_ALL_DIGITS] * design.shape[1] if problem.space.is_listed else warp_of(problem).digits(design)


def _replayed(recorder: Recorder, batch: Batch, first: int) -> Scored:
    scored = recorder.read(first, len(batch.designs))
    unrefined = np.broadcast_to(batch.steps, len(batch.designs)) == 0
    if scored.designs.shape != batch.designs.shape or not np.allclose(
        scored.designs[unrefined], batch.designs[unrefined], rtol=1e-9, atol=1e-9 * np.ptp(batch.designs, axis=(0, 1))
    ):
        raise InputError(
            f"{recorder.path}: cannot be resumed, because the search no longer proposes the designs it holds. "
            "Use the package versions named in the file, or start again with --overwrite."
        )
    return scored
