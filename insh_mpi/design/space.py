"""The set of allowed designs.

A design is (point, factor) with its rows sorted. Its "free" part leaves out the points fixed in advance.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Floats, Ints
from ..errors import InputError
from ..inputs.functions import UserFunction, describe_inputs
from ..inputs.table import Table
from .factor import Factor
from .shares import Mixture

MAX_POINTS = 2000
_BISECTIONS = 6
_FEASIBLE_TRIES = 20_000


class Space:
    """One schedule of points. `arms.py` joins several, behind the same interface."""

    first = 0  # column of the user's first factor; those before it say whose each point is
    has_ties = False  # whether some values must be equal
    has_subjects = False  # whether an arm can have more than one
    total_subjects = 0  # where their split between the arms is chosen
    responses: tuple[str, ...] = ()  # their names, where each has points of its own

    def __init__(
        self, table: Table, factors: Sequence[Factor], points: int, fixed: Sequence[Any], rule: UserFunction | None
    ) -> None:
        self._set_columns(table, factors, rule)
        self.points, self.one_arm = points, self
        self.mixture = Mixture(table, factors) if "mixture" in table else None
        self.fixed = self._read_fixed(table, fixed)
        self.free_points = self.points - len(self.fixed)
        self.free_factors = [factor.clear_of(self.fixed[:, k]) for k, factor in enumerate(self.factors)]
        self._latest = {k: self._room(factor) for k, factor in enumerate(self.free_factors) if factor.gap}
        self.parts = [(slice(0, self.free_points), self)]  # the rows of a free part that make each schedule

    def _set_columns(self, table: Table, factors: Sequence[Factor], rule: UserFunction | None) -> None:
        self._table, self.factors = table, list(factors)
        self.names = [factor.name for factor in self.factors]
        self.lower = np.array([factor.lower for factor in self.factors])
        self.upper = np.array([factor.upper for factor in self.factors])
        self.ranges = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self.labels = {factor.name: factor.labels for factor in self.factors if factor.labels}
        self.per_arm = np.array([factor.per_arm for factor in self.factors])
        self.has_gap = any(factor.gap for factor in self.factors)
        self.rule = rule.bind(self.names) if rule else None

    def _read_fixed(self, table: Table, entries: Sequence[Any]) -> Floats:
        """A factor with one value an arm has its lower bound here, and gets the arm's in each design."""
        names, rows = [factor.name for factor in self.factors if not factor.per_arm], []
        for entry in entries:
            if not isinstance(entry, Mapping) and len(names) == 1:
                entry = {names[0]: entry}
            point = Table(entry, table.origin, "design.fixed")
            for key in point.values:
                point.as_name("", key, names, "a factor" if len(names) == len(self.names) else "a factor of points")
            rows.append([_fixed_value(point, factor) for factor in self.factors])
        fixed = np.array(rows, dtype=float).reshape(-1, len(self.names))
        if len(fixed) >= self.points:
            table.fail("points", f"is {self.points} and counts the {len(fixed)} fixed points. Raise it.")
        if self.mixture and self.per_arm[self.mixture.columns[0]]:
            fixed = self.mixture.project(fixed)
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

    @cached_property
    def coordinates(self) -> list[tuple[int, int]]:
        """The row and column, in a free part, of each value that can be chosen."""
        return list(itertools.product(range(self.free_points), range(len(self.factors))))

    def columns(self, design: Floats) -> dict[str, NDArray[Any]]:
        return {factor.name: factor.as_given(design[:, k]) for k, factor in enumerate(self.factors)}

    def arms_of(self, design: Floats) -> list[slice]:
        return [slice(0, len(design))]

    def schedules_of(self, design: Floats) -> list[slice]:
        """The runs of rows within which gaps hold."""
        return [slice(0, len(design))]

    def calls(self, design: Floats) -> list[tuple[Ints | slice, Floats]]:
        """For each call of the model: the rows of the design, and those points as `one_arm` has them."""
        return [(slice(None), design)]

    def counts(self, design: Floats, responses: int) -> Floats | None:
        """(response, point): how many subjects give each observation. None where that is always one."""
        return None

    def subjects_in(self, design: Floats) -> int:
        return 1

    def has_own_shape(self, design: Floats) -> bool:
        return len(design) == self.points

    def size_of(self, design: Floats) -> str:
        return f"{len(design)} points"

    def snapped(self, points: Floats) -> Floats:
        """The nearest allowed points, each on its own."""
        points = self.mixture.project(points) if self.mixture else points
        return np.stack([factor.snap(points[..., k]) for k, factor in enumerate(self.factors)], axis=-1)

    def tied(self, free: Floats, before: Floats | None = None) -> Floats:
        """Values that must be equal take that of the one that changed most since `before`, or else of the first."""
        return free

    def free_gradient(self, gradient: Floats, rows: Ints) -> Floats:
        """From those of a whole design, in which the free points have these rows."""
        return gradient[rows]

    def values_for(self, free: Floats, point: int, k: int) -> Factor:
        """Those that one coordinate can take, given the others."""
        return self.free_factors[k].clear_of(np.delete(free[:, k], point))

    def with_value(self, free: Floats, point: int, k: int, value: float) -> Floats:
        free = free.copy()
        if self.mixture and k in self.mixture.columns:
            free[point] = self.snapped(self.mixture.with_share(free[point], k, value))
        else:
            free[point, k] = value
        return free

    def project(self, free: Floats, weights: Floats | None = None) -> Floats:
        """The nearest free parts, (design, point, factor), that meet every constraint but the user's function."""
        result, free = np.empty_like(free), self.mixture.project(free, weights) if self.mixture else free
        for k, factor in enumerate(self.free_factors):
            if factor.gap:
                result[..., k] = factor.separate(
                    free[..., k], self._latest[k], None if weights is None else weights[:, k]
                )
            else:
                result[..., k] = factor.snap(free[..., k])
        return result

    def with_fixed(self, free: Floats) -> Floats:
        """The free points, then the fixed ones."""
        return np.concatenate([free, np.broadcast_to(self.fixed, (*free.shape[:-2], *self.fixed.shape))], axis=-2)

    def complete(self, free: Floats) -> Floats:
        """Whole designs from free parts."""
        return in_order(self.with_fixed(free))

    def free_mask(self, designs: Floats) -> Flags:
        free = np.ones(designs.shape[:-1], dtype=bool)
        for point in self.fixed:
            first = (((designs == point) | self.per_arm).all(axis=-1) & free).argmax(axis=-1)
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
        design = in_order(design)
        for rows, (k, factor) in itertools.product(self.schedules_of(design), enumerate(self.factors)):
            if factor.gap and not factor.keeps_gap(np.sort(design[rows, k])):
                return False
        return self.rule_holds(design)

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
        free = self.project(self.tied(proposals, parents))
        if self.rule is not None:
            free = np.array([self.towards(parent, child) for parent, child in zip(parents, free, strict=True)])
        return self.complete(free)

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        """Uniform free parts, which the user's function may still refuse."""
        free: Floats = rng.random((count, self.free_points, len(self.factors)))
        for k, factor in enumerate(self.free_factors):
            if factor.gap and len(factor.starts) == 1:
                offsets = factor.gap * free[..., k].argsort().argsort()
                spare = factor.upper - factor.lower - factor.gap * (self.free_points - 1)
                free[..., k] = factor.lower + spare * free[..., k] + offsets
            else:
                free[..., k] = factor.spread(free[..., k])
        if self.mixture:
            free = self.mixture.spread(free, rng.random(free[..., self.mixture.columns].shape))
        return self.project(free)

    def random(self, count: int, rng: np.random.Generator, starts: Floats | None = None) -> Floats:
        """Allowed designs, from uniform ones."""
        return self._permitted(self.scatter(count, rng), rng, starts)

    def near(self, free: Floats, rng: np.random.Generator, starts: Floats) -> Floats:
        """Allowed designs, from these free parts."""
        return self._permitted(self.project(free), rng, starts)

    def _permitted(self, free: Floats, rng: np.random.Generator, starts: Floats | None) -> Floats:
        """Where the user's function refuses a design, it comes from a walk that the function permits."""
        walker = None
        for index in range(len(free)):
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
            trial = self.project(self.tied(trial, free)[None])[0]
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
            f"refused all {_FEASIBLE_TRIES:,} designs tried. Loosen it, or give one that passes in design.starts. "
            'For shares that sum to 1, use design.mixture; for one value at all points, per = "arm".',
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
        if self.mixture and not (holds := self.mixture.holds(design)).all():
            total = design[holds.argmin(), self.mixture.columns].sum()
            return f"{' + '.join(self.mixture.names)} is {total:.6g} at one point, where design.mixture asks for 1"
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
            same = np.flatnonzero(((np.abs(design - point) <= room) | self.per_arm).all(axis=1) & unmatched)
            if not len(same):
                values = {x.name: x.as_given(point[k]) for k, x in enumerate(self.factors) if not x.per_arm}
                problem = problem or f"it lacks the fixed point {describe_inputs(values)}"
                break
            design[same[0], ~self.per_arm], unmatched[same[0]] = point[~self.per_arm], False
        if not problem and not self.rule_holds(design):
            problem = "design.feasible refuses it"
        if problem:
            raise broken_constraint(origin, problem)
        return design


def broken_constraint(origin: str, problem: str) -> InputError:
    return InputError(f"{origin}: breaks the study's constraints: {problem}. Change the design or the study.")


def _fixed_value(point: Table, factor: Factor) -> float:
    if factor.per_arm:
        return factor.lower
    if factor.labels:
        return factor.labels.index(point.as_name(factor.name, point.text(factor.name), factor.labels, "a category"))
    return point.number(factor.name)


def in_order(designs: Floats) -> Floats:
    """Rows sorted, so that designs which differ only in the order of their points are equal."""
    if designs.shape[-1] == 1:
        return np.sort(designs, axis=-2)
    order = np.lexsort(np.moveaxis(designs, -1, 0)[::-1])
    return np.take_along_axis(designs, order[..., None], -2)
