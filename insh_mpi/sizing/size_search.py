"""Which sizes to search at, and the searches. Every rank takes the same steps, since each gets every result."""

import math
import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..design.arms import read_arms, states_its_points
from ..design.shares import in_whole_numbers
from ..errors import InputError
from ..folders import OutputFolder, is_recorded, make_folder, require_replaceable
from ..history.reader import History, read_result
from ..history.result import Result
from ..inputs.table import merged
from ..problem.problem import Problem
from ..report.released import is_plain_figure
from ..report.style import figure_files
from ..run.loading import Study, read_recipe
from ..run.loop import Launch, run
from ..run.observer import Observer
from ..run.plan import Plan
from ..run.recorder import is_own_history
from ..run.stopping import Stop
from ..run.world import World
from .table import Sizes, sizes_of
from .target import Target

_SAMPLED_SIZES = 6  # in a range, before it is narrowed down
_USUAL_SUBJECTS = 10_000  # the length of the range, where a power is asked for without one
_TABLE = "size.csv"
_FIGURE = "size.png"
_SECONDS_TO_DRAW = 60


@dataclass(frozen=True)
class Question:
    study: Study | str | Path
    points: Sequence[int] | None
    subjects: Sequence[int] | None
    rse_percent: float | None
    utility: float | None
    parameters: Sequence[str]
    settings: Mapping[str, Any]
    seed: int | None
    power: float | None = None

    def __str__(self) -> str:
        """What decides the sizes that are searched."""
        asked = {
            name: getattr(self, name)
            for name in ("points", "subjects", "rse_percent", "utility", "power", "parameters")
        }
        given = {name: value for name, value in asked.items() if value is not None}
        return ", ".join(
            f"{name}={value}" for name, value in given.items() if isinstance(value, range) or np.size(value)
        )


def _takes_the_usual_points(problem: Problem) -> list[bool]:
    return [not states_its_points(arm) for arm in read_arms(problem.table.table("design"))]


def _size_settings(problem: Problem, varied: str, size: int) -> dict[str, Any]:
    space = problem.space
    if varied == "points":
        if not any(_takes_the_usual_points(problem)):
            problem.table.fail("design.arms", "all state their own points. Remove them from the arms that may vary.")
        return {"design.points": dict.fromkeys(space.responses, size) if space.responses else size}
    if space.total_subjects:
        return {"design.total_subjects": size}
    if space.has_own_size and all(space.has_own_size):
        sizes = in_whole_numbers(size * space.arm_sizes / space.arm_sizes.sum()) if space.has_unequal_sizes else size
        arms = zip(problem.table.table("design").items("arms"), np.resize(sizes, len(space.arms)), strict=True)
        return {"design.arms": [merged(arm, {"subjects": int(count)}) for arm, count in arms]}
    if space.has_unequal_sizes and not any(space.has_own_size):
        shares = space.arm_sizes / space.arm_sizes.sum()
        return {"design.subjects": in_whole_numbers(size * shares).astype(int).tolist()}
    return {"design.subjects": size}


def _meaning(problem: Problem, varied: str) -> str:
    space = problem.space
    arms = len(space.arms)
    if varied == "subjects" and len(set(space.has_own_size)) > 1 and not space.total_subjects:
        return "subjects in each arm that states none"
    if varied == "points" and not all(_takes_the_usual_points(problem)):
        return "points in each arm that states none"
    if varied == "subjects" and (space.total_subjects or space.has_unequal_sizes):
        return "subjects in all"
    return varied + " for each response" * (varied == "points" and bool(space.responses)) + " in each arm" * (arms > 1)


