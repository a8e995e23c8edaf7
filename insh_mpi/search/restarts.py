"""Searches from random starts, and whether independent ones agree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, blocks
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from . import moves, sizes
from .batch import Reach, Work
from .convergence import Evidence
from .evolution import Evolution, Stage
from .pool import Pool
from .stages import Stages

_FEWEST_GENERATIONS = 3  # for another search to be worth beginning


class Begun(NamedTuple):
    drawn: Pool  # the random designs, as they were
    pool: Pool  # with their refinements


class Restarts:
    def __init__(
        self, problem: Problem, stages: Stages, evolution: Evolution, evidence: Evidence, rng: np.random.Generator
    ) -> None:
        self._problem, self._stages, self._evolution, self._evidence, self._rng = (
            problem,
            stages,
            evolution,
            evidence,
            rng,
        )
        self.bests: list[Floats] = []  # of each later search

    def random(self, count: int) -> Floats:
        space, warp = self._problem.space, warp_of(self._problem)
        return space.near(moves.scattered(space, warp, count, self._rng), self._rng, self._problem.starts)

    def refined(self, stage: Stage, designs: Floats, parents: Ints | int = -1) -> Work[Pool]:
        steps = self._stages.restart_steps(stage)
        return Pool.of((yield self._evolution.score(stage, designs, parents, steps, Reach.RESTART)))

    def _drawn(self, stage: Stage, given: Floats, count: int) -> Work[Pool]:
        return Pool.founded((yield self._evolution.score(stage, np.concatenate([given, self.random(count)]))))

    def from_the_best(self, stage: Stage, given: Floats, until: float = np.inf) -> Work[Begun]:
        """Of many random designs the best are refined, a few at a time until one passes `until`."""
        evolution, stages, rounds = self._evolution, self._stages, 1 if until == np.inf else 2
        count = stages.at_effort(sizes.RANDOM_STARTS.at(stages.coordinates))
        if stage.refined and not stage.scoring.method.is_cheap and until < np.inf:
            count, rounds = (
                stage.survivors,
                4,
            )  # where refinements are dear and long, it matters little where they begin
        drawn = pool = yield from self._drawn(stage, given, count)
        if stage.refined:
            best = evolution.select(pool, stage.survivors)
            for rows in blocks(len(best), math.ceil(len(best) / rounds)):
                if rows.start and (pool.utility[0] > until or evolution.generations_left <= 0):
                    break
                pool |= yield from self.refined(stage, best.designs[rows], best.evaluations[rows])
        return Begun(drawn, pool)

    def from_each(self, stage: Stage, given: Floats) -> Work[Begun]:
        """Every random design is refined, and so is a search of its own."""
        count = self._stages.at_effort(sizes.exchanged_starts(self._stages.coordinates))
        drawn = yield from self._drawn(stage, given, count)
        self._evolution.select(drawn, len(drawn))
        pool = drawn | (yield from self.refined(stage, drawn.designs, drawn.evaluations))
        return Begun(drawn, pool)

    def corroborated(self, stage: Stage, pool: Pool, other_ends: Sequence[float] = ()) -> Work[Pool]:
        """Search again from new starts, until enough searches have come close to the best."""
        evolution, row = self._evolution, sizes.CORROBORATION[stage.scoring.method.is_cheap]
        ends, most = [float(pool.utility[0]), *other_ends], max(2, round(row.most * self._stages.effort**0.5))
        while True:
            close = pool.utility[0] - self._stages.closeness(stage, pool)
            agreeing = sum(utility >= close for utility in ends)
            if agreeing >= row.agreeing or len(ends) >= most or evolution.generations_left < _FEWEST_GENERATIONS:
                break
            evolution.held = pool
            begun = yield from self.from_the_best(stage, self._problem.starts[:0], close)
            other = yield from evolution.run(stage, begun.pool, until=close)
            ends.append(float(other.utility[0]))
            self.bests.append(other.designs[:1])
            evolution.held, gained = None, other.utility[0] > pool.utility[0] + stage.tolerance
            pool = evolution.select(pool | other, stage.survivors)
            if gained:
                pool = yield from evolution.run(stage, pool)
                ends[-1] = float(pool.utility[0])
        self._evidence.ends, self._evidence.agreeing = ends, agreeing
        return pool
