"""Small trial runs on one design, from which estimators tell whether they suit it and how large to be."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..crew import do
from ..errors import UnusableOutputError
from ..kernels.pairs import Posteriors
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .estimator import Scoring
from .simulated import SimulatedPosteriors

_DATASETS = 256
_PARTS = 8  # whatever the number of ranks, which must not change a result


@dataclass(frozen=True, eq=False)
class _Pilot:
    """A task holds its part, and the number of parts."""

    estimator: type[SimulatedPosteriors]
    inner: int
    design: Floats

    def key(self) -> bytes:
        return repr(("pilot", self.estimator.name, self.inner)).encode() + self.design.tobytes()

    def run(self, study: CheckedStudy, task: Floats) -> tuple[Floats, str]:
        scoring, rng = Scoring(self.estimator, _DATASETS, self.inner), stream(0, Purpose.CHECK, 2)
        try:
            trial = self.estimator(study, scoring, len(self.design), rng, compiled=False)
            posteriors = trial.pilot(self.design, int(task[0]), int(task[1]))
        except UnusableOutputError as error:
            return np.empty(0), str(error)
        return np.concatenate([posteriors.log_evidence, posteriors.gain, posteriors.effective]), ""


class Pilots:
    def __init__(self, study: CheckedStudy, design: Floats) -> None:
        self.study, self.design, self.points = study, design, len(design)
        self._done: dict[tuple[str, int], Posteriors] = {}

    def posteriors(self, estimator: type[SimulatedPosteriors], inner: int) -> Posteriors:
        if (estimator.name, inner) not in self._done:
            job, model = _Pilot(estimator, inner, self.design), self.study.model
            if model.solves_in_scores:  # run here, it hands its solves to the ranks
                done = [do(job, self.study, np.array([0.0, 1.0]))]
            else:
                done = model.crew.run(
                    job, np.column_stack([np.arange(_PARTS), np.full(_PARTS, _PARTS)]), "choosing an estimator"
                )
            if failure := next((result.failure for result in done if result.failure), ""):
                raise UnusableOutputError(failure)
            columns = (result.values.reshape(3, -1) for result in done)
            parts = [
                Posteriors(evidence, gain, effective, np.empty((len(gain), 0))) for evidence, gain, effective in columns
            ]
            self._done[estimator.name, inner] = estimator.whole_pilot(parts)
        return self._done[estimator.name, inner]

    def effective(self, estimator: type[SimulatedPosteriors], inner: int) -> float:
        return float(1 / np.mean(1 / self.posteriors(estimator, inner).effective))
