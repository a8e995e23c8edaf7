"""The values of one factor, usually time, at which curves are solved, and how to read a curve between them."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...arrays import Floats
from ...design.factor import Factor

_NODES = chebyshev.chebpts1(8)  # all inside a panel, so none falls on a jump at its edge
_CHECKS = np.array([-0.9999, -0.7, -0.38, 0.0, 0.38, 0.7, 0.9999])
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TOLERANCE = 0.01  # in sds of the noise
_RELATIVE_TOLERANCE = 0.002  # in sds of the curves under the prior
_MAX_LEVELS = 128  # a factor with no more values is solved at each
_MAX_PANELS = 48
_LOOK_AHEAD = (2, 3, 3, 3, 3, 3)  # halvings solved for in each round; a round costs solves, and more times seldom do
_MORE_AT_THE_START = 3  # halvings of the first panel, where most curves bend most
_PANELS_A_ROUND = 8
_FIRST_SHARES = 10.0 ** np.arange(-9, -1)  # of the range: a fast start hides between evenly spread times

Panel = tuple[float, float]
Solver = Callable[[Floats], Floats]  # from increasing times to (response, draw, time), in sds of the noise


def _weights(panel: Iterable[float], times: Floats) -> Floats:
    """(time, node): how a polynomial through the panel's nodes combines them."""
    start, stop = panel
    angles = np.arccos(np.clip(2 * (times - start) / (stop - start) - 1, -1, 1))
    return np.cos(angles[:, None] * np.arange(len(_NODES))) @ _TO_COEFFICIENTS


def _spread(panel: Iterable[float], positions: Floats) -> Floats:
    start, stop = panel
    return start + (stop - start) / 2 * (1 + positions)


class Grid(NamedTuple):
    """Polynomials on the panels, and straight lines between the nodes elsewhere."""

    times: Floats
    panels: Floats  # (panel, start and stop)

    def matrix(self, times: Floats) -> Floats:
        """(node, wanted time). A panel's edges are nodes too, so a dose time gets what the model gave there."""
        matrix = np.zeros((len(self.times), len(times)))
        columns = np.arange(len(times))
        position = np.interp(times, self.times, np.arange(len(self.times)))
        below = position.astype(int)
        matrix[np.minimum(below + 1, len(self.times) - 1), columns] = position - below
        matrix[below, columns] = 1 - (position - below)
        inside = (self.panels[:, :1] < times) & (times < self.panels[:, 1:])
        for panel, within in zip(self.panels[inside.any(axis=1)], inside[inside.any(axis=1)], strict=True):
            first = np.searchsorted(self.times, panel[0]) + 1
            matrix[:, within] = 0
            matrix[first : first + len(_NODES), within] = _weights(panel, times[within]).T
        return matrix


def _roundest(lower: float, upper: float) -> float:
    """The number with the fewest digits in a range. Doses are given at such times."""
    for digits in itertools.count(-math.ceil(math.log10(max(abs(lower), abs(upper)))) - 1):
        if lower <= (value := round((lower + upper) / 2, digits)) <= upper:
            break
    return value


