"""What one more yes-or-no answer at each of many points would teach, given the others, without any approximation
of the posterior: the entropy of its predicted answer, less the mean entropy given the parameters.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..errors import UnusableOutputError
from ..model.families import Binomial
from ..study.study import Problem

_DATASETS, _DRAWS = 256, 1024
_MOST_POINTS, _MOST_PARAMETERS = 64, 6  # more teach too much for so few draws to resolve
_CERTAIN = 1e-6
_NO_WEIGHT = -30.0


def is_binary(problem: Problem) -> bool:
    """Whether each point gives one such answer of its own, and the goal is information on all parameters."""
    model, space = problem.model, problem.space
    plain = problem.goal.is_information and not problem.has_nuisance and problem.population is None
    if not (plain and model.has_derivatives and model.fresh_draws_are_cheap and model.pointwise):
        return False
    family, *others = model.likelihood.families
    one_trial = isinstance(family, Binomial) and family.trials == 1 and not others
    is_small = space.points <= _MOST_POINTS and problem.prior.size <= _MOST_PARAMETERS
    return one_trial and is_small and not space.has_ties


def _entropy(probabilities: Floats) -> Floats:
    return -probabilities * np.log(probabilities) - (1 - probabilities) * np.log(1 - probabilities)


class BinaryExchanges:
    """Designs are lists of positions among the points."""

    def __init__(self, problem: Problem, points: Floats, rng: np.random.Generator) -> None:
        self._truths, self._probabilities = (
            np.clip(problem.model.state(points, problem.prior.sample(count, rng))[0], _CERTAIN, 1 - _CERTAIN).astype(
                "f4"
            )
            for count in (_DATASETS, _DRAWS)
        )
        if np.isnan(self._truths.sum() + self._probabilities.sum()):
            raise UnusableOutputError("the model fails at a candidate point")
        self._noise = rng.random((_DATASETS, problem.space.points))
        self._log_no = np.log(1 - self._probabilities)
        self._log_odds, self._entropies = np.log(self._probabilities) - self._log_no, _entropy(self._probabilities)

    def gains(self, design: Ints) -> Floats:
        """Of adding each point to the design."""
        answers = (self._noise[:, : len(design)] < self._truths[:, design]).astype("f4")
        weights = answers @ self._log_odds[:, design].T + self._log_no[:, design].sum(axis=1)
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, _NO_WEIGHT, out=weights), out=weights)
        weights /= weights.sum(axis=1, keepdims=True)
        predicted = np.clip(weights @ self._probabilities, _CERTAIN, 1 - _CERTAIN)
        return _entropy(predicted).mean(axis=0) - weights.mean(axis=0) @ self._entropies
