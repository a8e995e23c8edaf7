"""The arms of [design]: a number of them, or a list in which what an arm states is held and the rest is chosen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import suggestion
from ..inputs.table import Table, fold, is_list, match_name
from .allocation import Allocation, Budget
from .bounds import PointBounds
from .factor import Factor, read_factor
from .layout import MAX_SUBJECTS, Layout
from .space import MAX_POINTS

OWN_KEYS = ("subjects", "min_subjects", "points")
_BOUND_KEYS = ("lower", "upper", "point_bounds")


def lists_arms(design: Table) -> bool:
    return any(isinstance(entry, Mapping) for entry in design.items("arms"))


def read_arms(design: Table) -> list[Table]:
    """What each states."""
    if lists_arms(design):
        entries = design.items("arms")
        design.as_count("arms", len(entries), most=MAX_POINTS)
    else:
        entries = [{}] * design.count("arms", len(design.items("subjects", 1)), most=MAX_POINTS)
    return [Table(entry, design.origin, f"design.arms[{number}]") for number, entry in enumerate(entries, 1)]


def states_its_points(arm: Table) -> bool:
    """By their number, or by a list with an entry for each."""

    def holds_a_list(entry: Any) -> bool:
        return any(map(holds_a_list, entry.values())) if isinstance(entry, Mapping) else is_list(entry)

    return "points" in arm or holds_a_list(arm.values)


def stated_key(arm: Table, factor: str) -> str | None:
    return match_name(factor, (key for key in arm.values if fold(key) not in OWN_KEYS))


def factors_of_arms(arms: Sequence[Table], declared: Sequence[Factor]) -> list[Factor]:
    """With any that all arms state, and so need no entry of their own. One value in every arm makes it an arm's."""
    factors = list(declared)
    for arm in arms:
        for key in arm.values:
            names = [factor.name for factor in factors]
            if fold(key) not in OWN_KEYS and not match_name(key, names):
                if not all(stated_key(other, key) for other in arms):
                    hint = suggestion(key, [*names, *OWN_KEYS])
                    arm.fail(key, f"is no factor. Add it to [design.factors], or state it in every arm. {hint}")
                factors.append(_implied_factor(arms, key))

    def is_one_value(arm: Table, name: str) -> bool:
        key = stated_key(arm, name)
        return key is not None and not is_list(arm.get(key)) and not isinstance(arm.get(key), Mapping)

    settings = [all(is_one_value(arm, factor.name) for arm in arms) for factor in factors]
    if all(settings):  # the points are then replicates
        return factors
    return [replace(x, per_arm=True, gap=0.0) if own else x for x, own in zip(factors, settings, strict=True)]


def _implied_factor(arms: Sequence[Table], name: str) -> Factor:
    values: list[Any] = []
    for arm in arms:
        key = str(stated_key(arm, name))
        given = arm.get(key)
        if isinstance(given, Mapping) and any(fold(str(bound)) in _BOUND_KEYS for bound in given):
            arm.fail(key, "has bounds, so it needs an entry in [design.factors]. Add one.")
        for part in given.values() if isinstance(given, Mapping) else [given]:
            values += list(part) if is_list(part) else [part]
    distinct = [
        value for place, value in enumerate(values) if not isinstance(value, str) or value not in values[:place]
    ]
    return read_factor(Table({"values": distinct}, arms[0].origin, f"design.arms.{name}"), name)


def _for_response(table: Table, key: str, response: str) -> tuple[Table, str]:
    """Where responses have points of their own, an entry may be a table of them."""
    given = table.get(key)
    if response and isinstance(given, Mapping) and not any(fold(str(name)) in _BOUND_KEYS for name in given):
        return table.table(key), response
    return table, key


class OwnValues:
    """Those that one arm may give each factor, for one response."""

    def __init__(self, design: Table, arm: Table, factors: Sequence[Factor], response: str) -> None:
        self._response = response
        self._pairs: dict[int, tuple[Floats, Table, str]] = {}  # (point, end), and where they were given
        self.factors = list(factors)
        entries = design.table("factors", {})
        for k, factor in enumerate(factors):
            if key := stated_key(arm, factor.name):
                if match_name(factor.name, map(str, design.items("mixture"))):
                    arm.fail(key, "is a share of design.mixture, which an arm cannot hold. Use design.feasible.")
                self.factors[k] = replace(self._stated(k, *_for_response(arm, key, response)), shared=False)
            elif factor.name in entries.values:
                self._read_point_bounds(k, entries.table(factor.name), factor)

    def _stated(self, k: int, table: Table, key: str) -> Factor:
        factor = self.factors[k]
        if isinstance(table.get(key), Mapping):
            own = table.table(key).allow(*(() if factor.labels else _BOUND_KEYS))
            factor = factor.within(own.number("lower", factor.lower), own.number("upper", factor.upper))
            if not len(factor.starts) or factor.starts[0] > factor.ends[-1]:
                own.fail("", f"leaves none of the values in design.factors.{factor.name}. Widen one of them.")
            self._read_point_bounds(k, own, factor)
            return factor
        if factor.labels:
            names = [table.as_name(key, value, factor.labels, "a category") for value in table.items(key)]
            values = np.array([factor.labels.index(name) for name in names], float)
        else:
            values = np.array(table.numbers(key))
        if is_list(table.get(key)):
            if factor.per_arm:
                table.fail(key, 'is a list, and the factor has per = "arm". Give one value.')
            self._pairs[k] = np.column_stack([values, values]), table, key
        return factor.held_at(values)

    def _read_point_bounds(self, k: int, entry: Table, factor: Factor) -> None:
        if "point_bounds" not in entry:
            return
        table, key = _for_response(entry, "point_bounds", self._response)
        given = table.items(key, None)
        if not all(is_list(pair) and len(pair) == 2 for pair in given):
            table.fail(key, f"is {table.get(key, None)!r}. Write a pair for each point, such as [[0, 10], [20, 24]].")
        if factor.per_arm:
            table.fail(key, 'cannot go with per = "arm", which leaves one value. Give an arm its own lower and upper.')
        ends = np.array([[table.as_number(key, end) for end in pair] for pair in given])
        pairs = np.column_stack([factor.ceil(ends[:, 0]), factor.floor(ends[:, 1])])
        for first, last in ends[pairs[:, 0] > pairs[:, 1]]:
            table.fail(key, f"holds [{first:g}, {last:g}], in which {factor.name} has no allowed value. Change it.")
        self._pairs[k] = pairs, table, key

    @property
    def listed_points(self) -> int:
        """How many the arm's own lists give; 0 if it has none."""
        return max((len(pairs) for pairs, table, _ in self._pairs.values() if "arms" in table.path), default=0)

    @property
    def has_bounds(self) -> bool:
        return bool(self._pairs)

    def bounds(self, points: int) -> PointBounds | None:
        if not self._pairs:
            return None
        lower = np.tile([factor.lower for factor in self.factors], (points, 1))
        upper = np.tile([factor.upper for factor in self.factors], (points, 1))
        for k, (pairs, table, key) in self._pairs.items():
            if len(pairs) != points:
                table.fail(key, f"has {len(pairs)} entries for {points} points. Give one for each.")
            lower[:, k], upper[:, k] = pairs.T
        bounds = PointBounds(lower, upper)
        for k, factor in enumerate(self.factors):
            if factor.gap and not bounds.has_room(factor, k):
                _, table, key = self._pairs.get(k) or next(iter(self._pairs.values()))
                table.fail(
                    key, f"leaves no room for {factor.name}'s min_gap of {factor.gap:g}. Widen it, or lower that."
                )
        return bounds


