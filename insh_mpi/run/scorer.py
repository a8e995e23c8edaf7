"""Refining and scoring designs, as a job for the ranks."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import RunError, UnusableOutputError
from ..estimators.estimator import Estimator, Score, Scoring
from ..executor import Done, executor
from ..model.failures import NATS_A_LOST_DRAW, Failures
from ..problem.problem import Problem
from ..search.batch import Reach, Scored
from ..search.refine import refine
from ..seeds import Purpose, stream


@dataclass(frozen=True)
class Scores:
    """Its tasks are those of `Batch.tasks`."""

    scoring: Scoring
    purpose: Purpose
    seed: int

    def key(self) -> bytes:
        return repr(self).encode()

    def _estimator(self, problem: Problem, draws: int, points: int) -> Estimator:
        """The last one is kept, since the next design may share its draws."""
        key = (self, draws, points)
        if key not in executor().held:
            executor().held.clear()  # free the old draws first
            executor().held[key] = self.scoring.build(problem, points, stream(self.seed, self.purpose, draws))
        return executor().held[key]

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        """The score, its counts of failures, the design as refined and the rest; and why it or some draw failed."""
        evaluation, draws, steps, replicated, reach = map(int, task[:5])
        design = task[5:].reshape(-1, len(problem.space.factors))
        estimator = self._estimator(problem, draws, len(design) + (replicated >= 0))
        try:
            with np.errstate(all="ignore"):
                if steps:
                    rng = stream(self.seed, Purpose.REFINE, evaluation)
                    design = refine(problem, estimator, design, steps, Reach(reach), rng)
                scored = design if replicated < 0 else np.insert(design, replicated, design[replicated], 0)
                score = estimator.score(scored)
            if not np.isfinite(score.utility):
                raise np.linalg.LinAlgError("the utility is not finite")
            if score.failures.lost and self.purpose in (Purpose.SEARCH, Purpose.FINALISTS):
                # Counting the uncertainty against the design keeps a search from creeping to where the model fails.
                nats = NATS_A_LOST_DRAW * score.failures.lost / score.failures.tried
                score = score._replace(utility=score.utility - nats * problem.goal.scale(score.utility))
            failure = score.failures.example
        except UnusableOutputError as error:
            score = Score(np.nan)
            failure = str(error)
        except np.linalg.LinAlgError as error:
            score = Score(np.nan)
            name = self.scoring.method.name
            failure = f"{name} broke down ({error}) at {design.tolist()}. Check the model's scale there."
        counts = score.failures.lost, score.failures.tried, score.failures.count
        return np.concatenate([score[:3], counts, design.ravel(), [score.bias], score.sds]), failure


def scored_from(done: list[Done], first: int, shape: tuple[int, ...]) -> Scored:
    width = 7 + math.prod(shape[1:])
    rows = np.array([result.values[:width] for result in done])
    seconds = np.array([result.seconds for result in done])
    utility, error, effective = rows[:, :3].T
    failure, example = (
        next((result.failure for result in done if result.failure and np.isnan(result.values[0]) == failed), "")
        for failed in (True, False)
    )
    evaluations = first + np.arange(len(rows))
    designs = rows[:, 6:-1].reshape(shape)
    lost, tried, count = rows[:, 3:6].sum(axis=0)
    failures = Failures(lost, tried, count, RunError(example))
    bias = float(rows[:, -1].mean())
    sds = done[0].values[width:]
    return Scored(evaluations, designs, utility, error, effective, seconds, failure, failures, bias, sds)
