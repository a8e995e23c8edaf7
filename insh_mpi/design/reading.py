"""The [design] table, and the designs that users give."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import InputError
from ..inputs.columns import label_position, require_columns
from ..inputs.functions import UserFunction
from ..inputs.other_columns import Columns, refuse_counts, refuse_events, refuse_several_subjects
from ..inputs.points import PointSheet, require_few_lines
from ..inputs.records import is_number
from ..inputs.sources import Sources
from ..inputs.table import REQUIRED, Table, match_name
from .allocation import ROUNDING
from .arms import OwnValues, factors_of_arms, least_sizes, lists_arms, read_arms, read_budget, read_layout, stated_key
from .factor import Factor, read_factor
from .layout import ARM, ARM_KEYS, MEASURED, SUBJECTS, Layout
from .list_table import Needs, list_of_distinct, listed_schedule, read_list
from .listed import Listed, identified
from .schedule import Schedule
from .shares import Mixture
from .space import MAX_POINTS, Space

DESIGN_KEYS = ("points", "factors", "fixed", "feasible", "starts", "mixture", "candidates", "distinct", *ARM_KEYS)
MAX_FACTORS = 100
_NO_ARM = ("", ".", "na", "nan", "#n/a")


def read_space(table: Table, sources: Sources, needs: Needs | None = None) -> Space:
    needs = needs or Needs()
    arms = read_arms(table.allow(*DESIGN_KEYS))
    if (candidates := read_list(table, sources, needs)) is None:
        entries = table.table("factors", {} if lists_arms(table) else REQUIRED)
        factors = factors_of_arms(arms, [read_factor(entries.table(name), name) for name in entries.values])
        candidates = list_of_distinct(table, factors)
    if candidates is not None:
        factors = list(candidates.factors)
    if not 1 <= len(factors) <= MAX_FACTORS:
        table.fail("factors", f"needs 1 to {MAX_FACTORS} entries, such as time = {{ lower = 0, upper = 24 }}.")
    responses = _read_responses(table, arms)
    own = [[OwnValues(table, arm, factors, response) for response in responses or [""]] for arm in arms]
    least = least_sizes(table, arms, needs.may_be_empty)
    points, is_open = _read_points(table, arms, own, responses, least)
    if points.sum() > MAX_POINTS:
        table.fail("points", f"gives more than the limit of {MAX_POINTS:,} in all arms together. Lower it.")
    layout = read_layout(table, arms, least, points.sum(axis=1) * 1.0, responses)
    if not any(key in table for key in ARM_KEYS):
        layout = Layout(responses=responses)
    layout = replace(layout, open_points=tuple(map(tuple, is_open.tolist())) * bool(is_open.any()))

    rule = UserFunction(table, "feasible", sources) if "feasible" in table else None
    names = [factor.name for factor in factors]
    reserved = [column.name for column in layout.columns()]
    for column in reserved:
        if name := match_name(column, names):
            table.fail(f"factors.{name}", "has the name of a column that this design needs for itself. Rename it.")
    if rule:
        rule.bind([*reserved, *names])
    mixture = _read_mixture(table, factors) if "mixture" in table else None

    def schedules_of(arm: int) -> list[Schedule]:
        schedules: list[Schedule] = []
        for response, values, count in zip(responses or [""], own[arm], points[arm].tolist(), strict=True):
            fixed = _fixed_for(table, response, responses)
            if candidates is None:
                schedules.append(_read_schedule(table, values, count, mixture, fixed))
            else:
                schedules.append(listed_schedule(table, candidates, count, fixed))
        return schedules

    if not lists_arms(table):
        return Space(layout, [schedules_of(0)] * len(arms), rule)
    schedules = [schedules_of(arm) for arm in range(len(arms))]
    for k, factor in enumerate(factors):
        sharing = {tuple(counts) for counts, arm in zip(points, schedules, strict=True) if arm[0].shared[k]}
        if len(sharing) > 1 and not factor.per_arm:
            table.fail(f"factors.{factor.name}.shared", "needs as many points in each arm. Remove it, or match them.")
        for schedule in itertools.chain(*schedules):
            if schedule.is_held[k]:
                factors[k] = factors[k].including(schedule.factors[k].starts)
    holds = any(stated_key(arm, name) for arm in arms for name in names)
    return Space(layout, schedules, rule, Schedule(factors, int(points.max()), mixture) if holds else None)


def _read_responses(table: Table, arms: Sequence[Table]) -> tuple[str, ...]:
    """Those that have points of their own."""
    for source in (table, *arms):
        if isinstance(given := source.get("points", 0), Mapping):
            if len(given) < 2:
                source.fail("points", "needs a number, or one for each of several responses: { pk = 4, effect = 3 }.")
            return tuple(map(str, given))
    return ()


def _read_points(
    table: Table, arms: Sequence[Table], own: list[list[OwnValues]], responses: Sequence[str], subjects: Floats
) -> tuple[Ints, Flags]:
    """(arm, response): how many, and whether a budget leaves that open. Then it is the most that can be afforded."""
    budget = read_budget(table)
    points = np.zeros((len(arms), len(responses) or 1), int)
    is_open = np.zeros(points.shape, bool)
    for arm, response in np.ndindex(points.shape):
        values = own[arm][response]
        source = arms[arm] if "points" in arms[arm] else table
        if source is table and values.listed_points:
            points[arm, response] = values.listed_points
        elif responses and isinstance(source.get("points"), Mapping):
            each = source.table("points")
            for name in each.values:
                each.as_name("", name, responses, "a response of design.points")
            points[arm, response] = each.count(responses[response], most=MAX_POINTS)
        else:
            points[arm, response] = source.count("points", most=MAX_POINTS)
        is_open[arm, response] = bool(budget) and source is table and not values.has_bounds
    fewest = np.array([1 + len(_fixed_for(table, response, responses)) for response in responses or [""]])
    while budget and (can_fall := is_open & (points > fewest)).any():
        prices = budget.prices(points.sum(axis=1) * 1.0)
        if max(prices @ subjects, prices.min()) <= budget.total:
            break
        points -= can_fall
    return points, is_open


def _read_schedule(
    table: Table, own: OwnValues, points: int, mixture: Mixture | None, fixed: Sequence[Any]
) -> Schedule:
    schedule = Schedule(own.factors, points, mixture, bounds=own.bounds(points))
    if (
        schedule.bounds
        and mixture
        and np.ptp(schedule.bounds.lower + schedule.bounds.upper, axis=0)[mixture.columns].any()
    ):
        table.fail("mixture", "cannot have a share with point_bounds. Use design.feasible.")
    if (schedule.is_held | schedule.per_arm).all() and schedule.bounds:
        return schedule
    if fixed and schedule.bounds:
        table.fail(
            "fixed", "cannot go with point_bounds or an arm's list. Write a fixed point as a pair, as in [24, 24]."
        )
    return _with_fixed(table, schedule, fixed)


def _read_mixture(table: Table, factors: Sequence[Factor]) -> Mixture:
    by_name = {factor.name: factor for factor in factors}
    names = [table.as_name("mixture", name, list(by_name), "a factor") for name in table.items("mixture")]
    shares = [by_name[name] for name in names]
    if len(set(names)) < max(2, len(names)):
        table.fail("mixture", 'needs two or more different factors, as in ["a", "b", "c"].')
    if len({(share.per_arm, share.shared) for share in shares}) > 1:
        table.fail("mixture", "joins factors that differ in per or shared. Give them all the same.")
    for share in shares:
        if share.labels or share.gap or len(share.periods) > 1 or share.lower < 0 or share.upper > 1:
            table.fail(f"factors.{share.name}", "is a share. Give it only bounds within 0 and 1, and perhaps a step.")
    mixture = Mixture(factors, names)
    least, most = mixture.lower.sum(), mixture.upper.sum()
    if not least - 1e-9 <= 1 <= most + 1e-9:
        sums = f"from {least:g} to {most:g}"
        table.fail("mixture", f"cannot sum to 1, because its factors' bounds allow sums {sums}. Widen them.")
    if any(share.discrete for share in shares):
        even = mixture.step and all(x.discrete and np.allclose(np.diff(x.starts), mixture.step) for x in shares)
        if not even or abs(math.remainder((1 - least) / mixture.step, 1)) >= 1e-6:
            table.fail("mixture", "needs the same step in all its factors, one that can bring their sum to 1, or none.")
    return mixture


def _fixed_for(table: Table, response: str, responses: Sequence[str]) -> list[Any]:
    """A fixed point that names no response is in every response's schedule."""
    entries = []
    for entry in table.items("fixed"):
        if not (responses and isinstance(entry, Mapping) and MEASURED in entry):
            entries.append(entry)
        elif table.as_name("fixed", entry[MEASURED], responses, "a response of design.points") == response:
            entries.append({key: value for key, value in entry.items() if key != MEASURED})
    return entries


