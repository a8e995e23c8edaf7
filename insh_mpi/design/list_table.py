"""The keys of [design] that make it a choice from a list: `candidates` and `distinct`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..inputs.candidates import MAX_CANDIDATES, Column, read_candidates
from ..inputs.sources import Sources
from ..inputs.table import Table, fold
from .arms import OWN_KEYS, read_arms
from .candidates import NUMBER, Candidates
from .factor import Factor
from .listed import Listed, candidates_of, identified

_MOST_LABEL_BYTES = 400_000_000  # in a history


class Needs(NamedTuple):
    """What the model asks of a design."""

    may_be_empty: bool = False  # an arm may have no subjects
    arguments: Sequence[str] = ()  # that its functions take
    stored_candidates: int = 0  # the columns of an ensemble


def read_list(table: Table, sources: Sources, needs: Needs) -> Candidates | None:
    """Those of a file, or of an ensemble that has no factors."""
    if "candidates" in table:
        columns = read_candidates(table, sources, needs.arguments)
    elif needs.stored_candidates and "factors" not in table:
        columns = [Column(NUMBER, "", np.arange(float(needs.stored_candidates)))]
    else:
        return None
    entries = table.table("factors", {})
    names = [column.name for column in columns]
    for key in entries.values:
        own = entries.table(key)
        if set(own.values) - {"unit"}:
            own.fail("", "can only give a unit beside design.candidates, whose columns are the factors. Remove it.")
        place = names.index(entries.as_name("", key, names, "a column of design.candidates"))
        columns[place] = columns[place]._replace(unit=own.text("unit", ""))
    longest = max((max(map(len, column.labels), default=0) for column in columns), default=0)
    if longest * len(columns) * max(len(column.labels) for column in columns) > _MOST_LABEL_BYTES:
        table.fail("candidates", "has more text than a history can hold. Remove its longest columns of text.")
    return candidates_of(columns, keeps_repeats=needs.stored_candidates > 0)


def list_of_distinct(table: Table, factors: Sequence[Factor]) -> Candidates | None:
    """Every combination of the factors' values, if no point may come twice and no gap sees to that."""
    if not table.flag("distinct", False) or any(factor.gap for factor in factors):
        return None
    candidates = Candidates.of_grid([replace(factor, smooth=False) for factor in factors])
    is_tied = any(factor.per_arm or factor.shared for factor in factors)
    if candidates is None or is_tied:
        table.fail(
            "distinct",
            f"needs design.candidates, or factors with a step or values that make at most {MAX_CANDIDATES:,} points, "
            "without per or shared. Otherwise give a factor a min_gap.",
        )
    return candidates


def listed_schedule(table: Table, candidates: Candidates, points: int, fixed: Sequence[Any]) -> Listed:
    """A fixed point gives any columns that identify it, or else a value of the first."""
    entries = table.table("factors", {})
    has_bounds = any("point_bounds" in entries.table(name) for name in entries.values)
    holds_values = any(fold(key) not in OWN_KEYS for arm in read_arms(table) for key in arm.values)
    if holds_values or has_bounds or "mixture" in table:
        key = "candidates" if "candidates" in table else "distinct"
        table.fail(
            key,
            "cannot go with arms that state a factor, point_bounds or a mixture. Use design.fixed or design.feasible.",
        )
    distinct = table.flag("distinct", False)
    if distinct and points > len(candidates):
        table.fail("points", f"is {points}, and there are {len(candidates):,} distinct candidates. Lower it.")
    if len(fixed) >= points:
        table.fail("points", f"is {points} and counts the {len(fixed)} fixed points. Raise it.")
    factors = {factor.name: factor for factor in candidates.factors}
    rows: list[Floats] = [np.empty((0, len(factors)))]
    for entry in fixed:
        point = Table(entry if hasattr(entry, "keys") else {next(iter(factors)): entry}, table.origin, "design.fixed")
        own = [factors[point.as_name("", key, list(factors), "a column of the candidates")] for key in point.values]
        given = {factor.name: np.array([factor.read_value(point)]) for factor in own}
        rows.append(identified(candidates, given, table.where("fixed")))
    schedule = Listed(candidates, points, distinct, np.vstack(rows))
    if problem := schedule.violation(schedule.fixed):
        table.fail("fixed", f"breaks a constraint: {problem}.")
    return schedule
