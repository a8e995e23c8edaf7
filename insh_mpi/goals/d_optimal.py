"""D-optimality: the smallest volume of the confidence ellipsoid."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..model.prior import Draws, Prior
from .criterion import Criterion, rank_one_updates
from .goal import FisherGoal


class LogDeterminant(Criterion):
    """−weight × log det(T M⁻¹ Tᵀ), where the k targets depend on the first k coordinates alone.

    By the Schur complement, that is weight × (log det M − log det M₂₂ − 2 log det T₁), where 1 stands for those
    coordinates and 2 for the rest. This form needs no inverse, so it bears an M that is nearly singular.
    """

    def __init__(self, jacobian: Floats, weight: float) -> None:
        super().__init__(jacobian)
        self._weight = weight
        self._count = jacobian.shape[1]
        self._has_rest = self._count < jacobian.shape[2]
        self._constant = -2 * np.linalg.slogdet(jacobian[..., : self._count])[1]

    def _of_rest(self, precision: Floats) -> Floats:
        return precision[:, self._count :, self._count :]

    def value(self, precision: Floats) -> Floats:
        values = np.linalg.slogdet(precision)[1]
        if self._has_rest:
            values -= np.linalg.slogdet(self._of_rest(precision))[1]
        return self._weight * (values + self._constant)

    def gradient(self, precision: Floats) -> Floats:
        """d log det M / d M = M⁻¹."""
        inverse = np.linalg.inv(precision)
        if self._has_rest:
            self._of_rest(inverse)[:] -= np.linalg.inv(self._of_rest(precision))
        return self._weight * inverse

    def gains(self, precision: Floats, channels: Sequence[Floats]) -> Floats:
        gains = _log_ratios(precision, channels)
        if self._has_rest:
            gains -= _log_ratios(self._of_rest(precision), [roots[:, self._count :] for roots in channels])
        return self._weight * gains


def _log_ratios(precision: Floats, channels: Sequence[Floats]) -> Floats:
    """By the matrix determinant lemma, det(M + r rᵀ) / det M = 1 + rᵀ M⁻¹ r."""
    return sum((np.log(size).mean(axis=0) for _, size in rank_one_updates(precision, channels)), np.zeros(1))


class DOptimal(FisherGoal):
    name = "d_optimal"
    label = "expected log determinant of the precision"

    def scale(self, utility: float) -> float:
        return 2.0

    def efficiency(self, utility: Floats, reference: float, prior: Prior) -> Floats:
        """The k-th root of the ratio of determinants, for k targets. A discrete parameter is none."""
        return np.exp((utility - reference) / len(prior.smooth_interest))

    def targets(self, prior: Prior, draws: Draws) -> Floats:
        return prior.matrix(draws, prior.smooth_interest)

    def criterion(self, jacobian: Floats) -> Criterion:
        return LogDeterminant(jacobian, 1.0)
