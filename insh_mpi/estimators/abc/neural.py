"""Neural posterior estimation: a network learns q(θ | y) from simulations, and is scored on held-out ones.

For any q, E[log q(θ | y) − log p(θ)] is a lower bound on the information gain (Barber and Agakov 2003), and any
estimate's squared error is an upper bound on the posterior mean's. The network starts from a linear regression, and
learns what that leaves. It is fitted to half of the simulations and then to all, to show what more would add.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, blocks, row_sums
from ...model.network import Network
from ...model.prior import Draws, Prior
from ...problem.problem import Problem
from ..estimator import Method, Score, Scoring
from ..pilots import Pilots
from ..sizes import Cut
from .mixture_head import MixtureHead
from .neighbours import NEIGHBOURS, NeighbourAbc
from .simulations import ABC_SIZES, LOWER_BOUND, Abc
from .summaries import Inputs
from .synthetic import SyntheticBound

_SIMULATIONS = 12 * 8192
_MOST_VALUES = 2**25  # in all simulations, unless the study asks for more
_HELD_OUT = 1 / 4
_HIDDEN = (64, 64, 64)
_COMPONENTS = 4
_MOST_OUTPUTS = 192  # of the mixture, past which it gets fewer components
_MOST_LEVELS = 48  # of a discrete parameter; more are taken as ordered
_STAGES = ((1 / 2, 8), (1, 6))  # the share of the training simulations, and the passes over them
_BATCHES = (16, 512)
_LEAST_BATCHES = 64  # in one pass
_MOST_STEPS = 4000
_RATE = 0.006
_WARM_UP = 30
_DECAY = 0.4  # of the weights, times the rate
_MOMENT_WEIGHT = 0.1  # in the loss, where the moments serve only the table of errors
_PRIOR_WEIGHT = 1e-4  # in each posterior, which bounds what an outlier can cost
_SIMULATIONS_AN_INPUT = 10
_ROWS_AT_ONCE = 4096
_SYNTHETIC = (16384, 4096)  # simulations in all, and as data
_FEW_SIMULATIONS = 1000


def _regressed(inputs: Floats, targets: Floats, first: int) -> Floats:
    """Fitted values for all rows, by least squares on those from `first` on."""
    terms = np.hstack([np.ones((len(inputs), 1)), inputs])
    fitted = terms[first:]
    is_thin = len(fitted) < _SIMULATIONS_AN_INPUT * terms.shape[1]
    gram = fitted.T @ fitted + (terms.shape[1] if is_thin else 1e-9) * np.eye(terms.shape[1])
    return terms @ np.linalg.solve(gram, fitted.T @ targets[first:])


def _of_interest(prior: Prior, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Ints, Floats]:
    """The continuous coordinates, which are standard normal; which discrete ones stay; and the prior's log density."""
    few = np.flatnonzero(np.array(prior.level_counts[: prior.kept_levels]) <= _MOST_LEVELS)
    many = np.delete(draws.latent[:, : prior.kept_levels], few, axis=1)
    # Noise within a level adds no information, and makes it a continuous rank.
    ranks = (many + rng.random(many.shape)).argsort(axis=0).argsort(axis=0)
    scores = np.hstack(
        [draws.latent[:, prior.discrete : prior.first_nuisance], special.ndtri((ranks + 0.5) / len(ranks))]
    )
    log_prior = row_sums(draws.log_probabilities[:, few]) - 0.5 * row_sums(scores**2 + math.log(2 * math.pi))
    return scores, few, log_prior


class _Tested(NamedTuple):
    """On the held-out simulations."""

    values: Floats
    sds: Floats


