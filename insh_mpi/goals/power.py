"""The power of a test. Over a prior, its mean is the assurance (O'Hagan, Stevens and Campbell 2005)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from ..arrays import Floats, transposed
from ..inputs.table import Table
from ..model.prior import Draws, Prior
from .a_optimal import Trace
from .criterion import Criterion, rank_one_updates
from .goal import FisherGoal
from .hypothesis import QUANTITY

_DRAWS = 256
_STEP = 1e-5  # relative, of the variance
_RESOLVED = 1e-9  # distance from 0 or 1, within which powers count as the same


class OfVariance(Criterion):
    """A function of the variance v = T M⁻¹ Tᵀ of one target, which takes v as (draw, candidate)."""

    def __init__(self, jacobian: Floats, function: Callable[[Floats], Floats]) -> None:
        super().__init__(jacobian)
        self._function = function
        self._trace = Trace(jacobian)

    def _variances(self, precision: Floats) -> Floats:
        return np.maximum(-self._trace.value(precision)[:, None], 1e-300)

    def value(self, precision: Floats) -> Floats:
        return self._function(self._variances(precision))[:, 0]

    def gradient(self, precision: Floats) -> Floats:
        variances = self._variances(precision)
        fall = self._function(variances * (1 - _STEP)) - self._function(variances * (1 + _STEP))
        return (fall / (2 * _STEP * variances))[..., None] * self._trace.gradient(precision)

    def gains(self, precision: Floats, channels: Sequence[Floats]) -> Floats:
        before = after = self._variances(precision)
        for pulls, size in rank_one_updates(precision, channels):
            after = after - transposed(self.jacobian @ pulls)[..., 0] ** 2 / size
        return (self._function(np.maximum(after, 1e-15 * before)) - self._function(before)).mean(axis=0)


@dataclass(frozen=True)
class Power(FisherGoal):
    """The test sees only the data, and any earlier study's, so the prior adds no precision."""

    prior_information: bool = False
    values: Floats = field(default_factory=lambda: np.zeros((1, 1)))  # of the target, at each draw

    name = "power"
    label = "power"
    at_singular = 0.0

    def with_options(self, table: Table) -> "Power":
        test = table.get("test", example='{ parameter = "name", null = 0, alpha = 0.05 }')
        if self.prior_information:
            table.fail("prior_information", "cannot be true for power, since the test uses no prior. Remove it.")
        if "contrasts" in Table(test, table.origin, "utility.test"):
            table.fail("test.contrasts", 'can only be reported. Search with goal = "d_optimal", or test a parameter.')
        return self

    def scale(self, utility: float) -> float:
        """Power Φ(δ − z) rises by δ φ(δ − z) for one nat, by which the standard error falls e-fold."""
        assert self.test is not None
        score = float(special.ndtri(np.clip(utility, _RESOLVED, 1 - _RESOLVED)))
        return max(score + self.test.critical, 1) * float(np.exp(-0.5 * score**2)) / (2 * np.pi) ** 0.5

    def upper_bound(self, prior: Prior) -> float:
        return 1.0

    def notes(self, prior: Prior) -> list[str]:
        return []

    def require_hope(self, prior: Prior, table: Table) -> None:
        assert self.test is not None
        values = self.targets(prior, prior.sample(_DRAWS, np.random.default_rng(0)))
        if values.shape[1] > 1:
            table.fail("utility.quantity", f"gives {values.shape[1]} values, and a test takes one. Return one.")
        if self.test.holds_null(values).all():
            table.fail(
                "utility.test",
                f"has its null hypothesis true at the study's own value of {self.test.parameter}, so no size gives a "
                f"power above {self.test.alpha:g}. Plan for a value that the test should detect.",
            )

    def targets(self, prior: Prior, draws: Draws) -> Floats:
        assert self.test is not None
        is_quantity = self.test.parameter == QUANTITY and self.quantity
        return self.quantities(draws) if is_quantity else draws.values[self.test.parameter]

    def at(self, prior: Prior, values: Floats) -> "Power":
        return replace(self, values=values)

    def criterion(self, jacobian: Floats) -> Criterion:
        test = self.test
        assert test is not None
        return OfVariance(jacobian, lambda variances: test.power(self.values, np.sqrt(variances)))
