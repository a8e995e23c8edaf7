"""A vector or matrix parameter is a set of scalars, named as the model reads them: beta[0], or omega[1,0]."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from .table import match_name

MAX_PARAMETERS = 100
_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


def element_name(name: str, index: Iterable[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]"


def whole_name(name: str) -> str:
    return parts[1] if (parts := _ELEMENT.fullmatch(name)) else name


def elements(wanted: str, names: Iterable[str]) -> tuple[list[str], tuple[int, ...]]:
    """The scalars that make up `wanted`, in order, and its shape. No scalars if it is not among `names`.

    A lower triangle stands for a symmetric matrix.
    """
    names = list(names)
    if scalar := match_name(wanted, names):
        return [scalar], ()
    whole = match_name(wanted, dict.fromkeys(map(whole_name, names)))
    found = (_ELEMENT.fullmatch(name) for name in names if whole_name(name) == whole)
    indices = sorted(tuple(map(int, parts[2].split(","))) for parts in found if parts)
    if not indices:
        return [], ()
    shape = tuple((np.max(indices, axis=0) + 1).tolist())
    if len(shape) == 2 and indices == _triangle(shape[0]):
        indices = [(max(index), min(index)) for index in np.ndindex(shape)]
    return [element_name(str(whole), index) for index in indices], shape


def _triangle(size: int) -> list[tuple[int, ...]]:
    return [(row, column) for row in range(size) for column in range(row + 1)]


def absent_elements(names: Collection[str]) -> list[str]:
    """Those that the lower triangles of square matrices lack."""
    shapes = {whole: elements(whole, names)[1] for whole in dict.fromkeys(map(whole_name, names))}
    sizes = {whole: shape[0] for whole, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1]}
    triangles = (element_name(whole, index) for whole, size in sizes.items() for index in _triangle(size))
    return [name for name in triangles if name not in names]
