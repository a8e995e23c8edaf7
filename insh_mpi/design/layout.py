"""The columns before the factors, which say whose each point is: its arm, that arm's subjects, and what is measured."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .allocation import Allocation, Budget
from .factor import Factor

ARM = "arm"
SUBJECTS = "subjects"
MEASURED = "measured"
ARM_COLUMN = 0
SUBJECTS_COLUMN = 1
ARM_KEYS = ("arms", "subjects", "total_subjects", "budget")
SIZE_KEYS = ("points", "subjects", "total_subjects", "starts")
MAX_SUBJECTS = 1_000_000


def runs_of(keys: Floats) -> list[slice]:
    """Of equal rows."""
    if not keys.shape[1]:
        return [slice(0, len(keys))]
    edges = [0, *(1 + np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1))).tolist(), len(keys)]
    return list(map(slice, edges[:-1], edges[1:]))


@dataclass(frozen=True)
class Layout:
    sizes: tuple[float, ...] = ()  # each arm's subjects, or NaN where they are chosen; empty without arms
    total: int = 0  # of subjects, where the study gives that
    responses: tuple[str, ...] = ()  # their names, where each has points of its own
    allocation: Allocation | None = None  # where several arms' sizes are chosen
    budget: Budget | None = None
    has_own_size: tuple[bool, ...] = ()  # for each arm of a list: whether it states its subjects
    open_points: tuple[
        tuple[bool, ...], ...
    ] = ()  # (arm, response): whether a budget chooses their number, if it does any

    def columns(self) -> list[Factor]:
        columns = []
        if arms := len(self.sizes):
            sizes = np.unique(np.array(self.sizes, float))
            if self.allocation:
                sizes = np.arange(self.allocation.lower.min(), self.allocation.upper.max() + 1)
            columns += [Factor.of_levels(ARM, np.arange(1.0, arms + 1)), Factor.of_levels(SUBJECTS, sizes)]
        if self.responses:
            columns.append(Factor.of_levels(MEASURED, np.arange(float(len(self.responses))), self.responses))
        return columns

    def values(self, arm: int, response: int) -> list[float]:
        """In those columns."""
        values = [arm + 1, self.sizes[arm]] if self.sizes else []
        return [*values, response] if self.responses else values
