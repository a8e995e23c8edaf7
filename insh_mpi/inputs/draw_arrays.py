"""Draws held as arrays, in Python or in ArviZ's netCDF file, rewritten as the CSV text that a history keeps."""

import csv
import fcntl
import io
import math
import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .draw_headers import described, match_arguments
from .table import fold
from .vectors import MAX_PARAMETERS, element_name, whole_name

_MOST_CHAINS = 19  # fewer than the rows that a prior needs, so an axis this short cannot be the draws
_DRAW_AXES = (("chain", "draw"), ("chain", "iteration"), ("walker", "step"), ("draw",), ("sample",), ("__sample__",))
_MOST_UNUSED = 100  # columns that are copied too: they show which program wrote them, and may serve a later model
_MOST_VALUES = 10_000_000  # about the largest text that is read
FIRST_ROWS = 30  # enough to tell a constant from a parameter
NOT_COPIED = "# not copied: "
CAPTURED_DRAWS = "captured_draws.csv"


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
    """From a data frame or a dictionary of arrays."""
    arrays = _arrays(value, where)
    if all(array.ndim > 1 and len(array) <= _MOST_CHAINS for array in arrays.values()):
        arrays = {name: _by_draw(array, [0, 1]) for name, array in arrays.items()}
    return _csv(_columns(arrays, where))


def draws_as_csv(value: Any, wanted: Sequence[str], extras: Sequence[str], where: str) -> tuple[str, str]:
    """Also from xarray's or ArviZ's objects. And a remark for error messages, if the axes could mean something else."""
    if not hasattr(value, "columns") and (not isinstance(value, Mapping) or "posterior" in value):
        value = getattr(value, "posterior", value)
    arrays = _arrays(value, where)
    labelled = {} if hasattr(value, "columns") else getattr(value, "data_vars", value)
    axes = {str(name): _draw_axes(getattr(x, "dims", ()), getattr(x, "coords", ())) for name, x in labelled.items()}
    has_two_axes = len({array.shape[:2] for array in arrays.values()}) == 1 and min(map(np.ndim, arrays.values())) > 1
    doubt = ""
    if any(axes.values()):
        arrays = {name: _by_draw(x, axes[name]) if axes[name] else x for name, x in arrays.items()}
    elif all(array.ndim > 1 and len(array) <= min(_MOST_CHAINS, array.shape[1]) for array in arrays.values()):
        arrays = {name: _by_draw(array, [0, 1]) for name, array in arrays.items()}
    elif has_two_axes:
        name, array = next(iter(arrays.items()))
        doubt = (
            f"In prior.draws, {name} has the shape {array.shape}, which is read as {len(array):,} draws of "
            f"{array[0].size:,} parameters. If the first two axes are chains and draws, or emcee's steps and walkers, "
            f"join them: {name}.reshape({', '.join(map(str, (-1, *array.shape[2:])))})."
        )
    index = getattr(value, "index", None)
    if "draw" in getattr(index, "names", ()):  # where xarray's to_dataframe puts what tells its rows apart
        arrays = _arrays(index.to_frame(), where) | arrays  # type: ignore[union-attr]
    refuse_too_many(arrays, wanted, where, doubt)
    return _draws_csv(arrays, [*wanted, *extras], [], where), doubt


def netcdf_as_csv(path: Path, wanted: Sequence[str], extras: Sequence[str]) -> str:
    """Only variables that may be wanted are copied, since a fit often holds thousands of predictions."""
    import netCDF4

    names = [*wanted, *extras]
    try:
        with netCDF4.Dataset(path.resolve()) as dataset:
            group = dataset.groups.get("posterior", dataset)
            axes = {name: _draw_axes(x.dimensions, group.variables) for name, x in group.variables.items()}
            held = [name for name in axes if axes[name] and name not in ("chain", "draw", *group.dimensions)]
            used = [name for name in held if _may_be_wanted(name, names)]
            if not used:
                raise InputError(f"{path}: has no posterior draws of {', '.join(wanted)}. {_contents(group, held)}")
            refuse_too_many({name: _read(group[name], axes[name], FIRST_ROWS) for name in used}, wanted, str(path))
            arrays = {name: _read(group[name], axes[name], None) for name in used}
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError):
        if _is_locked(path):
            raise InputError(f"{path}: is in use by a program that has it open for writing. Close it there.") from None
        raise InputError(f"{path}: is damaged or cut short. Save the fit again with to_netcdf.") from None
    return _draws_csv(arrays, names, [name for name in held if name not in used], str(path))


