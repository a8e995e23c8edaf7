"""ABC without a tolerance to tune: accept the nearest simulations, and fit a normal posterior to them.

Distances are taken between regression estimates of the parameters (Fearnhead and Prangle 2012), so they do not
thin out as the data grow. A normal has the most entropy for its variance, so the gain errs on the low side.
Where a posterior is far from normal, `synthetic.py` gives a higher bound, and that is taken.
"""

import itertools

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, blocks
from ...executor import checkpoint
from ...problem.problem import Problem
from ..estimator import Method, Score, Scoring
from .simulations import ABC_SIZES, LOWER_BOUND, Abc
from .synthetic import SyntheticBound

_MOST_INDICATORS = 12
_MAX_CROSSED = 8
_JITTER = 1e-6  # prior sds
_SD_DATASETS = 256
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
    observed_share = 1 / 8

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        prior = problem.prior
        latent = self._draws.latent
        self._squared_error = problem.goal.is_on_variances
        self._classes = prior.classes(latent) if prior.kept_levels and not self._squared_error else None
        self._targets = problem.goal.targets(prior, self._draws)
        self._size = self._targets.shape[1]
        if self._classes is not None:
            common = np.argsort(-prior.class_probabilities, kind="stable")[1:_MOST_INDICATORS]
            self._targets = np.hstack([self._targets, self._classes[:, None] == common])
        self._accepted = min(len(latent), max(8 * self._targets.shape[1], int(len(latent) ** 0.5)))
        self._observed = max(2, int(len(latent) * self.observed_share))
        self._synthetic = SyntheticBound(problem, self._draws, 2 * self._observed)

    def _score(self, design: Floats) -> Score:
        data, rows = self.data(design)
        normal = Score.mean_of(self._by_neighbours(data, rows), np.array([float(self._accepted)]))
        return self._synthetic.higher(normal, data, rows)

    def _covariances(self, data: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Of the targets, for each observed simulation; and the gain on its class."""
        from scipy.spatial import KDTree

        targets = self._targets[rows]
        count = len(rows)
        fitted, spent = _regress(data, targets)
        if data.min() >= 0:  # counts and amounts are usually nearer linear on the log scale
            logged, more = _regress(np.log(data + 0.01 * data.mean(axis=0) + 1e-300), targets)
            fitted = np.hstack([fitted, logged])
            spent += more
        fitted, more = _regress(fitted, targets)
        residuals = (targets - fitted)[:, : self._size] / np.sqrt(max(0.5, 1 - (spent + more) / count))
        summaries = (fitted - fitted.mean(axis=0)) / np.maximum(targets.std(axis=0), 1e-300)
        # Without it, equal datasets would all accept the same few simulations, and share their luck.
        summaries[:, 0] += _JITTER * np.random.default_rng(0).random(count)
        tree = KDTree(summaries)
        parts = []
        on_classes = []
        for part in blocks(self._observed, _NEIGHBOURS_A_BLOCK // self._accepted):
            neighbours = tree.query(summaries[part], self._accepted)[1]
            local = residuals[neighbours]
            local -= local.mean(axis=1, keepdims=True)
            parts.append(local.swapaxes(1, 2) @ local / (self._accepted - 1))
            on_classes.append(self._gain_on_classes(rows[part], rows[neighbours]))
        return np.concatenate(parts), np.concatenate(on_classes)

    def _by_neighbours(self, data: Floats, rows: Ints) -> Floats:
        covariances, on_classes = self._covariances(data, rows)
        values = self.problem.goal.of_covariance(covariances) if self._size else 0.0
        return values + on_classes + (0.0 if self._squared_error else self._shortfall() / 2)

    def _shortfall(self) -> float:
        """E log det S − log det Σ = Σᵢ ψ((n − i) / 2) − log((n − 1) / 2), for a sample covariance S (Wishart)."""
        halves = np.maximum(self._accepted - 1 - np.arange(self._size), 1) / 2
        return float(np.sum(special.digamma(halves) - np.log(max(self._accepted - 1, 1) / 2)))

    def _gain_on_classes(self, own: Ints, neighbours: Ints) -> Floats:
        """By how well the neighbours' votes predict each simulation's own class."""
        if self._classes is None:
            return np.zeros(len(own))
        others = neighbours != own[:, None]
        probabilities = self.problem.prior.class_probabilities[self._classes[own]]
        votes = ((self._classes[neighbours] == self._classes[own, None]) & others).sum(axis=1)
        return self.problem.prior.class_entropy + np.log((votes + probabilities / 4) / (others.sum(axis=1) + 1 / 4))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        trial = cls(problem, scoring, len(design), rng)
        trial._targets = problem.goal.reported_values(problem.prior, trial._draws)
        trial._classes = None
        trial._size = trial._targets.shape[1]
        trial._observed = min(trial._observed, _SD_DATASETS)
        return np.mean(np.einsum("nii->ni", trial._covariances(*trial.data(design))[0]) ** 0.5, axis=0)


NEIGHBOURS = Method(
    "abc",
    NeighbourAbc,
    ABC_SIZES._replace(usual=(8192,)),
    is_rough=True,
    is_a_bound=True,
    least_error=0.01,  # about what its bounds lose even where they suit the model
    warning=LOWER_BOUND,
)
