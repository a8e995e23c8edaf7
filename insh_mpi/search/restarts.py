"""Searches from random starts, and whether independent ones agree."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, blocks
from ..estimators.ensemble.methods import GAUSSIAN
from ..estimators.information import Pointwise
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from . import moves, sizes
from .batch import Batch, Reach, Work
from .convergence import Evidence
from .evolution import Evolution, Stage
from .pool import Pool
from .settings import AdaptiveSettings
from .stages import Stages

FIRST_RETEST = 100  # as a number of draws, past those of the stages


class Begun(NamedTuple):
    drawn: Pool  # the random designs, as they were
    pool: Pool  # with their refinements


def has_quick_starts(problem: Problem, stage: Stage) -> bool:
    """So it is for nominal values and linear models, where points can be exchanged."""
    has_few_draws = problem.prior.is_local or stage.scoring.samples <= sizes.QUICK_DRAWS
    method = stage.scoring.method
    adds_up = (method.parts is Pointwise or method == GAUSSIAN) and problem.model.separable
    can_exchange = stage.refined > 0 and adds_up
    return has_few_draws and can_exchange and not problem.model.solves_in_scores


class Search:
    """What the phases of one default search share."""

    def __init__(self, problem: Problem, settings: AdaptiveSettings, rng: np.random.Generator) -> None:
        self.problem = problem
        self.stages = Stages(problem, settings.effort, settings.persistence or settings.effort)
        self.evolution = Evolution(problem, rng, settings.generations)
        self.starts = problem.starts
        # Its exchanges give the starts on a list for a score that has none, since random moves would creep for long.
        self.list_screen: Stage | None = None
        self.evidence = Evidence()
        self.bests: list[Floats] = []  # of each later start
        self.rng = rng
        self._retests = itertools.count(FIRST_RETEST + 1)

    def rescoring(self, stage: Stage, pool: Pool) -> Batch:
        return self.evolution.score(replace(stage, name="check"), pool.designs, pool.evaluations)

    def afresh(self, stage: Stage) -> Stage:
        """On draws that no design has met."""
        return replace(stage, name="test", draws=next(self._retests))

    def holds_up(self, stage: Stage, challenger: Pool, holder: Pool, least: float) -> Work[bool]:
        """Whether a gain shows on fresh draws too, and so is not the luck of the stage's own."""
        if not self.evidence.is_noisy or not len(holder) or self.evolution.generations_left <= 0:
            return True
        both = Pool.joined([challenger, holder])
        fresh = replace(self.afresh(stage), scoring=stage.scoring.scaled(2))
        scored = yield self.evolution.score(fresh, both.designs, both.evaluations)
        claimed = challenger.utility[0] - holder.utility[0]
        return not scored.utility[0] - scored.utility[1] <= max(least, claimed / 2)

    def random(self, count: int) -> Floats:
        space = self.problem.space
        warp = warp_of(self.problem)
        return space.near(moves.scattered(space, warp, count, self.rng), self.rng)

    def refined(self, stage: Stage, designs: Floats, parents: Ints | int = -1) -> Work[Pool]:
        steps = self.stages.restart_steps(stage)
        return Pool.of((yield self.evolution.score(stage, designs, parents, steps, Reach.RESTART)))

    def drawn(self, stage: Stage, given: Floats, count: int) -> Work[Pool]:
        return Pool.founded((yield self.evolution.score(stage, np.concatenate([given, self.random(count)]))))

    def from_the_best(self, stage: Stage, given: Floats, until: float = np.inf) -> Work[Begun]:
        """Of many random designs the best are refined, a few at a time until one passes `until`."""
        evolution = self.evolution
        stages = self.stages
        rounds = 1 if until == np.inf else 2
        count = stages.at_effort(sizes.RANDOM_STARTS.at(stages.coordinates))
        if stage.refined and not stage.scoring.method.is_cheap and until < np.inf:
            # Where refinements are dear and long, it matters little where they begin.
            count = stage.survivors
            rounds = 4
        if self.list_screen and not stage.refined and evolution.generations_left > sizes.FEWEST_GENERATIONS:
            screened = yield from self.refined(self.list_screen, self.random(stage.survivors // 2))
            given = np.concatenate([given, screened.designs])
            count = 1
        drawn = pool = yield from self.drawn(stage, given, count)
        if stage.refined:
            best = evolution.select(pool, stage.survivors)
            for rows in blocks(len(best), math.ceil(len(best) / rounds)):
                if rows.start and (pool.utility[0] > until or evolution.generations_left <= 0):
                    break
                pool |= yield from self.refined(stage, best.designs[rows], best.evaluations[rows])
        return Begun(drawn, pool)

    def agree(self, stage: Stage, pool: Pool, other_ends: Sequence[float]) -> bool:
        return max(other_ends, default=-np.inf) >= pool.utility[0] - self.stages.closeness(stage, pool)

    def corroborated(self, stage: Stage, pool: Pool, other_ends: Sequence[float] = ()) -> Work[Pool]:
        """Search again from new starts, until enough searches have come close to the best."""
        evolution = self.evolution
        row = sizes.CORROBORATION[stage.scoring.method.is_cheap]
        ends = [float(pool.utility[0]), *other_ends]
        most = max(2, round(row.most * self.stages.persistence**0.5))
        can_scan = self.stages.coordinates <= sizes.SCANNED_COORDINATES and not self.problem.model.solves_in_scores
        while True:
            close = pool.utility[0] - self.stages.closeness(stage, pool)
            agreeing = sum(utility >= close for utility in ends)
            scans = can_scan and len(ends) == most and agreeing < 2  # once, where no two have agreed
            is_over = agreeing >= row.agreeing or (len(ends) >= most and not scans)
            if is_over or evolution.generations_left < sizes.FEWEST_GENERATIONS:
                break
            evolution.held = pool
            begun = yield from self.from_the_best(
                stage, self.random(sizes.SCAN) if scans else self.problem.starts[:0], close
            )
            other = yield from evolution.run(stage, begun.pool, until=close)
            ends.append(float(other.utility[0]))
            self.bests.append(other.designs[:1])
            evolution.held = None
            gained = other.utility[0] > pool.utility[0] + stage.tolerance
            pool = evolution.select(pool | other, stage.survivors)
            if gained:
                pool = yield from evolution.run(stage, pool)
                ends[-1] = float(pool.utility[0])
        self.evidence.ends = ends
        self.evidence.agreeing = agreeing
        return pool

    def from_many_starts(self, stage: Stage, pool: Pool, most: int = 0) -> Work[Pool]:
        """A few searches can agree in a wide basin, and miss a narrow one. Starts go on unless most reach the best."""
        evolution = self.evolution
        evidence = self.evidence
        has_rule = self.problem.space.rule is not None
        most = most or self.stages.at_effort(sizes.quick_starts(self.stages.coordinates, has_rule))
        count = min(most, self.stages.at_effort(sizes.FIRST_QUICK_STARTS))
        share = sizes.AGREEING_SHARE[all(factor.discrete for factor in self.problem.space.factors)]
        ends: list[float] = []
        while count and evolution.generations_left > sizes.FEWEST_GENERATIONS:
            refined = yield from self.refined(stage, self.random(count))
            ends += refined.utility.tolist()
            most -= count
            pool = pool | refined
            best = max(pool.utility[0], *evidence.ends)
            agreeing = sum(end >= best - self.stages.closeness(stage, pool) for end in ends)
            count = 0 if agreeing >= share * len(ends) else min(most, 2 * count)
        if pool.utility[0] > max(evidence.ends) + stage.tolerance:
            pool = yield from evolution.run(stage, pool)
            ends = [float(pool.utility[0]), *sorted(ends)[:-1]]
        evidence.ends += ends
        close = max(evidence.ends) - self.stages.closeness(stage, pool)
        evidence.agreeing = sum(end >= close for end in evidence.ends)
        return pool
