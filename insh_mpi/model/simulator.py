"""A model given as the user's own `simulate`, and perhaps a `log_likelihood`. Its data count as one response."""

import numpy as np

from ..arrays import Floats
from ..design.space import Space
from ..errors import InputError, UnusableOutputError
from ..inputs.functions import UserFunction, at_draw
from ..inputs.table import Table
from .model import Model
from .prior import Draws


class Simulator(Model):
    key = "model.simulate"

    def __init__(self, table: Table, simulate: UserFunction, log_likelihood: UserFunction | None, space: Space) -> None:
        self._simulate, self._log_likelihood, self._space = simulate, log_likelihood, space
        self._vectorized = table.flag("vectorized", True)
        self.has_likelihood = log_likelihood is not None

    def output(self, design: Floats, draws: Draws) -> Floats:
        return self.simulate(design, draws, np.empty(0), [], 0)

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        if self.has_likelihood:
            self.shared_log_likelihood(design, data[:, :3], draws[:7])

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        factors = self._space.columns(design)
        call = self._simulate if self._vectorized else self._simulate.each_draw
        result = call(factors, draws.values, rng=np.random.default_rng(seed))
        data = self._simulate.numbers(result)
        if isinstance(result, tuple):
            data = np.moveaxis(data, 0, 1)
        if data.ndim == 0 or len(data) != len(draws):
            raise InputError(
                f"{self._simulate.where} returned the shape {data.shape} for {len(draws)} draws. "
                "Return one row of data a draw."
            )
        data = data[:, None] if data.ndim == 1 else data
        if not np.isfinite(data).all():
            row = int(np.argwhere(~np.isfinite(data))[0, 0])
            problem = f"{self._simulate.where} returned NaN or infinity. Correct it or the prior."
            raise UnusableOutputError(problem + at_draw(draws.values, row, self._space.columns(design)))
        return data[None]

    def log_likelihood(self, design: Floats, data: Floats, draws: Draws, state: Floats) -> Floats:
        return self._grouped(design, data[0], draws, data.shape[1])

    def shared_log_likelihood(self, design: Floats, data: Floats, draws: Draws) -> Floats:
        return self._grouped(design, data[0], draws, 1)

    def _grouped(self, design: Floats, data: Floats, draws: Draws, groups: int) -> Floats:
        assert self._log_likelihood is not None
        values = {name: value.reshape(groups, -1, 1) for name, value in draws.values.items()}
        shape = (len(data), len(draws) // groups)
        terms = self._log_likelihood.numbers(
            self._log_likelihood(self._space.columns(design), values, data=data[:, None])
        )
        if terms.shape[:2] != shape:
            raise InputError(
                f"{self._log_likelihood.where} returned the shape {terms.shape} for {shape[0]} datasets and "
                f"{shape[1]} draws. Return {shape}, or that with a last axis of terms to add."
            )
        total = terms.reshape(*shape, -1).sum(axis=-1)
        if not (total < np.inf).all():
            row = int(np.flatnonzero(~(total < np.inf))[0]) % len(draws)
            problem = f"{self._log_likelihood.where} returned NaN or +infinity. Use -inf for impossible data."
            raise UnusableOutputError(problem + at_draw(draws.values, row, self._space.columns(design)))
        return np.maximum(total, -1e30)
