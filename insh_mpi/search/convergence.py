"""Why the default search cannot be said to have converged, from what it saw."""

from dataclasses import dataclass, field

from ..model.prior import Prior
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from . import sizes
from .blocking import blocked_factors

_MOST_LUCK = 0.03  # nats
_ALL_BUT = 0.01  # nats short of knowing which model holds


@dataclass
class Evidence:
    is_noisy: bool = True  # whether scores have an error
    discrepancy: float = 0.0  # of the cheap and the accurate score, at the cheap one's choice
    redone_by: str = ""  # the accurate estimator, if the cheap one failed
    ends: list[float] = field(default_factory=list)  # of independent searches, on one score
    agreeing: int = 0  # of those, with the best
    settled: bool = False  # long refinements agreed, so that any small gain is the luck of the draws
    noise: float = 0.0  # of the score on which they were compared, if that could explain their agreement
    levels_are_unordered: bool = False  # a far level gained what no random move had
    single_gain: float = 0.0  # of moving one point, if that still mattered in the last try
    past_the_starts: float = 0.0  # what such moves gained in all, if that puts the best out of every start's reach
    lost_by_steps: float = 0.0  # on the accurate score, if that ended the search on it
    out_of_generations: bool = False
    missed: float = 0.0  # share of each posterior, in the last score
    flat: bool = False  # the best design did no better than a random one
    best: float = 0.0

    @property
    def starts_disagree(self) -> bool:
        return self.agreeing < 2 <= len(self.ends)


def _could_hide_more(problem: Problem, best: float) -> bool:
    if not problem.prior.names or all(factor.discrete for factor in problem.space.factors):
        return False
    return best < problem.goal.upper_bound(problem.prior) - _ALL_BUT


def has_few_rows(prior: Prior) -> bool:
    """The best design for n rows of p parameters can be about p / n nats short for the prior that they came from."""
    if prior.rows is None or prior.is_updated:
        return False
    return len(prior.rows.smooth_names) > _MOST_LUCK * prior.rows.effective_size


def convergence_warnings(problem: Problem, evidence: Evidence, effort: float) -> list[str]:
    seen = []
    notes = []
    warp = warp_of(problem)
    unit = f" {problem.goal.unit}".rstrip()
    if evidence.starts_disagree:
        best, *others = sorted(evidence.ends, reverse=True)
        shortfalls = ", ".join(f"{best - end:.2g}" for end in others[:6])
        seen.append(f"No other independent start reached the best design: they ended {shortfalls}{unit} below it.")
    elif evidence.noise:
        seen.append(f"Independent starts agreed, but on a score that is uncertain by {evidence.noise:.2g}{unit}.")
    if evidence.single_gain:
        seen.append(f"Moving one point still gained {evidence.single_gain:.2g}{unit}.")
    elif evidence.past_the_starts:
        seen.append(f"Moving single points gained {evidence.past_the_starts:.2g}{unit} that every start had missed.")
    if evidence.lost_by_steps:
        seen.append(
            f"The cheap score is unreliable here, and first steps on the accurate one lost {evidence.lost_by_steps:.2g}"
            f"{unit}, so the design rests on the cheap one."
        )
    if seen:
        notes.append(f"{' '.join(seen)} A better design may exist: try --set search.effort={4 * effort:g}.")
    if evidence.out_of_generations or (len(evidence.ends) < 2 and not evidence.lost_by_steps):
        notes.append("The search reached its limit of generations. Raise search.generations.")
    if evidence.missed > sizes.TOO_MUCH_MISSED:
        notes.append("These posteriors make the score too uncertain to tell whether a better design exists.")
    if has_few_rows(problem.prior):
        notes.append("prior.draws has too few independent rows to tell whether a better design exists. Give more.")
    if evidence.flat and not warp.scanned and _could_hide_more(problem, evidence.best):
        notes.append(
            "No design did clearly better than a random one. If the model acts in only a tiny part of a "
            "factor's range, narrow that range, or give a design in design.starts."
        )
    if blocked := blocked_factors(problem.space, warp, problem.probes):
        notes.append(
            f"design.feasible blocks nearly every move of {', '.join(blocked)}, as a rule that asks for equality "
            'does, so the search could hardly explore. For one value at all points, give the factor per = "arm". '
            "For shares that sum to 1, use design.mixture. Else put the rule into the model, with fewer factors."
        )
    return notes
