"""Optimal weights: the best approximate design on a list of points, with the equivalence theorem's bound.

The utility U is concave in the amounts x that the points get. So at any x, with the sensitivities d = ∇U(x), no allowed
v has more than U(x) + d · (v − x). The most of that is the bound, and at the optimum it is U(x) (Kiefer 1974).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..executor import checkpoint

_WORKING = 2048  # points of each kind, the most sensitive and an even sample, among which several rounds are made
_MOST_PASSES = 12  # over all points
_MOST_ROUNDS = 12
_MOST_STEPS = 40  # in a round
_WORK = 1.2e9  # arithmetic operations in all steps: a few tenths of a second
_WORK_A_STEP = 5e5  # that its overhead is worth
_MOST_TURNS = 8  # in which a round's new points are chosen
_NUDGE = 0.1  # of a usual amount, that each gets meanwhile
_WORK_OF_A_HESSIAN = 8e7  # up to which Newton's steps are taken
_DIFFERENCE = 1e-6  # of a usual amount
_FLATTEST = 1e-9  # curvature, as a share of the largest
_REMEMBERED = 10  # values, of which a step need only beat the worst
_HALVINGS = 20


class Additive(ABC):
    """A utility of information that adds over some points."""

    parameters: int

    @abstractmethod
    def among(self, rows: Ints) -> "Additive": ...

    @abstractmethod
    def at(self, rows: Ints | slice, counts: Floats) -> tuple[float, Floats]:
        """With so many observations at these points: the utility, and its derivative in the count at every point."""

    @abstractmethod
    def work(self, count: int) -> float:
        """Of `at`, among so many points."""

    def alone(self) -> Floats | None:
        """Each point's own utility, if no design has more than the sum of its points'."""
        return None


class Group(NamedTuple):
    """Points that share a total."""

    rows: slice
    total: float
    most: float = math.inf  # for one point

    @property
    def fewest(self) -> int:
        """Points that can hold it."""
        return max(1, math.ceil(self.total / self.most))

    def best(self, gains: Floats) -> float:
        """The largest gains · amounts."""
        top = np.sort(gains[self.rows][_largest(gains[self.rows], self.fewest)])[::-1]
        most = min(self.most, self.total)
        return float(top @ np.clip(self.total - most * np.arange(len(top)), 0, most))


class Weights(NamedTuple):
    rows: Ints
    amounts: Floats
    utility: float
    bound: float
    sensitivities: Floats  # of all points


def _largest(values: Floats, count: int) -> Ints:
    if count == 1:
        return values.argmax(axis=0, keepdims=True)
    return np.argpartition(values, -count)[-count:] if count < len(values) else np.arange(len(values))


def _evenly(group: Group, count: int) -> Ints:
    """By the golden ratio, which no grid's period matches."""
    size = group.rows.stop - group.rows.start
    return group.rows.start + (
        np.arange(size) if size <= count else (np.arange(count) * 0.6180339887 % 1 * size).astype(int)
    )


def _projected(values: Floats, groups: Sequence[Group]) -> Floats:
    """The nearest allowed amounts. A group's sum falls piecewise linearly as all its values are pushed down."""
    amounts = np.empty_like(values)
    for group in groups:
        own = values[group.rows] - values[group.rows].max()
        most = min(group.most, group.total)
        bends = np.concatenate([own, own - most])
        order = np.argsort(-bends, kind="stable")
        rising = np.cumsum(np.where(order < len(own), 1, -1))
        bends = bends[order]
        sums = np.concatenate([[0], np.cumsum(rising[:-1] * (bends[:-1] - bends[1:]))])
        amounts[group.rows] = np.clip(own - np.interp(group.total, sums, bends), 0, most)
    return amounts


