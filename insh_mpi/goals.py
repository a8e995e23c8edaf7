"""What a design is for. A goal names its utility, and knows what a difference in it is worth."""

import numpy as np

from .arrays import Floats

_NATS_THAT_MATTER = 0.004  # about 1% of one parameter's variance


class Goal:
    """A loss, negated, unless a subclass says otherwise."""

    name: str
    label: str
    unit = ""
    is_information = False  # the mutual information of parameters and data
    sums_variances = False
    by_fisher_information = False  # defined by it, so that the Laplace score is exact
    has_scale = True  # false where we can only guess what difference matters

    def efficiency(self, utility: Floats, reference: float, parameters: int) -> Floats:
        """The share of the reference's worth that a utility keeps."""
        if reference < 0 and not self.is_information:
            return reference / np.minimum(utility, -1e-300)
        return utility / reference if reference > 1e-12 else np.ones_like(utility)

    def small_difference(self, best: float, typical: float) -> float:
        """A difference that is only just worth a user's notice, given the best utility and a random design's."""
        return _NATS_THAT_MATTER * abs(best)

    def matters(self, best: float, typical: float) -> float:
        """The difference that a search must resolve."""
        return self.small_difference(best, typical)


class _Information(Goal):
    name, label, unit = "information", "expected information gain", "nats"
    is_information = True

    def small_difference(self, best: float, typical: float) -> float:
        return _NATS_THAT_MATTER

    def matters(self, best: float, typical: float) -> float:
        return min(_NATS_THAT_MATTER, 0.01 * abs(best))


class _SquaredError(Goal):
    name, label = "squared_error", "negative expected squared error"
    sums_variances = True


class _DOptimal(Goal):
    name, label = "d_optimal", "expected log determinant of the precision"
    by_fisher_information = True

    def efficiency(self, utility: Floats, reference: float, parameters: int) -> Floats:
        return np.exp((utility - reference) / parameters)

    def small_difference(self, best: float, typical: float) -> float:
        return 2 * _NATS_THAT_MATTER


class _AOptimal(Goal):
    name, label = "a_optimal", "negative expected trace of the covariance"
    sums_variances = by_fisher_information = True


class _Custom(Goal):
    name, label = "custom", "utility"
    has_scale = False

    def small_difference(self, best: float, typical: float) -> float:
        return _NATS_THAT_MATTER * min(best - typical, abs(best)) / 2


GOALS = {goal.name: goal for goal in (_Information(), _SquaredError(), _DOptimal(), _AOptimal(), _Custom())}
