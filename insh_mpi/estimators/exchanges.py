"""What each of many candidate points would add to a design, from rank-one updates of its Fisher information."""

import numpy as np

from ..arrays import Floats, Ints, row_sums


def criterion(precision: Floats, kept: int, targets: Floats | None) -> Floats:
    """For each draw: less the targets' variances or, without them, the log determinant for the `kept` coordinates."""
    if targets is not None:
        return -row_sums(row_sums(np.linalg.solve(precision, targets.swapaxes(1, 2)).swapaxes(1, 2) * targets))
    values = np.linalg.slogdet(precision)[1]
    return values - np.linalg.slogdet(precision[:, kept:, kept:])[1] if kept < precision.shape[-1] else values


class Exchanges:
    """Designs are lists of positions among the points."""

    def __init__(self, roots: Floats, prior: Floats, kept: int, targets: Floats | None, weight: float) -> None:
        """`roots` are (draw, coordinate, channel, point), and `prior` is each draw's precision without any."""
        self._channels = [np.ascontiguousarray(x) for x in np.moveaxis(roots, 2, 0) if x.any()]
        self._prior, self._kept, self._targets = prior, kept, targets
        self._weight = weight if targets is None else 1.0

    def _precision(self, design: Ints) -> Floats:
        precision = self._prior.copy()
        for roots in self._channels:
            chosen = roots[..., design]
            precision += chosen @ chosen.swapaxes(1, 2)
        np.einsum("sii->si", precision)[:] *= 1 + 1e-13  # so that rounding cannot make it singular
        return precision

    def value(self, design: Ints) -> float:
        return self._weight * float(criterion(self._precision(design), self._kept, self._targets).mean())

    def gains(self, design: Ints) -> Floats:
        """Of adding each point to the design."""
        precision, kept = self._precision(design), self._kept
        gains = self._added(precision, self._channels, self._targets)
        if self._targets is None and kept < precision.shape[-1]:
            gains -= self._added(precision[:, kept:, kept:], [roots[:, kept:] for roots in self._channels], None)
        return self._weight * gains

    def _added(self, precision: Floats, channels: list[Floats], targets: Floats | None) -> Floats:
        """One channel after another, each given those before it."""
        covariance, total = np.linalg.inv(precision), np.zeros(1)
        earlier: list[tuple[Floats, Floats]] = []
        for roots in channels:
            pulls = covariance @ roots
            for other, size in earlier:
                pulls -= other * (np.einsum("spc,spc->sc", other, roots) / size)[:, None]
            size = 1 + np.maximum(np.einsum("spc,spc->sc", pulls, roots), 0)
            earlier.append((pulls, size))
            gains = np.log(size) if targets is None else ((targets @ pulls) ** 2).sum(axis=1) / size
            total = total + gains.mean(axis=0)
        return total
