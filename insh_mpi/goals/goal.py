"""What every goal answers."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..arrays import Floats, transposed
from ..inputs.draws import listed
from ..inputs.functions import UserFunction
from ..inputs.table import Table
from ..model.prior import Draws, Prior
from .criterion import Criterion
from .hypothesis import Test
from .readout import Readout

_NATS_THAT_MATTER = 0.004  # about 1% of one parameter's variance
_LEAST_EIGENVALUE = 1e-15  # of a correlation matrix


@dataclass(frozen=True)
class Goal:
    """This one is the user's own utility, which has no natural zero or unit to go by."""

    quantity: UserFunction | None = None
    prior_information: bool = True
    test: Test | None = None  # whose power is reported

    name = "custom"
    label = "utility"
    unit = ""
    keys: ClassVar[tuple[str, ...]] = ()
    is_a_loss = False  # so that its utility is never above 0
    negligible = -math.inf  # a utility that is as good as nothing
    at_singular = -math.inf  # its value where the targets cannot be estimated
    order = 0  # the power of the sample size by which the utility shrinks; 0 on a log scale

    def scale(self, utility: float) -> float:
        """About how much one nat changes the utility; 0 if that is unknown."""
        return 0.0

    def efficiency(self, utility: Floats, reference: float, prior: Prior) -> Floats:
        """A ratio of gains, or the inverse ratio of losses. NaN where their signs differ, or a 0 would divide."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.divide(reference, utility) if reference < 0 else np.divide(utility, reference)
        return np.where(np.isfinite(ratio) & (ratio >= 0) & (reference != 0), ratio, np.nan)

    def small_difference(self, best: float, typical: float) -> float:
        """One that a user would only just notice, given the best utility and a random design's."""
        return _NATS_THAT_MATTER * (self.scale(best) or min(best - typical, abs(best)) / 2)

    def matters(self, best: float, typical: float) -> float:
        """The difference that a search must resolve."""
        return self.small_difference(best, typical)

    @property
    def is_on_variances(self) -> bool:
        return self.order > 0

    def upper_bound(self, prior: Prior) -> float:
        return math.inf

    def notes(self, prior: Prior) -> list[str]:
        return []

    def require_hope(self, prior: Prior, table: Table) -> None:
        """Refuses a study in which no design could serve this goal."""

    def quantities(self, draws: Draws) -> Floats:
        """(draw, quantity): what `utility.quantity` returns, if it is given."""
        if self.quantity is None:
            return np.empty((len(draws), 0))
        return self.quantity.by_draw(draws.values, len(draws))

    def targets(self, prior: Prior, draws: Draws) -> Floats:
        """(draw, target): the values whose uncertainty counts."""
        return self.quantities(draws) if self.quantity else prior.matrix(draws, prior.interest)

    def reported_values(self, prior: Prior, draws: Draws) -> Floats:
        """(draw, name): all parameters, then any quantities."""
        return np.hstack([prior.matrix(draws), self.quantities(draws)])

    def with_options(self, table: Table) -> "Goal":
        """From its own `keys` in [utility]."""
        return self

    def at(self, prior: Prior, values: Floats) -> "Goal":
        """For draws at which the `targets` have these values, on which a criterion may depend."""
        return self

    def criterion(self, jacobian: Floats) -> Criterion:
        """For normal posteriors, given the derivatives of the `targets`."""
        raise NotImplementedError

    def of_covariance(self, covariance: Floats) -> Floats:
        """The `criterion` from the targets' covariance T Tᵀ, where the precision is the identity."""
        sds = np.sqrt(np.einsum("...ii->...i", covariance))[..., None] + 1e-150
        spectrum, axes = np.linalg.eigh(covariance / sds / transposed(sds))
        return self.of_covariance_root(sds * axes * np.sqrt(np.maximum(spectrum, _LEAST_EIGENVALUE))[..., None, :])

    def of_covariance_root(self, root: Floats) -> Floats:
        """From any C whose C Cᵀ is that covariance. Not squaring it keeps the digits of strongly correlated targets."""
        lower = transposed(np.asarray(np.linalg.qr(transposed(root), mode="r")))
        size = lower.shape[-1]
        return self.criterion(lower).value(np.broadcast_to(np.eye(size), (len(lower), size, size)))

    def readout(self, prior: Prior) -> Readout:
        """For posteriors of any shape."""
        raise NotImplementedError

    def least_spread(self, utility: float, prior: Prior) -> float:
        """The sd over the prior of the utility given the parameters, in a normal linear model with this utility."""
        return 0.0

    def prior_term(self, distances: Floats, prior: Prior) -> Floats | float:
        """What rows of a prior, at these squared Mahalanobis distances, add through the prior's own spread."""
        return 0.0


class FisherGoal(Goal):
    """The prior's mean of a `criterion` of I + Σ⁻¹, for the Fisher information I and the prior covariance Σ."""

    def notes(self, prior: Prior) -> list[str]:
        if discrete := [name for name in prior.interest if name not in prior.smooth_names]:
            return [f"{self.name} needs derivatives, so it takes the discrete {listed(discrete)} as known."]
        return []


class VarianceGoal(Goal):
    """One on the scale of the targets' variances, or of their inverses. Any `quantity` can be its target."""

    order = 1

    def scale(self, utility: float) -> float:
        return abs(utility)
