"""Named columns of numbers from a CSV file, however a spreadsheet or R saved it."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from .records import as_number, narrow, records, split
from .table import match_name
from .text import visible

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH_LINES = 100
COMMENT = re.compile(r"\s*#(?!N/?[AV]\b|[A-Z/0]+[!?])")  # but #N/A and #DIV/0! are a spreadsheet's failed cells
_WORD = re.compile(r"(?<![\d.])[^\W\d]")  # a letter that is no number's exponent
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.IGNORECASE)
_FORMULA = re.compile(r"'*[-=+@\t\r]")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Labels = Mapping[str, Sequence[str]]  # the categories of each column that holds names
Row = tuple[int, list[str]]
Matcher = Callable[[list[str], str], dict[str, list[int]]]  # from a line's cells and place to the columns of each name


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    columns: dict[str, int]


class Sheet:
    """Title lines, comments and blank rows are passed over."""

    def __init__(self, text: str, origin: str, matcher: Matcher) -> None:
        self.origin = origin
        self.raw_lines = records(visible(text), origin)
        self._lines = ["" if COMMENT.match(line) else line for line in self.raw_lines]
        # numpy.savetxt writes its header as a comment.
        self.header = _find_header(self._lines, origin, matcher) or _find_header(
            [line.lstrip("# ") for line in self.raw_lines], origin, matcher
        )

    def rows(self, header: Header) -> list[Row]:
        return _aligned(_data_rows(self._lines, self.origin, header), self.origin, header)

    def numbers(self, header: Header, rows: list[Row], names: Sequence[str]) -> dict[str, Floats]:
        cells = [(line, name, row[header.columns[name]]) for line, row in rows for name in names]
        values = np.array(_numbers(cells, self.origin, header.delimiter)).reshape(len(rows), len(names))
        return dict(zip(names, values.T, strict=True))

    def values(self, header: Header, rows: list[Row], names: Sequence[str], labels: Labels) -> dict[str, Floats]:
        """As `numbers`, with a category's position in place of its name."""
        columns = self.numbers(header, rows, [name for name in names if name not in labels])
        for name in (name for name in names if name in labels):
            cells = ((row[header.columns[name]], f"{self.origin}: line {line}, column {name}") for line, row in rows)
            columns[name] = np.array([label_position(cell, labels[name], where) for cell, where in cells], float)
        return columns


def refuse_summary(rows: list[Row], origin: str) -> None:
    line, (first, *_) = rows[-1]
    if _SUMMARY.fullmatch(first) and len(rows) > 1 and first not in (row[0] for _, row in rows[:-1]):
        raise InputError(
            f"{origin}: line {line} starts with '{first}'. Remove it if it sums up the others, or rename it."
        )


def require_columns(header: Header, origin: str, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in header.columns]:
        raise InputError(
            f"{origin}: line {header.line} has no column '{missing[0]}'. The header must name {', '.join(names)}."
        )


def label_position(cell: str, labels: Sequence[str], where: str) -> int:
    # The apostrophe is what `csv_text` puts before a name that a spreadsheet would take for a formula.
    bare = match_name(cell.removeprefix("'"), labels)
    name = (
        bare if bare and _FORMULA.match(cell) else match_name(cell, labels) or bare or match_name(narrow(cell), labels)
    )
    if name is None:
        raise InputError(f"{where}: {cell[:40]!r} is not one of its categories. {suggestion(cell, labels)}")
    return labels.index(name)


def columns_called(names: Sequence[str], labels: list[str]) -> dict[str, list[int]]:
    matched = {name: label for name in names if (label := match_name(name, dict.fromkeys(labels)))}
    return {name: [k for k, other in enumerate(labels) if other == label] for name, label in matched.items()}


