"""The closed forms for jointly normal values. All matrices are as large as a design, however large the field.

With K the covariance of the means at a design and N that of the noise, the gain is ½ log det(K + N) − ½ log det(G + N),
where G is what is left of K given the targets. Their summed variance falls by tr((K + N)⁻¹ Bᵀ B), where B is their
covariance with the means.
"""

from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ...model.ensemble.runs import Runs
from ...model.ensemble.stored import TableOfRuns
from ...problem.problem import Problem
from ..exchanges import ALL, Gains
from ..weights import Additive

_KEPT_VALUES = 2**22  # in rows of one covariance
_CHEAP_ROWS = 64  # of loadings, for which keeping those saves nothing
_MOST_PARAMETERS = 24  # as the search for weights is told, which sizes its steps by them
_NO_VARIANCE = 1e-7  # as a share of the largest sd


class _Covariance:
    """Lᵀ L, of which only the rows that are asked for are worked out."""

    def __init__(self, loadings: Floats) -> None:
        self.loadings = loadings
        self._known: dict[int, Floats] = {}

    @cached_property
    def diagonal(self) -> Floats:
        return np.einsum("ij,ij->j", self.loadings, self.loadings)

    def rows(self, rows: Ints) -> Floats:
        if len(self.loadings) <= _CHEAP_ROWS or not len(rows):
            return self.loadings[:, rows].T @ self.loadings
        if len(self._known) * len(self.diagonal) > _KEPT_VALUES:
            self._known.clear()
        if new := sorted(set(rows.tolist()) - self._known.keys()):
            self._known.update(zip(new, self.loadings[:, new].T @ self.loadings, strict=True))
        return np.array([self._known[row] for row in rows.tolist()])


def compressed(loadings: Floats) -> Floats:
    """With no more rows than columns."""
    return np.asarray(np.linalg.qr(loadings, mode="r")) if len(loadings) > loadings.shape[1] else loadings


def _log_determinant(loadings: Floats) -> float:
    """Of I + Lᵀ L, without squaring L."""
    stacked = np.vstack([loadings, np.eye(loadings.shape[1])])
    return float(2 * np.log(np.abs(np.diag(np.linalg.qr(stacked, mode="r")))).sum())


class Gaussian(Additive):
    def __init__(self, means: Floats, other: Floats, variance: float | None) -> None:
        """Loadings at some points: for K, and for G or, if the targets' `variance` is what counts, for Bᵀ B."""
        self._means = _Covariance(means)
        self._other = _Covariance(other)
        self._variance = variance
        self.parameters = min(len(means), _MOST_PARAMETERS)

    def among(self, rows: Ints) -> "Gaussian":
        return Gaussian(self._means.loadings[:, rows], self._other.loadings[:, rows], self._variance)

    def utility(self, rows: Ints | slice, whitening: Floats) -> float:
        means, other = (x.loadings[:, rows] @ whitening for x in (self._means, self._other))
        if self._variance is None:
            return 0.5 * (_log_determinant(means) - _log_determinant(other))
        root = np.asarray(np.linalg.qr(np.vstack([means, np.eye(len(whitening))]), mode="r"))
        return min(0.0, float((np.linalg.solve(root.T, other.T) ** 2).sum()) - self._variance)

    def _left(self, design: Ints, scales: Floats, among: Ints | slice, noise: Floats) -> tuple[Floats, Floats]:
        """At each point, given the design's data: the variance of the mean and any shared noise, and its like for the
        other loadings. `noise` is (design, point), and `scales` are the inverse sds of the design's own.
        """

        def regressed(covariance: _Covariance) -> tuple[Floats, Floats]:
            links = (covariance.rows(design) + noise) * scales[:, None]
            inner = links[:, design] * scales
            np.fill_diagonal(inner, 1 + covariance.diagonal[design] * scales**2)
            slopes = np.linalg.inv(inner) @ links[:, among]
            return covariance.diagonal[among] - np.einsum("ij,ij->j", slopes, links[:, among]), slopes

        variances, slopes = regressed(self._means)
        if self._variance is None:
            is_needed = len(self._other.loadings) or noise.any()
            return variances, regressed(self._other)[0] if is_needed else np.zeros(len(variances))
        links = self._other.rows(design) * scales[:, None]
        change = np.einsum("ij,ij->j", slopes, (links[:, design] * scales) @ slopes - 2 * links[:, among])
        return variances, np.maximum(self._other.diagonal[among] + change, 0)

    def gains_with(self, model: TableOfRuns, points: Floats) -> Gains:
        """These points are its own, in order."""
        correlation = model.correlation
        subjects = np.maximum(model.space.subjects_of(points), 1e-12)
        own = (correlation.variance if correlation else 1) / subjects

        def gains(design: Ints, among: Ints | slice = ALL) -> Floats:
            noise = correlation.between(points[design], points) / subjects if correlation else np.zeros(1)
            variances, other = self._left(design, own[design] ** -0.5, among, noise)
            variances = np.maximum(variances + own[among], 1e-12 * own[among])
            if self._variance is None:
                return 0.5 * np.log(variances / np.maximum(other + own[among], 1e-12 * own[among]))
            return other / variances

        return gains

    def at(self, rows: Ints | slice, counts: Floats) -> tuple[float, Floats]:
        design = np.arange(len(self._means.diagonal))[rows][counts > 0]
        scales = np.sqrt(counts[counts > 0])
        variances, other = self._left(design, scales, ALL, np.zeros(1))
        return self.utility(design, np.diag(scales)), 0.5 * (variances - other) if self._variance is None else other

    def work(self, count: int) -> float:
        return 3.0 * count**2 * (2 * count + len(self._means.loadings) + len(self._other.loadings))

    def alone(self) -> Floats | None:
        """The whole gain is submodular."""
        is_whole = self._variance is None and not len(self._other.loadings)
        return 0.5 * np.log1p(self._means.diagonal) if is_whole else None


def model_of(problem: Problem) -> TableOfRuns:
    assert isinstance(problem.model, TableOfRuns)
    return problem.model


def wants_gain(problem: Problem) -> bool:
    """Or else a small variance."""
    return not problem.goal.is_on_variances


def with_targets(problem: Problem) -> Runs:
    """Its values are the targets alone: none for the whole gain, and the means where nothing else is reported."""
    model = model_of(problem)
    runs = model.runs
    if model.targets or wants_gain(problem):
        return runs._replace(values=runs.values[:, model.targets])
    values = runs.values if runs.values.size else model.sd * runs.means
    return runs._replace(values=compressed(values.T).T)


def gaussian_of(runs: Runs, is_gain: bool) -> Gaussian:
    """From runs `with_targets`."""
    if not is_gain:
        return Gaussian(runs.means, runs.values.T @ runs.means, float((runs.values**2).sum()))
    if not runs.values.shape[1]:
        return Gaussian(runs.means, runs.means[:0], None)
    axes, sizes, _ = np.linalg.svd(runs.values / (np.linalg.norm(runs.values, axis=0) + 1e-300), full_matrices=False)
    axes = axes[:, sizes > _NO_VARIANCE * sizes[0]]
    left = runs.means - axes @ (axes.T @ runs.means)
    if runs.number > axes.shape[1] + 1:  # a regression's residuals are too small by its degrees of freedom
        left *= ((runs.number - 1) / (runs.number - 1 - axes.shape[1])) ** 0.5
    return Gaussian(runs.means, left, None)
