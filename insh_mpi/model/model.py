"""What a model offers. Data are (row, dataset, ...) and states (channel, draw, point)."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..executor import Arrays, Executor
from .failures import are_common, too_common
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
    is_costly = False  # each call of the user's function counts
    solves_in_scores = False  # so costly that work on one design should be dealt to the ranks
    executor: Executor

    def __init__(self) -> None:
        self.failure: Exception | None = None  # of the last draw that failed
        self.notes: list[str] = []
        self.tally = np.zeros(3)  # prior draws lost, prior draws tried, and failures of any draw

    @contextmanager
    def untallied(self) -> Iterator[None]:
        """For trials at designs that nobody asked about, whose failures must not count."""
        tally = self.tally.copy()
        try:
            yield
        finally:
            self.tally[:] = tally

    def first_solve(self) -> float:
        """For a costly model: try it once, and return the seconds that took."""
        return 0.0

    def planned_solves(self) -> tuple[int, int]:
        """About how many calls of a costly model a run takes, at least and at most."""
        raise NotImplementedError

    def prepare(self) -> Arrays:
        """Do the solves that all ranks need, and return what they are to `adopt`."""
        return {}

    def adopt(self, prepared: Arrays) -> None: ...

    def real(self) -> "Model | None":
        """The model itself, where this is an emulator of it."""
        return None

    def stored_draws(self, count: int, rng: np.random.Generator) -> Draws | None:
        """Where data can be simulated only from draws that were solved beforehand."""
        return None

    def stored_share(self, count: int) -> float:
        """The share of all stored draws that an estimate with `count` of them uses."""
        return 0.0

    def lost_beforehand(self) -> tuple[float, str]:
        """The share of the prior's draws that failed in `prepare`, and how one did."""
        return 0.0, ""

    def survivors(self, failed: Flags, weights: Floats | None = None) -> Ints | None:
        """Rows that replace each failed prior draw by another; None if none failed. Raises if many did."""
        lost = float(failed.sum() if weights is None else len(failed) * weights[failed].sum())
        self.tally[:2] += lost, len(failed)
        if not failed.any():
            return None
        if are_common(round(lost), len(failed)) or failed.all():
            assert self.failure is not None
            raise too_common(self.failure, round(lost), len(failed))
        rows = np.arange(len(failed))
        rows[failed] = np.resize(rows[~failed], failed.sum())
        return rows

    def failed(self, failure: Exception) -> None:
        self.failure = failure
        self.tally[2] += 1

    def likelihood_at(self, design: Floats) -> Likelihood:
        """With this design's subjects. Only with derivatives."""
        raise NotImplementedError

    def state(self, design: Floats, draws: Draws) -> Floats:
        """All that the likelihood needs to know of each draw. A draw that fails has NaN throughout."""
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
