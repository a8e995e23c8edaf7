"""The tables that users keep themselves, with one row a point: designs, windows and earlier results.

Unlike a sampler's output they are typed and pasted together. Every line that could be a row is read or refused.
"""

import itertools
import re
from collections.abc import Mapping, Sequence

from ..arrays import Floats
from ..errors import InputError
from .columns import (
    COMMENT,
    Header,
    Labels,
    Row,
    Sheet,
    columns_called,
    possible_headers,
    refuse_summary,
    require_columns,
)
from .records import is_number, split
from .table import match_name

_ARM = "arm"
_LINES_A_ROW = 10
WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_NUMBERED = re.compile(r"#\s*\d\S*")  # as samples and batches are
_WHOLE_PART = re.compile(r"[-+−<]?\d+")


class PointSheet(Sheet):
    def __init__(
        self,
        text: str,
        origin: str,
        names: Sequence[str],
        units: Mapping[str, str],
        labels: Labels,
        others: Sequence[str] = (),
    ) -> None:
        """The header must name some of `names`, and may name `others`."""
        self._names = [*names, *others]
        self._units = units
        self._labels = labels
        super().__init__(text, origin, self._columns_in)
        if self.header is None:
            raise InputError(
                f"{origin}: has no header row. Put a line that names {', '.join(names)} above the numbers."
            )
        self.header: Header = self.header
        self.commented_out: list[int] = []  # lines, once the rows have been read

    def _columns_in(self, cells: list[str], where: str) -> dict[str, list[int]]:
        return columns_called(self._names, [_without_unit(cell, self._units, where) for cell in cells])

    def rows(self, header: Header) -> list[Row]:
        self._restore_rows(header)
        rows = self._lone_categories(header) or super().rows(header)
        self._refuse_rows_above(header, rows[0][1])
        self._refuse_other_headers(header, rows)
        if not any(self._is_category(name, rows[-1][1][0]) for name in self._labels):
            refuse_summary(rows, self.origin)
        if header.delimiter == ",":
            self._refuse_split_decimals(header, rows)
        return rows

    def other_columns(self, rows: list[Row]) -> dict[str, list[str]]:
        """The cells of those that were not asked for."""
        used = set(self.header.columns.values())
        unused = {name: k for k, name in enumerate(self.header.cells) if k not in used}
        return {name: [row[k] if k < len(row) else "" for _, row in rows] for name, k in unused.items()}

    def _is_category(self, name: str, cell: str) -> bool:
        return any(match_name(text, self._labels.get(name, ())) for text in (cell, cell.removeprefix("'")))

    def _has_values(self, header: Header, cells: list[str]) -> list[bool]:
        """For each column that is read, but for that of the arm, which may be called anything."""
        padded = cells + [""] * len(header.cells)
        own = {name: padded[k] for name, k in header.columns.items() if name != _ARM or len(header.columns) == 1}
        return [is_number(cell) or self._is_category(name, cell) for name, cell in own.items()]

    def _lone_categories(self, header: Header) -> list[Row]:
        """In a table of names alone, one may be a comma, or the same as the header."""
        if len(header.cells) != len(header.columns) or not set(header.columns) <= set(self._labels):
            return []
        body = enumerate(self._lines[header.line :], header.line + 1)
        rows = [(number, split(line, header.delimiter)) for number, line in body if line.strip()]
        is_whole = all(len(row) == len(header.cells) and all(self._has_values(header, row)) for _, row in rows)
        return rows if is_whole else []

    def _restore_rows(self, header: Header) -> None:
        """A first cell may start with #, as a sample's number or a category does."""
        first = next((name for name, k in header.columns.items() if k == 0), "")
        has_numbers = any(re.match(r'\s*"?\d', line) for line in self._lines[header.line :])
        for number, line in enumerate(self.raw_lines[header.line :], header.line + 1):
            if not COMMENT.match(line):
                continue
            cells = split(line, header.delimiter)
            bare = [cells[0].lstrip("# "), *cells[1:]]
            holds_any_text = first in ("", _ARM) or first in self._labels
            if self._is_category(first, cells[0]):
                self._lines[number - 1] = line
            elif len(cells) <= max(header.columns.values()) or not any(self._has_values(header, bare)):
                continue
            elif not holds_any_text or self._is_category(first, bare[0]) or (header.delimiter, cells[0]) == (" ", "#"):
                self.commented_out.append(number)
            elif _NUMBERED.fullmatch(cells[0]) and not has_numbers:
                self._lines[number - 1] = line
            elif cells[0].startswith("# "):
                self.commented_out.append(number)
            else:
                raise InputError(
                    f"{self.origin}: line {number} starts with {cells[0][:40]!r}, so it could be a row or a comment. "
                    "To keep it, put that cell in quotes or remove the #. To leave it out, delete the line."
                )

    def _refuse_rows_above(self, header: Header, example: list[str]) -> None:
        """As where two tables were pasted together, or the header was sorted among its rows."""
        above = self._lines[: header.line - 1]
        earlier = [x for x, _ in possible_headers(above, self.origin, self._columns_in)]
        kinds = [is_number(cell) for cell in example if cell]
        for number, line in enumerate(above, 1):
            cells = split(line, header.delimiter)
            is_row = all(self._has_values(header, cells)) and [is_number(cell) for cell in cells if cell] == kinds
            for other in earlier:
                if other.line < number and (other.delimiter != " " or header.delimiter == " "):
                    is_row |= any(self._has_values(other, split(line, other.delimiter)))
            if is_row:
                raise InputError(
                    f"{self.origin}: line {number} looks like a row, but lies above the header in line {header.line}. "
                    "Give the file one header, above all its rows. If the line is a title, start it with #."
                )

    def _refuse_other_headers(self, header: Header, rows: list[Row]) -> None:
        names = {header.cells[k].lower() for k in header.columns.values()}
        for line, row in rows:
            if not names.isdisjoint(map(str.lower, row)) and not any(self._has_values(header, row)):
                raise InputError(
                    f"{self.origin}: line {line} is a second header, unlike that in line {header.line}. "
                    "Put all rows under one header, with their columns in its order."
                )

    def _refuse_split_decimals(self, header: Header, rows: list[Row]) -> None:
        """8,1 makes two cells, and the row may still fit where a column that is not read takes up the last one."""
        last = max(header.columns.values())
        if last == len(header.cells) - 1:
            return
        named = max(k for k, cell in enumerate(header.cells) if cell) + 1
        with_points = [row for _, row in rows if any("." in cell and is_number(cell) for cell in row)]
        width = max(map(len, [header.cells, *with_points]))
        for line, row in rows:
            if len(row) > width or (any(row[named:]) and not with_points):
                for whole, decimals in itertools.pairwise(row[min(header.columns.values()) : last + 2]):
                    if _WHOLE_PART.fullmatch(whole) and decimals.isdigit():
                        raise InputError(
                            f"{self.origin}: line {line} has more cells than the header has names, and "
                            f"'{whole},{decimals}' could be one number. Write decimals with a point, or separate the "
                            "cells by semicolons. If they are two numbers, give every column a name."
                        )


