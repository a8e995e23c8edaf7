"""Maximising many posteriors at once by Fisher scoring, where the prior is standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, blocks, row_sums, transposed

_SHORTENING = 3  # of a step that did not rise

# For some rows, at trial points: the log likelihoods, roots of the information, and residuals in sds of the noise.
Linearise = Callable[[Ints, Floats], tuple[Floats, Floats, Floats]]


class Limits(NamedTuple):
    steps: int
    converged: float  # squared length of a step, in posterior sds
    longest: float = np.inf  # of a step, in prior sds


class Maxima(NamedTuple):
    points: Floats
    precisions: Floats
    heights: Floats
    next_steps: Floats


def with_unit_prior(roots: Floats) -> Floats:
    """The posterior precision R Rᵀ + I. The diagonal is raised by a hair, so rounding cannot make it singular."""
    precision = roots @ transposed(roots)
    diagonal = np.einsum("...ii->...i", precision)
    diagonal += 1 + 1e-13 * diagonal
    return precision


def fisher_scoring(
    linearise: Linearise,
    starts: Floats,
    reach: Floats | float,
    limits: Limits,
    on_rising: Callable[[Ints, Floats], None] | None = None,
) -> Maxima:
    """No coordinate goes beyond its `reach` from 0. `on_rising` is given the rows that rose, and their roots."""
    count, size = starts.shape
    best = starts.copy()
    heights = np.full(count, -np.inf)
    steps = np.zeros_like(starts)
    precisions = np.tile(np.eye(size), (count, 1, 1))
    active = np.arange(count)
    for _ in blocks(limits.steps, 1):
        trial = np.clip(best[active] + steps[active], -reach, reach)
        fits, roots, residuals = linearise(active, trial)
        height = fits - 0.5 * row_sums(trial**2)
        rose = height > heights[active]
        steps[active[~rose]] /= _SHORTENING
        moved = active[rose]
        trial = trial[rose]
        roots = roots[rose]
        best[moved] = trial
        heights[moved] = height[rose]
        precisions[moved] = with_unit_prior(roots)
        if on_rising:
            on_rising(moved, roots)
        step = np.linalg.solve(precisions[moved], roots @ residuals[rose, :, None] - trial[..., None])[..., 0]
        if limits.longest < np.inf:
            step /= np.maximum(1, np.linalg.norm(step, axis=1, keepdims=True) / limits.longest)
        steps[moved] = np.clip(trial + step, -reach, reach) - trial
        active = active[np.einsum("ip,ipq,iq->i", steps[active], precisions[active], steps[active]) > limits.converged]
        if not len(active):
            break
    return Maxima(best, precisions, heights, steps)
