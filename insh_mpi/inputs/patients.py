"""A file of patients, whose columns are covariates."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .columns import Sheet, columns_called, refuse_summary
from .draw_arrays import is_a_distribution
from .draws import MISSING, listed
from .given_csv import csv_under
from .sources import Sources
from .table import Table, fold

_IDENTIFIERS = ("id", "subject", "patient", "usubjid", "subjid")
_FEWEST = 2


def is_patients_key(table: Table, key: str) -> bool:
    value = table.get(key)
    return fold(key) == "draws" and not is_a_distribution(value)


def read_patients(table: Table, sources: Sources, wanted: Sequence[str]) -> tuple[dict[str, Floats], list[str]]:
    """Those of the `wanted` columns that it has, and an account of what was read."""
    if not any(is_patients_key(table, key) for key in table.values):
        return {}, []
    text, origin = csv_under(table, "draws", sources)
    sheet = Sheet(text, origin, lambda cells, _: columns_called(wanted, cells))
    if sheet.header is None:
        remedy = f"Name a column after one of the model's arguments: {listed(wanted)}." if wanted else "Remove it."
        raise InputError(f"{origin}: has no header with a covariate that the study does not give already. {remedy}")
    header = sheet.header
    rows = sheet.rows(header)
    refuse_summary(rows, origin)
    whole = [row for row in rows if not any(MISSING.fullmatch(row[1][k]) for k in header.columns.values())]
    identifiers = [k for k, cell in enumerate(header.cells) if cell.lower() in _IDENTIFIERS]
    count = len(rows)
    if identifiers and all(len(cells) > identifiers[0] and cells[identifiers[0]] for _, cells in rows):
        # A dataset for fitting has a row for each event.
        count = len({cells[identifiers[0]] for _, cells in rows})
        whole = list({row[1][identifiers[0]]: row for row in reversed(whole)}.values())
    if len(whole) < _FEWEST:
        raise InputError(f"{origin}: has {len(whole)} patients with all their values. Give at least {_FEWEST}.")
    columns = sheet.numbers(header, whole, list(header.columns))
    account = [f"{len(whole):,} patients in {origin} give {listed(list(columns))}."]
    if count < len(rows):
        account.append(f"Each {header.cells[identifiers[0]]} counts once, by its first whole row.")
    if len(whole) < count:
        account.append(f"{count - len(whole):,} with a missing value are left out.")
    return {name: np.array(values) for name, values in columns.items()}, account
