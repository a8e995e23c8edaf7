"""A sum over every outcome that the data can have. Its posteriors are those of `quasi`, or of `quadrature`."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..posterior.own_draws import OwnDraws
from ..posterior.shared_draws import SharedDraws
from ..study.study import Problem
from .estimator import Score, Scoring
from .pilots import Pilots
from .quadrature import Quadrature, grid_engine, is_one_density
from .quasi import RowByRow
from .readouts import Spreads, needs_chain_rule
from .simulated import SimulatedPosteriors

_MAX_OUTCOMES = 2**20
_DATASETS = 1024  # in place of outcomes that are too many
_PREFERRED_OUTCOMES = 4096


class Exact(RowByRow):
    name = "exact"
    needs_derivatives = lists_outcomes = True
    step_sizes = (512, 1024)  # so few outcomes cannot teach enough to need more
    fidelities, few_effective, steps_by = (1,), 3, RowByRow

    def __init__(
        self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator, compiled: bool = True
    ) -> None:
        super().__init__(problem, scoring, points, rng, compiled)
        self._outcomes = problem.model.likelihood.outcomes(points)

    def _make_engine(self, rng: np.random.Generator) -> SharedDraws | OwnDraws:
        if is_one_density(self._problem):
            return grid_engine(self._problem, self._scoring.inner, rng, self._compiled)
        return super()._make_engine(rng)

    def _gradient_by(self) -> type[SimulatedPosteriors]:
        return Quadrature if is_one_density(self._problem) else RowByRow

    def score(self, design: Floats) -> Score:
        posteriors = self._engine.posteriors(design, self._outcomes, None, self._readout)
        probabilities = np.exp(posteriors.log_evidence)
        probabilities /= probabilities.sum()
        values = self._readout.expected(posteriors) if self._readout else posteriors.gain
        effective = self._effective(posteriors)
        return Score(
            float(probabilities @ values),
            0.0,
            np.inf if effective is None else float(1 / (probabilities @ (1 / effective))),
        )

    def _mean_sds(self, design: Floats, spreads: Spreads) -> Floats:
        posteriors = self._engine.posteriors(design, self._outcomes, None, spreads)
        return special.softmax(posteriors.log_evidence) @ spreads.sds(posteriors)

    @classmethod
    def for_any_size(cls, problem: Problem, scoring: Scoring) -> Scoring:
        return replace(cls.noisy(problem, scoring, _DATASETS), inner=cls.fewer_inner(scoring.inner))

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        if fault := super().obstacle(problem, points):
            return fault
        if problem.model.likelihood.outcome_count(points) > _MAX_OUTCOMES:
            return f"needs data with at most {_MAX_OUTCOMES:,} possible outcomes"
        return "cannot leave out nuisance parameters" if needs_chain_rule(problem) else None

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        return pilots.problem.model.likelihood.outcome_count(pilots.points) <= _PREFERRED_OUTCOMES

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        on_a_grid = is_one_density(pilots.problem)
        return replace(Quadrature.sized(pilots), estimator=cls) if on_a_grid else super().sized(pilots)

    @classmethod
    def as_requested(cls, problem: Problem, scoring: Scoring) -> Scoring:
        return super().as_requested(problem, replace(scoring, inner=problem.utility.samples or scoring.inner))

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return max(min(inner, 4096), inner // 4)

    @classmethod
    def for_trials(cls, scoring: Scoring) -> Scoring:
        return replace(scoring, inner=min(scoring.inner, cls.step_sizes[1]))

    @classmethod
    def noisy(cls, problem: Problem, scoring: Scoring, datasets: int) -> Scoring:
        return (Quadrature if is_one_density(problem) else RowByRow).noisy(problem, scoring, datasets)
