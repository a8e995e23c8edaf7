"""The best approximate design, whose points have weights. No exact design beats it, and rounding it gives a start."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, power_of_two
from ..design.space import Space
from ..errors import RunError
from ..estimators.estimator import Estimator, Method, Scoring
from ..estimators.fisher import Fisher
from ..estimators.weights import Additive, Group, Weights, optimal_weights
from ..model.failures import failures
from ..posterior.scan import warp_of
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from ..study.choice import exact_method
from ..study.combinations import SUM_OVER_POINTS, allows
from .supports import Box, Support, boxes_of

_MOST_DEMANDS = 48
# Derivatives, as draws × parameters × outcomes × points: of a grid, and of a list that is taken whole.
_GRID_VALUES = 600_000
_LIST_VALUES = 80_000_000
_GRID_POINTS = {True: (2000, 10_000), False: (128, 600)}  # by whether one draw serves: for one factor, and for more
_DRAWS = (16, 256)
_TOLERANCE = {True: 2e-6, False: 3e-4}  # nats
_FINENESS = {True: (1, 1 / 4, 1 / 32), False: (1,)}  # of each refinement of a grid
_MOST_REFINED = 48  # points of the support
_MOST_DENSE_FACTORS = 3


class Demand(NamedTuple):
    """An amount to be spent in these boxes, of which a unit buys `scales` observations."""

    boxes: tuple[Box, ...]
    scales: tuple[float, ...]
    total: float
    most: float = math.inf


@dataclass(frozen=True)
class Relaxation:
    estimator: Estimator
    utility: Additive
    weights: Weights
    points: Floats  # empty where the weights are those of arms
    demands: tuple[Demand, ...] = ()
    groups: tuple[Group, ...] = ()
    is_whole: bool = True  # whether the points are all that there are
    is_sure: bool = True  # whether the bound can be trusted to end a search

    def rounded(self, space: Space, design: Floats) -> Floats:
        """A free part, by systematic sampling, which two close points that share a weight do not upset."""
        design = design.copy()
        boxes = boxes_of(space, design)
        for demand, group in zip(self.demands, self.groups, strict=True):
            own = (group.rows.start <= self.weights.rows) & (self.weights.rows < group.rows.stop)
            support = space.factor_values(self.points[self.weights.rows[own]])
            order = np.lexsort(support.T[::-1])
            shares = self.weights.amounts[own][order].cumsum() / group.total
            for unit in space.units_of(design) if demand.boxes[0].lower != demand.boxes[0].upper else ():
                rows = [row for row in range(unit.rows.start, unit.rows.stop) if boxes[row] == demand.boxes[0]]
                picks = np.searchsorted(shares[:-1], (np.arange(len(rows)) + 0.5) / max(len(rows), 1))
                space.factor_values(design)[rows] = support[order[picks]]
        return space.free(design)


def _demands_of(space: Space, design: Floats) -> tuple[Demand, ...]:
    """Where the arms' sizes are chosen, each has its least, and all share the rest."""
    allocation = space.allocation if space.has_own_shape(design) else None
    boxes = boxes_of(space, design)
    sizes = allocation.lower if allocation else space.arm_subjects(design)
    lengths = [rows.stop - rows.start for rows in space.arms_of(design)]
    totals = defaultdict[Box, float](float)
    caps = defaultdict[Box, float](float)
    spare = defaultdict[Box, float](float)
    for unit in space.units_of(design):
        schedule = unit.schedule
        is_distinct = schedule.distinct or (schedule.has_gap and all(x.discrete for x in schedule.factors))
        for box in dict.fromkeys(boxes[unit.rows]):
            totals[box] += sizes[unit.arm] * boxes[unit.rows].count(box)
            caps[box] += sizes[unit.arm] if is_distinct and box.lower != box.upper else math.inf
            if allocation and allocation.is_chosen[unit.arm]:
                spare[box] = max(spare[box], lengths[unit.arm] / allocation.prices[unit.arm])
    demands = [Demand((box,), (1.0,), total, caps[box]) for box, total in totals.items() if total]
    if allocation and spare:
        demands.append(Demand(tuple(spare), tuple(spare.values()), allocation.spare))
    return tuple(demands)


