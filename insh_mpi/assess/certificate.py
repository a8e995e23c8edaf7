"""How close to the best of its size a design surely is, by the equivalence theorem."""

import math

import numpy as np

from ..arrays import Floats
from ..problem.problem import Problem
from ..search.relaxation import relaxation_of
from ..study.choice import efficiency

_DIGITS = 10_000
_ROUNDING = 1e-5  # of numerical derivatives


def certificate(problem: Problem, design: Floats, utility: float) -> tuple[float | None, str]:
    """The efficiency bound, and a sentence on it. `utility` is the value that is stated."""
    relaxation = relaxation_of(problem, design)
    if relaxation is None or not relaxation.estimator.holds_at(design):
        return None, ""
    own = relaxation.estimator.score(design).utility
    if problem.prior.is_local or not problem.prior.names or utility <= problem.goal.at_singular:
        own = min(own, utility)  # which is free of a ridge, and of the luck of an ensemble's runs
    share = float(efficiency(problem, np.array(own), max(own, relaxation.weights.bound)))
    if math.isnan(share):
        return None, ""
    share = max(0, math.floor(_DIGITS * (share - _ROUNDING))) / _DIGITS
    grounds = [] if relaxation.is_whole else [f"a grid of {len(relaxation.points):,} points"]
    grounds += filter(None, [relaxation.estimator.rests_on])
    statement = f"It is at least {share:.2%} as efficient as any design of its size."
    return share, f"{statement} That rests on {', and on '.join(grounds)}." if grounds else statement
