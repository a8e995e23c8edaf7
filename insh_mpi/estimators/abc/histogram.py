"""ABCdE (Algorithms 2 and 3 of the paper): accept within a fixed tolerance, one histogram a distinct dataset."""

import numpy as np

from ...arrays import Floats, distinct_rows
from ...errors import InputError
from ...problem.problem import Problem
from ..estimator import Method, Score, Scoring, never
from .neighbours import NEIGHBOURS, NeighbourAbc
from .simulations import ABC_SIZES, Abc

_DEFAULT_CELLS = 100
_ACCEPTED_A_CELL = 10


def _bins_a_parameter(problem: Problem) -> int:
    return problem.request.bins or max(2, round(_DEFAULT_CELLS ** (1 / len(problem.prior.interest))))


class HistogramAbc(Abc):
    as_published = True

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        bins = _bins_a_parameter(problem)
        values = problem.prior.matrix(self._draws)[:, : len(problem.prior.interest)]
        limits = problem.request.histogram_range
        if len(limits) not in (0, values.shape[1]):
            where = problem.table.where("utility.histogram_range")
            raise InputError(f"{where} has {len(limits)} ranges for {values.shape[1]} parameters. Give one for each.")
        lower, upper = limits.T if len(limits) else (values.min(axis=0), values.max(axis=0))
        cells = np.clip((values - lower) / (upper - lower) * bins, 0, bins - 1).astype(int)
        self.cells = distinct_rows(cells.astype(float))[1]

    def _score(self, design: Floats) -> Score:
        from ...kernels.abc_ranges import abc_divergences

        data, rows = self.data(design)
        return Score.mean_of(*abc_divergences(data, self.cells[rows], self.problem.request.tolerance))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return NeighbourAbc.expected_sds(problem, NEIGHBOURS.usual, design, rng)

    @classmethod
    def warning(cls, problem: Problem, method: Method, effective: float) -> str:
        if effective >= _ACCEPTED_A_CELL * _bins_a_parameter(problem) ** len(problem.prior.interest):
            return ""
        return (
            f"ABC accepts too few simulations (typically {effective:.3g} a dataset), so its histograms are sparse "
            "and it overstates the gain. Use the auto estimator, or raise utility.samples or utility.tolerance."
        )

    @classmethod
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None:
        from ...kernels.abc_ranges import abc_divergences

        abc_divergences(np.eye(2), np.arange(2), 1.0)


# It overstates the gain, so it serves only when asked for by name.
HISTOGRAMS = Method("abc", HistogramAbc, ABC_SIZES._replace(usual=(50_000,)), preferred=never, is_rough=True)
