"""The closed form for a linear model with normal priors and noise, where the Laplace score is exact."""

from typing import ClassVar

import numpy as np

from ..arrays import Floats, blocks
from ..errors import InputError
from ..model.families import Normal
from ..seeds import Purpose, stream
from ..study.study import Problem
from .estimator import Scoring
from .laplace import Laplace
from .pilots import Pilots

_FEW_PARAMETERS = 12  # for which sampling is quick, and assumes nothing
_DRAWS, _DRAWS_AT_ONCE = 4096, 256
_WIDENED = 1.5  # so that the check reaches into the prior's tails
_ROUNDING = 1e-9  # relative
_OF_THE_NOISE = 1e-4


def _is_linear(problem: Problem, design: Floats) -> bool:
    """Whether the tangent at the prior's centre gives the mean at every draw tried, and the noise stays as it is."""
    prior, model, rng = problem.prior, problem.model, stream(0, Purpose.CHECK, 37)

    def outputs(latent: Floats) -> tuple[Floats, Floats]:
        draws = prior.at(latent)
        state = model.state(design, draws)
        targets = [problem.utility.targets(prior, draws)] if problem.goal.sums_variances else []
        return np.hstack([*state[0::2], *targets]), np.hstack(list(state[1::2]))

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


class Linear(Laplace):
    name, lists_outcomes, screen_samples = "exact", True, 0
    usual_sizes: ClassVar[tuple[int, ...]] = (2,)
    least_error = 1e-6  # of numerical derivatives

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        if fault := super().obstacle(problem, points):
            return fault
        prior, model = problem.prior, problem.model
        plain_prior = prior.size > _FEW_PARAMETERS and not (prior.discrete or prior.rows or prior.nominal)
        plain_noise = all(type(family) is Normal for family in model.likelihood.families)
        suited = plain_prior and plain_noise and not model.is_costly and not problem.goal.by_fisher_information
        return None if suited else "needs data with few possible outcomes, or a large linear model"

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        with pilots.problem.model.untallied():
            return _is_linear(pilots.problem, pilots.design)

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        if pilots.problem.utility.estimator == cls.name and not cls.preferred(pilots):
            raise InputError(
                f"{pilots.problem.table.where('utility.estimator')} 'exact' needs a linear model. Use auto."
            )
        return super().sized(pilots)

    @classmethod
    def distrust(cls, problem: Problem, effective: float) -> str | None:
        return None
