"""Changes to what several points have in common: an arm's subjects and settings, and values that the arms share."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..design.arms import SUBJECTS_COLUMN, Arms
from ..design.space import Space
from ..design.warp import Warp
from ..executor import checkpoint

_TRANSFERS, _SWAPS = 0.25, 0.05  # shares of all moves
_VALUES_TRIED = 6  # for one coordinate, beside its bounds
_MOST_SWEPT = 24  # coordinates in one refinement
_MOST_TRANSFERS = 40

Score = Callable[[Floats], float]  # of a free part; -inf if it is refused or fails


def move_between_arms(space: Space, free: Floats, step: float, rng: np.random.Generator) -> bool:
    """Now and then, in place: hand subjects from one arm to another, or swap two arms of fixed sizes."""
    if not isinstance(space, Arms) or space.layout.arms < 2:
        return False
    arms, (giver, taker) = space.by_arm(free), rng.permutation(space.layout.arms)[:2]
    if space.total_subjects and rng.random() < _TRANSFERS:
        moved = np.ceil(step * space.total_subjects)
        arms[[giver, taker], :, SUBJECTS_COLUMN] += [[-moved], [moved]]
        return True
    if np.ptp(space.layout.sizes) and rng.random() < _SWAPS:
        arms[[giver, taker], :, space.first :] = arms[[taker, giver], :, space.first :]
        return True
    return False


def swept(space: Arms, warp: Warp, free: Floats, every: bool, score: Score, rng: np.random.Generator) -> Floats:
    """Each tied coordinate in turn, or `every` one, takes the best of a few values across its range."""
    tied = [
        (point, k)
        for point, k in space.coordinates
        if space.per_arm[k] or space.shared[k] or (every and k >= space.first)
    ]
    best = score(free)
    for point, k in rng.permutation(np.array(tied, int).reshape(-1, 2))[:_MOST_SWEPT].tolist():
        positions = np.r_[0, (np.arange(_VALUES_TRIED) + rng.random()) / _VALUES_TRIED, 1]
        values = np.r_[warp.points(np.outer(positions, np.ones(len(space.factors))))[:, k], rng.choice(free[:, k], 2)]
        start = free
        for value in np.unique(space.values_for(free, point, k).snap(values)).tolist():
            checkpoint()
            trial = space.with_value(start, point, k, value)
            if (reached := score(trial)) > best:
                free, best = trial, reached
    return free


def reallocated(space: Arms, free: Floats, score: Score) -> Floats:
    """Subjects go from the arm that misses them least to the one that gains most, in ever smaller groups."""
    best, group = score(free), max(1, space.total_subjects // (4 * space.layout.arms))

    def changed(changes: Floats) -> Floats:
        trial = free.copy()
        space.by_arm(trial)[..., SUBJECTS_COLUMN] += changes[:, None]
        return trial

    for _ in range(_MOST_TRANSFERS):
        checkpoint()
        steps, sizes = group * np.eye(space.layout.arms), space.by_arm(free)[:, 0, SUBJECTS_COLUMN]
        gains = np.array([score(changed(step)) for step in steps])
        losses = [score(changed(-step)) if size > group else -np.inf for step, size in zip(steps, sizes, strict=True)]
        pairs = np.where(np.eye(len(steps), dtype=bool), -np.inf, gains[:, None] + losses)
        taker, giver = np.unravel_index(pairs.argmax(), pairs.shape)
        trial = changed(steps[taker] - steps[giver])
        if pairs.max() > -np.inf and space.permits(trial) and (reached := score(trial)) > best:
            free, best = trial, reached
        elif not (group := group // 2):
            break
    return free