class SizeSearch:
    def __init__(self, question: Question, world: World, observer: Observer, stop: Stop) -> None:
        """Collective."""
        self._question = question
        self._world = world
        self._observer = observer
        self._stop = stop
        world.on_every_rank(self._check, str(question))
        self._results: dict[int, Result] = {}
        self._output: OutputFolder | None = None  # on rank 0
        self.name = f"{self._problem.name}-{self._varied}"

    def _check(self) -> None:
        question = self._question
        self._problem = self._plan({}).problem
        space = self._problem.space
        if space.budget:
            self._problem.table.fail("design.budget", "chooses the size itself. Use run, or remove the budget.")
        if question.power is not None and question.points is None and question.subjects is None:
            is_total = _meaning(self._problem, "subjects") == "subjects in all"
            least = int(space.allocation.lower.sum()) if space.allocation else 1
            fewest = max(least, 2 * len(space.arms)) if is_total else 2
            if is_total and not space.allocation:
                fewest = math.ceil(2 * space.arm_sizes.sum() / space.arm_sizes.min())
            question = replace(question, subjects=range(fewest, fewest + _USUAL_SUBJECTS))
        if (question.points is None) == (question.subjects is None):
            raise InputError("give the sizes to try, as either points or subjects, such as --points 4:24.")
        self._varied = "points" if question.subjects is None else "subjects"
        sizes = question.points if question.subjects is None else question.subjects
        assert sizes is not None
        self._is_searched_whole = not isinstance(sizes, range) or sizes.step < 0
        if isinstance(sizes, range):  # never written out, since it may be far past any limit
            self._sizes: Sequence[int] = sizes if sizes.step > 0 else sizes[::-1]
        else:
            self._sizes = sorted(set(np.ravel(sizes).tolist()))
        if not self._sizes:
            raise InputError(f"the range of {self._varied} is empty. Put the smaller number first.")
        self._target = Target.checked(
            self._problem, question.rse_percent, question.utility, question.power, question.parameters
        )
        for size in (self._sizes[0], self._sizes[-1]):  # so that an impossible one shows at once
            self._plan(_size_settings(self._problem, self._varied, size))

    def _plan(self, sizes: Mapping[str, Any]) -> Plan:
        question = self._question
        return Plan(read_recipe(question.study), None, None, {**question.settings, **sizes}, question.seed)

    def run(self, folder: Path | None, overwrite: bool) -> Sizes | None:
        """`folder` gets the histories, the table and the figure. None if a signal or a time limit stopped it."""
        self._world.on_every_rank(partial(self._check_folder, folder, overwrite), "")
        with ExitStack() as cleanup:
            kept = folder or Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
            if self._world.rank == 0 or folder is not None:
                make_folder(kept)
            while (size := self._next_size()) is not None:
                if not self._search(size, kept, overwrite):
                    return None
        results = dict(sorted(self._results.items()))
        if self._varied == "subjects":
            self._target.require_reachable(results[max(results)], self._problem.recipe.origin)
        if folder is None:
            results = {size: replace(result, path=None) for size, result in results.items()}
        sizes = sizes_of(results, _meaning(self._problem, self._varied), self._target, self._sizes[0])
        if self._output is not None:
            self._output.write({_TABLE: sizes.csv().encode(), **figure_files(sizes.figures(), "png")})
        return sizes

    def _check_folder(self, folder: Path | None, overwrite: bool) -> None:
        """No search starts if a file that a later one needs is the user's."""
        if folder is None or self._world.rank:
            return
        inputs = self._problem.recipe.inputs
        self._output = OutputFolder(folder, inputs, self._released_files(folder))
        self._output.check([_TABLE, _FIGURE])
        for path in folder.iterdir():
            match = re.fullmatch(rf"{self._varied}-([1-9]\d*)\.nc", path.name)
            if not match or int(match[1]) not in self._sizes:
                continue
            if overwrite:
                require_replaceable(path, inputs, is_own_history)
            else:
                with History(path):  # which refuses what is no history
                    pass

    def _released_files(self, folder: Path) -> list[str]:
        """Release 1.1 kept no list of its files. Its table is known by following from the histories beside it."""
        table = folder / _TABLE
        if is_recorded(table):
            return []
        with suppress(OSError, ValueError):
            text = table.read_bytes().decode()
            sizes = [int(line.partition(",")[0]) for line in text.splitlines()[1:]]
            results = {size: read_result(folder / f"{self._varied}-{size}.nc") for size in sizes}
            if text == Sizes(results, None, self._varied, "", self._target).csv():
                written = table.stat().st_mtime
                has_figure = is_plain_figure(folder / _FIGURE, written, written + _SECONDS_TO_DRAW)
                return [_TABLE, _FIGURE] if has_figure else [_TABLE]
        return []

    def _search(self, size: int, folder: Path, overwrite: bool) -> bool:
        latest = next(reversed(self._results.values())).path if self._results else None
        launch = Launch(lambda _: folder / f"{self._varied}-{size}.nc", overwrite, lender=latest)
        make_plan = partial(self._plan, _size_settings(self._problem, self._varied, size))
        result = run(make_plan, launch, self._world, self._observer, self._stop)
        if result is None or not result.finished:
            return False
        self._target.require_defined(result)
        self._results[size] = result
        if self._world.rank == 0:
            self._observer.say(f"{size:,} {self._varied}: {self._target.progress(result)}")
        return True

    def _next_size(self) -> int | None:
        """A list is searched whole. A range is sampled, and then narrowed down to the first size that is enough."""
        sizes = self._sizes
        results = self._results
        sampled = sizes
        if not self._is_searched_whole and len(sizes) > _SAMPLED_SIZES:
            sampled = [self._nearest(x) for x in np.geomspace(sizes[0], sizes[-1], _SAMPLED_SIZES)]
        if not self._is_searched_whole and self._target.power and any(map(self._target.is_met, results.values())):
            sampled = ()  # larger ones would only show a power of 1
        if waiting := [size for size in sampled if size not in results]:
            return waiting[0]
        enough = min((size for size, result in results.items() if self._target.is_met(result)), default=sizes[0])
        too_few = max((size for size in results if size < enough), default=enough)
        between = sizes[sizes.index(too_few) + 1 : sizes.index(enough)]
        if not len(between):
            return None
        short, spare = (self._target.excess(results[size]) for size in (too_few, enough))
        share = short / (short - spare) if math.isfinite(short) and len(results) % 4 else 0.5
        return min(max(self._nearest(too_few * (enough / too_few) ** share), between[0]), between[-1])

    def _nearest(self, size: float) -> int:
        assert isinstance(self._sizes, range)
        return self._sizes[round((size - self._sizes[0]) / self._sizes.step)]