def possible_headers(lines: list[str], origin: str, matcher: Matcher) -> list[tuple[Header, list[str]]]:
    """Each with the names that it has twice."""
    found = []
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    for number, line in itertools.islice(filled, _HEADER_SEARCH_LINES):
        for delimiter in _DELIMITERS if _WORD.search(line) else ():
            cells = split(line, delimiter)
            if matched := matcher(cells, f"{origin}: line {number}"):
                columns = {name: places[0] for name, places in matched.items()}
                twice = [cells[places[0]] for places in matched.values() if len(places) > 1]
                found.append((Header(number, delimiter, cells, columns), twice))
                break
    return found


def _find_header(lines: list[str], origin: str, matcher: Matcher) -> Header | None:
    if not (found := possible_headers(lines, origin, matcher)):
        return None
    # A title may mention a name too: prefer the most names, then a real delimiter, then the first line.
    header, twice = max(found, key=lambda item: (len(item[0].columns), item[0].delimiter != " ", -item[0].line))
    if twice:
        raise InputError(f"{origin}: line {header.line} has two columns called '{twice[0]}'. Keep one.")
    return header


def _data_rows(lines: list[str], origin: str, header: Header) -> list[Row]:
    body = [(n, line) for n, line in enumerate(lines, 1) if n > header.line and line.strip(' \t,;|"')]
    body = [(number, line) for number, line in body if split(line, header.delimiter) != header.cells]
    if not body:
        raise InputError(f"{origin}: has a header but no rows. Add one row of numbers a point.")
    if len(header.cells) > 1:
        return [(number, split(line, header.delimiter)) for number, line in body]
    # One column shows no delimiter, so '1,5' is a decimal comma unless the rows are numbered.
    numbered = all(line.strip().startswith(f"{row},") for row, (_, line) in enumerate(body, 1))
    if numbered and len(body) > 1 and not any("." in line for _, line in body):
        raise InputError(
            f"{origin}: line {body[0][0]}: '{body[0][1]}' could be a decimal comma or a row number and a value. "
            "Write decimals with a point, and give every column a name."
        )
    rows = []
    for number, line in body:
        named = re.fullmatch(r'\s*"[^"]*"[,;\t ](.+)|\d+,(-?\d*\.\d+)\s*', line)
        rows.append((number, [(named[1] or named[2] if named else line).strip(' \t,;"')]))
    return rows


def _aligned(rows: list[Row], origin: str, header: Header) -> list[Row]:
    width = len(header.cells)
    # R's write.table numbers the rows and leaves that column out of the header.
    if all(len(row) == width + 1 and row[0] == str(count) and row[-1] for count, (_, row) in enumerate(rows, 1)):
        return [(line, row[1:]) for line, row in rows]
    needed = max(header.columns.values()) + 1
    for line, row in rows:
        if len(row) < needed or any(row[width:]):
            raise InputError(
                f"{origin}: line {line} has {len(row)} cells and the header has {width}. "
                "Remove the line if it is a note; with decimal commas, separate the cells by semicolons."
            )
    return rows


def _numbers(cells: list[tuple[int, str, str]], origin: str, delimiter: str) -> list[float]:
    with_comma = [cell for cell in cells if "," in cell[2]]
    if with_comma:
        line, name, cell = with_comma[0]
        mixed = any("." in text for _, _, text in cells)
        if mixed or (delimiter != ";" and all(_COULD_BE_THOUSANDS.fullmatch(text) for _, _, text in with_comma)):
            raise InputError(
                f"{origin}: line {line}, column {name}: the comma in '{cell}' could mark decimals or thousands. "
                "Write every number with a decimal point and no separators."
            )
    numbers = []
    for line, name, cell in cells:
        number = as_number(cell)
        if not math.isfinite(number):
            raise InputError(
                f"{origin}: line {line}, column {name}: {cell[:40]!r} is not a number. Correct it or remove the row."
            )
        numbers.append(number)
    return numbers


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV, in which no text can be taken for a spreadsheet formula or a comment."""
    return "".join(",".join(map(_csv_cell, row)) + "\n" for row in rows)


def _csv_cell(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = f"'{cell}" if _FORMULA.match(cell) else cell
    return '"' + text.replace('"', '""') + '"' if re.search(r'^#|[,"\r\n]', text) else text