def read_budget(design: Table) -> Budget | None:
    if "budget" not in design:
        return None
    table = design.table("budget").allow(*Budget._fields)
    for key in ("subjects", "total_subjects"):
        if key in design:
            design.fail(key, "is chosen under design.budget. Remove it, or state an arm's subjects in design.arms.")
    prices = (table.number(key, 0.0, least=0) for key in ("subject", "point"))
    budget = Budget(table.number("total", positive=True), *prices)
    if not budget.subject + budget.point:
        table.fail("", "has no price. Give what a subject costs, what a point costs, or both.")
    return budget


def least_sizes(design: Table, arms: Sequence[Table], may_be_empty: bool) -> Floats:
    """An arm that holds a factor is one of the options, and so may get nobody."""
    sizes = []
    for arm in arms:
        is_optional = may_be_empty and any(fold(key) not in OWN_KEYS for key in arm.values)
        if "min_subjects" in arm and ("subjects" in arm or not ("total_subjects" in design or "budget" in design)):
            arm.fail("min_subjects", "is for a size that is chosen, under total_subjects or a budget. Remove it.")
        least = arm.count("min_subjects", int(not is_optional), least=int(not may_be_empty), most=MAX_SUBJECTS)
        sizes.append(arm.count("subjects", least, most=MAX_SUBJECTS))
    return np.array(sizes, float)


def read_layout(
    design: Table, arms: Sequence[Table], least: Floats, points: Floats, responses: Sequence[str]
) -> Layout:
    """Each arm has so many `points`, and at `least` so many subjects."""
    is_held = np.array(["subjects" in arm for arm in arms])
    layout = Layout(responses=tuple(responses), has_own_size=tuple(is_held.tolist()) * lists_arms(design))
    budget = read_budget(design)
    total = design.count("total_subjects", 0, least=max(1, int(least.sum())), most=MAX_SUBJECTS)
    if total and "subjects" in design:
        design.fail("total_subjects", "has the split chosen, and design.subjects fixes it. Keep one of them.")
    if not total and not budget:
        given = [design.as_count("subjects", value, most=MAX_SUBJECTS) for value in design.items("subjects", 1)]
        if len(given) not in (1, len(arms)):
            design.fail(
                "subjects", f"has {len(given)} entries for {len(arms)} arms. Give one for each, or one for all."
            )
        return replace(layout, sizes=tuple(np.where(is_held, least, given).tolist()))

    if budget:
        allocation = Allocation(budget.total, budget.prices(points), least, ~is_held)
        _require_affordable(design, allocation)
    else:
        allocation = Allocation(total, np.ones(len(arms)), least, ~is_held)
        if is_held.all() and total != least.sum():
            design.fail("total_subjects", f"is {total:,}, and the arms state {least.sum():,.0f}. Remove it.")
    layout = replace(layout, total=total, budget=budget)
    if (~is_held).sum() < 2:
        return replace(layout, sizes=tuple(allocation.upper.tolist()))
    return replace(layout, sizes=tuple(np.where(is_held, least, np.nan).tolist()), allocation=allocation)


def smallest_cost(allocation: Allocation) -> float:
    return max(float(allocation.lower @ allocation.prices), allocation.prices.min())


def _require_affordable(design: Table, allocation: Allocation) -> None:
    if allocation.spare < 0 or not allocation.upper.any():
        subjects = max(1, int(allocation.lower.sum()))
        design.fail(
            "budget.total",
            f"is {allocation.total:,.10g}, and the smallest study, with {subjects:,} subject{'s' * (subjects > 1)}, "
            f"costs {smallest_cost(allocation):,.10g}. Raise it to that at least.",
        )
    if allocation.upper.max() > MAX_SUBJECTS:
        design.fail("budget.total", f"buys more than the limit of {MAX_SUBJECTS:,} subjects. Lower it.")
