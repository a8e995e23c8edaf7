"""Checking a user's log-likelihood against their simulator. Where the two disagree, every estimate is wrong."""

import numpy as np
from scipy import special

from ..arrays import Floats
from ..problem.problem import Problem
from ..seeds import Purpose, stream

_PAIRS = 8192
_DECADES = 6  # of distances between the two parameters of a pair, since the data's precision is not known
_TELLING = 4.0  # log likelihood ratios beyond this count no more
_SIGNIFICANT = 6.0  # standard errors


def likelihood_notes(problem: Problem, design: Floats) -> list[str]:
    """Data are simulated from one of two nearby parameters. A true likelihood gives fair odds on which it was."""
    model = problem.model
    if not model.has_likelihood or model.has_derivatives or model.is_costly:
        return []
    prior = problem.prior
    rng = stream(0, Purpose.CHECK, 23)
    normal, moves = rng.standard_normal((2, _PAIRS, prior.size))
    angles = 10 ** (-_DECADES * rng.random((_PAIRS, 1)) ** 2) * np.pi / 2
    # Turning keeps the second a prior draw, and the pair symmetric.
    truth, other = (prior.draws(x, smooth=True) for x in (normal, np.cos(angles) * normal + np.sin(angles) * moves))
    data = model.simulate(design, truth, np.empty(0), [], int(rng.integers(2**63)))
    usable = np.flatnonzero(~np.isnan(data[0].reshape(_PAIRS, -1)[:, 0]))
    own = model.log_likelihood(design, data[:, usable], truth[usable], np.empty(0))[:, 0]
    alternative = model.log_likelihood(design, data[:, usable], other[usable], np.empty(0))[:, 0]
    misjudged = special.expit(alternative - own)
    sizes = np.clip(own - alternative, -_TELLING, _TELLING)
    excess = misjudged @ sizes / np.sqrt((misjudged * (1 - misjudged)) @ sizes**2 + _TELLING**2)
    if abs(excess) < _SIGNIFICANT:
        return []
    side = "more" if excess < 0 else "less"
    return [
        f"model.log_likelihood does not match model.simulate: it takes the data to be {side} "
        "precise than they are, so this value is wrong. Look for a variance used as an sd, or a missing factor."
    ]
