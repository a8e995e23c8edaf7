"""A design's units, and which of their cells are chosen, which are held, and which copy another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from .factor import Factors
from .layout import Layout, runs_of
from .schedule import Schedule


@dataclass(frozen=True)
class Unit:
    """One arm's schedule for one response."""

    arm: int
    response: int
    rows: slice
    schedule: Schedule

    def points(self, designs: Floats) -> Floats:
        """A view of its rows, in the user's factors."""
        return designs[..., self.rows, -len(self.schedule.factors) :]


class Cells:
    """Arrays are (point, column), with the free points of every unit and then the fixed ones.

    `held` has the value of each held cell, and NaN in the others. Each of those copies the row of its column that
    `leaders` names, and is chosen if that row is its own.
    """

    def __init__(self, units: Sequence[Unit], layout: Layout, columns: Factors, sharing: Flags) -> None:
        """`sharing` is (arm, column): whether it has the values that the arms share."""
        parts = [np.full((unit.schedule.free_points, len(unit.schedule.factors)), np.nan) for unit in units]
        parts += [np.where(unit.schedule.per_arm, np.nan, unit.schedule.fixed) for unit in units]
        unit_of = np.tile(np.arange(len(units)), 2).repeat([len(part) for part in parts])
        whose = np.array([layout.values(unit.arm, unit.response) for unit in units], float)
        self.held = np.hstack([whose[unit_of], np.vstack(parts)])
        self.whose = whose[np.sort(unit_of)]  # the layout's columns, in a whole design
        self._columns = columns
        self._free_points = units[-1].rows.stop

        arm_of = np.array([unit.arm for unit in units])[unit_of]
        self.arm_of = arm_of[: self._free_points]
        self.arms = runs_of(self.arm_of[:, None])
        self._whole_arms = runs_of(np.sort(arm_of)[:, None])
        starts = np.searchsorted(self.arm_of, arm_of)[:, None]
        of_the_arm = columns.per_arm | (np.arange(len(columns.factors)) < whose.shape[1])
        leaders = np.where(of_the_arm, starts, np.arange(len(arm_of))[:, None])
        first_to_share = np.searchsorted(self.arm_of, sharing.argmax(axis=0))
        self.leaders = np.where(sharing[arm_of], leaders - starts + first_to_share, leaders)
        stated = np.array([unit.schedule.is_held for unit in units])[unit_of[: self._free_points]]
        self._is_stated = np.pad(stated, ((0, 0), (whose.shape[1], 0)))

        self._groups = (self.leaders * len(of_the_arm) + np.arange(len(of_the_arm)))[: self._free_points].ravel()
        self._copied = np.nonzero(np.isnan(self.held[self._free_points :]))

    def chosen(self) -> list[tuple[int, int]]:
        leads = self.leaders == np.arange(len(self.leaders))[:, None]
        is_chosen = (leads & np.isnan(self.held))[: self._free_points] & ~self._is_stated
        return [(point, k) for point, k in np.argwhere(is_chosen).tolist()]

    def tied(self, free: Floats, before: Floats | None = None) -> Floats:
        """Held cells take their values. Copies take that of the one that changed most, or else their leader's."""
        flat = free.reshape(*free.shape[:-2], len(self._groups))
        if before is None:
            flat = flat.take(self._groups, axis=-1)
        else:
            changes = np.abs(free - before).reshape(flat.shape)
            order = np.lexsort((-changes, np.broadcast_to(self._groups, flat.shape)))
            firsts = np.searchsorted(np.sort(self._groups), self._groups)
            flat = np.take_along_axis(flat, order.take(firsts, axis=-1), -1)
        held = self.held[: self._free_points]
        return np.where(np.isnan(held), flat.reshape(free.shape), held)

    def with_fixed(self, free: Floats) -> Floats:
        whole = np.empty((*free.shape[:-2], *self.held.shape))
        whole[..., : self._free_points, :] = free
        whole[..., self._free_points :, :] = self.held[self._free_points :]
        if len(self._copied[0]):
            rows = self._free_points + self._copied[0]
            columns = self._copied[1]
            whole[..., rows, columns] = free[..., self.leaders[rows, columns], columns]
        return whole

    def joint_gradient(self, gradient: Floats, rows: Ints) -> Floats:
        """Copies share their joint derivative equally, so that a step keeps them equal."""
        per_arm = self._columns.per_arm
        free = gradient[rows]
        for arm, whole_arm in zip(self.arms, self._whole_arms, strict=True):
            free[arm, per_arm] = gradient[whole_arm, per_arm].sum(axis=0) / (arm.stop - arm.start)
        if self._columns.shared.any():
            means = np.bincount(self._groups, free.ravel()) / np.maximum(np.bincount(self._groups), 1)
            free = np.where(self._columns.shared, means[self._groups].reshape(free.shape), free)
        return np.where(self._is_stated, 0, free)
