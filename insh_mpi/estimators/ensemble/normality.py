"""How far some runs are from normal, as their negentropy: the nats by which covariances overstate their entropy."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, blocks
from ...seeds import Purpose, stream

SIGNIFICANT = 4.5  # standard errors
_SUGGESTIVE = 2.5
_NEIGHBOURED_RUNS = 512
_NEIGHBOURS = 3
_NULL_SAMPLES = 24
# Nats for each unit of kurtosis that is lacking. A uniform distribution has 0.15, where Edgeworth's series says 0.025.
_PER_LIGHT_TAIL = 0.06


class Departure(NamedTuple):
    seen: float  # 0 unless a test is significant
    unseen: float  # what may hide in so few runs


def _standardised(values: Floats) -> Floats:
    axes, sizes, _ = np.linalg.svd((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300), full_matrices=False)
    return axes[:, sizes > 1e-6 * sizes[0]] * len(values) ** 0.5


def _by_moments(scores: Floats) -> float:
    """From Mardia's (1970) skewness and kurtosis."""
    count, size = scores.shape
    pairs_of_axes = size * (size + 2)
    cubes = 0.0
    for rows in blocks(count, 128):
        products = scores[rows] @ scores.T
        cubes += float(np.vdot(products * products, products))
    skewness = cubes / count**2 - pairs_of_axes * ((count + 1) * (size + 1) - 6) / ((count + 1) * (count + 3))
    kurtosis = float(np.mean((scores**2).sum(axis=1) ** 2)) - pairs_of_axes * (count - 1) / (count + 1)
    skewness_sd = 6 * (pairs_of_axes * (size + 1) / 3) ** 0.5 / count * (1 + 3 / size)  # a χ² has a long tail
    kurtosis_sd = (8 * pairs_of_axes / count) ** 0.5
    # The statistic's own tail is short on the side of light tails.
    if skewness < SIGNIFICANT * skewness_sd and -_SUGGESTIVE < kurtosis / kurtosis_sd < SIGNIFICANT:
        return 0.0
    return max(skewness, 0) / 12 + max(kurtosis**2 / (16 * pairs_of_axes), -_PER_LIGHT_TAIL * kurtosis)


def _entropy(scores: Floats) -> float:
    """Up to a constant, by Kozachenko and Leonenko's (1987) nearest neighbours."""
    squares = (scores**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * scores @ scores.T
    np.fill_diagonal(distances, np.inf)
    nearest = np.partition(distances, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS]
    return scores.shape[1] / 2 * float(np.log(np.maximum(nearest, 1e-12)).mean())


@cache
def _entropy_if_normal(count: int, size: int) -> tuple[float, float]:
    rng = stream(0, Purpose.CHECK, 80)
    entropies = [_entropy(_standardised(rng.standard_normal((count, size)))) for _ in range(_NULL_SAMPLES)]
    return float(np.mean(entropies)), float(np.std(entropies, ddof=1))


def departure_of(values: Floats) -> Departure:
    """Of independent (run, variable). Neighbours see runs that lie on a curved surface, which moments may not."""
    scores = _standardised(values[:_NEIGHBOURED_RUNS])
    mean, sd = _entropy_if_normal(*scores.shape)
    lack = mean - _entropy(scores)
    seen = max(_by_moments(_standardised(values)), lack if lack > _SUGGESTIVE * sd else 0)
    return Departure(seen, max(lack, 0) + sd if len(values) < _NEIGHBOURED_RUNS else 0)