class _Refinement:
    """Splits panels until each predicts the model between its nodes. It remembers every value solved."""

    def __init__(self, axis: Factor, breaks: Iterable[float]) -> None:
        self._axis = axis
        self._known: dict[float, Floats] = {}
        self.roots: list[Panel] = []
        for start, stop in axis.periods.tolist():
            edges = sorted({start, stop, *(x for x in breaks if start < x < stop)})
            self.roots += itertools.pairwise(edges)

    def halves(self, panel: Panel) -> list[Panel]:
        start, stop = panel
        if stop - start < 1e4 * np.spacing(max(abs(start), abs(stop))):
            return []
        at_a_fast_start = start == self._axis.lower and stop - start < 0.3 * (self._axis.upper - start)
        least, most = (0.08, 0.25) if at_a_fast_start else (0.3, 0.7)
        middle = _roundest(start + least * (stop - start), start + most * (stop - start))
        return [(start, middle), (middle, stop)]

    def _times(self, panel: Panel, halvings: int, at_the_start: int = _MORE_AT_THE_START) -> Iterator[float]:
        if not halvings and at_the_start and panel[0] == self._axis.lower:
            halvings = 1
            at_the_start -= 1
        yield from (*panel, *_spread(panel, _NODES).tolist(), *_spread(panel, _CHECKS[[0, -1]]).tolist())
        if not halvings:
            yield from _spread(panel, _CHECKS[1:-1:2]).tolist()
        for half in self.halves(panel) if halvings else ():
            yield from self._times(half, halvings - 1, at_the_start)

    def unknown_times(self, panels: list[Panel], halvings: int, also: Floats) -> Floats:
        axis = self._axis
        early = axis.snap(axis.lower + (axis.upper - axis.lower) * _FIRST_SHARES)
        wanted = {*also.tolist(), *early.tolist(), *(time for panel in panels for time in self._times(panel, halvings))}
        return np.array(sorted(wanted - self._known.keys()))

    def learn(self, times: Floats, curves: Floats) -> None:
        self._known |= dict(zip(times.tolist(), curves.T, strict=True))

    def error(self, panel: Panel) -> float | None:
        """As a multiple of the tolerance; None if the panel has not been solved."""
        nodes = _spread(panel, _NODES).tolist()
        if any(time not in self._known for time in nodes):
            return None
        times = np.array([time for time in self._known if panel[0] < time < panel[1]])
        values = np.array([self._known[time] for time in times.tolist()])  # (time, draw, response)
        predicted = np.tensordot(_weights(panel, times), np.array([self._known[time] for time in nodes]), 1)
        failed = np.isnan(values).any(axis=2)
        whole = ~failed.any(axis=0)
        if whole.mean() < 0.5:  # the model is undefined in all of the panel, or its edge lies within
            return 0.0 if (failed.mean(axis=1) > 0.5).all() else 100.0
        errors = np.sqrt(np.mean((predicted - values)[:, whole] ** 2, axis=1))
        return float(np.max(errors / (_TOLERANCE + _RELATIVE_TOLERANCE * values[:, whole].std(axis=1))))

    def settle(self) -> tuple[list[Panel], list[Panel], list[Panel]]:
        """Split the worst first: the good panels, those whose halves are not solved yet, and those left rough."""
        good: list[Panel] = []
        unsolved: list[Panel] = []
        rough: list[Panel] = []
        queue: list[tuple[float, Panel]] = []

        def place(panel: Panel) -> None:
            if (error := self.error(panel) or 0.0) <= 1:
                good.append(panel)
            else:
                heapq.heappush(queue, (-error * (panel[1] - panel[0]) ** 0.25, panel))

        for panel in self.roots:
            place(panel)
        while queue:
            panel = heapq.heappop(queue)[1]
            halves = self.halves(panel)
            count = len(good) + len(unsolved) + len(rough) + len(queue)
            if not halves or count >= _MAX_PANELS + 4 * len(self.roots):
                rough.append(panel)
            elif self.error(halves[0]) is None:
                unsolved.append(panel)
            else:
                place(halves[0])
                place(halves[1])
        return good, unsolved, rough


def _has_few_values(axis: Factor) -> bool:
    return axis.discrete and (len(axis.starts) <= _MAX_LEVELS or not axis.smooth)


def first_times(axis: Factor, breaks: Iterable[float], also: Floats) -> Floats:
    """Those for which `find_grid` asks first."""
    if _has_few_values(axis):
        return axis.starts
    refinement = _Refinement(axis, breaks)
    return refinement.unknown_times(refinement.roots, _LOOK_AHEAD[0], also)


def find_grid(axis: Factor, breaks: Iterable[float], solve: Solver, also: Floats) -> tuple[Grid, bool]:
    """A grid that follows the curves that `solve` gives, and whether it met its tolerance nearly everywhere.

    The first call of `solve` includes the times in `also`.
    """
    if _has_few_values(axis):
        solve(axis.starts)
        return Grid(axis.starts, np.empty((0, 2))), True
    refinement = _Refinement(axis, breaks)
    unsolved = refinement.roots
    for number, halvings in enumerate(_LOOK_AHEAD):
        times = refinement.unknown_times(unsolved[:_PANELS_A_ROUND] if number else unsolved, halvings, also)
        refinement.learn(times, solve(times))
        good, unsolved, rough = refinement.settle()
        if not unsolved:
            break
    panels = [*good, *unsolved, *rough]
    nodes = [np.r_[panel, _spread(panel, _NODES)] for panel in panels]
    times = np.unique(np.concatenate([axis.periods.ravel(), *nodes]))
    # A polynomial rings around a jump, but follows a slightly rough curve better than straight lines do.
    curved = [panel for panel in panels if (refinement.error(panel) or 0.0) < 30]
    rough_share = sum(stop - start for start, stop in [*unsolved, *rough]) / (axis.upper - axis.lower)
    return Grid(times, np.array(curved).reshape(-1, 2)), rough_share < 1e-3
