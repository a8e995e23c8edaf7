"""What a design teaches: each parameter's error, and how many evenly spread points would do as well."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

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
from ..study.features import features_of
from .certificate import certificate
from .errors_after import errors_after
from .power import powers_of

_MOST_TIMES = 20  # the design's own points
_MOST_BYTES = 4e8  # of one score
_FIRST_STEP = 1.25  # as a ratio of sizes; each further step is the square of the last
_CLOSE_ENOUGH = 1.3  # ratio of two sizes between which an accurate score is interpolated
_DRAWS = 1000  # past those of an estimate's repeats
_NOISY_REPEATS = 4  # of a score whose noise can be as large as what many more points add
_SIGNIFICANT = 4.0  # standard errors, which few repeats give only roughly
_RESOLVED = 2  # ratio of sizes that a noisy score must tell apart, for its count to be given
_WHOLE_FROM = 10  # fewer points are given to a tenth

_UNKNOWN = np.empty(0)

Scorer = Callable[[Batch], Scored]


def explain(
    problem: Problem, design: Floats, scoring: Scoring, utility: float, score: Scorer, sds: Floats = _UNKNOWN
) -> Assessment:
    """`scoring` is one that can be trusted at this design, and `sds` are any that came with its estimate."""
    cost = problem.space.cost_of(design)
    if "utility.function" in features_of(problem):
        return Assessment(cost=cost)
    bound, statement = certificate(problem, design, utility)
    assessment = replace(powers_of(problem, design)[0], cost=cost, efficiency_bound=bound, bound_statement=statement)
    assessment = errors_after(problem, design, scoring, sds, assessment)
    name = even_name(problem.space, design)
    can_compare = (
        problem.prior.names
        and problem.model.takes_any_design
        and not (scoring.method.is_a_bound or problem.model.has_spare_points)
    )
    if not (name and utility > problem.goal.negligible and can_compare):
        return assessment
    with suppress(InputError, RunError):  # a model need not take another number of points
        count, most = _even_points(problem, design, scoring, score)
        if math.isnan(count):
            return replace(assessment, even_comparison=f"The scores are too noisy to say how many {name} it is worth.")
        if count > most:
            return replace(assessment, even_comparison=f"It is worth more than {most:,} {name}.")
        count = round(count) if count >= _WHOLE_FROM else round(count, 1)
        name = name.replace("points", "point") if count == 1 else name
        return replace(assessment, even_points=count, even_comparison=f"It is worth as much as {count:,g} {name}.")
    return assessment


def _even_points(problem: Problem, design: Floats, scoring: Scoring, score: Scorer) -> tuple[float, int]:
    """How many, and the most that were tried. The cheap score says where to look, and stands if it is not disproved."""
    schedules = len(problem.space.schedules_of(design))
    accurate = scoring.for_any_size()
    own = max(1, len(design) // schedules)
    affordable = int(_MOST_BYTES // accurate.memory(problem, schedules))
    most = int(min(MAX_POINTS // schedules, _MOST_TIMES * own, max(2 * own, affordable)))
    even = even_design(problem.space, design, own, inset=False)
    if even.shape == design.shape and (np.abs(even - design) <= 1e-9 * np.ptp(even, axis=0)).all():
        return own, most
    lead = _Lead(problem, design, accurate, score)
    count: float = min(own, most)
    if cheap := cheap_scoring(problem) if problem.model.fresh_draws_are_cheap else None:
        cheap_lead = _Lead(problem, design, cheap, score)
        count = _crossing(cheap_lead.mean, int(count), most, 1.0 if lead.repeats > 1 else _CLOSE_ENOUGH)
        size = min(math.ceil(count), most)
        if lead.repeats > 1 and abs(lead.mean(size) - cheap_lead.mean(size)) <= lead.margin(size):
            return count, most
    count = _crossing(lead.mean, min(round(count), most), most, 1.0 if accurate.method.is_cheap else _CLOSE_ENOUGH)
    return (count if lead.resolves(count, most) else math.nan), most


class _Lead:
    """Of so many evenly spread points over the design, on the same draws."""

    def __init__(self, problem: Problem, design: Floats, scoring: Scoring, score: Scorer) -> None:
        self._problem = problem
        self._design = design
        self._scoring = scoring
        self._score = score
        is_noisy = scoring.method.sizes.pace.resolution > 0 and not scoring.method.is_cheap
        self.repeats = _NOISY_REPEATS if is_noisy and not problem.model.solves_in_scores else 1
        self._own = self._scored(design)
        self._even = cache(self._scored_even)

    def _scored(self, points: Floats) -> Scored:
        designs = np.repeat(points[None], self.repeats, axis=0)
        draws = _DRAWS + np.arange(self.repeats)
        return self._score(Batch(designs, self._scoring, "even", draws, purpose=Purpose.ESTIMATE))

    def _scored_even(self, size: int) -> Scored:
        for inset in (False, True):  # a model may fail at a bound, such as time 0
            scored = self._scored(even_design(self._problem.space, self._design, size, inset))
            if not np.isnan(scored.utility).any():
                return scored
        raise RunError("the model fails at evenly spread points")

    def mean(self, size: int) -> float:
        return float(np.mean(self._even(size).utility - self._own.utility))

    def margin(self, size: int) -> float:
        """Within which a lead may be noise."""
        return _SIGNIFICANT * float(np.std(self._even(size).utility - self._own.utility, ddof=1)) / self.repeats**0.5

    def resolves(self, count: float, most: int) -> bool:
        """Whether far fewer points do clearly worse, and far more clearly better."""
        if self.repeats == 1:
            return True
        fewer = int(count / _RESOLVED)
        more = math.ceil(count * _RESOLVED)
        if fewer >= 1 and self.mean(fewer) > -self.margin(fewer):
            return False
        return more > most or self.mean(more) > self.margin(more)


def _crossing(lead: Callable[[int], float], size: int, most: int, close: float) -> float:
    """The size, interpolated, at which the lead is 0; past `most` if none reaches that."""
    below = above = None
    step = _FIRST_STEP
    while True:
        value = lead(size)
        if value >= 0:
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
            return below[0] * (above[0] / below[0]) ** (below[1] / (below[1] - above[1]))
        else:
            size = min(max(round(math.sqrt(below[0] * above[0])), below[0] + 1), above[0] - 1)
        step = min(step * step, 4.0)
