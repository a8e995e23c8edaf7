"""How far apart two values of a factor are, for the search: the finer the detail there, the further.

A warp maps each factor's range onto [0, 1]. Steps, niches, derivatives and windows are all measured on it.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, digits_to_resolve
from .factor import Factor

Knots = tuple[Floats, Floats]  # increasing values, and their positions from 0 to 1

_GRADING = 4.0  # how fast the length that counts as one step grows with the distance from detail
_EVEN_ENOUGH = 20  # a warp that stretches no part this much is left straight
_PRINTED = 1e-4  # the step in warped units that printed digits show
_DECADES = 100  # ratio of the bounds from which a positive factor is taken to be logarithmic


def straight(factor: Factor) -> Knots:
    return np.array([factor.lower, factor.upper if factor.upper > factor.lower else factor.lower + 1]), np.arange(2.0)


def graded(factor: Factor, places: Floats, sizes: Floats) -> Knots:
    """Around detail of these sizes at these places."""
    extent = factor.upper - factor.lower
    sizes = np.maximum(sizes, 16 * np.spacing(np.abs(places)))
    offsets = sizes[:, None] * np.r_[0, 1.5 ** np.arange(-4, np.log(extent / sizes.min(initial=extent)) / np.log(1.5))]
    values = np.r_[factor.lower, factor.upper, (places[:, None] + np.hstack([-offsets, offsets])).ravel()]
    values = np.unique(np.clip(values, factor.lower, factor.upper))
    middles = (values[1:] + values[:-1]) / 2
    lengths = (sizes[:, None] + _GRADING * np.abs(middles - places[:, None])).min(axis=0, initial=extent)
    positions = np.r_[0, np.cumsum(np.diff(values) / lengths)]
    if lengths.min() * positions[-1] * _EVEN_ENOUGH > extent:
        return straight(factor)
    positions, kept = np.unique(np.round(positions / positions[-1], 6), return_index=True)
    return np.r_[values[kept[:-1]], factor.upper], positions


def from_bounds(factor: Factor) -> Knots:
    """What the factor's own entry suggests."""
    if factor.discrete and not factor.smooth and len(factor.starts) > 2:
        gaps = np.diff(factor.starts)
        if gaps.max() > _EVEN_ENOUGH * gaps.min():
            return factor.starts, np.linspace(0, 1, len(factor.starts))
    if not factor.discrete and 0 < _DECADES * factor.lower < factor.upper:
        return graded(factor, np.array([factor.lower]), np.array([_GRADING * factor.lower]))
    return straight(factor)


class Warp:
    """Points are (..., factor)."""

    def __init__(self, knots: Sequence[Knots], scanned: bool) -> None:
        """Unless the model was `scanned`, there may be detail that the knots do not show."""
        self.knots = list(knots)
        self.scanned = scanned
        self.bent = [k for k, (values, _) in enumerate(knots) if len(values) > 2]
        self._lower = np.array([values[0] for values, _ in knots])
        self._ranges = np.array([values[-1] for values, _ in knots]) - self._lower

    def of_columns(self, columns: Sequence[int]) -> "Warp":
        return Warp([self.knots[k] for k in columns], self.scanned)

    def positions(self, points: Floats) -> Floats:
        positions = (points - self._lower) / self._ranges
        for k in self.bent:
            positions[..., k] = np.interp(points[..., k], *self.knots[k])
        return positions

    def points(self, positions: Floats) -> Floats:
        points = self._lower + positions * self._ranges
        for k in self.bent:
            points[..., k] = np.interp(positions[..., k], *self.knots[k][::-1])
        return points

    def shifted(self, points: Floats, change: Floats) -> Floats:
        """A coordinate that does not change keeps its exact value."""
        moved = points + change * self._ranges
        if self.bent:
            along = np.where(change == 0, points, self.points(self.positions(points) + change))
            moved[..., self.bent] = along[..., self.bent]
        return moved

    def lengths(self, points: Floats) -> Floats:
        """The range that each factor would have, were all of it as detailed as at these points."""
        lengths = np.broadcast_to(self._ranges, points.shape).copy()
        for k in self.bent:
            values, positions = self.knots[k]
            cells = np.clip(np.searchsorted(values, points[..., k]), 1, len(values) - 1)
            lengths[..., k] = (values[cells] - values[cells - 1]) / (positions[cells] - positions[cells - 1])
        return lengths

    def digits(self, points: Floats) -> list[int]:
        """For each factor: the significant digits that show these points finely enough to use them."""
        details = _PRINTED * self.lengths(points)
        return [max(map(digits_to_resolve, *columns)) for columns in zip(points.T, details.T, strict=True)]