def read_columns(
    text: str, origin: str, names: Sequence[str], *, units: Mapping[str, str], labels: Labels | None = None
) -> dict[str, Floats]:
    """The columns called `names`. Others are passed over."""
    sheet = PointSheet(text, origin, names, units, labels or {})
    require_columns(sheet.header, origin, names)
    return sheet.values(sheet.header, sheet.rows(sheet.header), names, labels or {})


def _without_unit(cell: str, units: Mapping[str, str], where: str) -> str:
    """A header cell such as 'time (h)'."""
    parts = WITH_UNIT.fullmatch(cell)
    name = match_name(parts[1], units) if parts else None
    if parts is None or name is None:
        return cell
    if units[name] and parts[2].strip().lower() != units[name].lower():
        raise InputError(f"{where} gives {name} in '{parts[2]}', but the study uses '{units[name]}'. Convert it.")
    return name


def require_few_lines(text: str, origin: str, most_rows: int) -> None:
    """Refuses a long file before it is taken apart. Titles and notes have lines too, so there is room for those."""
    filled = re.finditer(r"\w.*", text)
    if next(itertools.islice(filled, _LINES_A_ROW * most_rows, None), None):
        raise InputError(f"{origin}: has over {_LINES_A_ROW * most_rows:,} lines. Give 1 to {most_rows:,} points.")