def _read_point(entry: Any, factors: Sequence[Factor], origin: str) -> list[float]:
    """A factor with one value an arm has its lower bound here, and gets the arm's in each design."""
    names = [factor.name for factor in factors if not factor.per_arm]
    if not isinstance(entry, Mapping) and len(names) == 1:
        entry = {names[0]: entry}
    point = Table(entry, origin, "design.fixed")
    for key in point.values:
        point.as_name("", key, names, "a factor" if len(names) == len(factors) else "a factor of points")
    return [factor.lower if factor.per_arm else factor.read_value(point) for factor in factors]


def _with_fixed(table: Table, schedule: Schedule, entries: Sequence[Any]) -> Schedule:
    """Refused unless the other points have room beside them."""
    if entries:
        fixed = np.array([_read_point(entry, schedule.factors, table.origin) for entry in entries], float)
        if len(fixed) >= schedule.points:
            table.fail("points", f"is {schedule.points} and counts the {len(fixed)} fixed points. Raise it.")
        if schedule.mixture and schedule.per_arm[schedule.mixture.columns[0]]:
            fixed = schedule.mixture.project(fixed)
        if problem := schedule.violation(fixed):
            table.fail("fixed", f"breaks a constraint: {problem}.")
        schedule = Schedule(schedule.factors, schedule.points, schedule.mixture, schedule.snapped(fixed))
    for k, latest in schedule.latest.items():
        if (room := len(latest) + len(entries)) < schedule.points:
            table.fail(
                f"factors.{schedule.names[k]}.min_gap",
                f"of {schedule.factors[k].gap:g} leaves room for {room} points, not {schedule.points}. "
                "Lower design.points or the gap, or widen the allowed range.",
            )
    return schedule


