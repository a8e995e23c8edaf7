"""The lines of a CSV file as records: their cells, and cells in quotes that run over several lines."""

import bisect
import csv
import math
import re

from ..errors import InputError

_QUOTED = re.compile(r'(?:^|(?<=[,;\t|])) *"(?:[^"]++|"")*+"(?= *(?:[,;\t|]|$))', re.MULTILINE)
_NUMBER = re.compile(r"'?[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+−]?\d+)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F) if chr(code) != ","}
_DITTO = re.compile(r' *" *[,;\t|\n]')  # a lone quote, for "as above"


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def narrow(cell: str) -> str:
    """Japanese and Chinese keyboards type digits, letters and signs in full width."""
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(narrow(cell)))


def as_number(cell: str) -> float:
    """As people type one: with a decimal comma, a true minus sign or a spreadsheet's apostrophe. Else NaN."""
    try:
        return float(narrow(cell).replace(",", ".").replace("−", "-").replace("_", "?").lstrip("'"))
    except ValueError:
        return math.nan


def records(text: str, origin: str) -> list[str]:
    """One a line. A record of several lines stands in the first and leaves the rest empty, so line numbers hold."""
    lines = text.split("\n")
    broken = [cell for cell in _QUOTED.finditer(text) if "\n" in cell[0]] if '"' in text else []
    ends = [match.start() for match in re.finditer("\n", text)] if broken else []
    for cell in reversed(broken):
        first = bisect.bisect_left(ends, cell.start())
        last = bisect.bisect_left(ends, cell.end())
        parts = lines[first : last + 1]
        if lines[first].startswith("# "):
            continue
        if not _could_be_rows(parts):
            lines[first : last + 1] = [" ".join(parts), *[""] * (last - first)]
        elif not _DITTO.match(cell[0]):
            raise InputError(
                f"{origin}: lines {first + 1} to {last + 1} could be several rows, or one with a line break in quotes. "
                "Remove the quotes or the line break."
            )
    return lines


def _could_be_rows(lines: list[str]) -> bool:
    """Between two stray quotes, whole rows would vanish into one cell."""
    joined = " ".join(lines)
    delimiter = max(",;\t|", key=lambda x: len(split(joined, x)))
    numeric = {k for k, cell in enumerate(split(joined, delimiter)) if is_number(cell)}
    rows = (split(line.replace('"', ""), delimiter) for line in lines)
    alike = [row for row in rows if any(is_number(row[k]) for k in numeric if len(row) > max(numeric))]
    return len(alike) > 1
