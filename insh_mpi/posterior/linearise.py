"""Numerical derivatives of a model with respect to its latent parameters and to the design."""

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats, has_nan
from ..design.space import Space
from ..model.model import Model
from ..model.prior import Draws, Prior
from .chart import Chart

LATENT_STEP = 1e-3  # large enough to stand clear of an ODE solver's own error
_DESIGN_STEP = 1e-5


class Stencil:
    """Latent points, each with a small step along every coordinate from `first` on."""

    def __init__(self, prior: Prior | Chart, latent: Floats, first: int = 0, step: float = LATENT_STEP) -> None:
        self._step = step
        self.failed: Flags = np.zeros(len(latent), bool)
        steps = np.vstack([np.zeros(prior.size), step * np.eye(prior.size)[first:]])
        self._shape = (len(steps), len(latent))
        self.draws: Draws = prior.at((latent + steps[:, None]).reshape(-1, prior.size))
        self.draws.for_derivatives = True

    def linearise(self, model: Model, design: Floats) -> tuple[Floats, Floats]:
        """The state, and R as (draw, coordinate, channel × point), whose R Rᵀ is the Fisher information."""
        states = model.state(design, self.draws).reshape(-1, *self._shape, len(design))
        state = states[:, 0]
        roots = (states[:, 1:] - state[:, None]) * (model.likelihood.root_information(state) / self._step)[:, None]
        self.failed = has_nan(states[0, ..., 0], 0)  # such a draw tells nothing
        roots[:, :, self.failed] = 0
        return state, roots.transpose(2, 1, 0, 3).reshape(self._shape[1], self._shape[0] - 1, -1)

    def jacobian(self, values: Floats) -> Floats:
        """(draw, value, coordinate), from (stencil point, value)."""
        values = values.reshape(*self._shape, -1)
        return (values[1:] - values[0]).transpose(1, 2, 0) / self._step


def pointwise_slopes(space: Space, design: Floats, value: Floats, value_at: Callable[[Floats], Floats]) -> Floats:
    """(point, factor): derivatives of one value a point, each of which depends on its own point alone."""
    slopes = np.zeros_like(design)
    for k, factor in enumerate(space.factors):
        if factor.smooth:
            step = _DESIGN_STEP * space.ranges[k]
            top = factor.upper if factor.discrete else factor.floor(design[:, k] + step)
            steps = np.where(design[:, k] + step <= top, step, -step)
            moved = design.copy()
            moved[:, k] += steps
            slopes[:, k] = (value_at(moved) - value) / steps
    return slopes
