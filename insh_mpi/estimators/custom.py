"""The user's own `utility(design, rng)`, averaged over several calls."""

import numpy as np

from ..arrays import Floats, blocks
from ..errors import InputError, UnusableOutputError
from ..inputs.functions import describe_inputs
from ..study.study import Problem
from .estimator import Estimator, Score, Scoring


class Custom(Estimator):
    name, usual_sizes = "custom", (16,)
    is_rough = True
    draws_a_sample = 500  # one call may already average many draws
    fidelities, analysis_share = (1 / 8, 1 / 2, 2), 1

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        assert problem.utility.function is not None
        self._function, self._space = problem.utility.function, problem.space
        self._calls, self._seed = scoring.samples, int(rng.integers(2**63))

    def score(self, design: Floats) -> Score:
        function, rng = self._function, np.random.default_rng(self._seed)
        values = function.numbers(
            [function(self._space.columns(design), {}, design=design.copy(), rng=rng) for _ in blocks(self._calls, 1)]
        )
        if values.size != self._calls:
            raise InputError(f"{function.where} returned the shape {values.shape[1:]}. Return one number.")
        if not np.isfinite(values).all():
            inputs = describe_inputs(self._space.columns(design))
            raise UnusableOutputError(
                f"{function.where} returned NaN, infinity or None. Return a number.\n  at {inputs}"
            )
        return Score.mean_of(values.ravel())

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        return "needs utility.function" if problem.has_model else None

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        return 0
