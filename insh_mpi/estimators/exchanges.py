"""What each of many candidate points would add to a design, from rank-one updates of its Fisher information."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, blocks, transposed
from ..goals.criterion import Criterion
from ..model.correlation import Correlation
from .weights import Additive

ALL = slice(None)
_FEW_CHANNELS = 8
_BLOCK_VALUES = 2**16
_WORK_A_DRAW = 4000  # that LAPACK's overhead on a small matrix is worth


class Gains(Protocol):
    def __call__(self, design: Ints, among: Ints | slice = ALL) -> Floats:
        """Of adding each of some points to a design, which is a list of positions among them all."""


def posterior_precision(information: Floats, prior: Floats) -> Floats:
    """Overwrites `information`. Its diagonal is raised by a hair, so that rounding cannot make the sum singular."""
    np.einsum("sii->si", information)[:] *= 1 + 4e-15
    return information + prior


def channels_of(parts: Sequence[Floats]) -> list[Floats]:
    """Each as (draw, coordinate, point), from runs of points whose roots are (draw, coordinate, channel, point)."""
    if parts[0].shape[2] > max(2 * parts[0].shape[1], _FEW_CHANNELS):  # as many as coordinates have the same R Rᵀ
        parts = [np.asarray(np.linalg.qr(x.transpose(0, 3, 2, 1), mode="r")).transpose(0, 3, 2, 1) for x in parts]
    used = [k for k in range(parts[0].shape[2]) if any(part[:, :, k].any() for part in parts)]
    return [np.concatenate([part[:, :, k] for part in parts], axis=-1) for k in used or [0]]


class Exchanges(Additive):
    def __init__(self, channels: Sequence[Floats], prior: Floats, criterion: Criterion) -> None:
        """`prior` is each draw's precision without any point."""
        self._channels = channels
        self._draws, self.parameters, self._count = channels[0].shape
        self._prior = np.broadcast_to(prior, (self._draws, self.parameters, self.parameters))
        self._criterion = criterion

    def _precision(self, chosen: Sequence[Floats]) -> Floats:
        precision = self._prior.copy()
        for roots in chosen:
            precision += roots @ transposed(roots)
        return posterior_precision(precision, np.zeros(1))

    def gains(self, design: Ints, among: Ints | slice = ALL) -> Floats:
        precision = self._precision([roots[..., design] for roots in self._channels])
        return self._criterion.gains(precision, [roots[..., among] for roots in self._channels])

    def correlated_gains(self, points: Floats, correlation: Correlation) -> Gains:
        """A point then adds only its innovation: what the design's own noise does not foretell."""

        def gains(design: Ints, among: Ints | slice = ALL) -> Floats:
            whitening = correlation.whitening(points[design])
            links = whitening.T @ correlation.between(points[design], points[among])
            sds = np.sqrt(np.maximum(correlation.variance - (links**2).sum(axis=0), 1e-12))
            chosen = [roots[..., design] @ whitening for roots in self._channels]
            added = [(roots[..., among] - own @ links) / sds for roots, own in zip(self._channels, chosen, strict=True)]
            return self._criterion.gains(self._precision(chosen), added)

        return gains

    def among(self, rows: Ints) -> "Exchanges":
        return Exchanges([roots[..., rows] for roots in self._channels], self._prior, self._criterion)

    def at(self, rows: Ints | slice, counts: Floats) -> tuple[float, Floats]:
        precision = self._precision([roots[..., rows] * np.sqrt(counts) for roots in self._channels])
        gradient = self._criterion.gradient(precision) / self._draws
        sensitivities = np.zeros(self._count)
        for part in blocks(self._count, max(256, _BLOCK_VALUES // (self._draws * self.parameters))):
            for roots in self._channels:
                sensitivities[part] += np.einsum("spc,spc->c", gradient @ roots[..., part], roots[..., part])
        return float(self._criterion.value(precision).mean()), sensitivities

    def work(self, count: int) -> float:
        size = self.parameters
        return self._draws * (_WORK_A_DRAW + 2 * size**3 + (size + 8) * size * count * len(self._channels))
