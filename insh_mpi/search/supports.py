"""The points over which a design's weights may be spread: all that each of its points could be, or a grid of them."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..design.candidates import grid_of
from ..design.factor import Factor
from ..design.space import Space
from ..design.warp import Knots, Warp

_AT_A_BOUND = 0.6  # share of the values in a random sample, since that is where optimal points mostly lie
_FINER = np.array([-4, -2, -1, 1, 2, 4]) / 8  # of a grid's step, beside a point of the support
_MOST_IN_A_LINE = 64


class Box(NamedTuple):
    """The values that one point may take."""

    unit: int  # the first of the space's that has its schedule
    lower: tuple[float, ...]
    upper: tuple[float, ...]


def boxes_of(space: Space, design: Floats) -> list[Box]:
    """For each point. Gaps, ties and rules on several points are left out, which can only raise the best utility."""
    is_chosen = space.free_mask(design)[:, None] | space.per_arm
    lower, upper = (space.factor_values(np.where(is_chosen, end, design)).tolist() for end in space.box(design))
    boxes = []
    for unit in space.units_of(design):
        first = next(k for k, x in enumerate(space.units) if x.schedule is unit.schedule)
        boxes += [Box(first, tuple(lower[row]), tuple(upper[row])) for row in range(unit.rows.start, unit.rows.stop)]
    return boxes


def _levels(factor: Factor, knots: Knots, count: int) -> Floats:
    if factor.discrete and len(factor.starts) <= count:
        return factor.starts
    first, last = np.interp([factor.lower, factor.upper], *knots)
    values = np.interp(np.linspace(first, last, count), *knots[::-1])
    return np.unique(factor.snap(np.r_[factor.lower, values[1:-1], factor.upper, factor.periods.ravel()]))


class Support:
    """The points of one box, as whole rows of a design with one subject."""

    def __init__(self, space: Space, warp: Warp, jumps: Floats, box: Box, count: int, rng: np.random.Generator) -> None:
        """It has about `count` points, or all if they are no more."""
        unit = space.units[box.unit]
        self._space = space
        self._schedule = schedule = unit.schedule
        self._warp = warp.of_columns(space.factor_columns)
        self._factors = [x.within(*ends) for x, *ends in zip(schedule.factors, box.lower, box.upper, strict=True)]
        self._whose = np.array([*[unit.arm + 1, 1] * space.has_arms, *[unit.response] * bool(space.responses)], float)
        self._levels: list[Floats] = []
        self.is_whole = self.is_dense = True
        if box.lower == box.upper:
            points = np.array([box.lower])
        elif schedule.is_listed:
            assert schedule.candidates is not None
            points = schedule.candidates.table
            if len(points) > count:
                self.is_whole = self.is_dense = False
                points = points[np.sort(rng.choice(len(points), count, replace=False))]
        else:
            points = self._grid(count, jumps, rng)
        self.points = self._allowed(points)

    def _grid(self, count: int, jumps: Floats, rng: np.random.Generator) -> Floats:
        """Factors with few values take them all, and the others share what is left."""
        sizes = [len(x.starts) if x.discrete else math.inf for x in self._factors]
        levels = {}
        room = float(count)
        for done, k in enumerate(np.argsort(sizes, kind="stable").tolist()):
            wanted = max(3, int(room ** (1 / (len(sizes) - done))) | 1)
            levels[k] = _levels(self._factors[k], self._warp.knots[k], max(wanted, 8 * (sizes[k] <= 8)))
            room = max(room / len(levels[k]), 1)
        self._levels = [levels[k] for k in range(len(sizes))]
        self._levels[0] = np.union1d(self._levels[0], self._factors[0].snap(jumps.ravel()))
        self.is_dense = math.prod(map(len, self._levels)) <= 3 * count
        self.is_whole = self.is_dense and sizes == list(map(len, self._levels))
        if self.is_dense:
            return grid_of(self._levels)
        is_inside = rng.random((count, len(sizes))) > _AT_A_BOUND * np.array([not x.labels for x in self._factors])
        inner, outer = ([rng.choice(x[part], count) for x in self._levels] for part in (slice(None), [0, -1]))
        return np.where(is_inside, np.transpose(inner), np.transpose(outer))

    def _allowed(self, points: Floats) -> Floats:
        """A rule may leave out only listed points: a grid would miss its boundary, where the best ones lie."""
        if self._schedule.mixture:
            points = np.unique(self._schedule.snapped(points), axis=0)
        points = np.hstack([np.tile(self._whose, (len(points), 1)), points])
        rule = self._space.point_rule if self.is_whole and len(points) > 1 else None
        return points[rule.passes(points)] if rule and rule.is_vectorized else points

    def beside(self, points: Floats, fineness: float) -> Floats:
        """Each with one factor moved: by less than the grid's step, and through its levels if the grid is sparse."""
        own = self._space.factor_values(points)
        if self.is_whole or not len(points):
            return points[:0]
        if self._schedule.is_listed:
            assert self._schedule.candidates is not None
            return self._allowed(self._schedule.candidates.around(own, _MOST_IN_A_LINE))
        parts = []
        for k, (factor, levels) in enumerate(zip(self._factors, self._levels, strict=True)):
            values = np.tile(levels[: 0 if self.is_dense else _MOST_IN_A_LINE], (len(own), 1))
            if not factor.discrete or len(levels) < len(factor.starts):
                step = np.ptp(np.interp(levels[[0, -1]], *self._warp.knots[k])) / max(len(levels) - 1, 1)
                positions = np.interp(own[:, k], *self._warp.knots[k])[:, None] + step * fineness * _FINER
                values = np.hstack([values, factor.snap(np.interp(positions, *self._warp.knots[k][::-1]))])
            parts.append(own.repeat(values.shape[1], axis=0))
            parts[-1][:, k] = values.ravel()
        return self._allowed(np.unique(np.vstack(parts), axis=0))
