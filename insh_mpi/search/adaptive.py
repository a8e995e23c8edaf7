"""The default search: INSH on a ladder of scores, from cheap to precise.

The cheap score never decides alone. The accurate one rescores its survivors and a spread of other designs, then tries
to improve on its choice. If the two disagree, the search is redone with the accurate score, from new starts too.
The search has converged when independent starts agree, and moving one point of the best design gains nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, blocks
from ..posterior.detail import ruler_of
from ..study.study import CheckedStudy
from ..utility.binary_exchanges import is_binary
from ..utility.choose import cheap_scoring, choose_scoring, opening_scoring
from ..utility.estimator import Scoring
from ..utility.pilots import Pilots
from ..utility.quasi import Quasi
from . import moves, sizes
from .batch import Work
from .doubts import Evidence, doubts
from .evolution import RESTART_RATE, Evolution, Stage
from .pool import Outcome, Pool
from .settings import AdaptiveSettings

_FIRST_RETEST = 100  # as a number of draws, past those of the stages


def adaptive_search(study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> Work[Outcome]:
    ladder = _Ladder(study, settings, rng)
    first = yield from ladder.first_stage()
    pool = yield from ladder.later_stages(first)
    if better := (yield from ladder.put_off_searches(first)):
        pool = yield from ladder.later_stages(better)
    pool = yield from ladder.try_single_moves(pool)
    reasons = ladder.doubts(pool)
    notes = (*ladder.notes, *reasons)
    return Outcome(ladder.finalists(pool), ladder.evolution.survivors, not reasons, notes, ladder.pilots_for(pool))


def _rungs(study: CheckedStudy, scoring: Scoring) -> list[Scoring]:
    """Sizes of the accurate estimator for the stages that use it, smallest first."""
    if study.utility.estimator != "auto" and study.utility.samples:
        return [scoring]
    estimator = scoring.estimator
    shares = estimator.rung_shares[-1:] if estimator.can_refine(study) else estimator.rung_shares
    return [estimator.cheaper(scoring, share) for share in shares]


class _Ladder:
    def __init__(self, study: CheckedStudy, settings: AdaptiveSettings, rng: np.random.Generator) -> None:
        self._study, self._settings, self._rng, self._ruler = study, settings, rng, ruler_of(study)
        self.evolution = Evolution(study.space, self._ruler, study.model.jumps, rng, settings.generations)
        self.notes: list[str] = []
        self._size = len(study.space.coordinates)
        cheap = cheap_scoring(study)
        wanted = cheap and (study.utility.estimator in ("auto", cheap.estimator.name) or study.population)
        # Posteriors from a few yes-or-no answers are far from normal, and exact exchanges cost little more.
        self._exchanges = study.utility.estimator == "auto" and is_binary(study) and Quasi.can_refine(study)
        self._screen = cheap if wanted and not self._exchanges else None
        self._trusts_screen = self._screen is not None
        may_be_replaced = self._trusts_screen and Quasi.has_gradient(study) and study.population is None
        self._checks_screen_first = may_be_replaced and self._size > sizes.DEAR_SCREEN
        self._matters, self._small, self._nat, self._noisy = 0.0, 0.0, 0.0, True
        self._earlier_best: Pool | None = None
        self._evidence = Evidence()
        self._other_ends: list[Floats] = []  # the best design of each later search
        self._retests, self._discrepancy = 0, 0.0

    def _more(self, count: float) -> int:
        return max(1, round(count * self._settings.effort))

    def _random(self, count: int) -> Floats:
        space = self._study.space
        return space.random(count, self._rng, self._study.starts, moves.scattered(space, self._ruler, count, self._rng))

    def _calibrate(self, best: float, typical: float) -> None:
        goal = self._study.goal
        self._matters, self._small = goal.matters(best, typical), goal.small_difference(best, typical)
        self._nat = goal.scale(best)

    def _stage(self, name: str, scoring: Scoring, draws: int, task: str) -> Stage:
        estimator, root_effort = scoring.estimator, self._settings.effort**0.5
        row = sizes.STAGES[task, estimator.can_refine(self._study)]
        offspring = [
            self._more(count * estimator.search_share) if count else 0
            for count in (row.plain.at(self._size), row.refined)
        ]
        patience, survivors = row.patience or sizes.slow_patience(self._size), round(sizes.SURVIVORS * root_effort)
        if row.refined and not estimator.is_cheap and self._size > sizes.LARGE:
            patience = sizes.LARGE_PATIENCE
            offspring[1] = math.ceil(offspring[1] * (sizes.LARGE_OFFSPRING_SHARE if self._exchanges else 1))
        resolution = estimator.resolution_for(self._study)
        tolerance = max(self._matters / row.fineness, resolution * self._nat) / root_effort
        return Stage(
            name, scoring, draws, survivors, offspring[0], offspring[1], estimator.gradient_steps, patience, tolerance
        )

    def _restart_steps(self, stage: Stage) -> int:
        estimator = stage.scoring.estimator
        length = sizes.restart_length(self._size, estimator.exchanges_answers(self._study))
        return stage.steps if estimator.is_cheap else round(stage.steps * length)

    def _fresh_start(self, stage: Stage, given: Floats, until: float = np.inf) -> Work[tuple[Pool, Pool]]:
        """Random designs as scored; and with the best of them refined, a few at a time until one passes `until`."""
        # Where refinements are dear and long, it matters little where they begin.
        few = bool(stage.refined) and not stage.scoring.estimator.is_cheap and until < np.inf
        count = stage.survivors if few else self._more(sizes.RANDOM_STARTS.at(self._size))
        evolution, designs = self.evolution, self._random(count)
        scored = yield evolution.score(stage, np.concatenate([given, designs]))
        drawn = pool = Pool.founded(scored)
        self._noisy = bool(np.nanmax(scored.standard_error) > 0)
        if stage.refined:
            best = evolution.select(pool, stage.survivors)
            steps = self._restart_steps(stage)
            for rows in blocks(len(best), len(best) if until == np.inf else -(-len(best) // (4 if few else 2))):
                if rows.start and (pool.utility[0] > until or evolution.generations_left <= 0):
                    break
                batch = evolution.score(stage, best.designs[rows], best.evaluations[rows], steps, RESTART_RATE)
                pool |= Pool.of((yield batch))
        return drawn, pool

    def _many_starts(self, stage: Stage, given: Floats) -> Work[tuple[Pool, Pool]]:
        """As `_fresh_start`, but every design is refined, and so is a search of its own."""
        designs = np.concatenate([given, self._random(self._more(sizes.exchanged_starts(self._size)))])
        drawn = Pool.founded((yield self.evolution.score(stage, designs)))
        batch = self.evolution.score(stage, drawn.designs, drawn.evaluations, self._restart_steps(stage), RESTART_RATE)
        return drawn, drawn | Pool.of((yield batch))

    def first_stage(self) -> Work[Pool]:
        study = self._study
        trials = self._random(1) if self._ruler.bent else ()  # an evenly spread design would miss the detail
        self._opening = scoring = self._screen or _rungs(study, opening_scoring(study, trials))[0]
        name, task = "screen", "explore cheaply" if self._screen else "explore"
        if self._exchanges:
            name, task = "search", "explore by exchanges"
        stage = self._stage(name, scoring, 0, task)
        start = self._many_starts if self._exchanges else self._fresh_start
        drawn, pool = yield from start(stage, study.starts)
        second = pool.utility[1:2].tolist() if self._exchanges else []
        typical = float(np.median(drawn.utility))
        self._witnesses = drawn[np.linspace(0, len(drawn) - 1, sizes.WITNESSES).astype(int)]
        while True:  # what matters may shrink as the best nears zero, and then the stage has more to do
            self._calibrate(pool.utility[0], typical)
            stage = self._stage(name, scoring, 0, task)
            pool, before = (yield from self.evolution.run(stage, pool)), self._matters
            self._calibrate(pool.utility[0], typical)
            if not 1e-9 * abs(typical) < self._matters < before / 2:
                break
        self._first_stage = stage
        if not self._checks_screen_first:
            pool = yield from self._corroborated(stage, pool, second)
        self._evidence.flat = pool.utility[0] - typical <= 2 * (sizes.CLOSE * self._small + self._luck(stage, pool))
        return pool

    def _luck(self, stage: Stage, pool: Pool) -> float:
        """By how much two equally good designs' scores may differ."""
        estimator = stage.scoring.estimator
        return (
            float(pool.standard_error[0]) if estimator.is_rough else estimator.resolution_for(self._study) * self._nat
        )

    def _corroborated(self, stage: Stage, pool: Pool, others: Sequence[float] = ()) -> Work[Pool]:
        """Search again from new starts, until enough searches have come close to the best. `others` are known ends."""
        evolution, self._last_stage = self.evolution, stage
        row, reached = sizes.CORROBORATION[stage.scoring.estimator.is_cheap], [float(pool.utility[0]), *others]
        while True:
            close = pool.utility[0] - sizes.CLOSE * self._small - self._luck(stage, pool)
            agreeing = sum(utility >= close for utility in reached)
            if agreeing >= row.agreeing or len(reached) >= max(2, round(row.most * self._settings.effort**0.5)):
                break
            if evolution.generations_left < 3:
                break
            evolution.held = pool
            _, rival = yield from self._fresh_start(stage, self._study.starts[:0], close)
            rival = yield from evolution.run(stage, rival, until=close)
            reached.append(float(rival.utility[0]))
            self._other_ends.append(rival.designs[:1])
            evolution.held, gained = None, rival.utility[0] > pool.utility[0] + stage.tolerance
            pool = evolution.select(pool | rival, stage.survivors)
            if gained:
                pool = yield from evolution.run(stage, pool)
                reached[-1] = float(pool.utility[0])
        self._evidence.ends, self._evidence.agreeing = reached, agreeing
        return pool

    def put_off_searches(self, first: Pool) -> Work[Pool | None]:
        """The independent searches on a cheap score that has passed its check. None unless they did better."""
        if not (self._checks_screen_first and self._trusts_screen):
            return None
        last_stage, pool = self._last_stage, (yield from self._corroborated(self._first_stage, first))
        self._last_stage = last_stage
        return pool if pool.utility[0] > first.utility[0] + self._first_stage.tolerance else None

    def later_stages(self, pool: Pool) -> Work[Pool]:
        for draws, scoring in enumerate(self._later_scorings(pool.designs[0]), 1):
            pool = yield from self._next_stage(scoring, draws, pool)
        return pool

    def _later_scorings(self, best: Floats) -> list[Scoring]:
        self._pilots = Pilots(self._study, best)
        rungs = _rungs(self._study, choose_scoring(self._pilots))
        if (
            self._screen
            or rungs[0].estimator is not self._opening.estimator
            or rungs[0].inner > 2 * self._opening.inner
        ):
            return rungs
        return rungs[1:] if self._noisy else []

    def _next_stage(self, scoring: Scoring, draws: int, pool: Pool) -> Work[Pool]:
        evolution = self.evolution
        stage = self._last_stage = self._stage("refine", scoring, draws, "confirm" if self._trusts_screen else "settle")
        approximate = self._screen is not None and draws == 1 and not scoring.estimator.is_cheap
        witnesses = self._witnesses[: sizes.WITNESSES * approximate]
        designs, parents = (
            np.concatenate([pool.designs, witnesses.designs]),
            np.r_[pool.evaluations, witnesses.evaluations],
        )
        scored = yield evolution.score(replace(stage, name="check"), designs, parents)
        compared = np.r_[0, len(pool) : len(designs)]
        agrees = not approximate or self._agree(np.r_[pool.utility[0], witnesses.utility], scored.utility[compared])
        self._discrepancy = max(self._discrepancy, abs(pool.utility[0] - scored.utility[0]) * approximate)
        if approximate and self._discrepancy <= sizes.NEAR_EXACT * self._small:
            stage = replace(stage, steps=stage.steps // 2)
        if not self._screen:
            noise = float(np.nanstd(scored.utility - pool.utility))
            if draws == 1 and noise > sizes.TOO_NOISY * self._small and not scoring.estimator.is_rough:
                self._evidence.noise = noise
            if self._evidence.starts_disagree or self._evidence.noise:
                stage = self._stage("refine", scoring, draws, "persist")
        pool = Pool.founded(scored)
        self._earlier_best = pool[pool.evaluations == scored.evaluations[0]]
        pool = evolution.select(pool, stage.survivors)
        beaten = scored.utility[0] + self._matters if approximate else np.inf
        while agrees:
            pool = yield from evolution.run(stage, pool, until=beaten)
            if pool.utility[0] <= beaten:
                return pool
            agrees = not (yield from self._holds_up(stage, pool[:1], self._earlier_best, self._matters))
            beaten = pool.utility[0] + self._matters
        return (yield from self._search_again(scoring, draws, pool))

    def _holds_up(self, stage: Stage, challenger: Pool, holder: Pool, least: float) -> Work[bool]:
        """Whether a gain shows on fresh draws too, and so is not the luck of the stage's own."""
        if not self._noisy or not len(holder) or self.evolution.generations_left <= 0:
            return True
        both, claimed = Pool.joined([challenger, holder]), challenger.utility[0] - holder.utility[0]
        self._retests += 1
        fresh = replace(stage, name="test", scoring=stage.scoring.scaled(2), draws=_FIRST_RETEST + self._retests)
        scored = yield self.evolution.score(fresh, both.designs, both.evaluations)
        return not scored.utility[0] - scored.utility[1] <= max(least, claimed / 2)

    def _search_again(self, scoring: Scoring, draws: int, pool: Pool) -> Work[Pool]:
        self._trusts_screen = False
        self.notes.append(
            f"The cheap score proved unreliable here, so the search was redone with {scoring.estimator.name}."
        )
        stage = self._stage("search", scoring, draws, "explore")
        if not stage.refined:
            pool = yield from self.evolution.run(
                stage, pool | (yield from self._fresh_start(stage, pool.designs[:0]))[1]
            )
            return (yield from self._corroborated(stage, pool))
        # Each start is refined on its own, so those that did not come from the first are independent searches too.
        starts = self._more(sizes.refined_starts(self._size) * scoring.estimator.search_share)
        designs = np.concatenate([pool.designs[:1], *self._other_ends, self._random(max(1, starts - 1))])
        parents = np.r_[pool.evaluations[0], np.full(len(designs) - 1, -1)]
        refined = Pool.founded(
            (yield self.evolution.score(stage, designs, parents, self._restart_steps(stage), RESTART_RATE))
        )
        pool = yield from self.evolution.run(stage, pool | refined)
        return (yield from self._corroborated(stage, pool, refined.utility[1:2].tolist()))

    def try_single_moves(self, pool: Pool) -> Work[Pool]:
        """If moving one point gains what matters, the search goes on from there."""
        evolution, stage, points = self.evolution, self._last_stage, self._study.space.free_points
        exchanged = self._screen is not None and self._trusts_screen and self._screen.estimator.can_refine(self._study)
        count = sizes.single_moves(points, exchanged, self._discrepancy <= sizes.EXACT * self._small)
        count = self._more(count * stage.scoring.estimator.search_share)
        for _ in range(sizes.SINGLE_MOVE_ROUNDS):
            if evolution.generations_left < 2:
                evolution.generations_left = 0
                break
            moved = yield from evolution.single_moves(stage, pool, count)
            gain = moved.utility.max(initial=-np.inf) - pool.utility[0]
            enough = self._small + self._luck(stage, pool)
            is_real = gain > enough and (yield from self._holds_up(stage, moved[:1], pool[:1], enough))
            pool = evolution.select(pool | moved, stage.survivors)
            self._evidence.single_gain = gain if is_real else 0.0
            if not is_real:
                break
            stage = self._stage(stage.name, stage.scoring, stage.draws, "explore")
            pool = yield from evolution.run(stage, pool)
        return pool

    def doubts(self, pool: Pool) -> list[str]:
        evidence, stage = self._evidence, self._last_stage
        evidence.out_of_generations, evidence.missed = self.evolution.generations_left <= 0, stage.scoring.missed
        evidence.best = float(pool.utility[0])
        return doubts(self._study, evidence, self._settings.effort)

    def _agree(self, cheap: Floats, accurate: Floats) -> bool:
        """Whether the scores rank a spread of designs alike, and value the first, the cheap one's choice, alike."""
        if not abs(cheap[0] - accurate[0]) <= sizes.DISCREPANCY * self._small:
            return False
        cheap, accurate = cheap[~np.isnan(accurate)], accurate[~np.isnan(accurate)]
        if np.ptp(accurate) <= max(5 * self._matters, self._small / 400):
            return True  # there is nothing to rank
        return bool(np.corrcoef(cheap.argsort().argsort(), accurate.argsort().argsort())[0, 1] >= sizes.AGREEMENT)

    def pilots_for(self, pool: Pool) -> Pilots | None:
        """Those of the later stages, if the search has gained little since."""
        piloted = self._earlier_best
        if self._screen and piloted and self._trusts_screen and pool.utility[0] - piloted.utility[0] <= self._small:
            return self._pilots.at(pool.designs[0])
        return None

    def finalists(self, pool: Pool) -> Pool:
        """The best few, and the previous stage's choice, in case the last stage only chased its own draws."""
        count = self._settings.finalists
        if self._earlier_best is not None and count > 1:
            pool = pool.distinct(count - 1) | self._earlier_best
        if self._study.goal.scale(pool.utility[0]):
            pool = pool[pool.utility >= pool.utility[0] - 5 * self._matters]
        return pool.distinct(count)
