"""Changes of variable that leave less for a mixture of normals to follow. Each is triangular."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Floats
from ..distributions import Interpolated, Marginal

_FAR_SCORE = 40.0
_CLEAR = 4.5  # standard errors by which a curved term must differ from 0 to be kept
_MOST_BENT = 12  # columns; beyond that, curved terms outnumber what rows can tell
_LEAST_SPREAD = 0.02  # relative to the values, below which a logarithm changes nothing


@dataclass(frozen=True)
class Scale:
    """For one column: to about mean 0 and sd 1, and back. The way back keeps a rate positive and a share below 1."""

    forth: Marginal
    back: Marginal
    parameters: int = 0

    def then(self, forth: Marginal, back: Marginal, parameters: int = 0) -> "Scale":
        return Scale(lambda x: forth(self.forth(x)), lambda x: self.back(back(x)), self.parameters + parameters)

    def standardised(self, values: Floats, weights: Floats) -> "Scale":
        scaled = self.forth(values)
        centre = np.average(scaled, weights=weights)
        sd = np.sqrt(np.average((scaled - centre) ** 2, weights=weights)) or 1.0
        return self.then(lambda x: (x - centre) / sd, lambda x: centre + sd * x)

    def log_jacobian(self, values: Floats) -> Floats:
        """Of `forth`."""
        scaled = self.forth(values)
        step = 1e-3
        with np.errstate(invalid="ignore"):  # rows at an exact value hold NaN
            return -np.log(np.maximum(self.back(scaled + step) - self.back(scaled - step), 1e-300) / (2 * step))


def _kept_from(scale: Scale, bound: float, nearest: float) -> Scale:
    """Straight over the rows, and bending only between the nearest of them and the bound."""
    edge = float(scale.forth(np.array(bound)))
    width = (float(scale.forth(np.array(nearest))) - edge) / 2

    def forth(values: Floats) -> Floats:
        return values + width * np.log(-np.expm1((edge - values) / width))

    return scale.then(forth, lambda x: edge + width * np.logaddexp(0, (x - edge) / width))


def plain_scale(values: Floats, weights: Floats) -> Scale:
    scale = Scale(np.positive, np.positive)
    if values.min() > 0:
        scale = _kept_from(scale, 0.0, values.min())
        if values.max() < 1 < 1e3 * values.max():
            scale = _kept_from(scale, 1.0, values.max())
    elif values.max() < 0:
        scale = _kept_from(scale, 0.0, values.max())
    return scale.standardised(values, weights)


def log_scale(values: Floats, weights: Floats) -> Scale:
    if values.min() <= 0 or np.ptp(values) < _LEAST_SPREAD * values.min():
        return plain_scale(values, weights)
    scale = Scale(special.logit, special.expit) if values.max() < 1 else Scale(np.log, np.exp)
    return scale.standardised(values, weights)


def quantile_scale(values: Floats, weights: Floats) -> Scale:
    """Through the column's own quantiles, so that any one column becomes normal."""
    scale = log_scale(values, weights)
    effective_size = weights.sum() ** 2 / (weights**2).sum()
    order = np.argsort(values)
    edge = max(1.0, -special.ndtri(min(0.5, 5 / effective_size)))
    scores = np.linspace(-edge, edge, int(np.clip(effective_size ** (1 / 3), 3, 25)))
    below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    quantiles = np.interp(special.ndtr(scores), below, scale.forth(values[order]))
    quantiles += 1e-6 * np.linspace(0, 1, len(scores))  # ties would make it impossible to invert
    curve = Interpolated(scores, quantiles)
    knots = np.r_[-_FAR_SCORE, scores, _FAR_SCORE]
    return scale.then(lambda x: np.interp(x, curve(knots), knots), curve, len(scores) - 2)


SCALES: tuple[Callable[[Floats, Floats], Scale], ...] = (plain_scale, log_scale, quantile_scale)


class _Polynomial:
    """A regression on the earlier columns, with only the curved terms that the rows clearly ask for."""

    def __init__(self, inputs: Floats, targets: Floats, weights: Floats, degree: int) -> None:
        columns = range(inputs.shape[1])
        self._reach = inputs.min(axis=0) - 0.5, inputs.max(axis=0) + 0.5
        terms = [x for power in range(degree + 1) for x in itertools.combinations_with_replacement(columns, power)]
        self.terms = [x for x in terms if len(x) < 3 or len(set(x)) == 1 or len(columns) < 4]
        while True:
            values = self._values(inputs)
            inverse = np.linalg.pinv((values.T * weights) @ values, hermitian=True)
            influence = inverse @ (values.T * weights)
            self._coefficients = influence @ targets
            errors = np.sqrt(influence**2 @ (targets - values @ self._coefficients) ** 2)  # White's, for uneven noise
            optional = [len(x) > degree // 3 for x in self.terms]
            clarity = np.where(optional, np.abs(self._coefficients) / (errors + 1e-9), np.inf)
            if clarity.min() > _CLEAR:
                break
            dropped = (clarity == clarity.min()) | (clarity < 1)
            self.terms = [term for term, drop in zip(self.terms, dropped, strict=True) if not drop]

    def _values(self, inputs: Floats) -> Floats:
        held = np.clip(inputs, *self._reach)  # so that no power runs away beyond the rows
        return np.column_stack([(held if len(x) > 1 else inputs)[:, list(x)].prod(axis=1) for x in self.terms])

    def __call__(self, inputs: Floats) -> Floats:
        return self._values(inputs) @ self._coefficients


class Bends:
    """Takes curves and funnels out: from each column, a polynomial of the earlier ones, in its mean and its log sd."""

    def __init__(self, points: Floats | None = None, weights: Floats | None = None) -> None:
        self._columns: dict[int, tuple[_Polynomial, _Polynomial]] = {}
        if points is None or weights is None or points.shape[1] > _MOST_BENT:
            return
        for column in range(1, points.shape[1]):
            inputs = points[:, :column]
            targets = points[:, column]
            precisions = weights
            if len(points) < 10 * (column + 3) ** 2:
                break
            for _ in range(2):
                mean = _Polynomial(inputs, targets, precisions, 3)
                sizes = np.abs(targets - mean(inputs))
                log_sd = _Polynomial(inputs, np.log(sizes + 1e-3 * np.median(sizes) + 1e-9), weights, 2)
                precisions = weights * np.exp(-2 * (log_sd(inputs) - log_sd(inputs).mean()))
            if len(mean.terms) > column + 1 or len(log_sd.terms) > 1:
                self._columns[column] = mean, log_sd

    @property
    def parameters(self) -> int:
        return sum(len(mean.terms) + len(log_sd.terms) - k - 2 for k, (mean, log_sd) in self._columns.items())

    def forth(self, points: Floats) -> tuple[Floats, Floats]:
        """And the log of the map's determinant."""
        straight = points.copy()
        log_jacobian = np.zeros(len(points))
        for column, (mean, log_sd) in self._columns.items():
            logs = log_sd(points[:, :column])
            straight[:, column] = (points[:, column] - mean(points[:, :column])) * np.exp(-logs)
            log_jacobian -= logs
        return straight, log_jacobian

    def back(self, straight: Floats) -> Floats:
        points = straight.copy()
        for column, (mean, log_sd) in self._columns.items():
            points[:, column] = mean(points[:, :column]) + np.exp(log_sd(points[:, :column])) * straight[:, column]
        return points
