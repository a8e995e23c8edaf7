"""The error that comes of knowing a prior only through a file of draws."""

import math

import numpy as np

from ..arrays import Floats
from ..crew import Arrays
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .estimator import Scoring

_WORTH_A_WARNING = 0.05  # nats
_ROUGH_SPREAD = 1.0  # nats; taken where measuring it would cost solves


def prior_error(study: CheckedStudy, design: Floats, scoring: Scoring, utility: float) -> tuple[float, list[str]]:
    """The luck of the rows and any misfit of their density, and notes. Discrete rows are a table of frequencies."""
    if not study.has_model or not study.prior.row_count:
        return 0.0, []
    rows, estimator, nat = study.prior.rows, scoring.estimator, study.goal.scale(utility)
    assert rows is not None

    def measure() -> Arrays:
        if study.model.solves_in_scores:
            return {"spread": np.array(_ROUGH_SPREAD * nat)}
        spread = estimator.spread_over_prior(study, scoring, design, stream(0, Purpose.CHECK, 18))
        if estimator.is_rough and study.goal.is_information:  # ABC sees little of it: take a normal model's
            count = study.parameter_count
            spread = max(spread, -math.expm1(-2 * utility / count) * (count / 2) ** 0.5)
        return {"spread": np.array(spread)}

    name = f"spread {scoring} {design.tobytes().hex()}"
    error = float(study.model.crew.remember(name, measure, "measuring the prior's error")["spread"]) / rows.worth**0.5
    notes = []
    if estimator.uses_density(study):
        error = math.hypot(error, rows.density.error() * nat)
    if study.prior.is_updated:
        amount = f"{error:.2g} {study.goal.unit}".strip()
        note = f"the updated prior is known through draws, which leave this value uncertain by {amount}."
        return error, [note] if error > _WORTH_A_WARNING * nat else []
    if estimator.uses_density(study):
        notes.append(
            "few rows of prior.draws would fit any one set of results, so a density fitted to them is used. "
            "You need do nothing: it was checked on held-out rows, and the standard error includes its misfit."
        )
    if error > _WORTH_A_WARNING * nat:
        notes.append(
            f"prior.draws is worth about {rows.worth:,.0f} independent rows, which leaves this value uncertain by "
            f"{f'{error:.2g} {study.goal.unit}'.strip()}. Give more draws, and no column that follows from the others."
        )
    return error, notes
