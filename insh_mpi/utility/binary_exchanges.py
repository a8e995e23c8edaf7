"""What one more yes-or-no answer at each of many points would teach, given the others, without any approximation
of the posterior: the entropy of its predicted answer, less the mean entropy given the parameters.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..errors import UnusableOutputError
from ..model.families import Binomial
from ..study.study import CheckedStudy

_DATASETS, _DRAWS = 256, 1024
_MOST_POINTS, _MOST_PARAMETERS = 64, 6  # more teach too much for so few draws to resolve
_CERTAIN = 1e-6
_NO_WEIGHT = -30.0


def is_binary(study: CheckedStudy) -> bool:
    """Whether each point gives one such answer of its own, and the goal is information on all parameters."""
    model, space = study.model, study.space
    plain = study.goal.is_information and not study.has_nuisance and study.population is None
    if not (plain and model.has_derivatives and model.fresh_draws_are_cheap and model.pointwise):
        return False
    family, *others = model.likelihood.families
    one_trial = isinstance(family, Binomial) and family.trials == 1 and not others
    is_small = space.points <= _MOST_POINTS and study.prior.size <= _MOST_PARAMETERS
    return one_trial and is_small and space.one_arm is space


def _entropy(chances: Floats) -> Floats:
    return -chances * np.log(chances) - (1 - chances) * np.log(1 - chances)


class BinaryExchanges:
    """Designs are lists of positions among the points."""

    def __init__(self, study: CheckedStudy, points: Floats, rng: np.random.Generator) -> None:
        self._truths, self._chances = (
            np.clip(study.model.state(points, study.prior.sample(count, rng))[0], _CERTAIN, 1 - _CERTAIN).astype("f4")
            for count in (_DATASETS, _DRAWS)
        )
        if np.isnan(self._truths.sum() + self._chances.sum()):
            raise UnusableOutputError("the model fails at a candidate point")
        self._noise = rng.random((_DATASETS, study.space.points))
        self._log_no = np.log(1 - self._chances)
        self._log_odds, self._entropies = np.log(self._chances) - self._log_no, _entropy(self._chances)

    def gains(self, design: Ints) -> Floats:
        """Of adding each point to the design."""
        answers = (self._noise[:, : len(design)] < self._truths[:, design]).astype("f4")
        weights = answers @ self._log_odds[:, design].T + self._log_no[:, design].sum(axis=1)
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, _NO_WEIGHT, out=weights), out=weights)
        weights /= weights.sum(axis=1, keepdims=True)
        predicted = np.clip(weights @ self._chances, _CERTAIN, 1 - _CERTAIN)
        return _entropy(predicted).mean(axis=0) - weights.mean(axis=0) @ self._entropies
