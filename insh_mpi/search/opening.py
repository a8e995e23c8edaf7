"""The default search's first phase: from random designs to the best on the cheapest score that suits the problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..estimators.sums import QUASI
from ..posterior.scan import warp_of
from ..study.choice import can_refine, cheap_scoring, has_gradient, opening_scoring, searching_scoring
from ..study.combinations import ANSWER_EXCHANGES, ESTIMATORS, SCREENING, allows
from . import sizes
from .batch import Reach, Work
from .evolution import Stage
from .pool import Pool
from .restarts import Search
from .stages import is_much_larger
from .structure import is_proven


class Opening(NamedTuple):
    stage: Stage
    pool: Pool
    references: Pool  # random designs from good to bad, on which two scores can be compared
    is_screen: bool  # whether its score was a cheap one
    owes_restarts: bool  # they wait until that score has passed its check, since the accurate one could replace it
    pilots: Pilots | None = None  # that still hold for its best design


def open_search(search: Search) -> Work[Opening]:
    problem = search.problem
    # Posteriors from a few yes-or-no answers are far from normal, and exact exchanges cost little more.
    if problem.request.estimator == "auto" and allows(problem, ANSWER_EXCHANGES) and can_refine(problem, QUASI):
        return (yield from _by_exchanges(search))
    screen = cheap_scoring(problem) if allows(problem, SCREENING) else None
    scoring = _first_scoring(search, screen)
    task = "explore cheaply" if screen else "explore"
    drawn, pool = yield from search.from_the_best(search.stages.new("screen", scoring, 0, task), search.starts)
    stage, pool = yield from _evolved(search, partial(search.stages.new, "screen", scoring, 0, task), drawn, pool)
    if screen and stage.refined and problem.space.is_listed:
        search.list_screen = stage
    replaceable = screen is not None and allows(problem, ESTIMATORS[QUASI].never) and has_gradient(problem, QUASI)
    owes_restarts = replaceable and search.stages.coordinates > sizes.DEAR_SCREEN
    if not owes_restarts and not is_proven(problem, pool):
        pool = yield from search.corroborated(stage, pool)
    return Opening(stage, pool, _references(search, stage, drawn, pool), screen is not None, owes_restarts)


def _first_scoring(search: Search, screen: Scoring | None) -> Scoring:
    trials = search.random(1) if warp_of(search.problem).bent else ()  # an even design would miss the detail
    return screen or search.stages.fidelities(opening_scoring(search.problem, trials))[0]


def _by_exchanges(search: Search) -> Work[Opening]:
    """Every random design is refined, and so is a search of its own."""
    task = "explore by exchanges"
    stages = search.stages
    stage = stages.new("search", _first_scoring(search, None), 0, task)
    is_large = stages.coordinates > sizes.LARGE
    count = stages.at_effort(sizes.exchanged_starts(stages.coordinates))
    drawn = yield from search.drawn(stage, search.starts, count)
    search.evolution.select(drawn, len(drawn))
    refined = yield from (
        _raced(search, stage, drawn) if is_large else search.refined(stage, drawn.designs, drawn.evaluations)
    )
    pool = drawn | refined
    pilots = Pilots(search.problem, pool.designs[0])
    scoring, pool = yield from _resized(search, stage, pool, len(refined), pilots)
    other_ends = pool.utility[1:2].tolist()
    new_stage = partial(stages.new, "search", scoring, 0, task)
    stage = _calibrated(search, new_stage, drawn, pool)
    if is_large:  # the short refinements of offspring add nothing to these long ones
        pool = search.evolution.select(pool, stage.survivors)
    else:
        stage, pool = yield from _evolved(search, new_stage, drawn, pool)
    pool = yield from search.corroborated(stage, pool, other_ends)
    search.evidence.settled = is_large and not search.evidence.starts_disagree
    return Opening(stage, pool, _references(search, stage, drawn, pool), False, False, pilots if is_large else None)


def _raced(search: Search, stage: Stage, pool: Pool) -> Work[Pool]:
    """Starts that fall behind in a short refinement stop there (successive halving, Jamieson and Talwalkar 2016)."""
    steps = search.stages.restart_steps(stage)
    kept = max(sizes.LONG_REFINEMENTS, search.stages.at_effort(sizes.LONG_REFINEMENTS))
    if len(pool) <= kept or search.evolution.generations_left < 2:
        return (yield from search.refined(stage, pool.designs, pool.evaluations))
    for count, reach in ((sizes.RACE_STEPS, Reach.RACE), (round(sizes.LONG_SHARE * steps), Reach.MOVE)):
        scored = yield search.evolution.score(stage, pool.designs, pool.evaluations, count, reach)
        pool = Pool.of(scored)[:kept]
        if not len(pool):
            break
    return pool


def _resized(search: Search, stage: Stage, pool: Pool, refined: int, pilots: Pilots) -> Work[tuple[Scoring, Pool]]:
    """Refined starts teach far more than random ones. A score sized for those would rank them by luck."""
    scoring = search.stages.fidelities(searching_scoring(pilots))[0]
    is_larger = scoring.method == stage.scoring.method and is_much_larger(scoring, stage.scoring)
    if not is_larger or search.evolution.generations_left <= 0:
        return stage.scoring, pool
    scored = yield search.rescoring(replace(stage, scoring=scoring), pool[: max(refined, 1)])
    return scoring, Pool.founded(scored)


def _calibrated(search: Search, new_stage: Callable[[], Stage], drawn: Pool, pool: Pool) -> Stage:
    search.evidence.is_noisy = bool(np.nanmax(drawn.standard_error) > 0)
    search.stages.calibrate(pool.utility[0], float(np.median(drawn.utility)))
    return new_stage()


def _evolved(search: Search, new_stage: Callable[[], Stage], drawn: Pool, pool: Pool) -> Work[tuple[Stage, Pool]]:
    """What matters may shrink as the best nears zero, and then the stage has more to do."""
    stages = search.stages
    typical = float(np.median(drawn.utility))
    while True:
        stage = _calibrated(search, new_stage, drawn, pool)
        before = stages.matters
        pool = yield from search.evolution.run(stage, pool)
        stages.calibrate(pool.utility[0], typical)
        if not 1e-9 * abs(typical) < stages.matters < before / 2:
            return stage, pool


def _references(search: Search, stage: Stage, drawn: Pool, pool: Pool) -> Pool:
    """It also notes whether the best design did no better than those."""
    search.evidence.flat = pool.utility[0] - np.median(drawn.utility) <= 2 * search.stages.closeness(stage, pool)
    return drawn[np.linspace(0, len(drawn) - 1, sizes.REFERENCE_DESIGNS).astype(int)]
