"""A classical criterion as it is reported: without the search's ridge, and with the error of its finite differences.

Central differences are taken over ever longer steps. Rounding spoils the short ones and curvature the long ones, so
the value is read where three in a row agree best, and half their range is its error. That is never less than the
rounding that the shorter steps have shown.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..problem.problem import Problem
from .estimability import Estimability, Targets

_RUN = 3
_UNRESOLVED = 2  # ratio of the sds in a run, past which the matrix's own error has set them, and not the data


class Plateau(NamedTuple):
    run: list[Estimability]
    values: Floats  # for each draw; NaN where the model fails or the matrix is singular
    error: float
    can_be_singular: bool

    @property
    def fails(self) -> bool:
        return not all(known.usable.any() for known in self.run)

    def sds(self, targets: Targets | None = None) -> Floats:
        """By default of the continuous parameters. Infinite for what cannot be estimated."""
        table = np.array([known.sds(targets) for known in self.run])
        is_unresolved = (table.max(axis=0) > _UNRESOLVED * table.min(axis=0)) & self.can_be_singular
        return np.where(is_unresolved, np.inf, np.median(table, axis=0))


@np.errstate(all="ignore")
def _values(problem: Problem, known: Estimability) -> Floats:
    goal = problem.goal
    roots, lost = known.covariance_roots(goal.targets)
    values = np.full(len(roots), np.nan)
    rows = known.usable & ~lost.any(axis=1)
    values[rows] = goal.at(problem.prior, known.values(goal.targets)[rows]).of_covariance_root(roots[rows])
    return values


def _rounding(knowns: list[Estimability], values: list[Floats]) -> float:
    """The error at a stretch of 1, if it falls as the step grows. Three steps alone can agree by luck."""
    stretches = np.array([known.stretch for known in knowns[:-1]])
    changes = np.diff(values, axis=0) * stretches[:, None]
    usable = np.isfinite(changes)
    squares = np.where(usable, changes**2, 0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    return float(np.median(squares)) ** 0.5


def plateau(problem: Problem, stretched: Iterable[Estimability], enough: float) -> Plateau:
    """It stops at the first run that agrees within `enough` nats. If none has values, the first is returned."""
    goal = problem.goal
    knowns = []
    values = []
    runs = []
    for known in stretched:
        knowns.append(known)
        values.append(_values(problem, known))
        if len(knowns) < _RUN:
            continue
        table = np.array(values[-_RUN:])
        whole = table[:, np.isfinite(table).all(axis=0)]
        has_values = 2 * whole.shape[1] >= max(known.usable.sum(), 1)
        error = np.inf
        if has_values:
            error = max(float(np.median(np.ptp(whole, axis=0))) / 2, _rounding(knowns, values) / knowns[-2].stretch)
        runs.append(Plateau(knowns[-_RUN:], np.median(table, axis=0), error, problem.has_flat_prior))
        if has_values and error <= enough * goal.scale(float(np.median(whole))):
            break
    return min(runs, key=lambda run: run.error)
