"""Batches of designs, and the scorer that works through them on one process."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..arrays import Floats, Ints
from ..errors import UnusableOutputError
from ..kernels.pairs import summarise_pairs
from ..model.models import MeanModel
from ..posterior.draws import sobol
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from ..utility.abc_histogram import abc_divergences
from ..utility.choose import gradient_scoring
from ..utility.estimators import build
from ..utility.laplace import Laplace
from ..utility.posterior import SimulatedPosteriors
from ..utility.scoring import Estimator, Score, Scoring
from .refine import refine

T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """Designs to score. Fields from `draws` to `parents` hold one entry a design, or one for all."""

    designs: Floats
    scoring: Scoring
    stage: str
    draws: Ints | int = 0  # designs with the same number meet the same random draws
    steps: Ints | int = 0  # of gradient refinement, before scoring
    rates: Floats | float = 0.0
    replicated: Ints | int = -1  # a point to count twice, as ACE's second phase does
    parents: Ints | int = -1
    purpose: Purpose = Purpose.SEARCH
    # Evaluations selected so far, best first. This is how the history learns the fate of the previous batch.
    survivors: Ints = field(default_factory=lambda: np.empty(0, int))
    progress: float = 0.0  # the share of the search done before this batch, or a guess at it

    def tasks(self, first: int) -> Floats:
        """One row a design: its evaluation number, draws, steps, replicated point and rate, then the design."""
        count = len(self.designs)
        columns = np.broadcast_arrays(first + np.arange(count), self.draws, self.steps, self.replicated, self.rates)
        return np.column_stack([*columns, self.designs.reshape(count, -1)])


@dataclass(frozen=True)
class Scored:
    """One entry a design. A failed design has NaN for its utility."""

    evaluations: Ints
    designs: Floats  # as refined
    utility: Floats
    standard_error: Floats
    effective: Floats
    seconds: Floats
    failure: str = ""  # why the first failed design failed

    @staticmethod
    def from_rows(rows: Floats, shape: tuple[int, ...], failure: str) -> "Scored":
        utility, error, effective, seconds = rows[:, 1:5].T
        return Scored(rows[:, 0].astype(int), rows[:, 5:].reshape(shape), utility, error, effective, seconds, failure)


Work = Generator[Batch, Scored, T]  # yields batches to score, is sent their scores, and returns its conclusion


class Scorer:
    def __init__(self, study: CheckedStudy, seed: int) -> None:
        self._study, self._seed = study, seed
        # Freeing one large block raises glibc's thresholds, so that it reuses memory for the arrays of each score
        # instead of mapping, and faulting in, new pages every time.
        np.empty(30 * 2**20, np.uint8)
        self._held: tuple[object, Estimator] | None = None

    def warm_up(self) -> None:
        """Do a worker's slow imports and set-up while rank 0 is busy with its checks."""
        if isinstance(self._study.model, MeanModel) and self._study.model.fresh_draws_are_cheap:
            sobol(1, 1, np.random.default_rng(0))

    def load_kernels(self, scoring: Scoring) -> None:
        """So that the first timing holds no compilation."""
        if scoring.estimator == "abc" and self._study.goal.tolerance:
            abc_divergences(np.eye(2), np.arange(2), 1.0)
        elif scoring.inner and scoring.estimator != "importance" and isinstance(self._study.model, MeanModel):
            zeros = np.zeros(min(scoring.inner, 1024))
            summarise_pairs(np.ones((4, 1)), np.ones((len(zeros), 1)), zeros, zeros, None)

    def _estimator(self, scoring: Scoring, purpose: Purpose, draws: int, points: int) -> Estimator:
        key = (scoring, purpose, draws, points)
        if self._held is None or self._held[0] != key:
            self._held = None  # free the old draws first
            self._held = key, build(self._study, scoring, points, stream(self._seed, purpose, draws))
        return self._held[1]

    def _gradient(self, estimator: Estimator, scoring: Scoring, evaluation: int) -> Callable[[Floats], Floats]:
        if isinstance(estimator, Laplace):
            return estimator.gradient
        rng, small = stream(self._seed, Purpose.REFINE, evaluation), gradient_scoring(scoring)
        return lambda design: SimulatedPosteriors(self._study, small, len(design), rng, rivals=0).gradient(design)

    def run(self, task: Floats, scoring: Scoring, purpose: Purpose) -> tuple[Floats, str]:
        """A task row's result row (five numbers and the design, again), and the reason if the design failed."""
        started = time.perf_counter()
        evaluation, draws, steps, replicated = map(int, task[:4])
        design, failure = task[5:].reshape(-1, len(self._study.space.factors)), ""
        estimator = self._estimator(scoring, purpose, draws, len(design) + (replicated >= 0))
        try:
            with np.errstate(all="ignore"):
                if steps:
                    gradient = self._gradient(estimator, scoring, evaluation)
                    design = refine(self._study.space, self._study.jumps, design, gradient, steps, task[4])
                score = estimator.score(
                    design if replicated < 0 else np.insert(design, replicated, design[replicated], 0)
                )
            if not np.isfinite(score.utility):
                raise np.linalg.LinAlgError("the utility is not finite")
        except UnusableOutputError as error:
            score, failure = Score(np.nan, np.nan), str(error)
        except np.linalg.LinAlgError as error:
            score = Score(np.nan, np.nan)
            failure = f"{scoring.estimator} broke down ({error}) at {design.tolist()}. Check the model's scale there."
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


def drive(work: Work[T], score: Callable[[Batch], Scored]) -> T:
    try:
        batch = next(work)
        while True:
            batch = work.send(score(batch))
    except StopIteration as stop:
        return stop.value


def repeated(batch: Batch, repeats: int) -> Batch:
    """Every design on each of `repeats` sets of draws, as (repeat, design)."""
    count = len(batch.designs)
    return replace(batch, designs=np.tile(batch.designs, (repeats, 1, 1)), draws=np.arange(repeats).repeat(count))
