"""Scrambled Sobol points, and normal numbers made from them."""

import functools

import numpy as np
from scipy import special

from .arrays import Floats, Ints, power_of_two

_BITS = 30
_SOBOL_DIMENSIONS = 64  # later coordinates gain little from being quasi-random


@functools.lru_cache(maxsize=16)
def _sobol_integers(count: int, dimensions: int) -> Ints:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=_BITS, rng=np.random.default_rng(0)).random(power_of_two(count))
    return (points[:count] * 2**_BITS).astype(np.int32)


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points with a random digital shift. A smaller count gives the first of the same points."""
    leading = min(dimensions, _SOBOL_DIMENSIONS)
    shift, rest = rng.integers(2**_BITS, size=leading, dtype=np.int32), np.random.default_rng(rng.integers(2**63))
    points = ((_sobol_integers(count, leading) ^ shift) + 0.5) / 2**_BITS
    return np.hstack([points, uniforms((count, dimensions - leading), rest)]) if dimensions > leading else points


def uniforms(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    return np.maximum(rng.random(shape), 2**-53)


def normals(count: int, dimensions: int, rng: np.random.Generator, quasi: bool) -> Floats:
    return special.ndtri(sobol(count, dimensions, rng)) if quasi else rng.standard_normal((count, dimensions))
