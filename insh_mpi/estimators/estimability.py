"""The covariance that a design's Fisher information gives, even where that is singular."""

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats
from ..model.prior import Draws, Prior
from ..posterior.differences import steps_of
from ..posterior.linearise import Stencil, central_stencils
from ..problem.problem import Problem
from .fisher_prior import RIDGE, FisherPrior, root_of
from .information import OwnRoots

# Of the largest singular value, once every coordinate's derivatives have length 1.
_SINGULAR_RANGE = (1e-9, 1e-6)
_INVOLVED = 1e-3  # share of a target that may lie where the design says nothing, as the rounding of its points explains
_JITTER = 1e-13  # of the diagonal
_DOMINANT = 0.5  # the prior's share of the precision, in some direction
_NAMED = 0.2  # share of that direction, for a parameter to be named

Targets = Callable[[Prior, Draws], Floats]


class Estimability:
    """At a stencil's draws, in scaled coordinates, by central differences over `stretch` times its steps."""

    def __init__(
        self, problem: Problem, stencil: Stencil, roots_at: OwnRoots, added: FisherPrior, stretch: float
    ) -> None:
        self._prior = problem.prior
        self._added = added
        self.stretch = stretch
        self._singular = steps_of(problem).resolution(*_SINGULAR_RANGE)
        roots, failed = roots_at(stretch)
        self.usable = ~failed
        self._stencils, jacobian = central_stencils(problem.prior, stencil.centres, stretch * stencil.step)
        self._to_scaled = np.linalg.inv(added.scaled(jacobian))
        known = np.broadcast_to(root_of(added.of_prior + added.of_data), self._to_scaled.shape)
        self._roots = np.concatenate([added.axes.T @ roots, known], axis=-1)

    def _jacobian(self, targets: Targets | None) -> Floats:
        """(draw, target, coordinate); by default of the continuous parameters."""
        if targets is None:
            return np.broadcast_to(self._added.axes, self._to_scaled.shape)
        return sum(x.jacobian(targets(self._prior, x.draws)) for x in self._stencils) / 2 @ self._to_scaled

    def values(self, targets: Targets) -> Floats:
        """(draw, target)."""
        return targets(self._prior, self._prior.at(self._stencils[0].centres))

    def covariance_roots(self, of: Targets | None) -> tuple[Floats, Flags]:
        """C for each draw, whose C Cᵀ is the targets' covariance; and which cannot be estimated."""
        targets = self._jacobian(of)
        sizes = np.linalg.norm(self._roots, axis=-1)
        sizes = np.maximum(sizes, 1e-9 * np.sqrt(np.diag(self._added.typical))) + 1e-300
        exact, lost = _solved(self._roots / sizes[..., None], targets / sizes[:, None], self._singular)
        if not self._added.typical.any():
            return exact, lost
        # The best design for one quantity is often singular, and a search or a printed design only comes near it.
        whitening = np.linalg.inv(np.linalg.cholesky(self._added.typical))
        near, missed = _solved(whitening @ self._roots, targets @ whitening.T, (10 * RIDGE) ** 0.5)
        serves = np.asarray(~missed.any(axis=1))
        return np.where(serves[:, None, None], near, exact), lost & missed

    def sds(self, targets: Targets | None) -> Floats:
        """Their mean over the draws; infinite for what cannot be estimated."""
        roots, lost = (part[self.usable] for part in self.covariance_roots(targets))
        return np.where(lost.mean(axis=0) > 0.5, np.inf, np.linalg.norm(roots, axis=-1).mean(axis=0))

    def correlations(self, targets: Targets) -> Floats:
        return mean_correlations(self.covariance_roots(targets)[0][self.usable])

    def led_by_prior(self) -> list[str]:
        """The parameters of a direction in which the prior typically gives more precision than the design."""
        if not self._added.of_prior.any():
            return []
        precision = self._roots @ self._roots.swapaxes(1, 2) + RIDGE * self._added.typical
        lower = np.linalg.cholesky(precision * (1 + _JITTER * np.eye(precision.shape[1])))
        whitening = np.linalg.inv(lower)
        shares, directions = np.linalg.eigh(whitening @ self._added.of_prior @ whitening.swapaxes(1, 2))
        if np.median(shares[self.usable, -1]) < _DOMINANT:
            return []
        parts = (whitening.swapaxes(1, 2) @ directions) ** 2 * (shares > _DOMINANT)[:, None]
        led = np.median((parts.sum(axis=-1) / (whitening**2).sum(axis=1))[self.usable], axis=0)
        return [name for name, part in zip(self._prior.smooth_names, led, strict=True) if part > _NAMED]


def mean_correlations(roots: Floats) -> Floats:
    """Over the draws, of the covariances C Cᵀ."""
    unit = roots / (np.linalg.norm(roots, axis=-1, keepdims=True) + 1e-300)
    return (unit @ unit.swapaxes(1, 2)).mean(axis=0)


def _solved(roots: Floats, targets: Floats, least: float) -> tuple[Floats, Flags]:
    directions, values, _ = np.linalg.svd(roots, full_matrices=False)
    along = targets @ directions
    kept = (values > least * np.minimum(values[:, :1], 1))[:, None]
    lost = np.linalg.norm(along * ~kept, axis=-1) > _INVOLVED * np.linalg.norm(along, axis=-1)
    return along * kept / np.maximum(values, 1e-300)[:, None], lost
