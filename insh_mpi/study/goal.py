"""The [utility] table: what a design is for, and how the user wants it estimated."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import InputError, UnusableOutputError
from ..inputs.functions import UserFunction, describe_inputs, draw_at
from ..inputs.table import Table
from ..model.prior import Draws, Prior

UTILITY_KEYS = (
    *("goal", "interest", "quantity", "function"),
    *("estimator", "samples", "inner_samples", "tolerance", "bins", "histogram_range"),
)
ESTIMATORS = ("auto", "exact", "quadrature", "quasi", "importance", "laplace", "nested", "abc")
MAX_SAMPLES = 10_000_000
_GOALS = ("information", "squared_error", "d_optimal", "a_optimal")


@dataclass(frozen=True)
class Goal:
    kind: str
    quantity: UserFunction | None
    function: UserFunction | None
    estimator: str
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
            inputs = describe_inputs(draw_at(draws.values, int(np.argwhere(~np.isfinite(targets))[0, 0])))
            raise UnusableOutputError(f"{self.quantity.where} returned NaN or infinity. Correct it.\n  at {inputs}")
        return targets


def efficiency(kind: str, utility: Floats, reference: float, parameters: int) -> Floats:
    """The share of the reference's worth that a utility keeps."""
    if kind == "d_optimal":
        return np.exp((utility - reference) / parameters)
    if reference < 0 and kind != "information":
        return reference / np.minimum(utility, -1e-300)
    return utility / reference if reference > 1e-12 else np.ones_like(utility)


def read_goal(table: Table, quantity: UserFunction | None, function: UserFunction | None) -> Goal:
    if function and (extra := [key for key in ("goal", "interest", "quantity", "estimator") if key in table]):
        table.fail(extra[0], "has no meaning beside utility.function. Remove one of them.")
    kind = "custom" if function else table.choice("goal", _GOALS, "information")
    if quantity and kind != "squared_error":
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
    return Goal(
        kind,
        quantity,
        function,
        table.choice("estimator", ESTIMATORS, "auto"),
        table.count("samples", 0, least=1 if function else 2, most=MAX_SAMPLES),
        table.count("inner_samples", 0, least=2, most=MAX_SAMPLES),
        table.number("tolerance", 0.0, positive=True),
        table.count("bins", 0, least=2, most=10_000),
        limits,
    )
