"""The points that one arm may have for one response: their values, gaps, fixed points and mixture.

Points are (..., point, factor), in the user's factors alone. A "free" part leaves out the fixed points.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats
from ..errors import InputError
from ..inputs.functions import describe_inputs
from .bounds import PointBounds
from .candidates import Candidates
from .factor import Factor, Factors
from .shares import Mixture


class Schedule(Factors):
    is_listed = False  # whether only some combinations of the factors' values are allowed
    distinct = False  # no point may come twice

    def __init__(
        self,
        factors: Sequence[Factor],
        points: int,
        mixture: Mixture | None = None,
        fixed: Floats | None = None,
        bounds: PointBounds | None = None,
    ) -> None:
        """`points` counts the fixed ones, whose values of the factors with one value an arm do not matter.

        A schedule with `bounds` has none that are fixed.
        """
        super().__init__(factors)
        self.bounds = bounds
        self.is_held = (bounds.lower == bounds.upper).all(axis=0) if bounds else self.lower == self.upper
        self.points = points
        self.mixture = mixture
        self.fixed = np.empty((0, len(factors))) if fixed is None else fixed
        self.free_points = points - len(self.fixed)
        self.free_factors = [factor.clear_of(self.fixed[:, k]) for k, factor in enumerate(factors)]
        self.latest = {k: factor.latest(self.free_points) for k, factor in enumerate(self.free_factors) if factor.gap}
        self.key = (points, self.fixed.tobytes(), bounds, *factors)  # equal for schedules that allow the same points

    @cached_property
    def candidates(self) -> Candidates | None:
        """All points, where they can be listed."""
        return Candidates.of_grid(self.factors)

    def values_for(self, free: Floats, point: int, k: int) -> Factor:
        """Those that one coordinate can take, given the others."""
        factor = self.free_factors[k]
        if self.bounds:
            factor = factor.within(*(bound[point, k] for bound in self.box(free)))
        return factor.clear_of(np.delete(free[:, k], point))

    def snapped(self, points: Floats) -> Floats:
        """The nearest allowed points, each on its own."""
        points = self.mixture.project(points) if self.mixture else points
        return np.stack([factor.snap(points[..., k]) for k, factor in enumerate(self.factors)], axis=-1)

    def with_value(self, point: Floats, k: int, value: float) -> Floats:
        """One point, whose other shares make room if the value is a share."""
        if self.mixture and k in self.mixture.columns:
            return self.snapped(self.mixture.with_share(point, k, value))
        point = point.copy()
        point[k] = value
        return point

    def box(self, points: Floats) -> tuple[Floats, Floats]:
        """The bounds of each point's values."""
        if self.bounds is None:
            return np.broadcast_to(self.lower, points.shape), np.broadcast_to(self.upper, points.shape)
        boxes = self.bounds.matched(points)
        return self.bounds.lower[boxes], self.bounds.upper[boxes]

    def project(self, free: Floats, weights: Floats | None = None) -> Floats:
        if self.bounds is None:
            return self._unbounded(free, weights)
        boxes = self.bounds.matched(free)
        inside = np.clip(free, self.bounds.lower[boxes], self.bounds.upper[boxes])
        result = self._unbounded(inside, weights)
        for k in self.latest:
            result[..., k] = self.bounds.separated(self.factors[k], k, inside[..., k], boxes, result[..., k])
        return result

    def _unbounded(self, free: Floats, weights: Floats | None) -> Floats:
        result = np.empty_like(free)
        free = self.mixture.project(free, weights) if self.mixture else free
        for k, factor in enumerate(self.free_factors):
            if factor.gap:
                own_weights = None if weights is None else weights[:, k]
                result[..., k] = factor.separate(free[..., k], self.latest[k], own_weights)
            else:
                result[..., k] = factor.snap(free[..., k])
        return result

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        free: Floats = rng.random((count, self.free_points, len(self.factors)))
        for k, factor in enumerate(self.free_factors):
            if self.bounds and not factor.labels:
                lower = self.bounds.lower[:, k]
                free[..., k] = lower + (self.bounds.upper[:, k] - lower) * free[..., k]
            elif self.bounds and self.is_held[k]:
                free[..., k] = self.bounds.lower[:, k]
            elif factor.gap and len(factor.starts) == 1:
                offsets = factor.gap * free[..., k].argsort().argsort()
                spare = factor.upper - factor.lower - factor.gap * (self.free_points - 1)
                free[..., k] = factor.lower + spare * free[..., k] + offsets
            else:
                free[..., k] = factor.spread(free[..., k])
        if self.mixture:
            free = self.mixture.spread(free, rng.random(free[..., self.mixture.columns].shape))
        return self.project(free)

    def free_mask(self, points: Floats) -> Flags:
        free = np.ones(points.shape[:-1], dtype=bool)
        for point in self.fixed:
            first = (((points == point) | self.per_arm).all(axis=-1) & free).argmax(axis=-1)
            np.put_along_axis(free, first[..., None], False, -1)
        return free

    def violation(self, points: Floats) -> str | None:
        """The first value, gap or sum that these points break by more than a file's rounding."""
        for factor, values in zip(self.factors, points.T, strict=True):
            nearest = factor.snap(values)
            for value, allowed, room in zip(values, nearest, factor.rounding(nearest), strict=True):
                if not abs(value - allowed) <= room and factor.lower == factor.upper:
                    return f"{factor.name} is {_shown(factor, value)}, where the study has {_shown(factor, allowed)}"
                if not abs(value - allowed) <= room:
                    return (
                        f"{factor.name} = {value:.12g} is not allowed by its bounds, step, values or periods; "
                        f"the nearest allowed value is {allowed:.12g}"
                    )
            for first, second in itertools.pairwise(np.sort(values)):
                if second - first < factor.gap - min(10 * factor.file_rounding, factor.gap / 100):
                    return f"{factor.name} = {first:.12g} and {second:.12g} are closer than min_gap = {factor.gap:g}"
        if problem := self.outside_bounds(self.snapped(points)):
            return problem
        if self.mixture and not (holds := self.mixture.holds(points)).all():
            total = points[holds.argmin(), self.mixture.columns].sum()
            return f"{' + '.join(self.mixture.names)} is {total:.6g} at one point, where design.mixture asks for 1"
        return None

    def outside_bounds(self, points: Floats) -> str | None:
        if self.bounds is None:
            return None
        lower, upper = self.box(points)
        room = np.array([factor.file_rounding for factor in self.factors])
        for point, k in np.argwhere(np.abs(points - np.clip(points, lower, upper)) > room):
            factor = self.factors[k]
            ends = " to ".join(dict.fromkeys(_shown(factor, end[point, k]) for end in (lower, upper)))
            value = _shown(factor, points[point, k])
            return f"{factor.name} = {value} stands where point_bounds or the arm's own list asks for {ends}"
        return None

    def exact(self, points: Floats, origin: str) -> Floats:
        """A user's points, in order and without a file's rounding, or an error that names the constraint they break."""
        if problem := self.violation(points):
            raise broken_constraint(origin, problem)
        points = self.snapped(points)
        points = in_order(np.clip(points, *self.box(points)))
        unmatched = np.ones(len(points), dtype=bool)
        for point in self.fixed:
            room = np.concatenate([factor.rounding(point[k : k + 1]) for k, factor in enumerate(self.factors)])
            same = np.flatnonzero(((np.abs(points - point) <= room) | self.per_arm).all(axis=1) & unmatched)
            if not len(same):
                values = {x.name: x.as_given(point[k]) for k, x in enumerate(self.factors) if not x.per_arm}
                raise broken_constraint(origin, f"it lacks the fixed point {describe_inputs(values)}")
            points[same[0], ~self.per_arm] = point[~self.per_arm]
            unmatched[same[0]] = False
        return points


def _shown(factor: Factor, value: float) -> str:
    return factor.labels[int(value)] if factor.labels else f"{value:.12g}"


def broken_constraint(origin: str, problem: str) -> InputError:
    return InputError(f"{origin}: breaks the study's constraints: {problem}. Change the design or the study.")


def in_order(designs: Floats) -> Floats:
    """Rows sorted, so that designs which differ only in the order of their points are equal."""
    if designs.shape[-1] == 1:
        return np.sort(designs, axis=-2)
    order = np.lexsort(np.moveaxis(designs, -1, 0)[::-1])
    return np.take_along_axis(designs, order[..., None], -2)
