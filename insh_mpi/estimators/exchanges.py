"""What each of many candidate points would add to a design, from rank-one updates of its Fisher information."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints, transposed
from ..goals.criterion import Criterion

_FEW_CHANNELS = 8

Gains = Callable[[Ints], Floats]  # of adding each point to a design, which is a list of positions among them


def posterior_precision(information: Floats, prior: Floats) -> Floats:
    """Overwrites `information`. Its diagonal is raised by a hair, so that rounding cannot make the sum singular."""
    np.einsum("sii->si", information)[:] *= 1 + 4e-15
    return information + prior


class Exchanges:
    """Designs are lists of positions among the points."""

    def __init__(self, roots: Floats, prior: Floats, criterion: Criterion) -> None:
        """`roots` are (draw, coordinate, channel, point), and `prior` is each draw's precision without any."""
        if roots.shape[2] > max(2 * roots.shape[1], _FEW_CHANNELS):  # as many as coordinates have the same R Rᵀ
            roots = np.asarray(np.linalg.qr(roots.transpose(0, 3, 2, 1), mode="r")).transpose(0, 3, 2, 1)
        self._channels = [np.ascontiguousarray(x) for x in np.moveaxis(roots, 2, 0) if x.any()]
        self._prior = np.broadcast_to(prior, (len(roots), roots.shape[1], roots.shape[1]))
        self._criterion = criterion

    def _precision(self, design: Ints) -> Floats:
        precision = self._prior.copy()
        for roots in self._channels:
            chosen = roots[..., design]
            precision += chosen @ transposed(chosen)
        return posterior_precision(precision, np.zeros(1))

    def gains(self, design: Ints) -> Floats:
        """Of adding each point to the design."""
        return self._criterion.gains(self._precision(design), self._channels)
