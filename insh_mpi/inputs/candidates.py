"""A file of candidates, with a row for each allowed point. Every named column is read, as numbers or as text."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .columns import COMMENT, Header, Row, Sheet, refuse_summary
from .given_csv import csv_under
from .points import WITH_UNIT
from .records import is_number, split
from .sources import Sources
from .table import Table, match_name

MAX_CANDIDATES = 2_000_000
_FIRST_LINES = 200
_DELIMITERS = (";", "\t", "|", ",", " ")
_CODE = re.compile(r"0\d+|\d{16,}")  # digits that a number would not keep
_NO_NAME = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # as pandas and R leave a column of row numbers
_NO_LABEL = "-"


class Column(NamedTuple):
    name: str
    unit: str
    values: Floats
    labels: tuple[str, ...] = ()  # whose positions the values are


def read_candidates(design: Table, sources: Sources, numeric: Sequence[str]) -> list[Column]:
    """A column that may be `numeric` is refused where only a few of its cells are not numbers."""
    text, origin = csv_under(design, "candidates", sources)
    *first, rest = text.split("\n", _FIRST_LINES)
    sheet = _sheet("\n".join(first), origin) if len(first) == _FIRST_LINES else None
    columns = sheet and _plain_numbers(sheet, first, rest)
    columns = columns or _any_cells(_sheet(text, origin), numeric)
    if len(columns[0].values) > MAX_CANDIDATES:
        raise InputError(f"{origin}: has {len(columns[0].values):,} rows. Give at most {MAX_CANDIDATES:,}.")
    return columns


def _widths(text: str) -> list[int]:
    """How many cells the rows may have, by each delimiter that most of them hold."""
    lines = [x for x in text.split("\n", _FIRST_LINES)[:_FIRST_LINES] if x.strip() and not COMMENT.match(x)]
    widths = []
    for delimiter in _DELIMITERS if lines else ():
        rows = [split(line, delimiter) for line in lines]
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        if width > 1 and (delimiter != " " or any(map(is_number, rows[-1]))):
            widths.append(width)
    return [*widths, 1]


def _named(cells: list[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, cell in enumerate(cells):
        if not _NO_NAME.fullmatch(cell):
            places.setdefault(parts[1] if (parts := WITH_UNIT.fullmatch(cell)) else cell, []).append(place)
    return places


def _sheet(text: str, origin: str) -> Sheet:
    for width in _widths(text):

        def names(cells: list[str], where: str, width: int = width) -> dict[str, list[int]]:
            """R's write.table leaves the column of row numbers out of the header."""
            is_wide_enough = len(cells) == width or (len(cells) == width - 1 > 1)
            return _named(cells) if is_wide_enough and not any(map(is_number, cells)) else {}

        if (sheet := Sheet(text, origin, names)).header:
            return sheet
    raise InputError(f"{origin}: has no header row. Put a line that names every column above the candidates.")


def _unit(header: Header, name: str) -> str:
    return parts[2].strip() if (parts := WITH_UNIT.fullmatch(header.cells[header.columns[name]])) else ""


def _plain_numbers(sheet: Sheet, first: list[str], rest: str) -> list[Column] | None:
    """A long file of nothing else is read at once."""
    header = sheet.header
    assert header is not None
    body = first[header.line :]
    if any(_CODE.fullmatch(cell) for line in body for cell in split(line, header.delimiter)):
        return None
    with suppress(ValueError):
        delimiter = None if header.delimiter == " " else header.delimiter
        table = np.loadtxt(io.StringIO("\n".join([*body, rest])), delimiter=delimiter, comments=None, ndmin=2)
        if table.shape[1] == len(header.cells) and np.isfinite(table).all():
            return [Column(name, _unit(header, name), table[:, place]) for name, place in header.columns.items()]
    return None


def _any_cells(sheet: Sheet, numeric: Sequence[str]) -> list[Column]:
    header = sheet.header
    assert header is not None
    rows = sheet.rows(header)
    refuse_summary(rows, sheet.origin)
    return [_column(sheet, header, rows, name, bool(match_name(name, numeric))) for name in header.columns]


def _column(sheet: Sheet, header: Header, rows: list[Row], name: str, is_used: bool) -> Column:
    cells = [row[header.columns[name]] for _, row in rows]
    numbers = sum(map(is_number, cells))
    if 2 * numbers > len(cells) if is_used else numbers == len(cells) and not any(map(_CODE.fullmatch, cells)):
        return Column(name, _unit(header, name), sheet.numbers(header, rows, [name])[name])
    positions: dict[str, int] = {}
    values = [positions.setdefault(cell or _NO_LABEL, len(positions)) for cell in cells]
    return Column(name, _unit(header, name), np.array(values, float), tuple(positions))
