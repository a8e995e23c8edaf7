"""What a model offers. Data are (row, dataset, ...) and states (channel, draw, point)."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from ..arrays import Floats
from ..executor import Arrays, Solves
from .correlation import Correlation
from .likelihood import Likelihood
from .prior import Draws, Prior


class Model(ABC):
    """It simulates data, and may know their likelihood. Preparing it, or giving it another prior, returns a copy."""

    key: str  # of its main function, in the study file
    described_by: Sequence[str] = ()  # other keys of [model], on which that function's solves depend
    prior: Prior  # of the values that its function takes
    notes: Sequence[str] = ()
    has_likelihood = False
    has_derivatives = False  # a `likelihood` of built-in families, whose `state` is smooth in the parameters
    likelihood: Likelihood
    channels = 1  # numbers in the state of one point
    noise_size = 0  # uniform numbers that `simulate` needs for one point
    trial_draws = 256  # on which it is tried before a run
    pools_subjects = True  # so that its cost does not grow with their number
    separable = False  # each point's data depend on that point alone, but for any correlation of their noise
    calls_each_setting = False  # of the factors with one value an arm: points that differ in them share no call
    jumps: Floats = np.empty((0, 2))  # (jump, side), in the first factor
    has_spare_points = False  # some that add nothing, so their number is no measure of a design
    correlation: Correlation | None = None  # of its noise, between points
    reported_names: Sequence[str] = ()  # of unknowns that it holds itself, in place of a prior
    takes_any_design = True  # or else only the problem's probes
    is_costly = False  # each call of the user's function counts
    solves_in_scores = False  # so costly that work on one design should be dealt to the ranks
    lost_in_preparing = 0.0, ""  # the share of the prior's draws that failed then, and how one did

    @property
    def pointwise(self) -> bool:
        """Whether the points' data are independent given the parameters, which gradients rely on."""
        return self.separable and not self.correlation

    @property
    def keeps_results(self) -> bool:
        """Whether work done with it goes into the file of solves."""
        return self.is_costly

    @property
    def has_costly_likelihood(self) -> bool:
        return self.is_costly

    @property
    def fresh_draws_are_cheap(self) -> bool:
        return self.has_derivatives and not self.solves_in_scores

    def with_prior(self, prior: Prior) -> Self:
        model = copy.copy(self)
        model.prior = prior
        vars(model).pop("jumps", None)  # found at the old prior's centre
        return model

    def correlated(self, correlation: Correlation | None) -> Self:
        if correlation is self.correlation:
            return self
        model = copy.copy(self)
        model.correlation = correlation
        return model

    @property
    def names_of_interest(self) -> list[str]:
        """Among its `reported_names`."""
        return []

    def reported_before(self) -> tuple[Floats, Floats]:
        """The means and sds of its `reported_names`."""
        return np.empty(0), np.empty(0)

    def responses_at(self, points: Floats) -> Floats | None:
        """(point, feature), which are close for points that tell much the same. None if it cannot say."""
        return None

    def first_solve(self) -> float:
        """For a costly model: try it once, and return the seconds that took."""
        return 0.0

    def warm_solve(self) -> float:
        """The seconds of a further solve. The first may have compiled code, or read a mesh."""
        return 0.0

    def opening_solves(self) -> list[Solves]:
        """The batches with which `prepare` will begin, as far as they are known without any solve."""
        return []

    def table_bytes(self) -> int:
        """Of what `prepare` returns, where that can be large."""
        return 0

    def planned_solves(self) -> tuple[int, int]:
        """About how many calls a run takes, at least and at most, where they are worth counting."""
        return 0, 0

    def prepare(self) -> Arrays:
        """Do the solves that all ranks need, and return what `prepared` takes."""
        return {}

    def prepared(self, arrays: Arrays) -> Self:
        return self

    def real(self) -> "Model | None":
        """The model itself, where this is an emulator of it."""
        return None

    def far_reaching(self) -> "Model":
        """One that holds at any draw, which a tangent does not."""
        return self

    def stored_draws(self, count: int, rng: np.random.Generator) -> Draws | None:
        """Where data can be simulated only from draws that were solved beforehand."""
        return None

    def stored_share(self, count: int) -> float:
        """The share of all stored draws that an estimate with `count` of them uses."""
        return 0.0

    def likelihood_at(self, design: Floats) -> Likelihood:
        """With this design's subjects. Only with derivatives."""
        raise NotImplementedError

    def state(self, design: Floats, draws: Draws) -> Floats:
        """All that the likelihood needs to know of each draw. A draw that fails has NaN throughout."""
        return np.empty(0)

    def means(self, design: Floats, draws: Draws) -> list[Floats]:
        """One (draw, point) array a response. Only with derivatives."""
        raise NotImplementedError

    def curves(self, design: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Sequence[str]]:
        """To draw, along points of one arm: (response, draw, point), and any names. Empty if it has none."""
        return np.empty((0, len(draws), len(design))), ()

    def with_pooling(self, pool: Callable[[Floats], Floats]) -> Self:
        """One whose data are what `pool` makes of an arm's subjects, where they would otherwise be kept apart."""
        return self

    def noise(self, uniform: Floats) -> list[Floats]:
        """The part of simulating that no design changes."""
        return []

    @abstractmethod
    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats: ...

    def log_likelihood(self, design: Floats, data: Floats, draws: Draws, state: Floats) -> Floats:
        """(dataset, draw), with the draws dealt out to the datasets in equal runs."""
        raise NotImplementedError

    def shared_log_likelihood(self, design: Floats, data: Floats, draws: Draws) -> Floats:
        """(dataset, draw), for every pair. With derivatives, the pair kernel does this instead."""
        raise NotImplementedError

    @abstractmethod
    def output(self, design: Floats, draws: Draws) -> Floats:
        """What the user's function returns, unchecked and repeatably."""

    def design_notes(self, design: Floats) -> list[str]:
        return []

    def ignores_rng(self) -> bool:
        """Whether the user's function makes the data, and makes the same whatever generator it is given."""
        return False

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:  # noqa: B027
        """Raise for mistakes that simulating `data` did not show."""