def relaxation_of(problem: Problem, design: Floats) -> Relaxation | None:
    """For designs of this one's size. None where the equivalence theorem does not apply, or the model fails."""
    space = problem.space
    if not space.coordinates or (method := exact_method(problem)) is None:
        return None
    if all(k < space.layout_columns for _, k in space.coordinates):
        return _relaxed(problem, method, ()) if space.has_own_shape(design) else None
    if not allows(problem, SUM_OVER_POINTS) or len(demands := _demands_of(space, design)) > _MOST_DEMANDS:
        return None
    return _relaxed(problem, method, demands)


@per_problem
def _relaxed(problem: Problem, method: Method, demands: tuple[Demand, ...]) -> Relaxation | None:
    """Without demands, only the arms' sizes are chosen."""
    with np.errstate(all="ignore"), suppress(RunError, np.linalg.LinAlgError):
        found = _OverPoints(problem, method, demands).solved() if demands else _over_arms(problem, method)
        if found and np.isfinite(found.weights.bound) and not failures().count:
            return found
    return None


def _estimator(problem: Problem, method: Method, draws: int, points: Floats) -> Estimator:
    scoring = Scoring(method, 1 if problem.prior.is_local else draws)
    return scoring.build(problem, problem.space.points, stream(0, Purpose.CHECK, 77)).on_fewest_draws(points)


def _weighed(
    problem: Problem,
    utility: Additive,
    groups: list[Group],
    scales: Floats,
    is_exact: bool,
    start: tuple[Ints, Floats] | None,
) -> Weights:
    def tolerance(value: float) -> float:
        return _TOLERANCE[is_exact] * problem.goal.scale(value)

    return optimal_weights(utility, groups, scales, tolerance, start, 1 if start is None else 1 / 3)


def _over_arms(problem: Problem, method: Method) -> Relaxation | None:
    allocation = problem.space.allocation
    design = problem.probes[0]
    estimator = _estimator(problem, method, problem.affordable(_DRAWS[1]), design)
    if allocation is None or not isinstance(estimator, Fisher):
        return None
    least, chosen = np.flatnonzero(allocation.lower), np.flatnonzero(allocation.is_chosen)
    groups = [Group(slice(k, k + 1), allocation.lower[arm]) for k, arm in enumerate(least)]
    groups.append(Group(slice(len(least), len(least) + len(chosen)), allocation.spare))
    scales = np.r_[np.ones(len(least)), 1 / allocation.prices[chosen]]
    utilities = [x.sum_over_arms(design) for x in (estimator, *estimator.softened())]
    is_exact = not estimator.rests_on
    each = [_weighed(problem, x.among(np.r_[least, chosen]), groups, scales, is_exact, None) for x in utilities]
    return Relaxation(estimator, utilities[0], min(each, key=lambda x: x.bound), design[:0], is_sure=is_exact)


