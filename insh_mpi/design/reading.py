"""The [design] table, and the designs that users give."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..inputs.columns import find_columns, label_position, require_columns
from ..inputs.functions import UserFunction
from ..inputs.sources import Sources
from ..inputs.table import Table, match_name
from .arms import Arms
from .factor import read_factor
from .layout import ARM, ARM_KEYS, SUBJECTS, Layout
from .space import Space

DESIGN_KEYS = ("points", "factors", "fixed", "feasible", "starts", "mixture", *ARM_KEYS)
MAX_FACTORS = 100


def read_space(table: Table, sources: Sources) -> Space:
    layout, entries = Layout(table.allow(*DESIGN_KEYS)), table.table("factors")
    if not 1 <= len(entries.values) <= MAX_FACTORS:
        table.fail("factors", f"needs 1 to {MAX_FACTORS} entries, such as time = {{ lower = 0, upper = 24 }}.")
    factors = [read_factor(entries.table(name), name) for name in entries.values]
    rule = UserFunction(table, "feasible", sources) if "feasible" in table else None
    if layout.columns or any(factor.per_arm for factor in factors):
        return Arms(table, factors, layout, rule)
    return Space(table, factors, layout.points[0], table.items("fixed"), rule)


def _optional(space: Space) -> list[str]:
    """The columns that the study itself can supply."""
    if not isinstance(space, Arms) or not space.layout.has_arms:
        return []
    return [ARM] * (space.layout.arms == 1) + [SUBJECTS] * (not space.total_subjects or space.layout.arms == 1)


def design_from_columns(space: Space, columns: Mapping[str, Floats], origin: str) -> Floats:
    given, count = dict(columns), len(next(iter(columns.values())))
    if isinstance(space, Arms) and space.layout.has_arms:
        arms = np.unique(given.setdefault(ARM, np.ones(count)), return_inverse=True)[1]
        sizes = np.array([space.total_subjects]) if space.total_subjects else space.layout.sizes
        if SUBJECTS not in given and np.ptp(sizes) and arms.max() + 1 != len(sizes):
            raise InputError(f"{origin}: has other arms than the study. Add a column {SUBJECTS}.")
        given.setdefault(SUBJECTS, sizes[arms % len(sizes)])
    return space.checked(np.column_stack([given[name] for name in space.names]).astype(float), origin)


def refuse_arms(space: Space, names: list[str], origin: str) -> None:
    """Passing over these columns would value another experiment than the one meant."""
    if [name.lower() for name in names[:2]] == [ARM, SUBJECTS] and not match_name(SUBJECTS, space.names):
        raise InputError(f"{origin}: has arms and subjects, and the study has none. Add design.arms to the study.")


def design_from_csv(space: Space, text: str, origin: str) -> Floats:
    units = {factor.name: factor.unit for factor in space.factors}
    (sheet, header), labels = find_columns(text, origin, space.names, units), dict(space.labels)
    refuse_arms(space, header.cells, origin)
    require_columns(header, origin, [name for name in space.names if name not in _optional(space)])
    rows = sheet.rows(header)
    if ARM in space.names[: space.first] and ARM in header.columns:  # an arm may have a name in place of a number
        names = tuple(dict.fromkeys(row[header.columns[ARM]] for _, row in rows))
        labels |= {ARM: names} if all(name[:1].isalpha() for name in names) else {}
    columns = sheet.values(header, rows, [name for name in space.names if name in header.columns], labels)
    if ARM in labels and ARM not in space.labels:
        columns[ARM] += 1
    return design_from_columns(space, columns, origin)


def design_from_values(space: Space, values: Any, origin: str) -> Floats:
    """From rows, a flat list for one factor, or columns by name. A category is its name, or its position."""
    optional = _optional(space)
    try:
        if hasattr(values, "keys"):
            given = {name: values[name] for name in space.names if name not in optional or name in values}
        else:
            rows = np.array(values, object)
            rows = rows[:, None] if rows.ndim == 1 else rows
            names = space.names if rows.shape[1] == len(space.names) else [x for x in space.names if x not in optional]
            given = dict(zip(names, rows.T, strict=True))
        columns = {name: _numbers(space, name, column, origin) for name, column in given.items()}
        whole = np.column_stack(list(columns.values()))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError):
        whole = np.full((1, 1), np.nan)
    if not np.isfinite(whole).all() or whole.shape[1] != len(columns):
        raise InputError(f"{origin}: is not a design. Give one row a point, with finite {', '.join(space.names)}.")
    return design_from_columns(space, dict(zip(columns, whole.T, strict=True)), origin)


def _numbers(space: Space, name: str, column: Any, origin: str) -> Floats:
    if name not in space.labels:
        return np.array(column, float)
    labels, cells = space.labels[name], np.ravel(np.array(column, object))
    positions = [label_position(x, labels, f"{origin}: {name}") if isinstance(x, str) else x for x in cells]
    if not set(positions) <= set(range(len(labels))):
        raise InputError(f"{origin}: {name} must be one of {', '.join(labels)}.")
    return np.array(positions, float)
