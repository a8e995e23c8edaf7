"""Choosing among a search's finalists on fresh draws, and valuing the winner."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import UnusableOutputError
from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..estimators.sums import at_effort
from ..problem.problem import Problem
from ..search.batch import Batch, Scored, Work, repeated
from ..search.methods import final_repeats, final_scoring
from ..search.pool import Outcome, Pool
from ..search.settings import AdaptiveSettings, Settings
from ..seeds import Purpose
from ..study.choice import trusted_scoring
from .estimate import Estimate, estimate

_ENOUGH_TO_RACE = 4  # finalists. Fewer take two repeats to show the noise
_NOISE_ALLOWED = 3  # sds
_LEAST_LEAD = 0.1  # of the difference that matters
_CLEAR_LEAD = 2  # standard errors of one score
_ALIKE = 5  # differences that matter, within which one choice of estimator serves two designs


@dataclass(frozen=True)
class Verdict:
    finalists: Pool
    scoring: Scoring
    utilities: Floats  # (finalist, repeat)
    winner: int
    estimate: Estimate
    trusted: Scoring  # behind the estimate
    sds: Floats  # that came with it, if any


def _rescored(problem: Problem, settings: Settings, finalists: Pool, scoring: Scoring) -> Work[tuple[Floats, Scored]]:
    """(finalist, repeat). In the default search, those with no hope after the first repeat get no more."""
    utilities = np.full((len(finalists), settings.final_repeats), np.nan)

    def rescore(rows: Ints, repeats: range) -> Work[Scored]:
        batch = repeated(Batch(finalists.designs[rows], scoring, "finalists", purpose=Purpose.FINALISTS), len(repeats))
        scored = yield replace(batch, draws=batch.draws + repeats.start)
        utilities[rows, repeats.start : repeats.stop] = scored.utility.reshape(len(repeats), -1).T
        return scored

    rows: Ints = np.arange(len(finalists))
    repeats = range(final_repeats(settings, scoring))
    is_default = isinstance(settings, AdaptiveSettings)
    first = 1 if len(rows) >= _ENOUGH_TO_RACE else 2
    if is_default and len(rows) > 1 and len(repeats) > first and not scoring.method.is_rough:
        scored = yield from rescore(rows, repeats[:first])
        rows = _contenders(problem, np.column_stack([finalists.utility, utilities[:, :first]]))
        repeats = repeats[first:]
        if len(rows) == 1:
            return utilities, scored
    return utilities, (yield from rescore(rows, repeats))


def _contenders(problem: Problem, scores: Floats) -> Ints:
    """The leader, and any that could beat it by enough to count. `scores` are the search's, and then fresh ones."""
    afresh = scores[:, 1:].mean(axis=1)
    if np.isnan(afresh).any():
        return np.arange(len(afresh))
    noise = np.sqrt(np.diff(scores, axis=1).var(axis=0, ddof=1).mean() / (scores.shape[1] - 1))
    leader = afresh.argmax()
    enough = _LEAST_LEAD * problem.goal.matters(afresh[leader], afresh.min())
    return np.union1d(leader, np.flatnonzero(afresh + _NOISE_ALLOWED * noise > afresh[leader] + enough))


def judge(problem: Problem, settings: Settings, outcome: Outcome) -> Work[Verdict]:
    """Choose among the finalists on fresh draws. Then value the winner on yet others, with the best estimator."""
    finalists = outcome.finalists
    pilots = outcome.pilots or Pilots(problem, finalists.designs[0])
    scoring = final_scoring(settings, pilots)
    utilities, scored = yield from _rescored(problem, settings, finalists, scoring)
    done = ~np.isnan(utilities).all(axis=0)
    means = utilities[:, done].mean(axis=1) if done.any() else utilities[:, 0]  # NaN for the failed and the dropped
    if np.isnan(means).all():
        raise UnusableOutputError(f"every finalist failed on fresh draws. {scored.failure}")
    winner = int(np.nanargmax(means))
    if (
        scoring.method.cheaper
        and means[winner] - means[0] < _CLEAR_LEAD * scored.standard_error[winner] / done.sum() ** 0.5
    ):
        winner = 0  # the search's choice rests on far more simulations
    first = utilities[:, 0]
    alike = _ALIKE * problem.goal.matters(means[winner], float(np.nanmin(first)))
    if not first[winner] - first[0] <= max(alike, float(np.nanmin(scored.standard_error))):
        pilots = Pilots(problem, finalists.designs[winner])
    best = trusted_scoring(pilots.at(finalists.designs[winner]))
    best = best.cut_unless_asked_for(best.method.sizes.result, problem)
    effective = float(np.median(scored.effective))
    surer = at_effort(problem, best, settings.effort, effective)
    value, repeats = yield from estimate(problem, finalists.designs[winner], surer, best.final_repeats(settings.effort))
    warning = scoring.estimator.warning(problem, scoring.method, effective)
    if warning and best.method != scoring.method and warning not in value.warnings:
        value = replace(value, warnings=(*value.warnings, f"In choosing the design, {warning}"))
    return Verdict(finalists, scoring, utilities, winner, value, best, repeats.sds)
