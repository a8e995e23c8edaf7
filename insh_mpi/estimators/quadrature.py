"""For one parameter: the trapezoid rule, whose error falls exponentially for smooth integrands."""

import numpy as np

from ..posterior.shared_draws import SharedDraws
from ..study.study import Problem
from .estimator import Scoring
from .pilots import Pilots
from .simulated import SimulatedPosteriors

_REACH = 6.0
_WANTED_NODES = 8  # under a typical posterior
_MAX_NODES = 8192


def is_one_density(problem: Problem) -> bool:
    return problem.prior.size == 1 and problem.prior.has_continuous and not problem.prior.row_count


def grid_engine(problem: Problem, nodes: int, rng: np.random.Generator, compiled: bool) -> SharedDraws:
    latent = _REACH * (2 * (np.arange(nodes) + rng.random()) / nodes - 1)
    weights = np.exp(-0.5 * latent**2)
    return SharedDraws(problem.model, problem.prior.at(latent[:, None]), np.log(weights / weights.sum()), compiled)


class Quadrature(SimulatedPosteriors):
    name = "quadrature"
    needs_density, few_effective = True, 3
    fidelities, step_sizes = (1 / 8, 1 / 2), (512, _MAX_NODES)
    rough_step_sizes = (128, _MAX_NODES)

    def _make_engine(self, rng: np.random.Generator) -> SharedDraws:
        return grid_engine(self._problem, self._scoring.inner, rng, self._compiled)

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        fault = super().obstacle(problem, points)
        single = not fault and problem.prior.size == 1 and problem.prior.has_continuous
        return fault or (None if single else "needs a prior with one uncertain parameter, a continuous one")

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        return cls.sized(pilots).inner < _MAX_NODES

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        nodes = 128
        while nodes < _MAX_NODES and pilots.effective(cls, nodes) < _WANTED_NODES:
            nodes *= 2
        return Scoring(cls, 4096 if pilots.problem.model.has_derivatives else 1024, nodes)

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return inner
