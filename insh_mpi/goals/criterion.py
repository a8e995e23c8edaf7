"""A goal's value where the posterior is normal."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats


class Criterion(ABC):
    """A function of the precision M, as (draw, coordinate, coordinate), through the targets' covariance T M⁻¹ Tᵀ."""

    def __init__(self, jacobian: Floats) -> None:
        """That is T, as (draw, target, coordinate)."""
        self.jacobian = jacobian

    @abstractmethod
    def value(self, precision: Floats) -> Floats:
        """For each draw."""

    @abstractmethod
    def gradient(self, precision: Floats) -> Floats:
        """d value / d M, for each draw."""

    @abstractmethod
    def gains(self, precision: Floats, channels: Sequence[Floats]) -> Floats:
        """The mean rise in value from each candidate point, which adds r rᵀ to M for its root r in each channel."""


def rank_one_updates(precision: Floats, channels: Sequence[Floats]) -> Iterator[tuple[Floats, Floats]]:
    """For each channel in turn, u and s such that M⁻¹ falls by u uᵀ / s: the Sherman–Morrison formula.

    Each channel and u are (draw, coordinate, point). With V the inverse so far, u = V r and s = 1 + rᵀ V r.
    """
    covariance = np.linalg.inv(precision)
    earlier: list[tuple[Floats, Floats]] = []
    for roots in channels:
        pulls = covariance @ roots
        for other, size in earlier:
            pulls -= other * (np.einsum("spc,spc->sc", other, roots) / size)[:, None]
        earlier.append((pulls, 1 + np.maximum(np.einsum("spc,spc->sc", pulls, roots), 0)))
        yield earlier[-1]
