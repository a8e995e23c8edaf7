"""One design factor: the values it may take, as sorted closed intervals, and the gap its points must keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Floats, isotonic
from ..errors import UNREADABLE
from ..inputs.table import Table, is_list

MAX_LEVELS = 1_000_000
_SMOOTH_LEVELS = 20
_FILE_ROUNDING = 1e-6  # of the range
_EXTREMES = (0.6, 0.2, 0.2)  # how often a point takes its lower bounds, its upper ones, or zeros
_NUMERIC_KEYS = ("lower", "upper", "step", "min_gap", "periods")


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    unit: str
    starts: Floats
    ends: Floats  # equal to `starts` where the factor has a step or a list of values
    periods: Floats  # (period, start and end), whatever the step
    gap: float
    smooth: bool  # whether a derivative with respect to it has meaning
    labels: tuple[str, ...] = ()  # of named categories, whose values are their positions
    per_arm: bool = False  # one value serves all of an arm's points
    shared: bool = False  # every arm has the same values

    @staticmethod
    def of_levels(name: str, levels: Floats, labels: tuple[str, ...] = ()) -> "Factor":
        return Factor(name, "", levels, levels, levels[None, [0, -1]], 0.0, False, labels)

    def as_given(self, values: Floats) -> NDArray[Any]:
        """As the user's functions get them."""
        return self._label_array[np.maximum(values, 0).astype(np.intp)] if self.labels else values.copy()

    def read_value(self, point: Table) -> float:
        if self.labels:
            return self.labels.index(point.as_name(self.name, point.text(self.name), self.labels, "a category"))
        return point.number(self.name)

    @cached_property
    def _label_array(self) -> NDArray[Any]:
        return np.array(self.labels)

    @property
    def lower(self) -> float:
        return float(self.starts[0])

    @property
    def upper(self) -> float:
        return float(self.ends[-1])

    @cached_property
    def discrete(self) -> bool:
        return bool((self.starts == self.ends).all())

    @cached_property
    def level_gap(self) -> float:
        """The distance between neighbouring levels; 0 for a continuous factor."""
        return float(np.diff(self.starts).min()) if self.discrete and len(self.starts) > 1 else 0.0

    @cached_property
    def slack(self) -> float:
        """Room for rounding error."""
        size = max(abs(self.lower), abs(self.upper))
        detail = min(x for x in (self.upper - self.lower, self.level_gap, self.gap, np.inf) if x)
        return min(1e-13 * size, 1e-4 * detail)

    @property
    def file_rounding(self) -> float:
        return _FILE_ROUNDING * (self.upper - self.lower or abs(self.upper) or 1.0)

    def rounding(self, allowed: Floats) -> Floats:
        """How far from these values a design saved with few digits may be: never so far that it means another."""
        room = np.minimum(self.file_rounding, np.where(allowed == 0, np.inf, 0.01 * np.abs(allowed)))
        if self.discrete:
            gaps = np.diff(self.starts, prepend=-np.inf, append=np.inf)
            places = np.searchsorted(self.starts, allowed)
            room = np.minimum(room, 0.1 * np.minimum(gaps[places], gaps[places + 1]))
        return np.maximum(room, 2 * np.spacing(np.abs(allowed)))

    def floor(self, values: Floats) -> Floats:
        """The largest allowed value at or below each; -inf where there is none."""
        index = np.searchsorted(self.starts, values + self.slack, side="right") - 1
        return np.where(index < 0, -np.inf, np.clip(values, self.starts[index], self.ends[index]))

    def ceil(self, values: Floats) -> Floats:
        index = np.searchsorted(self.ends, values - self.slack)
        inside = np.minimum(index, len(self.ends) - 1)
        return np.where(index > inside, np.inf, np.clip(values, self.starts[inside], self.ends[inside]))

    def snap(self, values: Floats) -> Floats:
        """The nearest allowed value."""
        if len(self.starts) == 1:
            return np.clip(values, self.lower, self.upper)
        below, above = self.floor(values), self.ceil(values)
        return np.where(values - below <= above - values, below, above)

    def period_of(self, values: Floats) -> Floats:
        """(start and end, value): of the period in which each lies."""
        return self.periods[np.searchsorted(self.periods[:, 0], values, side="right") - 1].T

    def spread(self, uniform: Floats) -> Floats:
        """Uniform numbers in [0, 1), spread evenly over the allowed values."""
        if self.discrete:
            return self.starts[(uniform * len(self.starts)).astype(np.intp)]
        lengths = np.cumsum(self.ends - self.starts)
        index = np.searchsorted(lengths, uniform * lengths[-1])
        return self.snap(self.ends[index] - (lengths[index] - uniform * lengths[-1]))

    def keeps_gap(self, values: Floats) -> Flags:
        """For each row of sorted values."""
        least = self.gap - 2 * self.slack - np.spacing(np.abs(values[..., 1:]))
        return np.asarray((np.diff(values) >= least).all(axis=-1))

    def clear_of(self, taken: Floats) -> "Factor":
        """Without the values that lie closer than the gap to any of `taken`."""
        starts, ends = self.starts, self.ends
        for value in taken if self.gap else ():
            before, after = starts <= value - self.gap + self.slack, ends >= value + self.gap - self.slack
            starts, ends = (
                np.r_[starts[before], np.clip(value + self.gap, starts, ends)[after]],
                np.r_[np.clip(value - self.gap, starts, ends)[before], ends[after]],
            )
        return replace(self, starts=starts, ends=ends)

    def within(self, lower: float, upper: float) -> "Factor":
        """With only its values between these bounds, which may be none."""
        kept = (self.ends >= lower - self.slack) & (self.starts <= upper + self.slack)
        starts = self.starts[kept]
        ends = self.ends[kept]
        return replace(self, starts=np.clip(lower, starts, ends), ends=np.clip(upper, starts, ends))

    def held_at(self, values: Floats) -> "Factor":
        """With only these values, whatever it allows."""
        levels = np.unique(values)
        return replace(self, starts=levels, ends=levels, periods=levels[None, [0, -1]], gap=0.0, smooth=False)

    def including(self, values: Floats) -> "Factor":
        """With these values too."""
        new = np.unique(values[self.snap(values) != values])
        outside = new[~((self.periods[:, :1] <= new) & (new <= self.periods[:, 1:])).any(axis=0)]
        periods = np.sort(np.vstack([self.periods, np.column_stack([outside, outside])]), axis=0)
        starts, ends = (np.sort(np.r_[own, new]) for own in (self.starts, self.ends))
        return replace(self, starts=starts, ends=ends, periods=periods)

    def latest(self, count: int) -> Floats:
        """The last place each of `count` ordered points can take; fewer if they do not all fit."""
        places: list[float] = []
        place = self.upper if len(self.starts) else -np.inf
        while len(places) < count and place > -np.inf:
            places.append(place)
            place = float(self.floor(np.array(place - self.gap)))
        return np.array(places[::-1])

    def separate(self, values: Floats, latest: Floats, weights: Floats | None = None) -> Floats:
        """Project rows of values onto those that keep the gap. Each value keeps its column."""
        order = np.argsort(values, axis=-1, kind="stable")
        offsets = self.gap * np.arange(values.shape[-1])
        # Without the gaps, the constraint is only that the values increase.
        levels = np.take_along_axis(values, order, -1) - offsets
        for row in np.flatnonzero((np.diff(levels) < 0).any(axis=-1)):
            levels[row] = isotonic(levels[row], np.ones(len(offsets)) if weights is None else weights[order[row]])
        placed = np.minimum(self.snap(np.clip(levels, self.lower, self.upper - offsets[-1]) + offsets), latest)
        if len(self.starts) > 1:  # snapping may have closed a gap again
            for point in range(1, placed.shape[-1]):
                placed[:, point] = np.maximum(placed[:, point], self.ceil(placed[:, point - 1] + self.gap))
        result = np.empty_like(placed)
        np.put_along_axis(result, order, placed, -1)
        return result


