"""Where a model of one factor jumps, as a concentration does at each dose.

The best sample often lies right beside a jump. Random moves seldom land there, and gradient steps fall over the edge.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..design.factor import Factor
from ..errors import InputError, RunError

_GRID = 1024
_BISECTIONS = 60
_SUDDEN = 1.5  # a step this many times its neighbours is looked into
_VISIBLE = 1e-3  # of the response's range


def find_jumps(factor: Factor, means_at: Callable[[Floats], Floats]) -> Floats:
    """(jump, side): the last value before each jump and the first after. `means_at` gives (response, value)."""
    grid = np.linspace(factor.lower, factor.upper, _GRID)
    try:
        curves = means_at(grid)
        scale = np.ptp(curves, axis=1, keepdims=True) + 1e-300
        steps = np.pad(np.abs(np.diff(curves) / scale).max(axis=0), 1, mode="reflect")
        cells = np.flatnonzero(steps[1:-1] > np.maximum(_SUDDEN * np.maximum(steps[:-2], steps[2:]), _VISIBLE))
        before, after = grid[cells], grid[cells + 1]
        for _ in range(_BISECTIONS if len(cells) else 0):
            middle = (before + after) / 2
            values = means_at(middle)
            left, right = (np.abs((values - curves[:, side]) / scale).max(axis=0) for side in (cells, cells + 1))
            before, after = np.where(left < right, middle, before), np.where(left < right, after, middle)
        if len(cells):  # a steep curve has flattened out by now, and a jump has not
            real = np.abs((means_at(after) - means_at(before)) / scale).max(axis=0) > _VISIBLE
            before, after = before[real], after[real]
    except (InputError, RunError):  # the model accepts only allowed designs
        return np.empty((0, 2))
    # A visible margin before the jump, so that a printed design falls on the same side.
    margins = np.minimum(1e-4 * (factor.upper - factor.lower), 0.01 * np.diff(before, prepend=factor.lower))
    return np.column_stack([before - margins, after])
