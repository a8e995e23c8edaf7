"""Scrambled Sobol points, and normal numbers made from them."""

import functools
import operator
from pathlib import Path

import numpy as np
from scipy import special

from .arrays import Floats, Ints

_BITS = 30
_PLACES = 2 ** np.arange(_BITS - 1, -1, -1)
_SOBOL_DIMENSIONS = 64  # later coordinates gain little from being quasi-random


@functools.cache
def _directions() -> Ints:
    """(dimension, bit). SciPy has this sequence too, but importing scipy.stats would add a third to a short run."""
    rows = [[1] * _BITS]
    for line in Path(__file__).with_name("sobol_directions.txt").read_text().splitlines():
        if line.startswith("#"):
            continue
        polynomial, *numbers = map(int, line.split())
        degree = len(numbers)
        while len(numbers) < _BITS:
            terms = (numbers[-back] << back for back in range(1, degree + 1) if polynomial >> (degree - back) & 1)
            numbers.append(functools.reduce(operator.xor, terms, numbers[-degree]))
        rows.append(numbers)
    return np.array(rows) * _PLACES


@functools.lru_cache(maxsize=16)
def _sobol_integers(count: int, dimensions: int) -> Ints:
    """In Gray-code order, scrambled by a fixed random triangular matrix and shift (Matoušek 1998)."""
    rng = np.random.default_rng(0).spawn(1)[0]
    shift = rng.integers(2, size=(dimensions, _BITS), dtype=np.uint32) @ _PLACES[::-1]
    mixing = np.tril(rng.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32), -1) + np.eye(_BITS)
    bits = _directions()[:dimensions, :, None] // _PLACES % 2
    directions = ((bits @ mixing.swapaxes(1, 2)).astype(np.int64) % 2 @ _PLACES).astype(np.int32)
    points = shift[None].astype(np.int32)
    for direction in directions.T[: (count - 1).bit_length()]:
        points = np.concatenate([points, points[::-1] ^ direction])
    return points[:count]


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points with a random digital shift. A smaller count gives the first of the same points."""
    leading = min(dimensions, _SOBOL_DIMENSIONS)
    shift = rng.integers(2**_BITS, size=leading, dtype=np.int32)
    rest = np.random.default_rng(rng.integers(2**63))
    points = ((_sobol_integers(count, leading) ^ shift) + 0.5) / 2**_BITS
    return np.hstack([points, uniforms((count, dimensions - leading), rest)]) if dimensions > leading else points


def uniforms(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    return np.maximum(rng.random(shape), 2**-53)


def normals(count: int, dimensions: int, rng: np.random.Generator, quasi: bool) -> Floats:
    return special.ndtri(sobol(count, dimensions, rng)) if quasi else rng.standard_normal((count, dimensions))