def _optional(space: Space) -> list[str]:
    """The columns that the study itself can supply."""
    of_the_list = space.one_arm.names if space.is_listed else []
    if not space.has_arms:
        return of_the_list
    if len(space.arms) == 1:
        return [ARM, SUBJECTS, *of_the_list]
    return of_the_list if space.allocation else [SUBJECTS, *of_the_list]


def design_from_columns(space: Space, columns: Mapping[str, Floats], others: Columns, origin: str) -> Floats:
    """`others` are the columns that are not read."""
    given = dict(columns)
    if isinstance(space.one_arm, Listed):
        points = identified(space.one_arm.candidates, columns, origin)
        given |= dict(zip(space.one_arm.names, points.T, strict=True))
    if space.has_arms:
        count = len(next(iter(columns.values())))
        arms = np.unique(given.setdefault(ARM, np.ones(count)), return_inverse=True)[1]
        if SUBJECTS not in given and space.has_unequal_sizes and arms.max() + 1 != len(space.arms):
            raise InputError(f"{origin}: has other arms than the study. Add a column {SUBJECTS}.")
        sizes = space.arm_sizes
        if space.budget and len(space.arms) == 1 and not any(space.has_own_size):
            sizes = np.floor(space.budget.total * (1 + ROUNDING) / space.budget.prices(np.full(1, float(count))))
        given.setdefault(SUBJECTS, sizes[arms % len(sizes)])
    design = np.column_stack([given[name] for name in space.names]).astype(float)
    refuse_several_subjects(others, space.arm_numbers(design) or [1] * len(design), origin)
    if not space.has_arms or SUBJECTS not in columns:
        refuse_counts(others, space.subjects_of(design).tolist(), origin)
    return space.checked(design, origin)


