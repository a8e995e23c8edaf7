"""Designs of several schedules, one for each arm and response, and with values that must be equal.

A design's first columns are those of `layout.py`, so sorting its rows keeps each schedule together. Arms stand in a
fixed order too, so that designs which differ only in the order of their arms are equal.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import InputError
from ..inputs.functions import UserFunction
from ..inputs.table import Table, match_name
from .factor import Factor
from .layout import ARM, MAX_SUBJECTS, MEASURED, Layout, runs_of
from .shares import in_whole_numbers, with_sum
from .space import MAX_POINTS, Space, broken_constraint, in_order

ARM_COLUMN, SUBJECTS_COLUMN = 0, 1


class Arms(Space):
    has_ties = True

    def __init__(self, table: Table, factors: Sequence[Factor], layout: Layout, rule: UserFunction | None) -> None:
        for column in layout.columns:
            if name := match_name(column.name, [factor.name for factor in factors]):
                table.fail(f"factors.{name}", "has the name of a column that this design needs for itself. Rename it.")
        self._set_columns(table, [*layout.columns, *factors], rule)
        self.layout, self.first, self.responses = layout, len(layout.columns), layout.responses
        self.total_subjects, self.has_subjects = layout.total, max(layout.total, *layout.sizes) > 1
        self.shared = np.array([factor.shared for factor in self.factors])
        self._schedules = [
            Space(table, factors, count, _fixed_for(table, response, layout.responses), None)
            for response, count in zip(layout.responses or [""], layout.points, strict=True)
        ]
        self.one_arm, self.mixture = self._schedules[0], self._schedules[0].mixture
        self._template = layout.rows([schedule.free_points for schedule in self._schedules])
        self._fixed_template = layout.rows([len(schedule.fixed) for schedule in self._schedules])
        own_fixed = np.concatenate([schedule.fixed for schedule in self._schedules] * layout.arms)
        self.fixed = np.hstack([self._fixed_template, own_fixed])
        self.free_points, self.points = len(self._template), len(self._template) + len(self.fixed)
        self.parts = list(zip(runs_of(self._template), itertools.cycle(self._schedules)))
        self._each = self.free_points // layout.arms

    @cached_property
    def coordinates(self) -> list[tuple[int, int]]:
        cells = np.arange(float(self.free_points * len(self.factors))).reshape(self.free_points, -1)
        leads = self._equalised(cells, None) == cells
        leads[:, : self.first] = False
        if self.total_subjects and self.layout.arms > 1:
            leads[:: self._each, SUBJECTS_COLUMN] = True
        return [(point, k) for point, k in np.argwhere(leads).tolist()]

    def arms_of(self, design: Floats) -> list[slice]:
        return runs_of(design[:, : int(self.layout.has_arms)])

    def schedules_of(self, design: Floats) -> list[slice]:
        return runs_of(design[:, : self.first])

    def subjects_of(self, design: Floats) -> Floats:
        """For each point."""
        return design[:, SUBJECTS_COLUMN] if self.layout.has_arms else np.ones(len(design))

    def subjects_in(self, design: Floats) -> int:
        return int(self.subjects_of(design)[[rows.start for rows in self.arms_of(design)]].sum())

    def _schedule_at(self, point: Floats) -> Space:
        return self._schedules[int(point[self.first - 1]) if self.responses else 0]

    def by_arm(self, free: Floats) -> Floats:
        """A view as (..., arm, point, column)."""
        return free.reshape(*free.shape[:-2], self.layout.arms, -1, free.shape[-1])

    def snapped(self, points: Floats) -> Floats:
        return np.concatenate([points[..., : self.first], self.one_arm.snapped(points[..., self.first :])], axis=-1)

    def _equalised(self, free: Floats, before: Floats | None) -> Floats:
        values = self.by_arm(free.copy())
        changes = np.zeros_like(values) if before is None else np.abs(values - self.by_arm(before))
        for columns, axis in ((self.per_arm, -2), (self.shared, -3)):
            leaders = changes[..., columns].argmax(axis=axis, keepdims=True)
            for array in (values, changes):
                array[..., columns] = np.take_along_axis(array[..., columns], leaders, axis)
        return values.reshape(free.shape)

    def tied(self, free: Floats, before: Floats | None = None) -> Floats:
        result = self._equalised(free, before)
        result[..., : self.first] = self._template
        if self.total_subjects:
            self._set_sizes(result, free[..., :: self._each, SUBJECTS_COLUMN])
        return result

    def _set_sizes(self, free: Floats, wanted: Floats, ease: Floats | float = 1.0) -> None:
        sizes = with_sum(wanted, np.ones(1), np.full(1, self.total_subjects), self.total_subjects, ease)
        free[..., SUBJECTS_COLUMN] = in_whole_numbers(sizes).repeat(self._each, axis=-1)

    def free_gradient(self, gradient: Floats, rows: Ints) -> Floats:
        """Tied values share their joint derivative equally, so that a step keeps them tied."""
        free = self.by_arm(gradient[rows])
        free[..., self.per_arm] = self.by_arm(gradient)[..., self.per_arm].sum(axis=1, keepdims=True) / self._each
        free[..., self.shared] = free[..., self.shared].mean(axis=0)
        return free.reshape(self.free_points, -1)

    def _part_with(self, point: int) -> tuple[slice, Space]:
        return next((rows, schedule) for rows, schedule in self.parts if point < rows.stop)

    def values_for(self, free: Floats, point: int, k: int) -> Factor:
        if k < self.first:
            return self.factors[k]
        rows, schedule = self._part_with(point)
        return schedule.values_for(free[rows, self.first :], point - rows.start, k - self.first)

    def with_value(self, free: Floats, point: int, k: int, value: float) -> Floats:
        result = free.copy()
        if k < self.first:  # the other arms make room, each in proportion to its size
            sizes = free[:: self._each, k].copy()
            ease, arm = sizes.copy(), point // self._each
            sizes[arm], ease[arm] = value, 1e-9
            self._set_sizes(result, sizes, ease)
            return result
        rows, schedule = self._part_with(point)
        own = free[rows, self.first :]
        result[rows, self.first :] = schedule.with_value(own, point - rows.start, k - self.first, value)
        return self.tied(result, free)

    def project(self, free: Floats, weights: Floats | None = None) -> Floats:
        result = self.tied(free)
        for rows, schedule in self.parts:
            own = None if weights is None else weights[rows, self.first :]
            result[:, rows, self.first :] = schedule.project(result[:, rows, self.first :], own)
        return self._equalised(result, None)

    def with_fixed(self, free: Floats) -> Floats:
        whole = super().with_fixed(free)
        arms = np.arange(self.layout.arms).repeat(len(self.fixed) // self.layout.arms)
        of_the_arm = self.per_arm.copy()
        of_the_arm[: 2 * self.layout.has_arms] = True
        whole[..., self.free_points :, of_the_arm] = free[..., arms * self._each, :][..., of_the_arm]
        return whole

    def complete(self, free: Floats) -> Floats:
        designs = super().complete(free)
        for design in designs.reshape(-1, *designs.shape[-2:]) if self.layout.arms > 1 else ():
            design[:] = self._in_arm_order(design)
        return designs

    def _in_arm_order(self, design: Floats) -> Floats:
        """By the study's own order of sizes, then by the arms' settings, their points and their sizes."""
        if not self.layout.has_arms:
            return design
        sizes = [] if self.total_subjects else self.layout.sizes.tolist()

        def key(arm: Floats) -> tuple[Any, ...]:
            return arm[0, self.per_arm].tolist(), arm[:, 2:].tolist(), arm[0, SUBJECTS_COLUMN]

        arms = sorted((design[rows].copy() for rows in self.arms_of(design)), key=key)
        if sorted(arm[0, SUBJECTS_COLUMN] for arm in arms) == sorted(sizes):
            arms = [arms.pop([arm[0, SUBJECTS_COLUMN] for arm in arms].index(size)) for size in sizes]
        for number, arm in enumerate(arms, 1):
            arm[:, ARM_COLUMN] = number
        return np.concatenate(arms)

    def free_mask(self, designs: Floats) -> Flags:
        example, masks = designs.reshape(-1, *designs.shape[-2:])[0], []
        for rows in self.schedules_of(example):
            masks.append(self._schedule_at(example[rows.start]).free_mask(designs[..., rows, self.first :]))
        return np.concatenate(masks, axis=-1)

    def free(self, designs: Floats) -> Floats:
        """Points that share a value between the arms come to the same place in each."""
        if not designs.size:
            return np.empty((0, self.free_points, len(self.factors)))
        free, columns = super().free(designs), self.shared & ~self.per_arm
        for rows, _ in self.parts if columns.any() else ():
            order = np.lexsort(np.moveaxis(free[..., rows, :][..., columns], -1, 0)[::-1])
            free[..., rows, :] = np.take_along_axis(free[..., rows, :], order[..., None], -2)
        return free

    def permits(self, free: Floats) -> bool:
        if self.rule is None or ARM in self.rule.used_names:
            return super().permits(free)
        return self.rule_holds(in_order(self.with_fixed(free)))  # the order of the arms is nothing to it

    def rule_holds(self, design: Floats) -> bool:
        """A rule that takes none of the layout's columns is asked about one arm at a time."""
        if self.rule is None or self.rule.used_names & set(self.names[: self.first]):
            return super().rule_holds(design)
        return all(Space.rule_holds(self, design[rows]) for rows in self.arms_of(design))

    def scatter(self, count: int, rng: np.random.Generator) -> Floats:
        free = np.zeros((count, self.free_points, len(self.factors)))
        for rows, schedule in self.parts:
            free[:, rows, self.first :] = schedule.scatter(count, rng)
        if self.total_subjects:
            self._set_sizes(free, self.total_subjects * rng.dirichlet(np.full(self.layout.arms, 3.0), count))
        return self.project(free)

    def broken_tie(self, design: Floats) -> str | None:
        """For a design in order."""
        arms = [design[rows] for rows in self.arms_of(design)]
        for k in np.flatnonzero(self.per_arm):
            if any(np.ptp(arm[:, k]) > self.factors[k].slack for arm in arms):
                return f'{self.names[k]} has per = "arm", but takes several values in one arm'
        for columns in [np.array([k]) for k in np.flatnonzero(self.shared)] + [np.flatnonzero(self.shared)]:
            if len(columns) and self.per_arm[columns].all():
                values = [arm[:1, columns] for arm in arms]
            else:
                values = [in_order(arm[:, [*range(2, self.first), *columns]]) for arm in arms if len(columns)]
            if any(x.shape != values[0].shape or not np.allclose(x, values[0], rtol=1e-9, atol=0) for x in values):
                return f"{', '.join(self.names[k] for k in columns)} has shared = true, but differs between the arms"
        return None

    def checked(self, design: Floats, origin: str) -> Floats:
        """It may have any number of arms and subjects."""
        if not 1 <= len(design) <= MAX_POINTS:
            raise InputError(f"{origin}: has {len(design)} points. Give 1 to {MAX_POINTS}.")
        design = in_order(design)
        for rows in self.arms_of(design):
            sizes = self.subjects_of(design[rows])
            if np.ptp(sizes) or not sizes[0].is_integer() or not 1 <= sizes[0] <= MAX_SUBJECTS:
                raise InputError(
                    f"{origin}: arm {design[rows.start, ARM_COLUMN]:g} needs one whole number of subjects, "
                    f"from 1 to {MAX_SUBJECTS:,}, on all its rows."
                )
        for rows in self.schedules_of(design):
            where = f"{origin}, arm {design[rows.start, ARM_COLUMN]:g}" if self.layout.has_arms else origin
            design[rows, self.first :] = self._schedule_at(design[rows.start]).checked(
                design[rows, self.first :], where
            )
        if problem := self.broken_tie(design):
            raise broken_constraint(origin, problem)
        for rows in self.arms_of(design):
            design[rows, self.per_arm] = design[rows.start, self.per_arm]
        design = self._in_arm_order(design)
        if not self.rule_holds(design):
            raise broken_constraint(origin, "design.feasible refuses it")
        return design

    def has_own_shape(self, design: Floats) -> bool:
        expected = self.layout.rows(self.layout.points)
        if len(design) != len(expected):
            return False
        if self.total_subjects:
            expected[:, SUBJECTS_COLUMN] = design[:, SUBJECTS_COLUMN]
            if self.subjects_in(design) != self.total_subjects:
                return False
        return np.array_equal(design[:, : self.first], expected)

    def size_of(self, design: Floats) -> str:
        text = super().size_of(design)
        if self.layout.has_arms:
            arms, subjects = len(self.arms_of(design)), self.subjects_in(design)
            text += f" in {arms} arm{'s' * (arms > 1)} with {subjects:,} subject{'s' * (subjects > 1)}"
        return text

    def calls(self, design: Floats) -> list[tuple[Ints | slice, Floats]]:
        settings = self.per_arm.copy()
        settings[: int(self.layout.has_arms)] = True
        calls: list[tuple[Ints | slice, Floats]] = []
        for run in runs_of(design[:, settings]):
            rows = run.start + np.lexsort(design[run, self.first :].T[::-1])
            calls.append((rows, design[rows, self.first :]))
        return calls

    def counts(self, design: Floats, responses: int) -> Floats | None:
        if not self.first:
            return None
        counts = np.tile(self.subjects_of(design), (responses, 1))
        return counts * (design[:, self.first - 1] == np.arange(responses)[:, None]) if self.responses else counts


def _fixed_for(table: Table, response: str, responses: Sequence[str]) -> list[Any]:
    """A fixed point that names no response is in every response's schedule."""
    entries = []
    for entry in table.items("fixed"):
        if responses and isinstance(entry, Mapping) and MEASURED in entry:
            if table.as_name("fixed", entry[MEASURED], responses, "a response of design.points") == response:
                entries.append({key: value for key, value in entry.items() if key != MEASURED})
        else:
            entries.append(entry)
    return entries
