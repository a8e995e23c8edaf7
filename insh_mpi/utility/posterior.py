"""Estimators that average over datasets something read from each dataset's posterior.

| estimator  | datasets     | posterior from                  |
| exact      | all outcomes | quadrature, or shared draws     |
| quadrature | quasi-random | a grid on the one parameter     |
| quasi      | quasi-random | shared quasi-random prior draws |
| importance | quasi-random | draws around its modes          |
| nested     | random       | shared random prior draws       |
"""

import numpy as np

from ..arrays import Floats
from ..model.models import MeanModel
from ..model.prior import Draws
from ..posterior.draws import Datasets, normals
from ..posterior.linearise import pointwise_slopes
from ..posterior.own_draws import OwnDraws
from ..posterior.shared_draws import Posteriors, SharedDraws
from ..study.study import CheckedStudy
from .scoring import Score, Scoring

_RIVAL_STARTS = 2
_NUISANCE_DRAWS = {True: 128, False: 1024}  # by whether they can be placed around a mode


class _Targets:
    """The goal's quantities and their squares, centred so that variances survive float32."""

    def __init__(self, study: CheckedStudy) -> None:
        self._study = study
        self._centre = study.goal.targets(study.prior, study.prior.at(np.zeros((1, study.prior.size))))

    def __call__(self, draws: Draws, state: Floats) -> Floats:
        values = self._study.goal.targets(self._study.prior, draws) - self._centre
        return np.hstack([values, values**2])

    @staticmethod
    def loss(posteriors: Posteriors) -> Floats:
        means, squares = np.split(posteriors.means, 2, axis=1)
        return np.maximum(squares - means**2, 0).sum(axis=1)


def _shared(study: CheckedStudy, scoring: Scoring, rng: np.random.Generator) -> SharedDraws:
    assert study.model is not None
    prior = study.prior
    if scoring.estimator == "quadrature" or (scoring.estimator == "exact" and prior.size == 1 and not prior.row_count):
        return SharedDraws.quadrature(study.model, prior, scoring.inner, rng)
    if prior.is_rows and scoring.inner >= prior.row_count and not study.has_nuisance:
        return SharedDraws(study.model, *prior.weighted_rows())
    normal = normals(scoring.inner, prior.size, rng, quasi=scoring.estimator != "nested")
    return SharedDraws(study.model, prior.at(normal) if study.has_nuisance else prior.draws(normal))


class AllOutcomes:
    def __init__(self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        assert isinstance(study.model, MeanModel)
        self._outcomes = study.model.likelihood.outcomes(points)
        self._engine = _shared(study, scoring, rng)
        self._targets = _Targets(study) if study.goal.kind == "squared_error" else None

    def score(self, design: Floats) -> Score:
        posteriors = self._engine.posteriors(design, self._outcomes, None, self._targets)
        chances = np.exp(posteriors.log_evidence)
        chances /= chances.sum()
        values = -self._targets.loss(posteriors) if self._targets else posteriors.gain
        return Score(float(chances @ values), 0.0, float(1 / (chances @ (1 / posteriors.effective))))


class SimulatedPosteriors:
    def __init__(
        self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator, rivals: int = _RIVAL_STARTS
    ) -> None:
        assert study.model is not None
        self._study, self._model, self._plain = study, study.model, scoring.estimator == "nested"
        prior, count = study.prior, scoring.samples
        smooth = scoring.estimator in ("importance", "quadrature") or study.has_nuisance
        self._datasets = Datasets(study, count, points, rng, not self._plain, smooth)
        self._targets = _Targets(study) if study.goal.kind == "squared_error" else None
        has_modes = isinstance(study.model, MeanModel)
        self._engine = (
            OwnDraws(study.model, prior, 0, scoring.inner, rivals, count, rng)
            if scoring.estimator == "importance"
            else _shared(study, scoring, rng)
        )
        # By the chain rule, the gain on the parameters of interest is the whole gain less that on the rest.
        self._nuisance = None
        if study.has_nuisance and not self._targets:
            inner = (
                scoring.inner if scoring.estimator == "importance" else min(scoring.inner, _NUISANCE_DRAWS[has_modes])
            )
            self._nuisance = OwnDraws(study.model, prior, len(prior.interest), inner, rivals * has_modes, count, rng)

    def pilot(self, design: Floats) -> Posteriors:
        if isinstance(self._engine, SharedDraws):
            self._engine.compiled = False
        return self._engine.posteriors(design, self._datasets.simulate(design)[0], self._datasets.draws, None)

    def values(self, design: Floats) -> tuple[Floats, Floats]:
        """Each dataset's utility, and the effective number of draws behind it."""
        truth = self._datasets.draws
        data, state = self._datasets.simulate(design)
        whole = self._engine.posteriors(design, data, truth, self._targets)
        if self._targets:
            return -self._targets.loss(whole), whole.effective
        if self._nuisance:
            rest = self._nuisance.posteriors(design, data, truth, None)
            gains = rest.log_evidence - whole.log_evidence if self._plain else whole.gain - rest.gain
            return gains, np.minimum(whole.effective, rest.effective)
        if not self._plain:
            return whole.gain, whole.effective
        if isinstance(self._model, MeanModel):
            at_truth = self._model.likelihood.log_likelihood(data, state)
        else:
            at_truth = self._model.log_likelihood(design, data, truth, shared=False)[:, 0]
        return at_truth - whole.log_evidence, whole.effective

    def score(self, design: Floats) -> Score:
        return Score.mean_of(*self.values(design))

    def gradient(self, design: Floats) -> Floats:
        """Of the information gain: one more posterior mean, and derivatives of the model at the true parameters."""
        model, truth = self._model, self._datasets.draws
        assert isinstance(model, MeanModel)
        likelihood = model.likelihood
        data, state = self._datasets.simulate(design)
        sensitivity = np.zeros_like(state)
        for sign, engine in ((1, self._engine), (-1, self._nuisance)):
            if engine is not None:
                means = engine.posteriors(design, data, truth, lambda _, at: likelihood.probes(at)).means
                sensitivity += sign / len(truth) * likelihood.sensitivity(data, state, means)

        def weighted(at: Floats) -> Floats:
            return np.einsum("csk,csk->k", sensitivity, at)

        return pointwise_slopes(self._study.space, design, weighted(state), lambda x: weighted(model.state(x, truth)))
