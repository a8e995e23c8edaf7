"""What the default search takes from a problem's structure: a start from optimal weights, and an early end."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..estimators.estimator import Scoring
from ..problem.problem import Problem
from ..study.choice import can_refine, cheap_scoring
from ..study.combinations import SCREENING, allows
from . import sizes
from .batch import Work
from .convergence import has_few_rows
from .exchange import MOST_LEVELS
from .pool import Pool
from .relaxation import relaxation_of
from .restarts import Search, has_quick_starts

_NOTHING_LEFT = 1e-4  # nats


def shortfall(problem: Problem, design: Floats) -> float:
    """How much more the design must gain to leave next to nothing of the bound. Infinite without a sure one."""
    relaxation = relaxation_of(problem, design)
    if relaxation is None or not relaxation.is_sure:
        return np.inf
    bound = relaxation.weights.bound
    return bound - _NOTHING_LEFT * problem.goal.scale(bound) - relaxation.estimator.score(design).utility


def is_proven(problem: Problem, pool: Pool) -> bool:
    return len(pool) > 0 and not has_few_rows(problem.prior) and shortfall(problem, pool.designs[0]) <= 0


def _screen(problem: Problem) -> Scoring | None:
    return cheap_scoring(problem) if allows(problem, SCREENING) else None


def from_weights(search: Search) -> Work[Pool | None]:
    """Adds the rounded weights to the search's starts. If refining it reaches the bound, that is returned."""
    problem = search.problem
    space = problem.space
    scoring = _screen(problem)
    if scoring is None or space.allocation or (relaxation := relaxation_of(problem, problem.probes[0])) is None:
        return None
    rounded = space.near(relaxation.rounded(space, problem.probes[0])[None], search.rng)
    search.starts = np.concatenate([search.starts, rounded])
    if not relaxation.is_sure or search.evolution.generations_left < sizes.FEWEST_GENERATIONS:
        return None
    stage = search.stages.new("screen", scoring, 0, "explore cheaply")
    pool = Pool.of((yield search.evolution.score(stage, search.starts)))
    if len(pool) and can_refine(problem, scoring.method):
        search.evolution.select(pool, len(pool))
        pool |= yield from search.refined(stage, pool.designs, pool.evaluations)
        search.starts = np.concatenate([problem.starts, pool.designs[:1]])
    return search.evolution.select(pool, 1) if is_proven(problem, pool) else None


def is_large_and_discrete(search: Search) -> bool:
    """Then exchanges end at a local optimum, each start takes long, and there are too many for two to agree."""
    problem = search.problem
    space = problem.space
    scoring = _screen(problem)
    is_large = search.stages.coordinates > sizes.LARGE_DISCRETE and not any(x.smooth for x in space.factors)
    if scoring is None or not is_large or space.rule or space.has_ties:
        return False
    relaxation = relaxation_of(problem, problem.probes[0])
    is_exact = relaxation is not None and not relaxation.estimator.rests_on
    return is_exact and has_quick_starts(problem, search.stages.new("search", scoring, 0, "explore cheaply"))


def starts_for_levels(search: Search) -> int:
    """Where each tries every level of every coordinate, by calls of the user's own utility."""
    space = search.problem.space
    free = space.free(search.problem.probes[0])
    calls = sum(min(len(space.values_for(free, *cell).starts), MOST_LEVELS) for cell in space.coordinates)
    return search.stages.at_effort(min(max(sizes.CALLS_FOR_LEVELS // calls, 2), sizes.quick_starts(1, False)))


def by_long_exchanges(search: Search) -> Work[Pool]:
    """A few starts, and then offspring of the best, until those gain little or the bound leaves little."""
    problem = search.problem
    stages = search.stages
    scoring = _screen(problem)
    assert scoring is not None
    stage = stages.new("search", scoring, 0, "explore by exchanges")
    count = max(2, stages.at_effort(sizes.LONG_EXCHANGES))
    drawn = yield from search.drawn(stage, search.starts, count - 1)
    search.evolution.select(drawn, len(drawn))
    pool = yield from search.refined(stage, drawn.designs, drawn.evaluations)
    search.evidence.ends = pool.utility.tolist()
    search.evidence.is_noisy = False
    pool |= drawn
    stages.calibrate(pool.utility[0], float(np.median(drawn.utility)))
    stage = stages.new("search", scoring, 0, "explore by exchanges")
    enough = pool.utility[0] + shortfall(problem, pool.designs[0]) - stages.small
    stage = replace(stage, refined=count, survivors=2, patience=1, tolerance=sizes.CLOSE * stage.tolerance)
    pool = yield from search.evolution.run(stage, pool, until=enough)
    close = pool.utility[0] - stages.closeness(stage, pool)
    search.evidence.agreeing = 2 if pool.utility[0] > enough else sum(end >= close for end in search.evidence.ends)
    return pool
