"""ABC without a tolerance to tune: accept the nearest simulations, and fit a normal posterior to them.

Distances are taken between regression estimates of the parameters (Fearnhead and Prangle 2012), so they do not
thin out as the data grow. A normal has the most entropy for its variance, so the gain errs on the low side.
"""

import itertools

import numpy as np
from scipy import special

from ..arrays import Floats, blocks
from ..crew import checkpoint
from ..study.study import CheckedStudy
from .abc import Abc
from .estimator import Score, Scoring

_DATASETS_SHARE = 8  # one simulation in this many serves as observed data
_MAX_CROSSED = 8
_NEIGHBOURS_A_BLOCK = 2**18


def _standardised(values: Floats) -> Floats:
    values = values - values.mean(axis=0)
    sds = np.sqrt(np.einsum("ij,ij->j", values, values) / len(values))
    return values / np.where(sds > 0, sds, 1)


def _regress(inputs: Floats, targets: Floats) -> tuple[Floats, int]:
    """Fitted values from a flexible function of the inputs, and the number of terms spent on it."""
    checkpoint()
    x = _standardised(inputs)
    soft = np.tanh(x)
    groups = [x, soft, soft * soft, soft * soft * soft]
    if 1 < x.shape[1] <= _MAX_CROSSED:
        left, right = np.array(list(itertools.combinations(range(x.shape[1]), 2))).T
        groups.append(soft[:, left] * soft[:, right])
    terms = np.hstack([np.ones((len(x), 1)), *groups])[:, : max(2, len(x) // 10)]
    gram = terms.T @ terms + 1e-8 * len(x) * np.eye(terms.shape[1])
    return terms @ np.linalg.solve(gram, terms.T @ targets), terms.shape[1]


class NeighbourAbc(Abc):
    usual_sizes, quasi_random = (8192,), True

    def __init__(self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(study, scoring, points, rng)
        draws, self._squared_error = self._draws, study.goal.sums_variances
        self._targets = draws.latent[:, : study.parameter_count]
        if self._squared_error:
            self._targets = study.utility.targets(study.prior, draws)
        self._accepted = min(len(draws), max(8 * self._targets.shape[1], int(len(draws) ** 0.5)))

    def score(self, design: Floats) -> Score:
        from scipy.spatial import KDTree

        data, rows = self.data(design)
        targets, (count, size) = self._targets[rows], self._targets.shape
        fitted, spent = _regress(data, targets)
        if data.min() >= 0:  # counts and amounts are usually nearer linear on the log scale
            logged, more = _regress(np.log(data + 0.01 * data.mean(axis=0) + 1e-300), targets)
            fitted, spent = np.hstack([fitted, logged]), spent + more
        fitted, more = _regress(fitted, targets)
        residuals = (targets - fitted) / np.sqrt(max(0.5, 1 - (spent + more) / count))
        summaries = fitted / np.maximum(targets.std(axis=0), 1e-300)
        tree, parts = KDTree(summaries), []
        for part in blocks(max(2, count // _DATASETS_SHARE), _NEIGHBOURS_A_BLOCK // self._accepted):
            local = residuals[tree.query(summaries[part], self._accepted)[1]]
            local -= local.mean(axis=1, keepdims=True)
            parts.append(local.swapaxes(1, 2) @ local / (self._accepted - 1))
        covariances = np.concatenate(parts)
        accepted = np.full(len(covariances), float(self._accepted))
        if self._squared_error:
            return Score.mean_of(-np.trace(covariances, axis1=1, axis2=2), accepted)
        # The log determinant of a sample covariance is too small by a known amount.
        halves = np.maximum(self._accepted - 1 - np.arange(size), 1) / 2
        shortfall = np.sum(special.digamma(halves) - np.log(halves[0]))
        return Score.mean_of(-0.5 * (np.linalg.slogdet(covariances + 1e-24 * np.eye(size))[1] - shortfall), accepted)

    @classmethod
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        if study.utility.tolerance and study.utility.estimator == cls.name and not study.goal.by_fisher_information:
            return "estimates only information when utility.tolerance is set"
        return super().obstacle(study, points)
