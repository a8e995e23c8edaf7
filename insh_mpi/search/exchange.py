"""Exchanging each point of a design for the best of many candidates (after Fedorov 1972)."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats, Ints, distinct_rows
from ..design.schedule import Schedule, in_order
from ..design.space import Space
from ..design.warp import Warp
from ..estimators.exchanges import Gains
from ..executor import checkpoint
from .boundary import within_rule

_CANDIDATES_A_FACTOR = 96
_MOST_CANDIDATES = 256
_MOST_CORNERS = 243
_MOST_LISTED = 8192
_SAMPLED = 1024
_NEARBY = 24
_LEVELS = 32  # of one factor, that are tried at once
_MOST_ROUNDS = 200
_FIRST_TEMPERATURE = 0.008  # as a share of a point's gain
MOST_LEVELS = 2000
_RULE_TRIES = 8
_LEAST_GAIN = 1e-4  # relative to the best candidate's


def candidate_points(space: Space, warp: Warp, jumps: Floats, design: Floats, rng: np.random.Generator) -> Floats:
    """The design's own points; then corners and centres, random points, its points with one factor redrawn, and
    the nearest places to its points that a gap allows. Each schedule has its own, with its arm's settings.
    Under a rule on single points, there are more with extreme values, and the refused ones go to its boundary.
    """
    if space.is_listed:
        return _from_the_list(space, design, rng)
    parts = [design]
    own_warp = warp.of_columns(space.factor_columns)
    for unit in space.units_of(design):
        rows = unit.rows
        schedule = unit.schedule
        own = _for_one_schedule(schedule, own_warp, jumps, unit.points(design), rng)
        if schedule.bounds:
            inside = schedule.scatter(math.ceil(_MOST_CANDIDATES / schedule.points), rng)
            own = np.vstack([own, schedule.bounds.lower, schedule.bounds.upper, *inside])
        if space.point_rule:
            own = np.vstack([own, schedule.snapped(schedule.at_extremes(own[:_MOST_CANDIDATES], rng))])
        points = np.tile(design[rows.start], (len(own), 1))
        space.factor_values(points)[:] = own
        points = np.where(space.per_arm, design[rows.start], points)
        if space.point_rule:
            points = within_rule(space, space.point_rule, warp, np.unique(np.vstack([design[rows], points]), axis=0))
        parts.append(points)
    return np.unique(np.vstack(parts), axis=0)


def _from_the_list(space: Space, design: Floats, rng: np.random.Generator) -> Floats:
    """All in their order, for each schedule; or else those near the design's, extreme ones and random ones."""
    candidates = space.one_arm.candidates
    assert candidates is not None
    own = candidates.table
    if len(own) > _MOST_LISTED:
        points = np.unique(space.factor_values(design), axis=0)
        random = own[rng.integers(len(own), size=_SAMPLED)]
        extreme = space.one_arm.snapped(space.one_arm.at_extremes(random[:_MOST_CANDIDATES], rng))
        own = np.unique(
            np.vstack([points, candidates.around(points, 1 + _SAMPLED // len(points)), random, extreme]), axis=0
        )
    whose = np.unique(space.whose(design), axis=0) if space.has_layout else design[:1, :0]
    points = np.hstack([whose.repeat(len(own), axis=0), np.tile(own, (len(whose), 1))])
    rule = space.point_rule
    if rule and rule.is_vectorized:
        return np.unique(np.vstack([design, points[rule.passes(points)]]), axis=0)
    return points


def with_nearby(space: Space, warp: Warp, points: Floats, design: Floats, rng: np.random.Generator) -> Floats:
    """Also the design's own after short steps, which do the work of a gradient where there is none."""
    steps = np.geomspace(1e-4, 0.03, _NEARBY)[:, None, None] * rng.standard_normal((_NEARBY, *design.shape))
    near = space.snapped(warp.shifted(design, steps * (space.has_window & ~space.per_arm)))
    return np.unique(np.vstack([points, *near]), axis=0)


def by_coordinates(
    space: Space, design: Floats, gains_among: Callable[[Floats], Gains], annealed: int, rng: np.random.Generator
) -> Floats:
    """Coordinate exchange (Meyer and Nachtsheim 1995). Points that have just moved go again before the others do.

    In the first rounds, which are `annealed`, a change that loses a little may be made.
    """
    movable = waiting = np.flatnonzero(space.free_mask(design))
    for number in range(_MOST_ROUNDS):
        temperature = _FIRST_TEMPERATURE * (1 - number / annealed) if number < annealed else 0
        changes = [(k, x) for k, factor in enumerate(space.factors) for x in rng.permutation(factor.starts)[:_LEVELS]]
        columns, values = np.transpose(changes)
        near = np.where(columns[:, None] == np.arange(design.shape[1]), values[:, None], design[waiting, None])
        points = np.vstack([design, *near])
        gains = gains_among(points)
        chosen = np.arange(len(design))
        for place in rng.permutation(len(waiting)).tolist():
            checkpoint()
            point = waiting[place]
            among = len(design) - 1 + place * len(changes) + np.arange(1 + len(changes))
            among[0] = point
            own = gains(np.delete(chosen, point), among)
            if temperature:
                is_same = np.r_[False, design[point, columns.astype(int)] == values]
                own = np.where(is_same, -np.inf, own + temperature * own[0] * rng.gumbel(size=len(own)))
            if own.max() > own[0] + _LEAST_GAIN * own.max():
                chosen[point] = among[own.argmax()]
        design = points[chosen]
        moved = np.flatnonzero(chosen >= len(design))
        if not (len(moved) or temperature) and len(waiting) == len(movable):
            break
        waiting = moved if len(moved) and not temperature else movable
    return in_order(design)


def by_levels(space: Space, free: Floats, scores: Callable[[Floats], Floats], rng: np.random.Generator) -> Floats:
    """The same by whole scores of free parts, until no coordinate gains at another level."""
    best = scores(free[None])[0]
    settled = 0
    for point, k in itertools.cycle(rng.permutation(space.coordinates).tolist()):
        checkpoint()
        levels = rng.permutation(space.values_for(free, point, k).starts)[:MOST_LEVELS]
        trials = np.array([space.with_value(free, point, k, level) for level in levels.tolist()])
        values = scores(trials)
        settled += 1
        if values.max() > best:
            free = trials[values.argmax()]
            best = values.max()
            settled = 1
        if settled == len(space.coordinates):
            break
    return free


def _for_one_schedule(own: Schedule, warp: Warp, jumps: Floats, design: Floats, rng: np.random.Generator) -> Floats:
    size = len(own.factors)
    count = min(_CANDIDATES_A_FACTOR * size, _MOST_CANDIDATES)
    positions = rng.permuted((np.arange(count)[:, None] + rng.random((count, size))) / count, axis=0)
    corners = list(itertools.product((0.0, 0.5, 1.0), repeat=size)) if 3**size <= _MOST_CORNERS else []
    if size > 1:
        on_a_face = rng.random(positions.shape) < rng.random((count, 1))
        positions = np.where(on_a_face, np.rint(positions), positions)
    fresh = warp.points(np.vstack([positions, np.reshape(corners, (-1, size))]))
    if size > 1:
        kept = np.arange(size) != rng.integers(size, size=(count // 3, 1))
        fresh[: count // 3] = np.where(kept, design[rng.integers(len(design), size=count // 3)], fresh[: count // 3])
    beside_jumps = np.tile(jumps.reshape(-1, 1), (1, size))
    gaps = np.array([factor.gap for factor in own.factors])
    beside_points = [design + side * gaps * steps for side in (-1, 1) for steps in (1, 2, 3) if own.has_gap]
    return own.snapped(np.vstack([fresh, beside_jumps, *beside_points]))


class Exchanger:
    def __init__(self, space: Space, points: Floats, gains: Gains) -> None:
        """Designs are lists of positions among the points. `gains` are those of adding each point to one."""
        self._space = space
        self._points = points
        self._gains = gains
        self._schedules = distinct_rows(space.whose(points))[1]

    def _positions(self, design: Floats) -> tuple[Ints, Ints]:
        """Of its points, which must be among the candidates; and which of them may move."""
        chosen = (design[:, None] == self._points).all(axis=-1).argmax(axis=1)
        self._box = self._space.box(design)
        return chosen, np.flatnonzero(self._space.free_mask(design))

    def once(self, design: Floats, share: float, rng: np.random.Generator) -> Floats:
        """With this share of its points exchanged in turn."""
        chosen, movable = self._positions(design)
        for point in rng.permutation(movable)[: math.ceil(share * len(movable))]:
            checkpoint()
            chosen[point] = self._best_for(chosen, point)
        return in_order(self._points[chosen])

    def swept(self, design: Floats, sweeps: int, rng: np.random.Generator) -> Floats:
        """Stops early if no exchange gains."""
        chosen, movable = self._positions(design)
        for _ in range(sweeps):
            before = chosen.copy()
            settled = set[int]()
            for point in rng.permutation(movable):
                checkpoint()
                if int(chosen[point]) not in settled:  # a replicate of a point that stayed would stay too
                    chosen[point] = self._best_for(chosen, point)
                    settled = settled | {int(chosen[point])} if chosen[point] == before[point] else set()
            if (chosen == before).all():
                break
        return in_order(self._points[chosen])

    def _best_for(self, chosen: Ints, point: int) -> int:
        others = np.delete(chosen, point)
        gains = np.broadcast_to(self._gains(others), len(self._points))
        better = np.flatnonzero((gains > gains[chosen[point]] + _LEAST_GAIN * gains.max()) & self._open(chosen, point))
        if len(better) and not self._space.rule:
            return int(better[gains[better].argmax()])
        for candidate in better[np.argsort(-gains[better], kind="stable")][:_RULE_TRIES]:
            if self._space.rule_holds(in_order(self._points[np.r_[others, candidate]])):
                return int(candidate)
        return int(chosen[point])

    def _open(self, chosen: Ints, point: int) -> Flags:
        """The candidates of the point's own schedule that keep its gaps and bounds."""
        clear = self._schedules == self._schedules[chosen[point]]
        others = np.delete(chosen, point)
        others = others[clear[others]]
        clear[others] &= not self._space.one_arm.distinct
        lower, upper = (bound[point] for bound in self._box)
        if self._space.has_holds:
            clear &= ((lower <= self._points) & (self._points <= upper)).all(axis=1)
        for k, factor in enumerate(self._space.factors):
            if factor.gap and lower[k] < upper[k]:
                distances = np.abs(self._points[:, k, None] - self._points[others, k])
                clear &= (distances >= factor.gap - factor.slack).all(axis=1)
        return clear
