"""The points that the design's rules allow next, beside those that are taken."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Flags, Floats, sorted_distinct
from ..design.factor import Factor
from ..design.listed import Listed
from ..design.schedule import Schedule
from ..design.shares import Mixture
from ..design.space import Space


@lru_cache(maxsize=4)
def _one_point(factors: tuple[Factor, ...], mixture: Mixture | None) -> Schedule:
    return Schedule(factors, 1, mixture)


class Allowed:
    def __init__(self, space: Space, taken: Floats, place: int) -> None:
        """The next point has this `place` in the series, which matters to `point_bounds`."""
        self._space = space
        self._taken = taken
        self._place = place
        own = space.one_arm
        self._factors = own.factors
        if not own.is_listed:
            self._factors = [self._narrowed(factor, k) for k, factor in enumerate(own.factors)]
        self.is_empty = not all(len(factor.starts) for factor in self._factors)

    def _narrowed(self, factor: Factor, k: int) -> Factor:
        if factor.per_arm and len(self._taken):
            return factor.held_at(self._taken[-1:, k])
        if bounds := self._space.one_arm.bounds:
            box = self._place % len(bounds.lower)
            factor = factor.within(bounds.lower[box, k], bounds.upper[box, k])
        return replace(factor.clear_of(self._taken[:, k]), gap=0.0) if factor.gap else factor

    @cached_property
    def _schedule(self) -> Schedule:
        """Of one point, unless it is a list."""
        own = self._space.one_arm
        return own if own.is_listed else _one_point(tuple(self._factors), own.mixture)

    def fixed(self) -> Floats:
        """Those of design.fixed that are still to be measured."""
        own = self._space.one_arm
        left = self._taken
        waiting = []
        for point in own.fixed:
            room = np.concatenate([factor.rounding(point[[k]]) for k, factor in enumerate(own.factors)])
            same = np.flatnonzero(((np.abs(left - point) <= room) | own.per_arm).all(axis=1))
            waiting.append(not len(same))
            left = np.delete(left, same[:1], axis=0)
        return own.fixed[np.array(waiting, bool)]

    def listing(self, most: int) -> Floats | None:
        """All points, unless they are more than `most`. Some may not be permitted."""
        own = self._space.one_arm
        if isinstance(own, Listed):
            return own.candidates.table if len(own.candidates) <= most else None
        if not all(x.discrete for x in self._factors) or np.prod([float(len(x.starts)) for x in self._factors]) > most:
            return None
        assert self._schedule.candidates is not None
        table = self._schedule.candidates.table
        return self.nearest(table) if own.mixture else table

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        own = self._space.one_arm
        if isinstance(own, Listed):
            return own.candidates.table[rng.integers(len(own.candidates), size=count)]
        return self._schedule.scatter(count, rng)[:, 0]

    def nearest(self, points: Floats) -> Floats:
        return self._schedule.snapped(points)

    @cached_property
    def _judged(self) -> Floats:
        """The taken points that the rule sees. One that it refuses even alone would rule out all others for ever."""
        rule = self._space.rule
        assert rule is not None
        if rule.permits(self._taken):
            return self._taken
        return self._taken[np.array([rule.permits(point[None]) for point in self._taken], bool)]

    def _permits(self, points: Floats) -> Flags:
        space = self._space
        if space.rule is None:
            return np.ones(len(points), bool)
        if space.point_rule:
            return space.point_rule.passes(points)
        return np.array([space.rule.permits(np.vstack([self._judged, point])) for point in points], bool)

    def among(self, points: Floats) -> Floats:
        """Each of these that is permitted, once and in order. They must have allowed values."""
        own = self._space.one_arm
        points = sorted_distinct(points)[0]
        if isinstance(own, Listed) and own.distinct:
            points = points[~np.isin(own.candidates.rows_of(points), own.candidates.rows_of(self._taken))]
        return points[self._permits(points)] if len(points) else points
