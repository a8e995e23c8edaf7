"""The test that a trial is to be analysed by: Wald's for a difference, or two one-sided ones for equivalence."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Flags, Floats

QUANTITY = "quantity"  # as the tested parameter's name
_BELOW_NO_POWER = 1e-9  # share of the formula that is kept where it is negative, to keep hopeless designs in order


class Test(NamedTuple):
    parameter: str  # empty for a multiple contrast test, which `assess/contrasts.py` works out
    alpha: float
    null: float = 0.0
    limits: tuple[float, ...] = ()  # of equivalence

    @property
    def critical(self) -> float:
        return float(special.ndtri(1 - (self.alpha if self.limits else self.alpha / 2)))

    def _margins(self, values: Floats) -> tuple[Floats, Floats]:
        """By which the values pass each of the two one-sided nulls."""
        if self.limits:
            return values - self.limits[0], self.limits[1] - values
        return values - self.null, self.null - values

    def power(self, values: Floats, errors: Floats) -> Floats:
        """Of a normal estimate with a known standard error: Σ Φ(margin / error − z), less 1 for equivalence."""
        either = np.sum([special.ndtr(x / errors - self.critical) for x in self._margins(values)], axis=0)
        return np.maximum(either - 1, _BELOW_NO_POWER * either) if self.limits else either

    def rejects(self, estimates: Floats, errors: Floats) -> Flags:
        first, second = (margin > self.critical * errors for margin in self._margins(estimates))
        return first & second if self.limits else first | second

    def holds_null(self, values: Floats) -> Flags:
        return ~self.rejects(values, np.zeros(1))

    def __str__(self) -> str:
        level = f"{100 * self.alpha:g}%"
        if not self.parameter:
            return f"the one-sided multiple contrast test at {level}"
        if self.limits:
            lower, upper = self.limits
            return f"two one-sided {level} tests that {self.parameter} lies between {lower:g} and {upper:g}"
        return f"the two-sided {level} test of {self.parameter} = {self.null:g}"
