"""The numbers of points under a budget: a search at each of several, in which the budget sets the subjects.

Every rank takes the same steps, since each gets every result.
"""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..design.arms import read_arms
from ..errors import InputError
from ..folders import make_folder, require_replaceable
from ..history.reader import History
from ..history.result import Result
from ..history.solves import solves_path
from ..history.tables import with_error
from ..run.consistency import AnotherRunError
from ..run.loop import Launch, OpenPointsError, run
from ..run.observer import Brief, Observer
from ..run.plan import Plan
from ..run.recorder import is_own_history
from ..run.stopping import Stop
from ..run.world import World
from ..search.settings import LEAST_EFFORT

Counts = tuple[int, ...]  # of the schedules whose number of points is open
_PATIENCE = 2  # numbers past the best, since whole subjects make the utility jagged
_SPREAD = 8  # of the numbers that are tried first, as a share of the most
_COMPARING_EFFORT = 1 / 4  # numbers of points differ by more than such a search falls short. The best gets a whole one
_MOST_NOTED = 8


def run_study(
    make_plan: Callable[[], Plan], launch: Launch, world: World, observer: Observer, stop: Stop
) -> Result | None:
    """As `run`, for any study."""
    with suppress(OpenPointsError):
        return run(make_plan, launch, world, observer, stop)
    return _BudgetSearch(make_plan, launch, world, stop).run(observer)


class _InterruptedError(Exception):
    pass


