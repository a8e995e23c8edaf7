"""Utilities of normal posteriors, whose precision is the Fisher information at a prior draw plus the prior's own.

For information and squared error this is Laplace's approximation, the cheap score that screens designs. For a
classical criterion it is the goal itself. A method's `parts` say how the information is worked out.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Flags, Floats, blocks, transposed
from ..errors import UnusableOutputError
from ..goals.goal import FisherGoal
from ..inputs.draws import listed
from ..model.failures import failures, survivors
from ..model.model import Model
from ..posterior.differences import steps_of
from ..posterior.linearise import Stencil
from ..problem.problem import Problem
from ..quasi_random import normals
from ..seeds import Purpose, stream
from .estimability import Estimability, mean_correlations
from .estimator import Correction, Estimator, Method, Score, Scoring
from .exchanges import Exchanges, Gains, channels_of, posterior_precision
from .fisher_prior import RIDGE, fisher_prior, known_precision, root_of
from .information import Information, Matrices, Pointwise
from .pilots import Pilots
from .plateau import Plateau, plateau
from .sizes import Pace, Sizes
from .stand_in_check import ROUGH_STAND_IN, beyond_noise, rough_stand_in
from .weights import Additive

_BLOCK_VALUES = 2**20
_ROUGH_DRAWS = 32
_ROUGH_RUNS = 4
_MOST_FAILED = 0.1  # share of the draws, in a refinement
_SOFT_RIDGES = (1e-3, 1e-5)
_LINEARITY_DRAWS = 4
_MOST_BIAS = 0.25  # nats that are corrected for, in the score of a simulated matrix
_COST_OF_A_LOSS = 100
_LEAST_RIDGE = 1e-12
_LONGEST_STEP = 4  # times the coarse one
# In nats.
_SETTLED = {False: 1e-7, True: 1e-3}  # differences at which no longer steps are tried, by whether each is costly
_NO_ERROR = 1e-7  # below the digits that are printed
_ROUGH_DERIVATIVES = 0.05
_ROUGH = (
    "the model's derivatives are rough, which leaves this value uncertain by {}, and the design perhaps as much short "
    "of the best. Return more digits, tighten a solver's tolerance, or centre factors that lie far from 0."
)
_LED_BY_PRIOR = (
    "the prior says more than this design does about {}, so the design may be poor, or singular, for an analysis "
    "without that prior. For the classical criterion, set utility.prior_information = false."
)
_SINGULAR = (
    "the Fisher information is singular, to within its own error, so the data cannot estimate {}. "
    "It needs more distinct points, or one of them fixed or given a prior."
)


class Fisher(Estimator):
    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        prior = problem.prior
        self._kind: type[Information] = scoring.method.parts
        self._rng = rng
        self.is_simulated = self._kind.simulates_subjects
        self.is_the_goal = isinstance(problem.goal, FisherGoal)
        count = 1 if prior.is_local else self._kind.prior_draws(problem, scoring)
        latent = prior.draws(normals(count, prior.size, rng, quasi=True)).latent
        self._place(Stencil(prior, latent, step=steps_of(problem).lengths))

    def _place(self, stencil: Stencil) -> None:
        problem = self.problem
        self._stencil = stencil
        self.draw_count = len(stencil.centres)
        self.information = self._kind(problem, stencil, self.scoring, self._rng)
        targets = problem.goal.targets(problem.prior, stencil.draws)
        self._criterion = problem.goal.at(problem.prior, targets[: self.draw_count]).criterion(
            stencil.jacobian(targets)
        )
        self._of_prior: Floats = np.eye(len(problem.prior.smooth_names))[None]
        if self.is_the_goal:  # which is defined on the parameters' own scale
            added = fisher_prior(problem, self._kind)
            self._to_scaled = known_precision(problem).scaled(stencil.parameter_jacobian(problem.prior))
            self._of_prior = self._in_latent(added.of_prior + added.of_data)
            if problem.has_flat_prior:
                typical = self._in_latent(added.typical)
                self._of_prior += self._ridge(self._of_prior + typical) * typical

    def _ridge(self, typical: Floats) -> float:
        """Where variances are weighed in their own units, losing even the smallest must cost more than all others."""
        if not self.problem.goal.is_on_variances:
            return RIDGE
        jacobian = self._criterion.jacobian
        solved = np.linalg.solve(posterior_precision(typical, np.zeros(1)), transposed(jacobian))
        variances = np.median(np.einsum("sip,spi->si", jacobian, solved), axis=0)
        smallest = variances[variances > 0].min(initial=1e300) / max(variances.sum(), 1e-300)
        return float(np.clip(smallest / _COST_OF_A_LOSS, _LEAST_RIDGE, RIDGE))

    def _in_latent(self, matrix: Floats) -> Floats:
        return transposed(self._to_scaled) @ matrix @ self._to_scaled

    def _on(self, stencil: Stencil) -> "Fisher":
        other = copy.copy(self)
        other._place(stencil)
        return other

    def _on_draws(self, rows: slice) -> "Fisher":
        return self._on(Stencil(self.problem.prior, self._stencil.centres[rows], step=self._stencil.step))

    def with_step(self, step: float) -> "Fisher":
        return self._on(Stencil(self.problem.prior, self._stencil.centres, step=step))

    def _precision(self, information: Floats) -> Floats:
        return posterior_precision(information, self._of_prior)

    def _values(self, precision: Floats, failed: Flags) -> Floats:
        return np.where(failed, np.nan, self._criterion.value(precision))

    def values(self, design: Floats, model: Model) -> Floats:
        """One a draw; NaN where the model failed."""
        matrices = self.information.of(design, model)
        return self._values(self._precision(matrices.latent), matrices.failed)

    def _score(self, design: Floats) -> Score:
        matrices = self.information.of(design, self.problem.model)
        survivors(matrices.failed)
        usable = ~matrices.failed
        values = self._criterion.value(self._precision(matrices.latent))[usable]
        if not matrices.halves:
            return Score.mean_of(values)
        # A function of an estimated matrix is biased by about as much as it changes on halving the sample.
        first, second = (self._criterion.value(self._precision(half))[usable] for half in matrices.halves)
        limit = _MOST_BIAS * np.array([self.problem.goal.scale(value) for value in values])
        score = Score.mean_of(values + np.clip(values - (first + second) / 2, 0, limit))
        noise = np.minimum(np.abs(first - second) / 2, 4 * limit).mean()
        return score._replace(standard_error=max(score.standard_error, float(noise)))

    def _differentiated(self, design: Floats) -> Score:
        matrices = self.information.with_gradient(design, self.problem.model)
        assert matrices.gradient is not None
        precision = self._precision(matrices.latent)
        utility = np.nan
        if matrices.failed.mean() < _MOST_FAILED:
            utility = float(np.nanmean(self._values(precision, matrices.failed)))
        return Score(utility, gradient=matrices.gradient(self._criterion.gradient(precision)))

    @property
    def adds_over_points(self) -> bool:
        return isinstance(self.information, Pointwise)

    @property
    def rests_on(self) -> str:
        parts = [f"{self.draw_count:,} draws of the prior"] * (self.draw_count > 1)
        parts += ["the model's stand-in"] * self.problem.model.is_costly
        return " and ".join(parts)

    def _roots(self, points: Floats) -> Floats:
        assert isinstance(self.information, Pointwise)
        return self.information.roots(points)

    def _exchanges(self, points: Floats) -> Exchanges:
        size = _BLOCK_VALUES // (len(self._stencil.draws) * self.problem.model.channels)
        parts = [(self._roots(points[part]), part.stop - part.start) for part in blocks(len(points), max(size, 1024))]
        channels = channels_of([roots.reshape(*roots.shape[:2], -1, count) for roots, count in parts])
        return Exchanges(channels, self._of_prior, self._criterion)

    def gains_among(self, points: Floats) -> Gains:
        exchanges = self._exchanges(points)
        correlation = self.problem.model.correlation
        return exchanges.correlated_gains(points, correlation) if correlation else exchanges.gains

    def sum_over(self, points: Floats) -> Additive:
        return self._exchanges(points)

    def _of_one_subject(self, design: Floats) -> list[Matrices]:
        """In each arm."""
        space = self.problem.space
        singly = space.with_subjects(design, np.ones(len(design)))
        return [self.information.of(singly[rows], self.problem.model) for rows in space.arms_of(design)]

    def sum_over_arms(self, design: Floats) -> Additive:
        """As `sum_over`, with a subject of each arm in place of a point."""
        roots = np.stack([root_of(arm.latent) for arm in self._of_one_subject(design)], axis=-1)
        return Exchanges(channels_of([roots]), self._of_prior, self._criterion)

    def by_sizes(self, design: Floats) -> Callable[[Floats], float]:
        """The score of these arms at any sizes. The information is a sum over subjects, so it is worked out once."""
        arms = self._of_one_subject(design)
        failed = np.any([arm.failed for arm in arms], axis=0)
        survivors(failed)
        each = np.stack([arm.latent for arm in arms], axis=-1)
        return lambda sizes: float(self._criterion.value(self._precision(each @ sizes))[~failed].mean())

    def shared_roots(self, designs: Iterable[Floats]) -> Floats | None:
        """The roots of these points' information, if every draw gives the same, as in a linear model."""
        roots = np.concatenate([self._roots(design) for design in designs], axis=-1)
        parts = roots, self._criterion.jacobian, self._of_prior
        return roots if all(np.abs(part - part[0]).max() <= 1e-6 * np.abs(part).max() for part in parts) else None

    def on_fewest_draws(self, points: Floats) -> "Fisher":
        """One draw serves where all give these points the same information."""
        if self.adds_over_points and self._on_draws(slice(_LINEARITY_DRAWS)).shared_roots([points]) is not None:
            return self._on_draws(slice(1))
        return self

    def rough(self, rng: np.random.Generator) -> "Fisher":
        """On one run of the draws, if this is only a screen. Refinements take different runs, so none is a trap."""
        count = max(_ROUGH_DRAWS, self.draw_count // _ROUGH_RUNS)
        if self.draw_count < 2 * count or self.is_the_goal or not self.adds_over_points:
            return self
        first = count * int(rng.integers(self.draw_count // count))
        return self._on_draws(slice(first, first + count))

    def for_steps(self, rng: np.random.Generator, rough: bool) -> Callable[[], Estimator]:
        if self.is_simulated:
            return lambda: Fisher(self.problem, self._kind.for_a_step(self.scoring), self.points, rng)
        chosen = self.rough(rng) if rough else self
        return lambda: chosen

    def softened(self) -> Iterator["Fisher"]:
        """The same with ever less of a larger ridge. A singular optimum lies on a crest too sharp to follow."""
        problem = self.problem
        if problem.has_flat_prior and not problem.targets_all_parameters:
            for ridge in _SOFT_RIDGES:
                version = copy.copy(self)
                version._of_prior = self._of_prior + self._in_latent(ridge * fisher_prior(problem, self._kind).typical)
                yield version

    @staticmethod
    def for_tables(problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> "Fisher":
        if scoring.method.parts.simulates_subjects:
            return Fisher(problem, scoring.scaled(1 if problem.prior.is_local else 1 / 2), len(design), rng)
        most = problem.affordable(scoring.method.parts.table_draws)
        draws = min(most, scoring.samples) if problem.model.solves_in_scores else most
        return Fisher(problem, Scoring(scoring.method, draws), len(design), rng)

    def _plateau(self, design: Floats, model: Model) -> Plateau:
        """A real model's differences start from its coarse step."""
        problem = self.problem
        coarse = self._kind.coarse_step
        is_real = model is not problem.model
        source = self.with_step(coarse / 2) if is_real else self
        stencil = source._stencil
        roots_at = source.information.own_roots(design, model)
        added = fisher_prior(problem, self._kind)
        longest = max(_LONGEST_STEP * coarse / np.max(stencil.step), 1)
        stretches = [x for x in self._kind.stretches if x <= longest]

        def stretched() -> Iterator[Estimability]:
            for stretch in stretches:
                with suppress(np.linalg.LinAlgError):  # so short a step is lost in a parameter's own rounding
                    yield Estimability(problem, stencil, roots_at, added, stretch)

        is_costly = model.solves_in_scores or bool(problem.population.covariates.names)
        return plateau(problem, stretched(), _SETTLED[is_costly])

    def errors(self, design: Floats) -> tuple[Floats, Floats]:
        """The reported values' sds and correlations. A discrete parameter is taken as known, and has NaN."""
        prior = self.problem.prior
        goal = self.problem.goal
        if not self.is_the_goal:
            matrices = self.information.of(design, self.problem.model)
            jacobian = self._stencil.jacobian(goal.reported_values(prior, self._stencil.draws))
            covariances: Floats = np.linalg.inv(self._precision(matrices.latent))
            variances = np.einsum("kip,kpq,kiq->ki", jacobian, covariances, jacobian)
            sds = np.where(jacobian.any(axis=(0, 2)), np.sqrt(variances[~matrices.failed]).mean(axis=0), np.nan)
            return sds, mean_correlations((jacobian @ root_of(covariances))[~matrices.failed])
        found = self._plateau(design, self._kind.reported_model(self.problem))
        smooth = dict(zip(prior.smooth_names, found.sds(), strict=True))
        quantities = found.sds(lambda _, draws: goal.quantities(draws)) if goal.quantity else np.empty(0)
        sds = np.array([*(smooth.get(name, np.nan) for name in prior.names), *quantities])
        return sds, found.run[1].correlations(goal.reported_values)

    def correction(self, design: Floats, utility: float) -> Correction:
        """From the scores to the classical criterion itself, on the real model where that can be afforded."""
        problem = self.problem
        goal = problem.goal
        assert isinstance(goal, FisherGoal)
        model = self._kind.reported_model(problem)
        checked = self._plateau(design, model)
        if checked.fails:
            raise UnusableOutputError(f"the model fails beside this design: {failures().latest}")
        if np.isinf(checked.sds(goal.targets)).any():
            lost = [name for name, sd in zip(problem.prior.smooth_names, checked.sds(), strict=True) if sd == np.inf]
            return Correction(goal.at_singular - utility, np.nan, [_SINGULAR.format(listed(lost) or "the quantity")])
        led = checked.run[1].led_by_prior() if problem.earlier is None else []
        notes = [_LED_BY_PRIOR.format(listed(led))] if led else []
        scores = self.values(design, problem.model)
        low, shift, high = np.nanquantile(checked.values - scores, [0.25, 0.5, 0.75])
        of_steps = 0.0 if self._kind.simulates_subjects else checked.error  # repeats show a simulation's own error
        error = math.hypot(of_steps, (high - low) / 2)
        nat = goal.scale(utility + shift)
        if model is not problem.model:
            own_shift = np.nan_to_num(self._plateau(design, problem.model).values - scores).item()
            misfit = beyond_noise(shift - own_shift, error)
            shift = own_shift + misfit
            if abs(misfit) > ROUGH_STAND_IN * nat:
                notes.append(rough_stand_in(goal, misfit, error))
        if error > _ROUGH_DERIVATIVES * nat:
            notes.append(_ROUGH.format(f"{error:.2g}"))
        return Correction(shift, error if error > _NO_ERROR * nat else 0.0, notes)

    def _influences(self, design: Floats) -> Floats:
        """The influence function, up to a constant: what each draw would do to the utility, as a row of the prior.

        It counts through its own value. At an offset z from the mean, it also adds z zᵀ to the prior's covariance Σ,
        and so −uᵀ S u to the utility, where u = Σ⁻¹ z and S is the utility's gradient in the prior's precision.
        """
        prior = self.problem.prior
        goal = self.problem.goal
        matrices = self.information.of(design, self.problem.model)
        precision = self._precision(matrices.latent)

        parameters = prior.matrix(self._stencil.draws, prior.smooth_names)
        offsets = parameters[: self.draw_count] - parameters.mean(axis=0)
        is_nominal = [name in prior.nominal for name in prior.smooth_names]
        sds = offsets.std(axis=0) + 1e-300 + is_nominal  # a nominal value has no spread to divide by
        z = offsets / sds
        u = z @ np.linalg.pinv(z.T @ z / len(z), hermitian=True)

        jacobian = self._stencil.jacobian(parameters) / sds[:, None]
        gradient = (jacobian @ self._criterion.gradient(precision) @ transposed(jacobian)).mean(axis=0)
        through_precision = np.einsum("sp,pq,sq->s", u, gradient, u) * goal.prior_information
        mahalanobis = np.einsum("sp,sp->s", u, z)
        return self._values(precision, matrices.failed) - through_precision + goal.prior_term(mahalanobis, prior)

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        if scoring.method.sibling:
            scoring = scoring.method.sibling.usual
        return float(np.nanstd(cls(problem, scoring, len(design), rng)._influences(design)))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        sds, correlations = cls.for_tables(problem, scoring, design, rng).errors(design)
        return np.r_[sds, correlations.ravel()]

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        return scoring.method.parts.memory(problem, scoring, points)


def classical_correction(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    if not isinstance(problem.goal, FisherGoal):
        return Correction()
    return Fisher.for_tables(problem, scoring, design, stream(0, Purpose.CHECK, 27)).correction(design, utility)


def local_or_usual(method: Method, pilots: Pilots) -> Scoring:
    problem = pilots.problem
    return Scoring(method, 1 if problem.prior.is_local else problem.affordable(method.usual.samples))


CLASSICAL = Method(
    "laplace",
    Fisher,
    Sizes((2048,), screen=128, fidelities=(1 / 2,), pace=Pace(steps=24)),
    Pointwise,
    sized=local_or_usual,
    correction=classical_correction,
    is_cheap=True,
)
LAPLACE = replace(
    CLASSICAL, warning="laplace is an approximation, and the standard error leaves its error out. Check it with auto."
)
