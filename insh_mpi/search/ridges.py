"""Climbing a narrow ridge without gradients, where nearly every random move falls off it.

Long slides along the ridge alternate with natural evolution strategies (xNES; Glasmachers and others 2010), which
learn its shape. Their centre is a mean of many designs, so unlike the best of them it owes little to lucky scores.
"""

import numpy as np

from ..arrays import Floats
from . import moves
from .batch import Work
from .evolution import Stage
from .pool import Pool
from .restarts import Search

_ROUNDS = 4
_GENERATIONS = 10  # in a round
_SAMPLES = 24
_SLIDES = 48
_FIRST_SD = 0.004  # of each range. A warp would bend a straight ridge
_LEARNING = 2.4  # over the coordinates: the rate at which the samples' shape changes
_MOST_COORDINATES = 16


def climbed(search: Search, stage: Stage, best: Pool) -> Work[Pool]:
    """The centre after each round; none if the design is too large, or generations are too few."""
    space = search.problem.space
    evolution = search.evolution
    cells = [cell for cell in space.coordinates if not space.factors[cell[1]].discrete]
    centres = best[:0]
    if not 2 <= len(cells) <= _MOST_COORDINATES or evolution.generations_left <= 2 * _ROUNDS * _GENERATIONS:
        return centres
    parent = int(best.evaluations[0])
    rows, columns = np.transpose(cells)
    count = max(_SAMPLES, search.stages.at_effort(_SAMPLES))
    root = np.diag(_FIRST_SD * space.ranges[columns])  # of the samples' covariance

    def stepped(design: Floats, steps: Floats) -> Floats:
        free = np.tile(space.free(design), (len(steps), 1, 1))
        moved = free.copy()
        moved[:, rows, columns] += steps
        return space.repair(free, moved)

    for _ in range(_ROUNDS):
        slides = evolution.offspring(best, _SLIDES, {moves.slide: 1}, 1)[0]
        slid = Pool.of((yield evolution.score(stage, np.concatenate([best.designs, slides]), parent)))
        centre = (slid or best).designs[0]
        for _ in range(_GENERATIONS):
            normals = search.rng.standard_normal((count, len(cells)))
            scored = yield evolution.score(stage, stepped(centre, normals @ root.T), parent)
            step, root = _adapted(root, normals[np.argsort(-scored.utility, kind="stable")])
            centre = stepped(centre, step[None])[0]
        best = Pool.of((yield evolution.score(stage, centre[None], parent))) or best
        centres |= best
    return centres


def _adapted(root: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """The centre's step and the next root, from the samples' standard normals in order, best first."""
    count, size = normals.shape
    weights = np.maximum(0, np.log(count / 2 + 1) - np.log(np.arange(1, count + 1)))
    weights /= weights.sum()
    spectrum, axes = np.linalg.eigh((normals.T * (weights - 1 / count)) @ normals)
    stretch = (axes * np.exp(_LEARNING / size * spectrum / 2)) @ axes.T
    return root @ (weights @ normals), root @ stretch
