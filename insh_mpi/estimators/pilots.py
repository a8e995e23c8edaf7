"""Small trial runs on one design, from which estimators tell whether they suit it and how large to be."""

import copy
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import UnusableOutputError
from ..executor import do
from ..kernels.pairs import Posteriors
from ..seeds import Purpose, stream
from ..study.study import Problem
from .estimator import Scoring
from .simulated import SimulatedPosteriors

DATASETS = 256
_PARTS = 8  # whatever the number of ranks, which must not change a result


@dataclass(frozen=True, eq=False)
class _Pilot:
    """A task holds its part, and the number of parts."""

    estimator: type[SimulatedPosteriors]
    inner: int
    mode_starts: int
    datasets: int
    design: Floats

    def key(self) -> bytes:
        return (
            repr(("pilot", self.estimator.__name__, self.inner, self.mode_starts, self.datasets)).encode()
            + self.design.tobytes()
        )

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        scoring, rng = Scoring(self.estimator, self.datasets, self.inner, self.mode_starts), stream(0, Purpose.CHECK, 2)
        try:
            trial = self.estimator(problem, scoring, len(self.design), rng, compiled=False)
            posteriors = trial.pilot(self.design, int(task[0]), int(task[1]))
        except UnusableOutputError as error:
            return np.empty(0), str(error)
        columns = np.column_stack(list(vars(posteriors).values()))
        return np.r_[len(columns), columns.ravel()], ""


class Pilots:
    def __init__(self, problem: Problem, design: Floats, datasets: int = DATASETS) -> None:
        self.problem, self.design, self.points, self._datasets = problem, design, len(design), datasets
        self._done: dict[tuple[type[SimulatedPosteriors], int, int], Posteriors] = {}

    def at(self, design: Floats) -> "Pilots":
        """For a design that teaches about as much, so that the trials made so far hold for it too."""
        moved = copy.copy(self)
        moved.design = design
        return moved

    def posteriors(self, estimator: type[SimulatedPosteriors], inner: int, mode_starts: int = 2) -> Posteriors:
        if (key := (estimator, inner, mode_starts)) not in self._done:
            job, model = _Pilot(*key, self._datasets, self.design), self.problem.model
            # Run here, it hands its solves to the ranks. A few listed draws cannot be cut into parts.
            if model.solves_in_scores or self.problem.prior.listed_count < _PARTS:
                done = [do(job, self.problem, np.array([0.0, 1.0]))]
            else:
                tasks = np.column_stack([np.arange(_PARTS), np.full(_PARTS, _PARTS)])
                done = model.executor.run(job, tasks, "choosing an estimator")
            if failure := next((result.failure for result in done if result.failure), ""):
                raise UnusableOutputError(failure)
            tables = (result.values[1:].reshape(int(result.values[0]), -1) for result in done)
            self._done[key] = estimator.whole_pilot([Posteriors(x[:, 0], x[:, 1], x[:, 2], x[:, 3:]) for x in tables])
        return self._done[key]

    def effective(self, estimator: type[SimulatedPosteriors], inner: int, mode_starts: int = 2) -> float:
        return float(1 / np.mean(1 / self.posteriors(estimator, inner, mode_starts).effective))
