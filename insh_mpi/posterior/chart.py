"""The coordinates in which a posterior is approximated by normals.

They are the latent ones, except for a bounded parameter that the data pin down. Its normal score bends the
posterior's straight ridges, so it is measured along its distribution function instead, where the prior is flat.
"""

import math

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, row_sums
from ..model.prior import Draws, Prior

_LATENT_REACH = 6.0  # the prior holds 2e-9 beyond this, and models often fail out there
_FLAT_WIDTH = math.sqrt(12)  # a flat coordinate has variance 1, like a latent one
_STENCIL_ROOM = 2e-3


class Chart:
    def __init__(self, prior: Prior, flat: Flags) -> None:
        self._prior = prior
        self._flat = flat
        self.size = prior.size
        self.discrete = prior.discrete
        self.reach = np.where(flat, _FLAT_WIDTH / 2 * (1 - 1e-9), _LATENT_REACH)
        self.search_reach = self.reach - _STENCIL_ROOM

    def from_latent(self, latent: Floats) -> Floats:
        points = latent.copy()
        points[..., self._flat] = _FLAT_WIDTH * (special.ndtr(latent[..., self._flat]) - 0.5)
        return points

    def at(self, points: Floats) -> Draws:
        if self._flat.any():
            points = points.copy()
            points[:, self._flat] = special.ndtri(points[:, self._flat] / _FLAT_WIDTH + 0.5)
        return self._prior.at(points)

    def log_density(self, varied: Floats) -> tuple[Floats, float]:
        """Of the last coordinates, without the standard normal's constant; and its mean under the prior."""
        flat = self._flat[self.size - varied.shape[-1] :]
        constant = flat.sum() * (0.5 * math.log(2 * math.pi) - math.log(_FLAT_WIDTH))
        return constant - 0.5 * row_sums(varied**2 * ~flat), constant - 0.5 * (~flat).sum()
