"""Importance sampling: each dataset has draws of its own, around its posterior's modes."""

import numpy as np

from ..arrays import power_of_two
from ..kernels.pairs import Posteriors
from ..posterior.own_draws import OwnDraws
from ..study.study import Problem
from .estimator import Scoring, unless_asked_for
from .pilots import Pilots
from .simulated import SimulatedPosteriors

PILOT_DRAWS = 128
_WANTED_EFFECTIVE = 50
_EFFORTS = ((2, PILOT_DRAWS), (8, 256), (32, 1024))  # starts and draws
_TOLERATED_MISS = 0.02  # share of the posterior that the draws may leave out
_MOST_WITHOUT_DERIVATIVES = 30  # parameters; a quadratic through them takes their square in likelihoods


class Importance(SimulatedPosteriors):
    name = "importance"
    needs_density, least_error = True, 1e-4
    fidelities, analysis_share, step_sizes = (1 / 8, 1 / 2), 1 / 2, (128, 32)
    rough_step_sizes = (32, 32)

    def _make_engine(self, rng: np.random.Generator) -> OwnDraws:
        scoring = self._scoring
        return OwnDraws(
            self._model, self._problem.prior, False, scoring.inner, scoring.mode_starts, scoring.samples, rng
        )

    def _nuisance_draws(self) -> int:
        return self._scoring.inner

    @staticmethod
    def whole_pilot(parts: list[Posteriors]) -> Posteriors:
        return Posteriors.joined(parts)

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        """With ever more starts and draws, until they cover the posteriors."""
        for mode_starts, inner in _EFFORTS[:1] if pilots.problem.model.solves_in_scores else _EFFORTS:
            missed = max(0.0, float(pilots.posteriors(cls, inner, mode_starts).means.mean()))
            if missed <= _TOLERATED_MISS:
                break
        wanted = power_of_two(inner * _WANTED_EFFECTIVE / pilots.effective(cls, inner, mode_starts))
        inner = min(1024, max(inner, wanted))
        return Scoring(cls, 512 if mode_starts * inner < 2048 else 256, inner, mode_starts, missed)

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        if fault := super().obstacle(problem, points):
            return fault
        if not problem.model.has_derivatives and problem.prior.size > _MOST_WITHOUT_DERIVATIVES:
            return f"needs model.mean and a family, or at most {_MOST_WITHOUT_DERIVATIVES} parameters"
        return None if problem.prior.has_continuous else "needs a continuous parameter"

    @classmethod
    def for_finalists(cls, problem: Problem, scoring: Scoring) -> Scoring:
        return unless_asked_for(problem, scoring, scoring.halved().scaled(1 / 2))

    @classmethod
    def for_a_run(cls, problem: Problem, scoring: Scoring) -> Scoring:
        return unless_asked_for(problem, scoring, scoring.scaled(1 / 2))

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        proposals = 48 * min(scoring.samples, 256) * scoring.inner * problem.prior.size
        return super().memory(problem, scoring, points) + proposals

    @classmethod
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None: ...
