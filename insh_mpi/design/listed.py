"""A schedule whose points are chosen from a list of candidates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..inputs.candidates import Column
from ..inputs.functions import UserFunction, describe_inputs
from .candidates import NUMBER, Candidates, first_of_each
from .factor import Factor
from .schedule import Schedule


def candidates_of(columns: Sequence[Column], keeps_repeats: bool) -> Candidates:
    """Rows that are equal count once, or else are told apart by their numbers."""
    table = np.column_stack([column.values for column in columns])
    if len(rows := first_of_each(table)) < len(table) and keeps_repeats:
        return candidates_of([*columns, Column(NUMBER, "", np.arange(float(len(table))))], False)
    factors = [replace(Factor.of_levels(x.name, np.unique(x.values), x.labels), unit=x.unit) for x in columns]
    return Candidates(factors, table[rows])


def _described(factors: Sequence[Factor], point: Floats) -> str:
    return describe_inputs({x.name: x.as_given(value) for x, value in zip(factors, point, strict=True)})


def identified(candidates: Candidates, given: Mapping[str, Floats], origin: str) -> Floats:
    """Whole points, from any of their columns that tell which they are."""
    columns = [k for k, factor in enumerate(candidates.factors) if factor.name in given]
    if not columns:
        names = ", ".join(factor.name for factor in candidates.factors)
        raise InputError(f"{origin}: has no column of the candidates. Give those of {names} that identify a point.")
    factors = [candidates.factors[k] for k in columns]
    typed = np.column_stack([given[factor.name] for factor in factors]).astype(float)
    points = typed.copy()
    for factor, values in zip(factors, points.T, strict=True):
        nearest = factor.snap(values)
        values[:] = np.where(np.abs(values - nearest) <= factor.rounding(nearest), nearest, values)
    part = Candidates(factors, candidates.table[:, columns])
    for point, count in zip(typed, part.count_of(points), strict=True):
        if count != 1:
            remedy = "Add a column that tells them apart." if count else "Copy its values in full from the list."
            found = f"fits {count:,} candidates" if count else "is not among the candidates"
            raise InputError(f"{origin}: the point with {_described(factors, point)} {found}. {remedy}")
    return candidates.table[part.rows_of(points)]


def labels_of(schedule: Schedule, functions: Iterable[UserFunction]) -> list[str]:
    """The columns of a list that no function takes."""
    used = {name for function in functions for name in function.used_names}
    return [name for name in schedule.names if schedule.is_listed and name not in used]


class Listed(Schedule):
    """A point has one coordinate, which is its row in the list."""

    is_listed = True

    def __init__(self, candidates: Candidates, points: int, distinct: bool, fixed: Floats | None = None) -> None:
        super().__init__(candidates.factors, points, fixed=fixed)
        self.candidates: Candidates = candidates
        self.distinct = distinct
        self.is_held = np.zeros(len(self.factors), bool)
        self._fixed_rows = set(candidates.rows_of(self.fixed).tolist())

    @cached_property
    def numbers(self) -> Factor:
        return Factor.of_levels(NUMBER, np.arange(float(len(self.candidates))))

    def values_for(self, free: Floats, point: int, k: int) -> Factor:
        return self.numbers

    def with_value(self, point: Floats, k: int, value: float) -> Floats:
        return self.candidates.table[int(self.numbers.snap(np.array(value)))]

    def snapped(self, points: Floats) -> Floats:
        return self.candidates.table[self.candidates.nearest(points)]

    def project(self, free: Floats, weights: Floats | None = None) -> Floats:
        rows = self.candidates.nearest(free)
        for own in rows.reshape(-1, rows.shape[-1]) if self.distinct else ():
            self._separate(own)
        return self.candidates.table[rows]

    def _separate(self, rows: Ints) -> None:
        """In place: each repeat goes to the nearest candidate that is free."""
        seen = set(self._fixed_rows)
        taken = seen.union(rows.tolist())
        for place, row in enumerate(rows.tolist()):
            if row in seen:
                rows[place] = row = self.candidates.nearest_free(row, taken)
                taken.add(row)
            seen.add(row)

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        size = len(self.candidates)
        rows = [rng.choice(size, self.free_points, replace=not self.distinct) for _ in range(count)]
        return self.project(self.candidates.table[np.array(rows, int).reshape(count, self.free_points)])

    def keeps_gaps(self, points: Floats) -> bool:
        return not self.violation(points)

    def violation(self, points: Floats) -> str | None:
        seen = set()
        for point, row in zip(points, self.candidates.rows_of(points).tolist(), strict=True):
            if row < 0:
                return f"the point with {_described(self.factors, point)} is not among the candidates"
            if self.distinct and row in seen:
                return f"the point with {_described(self.factors, point)} comes twice, and design.distinct is set"
            seen.add(row)
        return None
