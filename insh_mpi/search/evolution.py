"""One stage of the default search: select, perturb and score, until the best stops improving."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..estimators.estimator import Scoring
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from . import moves
from .arm_moves import move_between_arms
from .batch import Batch, Reach, Work
from .boundary import traded
from .list_moves import list_moves
from .pool import Pool

_STEP_RANGE = (np.log(1e-3), np.log(0.3))  # steps are log-uniform, in warped units
_NICHE = 0.04  # root mean square distance, in warped units, within which two designs compete for one place
_AT_OWN_SCALE = 0.6  # share of steps that shrink with a design near the lower bounds, where detail may be hidden
_TRADED = 0.7  # share of refused moves for which another coordinate gives way; the others stop at the boundary
_DIRECTIONS = 8
_SHORTLIST = 6
_REMEMBERED = 100_000


def _fingerprint(design: Floats) -> int:
    return hash(tuple(design.ravel().tolist()))  # unlike the hash of bytes, the same in every process


@dataclass(frozen=True)
class Stage:
    name: str
    scoring: Scoring
    draws: int
    survivors: int
    plain: int  # offspring a generation that are scored as proposed
    refined: int  # and that take gradient steps first
    steps: int
    patience: int  # generations in which the best must gain `tolerance`
    tolerance: float


class Evolution:
    def __init__(self, problem: Problem, rng: np.random.Generator, generations: int) -> None:
        self._problem = problem
        self._space = space = problem.space
        self._warp = warp = warp_of(problem)
        self._rng = rng
        self.generations_left = generations
        self._jumps = problem.model.jumps
        size = len(space.factors)
        slanted = np.random.default_rng(0).standard_normal((size, _DIRECTIONS if size > 1 else 0))
        self._directions = np.hstack([np.eye(size), slanted / np.linalg.norm(slanted, axis=0)])
        self._own_warp = warp.of_columns(space.factor_columns)
        self._progress = 0.0
        self._scored = 0
        self._seen: set[int] = set()
        self.survivors: Ints = np.empty(0, int)
        self.held: Pool | None = None  # the best of earlier starts, which survive without breeding

    def score(
        self, stage: Stage, designs: Floats, parents: Ints | int = -1, steps: Ints | int = 0, reach: Ints | int = 0
    ) -> Batch:
        self.generations_left -= 1
        self._scored += len(designs)
        # Nobody knows when a search will converge, so the guess closes a fixed share of the gap to the stage's end.
        self._progress += 0.12 * ((0.95 if stage.draws else 0.5) - self._progress)
        batch = Batch(designs, stage.scoring, stage.name, stage.draws, steps, reach, parents=parents)
        return replace(batch, survivors=self.survivors, progress=self._progress)

    def select(self, pool: Pool, count: int) -> Pool:
        """The best few, then the best of other niches. Sorted projections ignore the order of the points."""
        pool = pool.distinct(8 * count)
        signatures = np.sort(self._warp.positions(pool.designs) @ self._directions, axis=1).reshape(len(pool), -1)
        chosen = list(range(min(len(pool), max(1, count // 4))))
        for radius in (_NICHE, _NICHE / 8, 0):
            far = np.ones(len(pool), dtype=bool)
            for row in range(len(pool)):
                if row not in chosen and far[row] and len(chosen) < count:
                    chosen.append(row)
                if row in chosen:
                    far &= np.mean((signatures - signatures[row]) ** 2, axis=1) >= radius**2
        pool = pool[sorted(chosen)]
        self.survivors = (pool if self.held is None else self.held | pool).evaluations
        return pool

    def run(self, stage: Stage, pool: Pool, until: float = np.inf) -> Work[Pool]:
        """Stops early if the best passes `until`."""
        pool = self.select(pool, stage.survivors)
        self._seen = set()
        choices = moves.STRUCTURAL if stage.refined else moves.LOCAL | moves.STRUCTURAL
        choices = choices if self._warp.scanned else choices | moves.UNSCANNED
        bests = [pool.utility[0]]
        polished: set[int] = set()
        while self.generations_left > 0 and bests[-1] <= until:
            if len(bests) > stage.patience and bests[-1] - bests[-1 - stage.patience] <= stage.tolerance:
                break
            plain, plain_parents = self.offspring(pool, stage.plain, choices, 1)
            # Survivors not yet polished are refined as they are; the other places go to bolder offspring.
            unpolished = [row for row, number in enumerate(pool.evaluations) if number not in polished]
            fresh = unpolished[: -(-stage.refined // 4)]
            mean_moves = 1 + self._space.free_points / 24
            polished.update(pool.evaluations[fresh])
            bold, bold_parents = self.offspring(pool, stage.refined - len(fresh), moves.STRUCTURAL, mean_moves)
            parents = np.concatenate([plain_parents, fresh, bold_parents]).astype(int)
            if not len(parents):
                break  # a small space has run out of new designs
            counts = len(plain), len(fresh), len(bold)
            steps = np.repeat([0, stage.steps, stage.steps], counts)
            reach = np.repeat([Reach.POLISH, Reach.POLISH, Reach.MOVE], counts)
            designs = np.concatenate([plain, pool.designs[fresh], bold])
            scored = yield self.score(stage, designs, pool.evaluations[parents], steps, reach)
            polished.update(scored.evaluations[len(plain) : len(plain) + len(fresh)])
            pool = self.select(pool | Pool.of(scored), stage.survivors)
            bests.append(pool.utility[0])
        return pool

    def single_moves(self, stage: Stage, pool: Pool, count: int) -> Work[Pool]:
        """The best design with one point moved, in many ways. A smaller score picks those worth the stage's own."""
        designs = self.offspring(pool[:1], count, moves.SINGLE, 1)[0]
        parent = int(pool.evaluations[0])
        trial = replace(stage, name="test", scoring=stage.scoring.for_trials())
        if len(designs) > 2 * _SHORTLIST and trial.scoring != stage.scoring:
            designs = Pool.of((yield self.score(trial, designs, parent))).designs[: min(_SHORTLIST, count // 4)]
        if not len(designs):
            return pool[:0]
        return Pool.of((yield self.score(replace(stage, name="test"), designs, parent)))

    def level_changes(self, stage: Stage, pool: Pool) -> Work[Pool]:
        """The best design with one coordinate at another level: in all ways, up to as many as were scored so far."""
        space = self._space
        free = space.free(pool.designs[0])
        cells = [(point, k) for point, k in space.coordinates if space.factors[k].discrete]
        changes = []
        for point, k in cells:
            levels = space.values_for(free, point, k).starts
            levels = self._rng.permutation(levels[levels != free[point, k]])[: max(1, self._scored // len(cells))]
            changes += [space.with_value(free, point, k, level) for level in levels]
        changes = [change for change in changes if space.permits(change)]
        if not changes or self.generations_left <= 1:
            return pool[:0]
        designs = space.complete(np.array(changes))
        return Pool.of((yield self.score(replace(stage, name="test"), designs, int(pool.evaluations[0]))))

    def _move_one_schedule(
        self, proposal: Floats, mates: Floats, step: float, choices: moves.Weights, mean_moves: float
    ) -> None:
        rng = self._rng
        unit = self._space.units[rng.integers(len(self._space.units))]
        points = unit.points(proposal)
        steps = np.full(len(unit.schedule.factors), step)
        if not self._warp.scanned and rng.random() < _AT_OWN_SCALE:
            steps *= np.maximum(self._own_warp.positions(points).max(axis=0), 1e-12)
        mate = unit.points(mates[rng.integers(len(mates))])
        context = moves.Context(unit.schedule, self._own_warp, rng, steps, mate, self._jumps)
        if self._space.is_listed:
            choices = list_moves(self._problem)
        for _ in range(rng.geometric(1 / mean_moves)):
            moves.pick(choices, rng)(points, context)

    def offspring(self, pool: Pool, count: int, choices: moves.Weights, mean_moves: float) -> tuple[Floats, Ints]:
        """Up to `count` designs not seen before, and their parents' rows."""
        rng = self._rng
        space = self._space
        free = self._space.free(pool.designs)
        tries = 2 * count if all(factor.discrete for factor in space.factors) else count
        parents = (len(pool) * rng.random(tries) ** 2).astype(int)
        proposals = free[parents]
        for parent, proposal, step in zip(parents, proposals, np.exp(rng.uniform(*_STEP_RANGE, tries)), strict=True):
            if not move_between_arms(space, proposal, step, rng):
                self._move_one_schedule(proposal, free, step, choices, mean_moves)
            if space.rule and rng.random() < _TRADED:
                proposal[:] = traded(space, free[parent], proposal, rng)
        designs = space.repair(free[parents], proposals) if tries else pool.designs[:0]
        if len(self._seen) > _REMEMBERED:
            self._seen.clear()
        self._seen.update(_fingerprint(design) for design in pool.designs)
        new: list[int] = []
        for child, design in enumerate(designs):
            if len(new) < count and (key := _fingerprint(design)) not in self._seen:
                self._seen.add(key)
                new.append(child)
        return designs[new], parents[new]
