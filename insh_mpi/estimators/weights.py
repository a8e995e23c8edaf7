"""Optimal weights: the best approximate design on a list of points, with the equivalence theorem's bound.

The utility U is concave in the amounts x that the points get. So at any x, with the sensitivities d = ∇U(x), no allowed
v has more than U(x) + d · (v − x). The most of that is the bound, and at the optimum it is U(x) (Kiefer 1974).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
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

    def widened(self, weights: Weights, count: int, evenly: int) -> tuple[Ints, Floats]:
        """Its points, with each group's most sensitive and some others; and their amounts."""
        parts = [weights.rows]
        for group in self.groups:
            parts.append(group.rows.start + _largest(weights.sensitivities[group.rows], count + group.fewest))
            parts.append(_evenly(group, evenly))
        rows = np.unique(np.concatenate(parts))
        amounts = np.zeros(len(rows))
        amounts[np.searchsorted(rows, weights.rows)] = weights.amounts
        return rows, amounts


class _Solver:
    """Column generation, with spectral projected gradients (Birgin, Martínez and Raydan 2000) on the chosen points."""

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
                rows, amounts = problem.widened(weights, _WORKING, _WORKING)
                inner = self.solved(problem.among(rows), np.flatnonzero(amounts), amounts[amounts > 0], False)
                weights = problem.weighed(rows[inner.rows], inner.amounts)
            else:
                rows, amounts = problem.widened(weights, 2 * problem.utility.parameters, 0)
                amounts = self._ascended(problem.among(rows), amounts, (weights.bound - weights.utility) / 30)
                weights = problem.weighed(rows[amounts > 0], amounts[amounts > 0])
            bound = min(bound, weights.bound)
        return weights._replace(bound=bound)

    def _ascended(self, problem: _Problem, amounts: Floats, enough: float) -> Floats:
        def at(trial: Floats) -> tuple[float, Floats]:
            self.work_left -= _WORK_A_STEP + problem.utility.work(len(trial))
            value, sensitivities = problem.utility.at(slice(None), trial * problem.scales)
            return value, sensitivities * problem.scales

        value, gradient = at(amounts)
        recent = [value]
        best = value, amounts
        length = 0.1 * amounts.max() / (np.ptp(gradient) + 1e-300)
        for _ in range(_MOST_STEPS):
            checkpoint()
            if self.work_left <= 0 or sum(x.best(gradient) for x in problem.groups) - gradient @ amounts < enough:
                break
            step = _projected(amounts + length * gradient, problem.groups) - amounts
            for _ in range(_HALVINGS):
                reached, new_gradient = at(np.maximum(amounts + step, 0))
                if reached >= min(recent[-_REMEMBERED:]) + 1e-4 * gradient @ step:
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
