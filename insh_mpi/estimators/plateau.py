"""A classical criterion as it is reported: without the search's ridge, and with the error of its finite differences.

Central differences are taken over ever longer steps. Rounding spoils the short ones and curvature the long ones, so
the value is read where three in a row agree best, and half their range is its error.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..goals.goal import Goal
from .estimability import Estimability

STRETCHES = 2.0 ** np.arange(-2, 6)  # of the steps that scores take
_RUN = 3


class Plateau(NamedTuple):
    known: Estimability
    values: Floats  # for each draw; NaN where the model fails
    error: float  # NaN where the targets cannot be estimated


def _read(goal: Goal, known: Estimability) -> Plateau:
    roots, lost = known.covariance_roots(known.jacobian(goal.targets))
    is_lost = np.asarray(lost.any(axis=1))
    values = np.full(len(roots), np.nan)
    if not known.usable.any() or is_lost[known.usable].mean() > 0.5:
        return Plateau(known, values, np.nan)
    rows = known.usable & ~is_lost
    with np.errstate(all="ignore"):
        values[rows] = goal.of_covariance_root(roots)[rows]
    return Plateau(known, values, np.inf)


def plateau(goal: Goal, stretched: Iterable[Estimability], enough: float) -> Plateau:
    """It stops at the first run that agrees within `enough` nats."""
    readings: list[Plateau] = []
    best = None
    for known in stretched:
        readings.append(_read(goal, known))
        run = readings[-_RUN:]
        if len(run) < _RUN:
            continue
        table = np.array([reading.values for reading in run])
        ranges = np.ptp(table, axis=0) / 2
        if np.isfinite(ranges).any() and (error := float(np.nanmedian(ranges))) < (best.error if best else np.inf):
            best = Plateau(run[1].known, np.median(table, axis=0), error)
            if error <= enough * goal.scale(float(np.nanmedian(best.values))):
                break
    return best or next((reading for reading in readings if np.isnan(reading.error)), readings[0])
