"""The default search: INSH on a ladder of scores, from cheap to precise.

The cheap score never decides alone. The accurate one rescores its survivors and a spread of other designs, then tries
to improve on its choice. If the two disagree, the search is redone with the accurate score, from new starts too.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..study.study import CheckedStudy
from ..utility.choose import cheap_scoring, choose_scoring, opening_scoring
from ..utility.estimator import Scoring
from ..utility.pilots import Pilots
from . import sizes
from .batch import Work
from .evolution import RESTART_RATE, Evolution, Stage
from .pool import Outcome, Pool
from .settings import AdaptiveSettings


def adaptive_search(study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> Work[Outcome]:
    ladder = _Ladder(study, settings, rng)
    pool = yield from ladder.first_stage()
    for draws, scoring in enumerate(ladder.later_scorings(pool.designs[0]), 1):
        pool = yield from ladder.next_stage(scoring, draws, pool)
    evolution = ladder.evolution
    return Outcome(ladder.finalists(pool), evolution.survivors, evolution.generations_left > 0, tuple(ladder.notes))


def _rungs(study: CheckedStudy, scoring: Scoring) -> list[Scoring]:
    """Sizes of the accurate estimator for the stages that use it, smallest first."""
    if study.utility.estimator != "auto" and study.utility.samples:
        return [scoring]
    estimator = scoring.estimator
    shares = estimator.rung_shares[-1:] if estimator.has_gradient(study) else estimator.rung_shares
    return [estimator.cheaper(scoring, share) for share in shares]


class _Ladder:
    def __init__(self, study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> None:
        self._study, self._settings, self._rng = study, settings, rng
        self.evolution = Evolution(study.space, study.model.jumps, rng, settings.generations)
        self.notes: list[str] = []
        self._size = study.space.free_points * len(study.space.factors)
        cheap = cheap_scoring(study)
        self._screen = cheap if cheap and study.utility.estimator in ("auto", cheap.estimator.name) else None
        self._matters, self._small, self._noisy = 0.0, 0.0, True
        self._earlier_best: Pool | None = None

    def _more(self, count: float) -> int:
        return max(1, round(count * self._settings.effort))

    def _random(self, count: int) -> Floats:
        return np.concatenate([self._study.starts, self._study.space.random(count, self._rng, self._study.starts)])

    def _calibrate(self, best: float, typical: float) -> None:
        goal = self._study.goal
        self._matters, self._small = goal.matters(best, typical), goal.small_difference(best, typical)

    def _stage(self, name: str, scoring: Scoring, draws: int, task: str) -> Stage:
        estimator, root_effort = scoring.estimator, self._settings.effort**0.5
        row = sizes.STAGES[task, estimator.has_gradient(self._study)]
        offspring = [self._more(count) if count else 0 for count in (row.plain.at(self._size), row.refined)]
        patience, survivors = row.patience or sizes.slow_patience(self._size), round(sizes.SURVIVORS * root_effort)
        tolerance = self._matters / row.fineness / root_effort
        return Stage(
            name, scoring, draws, survivors, offspring[0], offspring[1], estimator.gradient_steps, patience, tolerance
        )

    def first_stage(self) -> Work[Pool]:
        study, evolution = self._study, self.evolution
        scoring = self._screen or _rungs(study, opening_scoring(study))[0]
        task = "explore cheaply" if self._screen else "explore"
        stage = self._stage("screen", scoring, 0, task)
        scored = yield evolution.score(stage, self._random(self._more(sizes.RANDOM_STARTS.at(self._size))))
        pool = Pool.founded(scored)
        self._noisy, typical = bool(np.nanmax(scored.standard_error) > 0), float(np.median(pool.utility))
        self._witnesses = pool[np.linspace(0, len(pool) - 1, sizes.WITNESSES).astype(int)]
        if stage.refined:
            best = evolution.select(pool, stage.survivors)
            pool |= Pool.of((yield evolution.score(stage, best.designs, best.evaluations, stage.steps, RESTART_RATE)))
        while True:  # what matters may shrink as the best nears zero, and then the stage has more to do
            self._calibrate(pool.utility[0], typical)
            stage = self._stage("screen", scoring, 0, task)
            pool, before = (yield from evolution.run(stage, pool)), self._matters
            self._calibrate(pool.utility[0], typical)
            if not 1e-9 * abs(typical) < self._matters < before / 2:
                return pool

    def later_scorings(self, best: Floats) -> list[Scoring]:
        rungs = _rungs(self._study, choose_scoring(Pilots(self._study, best)))
        return rungs if self._screen else rungs[1:] if self._noisy else []

    def next_stage(self, scoring: Scoring, draws: int, pool: Pool) -> Work[Pool]:
        evolution, stage = (
            self.evolution,
            self._stage("refine", scoring, draws, "confirm" if self._screen else "settle"),
        )
        approximate = self._screen is not None and draws == 1 and not scoring.estimator.is_cheap
        witnesses = self._witnesses[: sizes.WITNESSES * approximate]
        designs, parents = (
            np.concatenate([pool.designs, witnesses.designs]),
            np.r_[pool.evaluations, witnesses.evaluations],
        )
        scored = yield evolution.score(replace(stage, name="check"), designs, parents)
        compared = np.r_[0, len(pool) : len(designs)]
        agrees = not approximate or self._agree(np.r_[pool.utility[0], witnesses.utility], scored.utility[compared])
        pool = Pool.founded(scored)
        self._earlier_best = pool[pool.evaluations == scored.evaluations[0]]
        pool = evolution.select(pool, stage.survivors)
        if agrees:
            beaten = scored.utility[0] + self._matters if approximate else np.inf
            pool = yield from evolution.run(stage, pool, until=beaten)
            if pool.utility[0] <= beaten:
                return pool
        self.notes.append(
            f"The cheap score proved unreliable here, so the search was redone with {scoring.estimator.name}."
        )
        stage = self._stage("search", scoring, draws, "explore")
        pool |= yield from self._restart(stage, pool)
        return (yield from evolution.run(stage, pool))

    def _agree(self, cheap: Floats, accurate: Floats) -> bool:
        """Whether the scores rank a spread of designs alike, and value the first, the cheap one's choice, alike."""
        if not abs(cheap[0] - accurate[0]) <= sizes.DISCREPANCY * self._small:
            return False
        cheap, accurate = cheap[~np.isnan(accurate)], accurate[~np.isnan(accurate)]
        if np.ptp(accurate) <= max(5 * self._matters, 1e-5):
            return True  # there is nothing to rank
        return bool(np.corrcoef(cheap.argsort().argsort(), accurate.argsort().argsort())[0, 1] >= sizes.AGREEMENT)

    def _restart(self, stage: Stage, pool: Pool) -> Work[Pool]:
        if not stage.refined:
            return Pool.of((yield self.evolution.score(stage, self._random(2 * stage.plain))))
        kept = pool[: self._more(2)]
        starts = self._more(sizes.refined_restarts(self._size))
        designs = np.concatenate([kept.designs, self._random(starts)])
        parents = np.r_[kept.evaluations, np.full(len(designs) - len(kept), -1)]
        return Pool.of((yield self.evolution.score(stage, designs, parents, 2 * stage.steps, RESTART_RATE)))

    def finalists(self, pool: Pool) -> Pool:
        """The best few, and the previous stage's choice, in case the last stage only chased its own draws."""
        count = self._settings.finalists
        if self._earlier_best is not None and count > 1:
            pool = pool.distinct(count - 1) | self._earlier_best
        if self._study.goal.scale(pool.utility[0]):
            pool = pool[pool.utility >= pool.utility[0] - 5 * self._matters]
        return pool.distinct(count)
