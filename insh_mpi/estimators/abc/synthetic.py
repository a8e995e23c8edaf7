"""Posteriors of any shape from simulations alone, by a classifier that tells data's own parameters from others.

The classifier is a normal likelihood whose means and variances are regressed on the parameters (Wood 2010). Those
are smooth even where the posterior has many modes. Judged on simulations that it was not fitted to, it bounds the
information from below whether or not the data are normal (Poole and others 2019).
"""

import itertools
import math

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, row_sums
from ...kernels.pairs import summarise_pairs
from ...model.prior import Draws
from ...problem.problem import Problem
from ..estimator import Score

_MOST_INPUTS = 6
_MOST_VALUES = 200  # in one dataset
_MOST_DEGREE = 32
_MOST_TERMS = 220
_SIMULATIONS_A_TERM = 24
_VARIANCE_SHARE = 4  # variances are noisier than means, so they get one term in this many
_CONTRASTIVE_DRAWS = 4096
_PRIOR_WEIGHT = 0.002  # weight of the prior in each posterior, which bounds what an outlier can cost


class SyntheticLikelihood:
    def __init__(self, positions: Floats, observed: int) -> None:
        """`positions` are each simulation's parameters, in [-1, 1]. The first `observed` serve as data."""
        count, size = positions.shape
        most = min(_MOST_TERMS, (count - observed) / _SIMULATIONS_A_TERM)
        degree = max(x for x in range(_MOST_DEGREE + 1) if math.comb(size + x, x) <= most)
        powers = sorted((x for x in itertools.product(range(degree + 1), repeat=size) if sum(x) <= degree), key=sum)
        waves = np.cos(np.arccos(positions).T[..., None] * np.arange(degree + 1))  # Chebyshev's polynomials
        self._terms = np.prod([wave[:, column] for wave, column in zip(waves, np.transpose(powers), strict=True)], 0)
        self._observed = observed
        self._few = max(1, len(powers) // _VARIANCE_SHARE)
        fitted = self._terms[observed:]
        self._gram = fitted.T @ fitted + 1e-5 * np.eye(len(powers))

    @staticmethod
    def suits(count: int, inputs: int) -> bool:
        return inputs <= _MOST_INPUTS and count >= 4 * _SIMULATIONS_A_TERM * (inputs + 1)

    def _regressed(self, targets: Floats, terms: int) -> Floats:
        fitted = self._terms[self._observed :, :terms]
        coefficients = np.linalg.solve(self._gram[:terms, :terms], fitted.T @ targets[self._observed :])
        return self._terms[:, :terms] @ coefficients

    def judge(self, data: Floats, targets: Floats | None) -> Floats:
        """For each observed simulation: the log of posterior over prior or, given targets, less its squared error."""
        observed = self._observed
        data = data - data.mean(axis=0)
        data /= np.where(data.any(axis=0), data.std(axis=0), 1)
        means = self._regressed(data, len(self._gram))
        residuals = (data - means)[observed:]
        spreads, directions = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        whitening = (directions / np.sqrt(np.maximum(spreads, 1e-8))) @ directions.T
        data = data @ whitening
        means = means @ whitening
        squares = (data - means) ** 2
        variances = np.exp(np.clip(self._regressed(np.log(squares + 0.05), self._few), -4, 4))
        variances *= np.maximum((squares / variances)[observed:].mean(axis=0), 1e-3)
        columns = np.hstack([means / variances, 1 / variances])
        offsets = -0.5 * row_sums(means**2 / variances + np.log(variances))
        rows = np.hstack([data, -0.5 * data**2])[:observed]
        contrastive = slice(observed, observed + _CONTRASTIVE_DRAWS)
        features = None if targets is None else targets[contrastive] - targets.mean(axis=0)
        count = len(offsets[contrastive])
        summary = summarise_pairs(rows, columns[contrastive].copy(), offsets[contrastive], np.zeros(count), features)
        if targets is not None:
            return -row_sums((summary.means + targets.mean(axis=0) - targets[:observed]) ** 2)
        own = row_sums(rows * columns[:observed]) + offsets[:observed]
        ratios = own - np.logaddexp(summary.log_evidence, own) + math.log(count + 1)
        return np.logaddexp(ratios + math.log1p(-_PRIOR_WEIGHT), math.log(_PRIOR_WEIGHT))


def _positions(problem: Problem, latent: Floats) -> Floats:
    """The coordinates that matter to the goal, each spread over [-1, 1]."""
    prior = problem.prior
    levels = 2 * latent[:, : prior.discrete] / (np.array(prior.level_counts) - 1) - 1
    scores = latent[:, prior.discrete :] * np.where(prior.bounded[prior.discrete :], 1, 0.5)
    smooth = 2 * special.ndtr(scores) - 1
    if problem.goal.quantity:
        return np.hstack([levels, smooth])
    return np.hstack([levels[:, : prior.kept_levels], smooth[:, : prior.first_nuisance - prior.discrete]])


class SyntheticBound:
    """For some simulations, of which the first `observed` serve as data."""

    def __init__(self, problem: Problem, draws: Draws, observed: int) -> None:
        self._positions = _positions(problem, draws.latent)
        self._targets = problem.goal.targets(problem.prior, draws) if problem.goal.is_on_variances else None
        self._observed = observed
        self._fitted_rows = np.empty(0, int)
        self._fit: SyntheticLikelihood | None = None

    def higher(self, other: Score, data: Floats, rows: Ints) -> Score:
        """Both err on the low side, so the higher is the better, unless it is higher by luck."""
        if not SyntheticLikelihood.suits(len(rows), self._positions.shape[1]) or data.shape[1] > _MOST_VALUES:
            return other
        if self._fit is None or not np.array_equal(rows, self._fitted_rows):
            self._fit = SyntheticLikelihood(self._positions[rows], self._observed)
            self._fitted_rows = rows
        own = Score.mean_of(self._fit.judge(data, None if self._targets is None else self._targets[rows]))
        if own.utility - 2 * own.standard_error > other.utility:
            still_higher = max(0.0, other.utility + other.bias - own.utility)
            return other._replace(utility=own.utility, standard_error=own.standard_error, bias=still_higher)
        return other
