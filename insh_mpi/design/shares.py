"""Values with a fixed sum: the ingredients of a mixture, and the subjects of a trial."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats
from .factor import Factor

_SAVED_ROUNDING = 2e-3  # by which shares that were written with few digits may miss 1


def with_sum(values: Floats, lower: Floats, upper: Floats, total: float, ease: Floats | float = 1.0) -> Floats:
    """The nearest rows within the bounds that have this sum. Each value gives way in proportion to its `ease`."""
    ease = np.broadcast_to(ease, values.shape)
    # The sum falls piecewise linearly as all values are pushed down, with a bend wherever one meets a bound.
    pushes = np.sort(np.concatenate([(values - upper) / ease, (values - lower) / ease], axis=-1))
    sums = np.clip(values[..., None, :] - pushes[..., None] * ease[..., None, :], lower, upper).sum(axis=-1)
    after = np.clip((sums > total).sum(axis=-1, keepdims=True), 1, pushes.shape[-1] - 1)
    start, stop = (np.take_along_axis(pushes, at, -1) for at in (after - 1, after))
    high, low = (np.take_along_axis(sums, at, -1) for at in (after - 1, after))
    push = start + (stop - start) * (high - total) / np.maximum(high - low, 1e-300)
    return np.clip(values - push * ease, lower, upper)


def in_whole_numbers(values: Floats) -> Floats:
    """Rows whose sum is whole, rounded so that it stays: the largest remainders go up."""
    floors = np.floor(values + 1e-9)
    spare = np.rint((values - floors).sum(axis=-1, keepdims=True))
    return floors + (np.argsort(floors - values, kind="stable").argsort() < spare)


class Mixture:
    """The factors that sum to 1 at every point. Points are (..., factor)."""

    def __init__(self, factors: Sequence[Factor], names: Sequence[str]) -> None:
        self.names = names
        self.columns = [[factor.name for factor in factors].index(name) for name in names]
        self.lower = np.array([factors[k].lower for k in self.columns])
        self.upper = np.array([factors[k].upper for k in self.columns])
        self.step = max(factors[k].level_gap for k in self.columns)

    def project(self, points: Floats, weights: Floats | None = None) -> Floats:
        """Points that already sum to 1 keep their exact values."""
        shares = points[..., self.columns]
        result = points.copy()
        ease = 1.0 if weights is None else 1 / weights[..., self.columns]
        moved = with_sum(shares, self.lower, self.upper, 1.0, ease)
        if self.step:
            moved = self.lower + self.step * in_whole_numbers((moved - self.lower) / self.step)
        result[..., self.columns] = np.where(np.abs(moved - shares).max(axis=-1, keepdims=True) < 1e-12, shares, moved)
        return result

    def within(self, points: Floats, lower: Floats, upper: Floats) -> Floats:
        """Brought to a sum of 1 within bounds of their own, such as windows."""
        result = points.copy()
        excess = points[..., self.columns].sum(axis=-1, keepdims=True) - 1
        room = np.where(excess > 0, points - lower, upper - points)[..., self.columns]
        result[..., self.columns] -= excess * room / np.maximum(room.sum(axis=-1, keepdims=True), 1e-300)
        return self.project(result)

    def spread(self, points: Floats, uniform: Floats) -> Floats:
        """With shares that are uniform over the simplex above the lower bounds, from a uniform number for each."""
        result = points.copy()
        spare = -np.log1p(-uniform) + 1e-300
        spare /= spare.sum(axis=-1, keepdims=True)
        result[..., self.columns] = self.lower + (1 - self.lower.sum()) * spare
        return result

    def with_share(self, point: Floats, k: int, value: float) -> Floats:
        """The other shares make room, each in proportion to its size."""
        weights = 1 / (np.abs(point) + 1e-3)
        point = point.copy()
        point[k] = value
        weights[k] = 1e9
        return self.project(point, weights)

    def holds(self, points: Floats, within: float = _SAVED_ROUNDING) -> Flags:
        return np.asarray(np.abs(points[..., self.columns].sum(axis=-1) - 1) <= within)
