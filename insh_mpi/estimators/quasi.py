"""A nested sum on quasi-random prior draws that all datasets share. It cannot miss a mode."""

from dataclasses import replace

import numpy as np

from ..arrays import power_of_two
from ..errors import UnusableOutputError
from ..study.study import Problem
from .estimator import Scoring, unless_asked_for
from .importance import PILOT_DRAWS, Importance
from .pilots import Pilots
from .readouts import needs_chain_rule
from .simulated import MOST_LISTED, SimulatedPosteriors

_PILOT_DRAWS = 16384
_WANTED_EFFECTIVE, _ENOUGH_EFFECTIVE = 100, 30
_FEW_INNER = 512  # cheap enough to keep them all
_NEAR_NORMAL, _LITTLE_MISSED = 0.4, 0.01  # shares of importance draws that are effective, and of the posterior
_WANTED_ROWS = 50
_WANTED_ERROR = 0.005  # of one repeat, were its draws independent
MAX_SAMPLES, MAX_INNER = 2**13, 2**17  # no estimator takes more unasked
_MAX_INNER_VALUES = 2**22  # draws × points × channels
_TRIAL_SIZES = (1024, 4096)
_MANY_PAIRS = 2**27
_FINAL_INNER = 2**14  # designs that are compared share most of the bias


def _most_inner(pilots: Pilots) -> int:
    model = pilots.problem.model
    if not model.has_derivatives:
        return 2**13  # a user's log-likelihood costs far more a pair than the kernel
    if not model.fresh_draws_are_cheap:
        return 2**14
    return min(MAX_INNER, power_of_two(_MAX_INNER_VALUES / (pilots.points * model.channels)))


class Quasi(SimulatedPosteriors):
    name, needs_density = "quasi", True

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        """Wherever its draws resolve the posteriors well enough, or importance sampling does no better."""
        problem, model, most = pilots.problem, pilots.problem.model, _most_inner(pilots)
        if Importance.obstacle(problem, pilots.points):
            return True
        if problem.prior.size == 1 and model.has_derivatives:
            return False  # even a fine grid was too coarse
        draws = min(_PILOT_DRAWS, most)
        effective = pilots.effective(Quasi, draws)
        if not model.has_derivatives:
            return effective >= _WANTED_EFFECTIVE * 4 or not _importance_does_better(pilots, effective)
        if effective >= _WANTED_EFFECTIVE:
            return True
        if effective < 4 or effective * most / draws < (_ENOUGH_EFFECTIVE if model.fresh_draws_are_cheap else 8):
            return False
        if not model.fresh_draws_are_cheap or model.likelihood.discrete:
            return True
        return not _importance_does_better(pilots, effective * most / draws)

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        problem, most = pilots.problem, _most_inner(pilots)
        draws, fast = min(_PILOT_DRAWS, most), problem.model.has_derivatives
        piloted = Quasi if cls.uses_density(problem) or not problem.prior.row_count else RowByRow
        wanted = power_of_two(2 * draws * _WANTED_EFFECTIVE / pilots.effective(piloted, draws))
        inner = min(most, max(wanted, 16384 if cls.lists_outcomes else 4096 if fast else 1024))
        if not cls.uses_density(problem) and problem.prior.listed_count <= (MOST_LISTED if fast else most):
            inner = int(problem.prior.listed_count)
        noise = pilots.posteriors(piloted, draws).gain.std()
        samples = power_of_two(np.clip((noise / _WANTED_ERROR) ** 2, 2048, MAX_SAMPLES))
        return Scoring(cls, 1024 if not fast or needs_chain_rule(problem) else samples, inner)

    @classmethod
    def as_requested(cls, problem: Problem, scoring: Scoring) -> Scoring:
        scoring = super().as_requested(problem, scoring)
        if cls.uses_density(problem):
            return scoring
        return replace(scoring, inner=int(min(scoring.inner, problem.prior.listed_count)))

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return min(max(min(inner, _FEW_INNER), super().fewer_inner(inner)), _FINAL_INNER)

    @classmethod
    def for_trials(cls, scoring: Scoring) -> Scoring:
        return replace(
            scoring, samples=min(scoring.samples // 4 or 1, _TRIAL_SIZES[0]), inner=min(scoring.inner, _TRIAL_SIZES[1])
        )

    @classmethod
    def for_a_run(cls, problem: Problem, scoring: Scoring) -> Scoring:
        """The largest sizes would take a third of a run, for an error far below what tells designs apart."""
        if cls.lists_outcomes or scoring.samples * scoring.inner <= _MANY_PAIRS:
            return scoring
        return unless_asked_for(
            problem, scoring, replace(scoring.scaled(1 / 2), inner=min(scoring.inner, MAX_INNER // 2))
        )

    @classmethod
    def for_finalists(cls, problem: Problem, scoring: Scoring) -> Scoring:
        if problem.utility.inner_samples or scoring.inner == problem.prior.listed_count or cls.lists_outcomes:
            return scoring
        return replace(scoring, inner=min(scoring.inner, _FINAL_INNER))


def _importance_does_better(pilots: Pilots, effective: float) -> bool:
    try:
        own = pilots.effective(Importance, PILOT_DRAWS)
        if effective < _ENOUGH_EFFECTIVE:
            return own > effective / 2  # it can still be given more draws
        missed = pilots.posteriors(Importance, PILOT_DRAWS).means.mean()
        return own > _NEAR_NORMAL * PILOT_DRAWS and missed < _LITTLE_MISSED  # as good, and cheaper
    except UnusableOutputError:  # it reaches further into the prior's tails
        return False


class RowByRow(Quasi):
    """On the rows of a file of draws themselves, and not on a density fitted to them."""

    needs_density = False

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        problem, rows = pilots.problem, pilots.problem.prior.row_count
        if not rows or needs_chain_rule(problem):
            return False
        # More inner draws than rows would only repeat them.
        most = MOST_LISTED if problem.model.has_derivatives else _most_inner(pilots)
        draws = problem.prior.listed_count if problem.prior.listed_count <= most else min(rows, most)
        return pilots.effective(RowByRow, int(draws)) >= _WANTED_ROWS
