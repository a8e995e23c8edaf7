"""The exhaustive search of ABCdE (Algorithm 3 of the paper), with any estimator."""

import math

import numpy as np

from ..problem.problem import Problem
from ..study.choice import opening_scoring
from .batch import Batch, Work
from .lattice import Lattice
from .pool import Outcome, Pool
from .settings import GridSettings


def grid_search(problem: Problem, settings: GridSettings, rng: np.random.Generator) -> Work[Outcome]:
    table = problem.table.table("search", {})
    if problem.space.has_holds or problem.space.has_own_size or problem.space.budget:
        table.fail("method", "is grid, which cannot take a list of arms, point_bounds or a budget. Use the default.")
    lattice = Lattice(problem.space, settings.levels)
    total = lattice.size
    if total > settings.max_designs:
        size = f"{total:,}" if total < 10**12 else f"about 10^{math.log10(total):.0f}"
        table.fail(
            "max_designs",
            f"is {settings.max_designs:,}, and the grid holds {size} designs. "
            "Lower search.levels or design.points, raise the limit, or use the default method.",
        )
    scoring = opening_scoring(problem)
    done = 0
    top = Pool(np.empty(0, int), problem.probes[:0], np.empty(0), np.empty(0))
    for designs in lattice.designs():
        scored = yield Batch(designs, scoring, "search", survivors=top.evaluations, progress=done / total)
        top = (top | Pool.of(scored)).distinct(settings.finalists)
        done = done + len(designs)
    if not len(top):
        table.fail("levels", "gives a grid with no design that is allowed and can be scored. Raise it.")
    return Outcome(top, top.evaluations, converged=True)