class _Fit:
    """Its outputs are the mixture's, then a mean and a log variance for each value that is reported or aimed at."""

    def __init__(self, problem: Problem, draws: Draws, data: Floats, rng: np.random.Generator) -> None:
        prior = problem.prior
        goal = problem.goal
        self._rng = rng
        self._held = held = max(1, int(len(data) * _HELD_OUT))
        scores, few, self._log_prior = _of_interest(prior, draws, rng)
        reported = goal.reported_values(prior, draws)
        self._aimed_at = np.empty(0, int)  # which of those make up the squared error
        if goal.is_on_variances:
            self._aimed_at = (
                np.arange(len(prior.names), reported.shape[1]) if goal.quantity else np.arange(len(prior.interest))
            )
        inputs = Inputs(data[held:])(data)
        targets = np.hstack([scores, reported - reported.mean(axis=0)])
        fitted = _regressed(inputs, targets, held)
        residuals, errors = np.split(targets - fitted, [scores.shape[1]], axis=1)
        covariance = residuals[held:].T @ residuals[held:] / (len(data) - held)
        root = np.linalg.cholesky(covariance + 1e-14 * np.eye(len(covariance)))
        self._log_scale = np.log(np.diag(root)).sum()
        self._whitened = np.linalg.solve(root, residuals.T).astype(np.float32)
        self._units = errors[held:].std(axis=0) + 1e-300
        self._errors = (errors / self._units).astype(np.float32)
        self._levels = draws.latent[:, few].T.astype(np.intp)
        self._inputs = np.hstack([inputs, fitted[:, : scores.shape[1]]]).astype(np.float32)

        self._weights = np.full(len(self._units), _MOMENT_WEIGHT / len(self._units), np.float32)
        shares = (self._units[self._aimed_at] / self._units[self._aimed_at].max(initial=0)) ** 2
        self._weights[self._aimed_at] += shares
        counts = [prior.level_counts[k] for k in few]
        components = int(np.clip(_MOST_OUTPUTS // MixtureHead(len(root), counts, 1).width, 1, _COMPONENTS))
        self._head = MixtureHead(len(root), counts, components)
        self._network = Network([self._inputs.shape[1], *_HIDDEN, self._head.width + 2 * len(self._units)], rng)
        self._network.layers[-1][-1, : self._head.width] = self._head.starts(rng)

    def _density(self, outputs: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        own = np.ascontiguousarray(outputs[:, : self._head.width].T)
        return self._head.log_density(own, self._whitened[:, rows], self._levels[:, rows])

    def _moments(self, outputs: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        """The errors of the means, and the variances."""
        means, logs = np.split(outputs[:, self._head.width :], 2, axis=1)
        return means - self._errors[rows], np.exp(np.minimum(logs, 10))

    def _loss_gradient(self, rows: Ints, outputs: Floats) -> Floats:
        errors, variances = self._moments(outputs, rows)
        of_mixture = self._density(outputs, rows)[1].T * (_MOMENT_WEIGHT if len(self._aimed_at) else 1)
        of_variances = np.maximum(variances - errors**2, -20) * (_MOMENT_WEIGHT / len(self._units))
        return np.hstack([of_mixture, self._weights * errors, of_variances])

    def _train(self, share: float, passes: int) -> None:
        count = max(1, int(share * (len(self._inputs) - self._held)))
        batch = int(np.clip(count // _LEAST_BATCHES, *_BATCHES))
        order = self._held + np.concatenate([self._rng.permutation(count) for _ in range(passes)])
        order = order[: _MOST_STEPS * batch]
        for step, part in enumerate(blocks(len(order), batch), 1):
            rate = _RATE * min(step / _WARM_UP, 1) * (1 - part.start / len(order))
            self._network.step(self._inputs[order[part]], partial(self._loss_gradient, order[part]), rate)
            for layer in self._network.layers:
                layer[:-1] *= 1 - rate * _DECAY

    def _tested(self, is_trained: bool) -> _Tested:
        values = []
        sds = []
        for part in blocks(self._held, _ROWS_AT_ONCE):
            outputs = self._network(self._inputs[part]) * is_trained
            errors, variances = self._moments(outputs, part)
            sds.append(np.sqrt(variances) * self._units)
            if len(self._aimed_at):
                values.append(-row_sums((errors * self._units)[:, self._aimed_at] ** 2))
            else:
                ratios = self._density(outputs, part)[0] - self._log_scale - self._log_prior[part]
                values.append(np.logaddexp(ratios + math.log1p(-_PRIOR_WEIGHT), math.log(_PRIOR_WEIGHT)))
        return _Tested(np.concatenate(values), np.concatenate(sds).mean(axis=0))

    def stages(self) -> Iterator[_Tested]:
        """The regression alone, and then the network after each stage."""
        yield self._tested(is_trained=False)
        for share, passes in _STAGES:
            self._train(share, passes)
            yield self._tested(is_trained=True)

    def standard_error(self, values: Floats) -> float:
        """Quasi-random draws give the mean of the prior's log density almost exactly, so its part is left out."""
        if len(values) < _FEW_SIMULATIONS:
            return Score.mean_of(values).standard_error
        rest = values - _regressed(self._log_prior[: self._held, None], values, 0)
        return Score.mean_of(rest).standard_error


class NeuralPosterior(Abc):
    observed_share = _HELD_OUT

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring.with_samples(max(scoring.samples, 16)), points, rng)
        self._seed = int(rng.integers(2**63))

    def _score(self, design: Floats) -> Score:
        data, rows = self.data(design)
        own = np.flatnonzero(rows == np.arange(len(rows)))  # a copy could be both held out and trained on
        data = data[own]
        draws = self._draws[own]
        fit = _Fit(self.problem, draws, data, np.random.default_rng(self._seed))
        stages = list(fit.stages())
        utilities = np.nan_to_num([stage.values.mean() for stage in stages], nan=-np.inf)
        best = stages[utilities.argmax()]
        rise = max(0.0, utilities[-1] - utilities[:-1].max())
        score = Score(float(utilities.max()), fit.standard_error(best.values), len(data), bias=rise, sds=best.sds)
        count = min(len(data), _SYNTHETIC[0])
        synthetic = SyntheticBound(self.problem, draws[:count], count * _SYNTHETIC[1] // _SYNTHETIC[0])
        return synthetic.higher(score, data[:count], np.arange(count))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        """Where no score has brought them."""
        return NeighbourAbc.expected_sds(problem, scoring.for_searching(), design, rng)

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        return NeighbourAbc.spread_over_prior(problem, scoring.for_searching(), design, rng)

    @classmethod
    def warning(cls, problem: Problem, method: Method, effective: float) -> str:
        if effective >= _FEW_SIMULATIONS:
            return method.warning
        return f"too few simulations ({effective:,.0f}) to learn from, so this value is too low. Raise utility.samples."


def _sized(method: Method, pilots: Pilots) -> Scoring:
    return Scoring(method, int(np.clip(_MOST_VALUES // pilots.points, NEIGHBOURS.usual.samples, _SIMULATIONS)))


NEURAL = Method(
    "neural",
    NeuralPosterior,
    ABC_SIZES._replace(usual=(_SIMULATIONS,), most_repeats=1, finalists=Cut(1 / 4)),
    cheaper=NEIGHBOURS,
    sized=_sized,
    needs_density=True,
    is_rough=True,
    is_a_bound=True,
    least_error=0.002,
    warning=LOWER_BOUND,
    bias_note="this bound is still rising: doubling the simulations last added {}, which the standard error includes. "
    "To get nearer the true value, raise utility.samples.",
)
