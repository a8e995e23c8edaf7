"""Posteriors that rest on one row of a long list, such as of stored runs, which then limits what they can teach."""

import numpy as np

from ..arrays import Floats
from ..model.prior import Draws
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from .double_sum import DoubleSum
from .estimator import Correction, Scoring

_FEW_ROWS = 10  # under a typical posterior
_SMALL_SHARE = 0.05  # of the list; a choice among a few models is meant to be settled
_SIGNS = 8
_SATURATED = (
    "each posterior rests on about {:.2g} of the {:,} rows or values that the prior lists. If nothing else can be, "
    "that is right. If they are a sample, such as stored runs, the value is biased by more than its standard error "
    "shows, and good designs score alike. Give far more of them, or distributions for the parameters behind them."
)


def saturation_note(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    """Each row gets random signs. The square of a sign's posterior mean then averages Σ p², over the rows' shares p."""
    counts = problem.prior.level_counts
    longest = max(counts, default=0)
    few = min(_FEW_ROWS, _SMALL_SHARE * longest)
    if few <= 1:
        return Correction()
    rng = stream(0, Purpose.CHECK, 56)
    signs = rng.choice([-1.0, 1.0], (longest, _SIGNS))

    def features(draws: Draws, state: Floats) -> Floats:
        return signs[draws.latent[:, counts.index(longest)].astype(np.intp)]

    posteriors, weights = DoubleSum.some_posteriors(problem, scoring, design, rng, features)
    effective = 1 / (weights @ np.mean(posteriors.means**2, axis=1))
    return Correction(notes=[_SATURATED.format(effective, longest)] if effective < few else [])
