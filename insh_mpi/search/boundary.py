"""Moving along the boundary of the user's rule, where the best design often lies. It is found by bisection."""

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats
from ..design.rule import PointRule
from ..design.space import Space
from ..design.warp import Warp

_FLAT = 0.005  # radians
_BITS = 20  # to which a step finds the boundary
_CANDIDATE_BITS = 12
_TRADE_BITS = 12
_BITS_A_CALL = 4  # of a vectorized rule
_NUDGE = 0.01  # of a step's length, for the differences that give a normal
_PUSHES = 2.0 ** np.r_[-3:3, 4:20:3]  # in lengths of the step; bounds may absorb nearly all of one
_MOST_COORDINATES = 256  # for which a normal is worth its calls, at one call for each design
_MOST_FACTORS = 16  # where points are judged apart
_MOST_ANCHORS = 1024
_TRADE_TRIES = 6


def _crossing(passes: Callable[[Floats], Flags], inner: Floats, outer: Floats, bits: int, vectorized: bool) -> Floats:
    """How far along each line from `inner` to `outer` the rule still holds. `passes` gives a flag for each line."""
    at_once = _BITS_A_CALL if vectorized else 1
    sections = np.arange(1.0, 2**at_once).reshape(-1, *[1] * inner.ndim)
    share: Floats = np.zeros(1)
    for done in range(at_once, bits + 1, at_once):
        width = 0.5**done
        flags = passes(inner + (share + width * sections) * (outer - inner))
        share = share + width * np.logical_and.accumulate(flags).sum(axis=0)
    return share


