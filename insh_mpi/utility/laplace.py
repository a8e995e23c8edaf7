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
from ..posterior.detail import ruler_of
from ..posterior.fisher_scoring import with_unit_prior
from ..posterior.linearise import Stencil, pointwise_slopes
from ..quasi_random import normals
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .estimability import Information, singular_note
from .estimator import Correction, Estimator, Gradient, Pace, Score, Scoring
from .exchanges import Exchanges, criterion
from .fisher_prior import RIDGE, fisher_prior, has_flat_prior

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
    rung_shares: ClassVar[tuple[float, ...]] = (1 / 2,)
    usual_pace = Pace(steps=24)

    def __init__(
        self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator, step: float = LATENT_STEP
    ) -> None:
        prior, goal = study.prior, study.goal
        self._study, self._model, self._kept = study, study.model, prior.first_nuisance - prior.discrete
        self._latent = prior.draws(
            normals(1 if prior.is_local else scoring.samples, prior.size, rng, quasi=True)
        ).latent
        self._stencil = Stencil(prior, self._latent, step=step)
        self._weight = 0.5 if goal.is_information else 1.0
        self._prior_change: Floats | None = None
        self._constant: Floats | float = 0.0
        self._targets = None
        if goal.sums_variances:
            self._targets = self._stencil.jacobian(study.utility.targets(prior, self._stencil.draws))
        if goal.by_fisher_information:
            # These are defined on the parameters' own scale.
            added = fisher_prior(study)
            slopes = self._stencil.parameter_slopes(prior)
            self._prior_change = added.in_latent(added.of_prior + added.of_data + RIDGE * added.typical, slopes)
            self._constant = -2 * _log_determinant(slopes[:, : self._kept, : self._kept])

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
    def screen_size(cls, study: CheckedStudy) -> int:
        """A linear model needs few. A parameter that has no effect at the probes may hide a peak that is not linear."""
        if cls.exchanges_points and study.model.pointwise and study.model.fresh_draws_are_cheap:
            trial = cls(study, Scoring(cls, 4 * _LINEARITY_DRAWS), study.space.points, stream(0, Purpose.CHECK, 35))
            with study.model.untallied(), suppress(RunError):
                probes = study.probes[: 1 + _LINEARITY_POINTS // study.space.points]
                roots = np.concatenate([trial._roots(probe) for probe in probes], axis=-1)
                if trial._same_at_every_draw(roots) and roots.any(axis=-1).all():
                    return _LINEAR_SCREEN
        return super().screen_size(study)

    def _on_draws(self, rows: slice) -> "Laplace":
        some = copy.copy(self)
        some._latent = self._latent[rows]
        some._stencil, some._constant = Stencil(self._study.prior, some._latent), 0.0
        some._targets, some._prior_change = (x if x is None else x[rows] for x in (self._targets, self._prior_change))
        return some

    def rough(self, rng: np.random.Generator) -> "Laplace":
        """On one run of the draws, if this is only a screen. Refinements take different runs, so none is a trap."""
        count = max(_ROUGH_DRAWS, self.draw_count // _ROUGH_RUNS)
        if self.draw_count < 2 * count or self._study.goal.by_fisher_information or not self.exchanges_points:
            return self
        first = count * int(rng.integers(self.draw_count // count))
        return self._on_draws(slice(first, first + count))

    def softened(self) -> list["Laplace"]:
        """The same with ever less of a larger ridge. A singular optimum lies on a crest too sharp to follow."""
        study, versions = self._study, []
        if self._prior_change is not None and has_flat_prior(study) and (study.utility.quantity or study.has_nuisance):
            added, prior = fisher_prior(study), study.prior
            slopes = self._stencil.parameter_slopes(prior)
            for ridge in _SOFT_RIDGES:
                versions.append(copy.copy(self))
                versions[-1]._prior_change = self._prior_change + added.in_latent(ridge * added.typical, slopes)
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
        return with_unit_prior(roots) if self._prior_change is None else roots @ transposed(roots) + self._prior_change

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
        return Information.of_points(self._study, design, self._study.prior.at(self._latent)), self.values(
            design, model
        )

    def sds(self, design: Floats) -> Floats:
        """A discrete parameter is taken as known, and has NaN."""
        study, information, sds = self._study, self.information(design, self.table_model(self._study))[0], []
        for targets in [information.of_parameters(), *([information.of_goal()] if study.utility.quantity else [])]:
            covariances, lost = (part[information.usable] for part in information.covariances(targets))
            sds += list(np.where(lost.mean(axis=0) > 0.5, np.inf, np.mean(np.einsum("nii->ni", covariances) ** 0.5, 0)))
        smooth = dict(zip(study.prior.smooth_names, sds, strict=False))
        return np.array([*(smooth.get(name, np.nan) for name in study.prior.names), *sds[len(smooth) :]])

    def score(self, design: Floats) -> Score:
        values = self.values(design, self._model)
        self._model.survivors(self._stencil.failed)
        return Score.mean_of(values[~self._stencil.failed])

    def _worth(self, precision: Floats) -> Floats:
        """d(utility) / d(precision), for each draw."""
        worth, kept = np.linalg.inv(precision), self._kept
        if self._targets is not None:
            spread = self._targets @ worth
            return transposed(spread) @ spread
        worth[:, kept:, kept:] -= np.linalg.inv(precision[:, kept:, kept:])
        return self._weight * worth

    def value_and_gradient(self, design: Floats) -> tuple[float, Floats]:
        roots = self._roots(design)
        precision = self._precision(roots)
        return self._mean_value(precision), self._slopes(design, roots, precision)

    def gradient(self, design: Floats) -> Floats:
        roots = self._roots(design)
        return self._slopes(design, roots, self._precision(roots))

    def _mean_value(self, precision: Floats) -> float:
        return float(np.nanmean(self._values(precision))) if self._stencil.failed.mean() < _MOST_FAILED else np.nan

    def _slopes(self, design: Floats, roots: Floats, precision: Floats) -> Floats:
        worth = self._worth(precision)

        def contribution(at: Floats, points: int) -> Floats:
            return np.einsum("spk,spk->k", worth @ at, at).reshape(-1, points).sum(axis=0) / len(at)

        space, ruler = self._study.space, ruler_of(self._study)
        return pointwise_slopes(
            space,
            ruler,
            design,
            contribution(roots, len(design)),
            lambda x: contribution(self._roots(x), len(x)),
            stacks=True,
        )

    def gradient_source(self, rng: np.random.Generator, rough: bool = False) -> Gradient:
        return (self.rough(rng) if rough else self).gradient

    @classmethod
    def spread_over_prior(
        cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator
    ) -> float:
        """A row counts through its own information, and through its part in the prior's precision."""
        laplace, prior = cls(study, scoring, len(design), rng), study.prior
        precision, stencil = laplace._precision_at(design, study.model), laplace._stencil
        values = prior.matrix(stencil.draws, prior.smooth_names)
        slopes, offsets = stencil.jacobian(values), values[: len(precision)] - values.mean(axis=0)
        sds = offsets.std(axis=0) + 1e-300 + [name in prior.nominal for name in prior.smooth_names]
        relative, offsets = slopes / sds[:, None], offsets / sds
        worth = (relative @ laplace._worth(precision) @ transposed(relative)).mean(axis=0)
        pulls = offsets @ np.linalg.pinv(offsets.T @ offsets / len(offsets), hermitian=True)
        through_prior = np.einsum("sp,pq,sq->s", pulls, worth, pulls) * study.utility.prior_information
        # Information is measured from the prior's own entropy, which the same row raises.
        entropy = 0.5 * np.einsum("sp,sp->s", pulls, offsets) * (study.goal.is_information and not study.has_nuisance)
        return float(np.nanstd(laplace._values(precision) - through_prior + entropy))

    @classmethod
    def for_tables(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> "Laplace":
        draws = min(_EXACT_DRAWS, scoring.samples) if study.model.solves_in_scores else _EXACT_DRAWS
        return cls(study, Scoring(cls, draws), len(design), rng)

    @classmethod
    def table_model(cls, study: CheckedStudy) -> Model:
        return study.model

    @classmethod
    def correction(cls, study: CheckedStudy, scoring: Scoring, design: Floats) -> Correction:
        """Takes the ridge out again. A design that cannot estimate what counts is worth -inf."""
        if not study.goal.by_fisher_information:
            return Correction()
        trial = cls.for_tables(study, scoring, design, stream(0, Purpose.CHECK, 27))
        information, values = trial.information(design, cls.table_model(study))
        led = information.led_by_prior() if study.earlier is None else []
        notes = [_LED_BY_PRIOR.format(listed(led))] if led else []
        if not has_flat_prior(study):
            return Correction(notes=notes)
        covariances, lost = information.covariances(information.of_goal())
        if lost[information.usable].any(axis=1).mean() > 0.5:
            return Correction(-np.inf, np.nan, [singular_note(study, information)])
        exact = (
            -np.trace(covariances, axis1=1, axis2=2) if study.goal.sums_variances else -_log_determinant(covariances)
        )
        return Correction(float(np.nanmedian((exact - values)[information.usable])), notes=notes)

    @classmethod
    def expected_sds(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return cls.for_tables(study, scoring, design, rng).sds(design)

    @classmethod
    def sized(cls, pilots: "Pilots") -> Scoring:
        return Scoring(cls, 1) if pilots.study.prior.is_local else super().sized(pilots)

    @classmethod
    def can_refine(cls, study: CheckedStudy) -> bool:
        return study.has_slopes or (study.model.pointwise and study.model.fresh_draws_are_cheap)

    @classmethod
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        if problem := super().obstacle(study, points):
            return problem
        return "needs a continuous parameter of interest" if study.prior.is_a_choice else None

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
