"""The [utility] table: what a design is for, and how the user wants it estimated."""

from dataclasses import replace

import numpy as np

from ..estimators.custom import CUSTOM
from ..goals import GOALS
from ..goals.goal import Goal
from ..goals.hypothesis import QUANTITY, Test
from ..inputs.functions import UserFunction
from ..inputs.table import Table, fold
from ..model.prior import Prior
from ..problem.request import Request
from .choice import estimator_names

UTILITY_KEYS = (
    *("goal", "interest", "quantity", "function", "prior_information", "test"),
    *(key for goal in GOALS.values() for key in goal.keys),
    *("estimator", "samples", "inner_samples", "tolerance", "bins", "histogram_range"),
)
_MAX_SAMPLES = 10_000_000


def read_goal(table: Table, quantity: UserFunction | None) -> Goal:
    if "function" in table and (
        extra := [key for key in ("goal", "interest", "quantity", "estimator", "test") if key in table]
    ):
        table.fail(extra[0], "has no meaning beside utility.function. Remove one of them.")
    if fold(str(table.get("goal", ""))) == "c_optimal":
        table.fail("goal", 'is c_optimal. Write goal = "a_optimal", with quantity = "model.py:name" or interest.')
    named = [name for name in GOALS if name != Goal.name]
    goal = GOALS[Goal.name if "function" in table else table.choice("goal", named, "information")]
    for other in GOALS.values():
        for key in set(other.keys) - set(goal.keys):
            if key in table:
                table.fail(key, f'belongs to goal = "{other.name}". Set that, or remove this key.')
    with_prior = table.flag("prior_information", goal.prior_information)
    return replace(goal, quantity=quantity, prior_information=with_prior).with_options(table)


def read_test(utility: Table, goal: Goal, prior: Prior) -> Test | None:
    if "test" not in utility:
        return None
    table = utility.table("test").allow("parameter", "null", "alpha", "equivalence", "contrasts")
    if table.flag("contrasts", False):
        return Test("", table.allow("contrasts", "alpha").number("alpha", 0.025, positive=True, most=0.5))
    names = [*prior.smooth_names, *[QUANTITY] * bool(goal.quantity)]
    given = table.get("parameter", example='"name"')
    parameter = table.as_name("parameter", given, names, "a continuous parameter that is estimated")
    limits = table.numbers("equivalence")
    if limits and (len(limits) != 2 or limits[0] >= limits[1]):
        table.fail("equivalence", "must be a lower and an upper limit, such as [-0.223, 0.223].")
    if limits and "null" in table:
        table.fail("null", "has no meaning beside equivalence, whose limits are the nulls. Remove one of them.")
    return Test(parameter, table.number("alpha", 0.05, positive=True, most=0.5), table.number("null", 0.0), limits)


def read_request(table: Table) -> Request:
    flat = np.array(table.items("histogram_range"), dtype=object).ravel()
    limits = np.array([table.as_number("histogram_range", value) for value in flat])
    if len(limits) % 2 or (limits[1::2] <= limits[::2]).any():
        table.fail("histogram_range", "must be [lower, upper], or a list of such pairs, one a parameter.")
    return Request(
        table.choice("estimator", ["auto", *(name for name in estimator_names() if name != CUSTOM.name)], "auto"),
        table.count("samples", 0, least=1 if "function" in table else 2, most=_MAX_SAMPLES),
        table.count("inner_samples", 0, least=2, most=_MAX_SAMPLES),
        table.number("tolerance", 0.0, positive=True),
        table.count("bins", 0, least=2, most=10_000),
        limits.reshape(-1, 2),
    )
