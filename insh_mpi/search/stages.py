"""The sizes and tolerances of the default search's stages, for one study and effort."""

import math

from ..estimators.estimator import Scoring
from ..problem.problem import Problem
from ..study.choice import can_refine
from ..study.combinations import ANSWER_EXCHANGES, allows
from . import sizes
from .evolution import Stage
from .pool import Pool


class Stages:
    def __init__(self, problem: Problem, effort: float, persistence: float) -> None:
        """The `effort` sets how many designs a generation has, and the `persistence` how many generations follow."""
        self._problem = problem
        self.effort = effort
        self.persistence = persistence
        self.coordinates = len(problem.space.coordinates)
        # In the goal's own units: a difference that matters, a small one, and one nat.
        self.matters = self.small = self._nat = 0.0

    def calibrate(self, best: float, typical: float) -> None:
        goal = self._problem.goal
        self.matters = goal.matters(best, typical)
        self.small = goal.small_difference(best, typical)
        self._nat = goal.scale(best)

    def fidelities(self, scoring: Scoring) -> list[Scoring]:
        """Sizes of the accurate estimator for the stages that use it, smallest first."""
        if self._problem.request.estimator != "auto" and self._problem.request.samples:
            return [scoring]
        shares = scoring.method.sizes.fidelities
        return [
            scoring.for_comparing(x) for x in (shares[-1:] if can_refine(self._problem, scoring.method) else shares)
        ]

    def at_effort(self, count: float) -> int:
        return max(1, round(count * self.effort))

    def for_score(self, count: float, scoring: Scoring) -> int:
        """As `at_effort`, and fewer where each score is very dear."""
        return self.at_effort(count * scoring.method.pace(self._problem).share)

    def new(self, name: str, scoring: Scoring, draws: int, task: str) -> Stage:
        method = scoring.method
        row = sizes.STAGES[task, can_refine(self._problem, method)]
        pace = method.pace(self._problem)
        plain, refined = (self.for_score(x, scoring) if x else 0 for x in (row.plain.at(self.coordinates), row.refined))
        patience = row.patience or sizes.slow_patience(self.coordinates)
        if refined and not method.is_cheap and self.coordinates > sizes.LARGE:
            patience = sizes.LARGE_PATIENCE
            if allows(self._problem, ANSWER_EXCHANGES):
                refined = math.ceil(refined * sizes.LARGE_OFFSPRING_SHARE)
        tolerance = max(self.matters / row.fineness, pace.resolution * self._nat) / self.persistence**0.5
        survivors = round(sizes.SURVIVORS * self.effort**0.5)
        return Stage(name, scoring, draws, survivors, plain, refined, pace.steps, patience, tolerance)

    def restart_steps(self, stage: Stage) -> int:
        if stage.scoring.method.is_cheap:
            return stage.steps
        return round(stage.steps * sizes.restart_length(self.coordinates, allows(self._problem, ANSWER_EXCHANGES)))

    def luck(self, stage: Stage, pool: Pool) -> float:
        """By how much two equally good designs' scores may differ."""
        method = stage.scoring.method
        if method.is_rough:
            return float(pool.standard_error[0])
        return method.pace(self._problem).resolution * self._nat

    def closeness(self, stage: Stage, pool: Pool) -> float:
        """Within which two searches agree."""
        return sizes.CLOSE * self.small + self.luck(stage, pool)


def is_much_larger(scoring: Scoring, opening: Scoring) -> bool:
    return scoring.inner > 2 * opening.inner
