"""A-optimality: the smallest sum of variances. For one quantity, that is c-optimality."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, row_sums, transposed
from .criterion import Criterion, rank_one_updates
from .goal import FisherGoal, VarianceGoal


class Trace(Criterion):
    """−tr(T M⁻¹ Tᵀ)."""

    def value(self, precision: Floats) -> Floats:
        solved = transposed(np.linalg.solve(precision, transposed(self.jacobian)))
        return -row_sums(row_sums(solved * self.jacobian))

    def gradient(self, precision: Floats) -> Floats:
        """M⁻¹ Tᵀ T M⁻¹."""
        spread = self.jacobian @ np.linalg.inv(precision)
        return transposed(spread) @ spread

    def gains(self, precision: Floats, channels: Sequence[Floats]) -> Floats:
        total: Floats = np.zeros(1)
        for pulls, size in rank_one_updates(precision, channels):
            total = total + (((self.jacobian @ pulls) ** 2).sum(axis=1) / size).mean(axis=0)
        return total


class AOptimal(FisherGoal, VarianceGoal):
    name = "a_optimal"
    label = "negative expected trace of the covariance"
    is_a_loss = True

    def criterion(self, jacobian: Floats) -> Criterion:
        return Trace(jacobian)
