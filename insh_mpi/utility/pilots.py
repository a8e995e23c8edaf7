"""Small trial runs on one design, from which estimators tell whether they suit it and how large to be."""

import numpy as np

from ..arrays import Floats
from ..kernels.pairs import Posteriors
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .estimator import Scoring
from .simulated import SimulatedPosteriors

_DATASETS = 256


class Pilots:
    def __init__(self, study: CheckedStudy, design: Floats) -> None:
        self.study, self.design, self.points = study, design, len(design)
        self._done: dict[Scoring, Posteriors] = {}

    def posteriors(self, estimator: type[SimulatedPosteriors], inner: int) -> Posteriors:
        scoring = Scoring(estimator, _DATASETS, inner)
        if scoring not in self._done:
            trial = estimator(self.study, scoring, self.points, stream(0, Purpose.CHECK, 2), compiled=False)
            self._done[scoring] = trial.posteriors(self.design)
        return self._done[scoring]

    def effective(self, estimator: type[SimulatedPosteriors], inner: int) -> float:
        return float(1 / np.mean(1 / self.posteriors(estimator, inner).effective))
