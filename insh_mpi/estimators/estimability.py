"""The covariance that a design's Fisher information gives, even where that is singular."""

import numpy as np

from ..arrays import Flags, Floats
from ..errors import InputError
from ..inputs.draws import listed
from ..model.prior import LATENT_STEP, Draws
from ..posterior.linearise import Stencil
from ..study.study import Problem
from .fisher_prior import RIDGE, fisher_prior, has_flat_prior

_SINGULAR = 1e-6  # of the largest singular value, once every parameter's derivatives have length 1
_INVOLVED = 1e-3  # share of a target that may lie where the design says nothing, as the rounding of its points explains
_DOMINANT = 0.5  # the prior's share of the precision, in some direction
_NAMED = 0.2  # share of that direction, for a parameter to be named


def root_of(matrices: Floats) -> Floats:
    """R, whose R Rᵀ they are, though they be singular."""
    sizes = np.sqrt(np.einsum("...ii->...i", matrices))[..., None] + 1e-300
    values, directions = np.linalg.eigh(matrices / sizes / sizes.swapaxes(-1, -2))
    return sizes * directions * np.sqrt(np.where(values > 1e-13, values, 0))[..., None, :]


def _central_stencils(problem: Problem, draws: Draws) -> tuple[list[Stencil], Floats]:
    """And the derivatives of the continuous parameters."""
    prior = problem.prior
    stencils = [Stencil(prior, draws.latent, step=step) for step in (LATENT_STEP, -LATENT_STEP)]
    return stencils, np.mean([x.parameter_jacobian(prior) for x in stencils], axis=0)


class Information:
    """At some draws, on the continuous parameters divided by their scales."""

    def __init__(self, problem: Problem, draws: Draws, roots: Floats, usable: Flags) -> None:
        """`roots` are of the design's information, in the parameters' own units."""
        self._problem, self._added, self.usable = problem, fisher_prior(problem), usable
        self._stencils, derivatives = _central_stencils(problem, draws)
        self._to_own = np.linalg.inv(derivatives / self._added.scales[:, None])
        known = np.broadcast_to(root_of(self._added.of_prior + self._added.of_data), self._to_own.shape)
        self._roots = np.concatenate([roots * self._added.scales[:, None], known], axis=-1)

    @staticmethod
    def of_points(problem: Problem, design: Floats, draws: Draws) -> "Information":
        """By central differences."""
        stencils, derivatives = _central_stencils(problem, draws)
        roots = np.mean([stencil.linearise(problem.model, design)[1] for stencil in stencils], axis=0)
        usable = ~stencils[0].failed & ~stencils[1].failed
        return Information(problem, draws, np.linalg.solve(derivatives.swapaxes(1, 2), roots), usable)

    def of_parameters(self) -> Floats:
        """Their derivatives, as (draw, target, coordinate)."""
        return np.broadcast_to(np.diag(self._added.scales), self._to_own.shape)

    def of_goal(self) -> Floats:
        problem, prior = self._problem, self._problem.prior
        interest = prior.smooth_names[: prior.first_nuisance - prior.discrete]
        values = [
            problem.utility.targets(prior, x.draws) if problem.goal.sums_variances else prior.matrix(x.draws, interest)
            for x in self._stencils
        ]
        return sum(x.jacobian(own) for x, own in zip(self._stencils, values, strict=True)) / 2 @ self._to_own

    def covariances(self, targets: Floats) -> tuple[Floats, Flags]:
        """(draw, target, target); and which targets cannot be estimated, as (draw, target)."""
        sizes = np.linalg.norm(self._roots, axis=-1)
        sizes = np.maximum(sizes, 1e-9 * np.sqrt(np.diag(self._added.typical))) + 1e-300
        exact, lost = _solved(self._roots / sizes[..., None], targets / sizes[:, None], _SINGULAR)
        if not self._added.typical.any():
            return exact, lost
        # The best design for one quantity is often singular, and a search or a printed design only comes near it.
        whitening = np.linalg.inv(np.linalg.cholesky(self._added.typical))
        near, missed = _solved(whitening @ self._roots, targets @ whitening.T, (10 * RIDGE) ** 0.5)
        serves = np.asarray(~missed.any(axis=1))
        return np.where(serves[:, None, None], near, exact), lost & missed

    def led_by_prior(self) -> list[str]:
        """The parameters of a direction in which the prior typically gives more precision than the design."""
        lower = np.linalg.cholesky(self._roots @ self._roots.swapaxes(1, 2) + RIDGE * self._added.typical)
        whitening = np.linalg.inv(lower)
        shares, directions = np.linalg.eigh(whitening @ self._added.of_prior @ whitening.swapaxes(1, 2))
        if np.median(shares[self.usable, -1]) < _DOMINANT:
            return []
        parts = (whitening.swapaxes(1, 2) @ directions) ** 2 * (shares > _DOMINANT)[:, None]
        led = np.median((parts.sum(axis=-1) / (whitening**2).sum(axis=1))[self.usable], axis=0)
        return [name for name, part in zip(self._problem.prior.smooth_names, led, strict=True) if part > _NAMED]


def _solved(roots: Floats, targets: Floats, least: float) -> tuple[Floats, Flags]:
    directions, values, _ = np.linalg.svd(roots, full_matrices=False)
    along, kept = targets @ directions, (values > least * np.minimum(values[:, :1], 1))[:, None]
    lost = np.linalg.norm(along * ~kept, axis=-1) > _INVOLVED * np.linalg.norm(along, axis=-1)
    scaled = along * kept / np.maximum(values, 1e-300)[:, None]
    return scaled @ scaled.swapaxes(1, 2), lost


def singular_note(problem: Problem, information: Information) -> str:
    lost = information.covariances(information.of_parameters())[1][information.usable].mean(axis=0) > 0.5
    names = [name for name, gone in zip(problem.prior.smooth_names, lost, strict=True) if gone]
    return (
        f"the Fisher information is singular, so the data cannot estimate {listed(names)}. "
        "It needs more distinct points, or one of them fixed or given a prior."
    )


def require_enough_points(problem: Problem) -> None:
    """Where every design would be singular, for want of observations."""
    if not has_flat_prior(problem) or problem.utility.quantity or problem.has_nuisance or problem.population:
        return
    added, points = fisher_prior(problem), problem.space.points
    stencil = Stencil(problem.prior, problem.prior.examples.latent)
    roots = stencil.linearise(problem.model, problem.probes[0])[1]
    # A channel that no parameter moves, such as a known sd, adds nothing.
    channels = int(roots.reshape(-1, problem.model.channels, points).any(axis=(0, 2)).sum())
    lacking = len(added.scales) - np.linalg.matrix_rank(root_of(added.of_prior + added.of_data))
    if points * max(channels, len(problem.model.likelihood.families)) < lacking:
        raise InputError(
            f"{problem.table.where('design.points')} gives {points} in all, which cannot estimate {lacking} parameters "
            "without a prior. Raise it, or fix some parameters."
        )
