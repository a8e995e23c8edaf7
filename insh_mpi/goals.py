"""What a design is for. A goal names its utility, and knows what a difference in it is worth."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats

_NATS_THAT_MATTER = 0.004  # about 1% of one parameter's variance


@dataclass(frozen=True)
class Goal:
    name: str
    label: str
    unit: str = ""
    is_information: bool = False  # the mutual information of parameters and data
    sums_variances: bool = False
    by_fisher_information: bool = False  # defined by it, so that the Laplace score is exact
    per_nat: float = 0.0  # for a goal on a log scale: how much it rises when one nat is gained

    def efficiency(self, utility: Floats, reference: float, parameters: int) -> Floats:
        """The share of the reference's worth that a utility keeps."""
        if self.per_nat and not self.is_information:
            return np.exp((utility - reference) / parameters)
        if reference < 0 and not self.is_information:
            return reference / np.minimum(utility, -1e-300)
        return utility / reference if reference > 1e-12 else np.ones_like(utility)

    def scale(self, utility: float) -> float:
        """What one nat is worth, about. 0 for a user's utility, which has no natural zero or unit to go by."""
        return abs(utility) if self.sums_variances else self.per_nat

    def small_difference(self, best: float, typical: float) -> float:
        """One that is only just worth a user's notice, given the best utility and a random design's."""
        return _NATS_THAT_MATTER * (self.scale(best) or min(best - typical, abs(best)) / 2)

    def matters(self, best: float, typical: float) -> float:
        """The difference that a search must resolve."""
        return min(self.small_difference(best, typical), 0.01 * abs(best) if self.is_information else np.inf)


_GOALS = (
    Goal("information", "expected information gain", "nats", is_information=True, per_nat=1),
    Goal("squared_error", "negative expected squared error", sums_variances=True),
    Goal("d_optimal", "expected log determinant of the precision", by_fisher_information=True, per_nat=2),
    Goal("a_optimal", "negative expected trace of the covariance", sums_variances=True, by_fisher_information=True),
    Goal("custom", "utility"),
)
GOALS = {goal.name: goal for goal in _GOALS}