class _OverPoints:
    def __init__(self, problem: Problem, method: Method, demands: tuple[Demand, ...]) -> None:
        self._problem = problem
        self._demands = demands
        space = problem.space
        width = max(problem.prior.size, 1) * problem.model.channels * len(problem.covariates_to_score.weights)
        boxes = list(dict.fromkeys(box for demand in demands for box in demand.boxes))
        trial = _estimator(problem, method, _DRAWS[0], np.concatenate(problem.probes[: 1 + 64 // space.points]))
        self._is_local = not isinstance(trial, Fisher) or trial.draw_count == 1
        each = width * (1 if self._is_local else _DRAWS[0])
        several = len(space.one_arm.factors) > 1
        count = min(_GRID_POINTS[self._is_local][several], max(_GRID_VALUES // each, _GRID_POINTS[False][0]))
        if problem.model.calls_each_setting:
            count = min(count, _GRID_POINTS[False][several])
        listed = space.one_arm.candidates if space.is_listed or not problem.prior.size else None
        if listed is not None and len(listed) * each * len(boxes) <= _LIST_VALUES:
            count = len(listed)
        arguments = space, warp_of(problem), problem.model.jumps
        self._supports = {box: Support(*arguments, box, count, stream(0, Purpose.CHECK, 78)) for box in boxes}
        self._points = {box: support.points for box, support in self._supports.items()}
        total = sum(len(points) for points in self._points.values())
        draws = int(np.clip(power_of_two(_GRID_VALUES / (width * total)), *_DRAWS))
        sample = np.concatenate([points[:: len(points) // 256 | 1] for points in self._points.values()])
        self._estimator = _estimator(problem, method, _DRAWS[0] if self._is_local else draws, sample)

    def _laid_out(self) -> tuple[Floats, list[Group], Floats, list[Box]]:
        """The points of one demand after another, with their groups, scales and boxes."""
        parts = [(box, scale) for x in self._demands for box, scale in zip(x.boxes, x.scales, strict=True)]
        ends = np.cumsum([0, *(sum(len(self._points[box]) for box in x.boxes) for x in self._demands)]).tolist()
        groups = [Group(slice(*ends[k : k + 2]), x.total, x.most) for k, x in enumerate(self._demands)]
        scales = np.concatenate([np.full(len(self._points[box]), scale) for box, scale in parts])
        boxes = [box for box, _ in parts]
        return np.concatenate([self._points[box] for box in boxes]), groups, scales, boxes

    def _refine(self, weights: Weights, boxes: list[Box], fineness: float) -> tuple[Ints, Floats]:
        """Adds points beside those of most weight and of most sensitivity. Returns the weights, in their new rows."""
        starts = np.cumsum([0, *(len(self._points[box]) for box in boxes)])
        seeds = weights.rows[np.argsort(-weights.amounts, kind="stable")[:_MOST_REFINED]]
        added = defaultdict[Box, list[Floats]](list)
        for box, start, stop in zip(boxes, starts, starts[1:], strict=False):
            own = np.r_[
                seeds[(start <= seeds) & (seeds < stop)] - start, weights.sensitivities[start:stop].argsort()[-4:]
            ]
            added[box].append(self._supports[box].beside(self._points[box][own], fineness))
        self._points = {box: np.concatenate([points, *added[box]]) for box, points in self._points.items()}
        shifts = np.cumsum([0, *(len(self._points[box]) for box in boxes)]) - starts
        return weights.rows + shifts[np.searchsorted(starts, weights.rows, side="right") - 1], weights.amounts

    def solved(self) -> Relaxation | None:
        """A singular optimum is approached through softer criteria, whose bounds hold too."""
        problem = self._problem
        estimator = self._estimator
        if isinstance(estimator, Fisher) and not estimator.is_the_goal and estimator.draw_count > 1:
            return None  # the model is not linear after all
        supports = self._supports.values()
        is_whole = all(support.is_whole for support in supports)
        is_exact = not estimator.rests_on
        versions = list(estimator.softened()) or [estimator]
        start = None
        for fineness in (*(() if is_whole else _FINENESS[self._is_local]), 0):
            points, groups, scales, boxes = self._laid_out()
            each = []
            for version in versions:
                utility = version.sum_over(points)
                each.append(_weighed(problem, utility, groups, scales, is_exact, start))
                start = each[-1].rows, each[-1].amounts
            if fineness:
                start = self._refine(each[-1], boxes, fineness)
        smooth = sum(not factor.discrete for factor in problem.space.one_arm.factors)
        is_fine = all(x.is_dense for x in supports) and smooth <= _MOST_DENSE_FACTORS and warp_of(problem).scanned
        weights = each[-1]._replace(bound=min(x.bound for x in each))
        return Relaxation(
            estimator,
            utility,
            weights,
            points,
            self._demands,
            tuple(groups),
            is_whole,
            is_exact and (is_whole or is_fine),
        )
