"""Normal data of several subjects a point, some of which may lie below an assay's limit.

The data have three rows: the mean of the values seen, the sum of their squares about it, and their number.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats, row_sums
from .counts import binomial_quantile, gamma_quantile
from .families import Normal, Transform, log_scale

_ONE_BY_ONE = 6  # values above the limit that are simulated singly
# The limit's place in sds, beyond which it changes nothing more.
_FAR_BELOW = -30.0
_FAR_ABOVE = 8.0
_LEAST_LOG_PROBABILITY = -500.0  # keeps the pair kernel's terms small
_OF_THE_LIMIT = 0.01  # the smallest median that a stand-in has to follow


class PooledNormal(Normal):
    rows = 3
    noise_size = 2

    def observed(self, values: Floats) -> Floats:
        return np.stack([super().observed(values), np.zeros_like(values), np.ones_like(values)])

    def reported(self, data: Floats) -> Floats:
        return np.where(data[2] > 0, super().reported(data[0]), -np.inf)

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        first, second = np.split(noise, 2, axis=-1)
        counts = np.full(first.shape[-1], self.subjects, float)
        mean = state[0] + state[1] * first / np.sqrt(np.maximum(counts, 1))
        squares = 2 * gamma_quantile(second, (counts - 1) / 2) * state[1] ** 2
        return np.stack([mean, squares, np.broadcast_to(counts, mean.shape)])

    def statistics(self, data: Floats) -> Floats:
        mean, squares, seen = data
        return np.concatenate([seen * mean, -0.5 * (seen * mean**2 + squares)], axis=-1)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        return self.probes(state), row_sums(self.subjects * _log_scales(state))

    def log_base(self, data: Floats) -> Floats:
        return np.zeros(data.shape[1:-1])

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        mean, squares, seen = data
        return -row_sums(0.5 * (seen * (mean - state[0]) ** 2 + squares) / state[1] ** 2 + seen * np.log(state[1]))

    def root_information(self, state: Floats) -> Floats:
        return np.sqrt(self.subjects) * super().root_information(state)

    def residuals(self, data: Floats, state: Floats) -> Floats:
        scores = _scores(data, state) / np.sqrt(np.maximum(self.subjects, 1))
        return np.stack([scores[0], scores[1] / math.sqrt(2)])

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        derivatives = self.subjects * super().sensitivity(data[0], state, means)
        derivatives[1] += data[1] / state[1] * (np.split(means, 2, axis=-1)[1] - 1 / state[1] ** 2)
        return derivatives


def _log_scales(state: Floats) -> Floats:
    return -0.5 * (state[0] / state[1]) ** 2 - np.log(state[1])


def _scores(data: Floats, state: Floats) -> Floats:
    """Of the values seen, for the mean and the sd, each times the sd."""
    error = (data[0] - state[0]) / state[1]
    seen = data[2]
    return np.stack([seen * error, seen * (error**2 - 1) + data[1] / state[1] ** 2])


def _density(score: Floats) -> Floats:
    return np.exp(-0.5 * score**2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Censored(PooledNormal):
    """A value below the limit is known only to be below it."""

    lower_limit: Floats | float = 0.0
    pooled: bool = False

    has_sensitivity = False

    @property
    def noise_size(self) -> int:  # type: ignore[override]
        return 1 + _ONE_BY_ONE if self.pooled else 1

    def _limit_in_sds(self, state: Floats) -> Floats:
        return ((np.log(self.lower_limit) if self.logged else self.lower_limit) - state[0]) / state[1]

    def share_below(self, state: Floats) -> Floats:
        return special.ndtr(self._limit_in_sds(state))

    def observed(self, values: Floats) -> Floats:
        seen = values >= self.lower_limit
        has_limit = self.lower_limit > (1e-299 if self.logged else -1e99)
        return super().observed(np.where(seen | ~np.asarray(has_limit), values, 1.0)) * seen

    def origin(self, data: Floats) -> None:
        return None

    def noise(self, uniform: Floats) -> Floats:
        return uniform if self.pooled else special.ndtri(uniform)

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        limit = self._limit_in_sds(state)
        if self.pooled:
            mean, squares, seen = self._above(np.clip(limit, _FAR_BELOW, _FAR_ABOVE), noise)
        else:
            mean = noise
            squares = np.zeros_like(noise)
            seen = (noise >= limit).astype(float)
        return np.stack([np.where(seen > 0, state[0] + state[1] * mean, 0), squares * state[1] ** 2, seen])

    def _above(self, limit: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """The three rows, for standard normal values."""
        first, *others = np.split(noise, self.noise_size, axis=-1)
        probability = special.ndtr(-limit)
        seen = binomial_quantile(first, np.full(first.shape, self.subjects, float), probability)
        values = -special.ndtri(np.array(others) * probability)
        counted = np.arange(_ONE_BY_ONE)[:, None, None] < seen
        mean = (values * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
        squares = ((values - mean) ** 2 * counted).sum(axis=0)
        many = seen > _ONE_BY_ONE
        scores = special.ndtri([others[0][many], others[1][many]])
        mean[many], squares[many] = _by_moments(limit[many], seen[many], scores)
        return mean, squares, seen

    def statistics(self, data: Floats) -> Floats:
        return np.concatenate([super().statistics(data), data[2], self.subjects - data[2]], axis=-1)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        below = np.maximum(special.log_ndtr(self._limit_in_sds(state)), _LEAST_LOG_PROBABILITY)
        return np.concatenate([self.probes(state), _log_scales(state), below], axis=-1), np.zeros(state.shape[1:-1])

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        below = (self.subjects - data[2]) * special.log_ndtr(self._limit_in_sds(state))
        return super().log_likelihood(data, state) + row_sums(below)

    def _root(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        """The Cholesky factor of one value's information on the mean and the sd, times the sd."""
        limit = np.clip(self._limit_in_sds(state), _FAR_BELOW, _FAR_ABOVE)
        density = _density(limit)
        above = special.ndtr(-limit)
        edge = density * (limit + density / special.ndtr(limit))
        first = np.sqrt(above + edge)
        cross = (density + limit * edge) / first
        return first, cross, np.sqrt(np.maximum(2 * above + limit * (density + limit * edge) - cross**2, 1e-30))

    def in_noise_sds(self, state: Floats, changes: Floats) -> Floats:
        first, cross, second = self._root(state)
        scaled = np.stack([first * changes[0] + cross * changes[1], second * changes[1]])
        return scaled * np.sqrt(self.subjects) / state[1]

    def residuals(self, data: Floats, state: Floats) -> Floats:
        first, cross, second = self._root(state)
        limit = self._limit_in_sds(state)
        pull = (self.subjects - data[2]) * math.sqrt(2 / math.pi) / special.erfcx(-limit / math.sqrt(2))
        scores = (_scores(data, state) - [pull, pull * limit]) / np.sqrt(np.maximum(self.subjects, 1))
        return np.stack([scores[0] / first, (scores[1] - cross * scores[0] / first) / second])

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        if not self.logged:
            return super().noise_scale(values, size)
        sd = abs(self._sds(values)[0])
        return log_scale(sd, float(self.lower_limit) * min(_OF_THE_LIMIT, math.exp(-5 * sd)))


def _by_moments(limit: Floats, count: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The mean and the squares of many values above the limit, with their exact means, variances and correlation."""
    centre = _density(limit) / special.ndtr(-limit)
    gap = limit - centre
    variance = 1 + centre * gap
    third = centre * (gap**2 - 1 - centre * gap)
    fourth = 3 * variance + centre * (gap**3 - third)
    scale = (fourth - variance**2 * (count - 3) / (count - 1)) * (count - 1) / (count * variance)
    shape = (count - 1) * variance / scale
    correlation = third * (count - 1) / np.sqrt(variance * count * shape) / scale
    score = correlation * scores[0] + np.sqrt(np.maximum(1 - correlation**2, 0)) * scores[1]
    squares = scale * shape * np.maximum(1 - 1 / (9 * shape) + score / (3 * np.sqrt(shape)), 0) ** 3  # Wilson–Hilferty
    return centre + np.sqrt(variance / count) * scores[0], squares
