"""What the estimators share that simulate whole trials of subjects who differ."""

import numpy as np

from ...arrays import Floats
from ...study.study import Problem
from ..estimator import Estimator, Scoring
from .exact_information import ExactInformation


class SimulatedTrials(Estimator):
    for_populations = needs_derivatives = needs_density = True
    trial_share = 1 / 2

    @classmethod
    def shrinkage(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return ExactInformation.shrinkage(
            problem, Scoring(ExactInformation, *ExactInformation.usual_sizes), design, rng
        )