class Factors:
    """The columns of an array of points."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = list(factors)
        self.names = [factor.name for factor in factors]
        self.lower = np.array([factor.lower for factor in factors])
        self.upper = np.array([factor.upper for factor in factors])
        self.ranges = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self.labels = {factor.name: factor.labels for factor in factors if factor.labels}
        self.per_arm = np.array([factor.per_arm for factor in factors])
        self.shared = np.array([factor.shared for factor in factors])
        self.has_gap = any(factor.gap for factor in factors)

    def columns(self, points: Floats) -> dict[str, NDArray[Any]]:
        return {factor.name: factor.as_given(points[:, k]) for k, factor in enumerate(self.factors)}

    def at_extremes(self, points: Floats, rng: np.random.Generator) -> Floats:
        """With a random share of each point's values at 0 or past a bound, where projection leaves them at that bound.

        Rules often single those values out, and uniform points never have them.
        """
        each = (*points.shape[:-1], 1)
        extremes = np.array([self.lower - self.ranges, self.upper + self.ranges, np.zeros_like(self.lower)])
        kinds = rng.choice(len(extremes), points.shape[:-1], p=_EXTREMES)
        return np.where(rng.random(points.shape) < rng.random(each), extremes[kinds], points)

    def keeps_gaps(self, points: Floats) -> bool:
        return all(factor.keeps_gap(np.sort(points[:, k])) for k, factor in enumerate(self.factors) if factor.gap)


def read_factor(table: Table, name: str) -> Factor:
    table.allow("values", "unit", "per", "shared", "point_bounds", *_NUMERIC_KEYS)
    if not name.isidentifier():
        table.fail("", "cannot be a function's argument. Use letters, digits and underscores in its name.")
    labels = _read_labels(table)
    factor = Factor.of_levels(name, np.arange(float(len(labels))), labels) if labels else _read_numeric(table, name)
    per_arm = table.choice("per", ("point", "arm"), "point") == "arm"
    if per_arm and factor.gap:
        table.fail("min_gap", 'holds within an arm, where per = "arm" leaves one value. Remove one of them.')
    return replace(factor, unit=table.text("unit", ""), per_arm=per_arm, shared=table.flag("shared", False))


def _is_name(value: Any) -> bool:
    try:
        return isinstance(value, str) and not np.isfinite(float(value))
    except ValueError:
        return True


def _read_labels(table: Table) -> tuple[str, ...]:
    values = table.items("values")
    if not any(map(_is_name, values)):
        return ()
    if not all(isinstance(value, str) and value and value == value.strip() and value.isprintable() for value in values):
        table.fail("values", "must be all numbers or all names in quotes, without spaces at their ends.")
    if unread := [value for value in values if UNREADABLE in value]:
        table.fail("values", f"holds a name that cannot be read: {unread[0]}.")
    if len(set(values)) < len(values):
        table.fail("values", "holds a name twice. Give each once.")
    for key in (*_NUMERIC_KEYS, "point_bounds"):
        if key in table:
            table.fail(key, "has no meaning for named categories. Remove it.")
    return tuple(map(str, values))


def _read_numeric(table: Table, name: str) -> Factor:
    levels = _read_levels(table)
    lower = table.number("lower") if levels is None else levels[0]
    upper = table.number("upper") if levels is None else levels[-1]
    if levels is None and upper <= lower:
        table.fail("upper", f"is {upper:g}. Give a number above lower ({lower:g}).")
    periods = _read_periods(table, lower, upper)
    starts, ends = periods.T
    if levels is not None:
        starts = ends = levels[((levels[:, None] >= starts) & (levels[:, None] <= ends)).any(axis=1)]
    if not len(starts):
        table.fail("periods", "leave no allowed value. Widen them, or the bounds.")
    smooth = levels is None or ("step" in table and len(levels) > _SMOOTH_LEVELS)
    return Factor(name, "", starts, ends, periods, table.number("min_gap", 0.0, least=0), smooth)


def _read_levels(table: Table) -> Floats | None:
    if "values" in table:
        if "step" in table:
            table.fail("step", "cannot go with values. Keep one of them.")
        levels = np.unique(table.numbers("values"))
        if levels[0] < table.number("lower", -np.inf) or levels[-1] > table.number("upper", np.inf):
            table.fail("values", "reach outside lower and upper. Remove the bounds or those values.")
        return levels
    if "step" not in table:
        return None
    lower = table.number("lower")
    step = table.number("step", positive=True)
    steps = (table.number("upper", least=lower + step * (1 - 1e-9)) - lower) / step
    if steps > MAX_LEVELS:
        table.fail("step", f"gives more than the limit of {MAX_LEVELS:,} values. Enlarge it or remove it.")
    steps += 1e-9 + 2 * np.spacing(abs(lower) + step * steps) / step
    decimals = max(12 - int(np.log10(abs(lower) + step * steps)), 4 - int(np.log10(step)))
    return np.round(lower + step * np.arange(int(steps) + 1), decimals)


def _read_periods(table: Table, lower: float, upper: float) -> Floats:
    periods: list[list[float]] = []
    given = table.items("periods", [[lower, upper]])
    if not all(is_list(period) and len(period) == 2 for period in given):
        table.fail("periods", f"is {given!r}. Write pairs, such as [[0, 8], [24, 32]].")
    for start, end in sorted([table.as_number("periods", value) for value in period] for period in given):
        if end < start:
            table.fail("periods", f"holds [{start:g}, {end:g}]. Put the start before the end.")
        if periods and start <= periods[-1][1]:
            periods[-1][1] = max(periods[-1][1], min(end, upper))
        elif start <= upper and end >= lower:
            periods.append([max(start, lower), min(end, upper)])
    return np.array(periods).reshape(-1, 2)
