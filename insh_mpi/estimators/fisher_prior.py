"""What a classical criterion adds to a design's Fisher information."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, transposed
from ..errors import RunError
from ..posterior.differences import steps_of
from ..posterior.scan import typical_designs
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from .information import Information

# Without a prior, this share of a typical design's information keeps singular designs in order for the search.
RIDGE = 1e-7
_SCALE_DRAWS = 1024
_TYPICAL_DRAWS = 8
_ABOVE_ERROR = 1000  # times the derivatives' relative error
_FLOOR_RANGE = (3e-7, 3e-3)


def root_of(matrices: Floats) -> Floats:
    """R, whose R Rᵀ they are, though they be singular."""
    sizes = np.sqrt(np.einsum("...ii->...i", matrices))[..., None] + 1e-300
    values, directions = np.linalg.eigh(matrices / sizes / sizes.swapaxes(-1, -2))
    return sizes * directions * np.sqrt(np.where(values > 1e-13, values, 0))[..., None, :]


class FisherPrior(NamedTuple):
    """Matrices are in *scaled* coordinates w, which have no units: the continuous parameters are `axes` @ w."""

    axes: Floats  # lower triangular
    of_prior: Floats
    of_data: Floats  # the earlier points', where the updated prior does not hold it, and an earlier study's
    typical: Floats  # a typical design's information; 0 where the prior makes a ridge needless

    def scaled(self, changes: Floats) -> Floats:
        """From changes of the parameters, as (draw, parameter, change)."""
        # Reversed, the matrix is upper triangular, and so is solved without pivoting, whatever its scales.
        return np.linalg.solve(self.axes[::-1, ::-1], changes[:, ::-1])[:, ::-1]


@per_problem
def known_precision(problem: Problem) -> FisherPrior:
    prior = problem.first_prior if problem.has_flat_prior else problem.prior
    covariance = prior.covariance()
    given = np.array([name not in prior.nominal for name in prior.smooth_names])
    # Only units, so they come from draws: a Cauchy prior has no sd.
    scales = prior.matrix(prior.sample(_SCALE_DRAWS, stream(0, Purpose.CHECK, 40)), prior.smooth_names).std(axis=0)
    scales = np.where(scales > 0, scales, np.sqrt(np.diag(covariance)))
    axes = np.diag(scales)
    axes[np.ix_(~given, ~given)] = prior.nominal_axes
    of_prior = np.zeros_like(axes)
    if problem.goal.prior_information:
        block = np.ix_(given, given)
        of_prior[block] = np.linalg.inv(covariance[block] / np.outer(scales, scales)[block])
    of_data = np.zeros_like(axes)
    for own in (problem.earlier_roots if problem.has_flat_prior else None, problem.given_roots):
        if own is not None:
            roots = axes.T @ own
            of_data += roots @ roots.T
    return FisherPrior(axes, of_prior, of_data, np.zeros_like(axes))


@per_problem
def fisher_prior(problem: Problem, information: type[Information]) -> FisherPrior:
    """With what a ridge needs, where the prior is flat."""
    known = known_precision(problem)
    return known._replace(typical=_typical(problem, information, known.axes)) if problem.has_flat_prior else known


def _typical(problem: Problem, information: type[Information], axes: Floats) -> Floats:
    draws = problem.prior.sample(1 if problem.prior.is_local else _TYPICAL_DRAWS, stream(0, Purpose.CHECK, 41))
    designs = typical_designs(problem)
    total = np.zeros_like(axes)
    for design in designs:
        with suppress(RunError):
            roots = axes.T @ information.roughly(problem, draws, design)
            total += (roots @ transposed(roots)).mean(axis=0) / len(designs)
    # For a model that no design identifies, a floor well above what the derivatives' errors seem to tell.
    floor = np.clip(_ABOVE_ERROR * steps_of(problem).error, *_FLOOR_RANGE)
    sizes = np.diag(total)
    return total + np.diag(np.where(sizes > 0, floor**2 * sizes, 1e-12 * (sizes.max() or 1.0)))
