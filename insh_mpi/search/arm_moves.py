"""Changes to what several points have in common: an arm's subjects and settings, and values that the arms share."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..design.space import Space
from ..design.warp import Warp
from ..executor import checkpoint

_TRANSFERS = 0.25
_SWAPS = 0.05  # shares of all moves
_VALUES_TRIED = 6  # for one coordinate, beside its bounds
_MOST_SWEPT = 24  # coordinates in one refinement
_MOST_TRANSFERS = 40

Score = Callable[[Floats], float]  # of a free part; -inf if it is refused or fails


def move_between_arms(space: Space, free: Floats, step: float, rng: np.random.Generator) -> bool:
    """Now and then, in place: hand subjects from one arm to another, or swap two arms of fixed sizes."""
    if len(space.arms) < 2:
        return False
    giver, taker = rng.permutation(len(space.arms))[:2]
    if space.allocation and rng.random() < _TRANSFERS:
        changes = np.zeros(len(space.arms))
        changes[[giver, taker]] = np.ceil(step * space.allocation.subjects) * np.array([-1, 1])
        free[:] = _resized(space, free, changes)
        return True
    if space.has_unequal_sizes and space.arm_kinds[giver] == space.arm_kinds[taker] and rng.random() < _SWAPS:
        points = space.factor_values(free)
        one = space.arms[giver]
        other = space.arms[taker]
        points[np.r_[one, other]] = points[np.r_[other, one]]
        return True
    return False


def _resized(space: Space, free: Floats, changes: Floats) -> Floats:
    """With so many more subjects in each arm."""
    return space.with_subjects(free, space.subjects_of(free) + changes[space.arm_of])


def swept(space: Space, warp: Warp, free: Floats, every: bool, score: Score, rng: np.random.Generator) -> Floats:
    """Each tied coordinate in turn, or `every` one, takes the best of a few values across its range."""
    columns = [k for k in space.factor_columns if every or space.per_arm[k] or space.shared[k]]
    tied = [(point, k) for point, k in space.coordinates if k in columns]
    best = score(free)
    for point, k in rng.permutation(np.array(tied, int).reshape(-1, 2))[:_MOST_SWEPT].tolist():
        positions = np.r_[0, (np.arange(_VALUES_TRIED) + rng.random()) / _VALUES_TRIED, 1]
        values = np.r_[warp.points(np.outer(positions, np.ones(len(space.factors))))[:, k], rng.choice(free[:, k], 2)]
        allowed = space.values_for(free, point, k)
        if space.has_holds or space.is_listed:  # its own range is not the factor's
            values = np.r_[allowed.spread(positions[1:-1]), allowed.lower, allowed.upper, values[-2:]]
        if allowed.discrete:
            values = np.r_[values, free[point, k] + allowed.level_gap * np.array([-1, 1])]
        start = free
        for value in np.setdiff1d(allowed.snap(values), free[point, k]).tolist():
            checkpoint()
            trial = space.with_value(start, point, k, value)
            if (reached := score(trial)) > best:
                free = trial
                best = reached
    return free


def reallocated(space: Space, free: Floats, score: Callable[[Floats], float]) -> Floats:
    """Ever smaller groups go from the arm that misses them least to where they gain most. A score is of sizes."""
    allocation = space.allocation
    assert allocation is not None
    sizes = space.arm_subjects(free)
    best = score(sizes)
    group = max(1, allocation.subjects // (4 * allocation.is_chosen.sum()))
    for _ in range(_MOST_TRANSFERS):
        checkpoint()
        steps = group * np.eye(len(space.arms))
        gains, losses = np.full((2, len(steps)), -np.inf)
        for arm in np.flatnonzero(allocation.is_chosen):
            gains[arm] = score(sizes + steps[arm])
            if sizes[arm] - group >= allocation.lower[arm]:
                losses[arm] = score(sizes - steps[arm])
        pairs = ((gains - best) / allocation.prices)[:, None] + (losses - best) / allocation.prices
        pairs = np.where(np.eye(len(steps), dtype=bool) | np.isnan(pairs), -np.inf, pairs)
        taker, giver = np.unravel_index(pairs.argmax(), pairs.shape)
        wanted = allocation.nearest(sizes + steps[taker], np.where(np.arange(len(sizes)) == giver, 1, 1e-9))
        trial = _resized(space, free, wanted - sizes)
        if pairs.max() > -np.inf and space.permits(trial) and (reached := score(wanted)) > best:
            free = trial
            sizes = wanted
            best = reached
        elif not (group := group // 2):
            break
    return free
