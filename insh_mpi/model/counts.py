"""Binomial, Poisson and gamma quantiles, many times faster than scipy.stats.

Simulating by quantiles lets every design share the same uniform numbers.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from ..arrays import Floats, Ints
from .distributions import Interpolated

_NORMAL_VARIANCE = 1e4  # above this, the skew-corrected normal quantile is off by one count in under 0.1% of draws
_FEW_TRIALS = 100

CountFunction = Callable[[Floats, Ints], Floats]


def binomial_quantile(uniform: Floats, trials: Floats, probability: Floats) -> Floats:
    n = trials.ravel()
    p = probability.ravel()
    if n.max(initial=0) <= _FEW_TRIALS:
        return _by_adding_up(uniform.ravel(), n, p).reshape(uniform.shape)

    def cdf(count: Floats, at: Ints) -> Floats:
        return special.bdtr(count, n[at].astype(np.int64), p[at])

    return _quantile(uniform, n * p, n * p * (1 - p), 1 - 2 * p, n, cdf)


def _by_adding_up(level: Floats, trials: Floats, probability: Floats) -> Floats:
    """Term by term, for the rarer of success and failure."""
    flipped = probability > 0.5
    rarer = np.where(flipped, 1 - probability, probability)
    left = np.where(flipped, 1 - level, level)
    term = (1 - rarer) ** trials
    odds = rarer / (1 - rarer)
    count = np.zeros(len(level))
    for k in range(int(trials.max(initial=0))):
        left -= term
        if not (beyond := left > 0).any():
            break
        count += beyond
        term *= odds * (trials - k) / (k + 1)
    count = np.minimum(count, trials)  # rounding can leave a little over
    return np.where(flipped, trials - count, count)


def poisson_quantile(uniform: Floats, mean: Floats) -> Floats:
    rate = mean.ravel()
    return _quantile(uniform, rate, rate, 1.0, np.inf, lambda k, at: special.pdtr(k, rate[at]))


def gamma_quantile(score: Floats, shapes: Floats) -> Floats:
    """At standard normal scores, (draw, point), with one shape a point and a scale of 1."""
    values = np.zeros_like(score)
    for shape in np.unique(shapes[shapes > 0]).tolist():
        values[:, shapes == shape] = np.exp(_log_gamma_quantiles(shape)(score[:, shapes == shape]))
    return values


@functools.lru_cache(maxsize=256)
def _log_gamma_quantiles(shape: float) -> Interpolated:
    scores = np.linspace(-6, 6, 601)
    return Interpolated(scores, np.log(special.gammaincinv(shape, special.ndtr(scores)) + 1e-300))


def _quantile(
    uniform: Floats, mean: Floats, variance: Floats, skew: Floats | float, most: Floats | float, cdf: CountFunction
) -> Floats:
    """Start from the Cornish–Fisher approximation, then step until the distribution function agrees."""
    level = uniform.ravel()
    score = special.ndtri(level)
    count = np.clip(np.rint(mean + np.sqrt(variance) * score + skew * (score**2 - 1) / 6), 0, most)
    small = variance < _NORMAL_VARIANCE
    rising = np.flatnonzero(small)
    falling = small.copy()
    while len(rising := rising[cdf(count[rising], rising) < level[rising]]):
        count[rising] += 1
        falling[rising] = False
    at = np.flatnonzero(falling & (count > 0))
    while len(at := at[cdf(count[at] - 1, at) >= level[at]]):
        count[at] -= 1
        at = at[count[at] > 0]
    return count.reshape(uniform.shape)
