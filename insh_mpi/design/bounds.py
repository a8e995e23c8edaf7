"""A box for each point of a schedule. A value that is held is a box without width.

A design's points have no identity, so each is matched with a box whenever that matters.
"""

import numpy as np

from ..arrays import Floats, Ints
from .factor import Factor


class PointBounds:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        """As (point, factor). Both are allowed values."""
        self.lower = lower
        self.upper = upper
        differs = np.ptp(lower, axis=0) + np.ptp(upper, axis=0) > 0
        self._scales = np.where(differs, upper.max(axis=0) - lower.min(axis=0), np.inf)
        # (factor, box): its place in the order of earliest deadlines, which leaves room for gaps if any usual one does.
        self._ranks = np.lexsort((lower.T, upper.T)).argsort()

    def matched(self, points: Floats) -> Ints:
        """Each point's box, so that they have least far to go. Any other number of points take their nearest."""
        from scipy.optimize import linear_sum_assignment

        wide = points[..., None, :]
        distances = np.square((wide - np.clip(wide, self.lower, self.upper)) / self._scales).sum(axis=-1)
        if points.shape[-2] != len(self.lower):
            return distances.argmin(axis=-1)
        tables = distances.reshape(-1, *distances.shape[-2:])
        return np.array([linear_sum_assignment(table)[1] for table in tables], int).reshape(points.shape[:-1])

    def _room(self, factor: Factor, k: int, boxes: Ints) -> tuple[Floats, Floats]:
        """The first and the last value that each point can take, if they come in the order of these boxes."""
        earliest = self.lower[boxes, k]
        latest = self.upper[boxes, k]
        for point in range(1, boxes.shape[-1]):
            after = factor.ceil(earliest[..., point - 1] + factor.gap)
            earliest[..., point] = np.maximum(earliest[..., point], after)
            before = factor.floor(latest[..., -point] - factor.gap)
            latest[..., -point - 1] = np.minimum(latest[..., -point - 1], before)
        return earliest, latest

    def has_room(self, factor: Factor, k: int) -> bool:
        earliest, latest = self._room(factor, k, self._ranks[k].argsort())
        return bool((earliest <= latest + factor.slack).all())

    def separated(self, factor: Factor, k: int, values: Floats, boxes: Ints, spread: Floats) -> Floats:
        """Rows of values within their boxes that keep the gap. `spread` keep it too, but may have left the boxes."""
        ranks = self._ranks[k][boxes]
        order = np.lexsort((ranks, values))
        earliest, latest = self._room(factor, k, np.take_along_axis(boxes, order, -1))
        is_stuck = (earliest > latest + factor.slack).any(axis=-1, keepdims=True)
        if is_stuck.any():
            order = np.where(is_stuck, ranks.argsort(), order)
            earliest, latest = self._room(factor, k, np.take_along_axis(boxes, order, -1))
        result = np.empty_like(values)
        np.put_along_axis(result, order, np.clip(np.sort(spread), earliest, latest), -1)
        return result
