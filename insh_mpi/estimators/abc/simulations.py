"""What the likelihood-free estimators share: simulations made once, off which any design's data are read."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, row_sums
from ...model.failures import survivors
from ...posterior.draws import Datasets
from ...problem.problem import Problem
from ..estimator import Estimator, Scoring
from ..sizes import Cut, Sizes
from .summaries import pooled_subjects

_MAX_INDIVIDUALS = 250
ABC_SIZES = Sizes(analysis=1, trial=Cut(), noisy=None)  # its posteriors need all the simulations
LOWER_BOUND = (
    "without a likelihood, this value errs on the low side, perhaps by more than its standard error. "
    "An exact one needs model.log_likelihood, or model.reactions with few states."
)


class Abc(Estimator):
    as_published = False  # with independent draws, and only the mean and sd of an arm's subjects

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        source = problem if self.as_published else replace(problem, model=problem.model.with_pooling(pooled_subjects))
        smooth = self.uses_density(problem, scoring.method)
        self._datasets = Datasets(source, scoring.samples, points, rng, not self.as_published, smooth)
        self._draws = self._datasets.draws
        self._event_levels = None
        if problem.model.has_derivatives and 0 < problem.model.likelihood.population <= _MAX_INDIVIDUALS:
            # Each individual's event time, kept as the level of the distribution function at which it happens.
            self._event_levels = rng.random((problem.model.likelihood.population, scoring.samples), dtype=np.float32)

    def data(self, design: Floats) -> tuple[Floats, Ints]:
        """(simulation, value), and the draw behind each: where one fails, another takes its place."""
        if self._event_levels is None:
            data = self._datasets.simulate(design)[0].swapaxes(0, 1).reshape(len(self._draws), -1)
            return data, self._datasets.rows
        means = self.problem.model.means(design, self._draws)[0]
        rows = survivors(np.isnan(row_sums(means)))
        levels = (means if rows is None else means[rows]).T.astype(np.float32, order="C")
        counts = [(self._event_levels < level).view(np.uint8).sum(axis=0, dtype=np.uint8) for level in levels]
        return np.array(counts, dtype=float).T, self._datasets.rows if rows is None else rows
