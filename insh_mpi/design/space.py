"""The set of allowed designs.

A design is (point, factor) with its rows sorted. Its "free" part leaves out the points fixed in advance.
"""

import itertools
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats
from ..errors import InputError
from ..inputs.functions import UserFunction, describe_inputs
from ..inputs.sources import Sources
from ..inputs.table import Table
from .factor import Factor, read_factor

MAX_POINTS = 2000
MAX_FACTORS = 100
_BISECTIONS = 6
_FEASIBLE_TRIES = 20_000


class Space:
    def __init__(self, table: Table, sources: Sources) -> None:
        self._table = table.allow("points", "factors", "fixed", "feasible", "starts")
        self.points = table.count("points", most=MAX_POINTS)
        factors = table.table("factors")
        if not 1 <= len(factors.values) <= MAX_FACTORS:
            table.fail("factors", f"needs 1 to {MAX_FACTORS} entries, such as time = {{ lower = 0, upper = 24 }}.")
        self.factors = [read_factor(factors.table(name), name) for name in factors.values]
        self.names = [factor.name for factor in self.factors]
        self.lower = np.array([factor.lower for factor in self.factors])
        self.upper = np.array([factor.upper for factor in self.factors])
        self.ranges = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self.rule = UserFunction(table, "feasible", sources).bind(self.names) if "feasible" in table else None
        self.fixed = self._read_fixed(table)
        self.free_points = self.points - len(self.fixed)
        self.free_factors = [factor.clear_of(self.fixed[:, k]) for k, factor in enumerate(self.factors)]
        self._latest = {k: self._room(factor) for k, factor in enumerate(self.free_factors) if factor.gap}
        self.has_gap = bool(self._latest)

    def _read_fixed(self, table: Table) -> Floats:
        rows = []
        for entry in table.items("fixed"):
            if not isinstance(entry, Mapping) and len(self.names) == 1:
                entry = {self.names[0]: entry}
            point = Table(entry, table.origin, "design.fixed")
            for key in point.values:
                point.as_name("", key, self.names, "a factor")
            rows.append([point.number(name) for name in self.names])
        fixed = np.array(rows, dtype=float).reshape(-1, len(self.names))
        if len(fixed) >= self.points:
            table.fail("points", f"is {self.points} and counts the {len(fixed)} fixed points. Raise it.")
        if len(fixed) and (problem := self._broken_factor(fixed)):
            table.fail("fixed", f"breaks a constraint: {problem}.")
        return self.snapped(fixed)

    def _room(self, factor: Factor) -> Floats:
        latest = factor.latest(self.free_points)
        if len(latest) < self.free_points:
            self._table.fail(
                f"factors.{factor.name}.min_gap",
                f"of {factor.gap:g} leaves room for {len(latest) + len(self.fixed)} points, not {self.points}. "
                "Lower design.points or the gap, or widen the allowed range.",
            )
        return latest

    def columns(self, design: Floats) -> dict[str, Floats]:
        return {name: design[:, k].copy() for k, name in enumerate(self.names)}

    def snapped(self, points: Floats) -> Floats:
        return np.stack([factor.snap(points[..., k]) for k, factor in enumerate(self.factors)], axis=-1)

    def project(self, free: Floats, weights: Floats | None = None) -> Floats:
        """The nearest free parts, (design, point, factor), that meet every constraint but the user's function."""
        result = np.empty_like(free)
        for k, factor in enumerate(self.free_factors):
            if factor.gap:
                result[..., k] = factor.separate(
                    free[..., k], self._latest[k], None if weights is None else weights[:, k]
                )
            else:
                result[..., k] = factor.snap(free[..., k])
        return result

    def complete(self, free: Floats) -> Floats:
        """Whole designs from free parts."""
        fixed = np.broadcast_to(self.fixed, (*free.shape[:-2], *self.fixed.shape))
        return in_order(np.concatenate([free, fixed], axis=-2))

    def free_mask(self, designs: Floats) -> Flags:
        free = np.ones(designs.shape[:-1], dtype=bool)
        for point in self.fixed:
            first = ((designs == point).all(axis=-1) & free).argmax(axis=-1)
            np.put_along_axis(free, first[..., None], False, -1)
        return free

    def free(self, designs: Floats) -> Floats:
        return designs[self.free_mask(designs)].reshape(*designs.shape[:-2], self.free_points, len(self.factors))

    def permits(self, free: Floats) -> bool:
        """What the user's function says of one free part."""
        return self.rule is None or self.rule_holds(self.complete(free))

    def rule_holds(self, design: Floats) -> bool:
        return self.rule is None or bool((self.rule.numbers(self.rule(self.columns(design), {})) > 0).all())

    def allows(self, design: Floats) -> bool:
        """Whether a whole design of allowed values, its rows in any order, keeps the gaps and the user's rule."""
        gaps_hold = all(factor.keeps_gap(np.sort(design[:, k])) for k, factor in enumerate(self.factors) if factor.gap)
        return gaps_hold and self.rule_holds(in_order(design))

    def towards(self, start: Floats, goal: Floats) -> Floats:
        """The furthest permitted step from one permitted free part towards a projected one."""
        if self.permits(goal):
            return goal
        reached, near, far = start, 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (near + far) / 2
            trial = self.project((start + share * (goal - start))[None])[0]
            reached, near, far = (trial, share, far) if self.permits(trial) else (reached, near, share)
        return reached

    def repair(self, parents: Floats, proposals: Floats) -> Floats:
        """Allowed designs from proposed free parts, each falling back towards its parent's."""
        free = self.project(proposals)
        if self.rule is not None:
            free = np.array([self.towards(parent, child) for parent, child in zip(parents, free, strict=True)])
        return self.complete(free)

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        """Uniform free parts, which the user's function may still refuse."""
        free = rng.random((count, self.free_points, len(self.factors)))
        for k, factor in enumerate(self.free_factors):
            if factor.gap and len(factor.starts) == 1:
                offsets = factor.gap * free[..., k].argsort().argsort()
                spare = factor.upper - factor.lower - factor.gap * (self.free_points - 1)
                free[..., k] = factor.lower + spare * free[..., k] + offsets
            else:
                free[..., k] = factor.spread(free[..., k])
        return self.project(free)

    def random(
        self, count: int, rng: np.random.Generator, starts: Floats | None = None, free: Floats | None = None
    ) -> Floats:
        """Allowed designs, from these free parts or from uniform ones.

        Where the user's function refuses one, it comes from a walk that the function permits.
        """
        free = self.scatter(count, rng) if free is None else self.project(free)
        walker = None
        for index in range(count):
            if not self.permits(free[index]):
                if walker is None:
                    walker = self.free(starts[0]) if starts is not None and len(starts) else self._foothold
                free[index] = walker = self._walk(walker, rng)
        return self.complete(free)

    def _walk(self, free: Floats, rng: np.random.Generator) -> Floats:
        target = self.scatter(1, rng)[0]
        for point in rng.permutation(self.free_points)[:50]:
            trial = free.copy()
            trial[point] = target[point]
            trial = self.project(trial[None])[0]
            free = trial if self.permits(trial) else free
        return free

    @cached_property
    def _foothold(self) -> Floats:
        """One permitted free part. Huddled designs are tried too: they meet budgets and rules on single points."""
        rng = np.random.default_rng(0)
        for _ in range(_FEASIBLE_TRIES // 100):
            centres = self.lower + self.ranges * rng.random((100, 1, len(self.factors)))
            spread = rng.choice([0.0, 0.1, 0.5, 1.0], (100, 1, len(self.factors)))
            for free in self.project(centres + spread * (self.scatter(100, rng) - centres)):
                if self.permits(free):
                    return free
        self._table.fail(
            "feasible",
            f"refused all {_FEASIBLE_TRIES:,} designs tried. Loosen it, or give one that passes in design.starts.",
        )

    def _broken_factor(self, design: Floats) -> str | None:
        for factor, values in zip(self.factors, design.T, strict=True):
            nearest = factor.snap(values)
            for value, allowed, room in zip(values, nearest, factor.rounding(nearest), strict=True):
                if not abs(value - allowed) <= room:
                    return (
                        f"{factor.name} = {value:.12g} is not allowed by its bounds, step, values or periods; "
                        f"the nearest allowed value is {allowed:.12g}"
                    )
            ordered = np.sort(values)
            for first, second in itertools.pairwise(ordered):
                if second - first < factor.gap - min(10 * factor.file_rounding, factor.gap / 100):
                    return f"{factor.name} = {first:.12g} and {second:.12g} are closer than min_gap = {factor.gap:g}"
        return None

    def checked(self, design: Floats, origin: str) -> Floats:
        """A user's design of any size, in order, or an error that names the constraint it breaks."""
        if not 1 <= len(design) <= MAX_POINTS:
            raise InputError(f"{origin}: has {len(design)} points. Give 1 to {MAX_POINTS}.")
        problem = self._broken_factor(design)
        design = in_order(self.snapped(design))
        unmatched = np.ones(len(design), dtype=bool)
        for point in self.fixed:
            room = np.concatenate([factor.rounding(point[k : k + 1]) for k, factor in enumerate(self.factors)])
            same = np.flatnonzero((np.abs(design - point) <= room).all(axis=1) & unmatched)
            if not len(same):
                problem = (
                    problem or f"it lacks the fixed point {describe_inputs(dict(zip(self.names, point, strict=True)))}"
                )
                break
            design[same[0]], unmatched[same[0]] = point, False
        if not problem and not self.rule_holds(design):
            problem = "design.feasible refuses it"
        if problem:
            raise InputError(f"{origin}: breaks the study's constraints: {problem}. Change the design or the study.")
        return design


def in_order(designs: Floats) -> Floats:
    """Rows sorted, so that designs which differ only in the order of their points are equal."""
    if designs.shape[-1] == 1:
        return np.sort(designs, axis=-2)
    order = np.lexsort(np.moveaxis(designs, -1, 0)[::-1])
    return np.take_along_axis(designs, order[..., None], -2)
