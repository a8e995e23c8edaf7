"""Batches of designs to score, and their scores."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from ..arrays import Floats, Ints
from ..estimators.estimator import Scoring
from ..model.failures import Failures
from ..seeds import Purpose

T = TypeVar("T")


class Reach(IntEnum):
    """How far a refinement may take a design."""

    POLISH = 0
    MOVE = 1
    RESTART = 2
    RACE = 3  # as a restart, on rough gradients alone


@dataclass(frozen=True)
class Batch:
    """Designs to score. Fields from `draws` to `parents` hold one entry a design, or one for all."""

    designs: Floats
    scoring: Scoring
    stage: str
    draws: Ints | int = 0  # designs with the same number meet the same random draws
    steps: Ints | int = 0  # of gradient refinement, before scoring
    reach: Ints | int = Reach.POLISH
    replicated: Ints | int = -1  # a point to count twice, as ACE's second phase does
    parents: Ints | int = -1
    purpose: Purpose = Purpose.SEARCH
    # Evaluations selected so far, best first. This is how the history learns the fate of the previous batch.
    survivors: Ints = field(default_factory=lambda: np.empty(0, int))
    progress: float = 0.0  # the share of the search done before this batch, or a guess at it

    def tasks(self, first: int) -> Floats:
        """One row a design: its evaluation number, draws, steps, replicated point and boldness, then the design."""
        count = len(self.designs)
        columns = np.broadcast_arrays(first + np.arange(count), self.draws, self.steps, self.replicated, self.reach)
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
    failures: Failures = field(default_factory=Failures)  # of draws, in the scores that did not fail
    bias: float = 0.0  # the mean of what they own to
    sds: Floats = field(default_factory=lambda: np.empty(0))  # of the first design, if its score came with them


Work = Generator[Batch, Scored, T]  # yields batches to score, is sent their scores, and returns its conclusion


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
