"""Derivatives with respect to the design."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Floats
from ..model.population.subject import Subject
from ..posterior.scan import warp_of
from ..problem.problem import Problem

_DESIGN_STEP = 1e-5
_STACKED_POINTS = 64


def pointwise_gradient(
    problem: Problem,
    design: Floats,
    value_at: Callable[[Floats], Floats],
    value: Floats | float = 0.0,
    stacks: bool = False,
) -> Floats:
    """(point, factor): derivatives of one value a point, each of which depends on its own point alone.

    If `value_at` takes `stacks` of designs, a small one needs one call, whose fixed cost is most of the work.
    """
    space = problem.space
    derivatives = np.zeros_like(design)
    smooth = [k for k, factor in enumerate(space.factors) if factor.smooth]
    steps = np.maximum(_DESIGN_STEP * warp_of(problem).lengths(design), 4 * np.spacing(np.abs(design)))
    moved = np.tile(design, (len(smooth), 1, 1))
    for copy, k in zip(moved, smooth, strict=True):
        factor = space.factors[k]
        ahead = design[:, k] + steps[:, k]
        top = factor.upper if factor.discrete else factor.floor(ahead)
        copy[:, k] = np.where(ahead <= top, ahead, design[:, k] - steps[:, k])
    together = stacks and not space.has_ties and 0 < len(smooth) * len(design) <= _STACKED_POINTS
    values = [value_at(points) for points in ([np.concatenate(moved)] if together else moved)]
    for copy, there, k in zip(moved, np.reshape(values, (-1, len(design))), smooth, strict=True):
        derivatives[:, k] = (there - value) / (copy[:, k] - design[:, k])
    return derivatives


def gradient_by_arm(
    problem: Problem, design: Floats, subjects: Sequence[Subject], change: Callable[[int, Subject], Floats]
) -> Floats:
    """Given what each observation of an arm adds to the utility, once its subject's points have moved."""

    def by_point(moved: Floats) -> Floats:
        changes = np.zeros(len(design))
        for arm, subject in enumerate(subjects):
            rows = subject.arm_rows
            np.add.at(changes, rows.start + subject.observation_rows, change(arm, subject.moved_to(moved[rows])))
        return changes

    return pointwise_gradient(problem, design, by_point)
