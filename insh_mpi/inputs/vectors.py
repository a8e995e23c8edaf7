"""A vector or matrix parameter is a set of scalars, named as the model reads them: beta[0], or omega[1,0]."""

import re
from collections.abc import Iterable

import numpy as np

from .table import match_name

_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


def element_name(name: str, index: Iterable[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]"


def whole_name(name: str) -> str:
    return parts[1] if (parts := _ELEMENT.fullmatch(name)) else name


def elements(wanted: str, names: Iterable[str]) -> tuple[list[str], tuple[int, ...]]:
    """The scalars that make up `wanted`, in order, and its shape. No scalars if it is not among `names`."""
    names = list(names)
    if scalar := match_name(wanted, names):
        return [scalar], ()
    whole = match_name(wanted, dict.fromkeys(map(whole_name, names)))
    found = (_ELEMENT.fullmatch(name) for name in names if whole_name(name) == whole)
    indices = sorted(tuple(map(int, parts[2].split(","))) for parts in found if parts)
    if not indices:
        return [], ()
    return [element_name(str(whole), index) for index in indices], tuple((np.max(indices, axis=0) + 1).tolist())
