"""The error that comes of knowing a prior only through a file of draws."""

import math

import numpy as np

from ..arrays import Floats
from ..estimators.estimator import Scoring
from ..executor import Arrays, executor
from ..problem.problem import Problem
from ..seeds import Purpose, stream

_WARNING_THRESHOLD = 0.05  # nats
_ROUGH_SPREAD = 1.0  # nats; taken where measuring it would cost solves


def prior_error(problem: Problem, design: Floats, scoring: Scoring, utility: float) -> tuple[float, list[str]]:
    """The luck of the rows and any misfit of their density, and notes. Discrete rows are a table of frequencies."""
    if not problem.prior.row_count:
        return 0.0, []
    rows = problem.prior.rows
    nat = problem.goal.scale(utility)
    assert rows is not None

    def measure() -> Arrays:
        if problem.model.solves_in_scores:
            return {"spread": np.array(_ROUGH_SPREAD * nat)}
        spread = scoring.estimator.spread_over_prior(problem, scoring, design, stream(0, Purpose.CHECK, 18))
        if scoring.method.is_rough:  # ABC sees little of it
            spread = max(spread, problem.goal.least_spread(utility, problem.prior))
        return {"spread": np.array(spread)}

    name = f"spread {scoring} {design.tobytes().hex()}"
    found = executor().remember(name, measure, "measuring the prior's error")
    error = float(found["spread"]) / rows.effective_size**0.5
    uses_density = scoring.estimator.uses_density(problem, scoring.method)
    if uses_density:
        error = math.hypot(error, rows.density.error() * nat)
    amount = f"{error:.2g} {problem.goal.unit}".strip()
    if problem.prior.is_updated:
        note = f"the updated prior is known through draws, which leave this value uncertain by {amount}."
        return error, [note] if error > _WARNING_THRESHOLD * nat else []
    notes = []
    if uses_density:
        notes.append(
            "few rows of prior.draws would fit any one set of results, so a density fitted to them is used. "
            "You need do nothing: it was checked on held-out rows, and the standard error includes its misfit."
        )
    if error > _WARNING_THRESHOLD * nat:
        notes.append(
            f"prior.draws is worth about {rows.effective_size:,.0f} independent rows, which leaves this value "
            f"uncertain by {amount}. Give more draws, and no column that follows from the others."
        )
    return error, notes
