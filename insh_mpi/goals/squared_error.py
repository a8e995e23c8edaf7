"""The squared error of the posterior mean, whose expectation is the sum of the posterior variances."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..kernels.pairs import Posteriors
from ..model.prior import Draws, Prior
from .a_optimal import Trace
from .criterion import Criterion
from .goal import VarianceGoal
from .readout import Moments, Readout


class _Variances(Readout):
    features: Moments

    def __init__(self, moments: Moments) -> None:
        self.features = moments

    def expected(self, parts: Sequence[Posteriors]) -> Floats:
        return -Moments.variances(parts[0]).sum(axis=1)

    def realised(self, parts: Sequence[Posteriors], truth: Draws, fits: Floats) -> Floats:
        means = np.split(parts[0].means, 2, axis=1)[0]
        return -((means - self.features.centred(truth)) ** 2).sum(axis=1)


class SquaredError(VarianceGoal):
    name = "squared_error"
    label = "negative expected squared error"
    is_a_loss = True

    def criterion(self, jacobian: Floats) -> Criterion:
        return Trace(jacobian)

    def readout(self, prior: Prior) -> Readout:
        return _Variances(Moments(self.targets, prior))
