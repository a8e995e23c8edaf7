"""What the estimators share that average, over simulated datasets, something read from each one's posterior."""

import numpy as np

from ..arrays import Floats
from ..kernels.pairs import Posteriors, summarise_pairs
from ..model.prior import Draws
from ..posterior.draws import Datasets
from ..posterior.linearise import pointwise_slopes
from ..posterior.own_draws import OwnDraws
from ..posterior.shared_draws import SharedDraws
from ..quasi_random import normals
from ..study.study import CheckedStudy
from .estimator import Estimator, Gradient, Score, Scoring

_RIVAL_STARTS = 2
_NUISANCE_DRAWS = {True: 128, False: 1024}  # by whether they can be placed around a mode
_COPULA_WARNING = (
    "the rows of prior.draws cannot resolve these posteriors, so a Gaussian copula fitted to them stands in. "
    "It keeps their marginals and correlations, but no curved dependence."
)


class _Targets:
    """The goal's quantities and their squares, centred so that variances survive float32."""

    def __init__(self, study: CheckedStudy) -> None:
        self._study = study
        self._centre = study.utility.targets(study.prior, study.prior.at(np.zeros((1, study.prior.size))))

    def __call__(self, draws: Draws, state: Floats) -> Floats:
        values = self._study.utility.targets(self._study.prior, draws) - self._centre
        return np.hstack([values, values**2])

    @staticmethod
    def loss(posteriors: Posteriors) -> Floats:
        means, squares = np.split(posteriors.means, 2, axis=1)
        return np.maximum(squares - means**2, 0).sum(axis=1)


class SimulatedPosteriors(Estimator):
    quasi_random = True
    needs_density = False  # where the prior is a file of draws
    step_sizes = (512, 2048)  # the most samples and inner draws behind one noisy slope
    steps_by: type["SimulatedPosteriors"] | None = None  # another estimator, whose slopes serve better

    def __init__(
        self,
        study: CheckedStudy,
        scoring: Scoring,
        points: int,
        rng: np.random.Generator,
        rivals: int = _RIVAL_STARTS,
        compiled: bool = True,
    ) -> None:
        self._study, self._scoring, self._rivals, self._compiled = study, scoring, rivals, compiled
        self._model, prior = study.model, study.prior
        self._targets = _Targets(study) if study.goal.sums_variances else None
        if not self.lists_outcomes:
            smooth = self.needs_density or study.has_nuisance
            self._datasets = Datasets(study, scoring.samples, points, rng, self.quasi_random, smooth)
        self._engine = self._make_engine(rng)
        # By the chain rule, the gain on the parameters of interest is the whole gain less that on the rest.
        self._nuisance = None
        if study.has_nuisance and not self._targets:
            first, rivals = len(prior.interest), rivals * study.model.has_derivatives
            self._nuisance = OwnDraws(study.model, prior, first, self._nuisance_draws(), rivals, scoring.samples, rng)

    def _make_engine(self, rng: np.random.Generator) -> SharedDraws | OwnDraws:
        study, prior, inner = self._study, self._study.prior, self._scoring.inner
        if prior.is_rows and inner >= prior.row_count and not study.has_nuisance:
            return SharedDraws(study.model, *prior.weighted_rows(), self._compiled)
        normal = normals(inner, prior.size, rng, self.quasi_random)
        draws = prior.at(normal) if study.has_nuisance else prior.draws(normal)
        return SharedDraws(study.model, draws, None, self._compiled)

    def _nuisance_draws(self) -> int:
        return min(self._scoring.inner, _NUISANCE_DRAWS[self._model.has_derivatives])

    def pilot(self, design: Floats, part: int, parts: int) -> Posteriors:
        data, _, truth = self._datasets.simulate(design)
        return self._engine.share(design, data, truth, part, parts)

    @staticmethod
    def whole_pilot(parts: list[Posteriors]) -> Posteriors:
        return Posteriors.pooled(parts)

    def score(self, design: Floats) -> Score:
        data, state, truth = self._datasets.simulate(design)
        whole = self._engine.posteriors(design, data, truth, self._targets)
        if self._targets:
            return Score.mean_of(-self._targets.loss(whole), whole.effective)
        rest = self._nuisance.posteriors(design, data, truth, None) if self._nuisance else None
        effective = np.minimum(whole.effective, rest.effective) if rest else whole.effective
        if self.quasi_random:
            return Score.mean_of(whole.gain - rest.gain if rest else whole.gain, effective)
        # The paper's plain log ratio.
        known = rest.log_evidence if rest else self._model.log_likelihood(design, data, truth, state)[:, 0]
        return Score.mean_of(known - whole.log_evidence, effective)

    def gradient(self, design: Floats) -> Floats:
        """Of the information gain: one more posterior mean, and derivatives of the model at the true parameters."""
        model, likelihood = self._model, self._model.likelihood
        data, state, truth = self._datasets.simulate(design)
        sensitivity = np.zeros_like(state)
        for sign, engine in ((1, self._engine), (-1, self._nuisance)):
            if engine is not None:
                means = engine.posteriors(design, data, truth, lambda _, at: likelihood.probes(at)).means
                sensitivity += sign / len(truth) * likelihood.sensitivity(data, state, means)

        def weighted(at: Floats) -> Floats:
            return np.einsum("csk,csk->k", sensitivity, at)

        return pointwise_slopes(self._study.space, design, weighted(state), lambda x: weighted(model.state(x, truth)))

    def gradient_source(self, rng: np.random.Generator) -> Gradient:
        kind = self.steps_by or type(self)
        small = Scoring(kind, self.step_sizes[0], min(self._scoring.inner, self.step_sizes[1]))
        return lambda design: kind(self._study, small, len(design), rng, rivals=0).gradient(design)

    @classmethod
    def has_gradient(cls, study: CheckedStudy) -> bool:
        return study.has_slopes and study.goal.is_information and study.model.fresh_draws_are_cheap

    @classmethod
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        return super().obstacle(study, points) or (None if study.model.has_likelihood else "needs model.log_likelihood")

    @classmethod
    def distrust(cls, study: CheckedStudy, effective: float) -> str | None:
        if doubt := super().distrust(study, effective):
            return doubt
        return _COPULA_WARNING if study.prior.row_count and (cls.needs_density or study.has_nuisance) else None

    @classmethod
    def load_kernels(cls, study: CheckedStudy, scoring: Scoring) -> None:
        if study.model.has_derivatives:
            zeros = np.zeros(min(scoring.inner, 1024))
            summarise_pairs(np.ones((4, 1)), np.ones((len(zeros), 1)), zeros, zeros, None)
