"""The results so far, which `prior.data` names: one row a point, with its factors and what was measured."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .columns import Header, Labels, Row, Sheet, require_columns
from .draw_arrays import arrays_as_csv, holds_arrays, is_a_distribution
from .draws import MISSING, listed
from .other_columns import SUBJECT_COUNTS, refuse_events
from .points import PointSheet
from .sources import Sources
from .table import Table, fold, is_list, match_name

_NUMBERED = tuple(f"response_{number}" for number in range(1, 21))
_FEWEST_COUNTS = 30  # rows of whole numbers that would hardly agree by chance
_MOST_COMPARED_FILES = 100
_MOST_NOTES = 3
_COUNTED_TWICE = "They count twice. Unless they are separate observations, remove one copy."
BLANK = -1e300  # the label of a point that is none of the candidates
BELOW = re.compile(r"<?\s*(blq|bql|bloq|blod|bdl|l?loq|lod)|<", re.IGNORECASE)


@dataclass(frozen=True)
class Results:
    origin: str
    lines: list[int]
    points: Floats  # (row, factor)
    arms: Floats  # rows with the same number belong to one call of the model
    responses: Floats  # (response, row): NaN where it is missing, and -inf where it is marked as below a limit
    limits: Floats  # that limit, where the cell states it; else NaN
    notes: list[str]

    def place(self, row: int) -> str:
        """Rows that come from no file have the line 0."""
        return f"{self.origin}: line {self.lines[row]}" if self.lines[row] else self.origin


def is_data_key(table: Table, key: str) -> bool:
    """A released study may have a parameter called Data, whose entry is a number or a distribution."""
    value = table.get(key, None)
    names_files = all(isinstance(x, str | PurePath) for x in (value if is_list(value) else [value]))
    return fold(key) == "data" and (names_files or (holds_arrays(value) and not is_a_distribution(value)))


def read_results(
    table: Table,
    sources: Sources,
    units: Mapping[str, str],
    labels: Labels,
    responses: Sequence[str],
    unused: Collection[str],
) -> list[Results]:
    """One for each file. `units` has every factor, of which those that are `unused` may be blank.

    `responses` are their names, if the study gives any.
    """
    key = next((key for key in table.values if is_data_key(table, key)), None)
    if key is None:
        return []
    given = table.get(key)
    where = table.where(key)
    if holds_arrays(given):
        texts = [(where, arrays_as_csv(given, where))]
    else:
        texts = [(sources.shown(name), sources.text(name, where)) for name in sources.matching(table.items(key), where)]
    return [results_in(text, origin, units, labels, responses, unused) for origin, text in texts]


def repetition_notes(files: Sequence[Results]) -> list[str]:
    """As from a file's copy, a later file that has the earlier one's rows too, or rows that were pasted twice."""
    tables = [np.column_stack([file.points, *file.responses]) for file in files]
    notes = []
    for file, table in zip(files, tables, strict=True):
        half = len(table) // 2
        if table[:half].tobytes() == table[half:].tobytes() and _is_distinctive(file.responses[:, :half]):
            notes.append(f"{file.origin}: from line {file.lines[half]} on, it repeats its own rows. {_COUNTED_TWICE}")
    compared = sorted(zip(files, tables, strict=True), key=lambda pair: len(pair[1]))[-_MOST_COMPARED_FILES:]
    counted = [(file, Counter(map(np.ndarray.tobytes, table))) for file, table in compared if len(files) > 1]
    for (shorter, its_rows), (longer, rows) in itertools.combinations(counted, 2):
        if all(rows[row] >= count for row, count in its_rows.items()) and _is_distinctive(shorter.responses):
            notes.append(f"Every row of {shorter.origin} is also in {longer.origin}. {_COUNTED_TWICE}")
    return notes[:_MOST_NOTES]


def _is_distinctive(responses: Floats) -> bool:
    seen = responses[np.isfinite(responses)]
    return len(np.unique(seen)) > 1 and (len(seen) >= _FEWEST_COUNTS or bool((seen % 1).any()))


def response_columns(factors: Sequence[str], count: int) -> list[str]:
    return ["response"] if count == 1 and not match_name("response", factors) else list(_NUMBERED[:count])


def _other_names(factors: Sequence[str], responses: Sequence[str]) -> list[str]:
    known = ("response", *_NUMBERED, *responses, "arm", "subjects", "measured")
    return [name for name in known if not match_name(name, factors)]


def results_sheet(
    text: str, origin: str, units: Mapping[str, str], labels: Labels, responses: Sequence[str] = ()
) -> PointSheet:
    factors = list(units)
    others = _other_names(factors, responses)
    categories = {"measured": responses, **labels} if responses else labels
    sheet = PointSheet(text, origin, factors, dict.fromkeys(others, "") | dict(units), categories, others)
    require_columns(sheet.header, origin, factors)
    return sheet


def results_in(
    text: str,
    origin: str,
    units: Mapping[str, str],
    labels: Labels,
    responses: Sequence[str] = (),
    unused: Collection[str] = (),
) -> Results:
    factors = list(units)
    sheet = results_sheet(text, origin, units, labels, responses)
    header = sheet.header
    rows = sheet.rows(header)
    found = [name for name in _other_names(factors, responses) if name in header.columns]
    if "subjects" in found and (sheet.numbers(header, rows, ["subjects"])["subjects"] != 1).any():
        raise InputError(
            f"{origin}: has a column subjects. Remove it, and give each subject's values rows of their own."
        )
    unread = sheet.other_columns(rows)
    for name, cells in unread.items():
        if SUBJECT_COUNTS.fullmatch(name) and set(cells) - {"1", ""}:
            raise InputError(
                f"{origin}: has a column {name}. Remove it, and give each subject's values rows of their own."
            )
    if responses and set(responses) <= set(found):
        values = np.array([_response(sheet, header, rows, name) for name in responses])
    elif responses and {"measured", "response"} <= set(found):
        measured = sheet.values(header, rows, ["measured"], {"measured": responses})["measured"]
        own = measured == np.arange(len(responses))[:, None, None]
        values = np.where(own, _response(sheet, header, rows, "response"), np.nan)
    else:
        count = sum(name in found for name in _NUMBERED)
        names = list(_NUMBERED[:count]) or response_columns(factors, 1)
        require_columns(header, origin, [*factors, *names])
        values = np.array([_response(sheet, header, rows, name) for name in names])
    seen = np.flatnonzero(~np.isnan(values[:, 0]).all(axis=0))
    places = [f"{origin}: line {rows[row][0]}" for row in seen]
    refuse_events({name: [cells[row] for row in seen] for name, cells in unread.items()}, places, is_planned=False)
    notes = []
    if sheet.commented_out:
        notes.append(
            f"{origin}: rows that start with # are left out: line {listed(list(map(str, sheet.commented_out)))}."
        )
    points = sheet.values(header, rows, [name for name in factors if name not in unused], labels)
    for name in unused:
        filled = [k for k, (_, row) in enumerate(rows) if row[header.columns[name]]]
        points[name] = np.full(len(rows), BLANK)
        points[name][filled] = sheet.values(header, [rows[k] for k in filled], [name], labels)[name]
    arms = [row[header.columns["arm"]] if "arm" in found else "" for _, row in rows]
    columns = np.column_stack([points[name] for name in factors])
    arm_numbers = np.unique(arms, return_inverse=True)[1] * 1.0
    return Results(origin, [line for line, _ in rows], columns, arm_numbers, values[:, 0], values[:, 1], notes)


def _response(sheet: Sheet, header: Header, rows: list[Row], name: str) -> Floats:
    """The values, and the limits that they are stated to be below."""
    cells = [row[header.columns[name]] for _, row in rows]
    missing = np.array([bool(MISSING.fullmatch(cell)) for cell in cells])
    marked = np.array([bool(BELOW.fullmatch(cell)) for cell in cells])
    given = ~marked & ~missing
    stated = np.array([cell.startswith("<") for cell in cells]) & given
    bare = [(line, [cell.lstrip("<= ") for cell in row]) for (line, row), kept in zip(rows, given, strict=True) if kept]
    numbers = np.full(len(rows), np.nan)
    numbers[given] = sheet.numbers(header, bare, [name])[name]
    return np.array([np.where(marked | stated, -np.inf, numbers), np.where(stated, numbers, np.nan)])
