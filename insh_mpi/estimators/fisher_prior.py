"""What a classical criterion adds to a design's Fisher information."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import RunError
from ..posterior.scan import warp_of
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from .information import Information

# Without a prior, this share of a typical design's information keeps singular designs in order for the search.
RIDGE = 1e-7
_SCALE_DRAWS = 1024
_TYPICAL_DRAWS = 8
_TYPICAL_DESIGNS = 8


class FisherPrior(NamedTuple):
    """Matrices are over the continuous parameters, each divided by its scale."""

    scales: Floats
    of_prior: Floats
    of_data: Floats  # the earlier points', where the updated prior does not hold it
    typical: Floats  # a typical design's information; 0 where the prior makes a ridge needless


@per_problem
def known_precision(problem: Problem) -> FisherPrior:
    prior = problem.first_prior if problem.has_flat_prior else problem.prior
    covariance = prior.covariance()
    given = np.array([name not in prior.nominal for name in prior.smooth_names])
    # Only units, so they come from draws: a Cauchy prior has no sd.
    scales = prior.matrix(prior.sample(_SCALE_DRAWS, stream(0, Purpose.CHECK, 40)), prior.smooth_names).std(axis=0)
    scales = np.where(scales > 0, scales, np.sqrt(np.diag(covariance)))
    scales[~given] = [prior.nominal[name].scale for name in prior.smooth_names if name in prior.nominal]
    units = np.outer(scales, scales)
    of_prior = np.zeros_like(units)
    if problem.goal.prior_information:
        of_prior[np.ix_(given, given)] = np.linalg.inv((covariance / units)[np.ix_(given, given)])
    of_data = np.zeros_like(units) if problem.earlier_information is None else problem.earlier_information * units
    return FisherPrior(scales, of_prior, of_data, np.zeros_like(units))


@per_problem
def fisher_prior(problem: Problem, information: type[Information]) -> FisherPrior:
    """With what a ridge needs, where the prior is flat."""
    known = known_precision(problem)
    return known._replace(typical=_typical(problem, information, known.scales)) if problem.has_flat_prior else known


def _typical(problem: Problem, information: type[Information], scales: Floats) -> Floats:
    space = problem.space
    rng = stream(0, Purpose.CHECK, 26)
    draws = problem.prior.sample(1 if problem.prior.is_local else _TYPICAL_DRAWS, rng)
    free = warp_of(problem).points(rng.random((_TYPICAL_DESIGNS, space.free_points, len(space.factors))))
    total = np.zeros((len(scales), len(scales)))
    for design in space.near(free, rng, problem.starts):
        with suppress(RunError):
            own = information.roughly(problem, draws, design).mean(axis=0)
            total += own * np.outer(scales, scales) / _TYPICAL_DESIGNS
    sizes = np.diag(total)
    return total + np.diag(1e-5 * sizes + 1e-12 * (sizes.max() or 1.0))  # for a model that no design identifies
