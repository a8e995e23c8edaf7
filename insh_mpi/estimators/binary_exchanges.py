"""What one more yes-or-no answer at each of many points would teach, given the others, without any approximation
of the posterior: the entropy of its predicted answer, less the mean entropy given the parameters.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..errors import UnusableOutputError
from ..model.families import Binomial
from ..problem.problem import Problem
from .exchanges import ALL

_DATASETS = 256
_DRAWS = 1024
_MOST_POINTS = 64
_MOST_PARAMETERS = 6  # more teach too much for so few draws to resolve
_CERTAIN = 1e-6
_NO_WEIGHT = -30.0


def has_few_binary_answers(problem: Problem) -> bool:
    """Whether each of a few points gives one such answer of its own, on a few parameters."""
    model = problem.model
    if not (model.fresh_draws_are_cheap and model.pointwise) or problem.space.has_ties:
        return False
    is_small = problem.space.points <= _MOST_POINTS and problem.prior.size <= _MOST_PARAMETERS
    return is_small and model.likelihood.families == [Binomial(1)]


def _entropy(probabilities: Floats) -> Floats:
    return -probabilities * np.log(probabilities) - (1 - probabilities) * np.log(1 - probabilities)


class BinaryExchanges:
    """Designs are lists of positions among the points."""

    def __init__(self, problem: Problem, points: Floats, rng: np.random.Generator) -> None:
        def probabilities(count: int) -> Floats:
            means = problem.model.state(points, problem.prior.sample(count, rng))[0]
            return np.clip(means, _CERTAIN, 1 - _CERTAIN).astype("f4")

        self._truths = probabilities(_DATASETS)
        self._probabilities = probabilities(_DRAWS)
        if np.isnan(self._truths.sum() + self._probabilities.sum()):
            raise UnusableOutputError("the model fails at a candidate point")
        self._noise = rng.random((_DATASETS, problem.space.points))
        self._log_no = np.log(1 - self._probabilities)
        self._log_odds = np.log(self._probabilities) - self._log_no
        self._entropies = _entropy(self._probabilities)

    def gains(self, design: Ints, among: Ints | slice = ALL) -> Floats:
        answers = (self._noise[:, : len(design)] < self._truths[:, design]).astype("f4")
        weights = answers @ self._log_odds[:, design].T + self._log_no[:, design].sum(axis=1)
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, _NO_WEIGHT, out=weights), out=weights)
        weights /= weights.sum(axis=1, keepdims=True)
        predicted = np.clip(weights @ self._probabilities, _CERTAIN, 1 - _CERTAIN)
        return (_entropy(predicted).mean(axis=0) - weights.mean(axis=0) @ self._entropies)[among]
