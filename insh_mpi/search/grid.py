"""The exhaustive search of ABCdE (Algorithm 3 of the paper), with any estimator."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..design.space import Space
from ..study.study import CheckedStudy
from ..utility.choose import opening_scoring
from .batch import Batch, Work
from .pool import Outcome, Pool
from .settings import GridSettings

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


def grid_search(study: CheckedStudy, settings: GridSettings, rng: np.random.Generator) -> Work[Outcome]:
    table, levels = study.table.table("search", {}), grid_levels(study.space, settings.levels)
    total = grid_size(study.space, levels)
    if total > settings.max_designs:
        size = f"{total:,}" if total < 10**12 else f"about 10^{math.log10(total):.0f}"
        table.fail(
            "max_designs",
            f"is {settings.max_designs:,}, and the grid holds {size} designs. "
            "Lower search.levels or design.points, raise the limit, or use the default method.",
        )
    scoring, done = opening_scoring(study), 0
    top = Pool(np.empty(0, int), study.probes[:0], np.empty(0), np.empty(0))
    for designs in grid_designs(study.space, levels):
        scored = yield Batch(designs, scoring, "search", survivors=top.evaluations, progress=done / total)
        top, done = (top | Pool.of(scored)).distinct(settings.finalists), done + len(designs)
    if not len(top):
        table.fail("levels", "gives a grid with no design that is allowed and can be scored. Raise it.")
    return Outcome(top, top.evaluations, converged=True)
