"""The default search's ways of perturbing a design. Each edits a free part, (point, factor), in place."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..design.schedule import Schedule
from ..design.space import Space
from ..design.warp import Warp

_DECADES = 12  # that a draw may reach down, where the model's detail is not known


@dataclass(frozen=True)
class Context:
    schedule: Schedule
    warp: Warp
    rng: np.random.Generator
    step: Floats  # in warped units, for each factor
    mate: Floats
    jumps: Floats

    def stride(self) -> Floats:
        return self.step * self.rng.standard_normal(len(self.schedule.factors))


Move = Callable[[Floats, Context], None]
Weights = dict[Move, float]


def scattered(space: Space, warp: Warp, count: int, rng: np.random.Generator) -> Floats:
    """Free parts to start from. Where detail may be hidden, some are shrunk towards the lower bounds."""
    free = space.scatter(count, rng)
    if space.is_listed or any(unit.schedule.bounds for unit in space.units):  # which say where the detail is
        return free
    if warp.bent:
        free[..., warp.bent] = warp.points(rng.random(free.shape))[..., warp.bent]
    if not warp.scanned:
        shares = 10 ** (-_DECADES * rng.random((count, 1, free.shape[-1])) ** 2.5)
        shares[::2] = shares[::2, :, :1]  # all factors alike
        free = np.where(rng.random((count, 1, 1)) < 0.5, space.lower + shares * (free - space.lower), free)
    return free


def _shift(free: Floats, change: Floats, context: Context) -> None:
    """A stepped factor moves by at least one level, however small the change."""
    free[:] = context.warp.shifted(free, change)
    for k, factor in enumerate(context.schedule.factors):
        if factor.discrete:
            moved = np.clip(free[:, k], factor.lower, factor.upper)
            free[:, k] = np.where(change[:, k] > 0, factor.ceil(moved), factor.floor(moved))


def _some_factors(context: Context) -> Floats:
    along = context.rng.random(len(context.schedule.factors)) < 0.3
    along[context.rng.integers(len(along))] = True
    return along * 1.0


def shift_cluster(free: Floats, context: Context) -> None:
    """Move a point, and any within a random reach of it, together along a few factors."""
    positions = context.warp.positions(free)
    distances = np.abs(positions - positions[context.rng.integers(len(free))]).sum(axis=1)
    reach = np.exp(context.rng.uniform(np.log(0.002), np.log(0.5)))
    _shift(free, (distances <= reach)[:, None] * context.stride() * _some_factors(context), context)


def shift_point(free: Floats, context: Context) -> None:
    moved = np.arange(len(free)) == context.rng.integers(len(free))
    _shift(free, moved[:, None] * context.stride() * _some_factors(context), context)


def rescale(free: Floats, context: Context) -> None:
    """Move a point in proportion to its distance from the lower bound, or from its like in another survivor."""
    rng = context.rng
    point = context.rng.integers(len(free))
    anchor = context.schedule.lower if rng.random() < 0.5 else context.mate[point]
    sizes = 10 ** rng.uniform(-1.5, 0.2) * _some_factors(context) * rng.standard_normal(len(anchor))
    free[point] += (free[point] - anchor) * np.expm1(sizes)


def slide(free: Floats, context: Context) -> None:
    """Move two factors of a point by the same share of their ranges, as along a ridge where they must match."""
    rng = context.rng
    size = free.shape[1]
    point = rng.integers(len(free))
    pair = rng.permutation(size)[:2]
    shares = (free[point] - context.schedule.lower) / context.schedule.ranges
    if size > 2 and rng.random() < 0.7:  # those that match best now
        pair = np.argsort(np.abs(shares - shares[pair[0]]))[:2]
    change = shares[pair].min() * np.expm1(1.5 * rng.standard_normal())
    change += context.step[pair[0]] * rng.standard_normal() / 10
    free[point, pair] += change * context.schedule.ranges[pair]


def move_beside(free: Floats, context: Context) -> None:
    """Put one point next to another: good designs repeat a few sites."""
    mover, host = context.rng.integers(len(free), size=2)
    free[mover] = context.warp.shifted(free[host], 0.1 * context.stride())


def redraw(free: Floats, context: Context) -> None:
    """Draw one point afresh, often onto the boundary or beside a jump, in some or all of its factors."""
    rng = context.rng
    point = rng.integers(len(free))
    if context.jumps.size and rng.random() < 0.3:
        free[point, 0] = rng.choice(context.jumps.ravel())
        return
    size = free.shape[1]
    for k in range(size) if rng.random() < 0.5 else [int(rng.integers(size))]:
        factor = context.schedule.factors[k]
        place = rng.random(1)
        style = rng.random()
        if style < 0.3:
            free[point, k] = factor.lower if place[0] < 0.5 else factor.upper
        elif k in context.warp.bent:
            free[point, k] = context.warp.points(np.full(size, place[0]))[k]
        elif style > 0.9 and not context.warp.scanned:
            free[point, k] = factor.spread(10 ** (-_DECADES * place))[0]
        else:
            # Cubing crowds values near the lower bound, where times and doses have their finest detail.
            free[point, k] = factor.spread(place**3 if style < 0.45 else place)[0]


def exchange(free: Floats, context: Context) -> None:
    """Take the points on one side of a random plane from another survivor."""
    direction = context.rng.standard_normal(free.shape[1])
    count = context.rng.integers(1, max(2, len(free)))
    own, theirs = (np.argsort(context.warp.positions(x) @ direction)[:count] for x in (free, context.mate))
    free[own] = context.mate[theirs]


def blend(free: Floats, context: Context) -> None:
    """Go halfway to another survivor. Where scores are noisy, this averages the luck of both away."""
    free[:] = context.warp.shifted(free, (context.warp.positions(context.mate) - context.warp.positions(free)) / 2)


# With their weights. Gradient refinement does the local moves' work, so where it is possible only the others are used.
LOCAL: Weights = {shift_cluster: 0.45, blend: 0.1}
STRUCTURAL: Weights = {move_beside: 0.2, redraw: 0.15, exchange: 0.1}
UNSCANNED: Weights = {rescale: 0.3, slide: 0.15}  # where the warp may be too coarse, and there are no gradients
SINGLE: Weights = {redraw: 0.6, shift_point: 0.3, move_beside: 0.1}  # each changes one point


def pick(moves: Weights, rng: np.random.Generator) -> Move:
    ticket = rng.random() * sum(moves.values())
    for move, weight in moves.items():
        if (ticket := ticket - weight) < 0:
            return move
    return move
