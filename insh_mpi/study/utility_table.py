"""The [utility] table: what a design is for, and how the user wants it estimated."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError, UnusableOutputError
from ..goals import GOALS
from ..inputs.functions import UserFunction, at_draw
from ..inputs.table import Table, fold
from ..model.prior import Draws, Prior

UTILITY_KEYS = (
    *("goal", "interest", "quantity", "function", "prior_information"),
    *("estimator", "samples", "inner_samples", "tolerance", "bins", "histogram_range"),
)
MAX_SAMPLES = 10_000_000


class UtilityTable:
    def __init__(self, table: Table, quantity: UserFunction | None, function: UserFunction | None) -> None:
        if function and (extra := [key for key in ("goal", "interest", "quantity", "estimator") if key in table]):
            table.fail(extra[0], "has no meaning beside utility.function. Remove one of them.")
        if fold(str(table.get("goal", ""))) == "c_optimal":
            table.fail("goal", 'is c_optimal. Write goal = "a_optimal", with quantity = "model.py:name" or interest.')
        named = [name for name in GOALS if name != "custom"]
        self.goal = GOALS["custom" if function else table.choice("goal", named, "information")]
        if quantity and not self.goal.sums_variances:
            table.fail("quantity", 'needs goal = "squared_error" or "a_optimal". Set one, or remove the quantity.')
        self._table, self.prior_information = table, table.flag("prior_information", True)
        if not self.prior_information and not self.goal.by_fisher_information:
            table.fail("prior_information", 'needs goal = "d_optimal" or "a_optimal". Set one, or remove this key.')
        if quantity and "interest" in table:
            table.fail("interest", "has no meaning beside utility.quantity. Remove one of them.")
        self.quantity, self.function = quantity, function
        self.estimator = fold(str(table.get("estimator", "auto")))  # checked where the estimators are listed
        # 0 or empty where the user leaves them to us.
        self.samples = table.count("samples", 0, least=1 if function else 2, most=MAX_SAMPLES)
        self.inner_samples = table.count("inner_samples", 0, least=2, most=MAX_SAMPLES)
        self.tolerance = table.number("tolerance", 0.0, positive=True)
        self.bins = table.count("bins", 0, least=2, most=10_000)
        flat = np.array(table.items("histogram_range"), dtype=object).ravel()
        limits = np.array([table.as_number("histogram_range", value) for value in flat])
        if len(limits) % 2 or (limits[1::2] <= limits[::2]).any():
            table.fail("histogram_range", "must be [lower, upper], or a list of such pairs, one a parameter.")
        self.histogram_range = limits.reshape(-1, 2)

    def check_nominal(self, prior: Prior) -> None:
        if prior.nominal and not self.goal.by_fisher_information:
            self._table.fail(
                "goal",
                f"is {self.goal.name}, which needs a distribution for the nominal {next(iter(prior.nominal))}. "
                'Give it one, or set goal = "d_optimal" or "a_optimal".',
            )

    def targets(self, prior: Prior, draws: Draws) -> Floats:
        """(draw, target): the quantities whose squared error counts."""
        if self.quantity is None:
            return prior.matrix(draws)[:, : len(prior.interest)]
        result = self.quantity({}, draws.values)
        parts = [self.quantity.numbers(x) for x in (result if isinstance(result, tuple | list) else [result])]
        if any(part.ndim == 0 or len(part) != len(draws) for part in parts):
            raise InputError(f"{self.quantity.where} must return one value a draw, or a tuple of such arrays.")
        targets = np.hstack([part.reshape(len(draws), -1) for part in parts])
        if not np.isfinite(targets).all():
            place = at_draw(draws.values, int(np.argwhere(~np.isfinite(targets))[0, 0]), {})
            raise UnusableOutputError(f"{self.quantity.where} returned NaN or infinity. Correct it.{place}")
        return targets
