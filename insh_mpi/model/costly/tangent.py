"""A stand-in that is linear in the parameters, from two curves for each. It serves for derivatives alone."""

import numpy as np

from ...arrays import Floats, central_pattern
from ...executor import Arrays
from .emulator import Emulator
from .grid import find_grid
from .solves import SolvedModel
from .stand_in import NoiseUnits

ROUNDS = (4, 10)  # of solves at its few draws, the final checks included
_STEP = 0.4  # in sds of the prior, which is narrow
_COUPLED = 0.1  # difference in noise sds between a point among others and the same point on the grid


def tangent(model: SolvedModel) -> Arrays:
    """As `Builder.build`, for a design of one factor. Nothing, if the model needs more care."""
    prior = model.prior
    seen = dict[float, Floats]()
    draws = prior.at(_STEP * central_pattern(prior.size))
    probe, real = model.first_trial(draws)
    sizes = np.nanmedian(np.abs(real).max(axis=2), axis=1)
    units = NoiseUnits(model.likelihood, prior, sizes)

    def solve(times: Floats) -> Floats:
        curves = units.of(model.solved(times[:, None], draws, "finding where the curves bend"))
        seen.update(zip(times.tolist(), curves.T, strict=True))
        return curves

    grid, _ = find_grid(model.space.factors[0], model.breaks, solve, probe[:, 0])
    curves, gridded = (np.array([seen[time] for time in times.tolist()]).T for times in (grid.times, probe[:, 0]))
    if np.isnan(curves).any() or not np.abs(gridded - units.of(real)).max() < _COUPLED:
        return {}
    emulator = Emulator({"degree": np.array(1)}).fitted(draws.latent, curves.swapaxes(0, 1))
    account = f"The stand-in is the model's tangent, from {len(draws)} curves at {len(grid.times)} values."
    facts = {"pointwise": True, "account": account, "lost": 0.0, "failure": "", "sizes": sizes}
    of_grid = {"times": grid.times, "panels": grid.panels, "undefined": np.zeros(len(grid.times), bool)}
    return emulator.arrays | of_grid | {name: np.array(value) for name, value in facts.items()}
