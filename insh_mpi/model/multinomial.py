"""One of several outcomes for each subject: a grade, a choice, or the interval in which an event falls."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats, row_sums
from .counts import binomial_quantile
from .families import TINY, Binomial, Family, Transform

_ROUNDING = 1e-12  # a probability is often a difference of two near 1, so smaller ones are mostly rounding


@dataclass(frozen=True)
class Multinomial(Family):
    """The mean, the state and the data each have a first axis of outcomes: their probabilities, and their counts."""

    width: int
    has_sensitivity = False

    def __post_init__(self) -> None:
        vars(self).update(channels=self.width, rows=self.width, noise_size=self.width)

    def observed(self, values: Floats) -> Floats:
        """From each outcome's position, counted from 0."""
        counts = values == np.arange(self.width)[:, None]
        return np.where(counts.any(axis=0), counts, np.nan)

    def reported(self, data: Floats) -> Floats:
        return data.argmax(axis=0) * 1.0

    def possible_values(self) -> Floats:
        return np.arange(float(self.width))

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        np.maximum(mean, TINY, out=state)
        state /= state.sum(axis=0)  # a stand-in's only come near 1

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        """Each outcome's count is binomial, among the subjects that the ones before have left."""
        shares = np.minimum(state / state[::-1].cumsum(axis=0)[::-1], 1 - 2**-53)
        counts = np.empty(state.shape)
        left = np.full(state.shape[1:], self.subjects, float)
        for outcome, uniform in enumerate(np.split(noise, self.width, axis=-1)[:-1]):
            counts[outcome] = binomial_quantile(uniform, left, shares[outcome])
            left -= counts[outcome]
        counts[-1] = left
        return counts

    def statistics(self, data: Floats) -> Floats:
        return np.concatenate(data, axis=-1)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        return np.concatenate(np.log(state), axis=-1), np.zeros(state.shape[1:-1])

    def log_base(self, data: Floats) -> Floats:
        return row_sums(special.gammaln(data.sum(axis=0) + 1) - special.gammaln(data + 1).sum(axis=0))

    def root_information(self, state: Floats) -> Floats:
        """The information is n Σ ∇p ∇pᵀ / p, since the probabilities' changes add up to 0."""
        return np.sqrt(self.subjects / (state + _ROUNDING))

    def residuals(self, data: Floats, state: Floats) -> Floats:
        return (data - self.subjects * state) / np.sqrt(np.maximum(self.subjects, 1) * (state + _ROUNDING))

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        return Binomial(1).noise_scale(values, size)


class EventTime(Multinomial):
    """A subject has one outcome, which counts at their last point."""

    separable = False
