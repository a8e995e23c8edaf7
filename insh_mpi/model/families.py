"""Likelihood families. Each is an exponential family, so one pair kernel serves them all.

A family's `state` is an array (channel, ..., point): the mean, and for normal data the sd. Data are (..., point).
The subjects of an arm give one total a point, which holds all that their own values do.
"""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, row_sums
from .counts import binomial_quantile, poisson_quantile

TINY = 1e-30
_BELOW_ONE = 1 - 2**-53
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_MAX_ODDS = 1e6  # keeps the products of weights and odds inside float32
_FAR_FROM_ZERO = 30  # in sds of the data: their squares would then round their differences away
_SMALLEST_MEAN = 1e-6  # as a share of the typical one, where all noise is proportional

Transform = Callable[[Floats], Floats]


class Family(ABC):
    width = 1  # arrays that the mean function gives for it; more than one make a first axis
    channels = 1
    rows = 1  # of data for one point; more than one make a first axis
    noise_size = 1  # uniform numbers that simulate one point
    has_sensitivity = True
    subjects: Floats | int = 1  # behind each point; 0 where this response is not measured
    firsts: Flags | None = None  # the points at which an arm begins
    discrete: ClassVar[bool] = True
    separable: ClassVar[bool] = True  # a point's data depend on that point alone
    mean_range = (0.0, 1.0)
    mean_rule = "a probability must lie in [0, 1]"

    def of(self, subjects: Floats, firsts: Flags) -> Self:
        """For one design."""
        family = copy.copy(self)
        vars(family).update(subjects=subjects, firsts=firsts)
        return family

    def observed(self, values: Floats) -> Floats:
        """Data from a user's values, one a point, with NaN for any that the family cannot give."""
        return np.where((values >= 0) & (values == np.rint(values)), values, np.nan)

    def reported(self, data: Floats) -> Floats:
        """The way back, for one subject's data. A value below a limit is -inf."""
        return data

    def possible_values(self) -> Floats | None:
        """All that one subject can give at one point, where they can be listed."""
        return None

    @abstractmethod
    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None: ...

    def noise(self, uniform: Floats) -> Floats:
        """The part of simulating that no design changes."""
        return uniform

    @abstractmethod
    def simulate(self, state: Floats, noise: Floats) -> Floats: ...

    def statistics(self, data: Floats) -> Floats:
        """The sufficient ones. With `natural`: log-likelihood = statistics · coefficients + offset + log_base."""
        return data

    @abstractmethod
    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        """Coefficients and offset."""

    @abstractmethod
    def log_base(self, data: Floats) -> Floats: ...

    def root_information(self, state: Floats) -> Floats:
        """The square root of the Fisher information in each channel, where they are independent."""
        raise NotImplementedError

    def in_noise_sds(self, state: Floats, changes: Floats) -> Floats:
        """Small changes of the state, scaled so that their squares add up to the information on them."""
        return changes * self.root_information(state)

    @abstractmethod
    def residuals(self, data: Floats, state: Floats) -> Floats:
        """The score in each channel, on the scale of `in_noise_sds`."""

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        coefficients, offset = self.natural(state)
        return np.einsum("...k,...k->...", self.statistics(data), coefficients) + offset + self.log_base(data)

    def origin(self, data: Floats) -> Floats | None:
        """One value a point that can be taken from data and means alike, without changing the likelihood."""
        return None

    def probes(self, state: Floats) -> Floats:
        """The quantities whose posterior means `sensitivity` needs."""
        raise NotImplementedError

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        """An estimate of d(information gain) / d(state), from data simulated at that state."""
        raise NotImplementedError

    @abstractmethod
    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        """From means to a scale on which the noise has sd 1, and back. `values` and `size`, of a mean, are typical."""

    def outcome_count(self, points: int) -> float:
        return math.inf

    def outcomes(self, points: int) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Family):
    """Variance additive_sd² + (proportional_sd × mean)². Each sd is a number or a parameter's name.

    If `logged`, the logarithm of the data is normal, and the mean function gives their median.
    """

    additive_sd: float | str
    proportional_sd: float | str
    logged: bool = False

    channels = 2
    discrete = False

    @property
    def mean_range(self) -> tuple[float, float]:  # type: ignore[override]
        return (0.0 if self.logged else -1e150), 1e150

    @property
    def mean_rule(self) -> str:  # type: ignore[override]
        return "a lognormal median must be finite and not negative" if self.logged else "a mean must be finite"

    def observed(self, values: Floats) -> Floats:
        values = np.where(values > (0 if self.logged else -np.inf), values, np.nan)
        return np.log(values) if self.logged else values

    def reported(self, data: Floats) -> Floats:
        return np.exp(data) if self.logged else data

    def _sds(self, values: Mapping[str, Any]) -> list[Any]:
        """The additive and the proportional one, at these values of the parameters."""
        return [values[sd] if isinstance(sd, str) else sd for sd in (self.additive_sd, self.proportional_sd)]

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        additive, proportional = self._sds(values)
        state[0] = np.log(np.maximum(mean, TINY)) if self.logged else mean
        state[1] = np.abs(additive) if self.proportional_sd == 0 else np.sqrt(additive**2 + (proportional * mean) ** 2)

    def noise(self, uniform: Floats) -> Floats:
        return special.ndtri(uniform)

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        return state[0] + state[1] * noise

    def origin(self, data: Floats) -> Floats | None:
        sample = data[:: len(data) // 32 | 1]
        centre = sample.mean(axis=0)
        return centre if (np.abs(centre) > _FAR_FROM_ZERO * sample.std(axis=0)).any() else None

    def statistics(self, data: Floats) -> Floats:
        return np.concatenate([data, -0.5 * data**2], axis=-1)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        coefficients = self.probes(state)
        return coefficients, -row_sums(0.5 * state[0] * coefficients[..., : state.shape[-1]] + np.log(state[1]))

    def log_base(self, data: Floats) -> Floats:
        return np.full(data.shape[:-1], -_LOG_ROOT_TWO_PI * data.shape[-1])

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        terms = (data - state[0]) / state[1]
        terms *= terms
        return -0.5 * row_sums(terms) - row_sums(np.log(state[1])) + self.log_base(data)

    def root_information(self, state: Floats) -> Floats:
        return np.stack([1 / state[1], math.sqrt(2) / state[1]])

    def residuals(self, data: Floats, state: Floats) -> Floats:
        error = (data - state[0]) / state[1]
        return np.stack([error, (error**2 - 1) / math.sqrt(2)])

    def probes(self, state: Floats) -> Floats:
        precision = 1 / (state[1] * state[1])
        return np.concatenate([state[0] * precision, precision], axis=-1)

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        # The path derivative through data = mean + sd × error, less a term of zero mean that carries most noise.
        weighted_mean, precision = np.split(means, 2, axis=-1)
        error = (data - state[0]) / state[1]
        derivative = data * precision - weighted_mean - error / state[1]
        return np.stack([derivative, derivative * error])

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        sd, share = map(abs, self._sds(values))
        if self.logged:
            return log_scale(sd, _SMALLEST_MEAN * (size or 1))
        sd = sd or _SMALLEST_MEAN * (share * size or 1)
        if not share:
            return (lambda mean: mean / sd), (lambda units: units * sd)
        return (lambda mean: np.arcsinh(mean * share / sd) / share), (lambda units: np.sinh(units * share) * sd / share)


@dataclass(frozen=True)
class Binomial(Family):
    """The mean function gives the probability of success. Bernoulli data have one trial."""

    trials: int

    @property
    def _trials(self) -> Floats | int:
        return self.trials * self.subjects

    def observed(self, values: Floats) -> Floats:
        return np.where(values <= self.trials, super().observed(values), np.nan)

    def possible_values(self) -> Floats:
        return np.arange(self.trials + 1.0)

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        np.clip(mean, TINY, _BELOW_ONE, out=state[0])

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        if np.all(self._trials == 1):
            return (noise < state[0]).astype(float)
        return binomial_quantile(noise, np.full(noise.shape, self._trials, float), state[0])

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        log_failure = np.log(1 - state[0])
        return np.log(state[0]) - log_failure, log_failure @ np.full(state.shape[-1], self._trials, float)

    def log_base(self, data: Floats) -> Floats:
        return np.zeros(data.shape[:-1]) if np.all(self._trials == 1) else row_sums(_log_choose(self._trials, data))

    def root_information(self, state: Floats) -> Floats:
        return np.sqrt(self._trials / (state * (1 - state)))

    def residuals(self, data: Floats, state: Floats) -> Floats:
        return (data - self._trials * state) / np.sqrt(np.maximum(self._trials, 1) * state * (1 - state))

    def probes(self, state: Floats) -> Floats:
        odds = _odds(state[0]).astype(np.float32)
        return np.concatenate([odds, 1 / odds], axis=-1)

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        # Sums over both results of one trial, given all the others.
        log_odds = np.log(_odds(state[0]))
        up, down = np.split(np.log(means), 2, axis=-1)
        return ((self._trials - data) * (log_odds - up) + data * (log_odds + down))[None]

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        return _angular_scale(self.trials)

    def outcome_count(self, points: int) -> float:
        return (self.trials + 1) ** points

    def outcomes(self, points: int) -> Floats:
        return np.indices((self.trials + 1,) * points, dtype=float).reshape(points, -1).T


class Poisson(Family):
    mean_range = (0.0, 1e15)
    mean_rule = "a Poisson mean must lie between 0 and 1e15"

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        np.maximum(mean, TINY, out=state[0])

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        return poisson_quantile(noise, self.subjects * state[0])

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        return np.log(state[0]), -row_sums(self.subjects * state[0])

    def log_base(self, data: Floats) -> Floats:
        return -row_sums(special.gammaln(data + 1))

    def root_information(self, state: Floats) -> Floats:
        return np.sqrt(self.subjects / state)

    def residuals(self, data: Floats, state: Floats) -> Floats:
        return (data - self.subjects * state) / np.sqrt(np.maximum(self.subjects, 1) * state)

    def probes(self, state: Floats) -> Floats:
        return np.maximum(state[0], 1 / _MAX_ODDS)

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        return self.subjects * np.log(self.probes(state) / means)[None]

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        return (lambda mean: 2 * np.sqrt(np.maximum(mean, 0))), (lambda units: np.maximum(units, 0) ** 2 / 4)


@dataclass(frozen=True)
class EventCounts(Family):
    """How many of one population have had an event by each time: multinomial over the intervals.

    The mean function gives the probability of the event by each time. The state is the hazard of each interval.
    """

    population: int

    separable = False

    @property
    def _population(self) -> Floats | int:
        return self.population * self.subjects

    def _before(self, values: Floats) -> Floats:
        """Those of the point before in the same arm, or 0."""
        before = np.zeros(values.shape)
        before[..., 1:] = values[..., :-1]
        return before if self.firsts is None else np.where(self.firsts, 0, before)

    def observed(self, values: Floats) -> Floats:
        possible = (values <= self.population) & (values >= self._before(values))
        return np.where(possible, super().observed(values), np.nan)

    def fill(self, state: Floats, mean: Floats, values: Mapping[str, Floats]) -> None:
        before = self._before(mean)
        np.clip((mean - before) / np.maximum(1 - before, TINY), TINY, _BELOW_ONE, out=state[0])

    def simulate(self, state: Floats, noise: Floats) -> Floats:
        counts = np.empty(noise.shape)
        so_far = np.zeros(len(noise))
        for point, population in enumerate(np.full(noise.shape[-1], self._population)):
            if self.firsts is not None and self.firsts[point]:
                so_far[:] = 0
            so_far += binomial_quantile(noise[:, point], population - so_far, state[0, :, point])
            counts[:, point] = so_far
        return counts

    def statistics(self, data: Floats) -> Floats:
        return np.concatenate([data - self._before(data), self._population - data], axis=-1)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        return np.concatenate([np.log(state[0]), np.log1p(-state[0])], axis=-1), np.zeros(state.shape[1:-1])

    def log_base(self, data: Floats) -> Floats:
        before = self._before(data)
        return row_sums(_log_choose(self._population - before, data - before))

    def root_information(self, state: Floats) -> Floats:
        starts = np.flatnonzero(False if self.firsts is None else self.firsts)[1:]
        surviving = np.concatenate([np.cumprod(1 - arm, axis=-1) for arm in np.split(state, starts, axis=-1)], axis=-1)
        return np.sqrt(np.maximum(self._population * surviving / (1 - state), TINY) / (state * (1 - state)))

    def residuals(self, data: Floats, state: Floats) -> Floats:
        before = self._before(data)
        score = (data - before - (self._population - before) * state) / (state * (1 - state))
        return score / self.root_information(state)

    def noise_scale(self, values: Mapping[str, float], size: float) -> tuple[Transform, Transform]:
        forth, back = _angular_scale(self.population)
        return forth, lambda units: np.maximum.accumulate(back(units), axis=-1)

    def outcome_count(self, points: int) -> float:
        return math.comb(self.population + points, points)

    def outcomes(self, points: int) -> Floats:
        return np.array(list(itertools.combinations_with_replacement(range(self.population + 1), points)), float)


def log_scale(sd: float, floor: float) -> tuple[Transform, Transform]:
    """Flat below the floor, where a stand-in's own error would pass for information."""
    return (lambda mean: np.arcsinh(mean / floor) / sd), (lambda units: floor * np.maximum(np.sinh(units * sd), 1))


def _angular_scale(trials: int) -> tuple[Transform, Transform]:
    """The variance-stabilising transform 2 √trials arcsin √p, and its inverse."""
    root = 2 * math.sqrt(trials)
    return (
        lambda probability: root * np.arcsin(np.sqrt(np.clip(probability, 0, 1))),
        lambda units: np.sin(np.clip(units / root, 0, np.pi / 2)) ** 2,
    )


def _odds(probability: Floats) -> Floats:
    return np.clip(probability / (1 - probability), 1 / _MAX_ODDS, _MAX_ODDS)


def _log_choose(trials: Floats | int, successes: Floats) -> Floats:
    return special.gammaln(trials + 1) - special.gammaln(successes + 1) - special.gammaln(trials - successes + 1)


def ignore_noiseless_zeros(family: Family, state: Floats) -> None:
    """With proportional noise alone, a mean of 0 gives data of 0, as under a placebo. They are made to tell nothing."""
    if isinstance(family, Normal) and not family.additive_sd:
        state[1][state[1] < 1e-100] = 1
