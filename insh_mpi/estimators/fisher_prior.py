"""What D- and A-optimality add to a design's Fisher information."""

from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Floats
from ..errors import RunError
from ..model.prior import Draws
from ..posterior.linearise import Stencil
from ..posterior.scan import warp_of
from ..seeds import Purpose, stream
from ..study.study import Problem
from .population.linearised import Linearised, own_scales

# Without a prior, this share of a typical design's information keeps singular designs in order for the search.
RIDGE = 1e-7
_TYPICAL_DRAWS, _TYPICAL_DESIGNS = 8, 8


class FisherPrior(NamedTuple):
    """Matrices are over the continuous parameters, each divided by its scale."""

    scales: Floats
    of_prior: Floats
    of_data: Floats  # the earlier points', where the updated prior does not hold it
    typical: Floats  # a typical design's information; 0 where the prior makes a ridge needless

    def in_latent(self, matrix: Floats, derivatives: Floats) -> Floats:
        relative = derivatives / self.scales[:, None]
        return relative.swapaxes(-1, -2) @ matrix @ relative


_known: WeakKeyDictionary[Problem, FisherPrior] = WeakKeyDictionary()


def has_flat_prior(problem: Problem) -> bool:
    """Whether some parameter gets no precision from its prior."""
    return problem.has_model and (bool(problem.prior.nominal) or not problem.utility.prior_information)


def fisher_prior(problem: Problem) -> FisherPrior:
    if problem not in _known:
        _known[problem] = _worked_out(problem)
    return _known[problem]


def _worked_out(problem: Problem) -> FisherPrior:
    prior, flat = problem.prior, has_flat_prior(problem)
    covariance = problem.update["first_covariance"] if flat and problem.update else prior.covariance()
    given = np.array([name not in prior.nominal for name in prior.smooth_names])
    scales = np.sqrt(np.diag(covariance))
    scales[~given] = [prior.nominal[name].scale for name in prior.smooth_names if name in prior.nominal]
    units, of_prior = np.outer(scales, scales), np.zeros_like(covariance)
    if problem.utility.prior_information:
        of_prior[np.ix_(given, given)] = np.linalg.inv((covariance / units)[np.ix_(given, given)])
    of_data = problem.update["information"] * units if flat and problem.update else np.zeros_like(units)
    return FisherPrior(scales, of_prior, of_data, _typical(problem, scales) if flat else np.zeros_like(units))


def _information(problem: Problem, draws: Draws, design: Floats) -> Floats:
    """In the parameters' own units."""
    if problem.population is not None:
        scales = own_scales(problem, draws)
        return (
            np.nan_to_num(Linearised(problem, draws).of_design(design, problem.model))
            / scales[:, None]
            / scales[..., None]
        )
    stencil = Stencil(problem.prior, draws.latent)
    return stencil.own_information(problem.prior, stencil.linearise(problem.model, design)[1])


def _typical(problem: Problem, scales: Floats) -> Floats:
    prior, space, rng = problem.prior, problem.space, stream(0, Purpose.CHECK, 26)
    draws = prior.sample(1 if prior.is_local else _TYPICAL_DRAWS, rng)
    free = warp_of(problem).points(rng.random((_TYPICAL_DESIGNS, space.free_points, len(space.factors))))
    total = np.zeros((len(scales), len(scales)))
    for design in space.near(free, rng, problem.starts):
        with problem.model.untallied(), suppress(RunError):
            total += _information(problem, draws, design).mean(axis=0) * np.outer(scales, scales) / _TYPICAL_DESIGNS
    sizes = np.diag(total)
    return total + np.diag(1e-5 * sizes + 1e-12 * (sizes.max() or 1.0))  # for a model that no design identifies
