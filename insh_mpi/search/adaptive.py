"""The default search: INSH on a ladder of scores, from cheap to precise.

The cheap score never decides alone. The accurate one rescores its survivors and a spread of other designs, then tries
to improve on its choice. If the two disagree, the search is redone with the accurate score, from new starts too.
The search has converged when independent starts agree, and moving one point of the best design gains nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..estimators.sums import QUASI
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from ..study.choice import can_refine, cheap_scoring, choose_scoring, has_gradient, opening_scoring
from ..study.combinations import ANSWER_EXCHANGES, ESTIMATORS, SCREENING, allows
from . import sizes
from .batch import Reach, Work
from .convergence import Evidence, convergence_warnings
from .evolution import Evolution, Stage
from .pool import Outcome, Pool
from .restarts import Begun, Restarts
from .settings import AdaptiveSettings
from .stages import Stages

_FIRST_RETEST = 100  # as a number of draws, past those of the stages


def adaptive_search(problem: Problem, settings: AdaptiveSettings, rng: np.random.Generator) -> Work[Outcome]:
    ladder = _Ladder(problem, settings, rng)
    first = yield from ladder.first_stage()
    pool = yield from ladder.later_stages(first)
    if better := (yield from ladder.put_off_searches(first)):
        pool = yield from ladder.later_stages(better)
    pool = yield from ladder.try_single_moves(pool)
    reasons = ladder.convergence_warnings(pool)
    notes = (*ladder.notes, *reasons)
    return Outcome(ladder.finalists(pool), ladder.evolution.survivors, not reasons, notes, ladder.pilots_for(pool))


def _fidelities(problem: Problem, scoring: Scoring) -> list[Scoring]:
    """Sizes of the accurate estimator for the stages that use it, smallest first."""
    if problem.request.estimator != "auto" and problem.request.samples:
        return [scoring]
    method = scoring.method
    shares = method.sizes.fidelities[-1:] if can_refine(problem, method) else method.sizes.fidelities
    return [scoring.for_comparing(share) for share in shares]


def _is_much_larger(scoring: Scoring, opening: Scoring) -> bool:
    return scoring.inner > 2 * opening.inner


class _Ladder:
    def __init__(self, problem: Problem, settings: AdaptiveSettings, rng: np.random.Generator) -> None:
        self._problem, self._settings, self._stages = problem, settings, Stages(problem, settings.effort)
        self.evolution = Evolution(problem.space, warp_of(problem), problem.model.jumps, rng, settings.generations)
        self.notes: list[str] = []
        self._evidence = Evidence()
        self._restarts = Restarts(problem, self._stages, self.evolution, self._evidence, rng)
        self._choose_opening()
        self._trusts_screen = self._screen is not None
        may_be_replaced = (
            self._trusts_screen and allows(problem, ESTIMATORS[QUASI].never) and has_gradient(problem, QUASI)
        )
        self._checks_screen_first = may_be_replaced and self._stages.coordinates > sizes.DEAR_SCREEN
        self._earlier_best: Pool | None = None
        self._retests, self._discrepancy, self._noisy = 0, 0.0, True

    def _choose_opening(self) -> None:
        problem, asked = self._problem, self._problem.request.estimator
        self._screen: Scoring | None = None
        self._begin: Callable[[Stage, Floats], Work[Begun]] = self._restarts.from_the_best
        self._name, self._task = "screen", "explore"
        if asked == "auto" and allows(problem, ANSWER_EXCHANGES) and can_refine(problem, QUASI):
            # Posteriors from a few yes-or-no answers are far from normal, and exact exchanges cost little more.
            self._name, self._task, self._begin = "search", "explore by exchanges", self._restarts.from_each
        elif (cheap := cheap_scoring(problem)) and allows(problem, SCREENING):
            self._screen, self._task = cheap, "explore cheaply"

    def first_stage(self) -> Work[Pool]:
        problem, stages = self._problem, self._stages
        trials = self._restarts.random(1) if warp_of(problem).bent else ()  # an even design would miss the detail
        scoring = self._screen or _fidelities(problem, opening_scoring(problem, trials))[0]
        drawn, pool = yield from self._begin(stages.new(self._name, scoring, 0, self._task), problem.starts)
        typical, self._noisy = float(np.median(drawn.utility)), bool(np.nanmax(drawn.standard_error) > 0)
        other_ends = []
        if self._begin == self._restarts.from_each:
            scoring, pool = yield from self._resized(scoring, pool, len(pool) - len(drawn))
            other_ends = pool.utility[1:2].tolist()  # each start was a search of its own
        self._references = drawn[np.linspace(0, len(drawn) - 1, sizes.REFERENCE_DESIGNS).astype(int)]
        while True:  # what matters may shrink as the best nears zero, and then the stage has more to do
            stages.calibrate(pool.utility[0], typical)
            stage = stages.new(self._name, scoring, 0, self._task)
            pool, before = (yield from self.evolution.run(stage, pool)), stages.matters
            stages.calibrate(pool.utility[0], typical)
            if not 1e-9 * abs(typical) < stages.matters < before / 2:
                break
        self._first_stage = self._last_stage = stage
        if not self._checks_screen_first:
            pool = yield from self._restarts.corroborated(stage, pool, other_ends)
        self._evidence.flat = pool.utility[0] - typical <= 2 * stages.closeness(stage, pool)
        return pool

    def _resized(self, opening: Scoring, pool: Pool, refined: int) -> Work[tuple[Scoring, Pool]]:
        """Refined starts teach far more than random ones. A score sized for those would rank them by luck."""
        scoring = _fidelities(self._problem, choose_scoring(Pilots(self._problem, pool.designs[0])))[0]
        if scoring.method != opening.method or not _is_much_larger(scoring, opening):
            return opening, pool
        if self.evolution.generations_left <= 0:
            return opening, pool
        best, stage = pool[: max(refined, 1)], self._stages.new("check", scoring, 0, self._task)
        return scoring, Pool.founded((yield self.evolution.score(stage, best.designs, best.evaluations)))

    def put_off_searches(self, first: Pool) -> Work[Pool | None]:
        """The independent searches on a cheap score that has passed its check. None unless they did better."""
        if not (self._checks_screen_first and self._trusts_screen):
            return None
        pool = yield from self._restarts.corroborated(self._first_stage, first)
        return pool if pool.utility[0] > first.utility[0] + self._first_stage.tolerance else None

    def later_stages(self, pool: Pool) -> Work[Pool]:
        for draws, scoring in enumerate(self._later_scorings(pool.designs[0]), 1):
            pool = yield from self._next_stage(scoring, draws, pool)
        return pool

    def _later_scorings(self, best: Floats) -> list[Scoring]:
        self._pilots = Pilots(self._problem, best)
        fidelities, opening = _fidelities(self._problem, choose_scoring(self._pilots)), self._first_stage.scoring
        if self._screen or fidelities[0].method != opening.method or _is_much_larger(fidelities[0], opening):
            return fidelities
        return fidelities[1:] if self._noisy else []

    def _next_stage(self, scoring: Scoring, draws: int, earlier: Pool) -> Work[Pool]:
        evolution, stages = self.evolution, self._stages
        stage = self._last_stage = stages.new("refine", scoring, draws, "confirm" if self._trusts_screen else "settle")
        checks_screen = self._screen is not None and draws == 1 and not scoring.method.is_cheap
        if checks_screen and scoring.mode_starts > sizes.FEW_MODE_STARTS:
            earlier = earlier[: stage.survivors // 2]
        scored = yield evolution.score(replace(stage, name="check"), earlier.designs, earlier.evaluations)
        pool = Pool.founded(scored)
        self._earlier_best = pool[pool.evaluations == scored.evaluations[0]]
        pool = evolution.select(pool, stage.survivors)
        if checks_screen:
            return (yield from self._challenge_screen(stage, pool, earlier.utility[0], scored.utility[0]))
        if not self._screen:
            noise = float(np.nanstd(scored.utility - earlier.utility))
            if draws == 1 and noise > sizes.TOO_NOISY * stages.small and not scoring.method.is_rough:
                self._evidence.noise = noise
            if self._evidence.starts_disagree or self._evidence.noise:
                stage = stages.new("refine", scoring, draws, "persist")
        return (yield from evolution.run(stage, pool))

    def _challenge_screen(self, stage: Stage, pool: Pool, by_screen: float, by_stage: float) -> Work[Pool]:
        """Try to beat the cheap score's choice, which the two scores value as given."""
        evolution, stages = self.evolution, self._stages
        assert self._earlier_best is not None
        if stage.refined and not stage.scoring.method.pace(self._problem).can_confirm:
            return (yield from self._search_again(stage.scoring, stage.draws, pool))
        self._discrepancy = max(self._discrepancy, abs(by_screen - by_stage))
        if self._discrepancy <= sizes.NEAR_EXACT * stages.small:
            stage = replace(stage, steps=stage.steps // 2)
        agrees, beaten = (yield from self._agree(stage, by_screen, by_stage)), by_stage + stages.matters
        while agrees:
            pool = yield from evolution.run(stage, pool, until=beaten)
            if pool.utility[0] <= beaten:
                return pool
            agrees = not (yield from self._holds_up(stage, pool[:1], self._earlier_best, stages.matters))
            beaten = pool.utility[0] + stages.matters
        return (yield from self._search_again(stage.scoring, stage.draws, pool))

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
        restarts, stages, self._trusts_screen = self._restarts, self._stages, False
        stage = self._last_stage = stages.new("search", scoring, draws, "explore")
        other_ends = []
        if stage.refined:
            refined = yield from self._refined_afresh(stage, pool)
            if self._evidence.lost_by_steps:
                return (yield from self._exchanged_on_more_draws(stage, pool))
            # Each start is refined on its own, so those that did not come from the first are independent searches too.
            pool, other_ends = pool | refined, refined.utility[1:2].tolist()
        else:
            pool |= (yield from restarts.from_the_best(stage, pool.designs[:0])).pool
        self.notes.append(f"The cheap score is unreliable here, so the search was redone with {scoring.method.name}.")
        pool = yield from self.evolution.run(stage, pool)
        return (yield from restarts.corroborated(stage, pool, other_ends))

    def _refined_afresh(self, stage: Stage, pool: Pool) -> Work[Pool]:
        """The best designs so far and random ones. Where that is dear, two go first, to show whether it can help."""
        restarts, stages = self._restarts, self._stages
        count = stages.for_score(sizes.refined_starts(stages.coordinates), stage.scoring)
        designs = np.concatenate([pool.designs[:1], restarts.random(max(1, count - 1)), *restarts.bests])
        parents = np.r_[pool.evaluations[0], np.full(len(designs) - 1, -1)]
        is_dear = stage.scoring.mode_starts > sizes.FEW_MODE_STARTS or stages.coordinates > sizes.HUGE
        if not is_dear or stages.effort > 1:
            return (yield from restarts.refined(stage, designs, parents))
        refined = Pool.of((yield self.evolution.score(stage, designs[:2], parents[:2], stage.steps, Reach.RESTART)))
        loss = pool.utility[0] - refined.utility.max(initial=-np.inf)
        if len(refined) and loss > sizes.DISCREPANCY * stages.small:
            self._evidence.lost_by_steps = loss
        elif len(designs) > 2 and self.evolution.generations_left > 0:
            refined |= yield from restarts.refined(stage, designs[2:])
        return refined

    def _exchanged_on_more_draws(self, stage: Stage, pool: Pool) -> Work[Pool]:
        """Slopes so noisy come from a few draws that teach far more than the rest. The cheap score chased those too."""
        evolution, screen = self.evolution, self._first_stage
        if evolution.generations_left < 2:
            return pool
        wider = replace(screen, scoring=screen.scoring.scaled(sizes.WIDER_SCREEN), draws=_FIRST_RETEST)
        best = Pool.of((yield evolution.score(wider, pool.designs[:2], pool.evaluations[:2], 1, Reach.RESTART)))
        if not len(best):
            return pool
        best = Pool.of((yield evolution.score(replace(stage, name="check"), best.designs, best.evaluations)))
        return evolution.select(best | pool[:1], stage.survivors)

    def try_single_moves(self, pool: Pool) -> Work[Pool]:
        """If moving one point gains what matters, the search goes on from there."""
        if self._evidence.lost_by_steps:
            return pool
        evolution, stage, points = self.evolution, self._last_stage, self._problem.space.free_points
        exchanged = self._screen is not None and self._trusts_screen and can_refine(self._problem, self._screen.method)
        count = sizes.single_moves(points, exchanged, self._discrepancy <= sizes.EXACT * self._stages.small)
        count = self._stages.for_score(count, stage.scoring)
        for _ in range(sizes.SINGLE_MOVE_ROUNDS):
            if evolution.generations_left < 2:
                evolution.generations_left = 0
                break
            moved = yield from evolution.single_moves(stage, pool, count)
            gain = moved.utility.max(initial=-np.inf) - pool.utility[0]
            enough = self._stages.small + self._stages.luck(stage, pool)
            is_real = gain > enough and (yield from self._holds_up(stage, moved[:1], pool[:1], enough))
            pool = evolution.select(pool | moved, stage.survivors)
            self._evidence.single_gain = gain if is_real else 0.0
            if not is_real:
                break
            stage = self._stages.new(stage.name, stage.scoring, stage.draws, "explore")
            pool = yield from evolution.run(stage, pool)
        return pool

    def convergence_warnings(self, pool: Pool) -> list[str]:
        evidence, stage = self._evidence, self._last_stage
        evidence.out_of_generations, evidence.missed = self.evolution.generations_left <= 0, stage.scoring.missed
        evidence.best = float(pool.utility[0])
        return convergence_warnings(self._problem, evidence, self._settings.effort)

    def _agree(self, stage: Stage, by_screen: float, by_stage: float) -> Work[bool]:
        """Whether the scores value the cheap one's choice alike, and rank it and a spread of designs alike."""
        if not abs(by_screen - by_stage) <= sizes.DISCREPANCY * self._stages.small:
            return False
        references = self._references
        scored = yield self.evolution.score(replace(stage, name="check"), references.designs, references.evaluations)
        cheap, accurate = np.r_[by_screen, references.utility], np.r_[by_stage, scored.utility]
        cheap, accurate = cheap[~np.isnan(accurate)], accurate[~np.isnan(accurate)]
        if np.ptp(accurate) <= max(5 * self._stages.matters, self._stages.small / 400):
            return True  # there is nothing to rank
        return bool(np.corrcoef(cheap.argsort().argsort(), accurate.argsort().argsort())[0, 1] >= sizes.AGREEMENT)

    def pilots_for(self, pool: Pool) -> Pilots | None:
        """Those of the later stages, if the search has gained little since."""
        piloted = self._earlier_best
        gained_little = piloted and self._trusts_screen and pool.utility[0] - piloted.utility[0] <= self._stages.small
        return self._pilots.at(pool.designs[0]) if gained_little or self._evidence.lost_by_steps else None

    def finalists(self, pool: Pool) -> Pool:
        """The best few, and the previous stage's choice, in case the last stage only chased its own draws."""
        count = self._settings.finalists
        if self._earlier_best is not None and count > 1:
            pool = pool.distinct(count - 1) | self._earlier_best
        if self._problem.goal.scale(pool.utility[0]) and not self._evidence.lost_by_steps:
            pool = pool[pool.utility >= pool.utility[0] - 5 * self._stages.matters]
        return pool.distinct(count)
