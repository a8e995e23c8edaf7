"""Values with a fixed sum: the ingredients of a mixture, and the subjects of a trial."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats
from ..inputs.table import Table
from .factor import Factor

_SAVED_ROUNDING = 2e-3  # by which shares that were written with few digits may miss 1


def with_sum(values: Floats, lower: Floats, upper: Floats, total: float, ease: Floats | float = 1.0) -> Floats:
    """The nearest rows within the bounds that have this sum. Each value gives way in proportion to its `ease`."""
    ease = np.broadcast_to(ease, values.shape)
    # The sum falls piecewise linearly as all values are pushed down, with a bend wherever one meets a bound.
    pushes = np.sort(np.concatenate([(values - upper) / ease, (values - lower) / ease], axis=-1))
    sums = np.clip(values[..., None, :] - pushes[..., None] * ease[..., None, :], lower, upper).sum(axis=-1)
    after = np.clip((sums > total).sum(axis=-1, keepdims=True), 1, pushes.shape[-1] - 1)
    (start, stop), (high, low) = ([np.take_along_axis(x, at, -1) for at in (after - 1, after)] for x in (pushes, sums))
    push = start + (stop - start) * (high - total) / np.maximum(high - low, 1e-300)
    return np.clip(values - push * ease, lower, upper)


def in_whole_numbers(values: Floats) -> Floats:
    """Rows whose sum is whole, rounded so that it stays: the largest remainders go up."""
    floors = np.floor(values + 1e-9)
    spare = np.rint((values - floors).sum(axis=-1, keepdims=True))
    return floors + (np.argsort(floors - values, kind="stable").argsort() < spare)


class Mixture:
    """The factors that sum to 1 at every point. Points are (..., factor)."""

    def __init__(self, table: Table, factors: Sequence[Factor]) -> None:
        names = [factor.name for factor in factors]
        self.names = [table.as_name("mixture", name, names, "a factor") for name in table.items("mixture")]
        self.columns = [names.index(name) for name in self.names]
        shares = [factors[k] for k in self.columns]
        if len(set(self.names)) < max(2, len(shares)):
            table.fail("mixture", 'needs two or more different factors, as in ["a", "b", "c"].')
        if len({(share.per_arm, share.shared) for share in shares}) > 1:
            table.fail("mixture", "joins factors that differ in per or shared. Give them all the same.")
        for share in shares:
            if share.labels or share.gap or len(share.periods) > 1 or share.lower < 0 or share.upper > 1:
                table.fail(
                    f"factors.{share.name}", "is a share. Give it only bounds within 0 and 1, and perhaps a step."
                )
        self._lower, self._upper = np.array([(share.lower, share.upper) for share in shares]).T
        if not self._lower.sum() - 1e-9 <= 1 <= self._upper.sum() + 1e-9:
            sums = f"from {self._lower.sum():g} to {self._upper.sum():g}"
            table.fail("mixture", f"cannot sum to 1, because its factors' bounds allow sums {sums}. Widen them.")
        self._step = max(share.level_gap for share in shares)
        if any(share.discrete for share in shares) and not self._on_one_lattice(shares):
            table.fail("mixture", "needs the same step in all its factors, one that can bring their sum to 1, or none.")

    def _on_one_lattice(self, shares: Sequence[Factor]) -> bool:
        if not self._step or not all(x.discrete and np.allclose(np.diff(x.starts), self._step) for x in shares):
            return False
        steps = (1 - self._lower.sum()) / self._step
        return bool(abs(steps - round(steps)) < 1e-6)

    def project(self, points: Floats, weights: Floats | None = None) -> Floats:
        """Points that already sum to 1 keep their exact values."""
        shares, result = points[..., self.columns], points.copy()
        ease = 1.0 if weights is None else 1 / weights[..., self.columns]
        moved = with_sum(shares, self._lower, self._upper, 1.0, ease)
        if self._step:
            moved = self._lower + self._step * in_whole_numbers((moved - self._lower) / self._step)
        result[..., self.columns] = np.where(np.abs(moved - shares).max(axis=-1, keepdims=True) < 1e-12, shares, moved)
        return result

    def within(self, points: Floats, lower: Floats, upper: Floats) -> Floats:
        """Brought to a sum of 1 within bounds of their own, such as windows."""
        result, least, most = points.copy(), lower[..., self.columns], upper[..., self.columns]
        shares = points[..., self.columns]
        excess = shares.sum(axis=-1, keepdims=True) - 1
        room = np.where(excess > 0, shares - least, most - shares)
        result[..., self.columns] -= excess * room / np.maximum(room.sum(axis=-1, keepdims=True), 1e-300)
        return self.project(result)

    def spread(self, points: Floats, uniform: Floats) -> Floats:
        """With shares that are uniform over the simplex above the lower bounds, from a uniform number for each."""
        result, spare = points.copy(), -np.log1p(-uniform) + 1e-300
        spare /= spare.sum(axis=-1, keepdims=True)
        result[..., self.columns] = self._lower + (1 - self._lower.sum()) * spare
        return result

    def with_share(self, point: Floats, k: int, value: float) -> Floats:
        """The other shares make room, each in proportion to its size."""
        weights, point = 1 / (np.abs(point) + 1e-3), point.copy()
        point[k], weights[k] = value, 1e9
        return self.project(point, weights)

    def holds(self, points: Floats, within: float = _SAVED_ROUNDING) -> Flags:
        return np.asarray(np.abs(points[..., self.columns].sum(axis=-1) - 1) <= within)
