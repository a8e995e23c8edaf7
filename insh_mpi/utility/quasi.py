"""A nested sum on quasi-random prior draws that all datasets share. It cannot miss a mode."""

from dataclasses import replace

import numpy as np

from ..arrays import power_of_two
from ..study.study import CheckedStudy
from .estimator import Scoring
from .importance import PILOT_DRAWS, Importance
from .pilots import Pilots
from .simulated import SimulatedPosteriors

_PILOT_DRAWS = 16384
_WANTED_EFFECTIVE = 100
_NEAR_NORMAL = 0.85  # share of importance draws that are effective when a posterior is close to normal
_WANTED_ROWS = 50
_WANTED_ERROR = 0.005  # of one repeat, were its draws independent
_MAX_INNER = 2**17
_MAX_INNER_VALUES = 2**22  # draws × points × channels
_FINAL_INNER = 2**15  # finalists share most of the bias


def _most_inner(pilots: Pilots) -> int:
    model = pilots.study.model
    if not model.has_derivatives:
        return 2**13  # a user's log-likelihood costs far more a pair than the kernel
    if not model.fresh_draws_are_cheap:
        return 2**14
    return min(_MAX_INNER, power_of_two(_MAX_INNER_VALUES / (pilots.points * model.channels)))


class Quasi(SimulatedPosteriors):
    name = "quasi"

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        """Wherever its draws resolve the posteriors well enough, or importance sampling is no choice."""
        model, prior, most = pilots.study.model, pilots.study.prior, _most_inner(pilots)
        if not model.has_derivatives:
            return True
        if prior.is_one_density:
            return False  # even a fine grid was too coarse
        if prior.row_count:  # more inner draws than rows would only repeat them
            return pilots.effective(Quasi, min(prior.row_count, _MAX_INNER)) >= _WANTED_ROWS
        draws = min(_PILOT_DRAWS, most)
        effective = pilots.effective(Quasi, draws)
        if effective >= _WANTED_EFFECTIVE:
            return True
        if effective < 4 or effective * most / draws < (30 if model.fresh_draws_are_cheap else 8):
            return False
        if not model.fresh_draws_are_cheap or model.likelihood.discrete:
            return True
        shared, own = pilots.posteriors(Quasi, draws), pilots.posteriors(Importance, PILOT_DRAWS)
        well_resolved = shared.effective > 10
        missed = np.mean((shared.log_evidence - own.log_evidence)[well_resolved]) if well_resolved.any() else 0
        return not (pilots.effective(Importance, PILOT_DRAWS) > _NEAR_NORMAL * PILOT_DRAWS and missed < 0.02)

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        study, most = pilots.study, _most_inner(pilots)
        draws, fast = min(_PILOT_DRAWS, most), study.model.has_derivatives
        wanted = power_of_two(2 * draws * _WANTED_EFFECTIVE / pilots.effective(Quasi, draws))
        inner = min(most, max(wanted, 16384 if cls.lists_outcomes else 4096 if fast else 1024))
        if study.prior.is_rows and study.prior.row_count <= _MAX_INNER:
            inner = study.prior.row_count
        costly = not fast or (study.has_nuisance and study.goal.is_information)
        samples = power_of_two(np.clip((pilots.posteriors(Quasi, draws).gain.std() / _WANTED_ERROR) ** 2, 2048, 8192))
        return Scoring(cls, 1024 if costly else samples, inner)

    @classmethod
    def as_requested(cls, study: CheckedStudy, scoring: Scoring) -> Scoring:
        scoring = super().as_requested(study, scoring)
        if study.prior.is_rows and not study.has_nuisance:
            return replace(scoring, inner=min(scoring.inner, study.prior.row_count))
        return scoring

    @classmethod
    def for_finalists(cls, study: CheckedStudy, scoring: Scoring) -> Scoring:
        if study.utility.inner_samples or study.prior.row_count or cls.lists_outcomes:
            return scoring
        return replace(scoring, inner=min(scoring.inner, _FINAL_INNER))
