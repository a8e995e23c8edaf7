"""The expected information gain: the mutual information of the data and the parameters of interest."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ..arrays import Floats
from ..kernels.pairs import Posteriors
from ..model.prior import Draws, Prior
from .criterion import Criterion
from .d_optimal import LogDeterminant
from .goal import Goal
from .readout import Readout

_MOST_CLASSES = 256
_RESOLVED_SHARE = 0.01  # of a small gain
_NOTHING = 1e-12  # nats
_MOST_SURPRISE = 10  # nats beyond the expected gain; a truth that the draws miss would count without bound


class _Entropies(Readout):
    """Prior entropy less posterior entropy. By the chain rule, I(θ; y) = I(θ, φ; y) − I(φ; y | θ) for a nuisance φ."""

    def __init__(self, prior: Prior) -> None:
        self.terms = 2 if prior.has_nuisance else 1

    def expected(self, parts: Sequence[Posteriors]) -> Floats:
        return parts[0].gain - sum(part.gain for part in parts[1:])

    def as_published(self, parts: Sequence[Posteriors], fits: Callable[[], Floats]) -> Floats:
        """log p(y | θ) − log p(y)."""
        known = parts[1].log_evidence if self.terms > 1 else fits()
        return known - parts[0].log_evidence

    def realised(self, parts: Sequence[Posteriors], truth: Draws, fits: Floats) -> Floats:
        ratios = self.as_published(parts, lambda: fits)
        return ratios if self.terms > 1 else np.minimum(ratios, parts[0].gain + _MOST_SURPRISE)


class _Choice(Readout):
    """The exact entropy of the prior's classes less the posterior's, which can never pass the first."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self.features = lambda draws, _: np.eye(len(prior.class_probabilities))[prior.classes(draws.latent)]

    def expected(self, parts: Sequence[Posteriors]) -> Floats:
        probabilities = parts[0].means / parts[0].means.sum(axis=1, keepdims=True)
        return self._prior.class_entropy - special.entr(probabilities).sum(axis=1)

    def realised(self, parts: Sequence[Posteriors], truth: Draws, fits: Floats) -> Floats:
        classes = self._prior.classes(truth.latent)
        after = np.maximum(parts[0].means[np.arange(len(truth)), classes], 1e-6)
        return np.log(after / self._prior.class_probabilities[classes])


def _is_a_short_list(prior: Prior) -> bool:
    return prior.is_a_choice and math.prod(prior.level_counts[: prior.kept_levels]) <= _MOST_CLASSES


class InformationGain(Goal):
    name = "information"
    label = "expected information gain"
    unit = "nats"
    negligible = 1e-3

    def scale(self, utility: float) -> float:
        return 1.0

    def efficiency(self, utility: Floats, reference: float, prior: Prior) -> Floats:
        """Where the reference teaches nothing, a design that does the same loses nothing."""
        return utility / reference if reference > _NOTHING else np.where(utility <= self.negligible, 1.0, np.nan)

    def matters(self, best: float, typical: float) -> float:
        return min(self.small_difference(best, typical), _RESOLVED_SHARE * abs(best))

    def upper_bound(self, prior: Prior) -> float:
        return prior.class_entropy if _is_a_short_list(prior) else math.inf

    def targets(self, prior: Prior, draws: Draws) -> Floats:
        """The gain is the same on any scale, and on this one the prior is standard normal."""
        return draws.latent[:, prior.discrete : prior.first_nuisance]

    def criterion(self, jacobian: Floats) -> Criterion:
        """A normal's entropy is half the log determinant of its covariance, and a constant."""
        return LogDeterminant(jacobian, 0.5)

    def readout(self, prior: Prior) -> Readout:
        return _Choice(prior) if _is_a_short_list(prior) else _Entropies(prior)

    def least_spread(self, utility: float, prior: Prior) -> float:
        count = len(prior.interest)
        return -math.expm1(-2 * utility / count) * (count / 2) ** 0.5

    def prior_term(self, distances: Floats, prior: Prior) -> Floats | float:
        """The gain is measured from the prior's entropy, which a far row raises."""
        return 0.0 if prior.has_nuisance else 0.5 * distances
