"""Climbing a narrow ridge without gradients, where nearly every random move falls off it.

Long slides along the ridge alternate with natural evolution strategies (xNES; Glasmachers and others 2010), which
learn its shape. Their centre is a mean of many designs, so unlike the best of them it owes little to lucky scores.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..estimators.pilots import Pilots
from ..study.choice import searching_scoring
from . import moves
from .batch import Scored, Work
from .confirming import Standing
from .evolution import Stage
from .pool import Pool
from .restarts import Search

_EARLY_ROUNDS = 2
_LATE_ROUNDS = 4
_GENERATIONS = 8  # in a round
_OFFSPRING = 16
_SLIDES = 32
_DRAWS_SHARE = 1 / 4
_FIRST_SD = 0.003  # of each range. A warp would bend a straight ridge
_LEARNING = 2.0  # over the coordinates: the rate at which the offspring's covariance changes
_MOST_COORDINATES = 16
_LEAST_GENERATIONS = 70  # that must be left


def climb_ridge(search: Search, standing: Standing) -> Work[Standing]:
    """Searches without gradients may have ended apart because each stalled on a ridge."""
    space = search.problem.space
    cells = [cell for cell in space.coordinates if not space.factors[cell[1]].discrete]
    if not 2 <= len(cells) <= _MOST_COORDINATES or search.evolution.generations_left <= _LEAST_GENERATIONS:
        return standing
    # Too few inner draws understate the best designs most, which hides the ridge's slope. So the late rounds have all.
    pilots = Pilots(search.problem, standing.pool.designs[0])
    whole = searching_scoring(pilots)
    scorings = _EARLY_ROUNDS * [whole.for_comparing(_DRAWS_SHARE)] + _LATE_ROUNDS * [whole.scaled(_DRAWS_SHARE)]
    stages = [replace(standing.stage, scoring=scoring) for scoring in scorings]
    centres = yield from _centres(search, stages, standing.pool[:1], cells)
    stage = replace(search.afresh(standing.stage), scoring=whole)
    pool = Pool.founded((yield search.rescoring(stage, centres | standing.pool[:2])))
    return Standing(stage, search.evolution.select(pool, stage.survivors), None, pilots)


def _centres(search: Search, stages: list[Stage], best: Pool, cells: list[tuple[int, int]]) -> Work[Pool]:
    """After each round. Every generation has draws of its own, so that their luck averages out."""
    space = search.problem.space
    evolution = search.evolution
    parent = int(best.evaluations[0])
    rows, columns = np.transpose(cells)
    count = max(_OFFSPRING, search.stages.at_effort(_OFFSPRING))
    root: Floats = np.diag(_FIRST_SD * space.ranges[columns])  # of the offspring's covariance

    def scored(stage: Stage, designs: Floats) -> Work[Scored]:
        return (yield evolution.score(search.afresh(stage), designs, parent))

    def stepped(design: Floats, steps: Floats) -> Floats:
        free = np.tile(space.free(design), (len(steps), 1, 1))
        moved = free.copy()
        moved[:, rows, columns] += steps
        return space.repair(free, moved)

    centres = best[:0]
    for stage in stages:
        slides = evolution.offspring(best, _SLIDES, {moves.slide: 1}, 1)[0]
        best = Pool.of((yield from scored(stage, np.concatenate([best.designs, slides]))))[:1] or best
        centre = best.designs[0]
        for _ in range(_GENERATIONS):
            normals = search.rng.standard_normal((count, len(cells)))
            offspring = yield from scored(stage, stepped(centre, normals @ root.T))
            step, root = _adapted(root, normals[np.argsort(-offspring.utility, kind="stable")])
            centre = stepped(centre, step[None])[0]
        best = Pool.of((yield from scored(stage, centre[None]))) or best
        centres |= best
    return centres


def rank_weights(count: int) -> Floats:
    """Of offspring in order, best first. The worse half gets none."""
    weights = np.maximum(0, np.log(count / 2 + 1) - np.log(np.arange(1, count + 1)))
    return weights / weights.sum()


def _adapted(root: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """The centre's step and the next root, from the offspring's standard normals in order, best first."""
    count, size = normals.shape
    weights = rank_weights(count)
    spectrum, axes = np.linalg.eigh((normals.T * (weights - 1 / count)) @ normals)
    stretch = (axes * np.exp(_LEARNING / size * spectrum / 2)) @ axes.T
    return root @ (weights @ normals), root @ stretch
