"""Noticing a `feasible` rule that leaves the search no room to move."""

import numpy as np

from ..arrays import Floats
from ..design.space import Space
from ..design.warp import Warp
from ..seeds import Purpose, stream

_TRIES = 60
_STEP = 0.03  # in warped units
_NEARLY_NONE = 0.05


def blocked_factors(space: Space, warp: Warp, designs: Floats) -> list[str]:
    """Those in which one point of these allowed designs can almost never take a small step."""
    rng = stream(0, Purpose.CHECK, 22)
    blocked = []
    for k in space.factor_columns if space.rule else ():
        permitted = []
        for free in space.free(designs)[rng.integers(len(designs), size=_TRIES)]:
            change = np.zeros_like(free)
            point = rng.integers(len(free))
            level = space.factors[k].level_gap / space.ranges[k]
            change[point, k] = _STEP * rng.standard_normal() + level * rng.choice([-1, 1])
            moved = space.project(space.tied(warp.shifted(free, change), free)[None])[0]
            if (moved != free).any():
                permitted.append(space.permits(moved))
        if permitted and np.mean(permitted) < _NEARLY_NONE:
            blocked.append(space.names[k])
    return blocked
