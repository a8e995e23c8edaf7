"""Arrays in npy, npz, netCDF and CSV files, or given in Python. Their shapes are known before they are loaded."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from .capture import LARGE_ARRAY, NOT_KEPT
from .columns import COMMENT
from .draw_arrays import is_netcdf
from .records import as_number, is_number, split
from .sources import Sources
from .table import Table, match_name
from .text import read_text, visible

_DELIMITERS = (";", "\t", ",")
_BINARY = (".npy", ".npz", ".nc", ".nc4", ".h5")
_MOST_KEPT_BYTES = 2_000_000  # of a CSV file that a history holds
_MOST_TEXT_BYTES = 1_000_000_000


class StoredArray(NamedTuple):
    shown: str  # how messages refer to it
    shape: tuple[int, ...]
    read: Callable[[], Any]
    column_names: tuple[str, ...] = ()
    is_text: bool = False  # so that its first row may be a header of numbers

    def load(self) -> Floats:
        with _readable(self.shown):
            values = np.ma.filled(np.ma.asarray(self.read()).astype(float, casting="same_kind", copy=False), np.nan)
        if not np.isfinite(values).all():
            place = ", ".join(map(str, np.argwhere(~np.isfinite(values))[0]))
            raise InputError(f"{self.shown}: has a missing or infinite value at [{place}], from 0. Correct or drop it.")
        return values


@contextmanager
def _readable(shown: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
        problem = f"is damaged, or is not an array of real numbers ({str(error)[:80]})"
        raise InputError(f"{shown}: {problem}. Save it again.") from None


def in_memory(shown: str, values: Any, column_names: tuple[str, ...] = ()) -> StoredArray:
    with _readable(shown):
        array = np.asarray(values, float)
    return StoredArray(shown, array.shape, lambda: array, column_names)


def stored_array(table: Table, key: str, sources: Sources, axes: int) -> StoredArray:
    """From "file" or "file:name". The name may be left out where only one array has so many `axes`."""
    given = table.get(key, example='"file.npy"')
    if not isinstance(given, str | PurePath):
        return in_memory(table.where(key), given)
    file, _, name = str(given).rpartition(":")
    if not PurePath(file).suffix:
        file, name = str(given), ""
    arrays = stored_arrays(file, sources, table.where(key))
    fitting = [label for label, array in arrays.items() if len(array.shape) == axes or len(arrays) == 1]
    if not name and len(fitting) != 1:
        table.fail(key, f'must name one array of {file}, as in "{file}:name". It holds {", ".join(arrays) or "none"}.')
    if name and not match_name(name, arrays):
        table.fail(key, f"names '{name}', which {file} does not hold. {suggestion(name, list(arrays))}")
    return arrays[match_name(name, arrays) or "" if name else fitting[0]]


def stored_arrays(file: str, sources: Sources, where: str) -> dict[str, StoredArray]:
    """All that it holds, by name."""
    if file.startswith(LARGE_ARRAY):
        raise InputError(f"{where} was a large array{NOT_KEPT}")
    path = sources.home / file
    shown = sources.shown(file)
    is_text = path.suffix.lower() not in _BINARY
    if is_text and (sources.holds_text(file) or (path.is_file() and path.stat().st_size <= _MOST_KEPT_BYTES)):
        return {"": _from_text(sources.text(file, where), shown)}
    sources.require_same(file, where)
    if is_text:
        return {"": _from_text(read_text(path, _MOST_TEXT_BYTES), shown)}
    with _readable(shown):
        if is_netcdf(path):
            return _in_netcdf(path, shown)
        if zipfile.is_zipfile(path):
            return _in_archive(path, shown)
        with path.open("rb") as stream:
            return {"": StoredArray(shown, _shape_in(stream), partial(np.load, path))}


def _shape_in(stream: Any) -> tuple[int, ...]:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
    return tuple(read(stream)[0])


def _in_archive(path: Path, shown: str) -> dict[str, StoredArray]:
    def read(name: str) -> Any:
        with np.load(path) as archive:
            return archive[name]

    with zipfile.ZipFile(path) as archive:
        shapes = {x.removesuffix(".npy"): _shape_in(archive.open(x)) for x in archive.namelist() if x.endswith(".npy")}
    return {name: StoredArray(f"{shown}:{name}", shape, partial(read, name)) for name, shape in shapes.items()}


def _in_netcdf(path: Path, shown: str) -> dict[str, StoredArray]:
    import netCDF4

    def read(name: str) -> Any:
        with netCDF4.Dataset(path.resolve()) as dataset:
            return dataset[name][...]

    with netCDF4.Dataset(path.resolve()) as dataset:
        shapes = {name: x.shape for name, x in dataset.variables.items() if name not in dataset.dimensions}
    return {name: StoredArray(f"{shown}:{name}", shape, partial(read, name)) for name, shape in shapes.items()}


def _counts(cells: list[str]) -> bool:
    """Whether they number the columns, from 0 or 1."""
    return len(cells) > 2 and any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _from_text(text: str, shown: str) -> StoredArray:
    """A header, and a first column of names, are optional."""
    numbered = [
        (n, x) for n, x in enumerate(visible(text).split("\n"), 1) if x.strip(' \t,;"') and not COMMENT.match(x)
    ]
    if not numbered:
        raise InputError(f"{shown}: is empty. Give it one row of numbers a line.")
    delimiter = next((x for x in _DELIMITERS if x in numbered[-1][1]), " ")
    last = split(numbered[-1][1].rstrip(delimiter), delimiter)
    header: list[str] = []
    while len(numbered) > 1:
        cells = split(numbered[0][1].rstrip(delimiter), delimiter)
        is_text = not any(map(is_number, cells)) and len(cells) > 0
        if not (is_text or (not header and _counts(cells[1:] if cells[0] == "" else cells))):
            break
        header = cells if len(set(cells)) >= len(set(header)) else header  # a title is above it, and units below
        del numbered[0]
    skipped = int(not is_number(last[0]) or header[:1] == [""] or len(header) == len(last) - 1 > 0)
    try:
        body = "\n".join(line.rstrip(delimiter) for _, line in numbered)
        body = body if delimiter == "," else body.replace(",", ".")
        options: dict[str, Any] = {"delimiter": None if delimiter == " " else delimiter, "quotechar": '"', "ndmin": 2}
        options["comments"] = None  # or a row that starts with #DIV/0! is dropped
        table = np.loadtxt(io.StringIO(body), converters={0: lambda _: 0} if skipped else None, **options)[:, skipped:]
    except ValueError:
        table = np.array([_row(line, delimiter, len(last), skipped, f"{shown}: line {n}") for n, line in numbered])
    if len(header) > len(last) > 1:
        raise InputError(
            f"{shown}: its header has {len(header)} cells, and its rows {len(last)}. Fill or remove a column."
        )
    names = tuple(header[-table.shape[1] :]) if len(header) >= table.shape[1] else ()
    return in_memory(shown, table, names)._replace(is_text=True)


def _row(line: str, delimiter: str, width: int, skipped: int, where: str) -> list[float]:
    cells = split(line.rstrip(delimiter), delimiter)
    if len(cells) != width:
        raise InputError(f"{where} has {len(cells)} cells, and the last line {width}. Give every row the same number.")
    if wrong := [cell for cell in cells[skipped:] if not is_number(cell)]:
        raise InputError(f"{where}: {wrong[0][:40]!r} is not a number. Correct it or remove the row.")
    return list(map(as_number, cells[skipped:]))
