"""Utilities of a normal approximation to the posterior, built from the Fisher information at prior draws.

For information and squared error this is the cheap score that screens designs. For D- and A-optimality it is the
goal itself.
"""

import copy
from contextlib import suppress
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..arrays import Floats, transposed
from ..errors import RunError
from ..inputs.draws import listed
from ..model.model import Model
from ..model.prior import LATENT_STEP
from ..posterior.linearise import Stencil, pointwise_gradient
from ..posterior.scan import warp_of
from ..quasi_random import normals
from ..seeds import Purpose, stream
from ..study.study import Problem
from .estimability import Information, singular_note
from .estimator import Correction, Estimator, Gradient, Pace, Score, Scoring
from .exchanges import Exchanges, criterion
from .fisher_prior import RIDGE, fisher_prior, has_flat_prior
from .readouts import reported_values

if TYPE_CHECKING:
    from .pilots import Pilots

_EXACT_DRAWS, _ROUGH_DRAWS, _ROUGH_RUNS = 64, 32, 4
_MOST_FAILED = 0.1  # share of the draws, in a climb
_SOFT_RIDGES = (1e-3, 1e-5)
_LINEARITY_DRAWS, _LINEARITY_POINTS = 4, 64
_LINEAR_SCREEN = 2  # draws; the fewest that give a standard error
_LED_BY_PRIOR = (
    "the prior says more than this design does about {}, so the design may be poor, or singular, for an analysis "
    "without that prior. For the classical criterion, set utility.prior_information = false."
)


def _log_determinant(matrices: Floats) -> Floats:
    return np.linalg.slogdet(matrices)[1]


