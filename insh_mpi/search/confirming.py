"""The default search's second phase, on the accurate score. A cheap score never decides alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..study.choice import searching_scoring
from . import sizes
from .batch import Reach, Work
from .evolution import Stage
from .opening import Opening
from .pool import Pool
from .restarts import FIRST_RETEST, Search
from .stages import is_much_larger


class Standing(NamedTuple):
    stage: Stage
    pool: Pool
    earlier_best: Pool | None  # the choice of the stage before, as this one values it
    pilots: Pilots


def confirm(search: Search, opening: Opening) -> Work[Standing]:
    pilots = opening.pilots or Pilots(search.problem, opening.pool.designs[0])
    scorings = search.stages.fidelities(searching_scoring(pilots))
    first = opening.stage.scoring
    if not opening.is_screen and scorings[0].method == first.method and not is_much_larger(scorings[0], first):
        scorings = scorings[1:] if search.evidence.is_noisy else []
    standing = Standing(opening.stage, opening.pool, None, pilots)
    for draws, scoring in enumerate(scorings, 1):
        standing = yield from _next_stage(search, opening, standing, scoring, draws)
    return standing


def _next_stage(search: Search, opening: Opening, before: Standing, scoring: Scoring, draws: int) -> Work[Standing]:
    stages = search.stages
    evidence = search.evidence
    stage = stages.new(
        "refine", scoring, draws, "confirm" if opening.is_screen and not evidence.redone_by else "settle"
    )
    checks_screen = opening.is_screen and draws == 1 and not scoring.method.is_cheap
    earlier = before.pool
    if checks_screen and (scoring.mode_starts > sizes.FEW_MODE_STARTS or _trusts_starts(search, stage)):
        earlier = earlier[: stage.survivors // 2]
    scored = yield search.rescoring(stage, earlier)
    pool = Pool.founded(scored)
    evidence.is_noisy |= search.list_screen is not None and bool(pool.standard_error.any())
    choice = pool[pool.evaluations == scored.evaluations[0]]
    pool = search.evolution.select(pool, stage.survivors)
    if checks_screen:
        held, pool = yield from _challenge_screen(search, opening, stage, pool, choice, scored.utility[0])
        if not held:
            stage = stages.new("search", scoring, draws, "explore")
            pool = yield from _search_again(search, opening, stage, pool)
        return Standing(stage, pool, choice, before.pilots)
    running = stage
    if not opening.is_screen:
        noise = float(np.nanstd(scored.utility - earlier.utility))
        if draws == 1 and noise > sizes.TOO_NOISY * stages.small and not scoring.method.is_rough:
            evidence.noise = noise
        if evidence.starts_disagree or evidence.noise:
            running = stages.new("refine", scoring, draws, "persist")
    return Standing(stage, (yield from search.evolution.run(running, pool)), choice, before.pilots)


def _challenge_screen(
    search: Search, opening: Opening, stage: Stage, pool: Pool, choice: Pool, utility: float
) -> Work[tuple[bool, Pool]]:
    """Whether the cheap score's `choice`, of this accurate `utility`, holds against tries to beat it."""
    stages = search.stages
    if stage.refined and not stage.scoring.method.pace(search.problem).can_confirm:
        return False, pool
    search.evidence.discrepancy = max(search.evidence.discrepancy, abs(opening.pool.utility[0] - utility))
    if search.evidence.discrepancy <= sizes.NEAR_EXACT * stages.small:
        stage = replace(stage, steps=stage.steps // 2)
    if not (yield from _scores_agree(search, opening, stage, utility)):
        return False, pool
    while True:
        beaten = utility + stages.matters
        pool = yield from search.evolution.run(stage, pool, until=beaten)
        if pool.utility[0] <= beaten:
            return True, pool
        if (yield from search.holds_up(stage, pool[:1], choice, stages.matters)):
            return False, pool
        utility = pool.utility[0]


def _scores_agree(search: Search, opening: Opening, stage: Stage, utility: float) -> Work[bool]:
    """Whether they value the cheap one's choice alike, and by Spearman's correlation rank it and others alike."""
    stages = search.stages
    if not abs(opening.pool.utility[0] - utility) <= sizes.DISCREPANCY * stages.small:
        return False
    scored = yield search.rescoring(stage, opening.references)
    accurate = np.r_[utility, scored.utility]
    cheap = np.r_[opening.pool.utility[0], opening.references.utility][~np.isnan(accurate)]
    accurate = accurate[~np.isnan(accurate)]
    if np.ptp(accurate) <= max(5 * stages.matters, stages.small / 400):
        return True  # there is nothing to rank
    return bool(np.corrcoef(cheap.argsort().argsort(), accurate.argsort().argsort())[0, 1] >= sizes.AGREEMENT)


def _search_again(search: Search, opening: Opening, stage: Stage, pool: Pool) -> Work[Pool]:
    search.evidence.redone_by = stage.scoring.method.name
    other_ends = []
    if stage.refined:
        refined = yield from _refined_afresh(search, stage, pool)
        if search.evidence.lost_by_steps:
            return (yield from _exchanged_on_more_draws(search, opening.stage, stage, pool))
        # Each start is refined on its own, so those that did not come from the first are independent searches too.
        other_ends = refined.utility[1:2].tolist()
        pool |= refined
        search.evidence.settled = _trusts_starts(search, stage) and search.agree(stage, pool, other_ends)
    else:
        pool |= (yield from search.from_the_best(stage, pool.designs[:0])).pool
    if search.evidence.settled:
        pool = search.evolution.select(refined, stage.survivors)
    else:
        pool = yield from search.evolution.run(stage, pool)
    return (yield from search.corroborated(stage, pool, other_ends))


def _trusts_starts(search: Search, stage: Stage) -> bool:
    return stage.scoring.method.pace(search.problem).trusts_starts


def _refined_afresh(search: Search, stage: Stage, pool: Pool) -> Work[Pool]:
    """The best designs so far and random ones. Where that is dear, two go first, to show whether it can help."""
    stages = search.stages
    count = stages.for_score(sizes.refined_starts(stages.coordinates), stage.scoring)
    of_the_screen = [] if _trusts_starts(search, stage) else search.bests
    designs = np.concatenate([pool.designs[:1], search.random(max(1, count - 1)), *of_the_screen])
    parents = np.r_[pool.evaluations[0], np.full(len(designs) - 1, -1)]
    is_dear = stage.scoring.mode_starts > sizes.FEW_MODE_STARTS or stages.coordinates > sizes.HUGE
    if not is_dear or stages.effort > 1:
        return (yield from search.refined(stage, designs, parents))
    refined = Pool.of((yield search.evolution.score(stage, designs[:2], parents[:2], stage.steps, Reach.RESTART)))
    loss = pool.utility[0] - refined.utility.max(initial=-np.inf)
    if len(refined) and loss > sizes.DISCREPANCY * stages.small:
        search.evidence.lost_by_steps = loss
    elif len(designs) > 2 and search.evolution.generations_left > 0:
        refined |= yield from search.refined(stage, designs[2:])
    return refined


def _exchanged_on_more_draws(search: Search, screen: Stage, stage: Stage, pool: Pool) -> Work[Pool]:
    """Gradients so noisy come from a few draws that teach far more than the rest. The cheap score chased those too."""
    evolution = search.evolution
    if evolution.generations_left < 2:
        return pool
    wider = replace(screen, scoring=screen.scoring.scaled(sizes.WIDER_SCREEN), draws=FIRST_RETEST)
    best = Pool.of((yield evolution.score(wider, pool.designs[:2], pool.evaluations[:2], 1, Reach.RESTART)))
    if not len(best):
        return pool
    best = Pool.of((yield search.rescoring(stage, best)))
    return evolution.select(best | pool[:1], stage.survivors)
