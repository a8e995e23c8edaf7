"""The user's `feasible` function, which only ever says yes or no."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..errors import InputError, RunError
from ..inputs.functions import UserFunction
from .factor import Factors
from .schedule import in_order

_LEAST_EVIDENCE = 8  # different points that pass


class PointRule(NamedTuple):
    """A rule that judges each point on its own."""

    passes: Callable[[Floats], Flags]  # of points, as (..., column)
    is_vectorized: bool  # whether one call serves them all


class Rule:
    def __init__(self, function: UserFunction, columns: Factors) -> None:
        self.where = function.where
        self.used_names = function.used_names
        self._function = function
        self._columns = columns

    def _flags(self, points: Floats) -> Flags:
        return self._function.numbers(self._function(self._columns.columns(points), {})) > 0

    def holds(self, points: Floats) -> bool:
        return bool(self._flags(points).all())

    def permits(self, points: Floats) -> bool:
        """As `holds`, for any number of points. The function need only work for the study's."""
        try:
            return self.holds(in_order(points) if len(points) > 1 else points)
        except (InputError, RunError):
            return False

    def grown(self, candidates: Floats, count: int) -> Floats:
        """Up to `count` of the candidates: each that the rule permits beside those before it."""
        chosen = candidates[:0]
        for point in candidates:
            trial = np.vstack([chosen, point])
            if self.permits(trial):
                chosen = trial
            if len(chosen) == count:
                break
        return chosen

    def _at_once(self, points: Floats) -> Flags:
        return self._flags(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

    def _one_by_one(self, points: Floats) -> Flags:
        flags = [self.permits(point) for point in points.reshape(-1, 1, points.shape[-1])]
        return np.array(flags, bool).reshape(points.shape[:-1])

    def for_points(self, designs: Floats) -> PointRule | None:
        """If these designs show nothing else. It only guides the search: every design is still judged as a whole."""
        alone = self._one_by_one(designs)
        # Together, the points that pass would break a budget. Twice over, they would break a ban on repeats.
        if not alone.any() or not self.permits(designs[alone].repeat(2, axis=0)):
            return None
        if [self.permits(design) for design in designs] != alone.all(axis=1).tolist():
            return None
        with suppress(InputError, RunError):
            if np.array_equal(self._flags(np.concatenate(designs)), alone.ravel()):
                return PointRule(self._at_once, True)
        # A tight budget passes little but zeros, and any number of those.
        is_evident = len(np.unique(designs[alone], axis=0)) >= _LEAST_EVIDENCE
        return PointRule(self._one_by_one, False) if is_evident else None
