"""The user's own `utility(design, rng)`: a model without parameters, whose one datum is the utility."""

from typing import Any

import numpy as np

from ..arrays import Floats, blocks
from ..design.space import Space
from ..errors import InputError, UnusableOutputError
from ..inputs.functions import UserFunction, describe_inputs
from .model import Model
from .prior import Draws, Prior


class OwnUtility(Model):
    key = "utility.function"
    trial_draws = 1

    def __init__(self, function: UserFunction, space: Space) -> None:
        self.prior = Prior({})
        self._function = function.bind(["design", "rng", *space.names])
        self._space = space

    def _call(self, design: Floats, rng: np.random.Generator) -> Any:
        return self._function(self._space.columns(design), {}, design=design.copy(), rng=rng)

    def output(self, design: Floats, draws: Draws) -> Floats:
        return self._function.numbers(self._call(design, np.random.default_rng(0)))

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        where = self._function.where
        values = self._function.numbers([self._call(design, rng) for _ in blocks(len(draws), 1)])
        if values.size != len(draws):
            raise InputError(f"{where} returned the shape {values.shape[1:]}. Return one number.")
        if not np.isfinite(values).all():
            inputs = describe_inputs(self._space.columns(design))
            raise UnusableOutputError(f"{where} returned NaN, infinity or None. Return a number.\n  at {inputs}")
        return values.reshape(1, -1)
