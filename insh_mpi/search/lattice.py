"""Designs whose points lie on a grid."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..design.space import Space

_BLOCK = 4096


def grid_levels(space: Space, levels: int) -> list[Floats]:
    """Up to `levels` allowed values of each factor. With 0, a stepped factor keeps all of its own."""
    return [
        factor.starts
        if factor.discrete and not 0 < levels < len(factor.starts)
        else np.unique(factor.snap(np.linspace(factor.lower, factor.upper, levels or 21)))
        for factor in space.free_factors
    ]


def grid_size(space: Space, levels: list[Floats]) -> int:
    """How many designs `grid_designs` has to look at."""
    sites = math.prod(map(len, levels))
    return math.comb(sites if space.has_gap else sites + space.free_points - 1, space.free_points)


def grid_designs(space: Space, levels: list[Floats]) -> Iterator[Floats]:
    """Every allowed design on the grid, once, in blocks."""
    sites = np.array(list(itertools.product(*levels)))
    choose = itertools.combinations if space.has_gap else itertools.combinations_with_replacement
    choices = choose(range(len(sites)), space.free_points)
    while block := list(itertools.islice(choices, _BLOCK)):
        free = sites[np.array(block)]
        for k, factor in enumerate(space.factors):
            free = free[factor.keeps_gap(np.sort(free[..., k]))]
        if len(free := free[np.array([space.permits(design) for design in free], dtype=bool)]):
            yield space.complete(free)