def _quadratic_step(gradient: Floats, curvature: Floats, members: Floats, lower: Floats, upper: Floats) -> Floats:
    """The best of a concave quadratic within bounds, keeping each group's sum: by the active-set method."""
    step = np.zeros(len(gradient))
    is_free = np.ones(len(gradient), bool)
    for _ in range(4 * len(gradient)):
        slope = gradient - curvature @ step
        sums = members[:, is_free] * curvature[0, 0]
        system = np.block([[curvature[np.ix_(is_free, is_free)], sums.T], [sums, np.zeros((len(sums), len(sums)))]])
        change, prices = np.split(np.linalg.solve(system, np.r_[slope[is_free], np.zeros(len(sums))]), [is_free.sum()])
        room = np.where(change > 0, (upper - step)[is_free], (step - lower)[is_free]) / (np.abs(change) + 1e-300)
        room[members[:, is_free].sum(axis=1) @ members[:, is_free] == 1] = np.inf  # the last of its group cannot move
        step[is_free] += min(room.min(), 1) * change
        if room.min() < 1:
            is_free[np.flatnonzero(is_free)[room.argmin()]] = False
            continue
        pull = gradient - curvature @ step - curvature[0, 0] * prices @ members
        pull = np.where(is_free, 0, np.where(step - lower < upper - step, pull, -pull))
        if pull.max() <= 1e-9 * np.abs(gradient).max():
            break
        is_free[pull.argmax()] = True
    return step


class _Problem(NamedTuple):
    utility: Additive
    groups: Sequence[Group]
    scales: Floats  # the observations that a unit of amount buys at each point

    def among(self, rows: Ints) -> "_Problem":
        """They are in order."""
        groups = [x._replace(rows=slice(*np.searchsorted(rows, [x.rows.start, x.rows.stop]))) for x in self.groups]
        return _Problem(self.utility.among(rows), groups, self.scales[rows])

    def weighed(self, rows: Ints, amounts: Floats) -> Weights:
        value, sensitivities = self.utility.at(rows, amounts * self.scales[rows])
        sensitivities = sensitivities * self.scales
        gap = sum(group.best(sensitivities) for group in self.groups) - float(sensitivities[rows] @ amounts)
        return Weights(rows, amounts, value, value + max(gap, 0), sensitivities)

    def working_set(self, weights: Weights) -> Ints:
        """Its points, with each group's most sensitive and an even sample."""
        tops = [x.rows.start + _largest(weights.sensitivities[x.rows], _WORKING + x.fewest) for x in self.groups]
        return np.unique(np.concatenate([weights.rows, *tops, *(_evenly(x, _WORKING) for x in self.groups)]))

    def widened(self, weights: Weights) -> Ints:
        """Its points and some more. Each new one counts at once, so that the next is not its neighbour."""
        rows, amounts, sensitivities = weights.rows, weights.amounts, weights.sensitivities
        size = self.utility.parameters
        turns = min(size, _MOST_TURNS)
        for turn in range(turns):
            if turn:
                sensitivities = self.utility.at(rows, amounts * self.scales[rows])[1] * self.scales
            sensitivities = sensitivities.copy()
            sensitivities[rows] = -np.inf
            for group in self.groups:
                new = group.rows.start + _largest(sensitivities[group.rows], math.ceil((size + group.fewest) / turns))
                rows = np.r_[rows, new]
                amounts = np.r_[amounts, np.full(len(new), min(group.most, group.total / size) * _NUDGE)]
        return np.unique(rows)


def _placed(weights: Weights, rows: Ints) -> Floats:
    """Its amounts, among these rows."""
    amounts = np.zeros(len(rows))
    amounts[np.searchsorted(rows, weights.rows)] = weights.amounts
    return amounts


