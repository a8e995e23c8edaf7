"""Random and quasi-random numbers, and the datasets simulated from them."""

import functools

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, power_of_two
from ..study.study import CheckedStudy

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


class Datasets:
    """Prior draws and noise, fixed once, from which any design's data follow."""

    def __init__(
        self, study: CheckedStudy, count: int, points: int, rng: np.random.Generator, quasi: bool, smooth: bool
    ) -> None:
        """With `smooth`, a prior from a file of draws gives way to the density fitted to them."""
        self._model, size, noise_size = study.model, study.prior.size, points * study.model.noise_size
        if quasi:
            numbers = sobol(count, size + noise_size, rng)
            normal, noise = special.ndtri(numbers[:, :size]), numbers[:, size:]
        else:
            normal, noise = rng.standard_normal((count, size)), uniforms((count, noise_size), rng)
        self.draws = study.prior.at(normal) if smooth else study.prior.draws(normal)
        self._noise, self._simulator_seed = study.model.noise(noise), int(rng.integers(2**63))

    def simulate(self, design: Floats) -> tuple[Floats, Floats]:
        """The data, and the model's state at the true parameters."""
        state = self._model.state(design, self.draws)
        return self._model.simulate(design, self.draws, state, self._noise, self._simulator_seed), state
