"""The default search: INSH on scores of rising fidelity, in three phases.

Where information adds up, `structure.py` first gives it a start, and ends it as soon as a bound leaves nothing to gain.

1. `opening.py` explores from random starts, on a cheap score where there is one.
2. `confirming.py` lets the accurate score check that choice, and searches again with it if the two disagree.
3. Single points of the best design are moved, and many more starts are tried where they cost next to nothing. The
   search has converged if the moves gain nothing and the starts agreed. If they did not, `ridges.py` may get further.
   Where scores come from a simulator's noise, `averaging.py` has the last word.
"""

from dataclasses import replace

import numpy as np

from ..estimators.estimator import Method
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from ..study.choice import can_refine
from . import sizes
from .averaging import averaged
from .batch import Work
from .confirming import Standing, confirm
from .convergence import convergence_warnings
from .opening import Opening, open_search
from .pool import Outcome, Pool
from .refine import can_try_all_levels
from .restarts import Search, has_quick_starts
from .ridges import climb_ridge
from .settings import AdaptiveSettings
from .structure import by_long_exchanges, from_weights, is_large_and_discrete, is_proven, starts_for_levels

_FINALIST_RANGE = 5  # differences that matter, within which a design may still be the best


def adaptive_search(problem: Problem, settings: AdaptiveSettings, rng: np.random.Generator) -> Work[Outcome]:
    search = Search(problem, settings, rng)
    if proven := (yield from from_weights(search)):
        return Outcome(proven, search.evolution.survivors, converged=True)
    if is_large_and_discrete(search):
        pool = yield from by_long_exchanges(search)
        warnings = tuple(convergence_warnings(problem, search.evidence, settings.effort))
        return Outcome(pool[:1], search.evolution.survivors, not warnings, warnings)
    opening = yield from open_search(search)
    if is_proven(problem, opening.pool):
        return Outcome(opening.pool[:1], search.evolution.survivors, converged=True)
    standing = yield from confirm(search, opening)
    if opening.owes_restarts and not search.evidence.redone_by:
        pool = yield from search.corroborated(opening.stage, opening.pool)
        if pool.utility[0] > opening.pool.utility[0] + opening.stage.tolerance:
            standing = yield from confirm(search, opening._replace(pool=pool))
    standing = yield from _move_single_points(search, opening, standing)
    if search.evidence.levels_are_unordered:
        pool = yield from search.from_many_starts(standing.stage, standing.pool, starts_for_levels(search))
        standing = yield from _move_single_points(search, opening, standing._replace(pool=pool))
    if _screen_that_held(search, opening) and has_quick_starts(problem, opening.stage):
        best = max(search.evidence.ends)
        pool = yield from search.from_many_starts(opening.stage, opening.pool)
        if pool.utility[0] > best + opening.stage.tolerance:
            again = yield from confirm(search, opening._replace(pool=pool))
            if again.pool.utility[0] > standing.pool.utility[0]:
                search.evidence.past_the_starts = 0.0
                standing = yield from _move_single_points(search, opening, again)
    if not standing.stage.refined and (search.evidence.starts_disagree or search.evidence.noise):
        standing = yield from climb_ridge(search, standing)
    centre = standing.pool[:0]
    if standing.stage.scoring.method.is_a_bound and not problem.model.solves_in_scores:
        centre = yield from averaged(search, standing.stage, standing.pool[:1])
    outcome = _outcome(search, standing, _screen_that_held(search, opening), settings)
    if opening.pilots and not search.evidence.past_the_starts:
        outcome = replace(outcome, pilots=opening.pilots.at(outcome.finalists.designs[0]))
    return replace(outcome, finalists=Pool.joined([centre, outcome.finalists]).distinct(settings.finalists))


def _screen_that_held(search: Search, opening: Opening) -> Method | None:
    return opening.stage.scoring.method if opening.is_screen and not search.evidence.redone_by else None


