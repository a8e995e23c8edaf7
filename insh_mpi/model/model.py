"""What a model offers. Data are (response, dataset, ...) and states (channel, draw, point)."""

import numpy as np

from ..arrays import Floats
from .likelihood import Likelihood
from .prior import Draws


class Model:
    """This one offers nothing, as for a study with a utility function of its own."""

    key = ""  # of its main function, in the study file
    has_likelihood = False
    has_derivatives = False  # a `likelihood` of built-in families, whose `state` is smooth in the parameters
    likelihood: Likelihood
    channels = 1  # numbers in the state of one point
    noise_size = 0  # uniform numbers that `simulate` needs for one point
    fresh_draws_are_cheap = False
    pointwise = False  # each point's data depend on that point alone, which gradients rely on
    jumps: Floats = np.empty((0, 2))  # (jump, side), in the first factor

    def state(self, design: Floats, draws: Draws) -> Floats:
        """All that the likelihood needs to know of each draw."""
        return np.empty(0)

    def means(self, design: Floats, draws: Draws) -> list[Floats]:
        """One (draw, point) array a response. Only with derivatives."""
        raise NotImplementedError

    def noise(self, uniform: Floats) -> list[Floats]:
        """The part of simulating that no design changes."""
        return []

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        raise NotImplementedError

    def log_likelihood(self, design: Floats, data: Floats, draws: Draws, state: Floats) -> Floats:
        """(dataset, draw), with the draws dealt out to the datasets in equal runs."""
        raise NotImplementedError

    def shared_log_likelihood(self, design: Floats, data: Floats, draws: Draws) -> Floats:
        """(dataset, draw), for every pair. With derivatives, the pair kernel does this instead."""
        raise NotImplementedError

    def output(self, design: Floats, draws: Draws) -> Floats:
        """What the user's function returns, unchecked and repeatably."""
        raise NotImplementedError

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        """Raise for mistakes that simulating `data` did not show."""
