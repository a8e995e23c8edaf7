"""Refining and scoring designs, as a job for the ranks."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import UnusableOutputError
from ..estimators.estimator import Estimator, Score, Scoring
from ..executor import Done
from ..model.failures import NATS_A_LOST_DRAW
from ..search.batch import Reach, Scored
from ..search.refine import refine
from ..seeds import Purpose, stream
from ..study.study import Problem


@dataclass(frozen=True)
class Scores:
    """Its tasks are those of `Batch.tasks`."""

    scoring: Scoring
    purpose: Purpose
    seed: int

    def key(self) -> bytes:
        return repr(self).encode()

    def _estimator(self, problem: Problem, draws: int, points: int) -> Estimator:
        key = (self, draws, points)
        if problem.held_estimator is None or problem.held_estimator[0] != key:
            problem.held_estimator = None  # free the old draws first
            problem.held_estimator = key, self.scoring.build(problem, points, stream(self.seed, self.purpose, draws))
        return problem.held_estimator[1]

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        """The score, the model's tally and the design as refined; and why the design failed, or some draw did."""
        evaluation, draws, steps, replicated, reach = map(int, task[:5])
        design, model = task[5:].reshape(-1, len(problem.space.factors)), problem.model
        estimator = self._estimator(problem, draws, len(design) + (replicated >= 0))
        try:
            with np.errstate(all="ignore"):
                if steps:
                    rng = stream(self.seed, Purpose.REFINE, evaluation)
                    design = refine(problem, estimator, design, steps, Reach(reach), rng)
                model.tally[:] = 0
                score = estimator.score(
                    design if replicated < 0 else np.insert(design, replicated, design[replicated], 0)
                )
            if not np.isfinite(score.utility):
                raise np.linalg.LinAlgError("the utility is not finite")
            if model.tally[0] and self.purpose in (Purpose.SEARCH, Purpose.FINALISTS):
                # Counting the uncertainty against the design keeps a search from creeping to where the model fails.
                penalty = NATS_A_LOST_DRAW * model.tally[0] / model.tally[1] * problem.goal.scale(score.utility)
                score = score._replace(utility=score.utility - penalty)
            failure = str(model.failure) if model.tally[2] else ""
        except UnusableOutputError as error:
            score, failure = Score(np.nan, np.nan), str(error)
        except np.linalg.LinAlgError as error:
            score, name = Score(np.nan, np.nan), self.scoring.estimator.name
            failure = f"{name} broke down ({error}) at {design.tolist()}. Check the model's scale there."
        return np.concatenate([score, model.tally, design.ravel()]), failure


def scored_from(done: list[Done], first: int, shape: tuple[int, ...]) -> Scored:
    rows, seconds = np.array([result.values for result in done]), np.array([result.seconds for result in done])
    utility, error, effective = rows[:, :3].T
    failure, lost = (
        next((result.failure for result in done if result.failure and np.isnan(result.values[0]) == failed), "")
        for failed in (True, False)
    )
    evaluations, designs = first + np.arange(len(rows)), rows[:, 6:].reshape(shape)
    return Scored(evaluations, designs, utility, error, effective, seconds, failure, rows[:, 3:6], lost)
