"""Gradient refinement of one design: projected Adam steps, run on whichever rank scores the design."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..crew import checkpoint
from ..design.space import Space

_MOMENTUM, _MEMORY = 0.8, 0.98
_FINAL_RATE = 0.03  # of the first


def refine(
    space: Space, jumps: Floats, design: Floats, gradient: Callable[[Floats], Floats], steps: int, rate: float
) -> Floats:
    """Climb for `steps`, starting with strides of `rate` times each factor's range. No point crosses a jump."""
    position = allowed = space.free(design)
    lower, upper = np.tile(space.lower, (len(position), 1)), np.tile(space.upper, (len(position), 1))
    piece = np.searchsorted(jumps[:, 1], position[:, 0], side="right")
    lower[:, 0], upper[:, 0] = np.r_[space.lower[0], jumps[:, 1]][piece], np.r_[jumps[:, 0], space.upper[0]][piece]
    mean, square = np.zeros_like(position), np.zeros_like(position)
    for step in range(1, steps + 1):
        checkpoint()
        whole = np.concatenate([allowed, space.fixed])
        order = np.lexsort(whole.T[::-1])  # a model may rely on getting its points in order
        slope = gradient(whole[order])[np.argsort(order)[: len(position)]] * space.ranges
        if not np.isfinite(slope).all():
            break
        mean += (1 - _MOMENTUM) * (slope - mean)
        square += (1 - _MEMORY) * (slope**2 - square)
        size = np.sqrt(square / (1 - _MEMORY**step))
        size += 1e-4 * size.max() + 1e-300
        stride = rate * _FINAL_RATE ** ((step / steps) ** 2) * space.ranges
        position = np.clip(position + stride * mean / (1 - _MOMENTUM**step) / size, lower, upper)
        # Projecting in Adam's own metric lets a cluster of points follow the sum of their slopes.
        allowed = _advance(space, allowed, space.project(position[None], weights=size)[0])
        # Between the levels of a stepped factor, the position runs ahead of the design, or it could never move.
        leash = np.array([factor.level_gap for factor in space.factors])
        position = np.clip(position, allowed - leash, allowed + leash)
    return space.complete(allowed)


def _advance(space: Space, start: Floats, goal: Floats) -> Floats:
    """As much of the step as the user's function permits. One blocked point must not hold up the others."""
    if space.permits(goal):
        return goal
    reached = start
    if not space.has_gap:
        for point in range(len(start)):
            trial = reached.copy()
            trial[point] = goal[point]
            reached = trial if space.permits(trial) else reached
    return space.towards(reached, goal)
