"""E-optimality: the largest smallest eigenvalue of the information, and so the shortest longest axis of error."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, transposed
from .criterion import Criterion, rank_one_updates
from .goal import FisherGoal, VarianceGoal

_LEADING_AXES = 6  # of error, among which candidate points are compared


class SmallestEigenvalue(Criterion):
    """Of the targets' information (T M⁻¹ Tᵀ)⁻¹, which is 1 / λ for the largest eigenvalue λ of their covariance."""

    def _axes(self, precision: Floats) -> tuple[Floats, Floats]:
        """The covariance's eigenvalues, rising, and its eigenvectors."""
        return np.linalg.eigh(self.jacobian @ np.linalg.solve(precision, transposed(self.jacobian)))

    def value(self, precision: Floats) -> Floats:
        return 1 / self._axes(precision)[0][:, -1]

    def gradient(self, precision: Floats) -> Floats:
        """w wᵀ, where w = M⁻¹ Tᵀ v / λ for λ's eigenvector v. Where eigenvalues tie, that is a supergradient."""
        variances, axes = self._axes(precision)
        pulls = np.linalg.solve(precision, transposed(self.jacobian) @ axes[..., -1:]) / variances[:, -1:, None]
        return pulls @ transposed(pulls)

    def gains(self, precision: Floats, channels: Sequence[Floats]) -> Floats:
        """The updated covariance is projected on its leading axes, so this is exact for that many targets."""
        variances, axes = (part[..., -_LEADING_AXES:] for part in self._axes(precision))
        covariances = (variances[..., None] * np.eye(variances.shape[1]))[:, None]
        for pulls, size in rank_one_updates(precision, channels):
            along = transposed(transposed(axes) @ self.jacobian @ pulls)
            covariances = covariances - along[..., None] * along[..., None, :] / size[..., None, None]
        largest = np.maximum(np.linalg.eigvalsh(covariances)[..., -1], 1e-15 * variances[:, -1:])
        return (1 / largest - 1 / variances[:, -1:]).mean(axis=0)


class EOptimal(FisherGoal, VarianceGoal):
    name = "e_optimal"
    label = "expected smallest eigenvalue of the precision"
    at_singular = 0.0

    def criterion(self, jacobian: Floats) -> Criterion:
        return SmallestEigenvalue(jacobian)
