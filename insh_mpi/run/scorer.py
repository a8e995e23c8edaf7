"""Refining and scoring designs on one process."""

import time

import numpy as np

from ..arrays import Floats
from ..errors import UnusableOutputError
from ..posterior.draws import sobol
from ..search.batch import Batch, Scored
from ..search.refine import refine
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from ..utility.estimator import Estimator, Score, Scoring


class Scorer:
    def __init__(self, study: CheckedStudy, seed: int) -> None:
        self._study, self._seed = study, seed
        # Freeing one large block raises glibc's thresholds, so that it reuses memory for the arrays of each score
        # instead of mapping, and faulting in, new pages every time.
        np.empty(30 * 2**20, np.uint8)
        self._held: tuple[object, Estimator] | None = None

    def warm_up(self) -> None:
        """Do a worker's slow imports and set-up while rank 0 is busy with its checks."""
        if self._study.model.fresh_draws_are_cheap:
            sobol(1, 1, np.random.default_rng(0))

    def _estimator(self, scoring: Scoring, purpose: Purpose, draws: int, points: int) -> Estimator:
        key = (scoring, purpose, draws, points)
        if self._held is None or self._held[0] != key:
            self._held = None  # free the old draws first
            self._held = key, scoring.build(self._study, points, stream(self._seed, purpose, draws))
        return self._held[1]

    def run(self, task: Floats, scoring: Scoring, purpose: Purpose) -> tuple[Floats, str]:
        """A task row's result row (five numbers and the design, again), and the reason if the design failed."""
        started = time.perf_counter()
        evaluation, draws, steps, replicated = map(int, task[:4])
        design, failure = task[5:].reshape(-1, len(self._study.space.factors)), ""
        estimator = self._estimator(scoring, purpose, draws, len(design) + (replicated >= 0))
        try:
            with np.errstate(all="ignore"):
                if steps:
                    gradient = estimator.gradient_source(stream(self._seed, Purpose.REFINE, evaluation))
                    design = refine(self._study.space, self._study.model.jumps, design, gradient, steps, task[4])
                score = estimator.score(
                    design if replicated < 0 else np.insert(design, replicated, design[replicated], 0)
                )
            if not np.isfinite(score.utility):
                raise np.linalg.LinAlgError("the utility is not finite")
        except UnusableOutputError as error:
            score, failure = Score(np.nan, np.nan), str(error)
        except np.linalg.LinAlgError as error:
            score = Score(np.nan, np.nan)
            failure = (
                f"{scoring.estimator.name} broke down ({error}) at {design.tolist()}. Check the model's scale there."
            )
        return np.concatenate([[evaluation, *score, time.perf_counter() - started], design.ravel()]), failure

    def score(self, batch: Batch, first: int = 0) -> Scored:
        rows, failures = zip(
            *(self.run(task, batch.scoring, batch.purpose) for task in batch.tasks(first)), strict=True
        )
        return Scored.from_rows(np.array(rows), batch.designs.shape, next(filter(None, failures), ""))

    def utilities(self, designs: Floats, scoring: Scoring, draws: int, failures_allowed: bool = False) -> Floats:
        """For analysis: on draws that no search has seen."""
        scored = self.score(Batch(designs, scoring, "analysis", draws, purpose=Purpose.ANALYSIS))
        if scored.failure and not failures_allowed:
            raise UnusableOutputError(scored.failure)
        return scored.utility
