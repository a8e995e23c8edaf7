"""What one more result at each candidate point would add to the goal, in nats or their like."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, distinct_rows, has_nan, systematic, transposed
from ..estimators.exchanges import Exchanges, channels_of
from ..estimators.fisher_prior import RIDGE
from ..kernels.pairs import Posteriors
from ..model.failures import fails_at_many
from ..model.families import Normal
from ..posterior.linearise import Stencil
from ..problem.problem import Problem, per_problem
from ..study.features import features_of
from .belief import Belief
from .entropy import information
from .predictive import Outcomes, patched

_MOST_PROPORTIONAL = 0.2  # beyond it, no scale makes the noise normal enough
_CELLS = 32  # into which the parameters of interest are cut
_MOST_CUT = 5  # parameters
_MOST_CLASSES = 256
_FLATTENED_TO = 2.0  # nats between the best draw and the one that ranks about √draws / 2


class Score(ABC):
    """On so many of a belief's draws, which serve all candidates. One at which the model fails gets -inf."""

    cost = 1  # of one draw at one candidate, beside the cheapest kind's

    def __init__(self, belief: Belief, count: int, rng: np.random.Generator) -> None:
        self.belief = belief
        self._seed = int(rng.integers(2**32))
        rows, self.weights = belief.subset(count, rng)
        self.is_whole = count >= len(belief.weighty)
        self.draws = belief.draws[rows]

    @abstractmethod
    def __call__(self, points: Floats) -> Floats: ...


class _KnownNoise(Score):
    """Information on all parameters, from one response."""

    def __init__(self, belief: Belief, count: int, rng: np.random.Generator) -> None:
        super().__init__(belief, count, rng)
        self._model = belief.problem.model
        self._in_sds = self._model.likelihood.families[0].noise_scale(belief.prior.fixed, 1e-100)[0]

    def __call__(self, points: Floats) -> Floats:
        means = self._in_sds(self._model.means(points, self.draws)[0])
        failed = patched(means) if math.isnan(means.sum()) else False
        return np.where(failed, -np.inf, information(means.T, self.weights, self._seed))


class _OverOutcomes(Score):
    """Information on all parameters, from the posterior after each result that may come."""

    cost = 6

    def __call__(self, points: Floats) -> Floats:
        values = np.empty(len(points))
        for outcomes in self.belief.predictive.outcomes(points, self.draws, self.weights, self._seed):
            values[outcomes.rows] = np.where(outcomes.failed, -np.inf, self._expected(outcomes))
        return values

    def _expected(self, outcomes: Outcomes) -> Floats:
        fits = outcomes.fits.reshape(-1, len(self.draws))
        tops = fits.max(axis=1)
        fits -= tops[:, None]
        posteriors = np.exp(np.maximum(fits, -200, out=fits))
        posteriors *= self.weights
        totals = posteriors.sum(axis=1)
        posteriors /= totals[:, None]
        shares = totals * np.exp(tops) if outcomes.shares is None else outcomes.shares.ravel()
        return (shares * self._rises(posteriors, fits, totals)).reshape(outcomes.fits.shape[:2]).sum(axis=1)

    def _rises(self, posteriors: Floats, fits: Floats, totals: Floats) -> Floats:
        """Each posterior's divergence from the belief."""
        return np.einsum("ks,ks->k", posteriors, fits) - np.log(totals)


