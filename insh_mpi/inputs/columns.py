"""Named columns of numbers from a CSV file, however a spreadsheet or R saved it."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from .table import match_name
from .text import visible

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH_LINES = 100
_COMMENT = re.compile(r"\s*#(?!N/?[AV]\b|[A-Z/0]+[!?])")  # but #N/A and #DIV/0! are a spreadsheet's failed cells
_WORD = re.compile(r"(?<![\d.])[^\W\d]")  # a letter that is no number's exponent
_WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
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
        self.raw_lines = visible(text).split("\n")
        self._lines = ["" if _COMMENT.match(line) else line for line in self.raw_lines]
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


def find_columns(
    text: str, origin: str, names: Sequence[str], units: Mapping[str, str], others: Sequence[str] = ()
) -> tuple[Sheet, Header]:
    def matcher(cells: list[str], where: str) -> dict[str, list[int]]:
        return columns_called([*names, *others], [_label(cell, units, where) for cell in cells])

    sheet = Sheet(text, origin, matcher)
    if sheet.header is None:
        raise InputError(f"{origin}: has no header row. Put a line that names {', '.join(names)} above the numbers.")
    return sheet, sheet.header


def require_columns(header: Header, origin: str, names: Sequence[str]) -> None:
    if missing := [name for name in names if name not in header.columns]:
        raise InputError(
            f"{origin}: line {header.line} has no column '{missing[0]}'. The header must name {', '.join(names)}."
        )


def read_columns(
    text: str, origin: str, names: Sequence[str], *, units: Mapping[str, str], labels: Labels | None = None
) -> dict[str, Floats]:
    """The columns called `names`. Others are passed over."""
    sheet, header = find_columns(text, origin, names, units)
    require_columns(header, origin, names)
    return sheet.values(header, sheet.rows(header), names, labels or {})


def label_position(cell: str, labels: Sequence[str], where: str) -> int:
    # The apostrophe is what `csv_text` puts before a name that a spreadsheet would take for a formula.
    name = match_name(cell, labels) or match_name(cell.removeprefix("'"), labels)
    if name is None:
        raise InputError(f"{where}: {cell[:40]!r} is not one of its categories. {suggestion(cell, labels)}")
    return labels.index(name)


def columns_called(names: Sequence[str], labels: list[str]) -> dict[str, list[int]]:
    matched = {name: label for name in names if (label := match_name(name, dict.fromkeys(labels)))}
    return {name: [k for k, other in enumerate(labels) if other == label] for name, label in matched.items()}


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _find_header(lines: list[str], origin: str, matcher: Matcher) -> Header | None:
    found = []
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    for number, line in filled[:_HEADER_SEARCH_LINES]:
        for delimiter in _DELIMITERS if _WORD.search(line) else ():
            cells = _split(line, delimiter)
            if matched := matcher(cells, f"{origin}: line {number}"):
                columns = {name: places[0] for name, places in matched.items()}
                twice = [cells[places[0]] for places in matched.values() if len(places) > 1]
                found.append((Header(number, delimiter, cells, columns), twice))
                break
    if not found:
        return None
    # A title may mention a name too: prefer the most names, then a real delimiter, then the first line.
    header, twice = max(found, key=lambda item: (len(item[0].columns), item[0].delimiter != " ", -item[0].line))
    if twice:
        raise InputError(f"{origin}: line {header.line} has two columns called '{twice[0]}'. Keep one.")
    return header


def _label(cell: str, units: Mapping[str, str], where: str) -> str:
    """A header cell without its unit, as in 'time (h)'."""
    parts = _WITH_UNIT.fullmatch(cell)
    name = match_name(parts[1], units) if parts else None
    if parts is None or name is None:
        return cell
    if units[name] and parts[2].strip().lower() != units[name].lower():
        raise InputError(f"{where} gives {name} in '{parts[2]}', but the study uses '{units[name]}'. Convert it.")
    return name


def _data_rows(lines: list[str], origin: str, header: Header) -> list[Row]:
    body = [(n, line) for n, line in enumerate(lines, 1) if n > header.line and line.strip(' \t,;|"')]
    body = [(number, line) for number, line in body if _split(line, header.delimiter) != header.cells]
    if not body:
        raise InputError(f"{origin}: has a header but no rows. Add one row of numbers a point.")
    if len(header.cells) > 1:
        return [(number, _split(line, header.delimiter)) for number, line in body]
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
        try:
            number = float(cell.replace(",", ".").replace("−", "-").replace("_", "?").lstrip("'"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(
                f"{origin}: line {line}, column {name}: {cell[:40]!r} is not a number. Correct it or remove the row."
            )
        numbers.append(number)
    return numbers


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV, in which no text can be taken for a spreadsheet formula."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in rows:
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
            for cell in row
        )
    return out.getvalue()
