"""What follows from a difference between a stand-in's utility and the real model's."""

from ..goals.goal import Goal

ROUGH_STAND_IN = 0.05  # nats
_SIGNIFICANT = 2  # standard errors


def beyond_noise(difference: float, error: float) -> float:
    """The non-negative garrote, d (1 − (2 e / d)²)₊: a noisy check leaves the stand-in's value as it is."""
    if abs(difference) <= _SIGNIFICANT * error:
        return 0.0
    return difference - (_SIGNIFICANT * error) ** 2 / difference


def rough_stand_in(goal: Goal, shift: float, error: float) -> str:
    amount = f"{-shift:+.2g} ± {error:.2g} {goal.unit}".strip()
    return (
        "the stand-in follows the model only roughly at this design. Checked on the model itself, its value was off "
        f"by {amount}, which is corrected for and in the standard error. The design may be as much short of the best. "
        "With model.interpolate = false, the search uses the model itself, slowly."
    )
