"""Checking a user's simulator, and their log-likelihood against it. Where either is wrong, so is every estimate."""

from contextlib import suppress

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import RunError
from ..executor import Arrays, executor
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream

_PAIRS = 8192
_DECADES = 6  # of distances between the two parameters of a pair, since the data's precision is not known
_TELLING = 4.0  # log likelihood ratios beyond this count no more
_SIGNIFICANT = 6.0  # standard errors


def likelihood_notes(problem: Problem, design: Floats) -> list[str]:
    """Data are simulated from one of two nearby parameters. A true likelihood gives fair odds on which it was."""
    model = problem.model
    if model.is_costly or not any(function.key == "model.log_likelihood" for function in problem.functions):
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


@per_problem
def rng_notes(problem: Problem) -> list[str]:
    def measure() -> Arrays:
        with suppress(RunError):  # at a design that nobody asked about
            return {"ignores": np.array(problem.model.ignores_rng())}
        return {"ignores": np.array(False)}

    found = executor().remember("rng", measure, "checking the model") if problem.model.is_costly else measure()
    if not found["ignores"]:
        return []
    return [
        f"rng has no effect on {problem.model.key}: the same parameters always give the same data. Unless the data "
        "have no noise, this value is wrong, and may be far too high. Draw from rng, or take any seed from it, "
        "as in seed=rng.integers(2**31)."
    ]
