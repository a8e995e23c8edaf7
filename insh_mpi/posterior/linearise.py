"""Numerical derivatives of a model with respect to its latent parameters."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, has_nan, transposed
from ..model.model import Model
from ..model.prior import LATENT_STEP, Draws, Prior
from .chart import Chart


class Linearisation(NamedTuple):
    state: Floats
    roots: Floats  # R as (draw, coordinate, channel × point), whose R Rᵀ is the Fisher information
    failed: Flags


class Stencil:
    """Latent points, each with a small step along every continuous coordinate from `first` on."""

    def __init__(
        self, prior: Prior | Chart, latent: Floats, first: int = 0, step: Floats | float = LATENT_STEP
    ) -> None:
        """`step` is one for all coordinates, or one for each."""
        self.step = step
        self.centres = latent
        self._lengths = np.reshape(step, (-1, 1))
        steps = np.vstack([np.zeros(prior.size), self._lengths * np.eye(prior.size)[max(first, prior.discrete) :]])
        self._shape = (len(steps), len(latent))
        self.draws: Draws = prior.at((latent + steps[:, None]).reshape(-1, prior.size))
        self.draws.for_derivatives = True

    def linearise(self, model: Model, design: Floats) -> Linearisation:
        states = model.state(design, self.draws).reshape(-1, *self._shape, len(design))
        state = states[:, 0]
        roots = model.likelihood_at(design).in_noise_sds(state[:, None], states[:, 1:] - state[:, None])
        roots /= self._lengths[..., None]
        failed = has_nan(states[0, ..., 0], 0)  # such a draw tells nothing
        roots[:, :, failed] = 0
        roots = roots.transpose(2, 1, 0, 3).reshape(self._shape[1], self._shape[0] - 1, state[:, 0].size)
        return Linearisation(state, roots, failed)

    def jacobian(self, values: Floats) -> Floats:
        """(draw, value, coordinate), from (stencil point, value)."""
        values = values.reshape(*self._shape, values.shape[1])
        return (values[1:] - values[0]).transpose(1, 2, 0) / self._lengths.T

    def parameter_jacobian(self, prior: Prior) -> Floats:
        """The `jacobian` of the continuous parameters' own values."""
        return self.jacobian(prior.matrix(self.draws, prior.smooth_names))

    def own_roots(self, prior: Prior, roots: Floats) -> Floats:
        """For each draw, in the continuous parameters' own units."""
        return np.linalg.solve(transposed(self.parameter_jacobian(prior)), roots)


def central_stencils(prior: Prior, latent: Floats, step: Floats | float) -> tuple[list[Stencil], Floats]:
    """Forwards and backwards, and the Jacobian of the continuous parameters by central differences."""
    stencils = [Stencil(prior, latent, step=sign * step) for sign in (1, -1)]
    return stencils, np.mean([stencil.parameter_jacobian(prior) for stencil in stencils], axis=0)