def refuse_too_many(arrays: Mapping[str, Any], wanted: Sequence[str], where: str, doubt: str = "") -> None:
    """Judged by the first rows, since reading all of a wide table takes minutes."""
    labels = list(arrays)
    matched = match_arguments(wanted, labels, where)
    count = 0
    for places in matched.values():
        first = arrays[labels[places[0]]][:FIRST_ROWS]
        first = first.astype(str) if first.dtype == object else first
        count += int((first != first[:1]).any(axis=0).sum())
    if count > MAX_PARAMETERS:
        names = ", ".join(list(dict.fromkeys(map(whole_name, matched)))[:8])
        raise InputError(
            f"{where} gives {count:,} uncertain parameters ({names}), past the limit of {MAX_PARAMETERS}. "
            f"Give fewer, such as their principal components. {doubt}".strip()
        )


def _arrays(value: Any, where: str) -> dict[str, Any]:
    names = list(value.columns if hasattr(value, "columns") else getattr(value, "data_vars", value))
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where} has two columns called '{twice[0]}'. Keep one.")
    try:
        return {str(name): np.atleast_1d(np.asarray(value[name])) for name in names}
    except ValueError:
        raise InputError(
            f"{where} holds an array whose rows differ in length. Give each name one row a draw."
        ) from None


def _draw_axes(dimensions: Sequence[str], coordinates: Container[str]) -> list[int]:
    """az.extract stacks chains and draws as `sample`, and puts it last. Any other `sample` must come first."""
    for names in _DRAW_AXES:
        if set(names) <= set(dimensions) and (names != ("sample",) or "draw" in coordinates or dimensions[0] in names):
            return [dimensions.index(name) for name in names]
    return [0, 1] if len(dimensions) > 1 and dimensions[0] == "chain" else []


def _by_draw(array: Any, axes: list[int]) -> Any:
    moved = np.moveaxis(array, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])


def _read(variable: Any, axes: list[int], rows: int | None) -> Any:
    part = [slice(None)] * variable.ndim
    if rows:
        part[axes[0]] = slice(1)
        part[axes[-1]] = slice(rows)
    return _by_draw(np.ma.filled(variable[tuple(part)].astype(float), np.nan), axes)


def _contents(group: Any, held: list[str]) -> str:
    if held:
        return f"It holds {', '.join(held)}."
    if any({"chain", "log_prob"} <= set(part.variables) for part in group.groups.values()):
        return (
            "It is emcee's backend, which names no parameters and marks no burn-in. In Python, give "
            "dict(zip(names, backend.get_chain(discard=..., flat=True).T))."
        )
    if group.groups:
        return f"It has no group posterior, only {', '.join(group.groups)}."
    return f"None of its dimensions ({', '.join(group.dimensions)}) is called draw. Rename the one that is."


def _is_locked(path: Path) -> bool:
    """HDF5 locks a file while it is open for writing, and reports that just as it reports damage."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _may_be_wanted(name: str, wanted: Sequence[str]) -> bool:
    """Whole, or by an element, as theta_1 wants theta."""
    return any(x.lower().startswith(re.sub(r"\W+", "_", name.lower()).strip("_")) for x in wanted)


def _draws_csv(arrays: Mapping[str, Any], wanted: Sequence[str], left_out: list[str], where: str) -> str:
    wide = [name for name, x in arrays.items() if x[:1].size > _MOST_UNUSED and not _may_be_wanted(name, wanted)]
    columns = _columns({name: array for name, array in arrays.items() if name not in wide}, where)
    labels = list(columns)
    used = {labels[place] for places in match_arguments(wanted, labels, where).values() for place in places}
    rows = len(columns[labels[0]])
    if rows * len(used) > _MOST_VALUES:
        raise InputError(
            f"{where} has {rows * len(used):,} values, past the limit of {_MOST_VALUES:,}. Thin the draws."
        )
    scalars_first = sorted((x for x in labels if x not in used), key=lambda label: "[" in label)
    surplus = dict.fromkeys(scalars_first[_MOST_UNUSED:])
    names = [re.sub(r"\s", "_", name) for name in described([*left_out, *wide, *surplus])]
    comment = f"{NOT_COPIED}{' '.join(names)}\n" if names else ""
    return comment + _csv({label: column for label, column in columns.items() if label not in surplus})


def _columns(arrays: Mapping[str, Any], where: str) -> dict[str, Any]:
    columns = {}
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            columns[element_name(name, index) if index else name] = array[:, *index]
    lengths = {len(column): name for name, column in columns.items()}
    if len(lengths) != 1:
        sizes = " and ".join(f"{length:,} of {name}" for length, name in lengths.items()) or "no arrays"
        raise InputError(f"{where} has {sizes}. Give each name one row a draw.")
    return columns


def _csv(columns: Mapping[str, Any]) -> str:
    cells = [(x.astype(float) if x.dtype.kind in "bf" else x).tolist() for x in columns.values()]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([list(columns), *zip(*cells, strict=True)])
    return out.getvalue()
