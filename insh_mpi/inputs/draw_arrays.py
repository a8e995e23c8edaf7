"""Draws held as arrays, in Python or in ArviZ's netCDF file, rewritten as the CSV text that a history keeps."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .table import fold
from .vectors import element_name

_MOST_CHAINS = 19  # fewer than the rows that a prior needs, so an axis this short cannot be the draws
NOT_COPIED = "# not copied: "


def holds_arrays(value: Any) -> bool:
    return isinstance(value, Mapping) or any(hasattr(value, name) for name in ("columns", "data_vars", "posterior"))


def is_a_distribution(value: Any) -> bool:
    return isinstance(value, Mapping) and any(fold(str(key)) in ("distribution", "nominal") for key in value)


def is_netcdf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    except OSError:
        return False


def arrays_as_csv(value: Any, where: str) -> str:
    """From a data frame, a dictionary of arrays, or ArviZ's own object."""
    if not isinstance(value, Mapping) or "posterior" in value:
        value = value if hasattr(value, "columns") else getattr(value, "posterior", value)
    names = list(value.columns if hasattr(value, "columns") else getattr(value, "data_vars", value))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{where} has two columns called '{twice[0]}'. Keep one.")
    try:
        arrays = {str(name): np.asarray(value[name]) for name in names}
    except ValueError:
        raise InputError(
            f"{where} holds an array whose rows differ in length. Give each name one row a draw."
        ) from None
    by_chain = all(array.ndim > 1 and len(array) <= _MOST_CHAINS for array in arrays.values())
    return _csv(arrays, by_chain or "chain" in getattr(value, "dims", ()), where)


def netcdf_as_csv(path: Path, wanted: Sequence[str]) -> str:
    """Only variables that may be wanted are copied, since a fit often holds thousands of predictions."""
    import netCDF4

    try:
        with netCDF4.Dataset(path.resolve()) as dataset:
            group = dataset.groups.get("posterior", dataset)
            variables = {
                name: variable
                for name, variable in group.variables.items()
                if variable.dimensions[:2] == ("chain", "draw")
            }
            used = [name for name in variables if any(x.lower().startswith(name.lower()) for x in wanted)]
            arrays = {name: np.ma.filled(variables[name][...].astype(float), np.nan) for name in used}
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"{path}: is damaged or cut short. Save the fit again with to_netcdf.") from None
    if not arrays:
        held = f"It holds {', '.join(variables)}." if variables else "Give a file that ArviZ's to_netcdf wrote."
        raise InputError(f"{path}: has no posterior draws of {', '.join(wanted)}. {held}")
    return f"{NOT_COPIED}{' '.join(name for name in variables if name not in used)}\n{_csv(arrays, True, str(path))}"


def _csv(arrays: Mapping[str, Any], by_chain: bool, where: str) -> str:
    columns = {}
    for name, array in arrays.items():
        if array.dtype == bool or array.dtype.kind == "f":
            array = array.astype(float)
        rows = array.reshape(-1, *array.shape[2:]) if by_chain else np.atleast_1d(array)
        for index in np.ndindex(rows.shape[1:]):
            columns[element_name(name, index) if index else name] = rows[:, *index].tolist()
    lengths = {len(column): name for name, column in columns.items()}
    if len(lengths) != 1:
        sizes = " and ".join(f"{length:,} of {name}" for length, name in lengths.items()) or "no arrays"
        raise InputError(f"{where} has {sizes}. Give each name one row a draw.")
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([list(columns), *zip(*columns.values(), strict=True)])
    return out.getvalue()
