"""Counts with variance mean + mean² / dispersion."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..arrays import Floats, row_sums
from .counts import gamma_quantile, poisson_quantile
from .families import TINY, Family, Transform

_NODES = chebyshev.chebpts1(32)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_INTEGRATION_STEPS = 48


@dataclass(frozen=True)
class NegativeBinomial(Family):
    dispersion: float

    noise_size = 2
    has_sensitivity = False
    mean_range = (0.0, 1e12)
    mean_rule = "a negative binomial mean must lie between 0 and 1e12"

    def _dispersion(self, state: Floats) -> Floats | float:
        return self.dispersion

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        np.maximum(mean, TINY, out=state[0])

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        """A Poisson count whose rate is gamma."""
        first, second = np.split(noise, 2, axis=-1)
        return poisson_quantile(second, self._gamma(state, first) * state[0] / self._dispersion(state))

    def _gamma(self, state: Floats, uniform: Floats) -> Floats:
        return gamma_quantile(special.ndtri(uniform), np.full(uniform.shape[-1], self.subjects * self.dispersion))

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        dispersion = self._dispersion(state)
        offset = -row_sums(self.subjects * dispersion * np.log1p(state[0] / dispersion))
        return -np.log1p(dispersion / state[0]), offset

    def log_base(self, data: Floats) -> Floats:
        return np.zeros(data.shape[:-1])

    def _variance(self, state: Floats) -> Floats:
        return state[0] + state[0] ** 2 / self._dispersion(state)

    def root_information(self, state: Floats) -> Floats:
        return np.sqrt(self.subjects / self._variance(state))[None]

    def residuals(self, data: Floats, state: Floats) -> Floats:
        return ((data - self.subjects * state[0]) / np.sqrt(np.maximum(self.subjects, 1) * self._variance(state)))[None]

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        root = math.sqrt(self.dispersion)
        return (
            lambda mean: 2 * root * np.arcsinh(np.sqrt(np.maximum(mean, 0)) / root),
            lambda units: (root * np.sinh(np.maximum(units, 0) / (2 * root))) ** 2,
        )


@dataclass(frozen=True)
class UnknownDispersion(NegativeBinomial):
    """The dispersion is the parameter `name`, and the state's second channel. `dispersion` is a typical value.

    This is no exponential family. So for the pair kernel, the one term that joins data and dispersion is
    interpolated in the dispersion's logarithm, between `least` and `most`.
    """

    name: str
    least: float
    most: float

    channels = 2

    def _dispersion(self, state: Floats) -> Floats:
        return state[1]

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        super().fill(state, mean, values)
        state[1] = np.clip(values[self.name], self.least, self.most)

    def _gamma(self, state: Floats, uniform: Floats) -> Floats:
        return self.subjects * special.gammaincinv(state[1], uniform)

    def statistics(self, data: Floats) -> Floats:
        nodes = self.least * (self.most / self.least) ** ((_NODES + 1) / 2)
        counts, inverse = np.unique(data, return_inverse=True)
        joint = _joint_term(counts[:, None], nodes) @ _TO_COEFFICIENTS.T
        columns = np.moveaxis(inverse.reshape(data.shape), -1, 0)
        return np.concatenate([data, sum(joint[column] for column in columns)], axis=-1)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        coefficients, offset = super().natural(state)
        position = 2 * np.log(state[1, ..., 0] / self.least) / math.log(self.most / self.least) - 1
        return np.concatenate([coefficients, chebyshev.chebvander(position, len(_NODES) - 1)], axis=-1), offset

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        coefficients, offset = super().natural(state)
        return row_sums(data * coefficients + _joint_term(data, state[1])) + offset

    def root_information(self, state: Floats) -> Floats:
        return np.concatenate([super().root_information(state), np.sqrt(self.subjects * _on_dispersion(*state))[None]])

    def residuals(self, data: Floats, state: Floats) -> Floats:
        mean, dispersion = state
        score = special.digamma(data + dispersion) - special.digamma(dispersion) - np.log1p(mean / dispersion)
        score += (mean - data) / (mean + dispersion)
        standardised = self.subjects * score / _on_dispersion(*state) ** 0.5
        return np.concatenate([super().residuals(data, state), standardised[None]])


def _joint_term(counts: Floats, dispersion: Floats) -> Floats:
    return special.gammaln(counts + dispersion) - special.gammaln(dispersion)


def _on_dispersion(mean: Floats, dispersion: Floats) -> Floats:
    """One count's Fisher information. Its infinite sum is an integral of the generating function, taken over log t."""
    start = np.log(1e-4 / (1 + mean + dispersion))
    stop = np.log(40 / dispersion)
    step = (stop - start) / _INTEGRATION_STEPS
    total = np.zeros_like(mean)
    for node in range(_INTEGRATION_STEPS + 1):
        t = np.exp(start + node * step)
        fall = -np.expm1(-t)
        above = -np.expm1(-dispersion * np.log1p(mean * fall / dispersion))
        total += t * np.exp(-dispersion * t) * (t * above / fall + np.expm1(-mean * t))
    return np.maximum(step * total, TINY)
