"""ABCdE (Algorithms 2 and 3 of the paper): accept within a fixed tolerance, one histogram a distinct dataset."""

import numpy as np

from ..arrays import Floats, distinct_rows
from ..errors import InputError
from ..study.study import CheckedStudy
from .abc import Abc
from .abc_neighbours import NeighbourAbc
from .estimator import Score, Scoring
from .pilots import Pilots

_DEFAULT_CELLS = 100
_ACCEPTED_A_CELL = 10


def _bins_a_parameter(study: CheckedStudy) -> int:
    return study.utility.bins or max(2, round(_DEFAULT_CELLS ** (1 / study.parameter_count)))


class HistogramAbc(Abc):
    usual_sizes = (50_000,)

    def __init__(self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(study, scoring, points, rng)
        self._tolerance, bins = study.utility.tolerance, _bins_a_parameter(study)
        values = study.prior.matrix(self._draws)[:, : study.parameter_count]
        limits = study.utility.histogram_range
        if len(limits) not in (0, values.shape[1]):
            where = study.table.where("utility.histogram_range")
            raise InputError(f"{where} has {len(limits)} ranges for {values.shape[1]} parameters. Give one for each.")
        lower, upper = limits.T if len(limits) else (values.min(axis=0), values.max(axis=0))
        cells = np.clip((values - lower) / (upper - lower) * bins, 0, bins - 1).astype(int)
        self.cells = distinct_rows(cells.astype(float))[1]

    def score(self, design: Floats) -> Score:
        from ..kernels.abc_ranges import abc_divergences

        data, rows = self.data(design)
        return Score.mean_of(*abc_divergences(data, self.cells[rows], self._tolerance))

    @classmethod
    def expected_sds(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return NeighbourAbc.expected_sds(study, Scoring(NeighbourAbc, *NeighbourAbc.usual_sizes), design, rng)

    @classmethod
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        if not study.utility.tolerance or not study.goal.is_information:
            return "needs utility.tolerance, and information as the goal"
        return super().obstacle(study, points)

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        return False  # it overstates the gain, so it serves only when asked for by name

    @classmethod
    def distrust(cls, study: CheckedStudy, effective: float) -> str | None:
        if effective >= _ACCEPTED_A_CELL * _bins_a_parameter(study) ** study.parameter_count:
            return None
        return (
            f"ABC accepts too few simulations (typically {effective:.3g} a dataset), so its histograms are sparse "
            "and it overstates the gain. Use the auto estimator, or raise utility.samples or utility.tolerance."
        )

    @classmethod
    def load_kernels(cls, study: CheckedStudy, scoring: Scoring) -> None:
        from ..kernels.abc_ranges import abc_divergences

        abc_divergences(np.eye(2), np.arange(2), 1.0)
