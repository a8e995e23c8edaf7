"""Calls in a few fixed shapes, for a function that is compiled anew for every shape, as under `jax.jit`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, blocks
from .prior import Draws

_COMPILERS = ("jax", "jaxlib", "tensorflow", "mlx")
_DRAWS = (16, 1024)
_POINTS = (8, 64)

Call = Callable[[Floats, Draws], list[Floats]]


def is_compiled(result: Any) -> bool:
    first = result[0] if isinstance(result, tuple | list) and result else result
    return type(first).__module__.partition(".")[0] in _COMPILERS


def _tiles(count: int, sizes: tuple[int, ...]) -> list[tuple[slice, Any]]:
    """Each tile's own rows, and those padded with its last."""
    size = sizes[0] if count <= 4 * sizes[0] else sizes[-1]
    return [(rows, np.minimum(rows.start + np.arange(size), rows.stop - 1)) for rows in blocks(count, size)]


def tiled(call: Call, design: Floats, draws: Draws, is_pointwise: bool) -> list[Floats]:
    """As `call` gives. Points are split and padded only where that changes no value."""
    columns = _tiles(len(design), _POINTS) if is_pointwise else [(slice(0, len(design)), slice(None))]
    means = None
    for rows, padded_rows in _tiles(len(draws), _DRAWS):
        some = Draws.of_values({name: value[padded_rows] for name, value in draws.values.items()})
        for points, padded_points in columns:
            tile = np.array(call(design[padded_points], some))
            if means is None:
                means = np.empty((len(tile), len(draws), len(design)))
            means[:, rows, points] = tile[:, : rows.stop - rows.start, : points.stop - points.start]
    return [] if means is None else list(means)
