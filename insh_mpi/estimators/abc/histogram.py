"""ABCdE (Algorithms 2 and 3 of the paper): accept within a fixed tolerance, one histogram a distinct dataset."""

import numpy as np

from ...arrays import Floats, distinct_rows
from ...errors import InputError
from ...study.study import Problem
from ..estimator import Score, Scoring
from ..pilots import Pilots
from .neighbours import NeighbourAbc
from .simulations import Abc

_DEFAULT_CELLS = 100
_ACCEPTED_A_CELL = 10


def _bins_a_parameter(problem: Problem) -> int:
    return problem.utility.bins or max(2, round(_DEFAULT_CELLS ** (1 / problem.parameter_count)))


class HistogramAbc(Abc):
    usual_sizes = (50_000,)

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        self._tolerance, bins = problem.utility.tolerance, _bins_a_parameter(problem)
        values = problem.prior.matrix(self._draws)[:, : problem.parameter_count]
        limits = problem.utility.histogram_range
        if len(limits) not in (0, values.shape[1]):
            where = problem.table.where("utility.histogram_range")
            raise InputError(f"{where} has {len(limits)} ranges for {values.shape[1]} parameters. Give one for each.")
        lower, upper = limits.T if len(limits) else (values.min(axis=0), values.max(axis=0))
        cells = np.clip((values - lower) / (upper - lower) * bins, 0, bins - 1).astype(int)
        self.cells = distinct_rows(cells.astype(float))[1]

    def score(self, design: Floats) -> Score:
        from ...kernels.abc_ranges import abc_divergences

        data, rows = self.data(design)
        return Score.mean_of(*abc_divergences(data, self.cells[rows], self._tolerance))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return NeighbourAbc.expected_sds(problem, Scoring(NeighbourAbc, *NeighbourAbc.usual_sizes), design, rng)

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        if not problem.utility.tolerance or not problem.goal.is_information:
            return "needs utility.tolerance, and information as the goal"
        return super().obstacle(problem, points)

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        return False  # it overstates the gain, so it serves only when asked for by name

    @classmethod
    def distrust(cls, problem: Problem, effective: float) -> str | None:
        if effective >= _ACCEPTED_A_CELL * _bins_a_parameter(problem) ** problem.parameter_count:
            return None
        return (
            f"ABC accepts too few simulations (typically {effective:.3g} a dataset), so its histograms are sparse "
            "and it overstates the gain. Use the auto estimator, or raise utility.samples or utility.tolerance."
        )

    @classmethod
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None:
        from ...kernels.abc_ranges import abc_divergences

        abc_divergences(np.eye(2), np.arange(2), 1.0)
