"""Angles whose posterior lies across the seam of their range, such as a phase near 0 = 2π."""

import math

import numpy as np

from ..arrays import Floats
from ..model.prior import Prior
from ..problem.problem import Problem, per_problem
from ..quasi_random import normals
from ..seeds import Purpose, stream

_DRAWS = 4096
_FULL_TURNS = (2 * math.pi, 360.0)
_NARROWER = 0.5  # the sd on the circle, as a share of that on the line
_SEAM = 0.5  # sds on the circle, within which the draws must come to meet


def _draws(prior: Prior) -> dict[str, Floats]:
    return prior.draws(normals(_DRAWS, prior.size, stream(0, Purpose.CHECK, 55), quasi=True)).values


@per_problem
def wrapped_notes(problem: Problem) -> list[str]:
    """The range is the first prior's. A fit's draws do not say theirs, so they must span a full turn."""
    prior = problem.prior
    if prior.rows is None:
        return []
    first = _draws(problem.first_prior)
    now = _draws(prior)
    notes = []
    for name in prior.rows.smooth_names:
        values = now[name]
        turn = np.ptp(first[name])
        if not prior.is_updated and not np.isclose(turn, _FULL_TURNS, rtol=0.01).any():
            continue
        phasors = np.exp(2j * np.pi * values / turn)
        sd = np.angle(phasors / phasors.mean()).std() * turn / (2 * np.pi)
        if sd < _NARROWER * values.std() and turn - np.ptp(values) < _SEAM * sd:
            notes.append(
                f"The posterior of {name} lies at both ends of its range. If it is an angle, its mean, sds and squared "
                f"error mislead: its sd on the circle is {sd:.2g}, not {values.std():.3g}. "
                "Shift its range by half a turn, so that the posterior lies in the middle."
            )
    return notes
