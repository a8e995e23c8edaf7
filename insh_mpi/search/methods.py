"""The searches by name, and the rescoring that ends each of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import UnusableOutputError
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from ..utility.choose import choose_scoring, plain_scoring, trusted_scoring
from ..utility.estimator import Scoring
from ..utility.nested import PAPER_SAMPLES
from ..utility.pilots import Pilots
from .ace import ace_search
from .adaptive import adaptive_search
from .batch import Batch, Work, repeated
from .estimate import Estimate, estimate
from .grid import grid_search
from .mcmc import mcmc_search
from .paper import paper_search
from .pool import Outcome, Pool
from .settings import AceSettings, Settings

_SEARCHES: dict[str, Callable[[CheckedStudy, Any, np.random.Generator], Work[Outcome]]] = {
    "adaptive": adaptive_search,
    "paper": paper_search,
    "ace": ace_search,
    "mcmc": mcmc_search,
    "grid": grid_search,
}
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


def judge(study: CheckedStudy, settings: Settings, finalists: Pool) -> Work[Verdict]:
    """Choose among the finalists on fresh draws. Then value the winner on yet others, with the best estimator."""
    pilots = Pilots(study, finalists.designs[0])
    scoring = final_scoring(settings, pilots)
    batch = Batch(finalists.designs, scoring, "finalists", purpose=Purpose.FINALISTS)
    scored = yield repeated(batch, settings.final_repeats)
    utilities = scored.utility.reshape(settings.final_repeats, -1).T
    means = utilities.mean(axis=1)
    if np.isnan(means).all():
        raise UnusableOutputError(f"every finalist failed on fresh draws. {scored.failure}")
    winner = int(np.nanargmax(means))
    if not means[winner] - means[0] <= _ALIKE * study.goal.matters(means[winner], np.nanmin(means)):
        pilots = Pilots(study, finalists.designs[winner])
    best = trusted_scoring(pilots)
    value, _ = yield from estimate(study, finalists.designs[winner], best)
    doubt = scoring.estimator.distrust(study, float(np.median(scored.effective)))
    if doubt and best.estimator is not scoring.estimator:
        value = replace(value, warnings=(*value.warnings, f"In choosing the design, {doubt}"))
    return Verdict(finalists, scoring, utilities, winner, value, best)