class _Solver:
    """Column generation. A few points get Newton's steps, and many spectral projected gradients (Birgin and others)."""

    def __init__(self, tolerance: Callable[[float], float], work: float) -> None:
        self._tolerance = tolerance
        self.work_left = work

    def is_done(self, weights: Weights) -> bool:
        return self.work_left <= 0 or not weights.bound - weights.utility > self._tolerance(weights.utility)

    def solved(self, problem: _Problem, rows: Ints, amounts: Floats, is_whole: bool = True) -> Weights:
        """The bound is the least that any round gave."""
        is_long = is_whole and len(problem.scales) > 4 * _WORKING
        weights = problem.weighed(rows, amounts)
        bound = weights.bound
        for _ in range(_MOST_PASSES if is_long else _MOST_ROUNDS * (1 + 2 * is_whole)):
            if self.is_done(weights._replace(bound=bound)):
                break
            if is_long:
                rows = problem.working_set(weights)
                amounts = _placed(weights, rows)
                inner = self.solved(problem.among(rows), np.flatnonzero(amounts), amounts[amounts > 0], False)
                weights = problem.weighed(rows[inner.rows], inner.amounts)
            else:
                rows = problem.widened(weights)
                amounts = self._ascended(
                    problem.among(rows), _placed(weights, rows), (weights.bound - weights.utility) / 30
                )
                weights = problem.weighed(rows[amounts > 0], amounts[amounts > 0])
            bound = min(bound, weights.bound)
        return weights._replace(bound=bound)

    def _at(self, problem: _Problem, amounts: Floats) -> tuple[float, Floats]:
        checkpoint()
        self.work_left -= _WORK_A_STEP + problem.utility.work(len(amounts))
        value, sensitivities = problem.utility.at(slice(None), amounts * problem.scales)
        return value, sensitivities * problem.scales

    def _newton_step(self, problem: _Problem, amounts: Floats, gradient: Floats) -> Floats:
        """With a Hessian by differences."""
        members = np.array([np.isin(np.arange(len(amounts)), np.r_[x.rows]) for x in problem.groups], float)
        most = np.array([min(x.most, x.total) for x in problem.groups]) @ members
        nudge = _DIFFERENCE * amounts.sum() / len(amounts)
        curvature = (
            np.array([gradient - self._at(problem, amounts + x)[1] for x in nudge * np.eye(len(amounts))]) / nudge
        )
        spectrum, axes = np.linalg.eigh(curvature + curvature.T)
        curvature = (axes * np.maximum(spectrum / 2, _FLATTEST * spectrum[-1])) @ axes.T
        return _quadratic_step(gradient, curvature, members, -amounts, most - amounts)

    def _ascended(self, problem: _Problem, amounts: Floats, enough: float) -> Floats:
        at = partial(self._at, problem)
        is_small = len(amounts) * (_WORK_A_STEP + problem.utility.work(len(amounts))) < _WORK_OF_A_HESSIAN
        value, gradient = at(amounts)
        recent = [value]
        best = value, amounts
        length = 0.1 * amounts.max() / (np.ptp(gradient) + 1e-300)
        for _ in range(_MOST_STEPS):
            if self.work_left <= 0 or sum(x.best(gradient) for x in problem.groups) - gradient @ amounts < enough:
                break
            step = self._newton_step(problem, amounts, gradient) if is_small else length * gradient
            step = _projected(amounts + step, problem.groups) - amounts
            for _ in range(_HALVINGS):
                reached, new_gradient = at(np.maximum(amounts + step, 0))
                if reached >= min(recent[-1 if is_small else -_REMEMBERED :]) + 1e-4 * gradient @ step:
                    break
                step /= 3
            else:
                break
            bend = step @ (gradient - new_gradient)
            length = step @ step / bend if bend > 0 else 10 * length
            amounts = np.maximum(amounts + step, 0)
            gradient = new_gradient
            recent.append(reached)
            best = max(best, (reached, amounts), key=lambda pair: pair[0])
        return best[1]


def optimal_weights(
    utility: Additive,
    groups: Sequence[Group],
    scales: Floats,
    tolerance: Callable[[float], float],
    start: tuple[Ints, Floats] | None = None,
    effort: float = 1.0,
) -> Weights:
    """The `tolerance` is that of the bound, at a utility. Where the work runs out first, the bound is only looser."""
    if start is None:
        parts = [np.unique(_evenly(group, 4 * (utility.parameters + group.fewest))) for group in groups]
        amounts = [np.full(len(rows), group.total / len(rows)) for group, rows in zip(groups, parts, strict=True)]
        start = np.concatenate(parts), np.concatenate(amounts)
    weights = _Solver(tolerance, effort * _WORK).solved(_Problem(utility, groups, scales), *start)
    if (alone := utility.alone()) is None:
        return weights
    return weights._replace(bound=min(weights.bound, sum(group.best(alone * scales) for group in groups)))