class _BudgetSearch:
    def __init__(self, make_plan: Callable[[], Plan], launch: Launch, world: World, stop: Stop) -> None:
        self._launch = launch
        self._world = world
        self._stop = stop
        self._brief = Brief()
        self._results: dict[Counts, Result | None] = {}  # None where the study is refused
        self._refusal: InputError | None = None
        world.on_every_rank(lambda: self._read(make_plan()), "")

    def _read(self, plan: Plan) -> None:
        space = plan.problem.space
        self._plan = plan
        self._out = self._launch.out(plan)
        self._open = [unit for unit in space.units if space.open_points[unit.arm][unit.response]]
        self._most = np.array([unit.schedule.points for unit in self._open])
        if plan.problem.model.has_spare_points:
            self._most = np.array([1 + len(unit.schedule.fixed) for unit in self._open])
        self._begun: Counts | None = None
        if self._out is None or self._world.rank:
            return
        if self._launch.overwrite:
            require_replaceable(self._out, plan.problem.recipe.inputs, is_own_history)
        elif self._out.exists():
            self._begun = self._stored(self._out)

    def _settings(self, counts: Counts) -> dict[str, Any]:
        responses = self._plan.problem.space.responses
        units = self._plan.problem.space.units
        chosen = {(unit.arm, unit.response): count for unit, count in zip(self._open, counts, strict=True)}
        arms = [dict(arm.values) for arm in read_arms(self._plan.problem.table.table("design"))]
        for number in {arm for arm, _ in chosen}:
            points = [chosen.get((x.arm, x.response), x.schedule.points) for x in units if x.arm == number]
            arms[number]["points"] = dict(zip(responses, points, strict=True)) if responses else points[0]
        return {"design.arms": arms}

    def _run(self, counts: Counts, launch: Launch, observer: Observer, effort: float = 1.0) -> Result | None:
        """With this share of the study's own effort."""
        settings = self._settings(counts)
        if effort < 1 and self._plan.algorithm == "adaptive":
            settings["search.effort"] = max(effort * self._plan.settings.effort, LEAST_EFFORT)
        return run(lambda: self._plan.with_settings(settings), launch, self._world, observer, self._stop)

    def _path(self, counts: Counts) -> Path:
        return self._folder / f"points-{'-'.join(map(str, counts))}.nc"

    @property
    def _lender(self) -> Path | None:
        return next((result.path for result in self._results.values() if result), self._launch.lender)

    def _utility(self, counts: Counts) -> float:
        if counts not in self._results:
            started = time.monotonic()
            try:
                launch = replace(self._launch, out=lambda _: self._path(counts), lender=self._lender)
                result = self._run(counts, launch, self._brief, _COMPARING_EFFORT)
                if result is None or not result.finished:
                    raise _InterruptedError
            except AnotherRunError:
                raise
            except InputError as error:
                self._refusal = self._refusal or error  # too few points, perhaps, or no room for a gap
                result = None
            self._results[counts] = result
            if result and self._world.rank == 0 and time.monotonic() > started + 1:
                self._brief.say(self._line(counts))
        found = self._results[counts]
        return found.utility if found else -math.inf

    def _line(self, counts: Counts) -> str:
        result = self._results[counts]
        assert result is not None
        value = with_error(result.utility, result.standard_error or math.nan)
        return f"{' and '.join(map(str, counts))} point{'s' * (counts != (1,))}: {value}"

    def _common(self, count: int) -> Counts:
        return tuple(np.minimum(count, self._most).tolist())

    def _climbed(self, count: int, step: int) -> int:
        """The best number that all schedules share, among steps of this length from `count`."""
        for direction in (-step, step):
            trial = count + direction
            while 1 <= trial <= self._most.max():
                if self._utility(self._common(trial)) > self._utility(self._common(count)):
                    count = trial
                elif (trial - count) // direction >= _PATIENCE and self._utility(self._common(count)) > -math.inf:
                    break
                trial += direction
        return count

    def _neighbours(self, counts: Counts) -> Iterator[Counts]:
        """Schedules that are alike but for their order count once."""
        space = self._plan.problem.space
        are_alike = not space.has_own_size and not space.responses
        for change in np.vstack([-np.eye(len(counts), dtype=int), np.eye(len(counts), dtype=int)]):
            trial = counts + change
            if (trial >= 1).all() and (trial <= self._most).all():
                yield tuple(sorted(trial.tolist()) if are_alike else trial.tolist())

    def _best(self) -> Counts:
        most = int(self._most.max())
        count = (most + 1) // 2
        self._utility(self._common(count))
        step = 2 ** max(0, (most // _SPREAD).bit_length() - 1)
        while step:
            count = self._climbed(count, step)
            step //= 2
        best = self._common(count)
        while self._utility(other := max(self._neighbours(best), key=self._utility, default=best)) > self._utility(
            best
        ):
            best = other
        if self._results[best] is None and self._refusal:
            raise self._refusal
        return best

    def _stored(self, path: Path) -> Counts:
        """Those of the run that this file holds, which is refused later if it is another."""
        counts = list(self._common(int(self._most.max())))
        with History(path) as history, suppress(KeyError, TypeError, IndexError):
            for place, unit in enumerate(self._open):
                points = history.settings["design"]["arms"][unit.arm]["points"]
                counts[place] = list(points.values())[unit.response] if isinstance(points, dict) else points
        return tuple(counts)

    def run(self, observer: Observer) -> Result | None:
        """The searches are kept in a folder beside the history until that is finished, so that they resume."""
        out = self._out
        launch = replace(self._launch, out=lambda _: out)
        with ExitStack() as cleanup:
            temporary = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
            self._folder = out.with_name(f"{out.name}.budget") if out else temporary
            stored = self._world.comm.bcast(self._begun) if self._world.size > 1 else self._begun
            if stored is None:
                self._world.on_every_rank(lambda: None if self._world.rank else make_folder(self._folder), "")
                try:
                    stored = self._best()
                except _InterruptedError:
                    return None
                tried = sorted((counts for counts in self._results if self._results[counts]), key=self._utility)
                lines = map(self._line, sorted(tried[-_MOST_NOTED:]))
                note = f"The best utility within the budget, with {'; '.join(lines)}."
                launch = replace(launch, lender=self._lender, notes=[note])
            result = self._run(stored, launch, observer)
            if result is not None and result.finished and self._world.rank == 0:
                self._tidy()
            return result

    def _tidy(self) -> None:
        for path in self._folder.glob("points-*.nc"):
            if is_own_history(path):
                path.unlink()
                solves_path(path).unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()
