"""The default search: INSH on a ladder of scores, from cheap to precise.

Each score is checked against the next. Where they agree, the next stage only polishes. Where they do not, it
searches again from new starts as well as from the survivors.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..study.study import CheckedStudy
from ..utility.choose import choose_scoring
from ..utility.estimators import has_gradient, obstacle
from ..utility.scoring import Scoring
from ..utility.work import Work
from .evolution import RESTART_RATE, Evolution, Stage
from .pool import Outcome, Pool
from .settings import AdaptiveSettings

_SCREEN_DRAWS = 128
_WITNESSES = 6
_AGREEMENT = 0.85  # rank correlation
_DISCREPANCY = 0.02  # between the two scores of the best design, as a share of what search can gain
_TOLERANCE = 3e-4  # likewise


def adaptive_search(study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> Work[Outcome]:
    ladder = _Ladder(study, settings, rng)
    pool = yield from ladder.first_stage()
    for stage in ladder.later_stages(pool.designs[0]):
        pool = yield from ladder.next_stage(stage, pool)
    evolution = ladder.evolution
    survivors, converged = evolution.survivors, evolution.generations_left > 0
    return Outcome(ladder.finalists(pool), survivors, converged, tuple(ladder.notes))


class _Ladder:
    def __init__(self, study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> None:
        self._study, self._settings, self._rng = study, settings, rng
        self.evolution = Evolution(study.space, rng, settings.generations)
        self.notes: list[str] = []
        self._size = study.space.free_points * len(study.space.factors)
        self._screens = study.goal.estimator in ("auto", "laplace") and not obstacle(
            study, "laplace", study.space.points
        )
        self._scale, self._noisy = 1.0, True
        self._witnesses = study.starts
        self._earlier_best: Pool | None = None

    def _more(self, count: float) -> int:
        return max(1, round(count * self._settings.effort))

    def _random(self, count: int) -> Floats:
        return np.concatenate([self._study.starts, self._study.space.random(count, self._rng, self._study.starts)])

    def _stage(self, name: str, scoring: Scoring, draws: int, thorough: bool) -> Stage:
        gradient, cheap = has_gradient(self._study, scoring), scoring.estimator == "laplace"
        effort, plain, refined = self._settings.effort, 0, 0
        if gradient:
            refined = self._more(8 if thorough and not cheap else 4 if thorough else 2)
        if not gradient or (cheap and thorough):
            plain = self._more(min(16 + 4 * self._size, 96) if thorough else min(8 + 2 * self._size, 32))
        if not thorough:
            patience = 1 if gradient else 2
        elif gradient:
            patience = 4 if cheap else 3
        else:
            patience = 4 + int(self._size**0.75)
        tolerance = _TOLERANCE * self._scale * (0.3 if cheap and thorough else 1) / effort**0.5
        survivors = round(8 * effort**0.5)
        return Stage(name, scoring, draws, survivors, plain, refined, 24 if cheap else 60, patience, tolerance)

    def first_stage(self) -> Work[Pool]:
        if self._screens:
            scoring = Scoring("laplace", _SCREEN_DRAWS)
        else:
            scoring = self._rungs(choose_scoring(self._study, self._study.probes[0]))[0]
        stage = self._stage("screen", scoring, 0, thorough=True)
        scored = yield self.evolution.score(stage, self._random(self._more(32 + 2 * min(self._size, 48))))
        pool = Pool.founded(scored)
        self._noisy = bool(np.nanmax(scored.standard_error) > 0)
        # What a search stands to gain sets the scale of every tolerance.
        typical = float(np.median(pool.utility))
        self._set_scale(pool.utility[0], pool.utility[len(pool) * 3 // 4])
        witnesses = pool.designs[np.linspace(0, len(pool) - 1, _WITNESSES).astype(int)]
        self._witness_scores = pool.utility[np.linspace(0, len(pool) - 1, _WITNESSES).astype(int)]
        self._witnesses = witnesses
        stage = self._stage("screen", scoring, 0, thorough=True)
        if stage.refined:
            best = self.evolution.select(pool, stage.survivors)
            pool |= Pool.of(
                (yield self.evolution.score(stage, best.designs, best.evaluations, stage.steps, RESTART_RATE))
            )
            self._set_scale(pool.utility[0], typical)
        pool = yield from self.evolution.run(self._stage("screen", scoring, 0, thorough=True), pool)
        self._set_scale(pool.utility[0], typical)
        return pool

    def _set_scale(self, best: float, typical: float) -> None:
        kind = self._study.goal.kind
        self._scale = best - typical
        if kind in ("squared_error", "a_optimal", "custom"):  # a poor design's loss can dwarf every other
            self._scale = min(self._scale, abs(best))
        elif kind == "information":
            self._scale = min(self._scale, 2.0)

    def _rungs(self, scoring: Scoring) -> list[Scoring]:
        """Sizes of the accurate estimator for the stages that use it."""
        if self._study.goal.estimator != "auto" and self._study.goal.samples:
            return [scoring]
        if scoring.estimator == "exact":
            return [replace(scoring, inner=max(min(scoring.inner, 4096), scoring.inner // 4))]
        if scoring.estimator == "laplace":
            return [scoring.scaled(1 / 2)]
        if has_gradient(self._study, scoring):
            return [scoring.scaled(1 / 2, 1 / 2) if scoring.estimator == "importance" else scoring.scaled(1, 1 / 4)]
        if scoring.estimator == "custom":
            return [scoring.scaled(1 / 8), scoring.scaled(1 / 2), scoring.scaled(2)]
        inner = 1 if scoring.estimator == "quadrature" else 1 / 2
        return [scoring.scaled(1 / 4, inner**2), scoring.scaled(1, inner)]

    def later_stages(self, best: Floats) -> list[Stage]:
        rungs = self._rungs(choose_scoring(self._study, best))
        if not self._screens:
            rungs = rungs[1:] if self._noisy else []
        return [self._stage("refine", scoring, draws, thorough=False) for draws, scoring in enumerate(rungs, 1)]

    def next_stage(self, stage: Stage, pool: Pool) -> Work[Pool]:
        evolution = self.evolution
        designs = np.concatenate([pool.designs, self._witnesses])
        parents = np.r_[pool.evaluations, np.full(len(self._witnesses), -1)]
        scored = yield evolution.score(replace(stage, name="check"), designs, parents)
        agrees = self._agree(np.r_[pool.utility, self._witness_scores], scored.utility, len(pool), stage.draws == 1)
        self._witness_scores = scored.utility[len(pool) :]
        pool = Pool.founded(scored)
        self._earlier_best = pool[pool.evaluations == scored.evaluations[0]]
        evolution.select(pool, stage.survivors)
        if not agrees:
            self.notes.append(
                f"The cheap score disagreed with {stage.scoring.estimator}, so the search was redone with that."
            )
            stage = self._stage("search", stage.scoring, stage.draws, thorough=True)
            pool |= yield from self._restart(stage, pool)
        return (yield from evolution.run(stage, pool))

    def _restart(self, stage: Stage, pool: Pool) -> Work[Pool]:
        if not stage.refined:
            return Pool.of((yield self.evolution.score(stage, self._random(2 * stage.plain))))
        kept = pool[: stage.refined // 2]
        designs = np.concatenate([kept.designs, self._random(stage.refined)])
        parents = np.r_[kept.evaluations, np.full(len(designs) - len(kept), -1)]
        return Pool.of((yield self.evolution.score(stage, designs, parents, 2 * stage.steps, RESTART_RATE)))

    def _agree(self, cheap: Floats, accurate: Floats, survivors: int, other_estimator: bool) -> bool:
        """Whether the cheap score picks a near-best design, ranks a spread of designs, and values its pick alike."""
        if np.isnan(accurate[0]):
            return False
        if np.nanmax(accurate) - accurate[0] > _DISCREPANCY * self._scale * (1 if other_estimator else 5):
            return False
        if not (self._screens and other_estimator):
            return True
        spread = np.r_[0, np.arange(survivors, len(cheap))]
        spread = spread[~np.isnan(accurate[spread])]
        ranks = [values[spread].argsort().argsort() for values in (cheap, accurate)]
        if len(spread) > 2 and self._scale > 1e-9 and np.corrcoef(ranks)[0, 1] < _AGREEMENT:
            return False
        return bool(abs(cheap[0] - accurate[0]) <= max(_DISCREPANCY * self._scale, 0.005 * abs(accurate[0]), 1e-6))

    def finalists(self, pool: Pool) -> Pool:
        """The best few, and the previous stage's choice, in case the last stage only chased its own draws."""
        count = self._settings.finalists
        if self._earlier_best is None or count == 1:
            return pool.distinct(count)
        return (pool.distinct(count - 1) | self._earlier_best).distinct(count)
