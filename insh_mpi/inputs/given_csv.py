"""A key whose rows come from a CSV file, or from Python."""

from pathlib import PurePath

from .draw_arrays import arrays_as_csv, holds_arrays
from .sources import Sources
from .table import Table


def csv_under(table: Table, key: str, sources: Sources) -> tuple[str, str]:
    """The text, and how messages refer to it."""
    given = table.get(key)
    where = table.where(key)
    if holds_arrays(given):
        return arrays_as_csv(given, where), where
    if not isinstance(given, str | PurePath):
        table.fail(key, "must be a file's name or, in Python, a data frame or a dict of arrays.")
    return sources.text(str(given), where), sources.shown(str(given))
