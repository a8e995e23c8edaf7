"""What the estimators share that average, over simulated datasets, something read from each one's posterior."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..kernels.pairs import Posteriors, summarise_pairs
from ..posterior.draws import Datasets
from ..posterior.linearise import pointwise_gradient
from ..posterior.own_draws import OwnDraws
from ..posterior.scan import warp_of
from ..posterior.shared_draws import SharedDraws
from ..quasi_random import normals
from ..study.study import Problem
from .binary_exchanges import is_binary
from .estimator import Estimator, Gradient, Pace, Score, Scoring
from .readouts import Spreads, needs_chain_rule, readout_for

MOST_LISTED = 2**17
_NUISANCE_DRAWS = 128
_NUISANCE_STEP_SIZES = (128, 32)
_CHAIN_RULE_PACE = Pace(resolution=0.005, share=0.6)
_STEP_SETS = 32
_KEPT_COORDINATES = 64  # coordinates, past which a design gains by fitting the luck of so few
_KEPT_POINTS, _KEPT_PARAMETERS = 128, 16  # past which so many sets would take too much memory
_FEW_COORDINATES = 3  # for which random moves cost less than noisy gradients do
_SD_DATASETS = (64, 256)  # at least and at most, in one part of the table of errors
_PAIRS = 1024  # of experiments with the same parameters


def is_listed(problem: Problem) -> bool:
    """Whether the prior is discrete, with so few values that every posterior is a sum over all of them."""
    return not problem.prior.has_continuous and problem.prior.listed_count <= MOST_LISTED


class SimulatedPosteriors(Estimator):
    quasi_random = True
    step_sizes = (512, 2048)  # the most samples and inner draws behind one noisy gradient
    rough_step_sizes = (256, 512)  # while the strides are long
    steps_by: type["SimulatedPosteriors"] | None = None  # another estimator, whose derivatives serve better

    def __init__(
        self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator, compiled: bool = True
    ) -> None:
        self._problem, self._scoring, self._compiled = problem, scoring, compiled
        self._model, self._readout, self._smooth = problem.model, readout_for(problem), self.uses_density(problem)
        if not self.lists_outcomes:
            self._datasets = Datasets(problem, scoring.samples, points, rng, self.quasi_random, self._smooth)
        self._engine = self._make_engine(rng)
        self._nuisance = self._nuisance_engine(rng) if needs_chain_rule(problem) else None
        self._quick: SimulatedPosteriors | None = None
        self._points, self._step_seed = points, int(rng.integers(2**63))
        self._kept_ones: dict[tuple[bool, int], SimulatedPosteriors] = {}

    def _make_engine(self, rng: np.random.Generator) -> SharedDraws | OwnDraws:
        prior, inner = self._problem.prior, self._scoring.inner
        if is_listed(self._problem) or (inner >= prior.listed_count and not self._smooth):
            return SharedDraws(self._model, *prior.listed(), self._compiled)
        draws = prior.draws(normals(inner, prior.size, rng, self.quasi_random), self._smooth)
        return SharedDraws(self._model, draws, None, self._compiled)

    def _nuisance_engine(self, rng: np.random.Generator) -> OwnDraws:
        scoring = self._scoring
        return OwnDraws(
            self._model, self._problem.prior, True, self._nuisance_draws(), scoring.mode_starts, scoring.samples, rng
        )

    def _nuisance_draws(self) -> int:
        return max(2, min(self._scoring.inner, _NUISANCE_DRAWS, max(self._scoring.samples // 4, _NUISANCE_DRAWS // 2)))

    def pilot(self, design: Floats, part: int, parts: int) -> Posteriors:
        data, _, truth = self._datasets.simulate(design)
        return self._engine.share(design, data, truth, part, parts)

    @staticmethod
    def whole_pilot(parts: list[Posteriors]) -> Posteriors:
        return Posteriors.pooled(parts)

    def _effective(self, posteriors: Posteriors) -> Floats | None:
        return None if is_listed(self._problem) else posteriors.effective

    def score(self, design: Floats) -> Score:
        data, state, truth = self._datasets.simulate(design)
        whole = self._engine.posteriors(design, data, truth, self._readout)
        if self._readout:
            return Score.mean_of(self._readout.expected(whole), self._effective(whole))
        rest = self._nuisance.posteriors(design, data, truth, None) if self._nuisance else None
        effective = np.minimum(whole.effective, rest.effective) if rest else self._effective(whole)
        if self.quasi_random:
            return Score.mean_of(whole.gain - rest.gain if rest else whole.gain, effective)
        # The paper's plain log ratio.
        known = rest.log_evidence if rest else self._model.log_likelihood(design, data, truth, state)[:, 0]
        return Score.mean_of(known - whole.log_evidence, effective)

    def _realised(self, design: Floats) -> Floats:
        """What each experiment achieved for its own true parameters."""
        data, state, truth = self._datasets.simulate(design)
        whole = self._engine.posteriors(design, data, truth, self._readout)
        if self._readout:
            return self._readout.realised(whole, truth)
        if self._nuisance:
            return self._nuisance.posteriors(design, data, truth, None).log_evidence - whole.log_evidence
        ratios = self._model.log_likelihood(design, data, truth, state)[:, 0] - whole.log_evidence
        return np.minimum(ratios, whole.gain + 10)  # a truth that the draws miss would count without bound

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        kind = cls if not cls.lists_outcomes else cls.steps_by or cls
        trial = kind(
            problem, replace(scoring, estimator=kind, samples=min(max(scoring.samples, 512), _PAIRS)), len(design), rng
        )
        first = trial._realised(design)
        trial._datasets.redraw_noise(len(design), rng)
        (variance, shared), _ = np.cov(first, trial._realised(design))
        return float(np.sqrt(max(shared, variance / len(first) ** 0.5)))  # no less than its own noise

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        few = replace(scoring, samples=min(max(scoring.samples // 8, _SD_DATASETS[0]), _SD_DATASETS[1]))
        # The compiled kernel's float32 cannot hold the variance of a posterior that a fine grid resolves.
        trial = cls(problem, few, len(design), rng, compiled=problem.prior.size > 1)
        return trial._mean_sds(design, Spreads(problem))

    def _mean_sds(self, design: Floats, spreads: Spreads) -> Floats:
        data, _, truth = self._datasets.simulate(design)
        return spreads.sds(self._engine.posteriors(design, data, truth, spreads)).mean(axis=0)

    def gradient(self, design: Floats) -> Floats:
        """Of the information gain: one more posterior mean, and derivatives of the model at the true parameters."""
        problem, model, likelihood = self._problem, self._model, self._model.likelihood_at(design)
        data, state, truth = self._datasets.simulate(design)
        sensitivity, (centred_data, centred) = np.zeros_like(state), likelihood.centred(data)
        for sign, engine in ((1, self._engine), (-1, self._nuisance)):
            if engine is not None:
                means = engine.posteriors(design, data, truth, lambda _, at: likelihood.probes(centred(at))).means
                sensitivity += sign / len(truth) * likelihood.sensitivity(centred_data, centred(state), means)

        def change(moved: Floats) -> Floats:
            changes = model.state(moved, truth).reshape(*state.shape[:2], -1, len(design)) - state[:, :, None]
            return np.einsum("csk,csmk->mk", sensitivity, changes)

        return pointwise_gradient(problem.space, warp_of(problem), design, np.zeros(len(design)), change, stacks=True)

    def gradient_source(self, rng: np.random.Generator, rough: bool = False) -> Gradient:
        problem = self._problem
        is_small = self._points <= _KEPT_POINTS and problem.prior.size <= _KEPT_PARAMETERS
        if is_small and len(problem.space.coordinates) <= _KEPT_COORDINATES:
            return lambda design: self._kept_one(rough, int(rng.integers(_STEP_SETS))).gradient(design)
        return lambda design: self._small_one(rough, rng).gradient(design)

    def quick(self) -> "SimulatedPosteriors":
        """One that can tell a gross loss, for less."""
        if self._quick is None:
            sizes, rng = self.for_trials(self._scoring), np.random.default_rng(self._step_seed)
            self._quick = type(self)(self._problem, sizes, self._points, rng)
        return self._quick

    def _kept_one(self, rough: bool, number: int) -> "SimulatedPosteriors":
        """One of a few that take turns in all refinements, since new draws for each step would cost a fifth more."""
        if (rough, number) not in self._kept_ones:
            rng = np.random.default_rng([self._step_seed, rough, number])
            self._kept_ones[rough, number] = self._small_one(rough, rng)
        return self._kept_ones[rough, number]

    def _gradient_by(self) -> type["SimulatedPosteriors"]:
        return self.steps_by or type(self)

    def _small_one(self, rough: bool, rng: np.random.Generator) -> "SimulatedPosteriors":
        kind, problem = self._gradient_by(), self._problem
        samples, inner = self.rough_step_sizes if rough else self.step_sizes
        samples = min(samples, _NUISANCE_STEP_SIZES[0] // (1 + rough)) if problem.has_nuisance else samples
        sizes = Scoring(kind, samples, min(self._scoring.inner, inner), self._scoring.mode_starts // 8)
        small = kind(problem, sizes, self._points, rng)
        if problem.has_nuisance:  # a choice too needs the chain rule for its gradients
            small._nuisance = OwnDraws(problem.model, problem.prior, True, _NUISANCE_STEP_SIZES[1], 0, samples, rng)
        return small

    @classmethod
    def has_gradient(cls, problem: Problem) -> bool:
        suited = problem.is_differentiable and problem.goal.is_information and problem.model.fresh_draws_are_cheap
        return suited and problem.model.likelihood.has_sensitivity

    @classmethod
    def can_refine(cls, problem: Problem) -> bool:
        return (cls.has_gradient(problem) or is_binary(problem)) and len(problem.space.coordinates) > _FEW_COORDINATES

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        return super().obstacle(problem, points) or (
            None if problem.model.has_likelihood else "needs model.log_likelihood"
        )

    @classmethod
    def pace(cls, problem: Problem) -> Pace:
        """The chain rule's second term is dear, so it is averaged over few datasets."""
        return _CHAIN_RULE_PACE if needs_chain_rule(problem) else cls.usual_pace

    @classmethod
    def uses_density(cls, problem: Problem) -> bool:
        return super().uses_density(problem) or (problem.prior.row_count > 0 and needs_chain_rule(problem))

    @classmethod
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None:
        if problem.model.has_derivatives:
            zeros = np.zeros(min(scoring.inner, 1024))
            summarise_pairs(np.ones((4, 1)), np.ones((len(zeros), 1)), zeros, zeros, None)