def _named_arms(cells: Sequence[str], origin: str) -> Floats | None:
    """Their numbers, in order of appearance. None if they are given as numbers."""
    if all(is_number(cell) or cell.lower() in _NO_ARM for cell in cells):
        return None
    if "" in cells:
        raise InputError(f"{origin}: point {cells.index('') + 1} has no arm. Name it on every row.")
    numbers = {name: number for number, name in enumerate(dict.fromkeys(cells), 1)}
    return np.array([numbers[cell] for cell in cells], float)


def refuse_arms(space: Space, names: list[str], origin: str) -> None:
    """Passing over these columns would value another experiment than the one meant."""
    if [name.lower() for name in names[:2]] == [ARM, SUBJECTS] and not match_name(SUBJECTS, space.names):
        raise InputError(f"{origin}: has arms and subjects, and the study has none. Add design.arms to the study.")


def design_from_csv(space: Space, text: str, origin: str) -> Floats:
    units = {factor.name: factor.unit for factor in space.factors}
    require_few_lines(text, origin, MAX_POINTS)
    sheet = PointSheet(text, origin, space.names, units, space.labels)
    header = sheet.header
    refuse_arms(space, header.cells, origin)
    require_columns(header, origin, [name for name in space.names if name not in _optional(space)])
    rows = sheet.rows(header)
    others = sheet.other_columns(rows)
    refuse_events(others, [f"{origin}: line {line}" for line, _ in rows], is_planned=True)
    columns = {}
    if space.has_arms and ARM in header.columns:
        arms = _named_arms([row[header.columns[ARM]] for _, row in rows], origin)
        if arms is not None:
            columns[ARM] = arms
    names = [name for name in space.names if name in header.columns and name not in columns]
    return design_from_columns(space, columns | sheet.values(header, rows, names, space.labels), others, origin)


def design_from_values(space: Space, values: Any, origin: str) -> Floats:
    """From rows, a flat list for one factor, or columns by name. A category is its name, or its position."""
    optional = _optional(space)
    others: Columns = {}
    try:
        if hasattr(values, "keys"):
            given = {name: values[name] for name in space.names if name not in optional or name in values}
            others = _others(values, given)
        else:
            _require_few(values, origin)
            rows = np.array(values, object)
            rows = rows[:, None] if rows.ndim == 1 else rows
            names = space.names if rows.shape[1] == len(space.names) else [x for x in space.names if x not in optional]
            if space.is_listed and len(names) < rows.shape[1]:
                names += space.one_arm.names[: rows.shape[1] - len(names)]
            given = dict(zip(names, rows.T, strict=True))
        columns = {name: _numbers(space, name, column, origin) for name, column in given.items()}
        whole = np.column_stack(list(columns.values()))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError):
        whole = np.full((1, 1), np.nan)
    if not np.isfinite(whole).all() or whole.shape[1] != len(columns):
        raise InputError(f"{origin}: is not a design. Give one row a point, with finite {', '.join(space.names)}.")
    others = {name: cells for name, cells in others.items() if len(cells) == len(whole)}
    refuse_events(others, [f"{origin}: row {row + 1}" for row in range(len(whole))], is_planned=True)
    return design_from_columns(space, dict(zip(columns, whole.T, strict=True)), others, origin)


def _others(values: Any, used: Mapping[str, Any]) -> Columns:
    unused = {str(name): values[name] for name in values.keys() if name not in used}  # noqa: SIM118 (any kind of table)
    return {name: list(map(str, x)) for name, x in unused.items() if np.iterable(x)}


def _require_few(rows: Any, origin: str) -> None:
    if len(rows) > MAX_POINTS:
        raise InputError(f"{origin}: has {len(rows)} points. Give 1 to {MAX_POINTS}.")


def _numbers(space: Space, name: str, column: Any, origin: str) -> Floats:
    if name == ARM and space.has_arms and (arms := _named_arms(list(map(str, column)), origin)) is not None:
        return arms
    if name not in space.labels:
        return np.array(column, float)
    labels = space.labels[name]
    cells = np.ravel(np.array(column, object))
    positions = [label_position(x, labels, f"{origin}: {name}") if isinstance(x, str) else x for x in cells]
    if not set(positions) <= set(range(len(labels))):
        raise InputError(f"{origin}: {name} must be one of {', '.join(labels)}.")
    return np.array(positions, float)
