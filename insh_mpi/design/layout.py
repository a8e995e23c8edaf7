"""The columns before the factors, which say whose each point is: its arm, that arm's subjects, and what is measured."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..inputs.table import Table
from .factor import Factor
from .space import MAX_POINTS

ARM, SUBJECTS, MEASURED = "arm", "subjects", "measured"
ARM_KEYS = ("arms", "subjects", "total_subjects")
SIZE_KEYS = ("points", "subjects", "total_subjects", "starts")
MAX_SUBJECTS = 1_000_000


def runs_of(keys: Floats) -> list[slice]:
    """Of equal rows."""
    edges = [0, *(1 + np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1))).tolist(), len(keys)]
    return list(map(slice, edges[:-1], edges[1:]))


class Layout:
    def __init__(self, table: Table) -> None:
        self.has_arms = any(key in table for key in ARM_KEYS)
        given = [table.as_count("subjects", value, most=MAX_SUBJECTS) for value in table.items("subjects", 1)]
        self.arms = table.count("arms", len(given), most=MAX_POINTS)
        self.total = table.count("total_subjects", 0, least=self.arms, most=MAX_SUBJECTS)
        if self.total and "subjects" in table:
            table.fail("total_subjects", "has the split chosen, and design.subjects fixes it. Keep one of them.")
        if len(given) not in (1, self.arms):
            table.fail("subjects", f"has {len(given)} entries for {self.arms} arms. Give one for each, or one for all.")
        self.sizes = np.resize(np.array(given, float), self.arms)  # of the arms, unless they are chosen
        self.responses, self.points = self._read_points(table)
        if self.arms * sum(self.points) > MAX_POINTS:
            table.fail("points", f"gives more than the limit of {MAX_POINTS:,} in all arms together. Lower it.")
        self.columns = self._columns()

    @staticmethod
    def _read_points(table: Table) -> tuple[tuple[str, ...], list[int]]:
        if not isinstance(table.get("points", example="a whole number"), Mapping):
            return (), [table.count("points", most=MAX_POINTS)]
        each = table.table("points")
        if len(each.values) < 2:
            table.fail("points", "needs a number, or one for each of several responses: { pk = 4, effect = 3 }.")
        return tuple(each.values), [each.count(name, most=MAX_POINTS) for name in each.values]

    def _columns(self) -> list[Factor]:
        columns = []
        if self.has_arms:
            sizes = np.arange(1.0, self.total - self.arms + 2) if self.total else np.unique(self.sizes)
            columns += [Factor.of_levels(ARM, np.arange(1.0, self.arms + 1)), Factor.of_levels(SUBJECTS, sizes)]
        if self.responses:
            columns.append(Factor.of_levels(MEASURED, np.arange(float(len(self.responses))), self.responses))
        return columns

    def rows(self, counts: list[int]) -> Floats:
        """(point, column), given the points of each response in one arm."""
        measured = np.tile(np.arange(len(counts)).repeat(counts), self.arms)
        arms = np.arange(self.arms).repeat(sum(counts))
        columns = {ARM: arms + 1, SUBJECTS: self.sizes[arms], MEASURED: measured}
        return (
            np.array([columns[column.name] for column in self.columns], float).reshape(len(self.columns), len(arms)).T
        )
