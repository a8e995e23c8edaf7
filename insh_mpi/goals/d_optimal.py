"""D-optimality: the smallest volume of the confidence ellipsoid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, transposed
from ..inputs.table import Table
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


class LogVolume(Criterion):
    """−Σ weight × log det(T M⁻¹ Tᵀ) over groups of any targets. Each group has coordinates in which it comes first."""

    def __init__(self, jacobian: Floats, groups: Sequence[tuple[slice, float]]) -> None:
        super().__init__(jacobian)
        self._parts = []
        for rows, weight in groups:
            axes = np.linalg.qr(transposed(jacobian[:, rows]), mode="complete")[0]
            self._parts.append((axes, LogDeterminant(jacobian[:, rows] @ axes, weight)))

    def value(self, precision: Floats) -> Floats:
        return np.sum([part.value(transposed(axes) @ precision @ axes) for axes, part in self._parts], axis=0)

    def gradient(self, precision: Floats) -> Floats:
        each = [
            axes @ part.gradient(transposed(axes) @ precision @ axes) @ transposed(axes) for axes, part in self._parts
        ]
        return np.sum(each, axis=0)

    def gains(self, precision: Floats, channels: Sequence[Floats]) -> Floats:
        total: Floats = np.zeros(1)
        for axes, part in self._parts:
            turned = transposed(axes)
            total = total + part.gains(turned @ precision @ axes, [turned @ roots for roots in channels])
        return total


@dataclass(frozen=True)
class DOptimal(FisherGoal):
    """Of the parameters of interest, of a quantity, or a compound of the two (Atkinson, Donev and Tobias 2007)."""

    standardised: bool = False  # each log determinant is divided by its number of targets
    quantity_weight: float = 1.0  # the parameters get the rest
    parameters: int = 0  # among the targets, before any quantities

    name = "d_optimal"
    label = "expected log determinant of the precision"
    keys = ("standardised", "quantity_weight")

    def with_options(self, table: Table) -> "DOptimal":
        if "quantity_weight" in table and not self.quantity:
            table.fail("quantity_weight", "has no meaning without utility.quantity. Add that, or remove this.")
        weight = table.number("quantity_weight", 1.0, positive=True, most=1)
        return replace(self, standardised=table.flag("standardised", False), quantity_weight=weight)

    def scale(self, utility: float) -> float:
        return 1.0 if self.standardised else 2.0

    def notes(self, prior: Prior) -> list[str]:
        notes = super().notes(prior)
        if self.quantity and self.quantity_weight < 1:
            weights = f"{1 - self.quantity_weight:g} for the parameters and {self.quantity_weight:g} for the quantity"
            notes.append(f"The utility is a compound of two log determinants, weighted {weights}.")
        if self.standardised:
            notes.append("The utility is standardised: a log determinant is divided by its number of targets.")
        return notes

    def _parameters(self, prior: Prior) -> list[str]:
        return [] if self.quantity and self.quantity_weight == 1 else prior.smooth_interest

    def _groups(self, parameters: int, targets: int) -> list[tuple[slice, float]]:
        share = self.quantity_weight if self.quantity else 0.0
        groups = [(slice(0, parameters), 1 - share), (slice(parameters, targets), share)]
        return [(rows, x / (rows.stop - rows.start) if self.standardised else x) for rows, x in groups if x]

    def efficiency(self, utility: Floats, reference: float, prior: Prior) -> Floats:
        """The k-th root of the ratio of determinants, for k targets. A discrete parameter is none."""
        groups = self._groups(len(self._parameters(prior)), self.targets(prior, prior.centre).shape[1])
        return np.exp((utility - reference) / sum((rows.stop - rows.start) * weight for rows, weight in groups))

    def targets(self, prior: Prior, draws: Draws) -> Floats:
        return np.hstack([prior.matrix(draws, self._parameters(prior)), self.quantities(draws)])

    def at(self, prior: Prior, values: Floats) -> "DOptimal":
        return replace(self, parameters=len(self._parameters(prior)))

    def criterion(self, jacobian: Floats) -> Criterion:
        if self.quantity:
            return LogVolume(jacobian, self._groups(self.parameters, jacobian.shape[1]))
        return LogDeterminant(jacobian, 1 / jacobian.shape[1] if self.standardised else 1.0)
