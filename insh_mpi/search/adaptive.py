"""The default search: INSH on a ladder of scores, from cheap to precise.

The cheap score never decides alone. The accurate one rescores its survivors and a spread of other designs, then tries
to improve on its choice. If the two disagree, the search is redone with the accurate score, from new starts too.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..study.study import CheckedStudy
from ..utility.choose import choose_scoring, opening_scoring
from ..utility.estimators import has_gradient, obstacle
from ..utility.scoring import Scoring
from .batch import Work
from .evolution import RESTART_RATE, Evolution, Stage
from .pool import Outcome, Pool
from .settings import AdaptiveSettings

_SCREEN_DRAWS = 128
_WITNESSES = 6
_AGREEMENT = 0.8  # rank correlation
_MATTERS = 0.004  # nats, or the same share of a loss: a difference that a user would care about
_DISCREPANCY = 40  # between the two scores of one design, in differences that matter


def adaptive_search(study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> Work[Outcome]:
    ladder = _Ladder(study, settings, rng)
    pool = yield from ladder.first_stage()
    for draws, scoring in enumerate(ladder.later_scorings(pool.designs[0]), 1):
        pool = yield from ladder.next_stage(scoring, draws, pool)
    evolution = ladder.evolution
    return Outcome(ladder.finalists(pool), evolution.survivors, evolution.generations_left > 0, tuple(ladder.notes))


def _rungs(study: CheckedStudy, scoring: Scoring) -> list[Scoring]:
    """Sizes of the accurate estimator for the stages that use it, smallest first."""
    if study.goal.estimator != "auto" and study.goal.samples:
        return [scoring]
    if scoring.estimator == "exact":
        return [replace(scoring, inner=max(min(scoring.inner, 4096), scoring.inner // 4))]
    if scoring.estimator == "laplace":
        return [scoring.scaled(1 / 2)]
    if scoring.estimator == "custom":
        return [scoring.scaled(1 / 8), scoring.scaled(1 / 2), scoring.scaled(2)]
    inner = {"quadrature": 1, "importance": 1 / 2}.get(scoring.estimator, 1 / 4 if scoring.inner > 4096 else 1 / 2)
    largest = scoring.scaled(1 / 2 if scoring.estimator in ("importance", "quadrature") else 1, inner)
    return [largest] if has_gradient(study, scoring) else [largest.scaled(1 / 4), largest]


class _Ladder:
    def __init__(self, study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> None:
        self._study, self._settings, self._rng = study, settings, rng
        self.evolution = Evolution(study.space, study.jumps, rng, settings.generations)
        self.notes: list[str] = []
        self._size = study.space.free_points * len(study.space.factors)
        self._screens = study.goal.estimator in ("auto", "laplace") and not obstacle(
            study, "laplace", study.space.points
        )
        self._matters, self._noisy = 0.0, True
        self._earlier_best: Pool | None = None

    def _more(self, count: float) -> int:
        return max(1, round(count * self._settings.effort))

    def _random(self, count: int) -> Floats:
        return np.concatenate([self._study.starts, self._study.space.random(count, self._rng, self._study.starts)])

    def _calibrate(self, best: float, typical: float) -> None:
        """Settle what size of difference matters. A user's utility has no natural zero or unit to go by."""
        self._matters = {
            "information": min(_MATTERS, 0.01 * abs(best)),
            "d_optimal": 2 * _MATTERS,
            "custom": _MATTERS * min(best - typical, abs(best)) / 2,
        }.get(self._study.goal.kind, _MATTERS * abs(best))

    def _stage(self, name: str, scoring: Scoring, draws: int, thorough: bool) -> Stage:
        gradient, cheap = has_gradient(self._study, scoring), scoring.estimator == "laplace"
        if not thorough:
            plain, refined, patience = (
                (0, 2, 1) if gradient else (min(8 + 2 * self._size, 24), 0, 1 if self._screens else 3)
            )
        elif gradient:
            plain, refined, patience = (min(8 + 2 * self._size, 48), 4, 3) if cheap else (0, 8, 3)
        else:
            plain, refined, patience = min(8 + 4 * self._size, 96 if cheap else 48), 0, 3 + int(self._size**0.6)
        # A cheap score without gradients creeps, so it is given a finer tolerance.
        fineness = 5 if not (cheap and thorough) else 10 if gradient else 100
        tolerance = self._matters / fineness / self._settings.effort**0.5
        offspring = (self._more(plain) if plain else 0), (self._more(refined) if refined else 0)
        survivors = round(8 * self._settings.effort**0.5)
        return Stage(name, scoring, draws, survivors, *offspring, 24 if cheap else 60, patience, tolerance)

    def first_stage(self) -> Work[Pool]:
        study, evolution = self._study, self.evolution
        scoring = Scoring("laplace", _SCREEN_DRAWS) if self._screens else _rungs(study, opening_scoring(study))[0]
        stage = self._stage("screen", scoring, 0, thorough=True)
        scored = yield evolution.score(stage, self._random(self._more(32 + 2 * min(self._size, 48))))
        pool = Pool.founded(scored)
        self._noisy, typical = bool(np.nanmax(scored.standard_error) > 0), float(np.median(pool.utility))
        self._witnesses = pool[np.linspace(0, len(pool) - 1, _WITNESSES).astype(int)]
        if stage.refined:
            best = evolution.select(pool, stage.survivors)
            pool |= Pool.of((yield evolution.score(stage, best.designs, best.evaluations, stage.steps, RESTART_RATE)))
        while True:  # what matters may shrink as the best nears zero, and then the stage has more to do
            self._calibrate(pool.utility[0], typical)
            stage = self._stage("screen", scoring, 0, thorough=True)
            pool, before = (yield from evolution.run(stage, pool)), self._matters
            self._calibrate(pool.utility[0], typical)
            if not 1e-9 * abs(typical) < self._matters < before / 2:
                return pool

    def later_scorings(self, best: Floats) -> list[Scoring]:
        rungs = _rungs(self._study, choose_scoring(self._study, best))
        return rungs if self._screens else rungs[1:] if self._noisy else []

    def next_stage(self, scoring: Scoring, draws: int, pool: Pool) -> Work[Pool]:
        evolution, stage = self.evolution, self._stage("refine", scoring, draws, thorough=False)
        approximate = self._screens and draws == 1 and scoring.estimator != "laplace"
        witnesses = self._witnesses[: _WITNESSES * approximate]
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
            f"The cheap Laplace score proved unreliable here, so the search was redone with {scoring.estimator}."
        )
        stage = self._stage("search", scoring, draws, thorough=True)
        pool |= yield from self._restart(stage, pool)
        return (yield from evolution.run(stage, pool))

    def _agree(self, cheap: Floats, accurate: Floats) -> bool:
        """Whether the scores rank a spread of designs alike, and value the first, the cheap one's choice, alike."""
        scale = _DISCREPANCY * (_MATTERS if self._study.goal.kind == "information" else self._matters)
        if not abs(cheap[0] - accurate[0]) <= scale:
            return False
        cheap, accurate = cheap[~np.isnan(accurate)], accurate[~np.isnan(accurate)]
        if np.ptp(accurate) <= max(5 * self._matters, 1e-5):
            return True  # there is nothing to rank
        return bool(np.corrcoef(cheap.argsort().argsort(), accurate.argsort().argsort())[0, 1] >= _AGREEMENT)

    def _restart(self, stage: Stage, pool: Pool) -> Work[Pool]:
        if not stage.refined:
            return Pool.of((yield self.evolution.score(stage, self._random(2 * stage.plain))))
        kept = pool[: self._more(2)]
        # In a small design every point matters, so its local optima differ most. Its starts are also the cheapest.
        starts = self._more(min(max(self._size, 8), 24) if self._size <= 48 else 8)
        designs = np.concatenate([kept.designs, self._random(starts)])
        parents = np.r_[kept.evaluations, np.full(len(designs) - len(kept), -1)]
        return Pool.of((yield self.evolution.score(stage, designs, parents, 2 * stage.steps, RESTART_RATE)))

    def finalists(self, pool: Pool) -> Pool:
        """The best few, and the previous stage's choice, in case the last stage only chased its own draws."""
        count = self._settings.finalists
        if self._earlier_best is not None and count > 1:
            pool = pool.distinct(count - 1) | self._earlier_best
        if self._study.goal.kind != "custom":
            pool = pool[pool.utility >= pool.utility[0] - 5 * self._matters]
        return pool.distinct(count)
