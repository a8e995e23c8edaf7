"""Numerical derivatives of a model with respect to its latent parameters and to the design."""

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats, has_nan, transposed
from ..design.space import Space
from ..design.warp import Warp
from ..model.model import Model
from ..model.prior import LATENT_STEP, Draws, Prior
from .chart import Chart

_DESIGN_STEP = 1e-5
_STACKED_POINTS = 64


class Stencil:
    """Latent points, each with a small step along every continuous coordinate from `first` on."""

    def __init__(self, prior: Prior | Chart, latent: Floats, first: int = 0, step: float = LATENT_STEP) -> None:
        self.step = step
        self.failed: Flags = np.zeros(len(latent), bool)
        steps = np.vstack([np.zeros(prior.size), step * np.eye(prior.size)[max(first, prior.discrete) :]])
        self._shape = (len(steps), len(latent))
        self.draws: Draws = prior.at((latent + steps[:, None]).reshape(-1, prior.size))
        self.draws.for_derivatives = True

    def linearise(self, model: Model, design: Floats) -> tuple[Floats, Floats]:
        """The state, and R as (draw, coordinate, channel × point), whose R Rᵀ is the Fisher information."""
        states = model.state(design, self.draws).reshape(-1, *self._shape, len(design))
        state = states[:, 0]
        roots = model.likelihood_at(design).in_noise_sds(state[:, None], states[:, 1:] - state[:, None])
        roots /= self.step
        self.failed = has_nan(states[0, ..., 0], 0)  # such a draw tells nothing
        roots[:, :, self.failed] = 0
        return state, roots.transpose(2, 1, 0, 3).reshape(self._shape[1], self._shape[0] - 1, state[:, 0].size)

    def jacobian(self, values: Floats) -> Floats:
        """(draw, value, coordinate), from (stencil point, value)."""
        values = values.reshape(*self._shape, -1)
        return (values[1:] - values[0]).transpose(1, 2, 0) / self.step

    def parameter_jacobian(self, prior: Prior) -> Floats:
        """The `jacobian` of the continuous parameters' own values."""
        return self.jacobian(prior.matrix(self.draws, prior.smooth_names))

    def own_information(self, prior: Prior, roots: Floats) -> Floats:
        """For each draw, in the continuous parameters' own units."""
        own = np.linalg.solve(transposed(self.parameter_jacobian(prior)), roots)
        return own @ transposed(own)


def pointwise_gradient(
    space: Space,
    warp: Warp,
    design: Floats,
    value: Floats,
    value_at: Callable[[Floats], Floats],
    stacks: bool = False,
) -> Floats:
    """(point, factor): derivatives of one value a point, each of which depends on its own point alone.

    If `value_at` takes `stacks` of designs, a small one needs one call, whose fixed cost is most of the work.
    """
    derivatives, smooth = np.zeros_like(design), [k for k, factor in enumerate(space.factors) if factor.smooth]
    steps = np.maximum(_DESIGN_STEP * warp.lengths(design), 4 * np.spacing(np.abs(design)))
    moved = np.tile(design, (len(smooth), 1, 1))
    for copy, k in zip(moved, smooth, strict=True):
        factor, ahead = space.factors[k], design[:, k] + steps[:, k]
        top = factor.upper if factor.discrete else factor.floor(ahead)
        copy[:, k] = np.where(ahead <= top, ahead, design[:, k] - steps[:, k])
    together = stacks and not space.has_ties and 0 < len(smooth) * len(design) <= _STACKED_POINTS
    values = [value_at(points) for points in ([np.concatenate(moved)] if together else moved)]
    for copy, there, k in zip(moved, np.reshape(values, (-1, len(design))), smooth, strict=True):
        derivatives[:, k] = (there - value) / (copy[:, k] - design[:, k])
    return derivatives
