"""An earlier study's information or covariance matrix, from a CSV file or from NONMEM's .coi or .cov."""

import math
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .columns import Sheet
from .draw_arrays import is_a_distribution
from .records import as_number
from .sources import Sources
from .table import Table, fold, is_list, match_name

NONMEM_NAME = re.compile(r"THETA\d+|(OMEGA|SIGMA)\((\d+),(\d+)\)")
_TITLE = re.compile(r"^\s*TABLE NO\..*$", re.MULTILINE)
_FINAL = -1e9  # the iteration under which an .ext file has the estimates
_ROUNDING = 2e-3  # of a correlation, in a matrix saved with few digits


class NamedMatrix(NamedTuple):
    names: list[str]
    values: Floats


def is_information_key(table: Table, key: str) -> bool:
    """A released study may have a parameter of that name, whose entry is a number, a list of them or a distribution."""
    value = table.get(key, None)
    is_matrix = is_list(value) and len(value) > 0 and is_list(value[0])
    is_table = hasattr(value, "keys") and not is_a_distribution(value)
    return fold(key) == "information" and (isinstance(value, str | PurePath) or is_matrix or is_table)


def _last_table(text: str) -> str:
    """NONMEM writes one for each $ESTIMATION. Every line keeps its number."""
    start = max((title.end() for title in _TITLE.finditer(text)), default=0)
    return "\n" * text.count("\n", 0, start) + text[start:]


def _named_columns(text: str, origin: str, known: Sequence[str]) -> tuple[Sheet, list[tuple[int, list[str]]]]:
    def match(cells: list[str], _: str) -> dict[str, list[int]]:
        names = [cell for cell in cells if cell]
        if not any(NONMEM_NAME.fullmatch(x) or match_name(x, known) for x in names):
            return {}
        is_a_row = any(not math.isnan(as_number(cell)) for cell in names)
        return {} if is_a_row else {x: [k for k, cell in enumerate(cells) if cell == x] for x in names}

    sheet = Sheet(_last_table(text), origin, match)
    if sheet.header is None:
        raise InputError(
            f"{origin}: has no header that names any of {', '.join(known)}. Add one, or give a .coi or .cov file."
        )
    return sheet, sheet.rows(sheet.header)


def read_matrix(text: str, origin: str, known: Sequence[str]) -> NamedMatrix:
    """A header names the columns, and a first column may name the rows."""
    sheet, rows = _named_columns(text, origin, known)
    assert sheet.header is not None
    names = list(sheet.header.columns)
    labels = [cells[0] for _, cells in rows]
    has_labels = all(math.isnan(as_number(label)) for label in labels)
    if sheet.header.columns[names[0]] == 0 and (has_labels or len(names) == len(rows) + 1) and names[0] not in known:
        names = names[1:]
    if len(names) != len(rows) or (has_labels and sorted(labels) != sorted(names)):
        raise InputError(
            f"{origin}: has {len(rows)} rows for {len(names)} columns, or other names for them. "
            "Give a square matrix, with one row and one column a parameter."
        )
    if has_labels:
        rows = [rows[labels.index(name)] for name in names]
    return NamedMatrix(names, np.array(list(sheet.numbers(sheet.header, rows, names).values())))


def typed_matrix(table: Table, key: str, given: Any, names: list[str]) -> NamedMatrix:
    if not is_list(given) or len(given) != len(names) or any(not is_list(x) or len(x) != len(names) for x in given):
        table.fail(key, f"must have a row and a column for each of {', '.join(names)}. Or name its parameters.")
    return NamedMatrix(names, np.array([[table.as_number(key, value) for value in row] for row in given]))


def as_information(matrix: NamedMatrix, is_covariance: bool, origin: str) -> NamedMatrix:
    """Checked, and without the rows of zeros that fixed parameters have."""
    kept = np.abs(matrix.values).sum(axis=0) + np.abs(matrix.values).sum(axis=1) > 0
    values = matrix.values[np.ix_(kept, kept)]
    if not kept.any() or (np.diag(values) <= 0).any():
        raise InputError(f"{origin}: needs positive numbers on its diagonal. Did the covariance step succeed?")
    units = np.sqrt(np.outer(np.diag(values), np.diag(values)))
    scaled = values / units
    if np.abs(scaled - scaled.T).max() > _ROUNDING:
        raise InputError(f"{origin}: is not symmetric. Give the whole matrix, with its rows in the columns' order.")
    spectrum, axes = np.linalg.eigh((scaled + scaled.T) / 2)
    if spectrum[0] < (1e-12 if is_covariance else -_ROUNDING):
        raise InputError(f"{origin}: is not positive definite, so it is no such matrix. Save it with more digits.")
    power = -1 if is_covariance else 1
    values = (axes * np.maximum(spectrum, 0) ** power) @ axes.T * units**power
    return NamedMatrix([name for name, is_kept in zip(matrix.names, kept, strict=True) if is_kept], values)


def estimates_beside(name: str, sources: Sources) -> dict[str, float]:
    """Those in NONMEM's .ext file, if that lies beside this one."""
    other = str(PurePath(name).with_suffix(".ext"))
    try:
        sheet, rows = _named_columns(sources.text(other, other), other, ())
    except InputError:
        return {}
    assert sheet.header is not None
    final = next((cells for _, cells in rows if as_number(cells[0]) == _FINAL), ())
    return dict(zip(sheet.header.cells, map(as_number, final), strict=False))
