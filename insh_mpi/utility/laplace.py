"""Utilities of a normal approximation to the posterior, built from the Fisher information at prior draws.

For information and squared error this is the cheap score that screens designs. For D- and A-optimality it is the
goal itself.
"""

import numpy as np

from ..arrays import Floats, row_sums
from ..model.model import Model
from ..posterior.linearise import LATENT_STEP, Stencil, pointwise_slopes
from ..posterior.modes import with_unit_prior
from ..quasi_random import normals
from ..study.study import CheckedStudy
from .estimator import Estimator, Gradient, Score, Scoring

_COVARIANCE_DRAWS = 2**14


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def _log_determinant(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1]


class Laplace(Estimator):
    name, usual_sizes = "laplace", (2048,)
    needs_derivatives = is_cheap = True
    rung_shares, gradient_steps = (1 / 2,), 24

    def __init__(
        self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator, step: float = LATENT_STEP
    ) -> None:
        prior, goal = study.prior, study.goal
        self._model, self._space, self._kept = study.model, study.space, len(prior.interest)
        latent = prior.draws(normals(scoring.samples, prior.size, rng, quasi=True)).latent
        self._stencil = Stencil(prior, latent, step=step)
        self._weight = 0.5 if goal.is_information else 1.0
        self._prior_change: Floats | float = 0.0
        self._constant: Floats | float = 0.0
        self._targets = None
        if goal.sums_variances:
            self._targets = self._stencil.jacobian(study.utility.targets(prior, self._stencil.draws))
        if goal.by_fisher_information:
            # These are defined on the parameters' own scale, with the inverse prior covariance as prior precision.
            slopes = self._stencil.jacobian(prior.matrix(self._stencil.draws))
            many = prior.draws(normals(_COVARIANCE_DRAWS, prior.size, np.random.default_rng(0), quasi=True))
            covariance = np.atleast_2d(np.cov(prior.matrix(many), rowvar=False))
            self._prior_change = _transposed(slopes) @ np.linalg.inv(covariance) @ slopes
            self._constant = -2 * _log_determinant(slopes[:, : self._kept, : self._kept])

    def _roots(self, design: Floats) -> Floats:
        return self._stencil.linearise(self._model, design)[1]

    def _precision(self, roots: Floats) -> Floats:
        return (
            roots @ _transposed(roots) + self._prior_change if np.ndim(self._prior_change) else with_unit_prior(roots)
        )

    def values(self, design: Floats, model: Model) -> Floats:
        """One a draw; NaN where the model failed."""
        precision = self._precision(self._stencil.linearise(model, design)[1])
        if self._targets is not None:
            spread = _transposed(np.linalg.solve(precision, _transposed(self._targets)))
            values = -row_sums(row_sums(spread * self._targets))
        else:
            values = _log_determinant(precision) + self._constant
            if self._kept < precision.shape[-1]:
                values -= _log_determinant(precision[:, self._kept :, self._kept :])
            values *= self._weight
        return np.where(self._stencil.failed, np.nan, values)

    def score(self, design: Floats) -> Score:
        values = self.values(design, self._model)
        self._model.survivors(self._stencil.failed)
        return Score.mean_of(values[~self._stencil.failed])

    def gradient(self, design: Floats) -> Floats:
        roots = self._roots(design)
        precision, kept = self._precision(roots), self._kept
        worth = np.linalg.inv(precision)  # becomes d(utility) / d(precision)
        if self._targets is not None:
            spread = self._targets @ worth
            worth = _transposed(spread) @ spread
        else:
            worth[:, kept:, kept:] -= np.linalg.inv(precision[:, kept:, kept:])
            worth *= self._weight

        def contribution(at: Floats) -> Floats:
            return np.einsum("spk,spk->k", worth @ at, at).reshape(-1, len(design)).sum(axis=0) / len(at)

        return pointwise_slopes(self._space, design, contribution(roots), lambda x: contribution(self._roots(x)))

    def gradient_source(self, rng: np.random.Generator) -> Gradient:
        return self.gradient

    @classmethod
    def has_gradient(cls, study: CheckedStudy) -> bool:
        return study.has_slopes

    @classmethod
    def memory(cls, study: CheckedStudy, scoring: Scoring, points: int) -> int:
        return (study.prior.size + 1) * super().memory(study, scoring, points)

    @classmethod
    def distrust(cls, study: CheckedStudy, effective: float) -> str | None:
        if study.goal.by_fisher_information:
            return None
        return "laplace is an approximation, and the standard error leaves its error out. Check it with auto."
