"""The default search's ways of perturbing a design. Each edits a free part, (point, factor), in place."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..design.space import Space


@dataclass(frozen=True)
class Context:
    space: Space
    rng: np.random.Generator
    step: float  # as a share of each factor's range
    mate: Floats
    jumps: Floats

    def stride(self) -> Floats:
        return self.step * self.space.ranges * self.rng.standard_normal(len(self.space.ranges))


Move = Callable[[Floats, Context], None]
Weights = dict[Move, float]


def _shift(free: Floats, change: Floats, space: Space) -> None:
    """A stepped factor moves by at least one level, however small the change."""
    free += change
    for k, factor in enumerate(space.factors):
        if factor.discrete:
            moved = np.clip(free[:, k], factor.lower, factor.upper)
            free[:, k] = np.where(change[:, k] > 0, factor.ceil(moved), factor.floor(moved))


def shift_cluster(free: Floats, context: Context) -> None:
    """Move a point, and any within a random reach of it, together along a few factors."""
    rng = context.rng
    distances = np.abs((free - free[rng.integers(len(free))]) / context.space.ranges).sum(axis=1)
    reach = np.exp(rng.uniform(np.log(0.002), np.log(0.5)))
    along = rng.random(len(context.space.factors)) < 0.3
    along[rng.integers(len(along))] = True
    _shift(free, (distances <= reach)[:, None] * context.stride() * along, context.space)


def move_beside(free: Floats, context: Context) -> None:
    """Put one point next to another: good designs repeat a few sites."""
    mover, host = context.rng.integers(len(free), size=2)
    free[mover] = free[host] + 0.1 * context.stride()


def redraw(free: Floats, context: Context) -> None:
    """Draw one point afresh, often onto the boundary or beside a jump, in some or all of its factors."""
    rng, space = context.rng, context.space
    point = rng.integers(len(free))
    if context.jumps.size and rng.random() < 0.3:
        free[point, 0] = rng.choice(context.jumps.ravel())
        return
    size = len(space.factors)
    for k in range(size) if rng.random() < 0.5 else [int(rng.integers(size))]:
        factor, place = space.factors[k], rng.random(1)
        style = rng.random()
        if style < 0.3:
            free[point, k] = factor.lower if place[0] < 0.5 else factor.upper
        else:
            # Cubing crowds values near the lower bound, where times and doses have their finest detail.
            free[point, k] = factor.spread(place**3 if style < 0.45 else place)[0]


def exchange(free: Floats, context: Context) -> None:
    """Take the points on one side of a random plane from another survivor."""
    direction = context.rng.standard_normal(free.shape[1]) / context.space.ranges
    count = context.rng.integers(1, max(2, len(free)))
    free[np.argsort(free @ direction)[:count]] = context.mate[np.argsort(context.mate @ direction)[:count]]


def blend(free: Floats, context: Context) -> None:
    """Go halfway to another survivor. Where scores are noisy, this averages the luck of both away."""
    free += (context.mate - free) / 2


# With their weights. Gradient refinement does the local moves' work, so where it is possible only the others are used.
LOCAL: Weights = {shift_cluster: 0.45, blend: 0.1}
STRUCTURAL: Weights = {move_beside: 0.2, redraw: 0.15, exchange: 0.1}


def pick(moves: Weights, rng: np.random.Generator) -> Move:
    ticket = rng.random() * sum(moves.values())
    for move, weight in moves.items():
        if (ticket := ticket - weight) < 0:
            return move
    return move
