"""A design's utility with a standard error, from independent repeats."""

import math
import textwrap
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..defaults import REPEATS
from ..errors import UnusableOutputError
from ..estimators.estimator import Correction, Scoring
from ..history.assessment import Assessment
from ..model.failures import NATS_A_LOST_DRAW
from ..problem.problem import Problem
from ..search.batch import Batch, Scored, Work, repeated
from ..seeds import Purpose
from .audit import audit
from .own_likelihood import rng_notes
from .prior_error import prior_error

_FEW_REPEATS = 4
_EXAMPLE_LENGTH = 400
_NOTABLE_MISS = 0.03
_NOTABLE_BIAS = 0.01  # nats
_NATS_A_MISS = 2  # the bias of a share of the posterior that is missed, at most
_ROUNDING = 2e-6  # of the float32 kernel, relative to the utility


@dataclass(frozen=True)
class Estimate(Assessment):
    """What `evaluate` returns."""

    utility: float
    standard_error: float
    estimator: str
    seconds: float  # the median for one repeat
    warnings: tuple[str, ...]
    repeats: int = 1  # that were made


class Repeats(NamedTuple):
    utilities: Floats
    common_error: float  # that they all share
    sds: Floats  # of the parameters afterwards, if the scores came with them


def estimate(
    problem: Problem, design: Floats, scoring: Scoring, repeats: int = REPEATS, purpose: Purpose = Purpose.ESTIMATE
) -> Work[tuple[Estimate, Repeats]]:
    batch = repeated(Batch(design[None], scoring, "estimate", purpose=purpose), repeats)
    scored = yield batch
    if scored.failure:
        raise UnusableOutputError(scored.failure)
    utility = float(scored.utility.mean())
    error = float(scored.utility.std(ddof=1)) if repeats > 1 else 0.0
    if repeats < _FEW_REPEATS:
        error = max(error, float(scored.standard_error.mean()))
    error /= np.sqrt(repeats)
    if scoring.inner >= 4 and scoring.method.halving_shows_bias:
        # Quasi-random noise is so small that the bias of a finite inner sample can matter. That bias is about the
        # change seen on halving the sample, so the change counts as error too.
        some = max(1, repeats // 4)
        halved = yield repeated(replace(batch, designs=design[None], scoring=scoring.halved()), some)
        change = np.nan_to_num(np.mean(halved.utility - scored.utility[:some]))
        error = float(np.linalg.norm([error, change, _ROUNDING * utility]))
    if repeats > 1 and (share := problem.model.stored_share(scoring.samples)):
        # Repeats on the same stored simulations agree better than they should. Those simulations' own error is added.
        spread = float(scored.standard_error.mean())
        if share <= 0.5 and repeats >= _FEW_REPEATS:
            spread = float(scored.utility.std(ddof=1)) / (1 - share) ** 0.5
        error = math.hypot(error, spread * share**0.5)
    check = audit(problem, design, utility)
    lost, lost_notes = _lost_draws(problem, scored, check.lost)
    of_rows, row_notes = prior_error(problem, design, scoring, utility)
    nats = math.hypot(NATS_A_LOST_DRAW * lost, _NATS_A_MISS * scoring.missed, scoring.method.least_error)
    error = math.hypot(error, check.error, of_rows, scored.bias, nats * problem.goal.scale(utility))
    warning = scoring.estimator.warning(problem, scoring.method, float(np.median(scored.effective)))
    correct = scoring.method.correction
    shift, own_error, own_notes = correct(problem, scoring, design, utility) if correct else Correction()
    warnings = [warning] if warning and not rng_notes(problem) else []  # it would tell of a bias on the wrong side
    warnings += [*own_notes, *_missed_modes(scoring), *check.warnings, *lost_notes, *row_notes]
    if scored.bias > _NOTABLE_BIAS * problem.goal.scale(utility):
        warnings.append(scoring.method.bias_note.format(f"{scored.bias:.2g} {problem.goal.unit}".strip()))
    warnings += problem.population.notes(is_singular=math.isnan(own_error))
    shift = shift + check.shift
    error = math.hypot(error, own_error)
    seconds = float(np.median(scored.seconds))
    value = Estimate(utility + shift, error, str(scoring), seconds, tuple(warnings), repeats)
    return value, Repeats(scored.utility + shift, math.hypot(check.error, own_error), scored.sds)


def _missed_modes(scoring: Scoring) -> list[str]:
    if scoring.missed <= _NOTABLE_MISS:
        return []
    return [
        f"the posteriors have many modes or long curved ridges, and importance sampling misses about "
        f"{scoring.missed:.0%} of each. The value may be too high, which the standard error allows for."
    ]


def _lost_draws(problem: Problem, scored: Scored, in_the_check: float) -> tuple[float, list[str]]:
    """The share of the prior at which the model fails, and a note if there is any."""
    tried = scored.failures.tried
    share, example = problem.model.lost_in_preparing
    share = max(share, in_the_check)
    if scored.failures.count:
        share = max(share, scored.failures.lost / max(tried, 1))
        example = scored.failures.example
    elif not share:
        return 0.0, []
    amount = f"{100 * share:.2g}% (1 in {1 / share:,.0f})" if share > 1e-6 else f"under 1 in {max(tried, 1):,.0f}"
    fate = "left out" if scored.failures.count else "left out, or filled in by the stand-in"
    example = example and f" For example: {textwrap.shorten(example, _EXAMPLE_LENGTH, placeholder=' ...')}"
    return share, [f"the model fails on {amount} of the prior's draws, which are {fate}.{example}"]
