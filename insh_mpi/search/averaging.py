"""Averaging many noisy scores, where the best of them is mostly the luckiest.

An evolution strategy moves a centre to the weighted mean of its better offspring, and the last centres are averaged
(Polyak and Juditsky 1992).
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from .batch import Scored, Work
from .evolution import Stage
from .pool import Pool
from .restarts import Search
from .ridges import rank_weights

_GENERATIONS = 14
_AVERAGED = 10  # of their centres. The earlier generations take steps twice as long
_OFFSPRING = 28
_TESTS = 6  # sets of draws on which the centre meets the design that it came from
_FEWEST_LEVELS = 8  # of a factor whose values can be averaged
_SD = 0.18  # of a value's distance from its lower bound. Longer steps would find the best of a blurred utility
_SD_RANGE = (0.01, 0.12)  # of the factor's range
_SPREAD = 1.5  # of the offspring's scores, in sds of the noise


def averaged(search: Search, stage: Stage, best: Pool) -> Work[Pool]:
    """The centre, unless fresh draws show it to be worse than the `best` design. Else nothing."""
    space = search.problem.space
    evolution = search.evolution
    ordered = [not x.labels and (not x.discrete or len(x.starts) >= _FEWEST_LEVELS) for x in space.factors]
    cells = [(row, k) for row, k in space.coordinates if ordered[k] and k in space.factor_columns]
    if not cells or evolution.generations_left <= _GENERATIONS + 2:
        return best[:0]
    rows, columns = np.transpose(cells)
    start = space.free(best.designs[0])
    parent = int(best.evaluations[0])
    tests = np.array([search.afresh(stage).draws for _ in range(_TESTS)])

    def scored(values: Floats, draws: Ints | int) -> Work[Scored]:
        free = np.tile(start, (len(values), 1, 1))
        moved = free.copy()
        moved[:, rows, columns] = values
        batch = evolution.score(replace(stage, name="test"), space.repair(free, moved), parent)
        return (yield replace(batch, draws=draws))

    centres = [start[rows, columns]]
    before = yield from scored(np.tile(centres[0], (_TESTS, 1)), tests)
    noise = before.utility.std(ddof=1)
    if not noise > 0:
        return best[:0]
    count = max(len(cells) + 2, search.stages.at_effort(_OFFSPRING))
    shortening = 1.0
    for generation in range(_GENERATIONS):
        sds = np.clip(_SD * (centres[-1] - space.lower[columns]), *np.outer(_SD_RANGE, space.ranges[columns]))
        sds *= shortening * (2 if generation < _GENERATIONS - _AVERAGED else 1)
        steps = sds * search.rng.standard_normal((count // 2, len(cells)))
        steps = np.vstack([steps, -steps])
        utilities = (yield from scored(centres[-1] + steps, search.afresh(stage).draws)).utility
        step = rank_weights(len(steps)) @ steps[np.argsort(-utilities, kind="stable")]
        centres.append(np.clip(centres[-1] + step, space.lower[columns], space.upper[columns]))
        spread = np.nan_to_num(utilities.std(), nan=np.inf)  # a design that failed shortens the steps
        shortening *= np.clip(_SPREAD * noise / (spread + 1e-300), 0.5, 1) ** 0.5
    centre = np.mean(centres[-_AVERAGED:], axis=0)
    after = yield from scored(np.tile(centre, (_TESTS, 1)), tests)
    gains = after.utility - before.utility
    if not gains.mean() > -2 * gains.std(ddof=1) / _TESTS**0.5:
        return best[:0]
    return Pool.of(after)[:1]