class Laplace(Estimator):
    name = "laplace"
    usual_sizes: ClassVar[tuple[int, ...]] = (2048,)
    needs_derivatives = is_cheap = uses_fisher_information = True
    exchanges_points = True  # which needs the information to be a sum over them
    fidelities: ClassVar[tuple[float, ...]] = (1 / 2,)
    usual_pace = Pace(steps=24)

    def __init__(
        self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator, step: float = LATENT_STEP
    ) -> None:
        prior, goal = problem.prior, problem.goal
        self._problem, self._model, self._kept = problem, problem.model, prior.first_nuisance - prior.discrete
        self._latent = prior.draws(
            normals(1 if prior.is_local else scoring.samples, prior.size, rng, quasi=True)
        ).latent
        self._stencil = Stencil(prior, self._latent, step=step)
        self._weight = 0.5 if goal.is_information else 1.0
        self._prior_change: Floats | None = None
        self._constant: Floats
        self._targets = None
        if goal.sums_variances:
            self._targets = self._stencil.jacobian(problem.utility.targets(prior, self._stencil.draws))
        if goal.by_fisher_information:
            # These are defined on the parameters' own scale.
            added = fisher_prior(problem)
            derivatives = self._stencil.parameter_jacobian(prior)
            self._prior_change = added.in_latent(added.of_prior + added.of_data + RIDGE * added.typical, derivatives)
            self._constant = -2 * _log_determinant(derivatives[:, : self._kept, : self._kept])
        else:
            own = self._stencil.jacobian(self._stencil.draws.latent[:, prior.discrete : prior.first_nuisance])
            self._constant = -_log_determinant(own[..., : self._kept])

    def climber(self, points: Floats) -> "Laplace | None":
        """Where every draw gives these points the same information, as in a linear model, one draw serves."""
        if not self._model.pointwise:
            return None
        some = self._on_draws(slice(_LINEARITY_DRAWS))
        return self._on_draws(slice(1)) if some._same_at_every_draw(some._roots(points)) else self

    def _same_at_every_draw(self, roots: Floats) -> bool:
        parts = [x for x in (roots, self._targets, self._prior_change) if x is not None]
        return all(np.abs(part - part[0]).max() <= 1e-6 * np.abs(part).max() for part in parts)

    @classmethod
    def screen_size(cls, problem: Problem) -> int:
        """A linear model needs few. A parameter that has no effect at the probes may hide a peak that is not linear."""
        if cls.exchanges_points and problem.model.pointwise and problem.model.fresh_draws_are_cheap:
            trial = cls(problem, Scoring(cls, 4 * _LINEARITY_DRAWS), problem.space.points, stream(0, Purpose.CHECK, 35))
            with problem.model.untallied(), suppress(RunError):
                probes = problem.probes[: 1 + _LINEARITY_POINTS // problem.space.points]
                roots = np.concatenate([trial._roots(probe) for probe in probes], axis=-1)
                if trial._same_at_every_draw(roots) and roots.any(axis=-1).all():
                    return _LINEAR_SCREEN
        return super().screen_size(problem)

    def _on_draws(self, rows: slice) -> "Laplace":
        some = copy.copy(self)
        some._latent = self._latent[rows]
        some._stencil, some._constant = Stencil(self._problem.prior, some._latent), self._constant[rows]
        some._targets, some._prior_change = (x if x is None else x[rows] for x in (self._targets, self._prior_change))
        return some

    def rough(self, rng: np.random.Generator) -> "Laplace":
        """On one run of the draws, if this is only a screen. Refinements take different runs, so none is a trap."""
        count = max(_ROUGH_DRAWS, self.draw_count // _ROUGH_RUNS)
        if self.draw_count < 2 * count or self._problem.goal.by_fisher_information or not self.exchanges_points:
            return self
        first = count * int(rng.integers(self.draw_count // count))
        return self._on_draws(slice(first, first + count))

    def softened(self) -> list["Laplace"]:
        """The same with ever less of a larger ridge. A singular optimum lies on a crest too sharp to follow."""
        problem, versions = self._problem, []
        if (
            self._prior_change is not None
            and has_flat_prior(problem)
            and (problem.utility.quantity or problem.has_nuisance)
        ):
            added, prior = fisher_prior(problem), problem.prior
            derivatives = self._stencil.parameter_jacobian(prior)
            for ridge in _SOFT_RIDGES:
                versions.append(copy.copy(self))
                versions[-1]._prior_change = self._prior_change + added.in_latent(ridge * added.typical, derivatives)
        return versions

    @property
    def draw_count(self) -> int:
        return len(self._latent)

    def exchanges(self, points: Floats) -> Exchanges:
        roots = self._roots(points)
        empty = self._precision(roots[..., :0])
        return Exchanges(
            roots.reshape(*roots.shape[:2], -1, len(points)), empty, self._kept, self._targets, self._weight
        )

    def _roots(self, design: Floats) -> Floats:
        return self._stencil.linearise(self._model, design)[1]

    def _precision(self, roots: Floats) -> Floats:
        information = roots @ transposed(roots)
        np.einsum("kii->ki", information)[:] *= 1 + 1e-13  # so that rounding cannot make it singular
        return information + (np.eye(roots.shape[1]) if self._prior_change is None else self._prior_change)

    def _values(self, precision: Floats) -> Floats:
        values = criterion(precision, self._kept, self._targets) * (self._weight if self._targets is None else 1)
        return np.where(self._stencil.failed, np.nan, values + (self._constant if self._targets is None else 0))

    def values(self, design: Floats, model: Model) -> Floats:
        """One a draw; NaN where the model failed."""
        return self._values(self._precision_at(design, model))

    def _precision_at(self, design: Floats, model: Model) -> Floats:
        return self._precision(self._stencil.linearise(model, design)[1])

    def information(self, design: Floats, model: Model) -> tuple[Information, Floats]:
        """For what is reported, beside the `values` that a search sees."""
        return Information.of_points(self._problem, design, self._problem.prior.at(self._latent)), self.values(
            design, model
        )

    def sds(self, design: Floats) -> Floats:
        """A discrete parameter is taken as known, and has NaN."""
        if not self._problem.goal.by_fisher_information:
            jacobian = self._stencil.jacobian(reported_values(self._problem, self._stencil.draws))
            inverses = np.linalg.inv(self._precision_at(design, self._model))
            variances = np.einsum("kip,kpq,kiq->ki", jacobian, inverses, jacobian)
            return np.where(jacobian.any(axis=(0, 2)), np.sqrt(variances[~self._stencil.failed]).mean(axis=0), np.nan)
        problem, information, sds = self._problem, self.information(design, self.table_model(self._problem))[0], []
        for targets in [information.of_parameters(), *([information.of_goal()] if problem.utility.quantity else [])]:
            covariances, lost = (part[information.usable] for part in information.covariances(targets))
            sds += list(np.where(lost.mean(axis=0) > 0.5, np.inf, np.mean(np.einsum("nii->ni", covariances) ** 0.5, 0)))
        smooth = dict(zip(problem.prior.smooth_names, sds, strict=False))
        return np.array([*(smooth.get(name, np.nan) for name in problem.prior.names), *sds[len(smooth) :]])

    def score(self, design: Floats) -> Score:
        values = self.values(design, self._model)
        self._model.survivors(self._stencil.failed)
        return Score.mean_of(values[~self._stencil.failed])

    def _sensitivity(self, precision: Floats) -> Floats:
        """d(utility) / d(precision), for each draw."""
        sensitivity, kept = np.linalg.inv(precision), self._kept
        if self._targets is not None:
            spread = self._targets @ sensitivity
            return transposed(spread) @ spread
        sensitivity[:, kept:, kept:] -= np.linalg.inv(precision[:, kept:, kept:])
        return self._weight * sensitivity

    def value_and_gradient(self, design: Floats) -> tuple[float, Floats]:
        roots = self._roots(design)
        precision = self._precision(roots)
        return self._mean_value(precision), self._derivatives(design, roots, precision)

    def gradient(self, design: Floats) -> Floats:
        roots = self._roots(design)
        return self._derivatives(design, roots, self._precision(roots))

    def _mean_value(self, precision: Floats) -> float:
        return float(np.nanmean(self._values(precision))) if self._stencil.failed.mean() < _MOST_FAILED else np.nan

    def _derivatives(self, design: Floats, roots: Floats, precision: Floats) -> Floats:
        sensitivity = self._sensitivity(precision)

        def contribution(at: Floats, points: int) -> Floats:
            return np.einsum("spk,spk->k", sensitivity @ at, at).reshape(-1, points).sum(axis=0) / len(at)

        space, warp = self._problem.space, warp_of(self._problem)
        return pointwise_gradient(
            space,
            warp,
            design,
            contribution(roots, len(design)),
            lambda x: contribution(self._roots(x), len(x)),
            stacks=True,
        )

    def gradient_source(self, rng: np.random.Generator, rough: bool = False) -> Gradient:
        return (self.rough(rng) if rough else self).gradient

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        """A row counts through its own information, and through its part in the prior's precision."""
        laplace, prior = cls(problem, scoring, len(design), rng), problem.prior
        precision, stencil = laplace._precision_at(design, problem.model), laplace._stencil
        values = prior.matrix(stencil.draws, prior.smooth_names)
        derivatives, offsets = stencil.jacobian(values), values[: len(precision)] - values.mean(axis=0)
        sds = offsets.std(axis=0) + 1e-300 + [name in prior.nominal for name in prior.smooth_names]
        relative, offsets = derivatives / sds[:, None], offsets / sds
        sensitivity = (relative @ laplace._sensitivity(precision) @ transposed(relative)).mean(axis=0)
        pulls = offsets @ np.linalg.pinv(offsets.T @ offsets / len(offsets), hermitian=True)
        through_prior = np.einsum("sp,pq,sq->s", pulls, sensitivity, pulls) * problem.utility.prior_information
        # Information is measured from the prior's own entropy, which the same row raises.
        entropy = (
            0.5 * np.einsum("sp,sp->s", pulls, offsets) * (problem.goal.is_information and not problem.has_nuisance)
        )
        return float(np.nanstd(laplace._values(precision) - through_prior + entropy))

    @classmethod
    def for_tables(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> "Laplace":
        draws = min(_EXACT_DRAWS, scoring.samples) if problem.model.solves_in_scores else _EXACT_DRAWS
        return cls(problem, Scoring(cls, draws), len(design), rng)

    @classmethod
    def table_model(cls, problem: Problem) -> Model:
        return problem.model

    @classmethod
    def correction(cls, problem: Problem, scoring: Scoring, design: Floats) -> Correction:
        """Takes the ridge out again. A design that cannot estimate what counts is worth -inf."""
        if not problem.goal.by_fisher_information:
            return Correction()
        trial = cls.for_tables(problem, scoring, design, stream(0, Purpose.CHECK, 27))
        information, values = trial.information(design, cls.table_model(problem))
        led = information.led_by_prior() if problem.earlier is None else []
        notes = [_LED_BY_PRIOR.format(listed(led))] if led else []
        if not has_flat_prior(problem):
            return Correction(notes=notes)
        covariances, lost = information.covariances(information.of_goal())
        if lost[information.usable].any(axis=1).mean() > 0.5:
            return Correction(-np.inf, np.nan, [singular_note(problem, information)])
        sds = np.sqrt(np.einsum("...ii->...i", covariances))[..., None] + 1e-150
        spectrum, axes = np.linalg.eigh(covariances / sds / transposed(sds))
        roots = sds * axes * np.sqrt(np.maximum(spectrum, 1e-15))[..., None, :]
        unit = np.broadcast_to(np.eye(roots.shape[-1]), roots.shape)
        exact = criterion(unit, 0, roots) if problem.goal.sums_variances else -2 * _log_determinant(roots)
        return Correction(float(np.nanmedian((exact - values)[information.usable])), notes=notes)

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return cls.for_tables(problem, scoring, design, rng).sds(design)

    @classmethod
    def sized(cls, pilots: "Pilots") -> Scoring:
        return Scoring(cls, 1) if pilots.problem.prior.is_local else super().sized(pilots)

    @classmethod
    def can_refine(cls, problem: Problem) -> bool:
        return problem.is_differentiable or (problem.model.pointwise and problem.model.fresh_draws_are_cheap)

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        if fault := super().obstacle(problem, points):
            return fault
        return "needs a continuous parameter of interest" if problem.prior.is_a_choice else None

    @classmethod
    def has_gradient(cls, problem: Problem) -> bool:
        return problem.is_differentiable

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        return (problem.prior.size + 1) * super().memory(problem, scoring, points)

    @classmethod
    def distrust(cls, problem: Problem, effective: float) -> str | None:
        if problem.goal.by_fisher_information:
            return None
        return "laplace is an approximation, and the standard error leaves its error out. Check it with auto."