class _Targeted(_OverOutcomes):
    """For a goal that some directions serve more than others, which takes more draws to see."""

    cost = 2

    def __init__(self, belief: Belief, count: int, rng: np.random.Generator) -> None:
        super().__init__(belief, count, rng)
        self._is_a_sample = not (belief.is_exact and self.is_whole)

    def _excess(self, posteriors: Floats) -> Floats:
        """Of 1 / effective draws, over the belief's. Having so few makes a result seem to tell more than it does."""
        return self._is_a_sample * (np.einsum("ks,ks->k", posteriors, posteriors) - self.weights @ self.weights)

    def _expected(self, outcomes: Outcomes) -> Floats:
        """A result that singles out one draw would seem to settle every parameter, so its likelihood is flattened."""
        if outcomes.shares is not None and self._is_a_sample:
            fits = outcomes.fits
            rank = math.isqrt(len(self.draws) // 4) + 1
            falls = fits.max(axis=-1) - np.partition(fits, -rank, axis=-1)[..., -rank]
            fits *= (_FLATTENED_TO / np.maximum(falls, _FLATTENED_TO))[..., None]
        return super()._expected(outcomes)


class _ByFeatures(_Targeted):
    """The goal's own readout, from posterior means."""

    def __init__(self, belief: Belief, count: int, rng: np.random.Generator) -> None:
        super().__init__(belief, count, rng)
        problem = belief.problem
        self._readout = problem.goal.readout(problem.prior)
        assert self._readout.features is not None
        self._features = self._readout.features(self.draws, np.empty(0))
        self._now = self._utilities(self.weights[None])[0]
        self._nat = problem.goal.scale(self._now) or 1.0

    def _utilities(self, posteriors: Floats) -> Floats:
        unread = np.zeros(len(posteriors))
        return self._readout.expected([Posteriors(unread, unread, unread, posteriors @ self._features)])

    def _rises(self, posteriors: Floats, fits: Floats, totals: Floats) -> Floats:
        return (self._utilities(posteriors) - self._now) / self._nat


class _Variances(_ByFeatures):
    def _utilities(self, posteriors: Floats) -> Floats:
        return super()._utilities(posteriors) / np.maximum(1 - self._excess(posteriors), 0.1)


class _Marginal(_Targeted):
    """Information on some of the parameters."""

    @cached_property
    def _interest(self) -> Floats:
        prior = self.belief.prior
        return prior.matrix(self.draws, prior.interest)

    @cached_property
    def _cells(self) -> Floats:
        """(draw, cell): indicators of equally probable ranges of the parameters of interest, or of their values."""
        columns = self._interest.T[:_MOST_CUT]
        levels = math.ceil(_CELLS ** (1 / len(columns)) - 1e-9)
        cuts = systematic(np.ones(len(self.draws)), levels - 1)
        bins: list[Ints] = []
        for column in columns:
            values = np.unique(column)
            if len(values) ** len(columns) > _MOST_CLASSES or len(values) > len(column) / 4:
                values = np.sort(column)[cuts]
            bins.append(np.searchsorted(values, column))
        cells = distinct_rows(np.column_stack(bins))[1]
        return np.eye(cells.max() + 1)[cells]

    @cached_property
    def _scores(self) -> Floats:
        """The continuous parameters of interest as uncorrelated normal scores."""
        prior = self.belief.prior
        values = prior.matrix(self.draws, prior.smooth_interest)
        order = np.argsort(values, axis=0)
        scores = np.empty(values.shape)
        below = self.weights[order].cumsum(axis=0) - self.weights[order] / 2
        np.put_along_axis(scores, order, special.ndtri(np.clip(below, 1e-12, 1 - 1e-12)), 0)
        scores -= self.weights @ scores
        spectrum, axes = np.linalg.eigh(scores.T @ (self.weights[:, None] * scores))
        return scores @ (axes / np.sqrt(np.maximum(spectrum, 1e-12)))

    def _rises(self, posteriors: Floats, fits: Floats, totals: Floats) -> Floats:
        """The larger of two lower bounds on that divergence: by the cells, and by the first two moments.

        Finitely many draws add to each half a χ² over the effective draws. Its mean is taken off, and for the many
        cells its noise too, which the larger of the two would keep.
        """
        excess = self._excess(posteriors) / 2
        before = self.weights @ self._cells
        chance = len(before) - 1 + 2 * math.sqrt(2 * len(before))
        by_cells = special.rel_entr(posteriors @ self._cells, before).sum(axis=1) - chance * excess
        scores = self._scores
        size = scores.shape[1]
        means = posteriors @ scores
        squares = (posteriors @ (scores[:, :, None] * scores[:, None]).reshape(len(scores), -1)).reshape(
            len(means), size, size
        )
        covariances = squares - means[:, :, None] * means[:, None] + 1e-9 * np.eye(size)
        by_moments = (np.einsum("kii->k", squares) - size - np.linalg.slogdet(covariances)[1]) / 2
        return np.maximum(by_cells, by_moments - size * (size + 3) / 2 * excess)


class _Classical(Score):
    """The criterion's rise, from the precision of the posterior so far or else from the earlier points' information."""

    cost = 24

    def __init__(self, belief: Belief, count: int, rng: np.random.Generator) -> None:
        super().__init__(belief, count, rng)
        prior = belief.prior
        goal = belief.problem.goal
        latent = belief.sample(min(count, 2048), rng).latent
        self._stencil = stencil = Stencil(prior, latent)
        targets = goal.targets(prior, stencil.draws)
        self._criterion = goal.at(prior, targets[: len(latent)]).criterion(stencil.jacobian(targets))
        values = prior.matrix(belief.draws, prior.smooth_names)
        covariance = np.atleast_2d(np.cov(values, rowvar=False, aweights=belief.weights, ddof=0))
        sds = np.sqrt(np.diag(covariance))
        jacobian = stencil.parameter_jacobian(prior) / sds[:, None]
        self._precision = transposed(jacobian) @ np.linalg.pinv(covariance / np.outer(sds, sds)) @ jacobian
        if not goal.prior_information:
            self._precision *= RIDGE
            earlier = belief.problem.earlier
            for data in filter(None, (earlier, belief.record.data)):
                roots = data.linearised(stencil.draws, len(latent), float(stencil.step))[1]
                self._precision += roots @ transposed(roots)
        self._nat = goal.scale(float(self._criterion.value(self._precision).mean())) or 1.0

    def __call__(self, points: Floats) -> Floats:
        likelihood, states = self.belief.predictive.states(points, self._stencil.draws)
        states = states.reshape(len(states), -1, len(self._precision), len(points))
        roots = likelihood.in_noise_sds(states[:, :1], states[:, 1:] - states[:, :1]) / self._stencil.step
        failed = fails_at_many(has_nan(roots, (0, 1)).mean(axis=0))
        channels = channels_of([np.nan_to_num(roots).transpose(2, 1, 0, 3)])
        gains = Exchanges(channels, self._precision, self._criterion).gains(np.empty(0, int))
        return np.where(failed, -np.inf, gains / self._nat)


def joint_kind(problem: Problem) -> type[Score]:
    """For information on all parameters."""
    if "data other than plain normal ones" in features_of(problem) or len(problem.model.likelihood.families) > 1:
        return _OverOutcomes
    family = problem.model.likelihood.families[0]
    assert isinstance(family, Normal)
    fixed = problem.prior.fixed
    sds = [fixed.get(sd) if isinstance(sd, str) else sd for sd in (family.additive_sd, family.proportional_sd)]
    is_known = sds[0] and sds[1] is not None and abs(sds[1]) <= _MOST_PROPORTIONAL
    return _KnownNoise if is_known else _OverOutcomes


@per_problem
def score_kind(problem: Problem) -> type[Score]:
    features = features_of(problem)
    if "a classical criterion" in features:
        return _Classical
    if "a gain by the chain rule" in features:
        return _Marginal
    if "squared error" in features:
        return _Variances
    return _ByFeatures if problem.prior.has_nuisance else joint_kind(problem)
