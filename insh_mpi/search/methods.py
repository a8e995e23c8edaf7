"""The searches by name, and the rescoring that ends each of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import UnusableOutputError
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from ..utility.choose import choose_scoring, plain_scoring, trusted_scoring
from ..utility.estimator import Scoring
from ..utility.nested import PAPER_SAMPLES
from ..utility.pilots import Pilots
from .ace import ace_search
from .adaptive import adaptive_search
from .batch import Batch, Scored, Work, repeated
from .estimate import Estimate, estimate
from .grid import grid_search
from .mcmc import mcmc_search
from .paper import paper_search
from .pool import Outcome, Pool
from .settings import AceSettings, AdaptiveSettings, Settings

_SEARCHES: dict[str, Callable[[CheckedStudy, Any, np.random.Generator], Work[Outcome]]] = {
    "adaptive": adaptive_search,
    "paper": paper_search,
    "ace": ace_search,
    "mcmc": mcmc_search,
    "grid": grid_search,
}
_ENOUGH_TO_RACE, _NOISE_ALLOWED, _WORTH_CHOOSING = 4, 3, 0.1  # finalists; sds; of the difference that matters
_ALIKE = 5  # differences that matter, within which one choice of estimator serves two designs


@dataclass(frozen=True)
class Verdict:
    finalists: Pool
    scoring: Scoring
    utilities: Floats  # (finalist, repeat)
    winner: int
    estimate: Estimate
    trusted: Scoring  # behind the estimate


def start_search(study: CheckedStudy, algorithm: str, settings: Settings, seed: int) -> Work[Outcome]:
    return _SEARCHES[algorithm](study, settings, stream(seed, Purpose.PROPOSE))


def final_scoring(settings: Settings, pilots: Pilots) -> Scoring:
    if isinstance(settings, AceSettings):
        return plain_scoring(pilots.study, settings.final_samples or PAPER_SAMPLES)
    chosen = choose_scoring(pilots)
    scoring = chosen.estimator.for_finalists(pilots.study, chosen)
    return scoring.with_samples(settings.final_samples or max(scoring.samples, scoring.estimator.least_final_samples))


def _rescored(
    study: CheckedStudy, settings: Settings, finalists: Pool, scoring: Scoring
) -> Work[tuple[Floats, Scored]]:
    """(finalist, repeat). In the default search, those with no hope after the first repeat get no more."""
    utilities = np.full((len(finalists), settings.final_repeats), np.nan)

    def rescore(rows: Ints, repeats: range) -> Work[Scored]:
        batch = repeated(Batch(finalists.designs[rows], scoring, "finalists", purpose=Purpose.FINALISTS), len(repeats))
        scored = yield replace(batch, draws=batch.draws + repeats.start)
        utilities[rows, repeats.start : repeats.stop] = scored.utility.reshape(len(repeats), -1).T
        return scored

    rows: Ints = np.arange(len(finalists))
    repeats, is_default = range(settings.final_repeats), isinstance(settings, AdaptiveSettings)
    if is_default and len(rows) >= _ENOUGH_TO_RACE and len(repeats) > 1 and not scoring.estimator.is_rough:
        scored = yield from rescore(rows, repeats[:1])
        rows, repeats = _contenders(study, finalists.utility, utilities[:, 0]), repeats[1:]
        if len(rows) == 1:
            return utilities, scored
    return utilities, (yield from rescore(rows, repeats))


def _contenders(study: CheckedStudy, in_search: Floats, afresh: Floats) -> Ints:
    """The leader, and any that could beat it by enough to count. Two sets of draws show how noisy differences are."""
    if np.isnan(afresh).any():
        return np.arange(len(afresh))
    noise, leader = (afresh - in_search).std(ddof=1), afresh.argmax()
    enough = _WORTH_CHOOSING * study.goal.matters(afresh[leader], afresh.min())
    return np.union1d(leader, np.flatnonzero(afresh + _NOISE_ALLOWED * noise > afresh[leader] + enough))


def judge(study: CheckedStudy, settings: Settings, outcome: Outcome) -> Work[Verdict]:
    """Choose among the finalists on fresh draws. Then value the winner on yet others, with the best estimator."""
    finalists = outcome.finalists
    pilots = outcome.pilots or Pilots(study, finalists.designs[0])
    scoring = final_scoring(settings, pilots)
    utilities, scored = yield from _rescored(study, settings, finalists, scoring)
    done = ~np.isnan(utilities).all(axis=0)
    means = utilities[:, done].mean(axis=1) if done.any() else utilities[:, 0]  # NaN for the failed and the dropped
    if np.isnan(means).all():
        raise UnusableOutputError(f"every finalist failed on fresh draws. {scored.failure}")
    winner = int(np.nanargmax(means))
    first = utilities[:, 0]
    alike = _ALIKE * study.goal.matters(means[winner], float(np.nanmin(first)))
    if not first[winner] - first[0] <= max(alike, float(np.nanmin(scored.standard_error))):
        pilots = Pilots(study, finalists.designs[winner])
    best = trusted_scoring(pilots.at(finalists.designs[winner]))
    best = best.estimator.for_a_run(study, best)
    value, _ = yield from estimate(study, finalists.designs[winner], best)
    doubt = scoring.estimator.distrust(study, float(np.median(scored.effective)))
    if doubt and best.estimator is not scoring.estimator:
        value = replace(value, warnings=(*value.warnings, f"In choosing the design, {doubt}"))
    return Verdict(finalists, scoring, utilities, winner, value, best)