def within_rule(space: Space, rule: PointRule, warp: Warp, points: Floats) -> Floats:
    """Of one unit's points, each that is refused goes to the boundary, on its way to the nearest that passes."""
    passed = rule.passes(points)
    inside = points[passed]
    outside = points[~passed]
    if not len(inside) or not len(outside):
        return points
    anchors = inside[:: 1 + len(inside) // _MOST_ANCHORS]
    places = warp.positions(anchors)
    nearest = anchors[(np.square(places).sum(axis=1) - 2 * warp.positions(outside) @ places.T).argmin(axis=1)]

    def passes(trials: Floats) -> Flags:
        return rule.passes(space.snapped(trials))[..., None]

    shares = _crossing(passes, nearest, outside, _CANDIDATE_BITS, rule.is_vectorized)
    return np.vstack([inside, space.snapped(nearest + shares * (outside - nearest))])


def traded(space: Space, parent: Floats, proposal: Floats, rng: np.random.Generator) -> Floats:
    """Where the rule refuses a move, another coordinate gives way, by as little as it must. These are free parts."""
    proposal = space.project(space.tied(proposal, parent)[None])[0]
    if space.permits(proposal):
        return proposal
    changes = np.abs(proposal - parent) / space.ranges
    point, column = np.unravel_index(changes.argmax(), changes.shape)
    others = [x for x in space.coordinates if x != (point, column) and (x[0] == point or not space.point_rule)]
    for _ in range(_TRADE_TRIES if others else 0):
        row, k = others[rng.integers(len(others))]
        value = space.factors[k].snap(space.lower[k] + space.ranges[k] * rng.uniform(-0.5, 1.5, 1))[0]
        trial = space.project(space.with_value(proposal, row, k, value)[None])[0]
        if space.permits(trial):
            return space.towards(trial, proposal, _TRADE_BITS)
    return proposal


def _for_free_points(space: Space) -> PointRule | None:
    """Points that share a value cannot move apart."""
    return None if space.per_arm.any() or space.shared.any() else space.point_rule


class Boundary:
    """Projects gradient steps onto what the rule permits, along the boundary's normal.

    A *block* is what the rule judges: each point if it can, or else the whole free part.
    """

    def __init__(self, space: Space, warp: Warp, bounds: tuple[Floats, Floats]) -> None:
        self._space = space
        self._warp = warp
        self._bounds = bounds
        self._points = _for_free_points(space)
        self._block = -1 if self._points else (-2, -1)  # its axes
        self._vectorized = bool(self._points and self._points.is_vectorized)
        # A normal that takes many calls is kept while the boundary stays flat.
        self._normal = np.zeros_like(bounds[0])
        self._found_at: Floats | None = None  # where the first step along it landed

    @staticmethod
    def serves(space: Space) -> bool:
        if space.rule is None or any(factor.smooth and factor.discrete for factor in space.factors):
            return False
        if _for_free_points(space) and len(space.factors) <= _MOST_FACTORS:
            return True
        return len(space.coordinates) <= _MOST_COORDINATES

    def _passes(self, free: Floats) -> Flags:
        if self._points:
            return self._points.passes(free)[..., None]
        flags = [self._space.permits(x) for x in free.reshape(-1, *free.shape[-2:])]
        return np.reshape(flags, (*free.shape[:-2], 1, 1))

    def _length(self, vectors: Floats) -> Floats:
        return np.sqrt(np.square(vectors).sum(axis=self._block, keepdims=True))

    def _normal_between(self, inner: Floats, outer: Floats) -> Floats:
        """From how much sooner the line between them crosses the boundary, once a coordinate is nudged."""
        space = self._space
        lengths = self._warp.lengths(inner)
        inwards = np.sign(self._bounds[0] + self._bounds[1] - 2 * inner + 1e-300)
        nudge = _NUDGE * self._length((outer - inner) / lengths) * lengths * inwards
        cells: list[tuple[slice | int, int]] = [(point, k) for point, k in space.coordinates if space.factors[k].smooth]
        if self._points:  # all are nudged at once
            cells = [(slice(None), k) for k in space.factor_columns if space.factors[k].smooth]
        nudges = np.zeros((1 + len(cells), *inner.shape))
        for own, cell in zip(nudges[1:], cells, strict=True):
            own[cell] = nudge[cell]
        inners = np.clip(space.tied(inner + nudges, inner), *self._bounds)
        outers = np.clip(space.tied(outer + nudges, outer), *self._bounds)
        shares = _crossing(self._passes, inners, outers, _BITS, self._vectorized)
        nudges = inners[1:] - inner
        return ((shares[0] - shares[1:]) * nudges / (self._length(nudges) ** 2 + 1e-300)).sum(axis=0)

    def doubt(self, free: Floats) -> None:
        """Forget the normal of each block that has left its plane, so that the next step finds it anew."""
        if self._found_at is not None:
            lengths = self._warp.lengths(free)
            way = free - self._found_at
            height = np.abs((way * self._normal).sum(axis=self._block, keepdims=True))
            self._normal *= height <= _FLAT * (self._length(way / lengths) + _FLAT) * self._length(
                self._normal * lengths
            )

    def nearest(self, start: Floats, goal: Floats, weights: Floats) -> Floats:
        """To `goal`, which may lie past the bounds, in this metric. A block that finds no way stays refused."""

        def placed(free: Floats) -> Floats:
            clipped = np.clip(free, *self._bounds).reshape(-1, *start.shape)
            return self._space.project(clipped, weights).reshape(free.shape)

        def passes(free: Floats) -> Flags:
            return self._passes(placed(free))

        outer = placed(goal)
        refused = ~self._passes(outer)
        if not refused.any():
            return outer
        lengths = self._warp.lengths(start)
        if self._vectorized or (refused & (self._length(self._normal) == 0)).any():
            self._found_at = None
            behind = placed(2 * start - outer)
            self._normal = self._normal_between(np.where(self._passes(behind), behind, start), outer)
        push = refused * self._normal / weights
        push *= self._length((goal - start) / lengths) / (self._length(push / lengths) + 1e-300)
        cleared = passes(goal - _PUSHES[:, None, None] * push)
        inner = goal - _PUSHES[cleared.argmax(axis=0)] * push
        share = _crossing(passes, inner, goal, _BITS, self._vectorized)
        landed = np.where(cleared.any(axis=0), placed(inner + share * (goal - inner)), outer)
        self._found_at = landed if self._found_at is None else self._found_at
        return landed
