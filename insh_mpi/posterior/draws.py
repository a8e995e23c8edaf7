"""Datasets simulated from the prior."""

import numpy as np
from scipy import special

from ..arrays import Floats, Ints
from ..model.failures import survivors
from ..model.prior import Draws
from ..problem.problem import Problem
from ..quasi_random import sobol, uniforms


class Datasets:
    """Prior draws and noise, fixed once, from which any design's data follow."""

    def __init__(
        self, problem: Problem, count: int, points: int, rng: np.random.Generator, quasi: bool, smooth: bool
    ) -> None:
        """With `smooth`, a prior from a file of draws gives way to the density fitted to them."""
        self._model = problem.model
        size = problem.prior.size
        noise_size = points * problem.model.noise_size
        if quasi:
            numbers = sobol(count, size + noise_size, rng)
            normal = special.ndtri(numbers[:, :size])
            noise = numbers[:, size:]
        else:
            normal = rng.standard_normal((count, size))
            noise = uniforms((count, noise_size), rng)
        self._take_noise(noise, rng)
        stored = problem.model.stored_draws(count, rng)
        self.draws = stored or problem.prior.draws(normal, smooth)
        self.rows: Ints = np.arange(len(self.draws))  # of the draws behind the last data

    def redraw_noise(self, points: int, rng: np.random.Generator) -> None:
        self._take_noise(uniforms((len(self.draws), points * self._model.noise_size), rng), rng)

    def _take_noise(self, noise: Floats, rng: np.random.Generator) -> None:
        self._noise = self._model.noise(noise)
        self._simulator_seed = int(rng.integers(2**63))

    def simulate(self, design: Floats) -> tuple[Floats, Floats, Draws]:
        """The data, the model's state, and the true parameters. A draw that fails gives way to another."""
        truth = self.draws
        state = self._model.state(design, truth)
        if self._model.has_derivatives:
            if (rows := survivors(np.isnan(state[0, :, 0]))) is not None:
                state = state[:, rows]
                truth = truth[rows]
            data = self.data_at(design, truth, state)
        else:
            data = self.data_at(design, truth, state)
            if (rows := survivors(np.isnan(data[0].reshape(len(truth), -1)[:, 0]))) is not None:
                data = data[:, rows]
                truth = truth[rows]
        self.rows = np.arange(len(truth)) if rows is None else rows
        return data, state, truth

    def data_at(self, design: Floats, truth: Draws, state: Floats) -> Floats:
        return self._model.simulate(design, truth, state, self._noise, self._simulator_seed)
