"""The closed form for a linear model with normal priors and noise, where the Laplace score is exact."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, blocks
from ..errors import InputError
from ..model.families import Normal
from ..model.pooled_normal import PooledNormal
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from .estimator import Method, Scoring
from .fisher import CLASSICAL
from .pilots import Pilots

_FEW_PARAMETERS = 12  # for which sampling is quick, and assumes nothing
_DRAWS = 4096
_DRAWS_AT_ONCE = 256
_WIDENED = 1.5  # so that the check reaches into the prior's tails
_ROUNDING = 1e-9  # relative
_OF_THE_NOISE = 1e-4


def is_large_and_normal(problem: Problem) -> bool:
    """Or one whose best designs differ so little that sampling could not rank them, as neighbours on a list do."""
    is_large = problem.prior.size > _FEW_PARAMETERS or problem.space.is_listed or bool(problem.model.correlation)
    return is_large and may_be_linear(problem)


def may_be_linear(problem: Problem) -> bool:
    prior = problem.prior
    if prior.discrete or prior.rows or not problem.model.has_derivatives:
        return False
    is_normal = all(type(family) in (Normal, PooledNormal) for family in problem.model.likelihood.families)
    return is_normal and not problem.model.is_costly


def is_linear(pilots: Pilots) -> bool:
    """Whether the tangent at the prior's centre gives the mean at every draw tried, and the noise stays as it is."""
    problem = pilots.problem
    prior = problem.prior
    rng = stream(0, Purpose.CHECK, 37)

    def outputs(latent: Floats) -> tuple[Floats, Floats]:
        draws = prior.at(latent)
        state = problem.model.state(pilots.design, draws)
        return np.hstack([*state[0::2], problem.goal.targets(prior, draws)]), np.hstack(list(state[1::2]))

    (centre,), (noise,) = outputs(np.zeros((1, prior.size)))
    derivatives = outputs(np.eye(prior.size))[0] - centre
    allowed = _ROUNDING * np.abs(derivatives).sum(axis=0)
    allowed[: len(noise)] += _OF_THE_NOISE * noise
    for _ in blocks(_DRAWS, _DRAWS_AT_ONCE):
        latent = _WIDENED * rng.standard_normal((_DRAWS_AT_ONCE, prior.size))
        means, sds = outputs(latent)
        if not ((np.abs(means - centre - latent @ derivatives) <= allowed).all() and (sds == noise).all()):
            return False
    return True


def _sized(method: Method, pilots: Pilots) -> Scoring:
    if pilots.problem.request.estimator == method.name and not is_linear(pilots):
        raise InputError(f"{pilots.problem.table.where('utility.estimator')} 'exact' needs a linear model. Use auto.")
    return Scoring(method, 2)


LINEAR = replace(
    CLASSICAL,
    name="exact",
    sizes=CLASSICAL.sizes._replace(screen=0),
    preferred=is_linear,
    sized=_sized,
    lists_outcomes=True,
    least_error=1e-6,  # of numerical derivatives
)
