"""A sum over datasets of what is read from each one's posterior, which is a sum over draws of the parameters.

    U = Σᵢ pᵢ u(wᵢ), with weights wᵢⱼ ∝ p(yᵢ | θⱼ) p(θⱼ) / q(θⱼ) on draws θⱼ from q.

The datasets yᵢ are simulated, or are all that can be, with their probabilities pᵢ. `sums.py` lists the choices.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats
from ..goals.readout import Features, Moments
from ..kernels.pairs import Posteriors, summarise_pairs
from ..model.prior import Draws
from ..posterior.draws import Datasets
from ..posterior.own_draws import OwnDraws
from ..posterior.shared_draws import SharedDraws
from ..problem.problem import Problem
from ..quasi_random import normals
from .estimator import Estimator, Method, Score, Scoring
from .gradients import pointwise_gradient

_GRID_REACH = 6.0
_NUISANCE_DRAWS = 128
_NUISANCE_STEP_SIZES = (128, 32)
_STEP_SETS = 32
_KEPT_COORDINATES = 64  # past which a design gains by fitting the luck of so few sets
_KEPT_POINTS = 128
_KEPT_PARAMETERS = 16  # past which so many sets would take too much memory
_SD_DATASETS = (64, 256)  # at least and at most, in one part of the table of errors
_SD_DRAWS = 2**14  # past which half of them serve for that table
_PAIRS = (512, 1024)  # of experiments with the same parameters, at least and at most


class Inner(Enum):
    PRIOR = "prior draws that all datasets share, which cannot miss a mode"
    GRID = "the trapezoid rule in one parameter, whose error falls exponentially for smooth integrands"
    MODES = "importance sampling around each posterior's own modes"


class SumParts(NamedTuple):
    inner: Inner
    quasi_random: bool = True
    step_sizes: tuple[int, int] = (512, 2048)  # the most samples and inner draws behind one noisy gradient
    rough_step_sizes: tuple[int, int] = (256, 512)  # while the strides are long


class DoubleSum(Estimator):
    def __init__(
        self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator, compiled: bool = True
    ) -> None:
        super().__init__(problem, scoring, points, rng)
        prior = problem.prior
        self._parts: SumParts = scoring.method.parts
        self._readout = problem.goal.readout(prior)
        # A discrete prior with so few values that every posterior is a sum over all of them.
        smooth = self.uses_density(problem, scoring.method)
        if scoring.method.lists_outcomes:
            self._outcomes = problem.model.likelihood.outcomes(points)
        else:
            self._datasets = Datasets(problem, scoring.samples, points, rng, self._parts.quasi_random, smooth)
        self._engines = [self._inner_sum(smooth, compiled, rng)]
        if self._readout.terms > 1:
            self._engines.append(self._around_modes(True, self._nuisance_draws(), rng))
        self._step_seed = int(rng.integers(2**63))
        self._kept_for_steps: dict[tuple[bool, int], DoubleSum] = {}

    def _inner_sum(self, smooth: bool, compiled: bool, rng: np.random.Generator) -> SharedDraws | OwnDraws:
        model = self.problem.model
        prior = self.problem.prior
        count = self.scoring.inner
        if self._parts.inner is Inner.MODES:
            return self._around_modes(False, count, rng)
        if self._parts.inner is Inner.GRID:
            nodes = _GRID_REACH * (2 * (np.arange(count) + rng.random()) / count - 1)
            weights = np.exp(-0.5 * nodes**2)
            return SharedDraws(model, prior.at(nodes[:, None]), np.log(weights / weights.sum()), compiled)
        if self.problem.prior.is_a_list or (count >= prior.listed_count and not smooth):
            return SharedDraws(model, *prior.listed(), compiled)
        draws = prior.draws(normals(count, prior.size, rng, self._parts.quasi_random), smooth)
        return SharedDraws(model, draws, None, compiled)

    def _around_modes(self, nuisance: bool, count: int, rng: np.random.Generator) -> OwnDraws:
        return OwnDraws(self.problem, nuisance, count, self.scoring.mode_starts, self.scoring.samples, rng)

    def _nuisance_draws(self) -> int:
        if self._parts.inner is Inner.MODES:
            return self.scoring.inner
        return max(2, min(self.scoring.inner, _NUISANCE_DRAWS, max(self.scoring.samples // 4, _NUISANCE_DRAWS // 2)))

    def pilot(self, design: Floats, part: int, parts: int) -> Posteriors:
        data, _, truth = self._datasets.simulate(design)
        return self._engines[0].share(design, data, truth, part, parts)

    def _experiments(self, design: Floats) -> tuple[list[Posteriors], Draws, Callable[[], Floats]]:
        """Simulated ones: their posteriors, their true parameters, and what gives the log-likelihood there."""
        data, state, truth = self._datasets.simulate(design)
        parts = [engine.posteriors(design, data, truth, self._readout.features) for engine in self._engines]
        return parts, truth, lambda: self.problem.model.log_likelihood(design, data, truth, state)[:, 0]

    def _score(self, design: Floats) -> Score:
        if self.scoring.method.lists_outcomes:
            return self._over_outcomes(design)
        parts, _, fits = self._experiments(design)
        values = self._readout.expected(parts) if self._parts.quasi_random else self._readout.as_published(parts, fits)
        return Score.mean_of(
            values, None if self.problem.prior.is_a_list else np.min([part.effective for part in parts], axis=0)
        )

    def _over_outcomes(self, design: Floats) -> Score:
        posteriors = self._engines[0].posteriors(design, self._outcomes, None, self._readout.features)
        probabilities = np.exp(posteriors.log_evidence)
        probabilities /= probabilities.sum()
        effective = np.inf if self.problem.prior.is_a_list else float(1 / (probabilities @ (1 / posteriors.effective)))
        return Score(float(probabilities @ self._readout.expected([posteriors])), 0.0, effective)

    def _differentiated(self, design: Floats) -> Score:
        """Of the information gain: one more posterior mean, and derivatives of the model at the true parameters."""
        model = self.problem.model
        likelihood = model.likelihood_at(design)
        data, state, truth = self._datasets.simulate(design)
        centred_data, centred = likelihood.centred(data)
        sensitivity = np.zeros_like(state)
        for sign, engine in zip((1, -1), self._engines, strict=False):
            means = engine.posteriors(design, data, truth, lambda _, at: likelihood.probes(centred(at))).means
            sensitivity += sign / len(truth) * likelihood.sensitivity(centred_data, centred(state), means)

        def change(moved: Floats) -> Floats:
            changes = model.state(moved, truth).reshape(*state.shape[:2], -1, len(design)) - state[:, :, None]
            return np.einsum("csk,csmk->mk", sensitivity, changes)

        return Score(np.nan, gradient=pointwise_gradient(self.problem, design, change, stacks=True))

    def for_steps(self, rng: np.random.Generator, rough: bool) -> Callable[[], Estimator]:
        is_small = self.points <= _KEPT_POINTS and self.problem.prior.size <= _KEPT_PARAMETERS
        if is_small and len(self.problem.space.coordinates) <= _KEPT_COORDINATES:
            return lambda: self._kept_for_a_step(rough, int(rng.integers(_STEP_SETS)))
        return lambda: self._for_a_step(rough, rng)

    def _kept_for_a_step(self, rough: bool, number: int) -> "DoubleSum":
        """One of a few that take turns in all refinements, since new draws for each step would cost a fifth more."""
        if (rough, number) not in self._kept_for_steps:
            rng = np.random.default_rng([self._step_seed, rough, number])
            self._kept_for_steps[rough, number] = self._for_a_step(rough, rng)
        return self._kept_for_steps[rough, number]

    def _for_a_step(self, rough: bool, rng: np.random.Generator) -> "DoubleSum":
        prior = self.problem.prior
        samples, inner = self._parts.rough_step_sizes if rough else self._parts.step_sizes
        if prior.has_nuisance:
            samples = min(samples, _NUISANCE_STEP_SIZES[0] // (1 + rough))
        method = self.scoring.method.sibling or self.scoring.method
        sizes = Scoring(method, samples, min(self.scoring.inner, inner), self.scoring.mode_starts // 8)
        small = DoubleSum(self.problem, sizes, self.points, rng)
        if prior.has_nuisance:  # a choice too needs the chain rule for its gradient
            small._engines[1:] = [OwnDraws(self.problem, True, _NUISANCE_STEP_SIZES[1], 0, samples, rng)]
        return small

    @cached_property
    def quick(self) -> Estimator:
        """One that can tell a gross loss, for less."""
        return self.scoring.for_trials().build(self.problem, self.points, np.random.default_rng(self._step_seed))

    def _realised(self, design: Floats) -> Floats:
        parts, truth, fits = self._experiments(design)
        return self._readout.realised(parts, truth, fits())

    @classmethod
    def uses_density(cls, problem: Problem, method: Method) -> bool:
        needed = method.needs_density or problem.goal.readout(problem.prior).terms > 1
        return needed and problem.prior.row_count > 0

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        """From the covariance of two experiments with the same parameters, which holds none of their noise."""
        pairs = replace(scoring.simulating(), samples=int(np.clip(scoring.samples, *_PAIRS)))
        trial = cls(problem, pairs, len(design), rng)
        first = trial._realised(design)
        trial._datasets.redraw_noise(len(design), rng)
        (variance, shared), _ = np.cov(first, trial._realised(design))
        return float(np.sqrt(max(shared, variance / len(first) ** 0.5)))  # no less than its own noise

    @classmethod
    def some_posteriors(
        cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator, features: Features
    ) -> tuple[Posteriors, Floats]:
        """Those of a few datasets, and the datasets' weights."""
        few = replace(scoring, samples=int(np.clip(scoring.samples // 8, *_SD_DATASETS)))
        if few.inner > _SD_DRAWS and few.inner != problem.prior.listed_count:
            few = few.halved()
        # The compiled kernel's float32 cannot hold the variance of a posterior that a fine grid resolves.
        trial = cls(problem, few, len(design), rng, compiled=problem.prior.size > 1)
        if scoring.method.lists_outcomes:
            posteriors = trial._engines[0].posteriors(design, trial._outcomes, None, features)
            return posteriors, special.softmax(posteriors.log_evidence)
        data, _, truth = trial._datasets.simulate(design)
        return trial._engines[0].posteriors(design, data, truth, features), np.full(len(truth), 1 / len(truth))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        moments = Moments(problem.goal.reported_values, problem.prior)
        posteriors, weights = cls.some_posteriors(problem, scoring, design, rng, moments)
        return weights @ np.sqrt(moments.variances(posteriors))

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        proposals = 48 * min(scoring.samples, 256) * scoring.inner * problem.prior.size
        return super().memory(problem, scoring, points) + proposals * (scoring.method.parts.inner is Inner.MODES)

    @classmethod
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None:
        if problem.model.has_derivatives and scoring.method.parts.inner is not Inner.MODES:
            zeros = np.zeros(min(scoring.inner, 1024))
            summarise_pairs(np.ones((4, 1)), np.ones((len(zeros), 1)), zeros, zeros, None)
