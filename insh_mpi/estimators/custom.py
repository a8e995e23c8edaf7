"""The user's own `utility(design, rng)`, averaged over several calls."""

import numpy as np

from ..arrays import Floats
from ..problem.problem import Problem
from .estimator import Estimator, Method, Score, Scoring
from .sizes import Sizes


class Custom(Estimator):
    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        self._seed = int(rng.integers(2**63))
        self._calls = problem.prior.sample(scoring.samples, rng)

    def _score(self, design: Floats) -> Score:
        return Score.mean_of(self.problem.model.simulate(design, self._calls, np.empty(0), [], self._seed)[0])

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        return 0


# One call may already average many draws.
_SIZES = Sizes((16,), fidelities=(1 / 8, 1 / 2, 2), analysis=1, draws_a_sample=500)
CUSTOM = Method("custom", Custom, _SIZES, is_rough=True)