def _move_single_points(search: Search, opening: Opening, standing: Standing) -> Work[Standing]:
    """If moving one point gains what matters, the search goes on from there."""
    stage, pool, _, _ = standing
    screen = _screen_that_held(search, opening)
    stages = search.stages
    evolution = search.evolution
    exchanged = search.evidence.settled or (screen is not None and can_refine(search.problem, screen))
    is_exact = search.evidence.discrepancy <= sizes.EXACT * stages.small
    count = stages.for_score(sizes.single_moves(search.problem.space.free_points, exchanged, is_exact), stage.scoring)
    # Without a scan or exchanges, nothing says that levels with nearby numbers are alike, as random moves assume.
    is_blind = not warp_of(search.problem).scanned and not stage.refined
    tries_every_level = is_blind and not search.evidence.is_noisy and not search.problem.model.solves_in_scores
    for _ in range(0 if search.evidence.lost_by_steps else sizes.SINGLE_MOVE_ROUNDS):
        if evolution.generations_left < 2:
            evolution.generations_left = 0
            break
        moved = yield from evolution.single_moves(stage, pool, count)
        enough = stages.small + stages.luck(stage, pool)
        if tries_every_level and not (moved.utility > pool.utility[0] + enough).any():
            moved |= yield from evolution.level_changes(stage, pool)
            has_gained = (moved.utility > pool.utility[0] + enough).any()
            if has_gained and can_try_all_levels(search.problem) and not search.evidence.levels_are_unordered:
                search.evidence.levels_are_unordered = True
                return standing._replace(pool=evolution.select(pool | moved, stage.survivors))
        gain = moved.utility.max(initial=-np.inf) - pool.utility[0]
        is_real = gain > enough and (yield from search.holds_up(stage, moved[:1], pool[:1], enough))
        if is_real or not search.evidence.settled:
            pool = evolution.select(pool | moved, stage.survivors)
        search.evidence.single_gain = gain if is_real else 0.0
        if not is_real:
            break
        stage = stages.new(stage.name, stage.scoring, stage.draws, "explore")
        pool = yield from evolution.run(stage, pool)
        if (total := pool.utility[0] - standing.pool.utility[0]) > stages.closeness(stage, pool):
            search.evidence.past_the_starts = total
    return standing._replace(pool=pool)


def _outcome(search: Search, standing: Standing, screen: Method | None, settings: AdaptiveSettings) -> Outcome:
    stage, pool, earlier_best, pilots = standing
    evidence = search.evidence
    evidence.out_of_generations = search.evolution.generations_left <= 0
    evidence.missed = stage.scoring.missed
    evidence.best = float(pool.utility[0])
    warnings = convergence_warnings(search.problem, evidence, settings.effort)
    redone = f"The cheap score is unreliable here, so the search was redone with {evidence.redone_by}."
    notes = (redone, *warnings) if evidence.redone_by and not evidence.lost_by_steps else tuple(warnings)
    # The pilots still hold if the search has gained little since.
    gained_little = screen and earlier_best and evidence.best - earlier_best.utility[0] <= search.stages.small
    kept = pilots.at(pool.designs[0]) if gained_little or evidence.lost_by_steps else None
    finalists = _finalists(search, pool, earlier_best, settings.finalists)
    return Outcome(finalists, search.evolution.survivors, not warnings, notes, kept)


def _finalists(search: Search, pool: Pool, earlier_best: Pool | None, count: int) -> Pool:
    """The best few, and the previous stage's choice, in case the last stage only chased its own draws."""
    if earlier_best is not None and count > 1:
        pool = pool.distinct(count - 1) | earlier_best
    if search.problem.goal.scale(pool.utility[0]) and not search.evidence.lost_by_steps:
        pool = pool[pool.utility >= pool.utility[0] - _FINALIST_RANGE * search.stages.matters]
    return pool.distinct(count)
