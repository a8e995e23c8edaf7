"""What a design teaches: each parameter's error, and how many evenly spread points would do as well."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..arrays import Floats
from ..design.even import even_design, even_name
from ..design.space import MAX_POINTS
from ..errors import InputError, RunError
from ..estimators.estimator import Scoring
from ..history.assessment import Assessment
from ..problem.problem import Problem
from ..search.batch import Batch, Scored
from ..seeds import Purpose
from ..study.choice import cheap_scoring
from .errors_after import errors_after

_MOST_TIMES = 20  # the design's own points
_MOST_BYTES = 4e8  # of one score
_FIRST_STEP = 1.25  # as a ratio of sizes; each further step is the square of the last
_CLOSE_ENOUGH = 1.3  # ratio of two sizes between which an accurate score is interpolated
_DRAWS = 1000  # past those of an estimate's repeats
_WHOLE_FROM = 10  # fewer points are given to a tenth

Scorer = Callable[[Batch], Scored]


def explain(problem: Problem, design: Floats, scoring: Scoring, utility: float, score: Scorer) -> Assessment:
    """`scoring` is one that can be trusted at this design."""
    if not problem.prior.names:
        return Assessment()
    assessment = errors_after(problem, design, scoring)
    name = even_name(problem.space, design)
    if not name or not utility > problem.goal.negligible:
        return assessment
    with suppress(InputError, RunError):  # a model need not take another number of points
        count, most = _even_points(problem, design, scoring, score)
        if count > most:
            return replace(assessment, even_comparison=f"It is worth more than {most:,} {name}.")
        count = round(count) if count >= _WHOLE_FROM else round(count, 1)
        name = name.replace("points", "point") if count == 1 else name
        return replace(assessment, even_points=count, even_comparison=f"It is worth as much as {count:,g} {name}.")
    return assessment


def _even_points(problem: Problem, design: Floats, scoring: Scoring, score: Scorer) -> tuple[float, int]:
    """How many, and the most that were tried. The cheap score only says where to look."""
    schedules = len(problem.space.schedules_of(design))
    accurate = scoring.for_any_size()
    count: float = max(1, len(design) // schedules)
    affordable = int(_MOST_BYTES // accurate.memory(problem, schedules))
    most = int(min(MAX_POINTS // schedules, _MOST_TIMES * count, max(2 * count, affordable)))

    def utility(by: Scoring, points: Floats) -> float:
        return float(score(Batch(points[None], by, "even", _DRAWS, purpose=Purpose.ESTIMATE)).utility[0])

    def of_even(by: Scoring, size: int) -> float:
        for inset in (False, True):  # a model may fail at a bound, such as time 0
            if not math.isnan(value := utility(by, even_design(problem.space, design, size, inset))):
                return value
        raise RunError("the model fails at evenly spread points")

    cheap = cheap_scoring(problem) if problem.model.fresh_draws_are_cheap else None
    for by in (cheap, accurate) if cheap else (accurate,):
        close = 1.0 if by.method.is_cheap and by is accurate else _CLOSE_ENOUGH
        count = _crossing(partial(of_even, by), utility(by, design), min(round(count), most), most, close)
    return count, most


def _crossing(utility_of: Callable[[int], float], target: float, size: int, most: int, close: float) -> float:
    """The size, interpolated, whose utility is the target; past `most` if none reaches it."""
    below = above = None
    step = _FIRST_STEP
    while True:
        value = utility_of(size)
        if value >= target:
            above = (size, value)
        else:
            below = (size, value)
        if above is None:
            if size == most:
                return most + 1
            size = min(most, math.ceil(size * step))
        elif below is None:
            if size == 1:
                return 1
            size = max(1, int(size / step))
        elif above[0] <= max(below[0] + 1, close * below[0]):
            return below[0] * (above[0] / below[0]) ** ((target - below[1]) / (above[1] - below[1]))
        else:
            size = min(max(round(math.sqrt(below[0] * above[0])), below[0] + 1), above[0] - 1)
        step = min(step * step, 4.0)
