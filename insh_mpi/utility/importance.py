"""Importance sampling: each dataset has draws of its own, around its posterior's modes."""

import numpy as np

from ..arrays import power_of_two
from ..kernels.pairs import Posteriors
from ..posterior.own_draws import OwnDraws
from ..study.study import CheckedStudy
from .estimator import Scoring
from .pilots import Pilots
from .simulated import SimulatedPosteriors

PILOT_DRAWS = 128
_WANTED_EFFECTIVE = 50


class Importance(SimulatedPosteriors):
    name = "importance"
    needs_derivatives = needs_density = True
    rung_shares, analysis_share, step_sizes = (1 / 8, 1 / 2), 1 / 2, (128, 32)

    def _make_engine(self, rng: np.random.Generator) -> OwnDraws:
        scoring = self._scoring
        return OwnDraws(self._model, self._study.prior, 0, scoring.inner, self._rivals, scoring.samples, rng)

    def _nuisance_draws(self) -> int:
        return self._scoring.inner

    @staticmethod
    def whole_pilot(parts: list[Posteriors]) -> Posteriors:
        return Posteriors.joined(parts)

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        wanted = power_of_two(PILOT_DRAWS * _WANTED_EFFECTIVE / pilots.effective(cls, PILOT_DRAWS))
        return Scoring(cls, 512, min(1024, max(PILOT_DRAWS, wanted)))

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return inner // 2

    @classmethod
    def memory(cls, study: CheckedStudy, scoring: Scoring, points: int) -> int:
        proposals = 48 * min(scoring.samples, 256) * scoring.inner * study.prior.size
        return super().memory(study, scoring, points) + proposals

    @classmethod
    def load_kernels(cls, study: CheckedStudy, scoring: Scoring) -> None: ...
