"""The [utility] table: what a design is for, and how the user wants it estimated."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError, UnusableOutputError
from ..goals import GOALS, Goal
from ..inputs.functions import UserFunction, at_draw
from ..inputs.table import Table, fold
from ..model.prior import Draws, Prior

UTILITY_KEYS = (
    *("goal", "interest", "quantity", "function"),
    *("estimator", "samples", "inner_samples", "tolerance", "bins", "histogram_range"),
)
MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class UtilityTable:
    goal: Goal
    quantity: UserFunction | None
    function: UserFunction | None
    estimator: str  # checked where the estimators are listed
    samples: int  # 0 where the user leaves it to us, as for the next three
    inner_samples: int
    tolerance: float
    bins: int
    histogram_range: Floats | None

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


def read_utility(table: Table, quantity: UserFunction | None, function: UserFunction | None) -> UtilityTable:
    if function and (extra := [key for key in ("goal", "interest", "quantity", "estimator") if key in table]):
        table.fail(extra[0], "has no meaning beside utility.function. Remove one of them.")
    named = [name for name in GOALS if name != "custom"]
    goal = GOALS["custom" if function else table.choice("goal", named, "information")]
    if quantity and goal.name != "squared_error":
        table.fail("quantity", 'needs goal = "squared_error". Set that, or remove the quantity.')
    if quantity and "interest" in table:
        table.fail("interest", "has no meaning beside utility.quantity. Remove one of them.")
    limits = None
    if "histogram_range" in table:
        flat = np.array(table.get("histogram_range"), dtype=object).ravel()
        numbers = np.array([table.as_number("histogram_range", value) for value in flat])
        if not len(numbers) or len(numbers) % 2 or (numbers[1::2] <= numbers[::2]).any():
            table.fail("histogram_range", "must be [lower, upper], or a list of such pairs, one a parameter.")
        limits = numbers.reshape(-1, 2)
    return UtilityTable(
        goal,
        quantity,
        function,
        fold(str(table.get("estimator", "auto"))),
        table.count("samples", 0, least=1 if function else 2, most=MAX_SAMPLES),
        table.count("inner_samples", 0, least=2, most=MAX_SAMPLES),
        table.number("tolerance", 0.0, positive=True),
        table.count("bins", 0, least=2, most=10_000),
        limits,
    )
