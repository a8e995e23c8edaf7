"""The design that someone without a model might choose: evenly spread points, whatever the gaps and rules."""

import numpy as np

from ..arrays import Floats
from ..quasi_random import sobol
from .factor import Factor
from .schedule import in_order
from .space import Space

_DECADES = 1e4  # ratio of the bounds from which a positive factor is spread as a dilution series


def _is_logarithmic(factor: Factor) -> bool:
    return not factor.discrete and 0 < _DECADES * factor.lower <= factor.upper


def _spread(factor: Factor, shares: Floats) -> Floats:
    if _is_logarithmic(factor):
        return factor.snap(factor.lower * (factor.upper / factor.lower) ** shares)
    return factor.spread(np.minimum(shares, 1 - 1e-16))


def _varied(space: Space) -> list[int]:
    return [k for k, factor in enumerate(space.one_arm.factors) if not factor.per_arm]


def even_name(space: Space, design: Floats) -> str:
    """Empty if a point has no factor of its own, or if even points would not be allowed."""
    if space.is_listed:
        return ""
    if any(unit.schedule.bounds or unit.schedule.is_held[_varied(space)].any() for unit in space.units):
        return ""
    factors = [space.one_arm.factors[k] for k in _varied(space)]
    name = "evenly spaced points" if len(factors) == 1 and not factors[0].labels else "evenly spread points"
    name += " on a log scale" * any(map(_is_logarithmic, factors))
    name += " for each response" * bool(space.responses) + " in each arm" * (len(space.arms_of(design)) > 1)
    return name if factors else ""


def even_design(space: Space, design: Floats, count: int, inset: bool) -> Floats:
    """With the arms of `design`, and `count` points in each schedule. With `inset`, none lies on a bound."""
    own = space.one_arm
    varied = _varied(space)
    if len(varied) > 1:
        shares = sobol(count, len(varied), np.random.default_rng(0))
    else:
        shares = (np.linspace(0, 1, count) if count > 1 and not inset else (np.arange(count) + 0.5) / count)[:, None]
    points = np.tile(space.factor_values(design[0]), (count, 1))
    for k, column in zip(varied, shares.T, strict=True):
        points[:, k] = _spread(own.factors[k], column)
    if own.mixture and own.mixture.columns[0] in varied:
        uniform = shares[:, [varied.index(k) for k in own.mixture.columns]]
        points = own.snapped(own.mixture.spread(points, uniform))
    whole = np.repeat(design[[rows.start for rows in space.schedules_of(design)], None], count, axis=1)
    space.factor_values(whole)[..., varied] = points[:, varied]
    return in_order(whole.reshape(-1, design.shape[1]))
