"""Finding posterior modes with a user's own log-likelihood, which offers no Fisher information.

Each step fits a quadratic through points one posterior sd apart, as far as that is known yet. Differences on that
scale pass over kinks, and work at any precision of the data.
"""

import itertools

import numpy as np

from ..arrays import Floats, row_sums
from ..model.model import Model
from .chart import Chart

_MAX_STEPS = 14
_FIRST_SD = 0.2
_MOST_WIDENING = 4.0  # of the points' spread, in one step
_WALL = 8.0  # impossible data count as a fall of this many nats
_ALLOWED_FALL = 0.3
_CONVERGED = 0.1
_RIGHT_SCALE = 3.0


def points_a_step(free: int) -> int:
    return 1 + free * (free + 1)


def _gradient_and_curvature(heights: Floats, free: int) -> tuple[Floats, Floats]:
    """From heights at the centre, then forwards and backwards along each axis and each sum of two."""
    falls = heights[:, :1] - heights[:, 1:]
    forwards, backwards = np.split(np.where(np.abs(falls) > 1e29, _WALL, falls), 2, axis=1)
    bends = forwards + backwards
    left, right = np.triu_indices(free, 1)
    curvature = np.zeros((len(heights), free, free))
    curvature[:, left, right] = curvature[:, right, left] = (bends[:, free:] - bends[:, left] - bends[:, right]) / 2
    np.einsum("nii->ni", curvature)[:] = bends[:, :free]
    return (backwards - forwards)[:, :free] / 2, curvature


def maximise_by_quadratics(
    model: Model, chart: Chart, design: Floats, data: Floats, starts: Floats, first: int
) -> tuple[Floats, Floats, Floats]:
    """The modes, their precisions and their heights."""
    free = chart.size - first
    reach = chart.search_reach[first:]
    axes = np.eye(free)
    forwards = np.reshape([*axes, *(a + b for a, b in itertools.combinations(axes, 2))], (free * (free + 1) // 2, free))
    pattern = np.vstack([np.zeros(free), forwards, -forwards])
    best = starts.copy()
    heights = np.full(len(starts), -np.inf)
    steps = np.zeros((len(starts), free))
    spreads = np.tile(_FIRST_SD * axes, (len(starts), 1, 1))  # rows are directions
    active = np.arange(len(starts))
    for _ in range(_MAX_STEPS if free else 1):
        points = np.repeat(best[active, None], len(pattern), axis=1)
        centres = np.clip(best[active, first:] + steps[active], -reach, reach)
        points[..., first:] = centres[:, None] + pattern @ spreads[active]
        seen = -0.5 * row_sums(points[..., first:] ** 2)
        np.clip(points[..., first:], -reach, reach, out=points[..., first:])
        seen += model.log_likelihood(design, data[:, active], chart.at(points.reshape(-1, chart.size)), np.empty(0))
        rose = seen[:, 0] > heights[active] - _ALLOWED_FALL
        moved = active[rose]
        settled = np.zeros(len(active), bool)
        steps[active[~rose]] /= 3
        best[moved] = points[rose, 0]
        heights[moved] = seen[rose, 0]
        gradient, curvature = _gradient_and_curvature(seen[rose], free)
        bends, directions = np.linalg.eigh(curvature)
        bends = np.maximum(np.abs(bends), _MOST_WIDENING**-2)
        whitening = (directions / np.sqrt(bends)[:, None]).swapaxes(1, 2)
        pull = (whitening @ gradient[..., None])[..., 0]
        widened = whitening @ spreads[moved]
        steps[moved] = (pull[:, None] @ widened)[:, 0]
        _, sds, along = np.linalg.svd(widened)
        spreads[moved] = np.clip(sds, 1e-7, 1)[..., None] * along  # never wider than the prior
        settled[rose] = (row_sums(pull**2) < _CONVERGED) & (np.abs(np.log(bends)) < np.log(_RIGHT_SCALE)).all(axis=1)
        if not len(active := active[~settled]):
            break
    inverse = np.linalg.inv(spreads)
    return best, inverse @ inverse.swapaxes(1, 2), heights
