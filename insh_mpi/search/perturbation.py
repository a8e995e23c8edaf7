"""Symmetric perturbation kernels, truncated to the allowed designs in bounded time."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from ..design.factor import Factor
from ..design.schedule import Schedule
from ..design.space import Space

_REJECTION_ROUNDS = 2
_SWEEPS = 8
_RULE_ROUNDS = 10
_SUBJECTS_WIDTH = 0.02  # of their total
_REDRAWN = 0.5  # categories in a schedule, on average


@dataclass(frozen=True)
class Kernel:
    shape: str  # "normal", where width is the sd, or "uniform", where it is the half-width
    width: Floats  # one a factor

    def draw(
        self, centre: Floats, width: float, lower: Floats | float, upper: Floats | float, uniform: Floats
    ) -> Floats:
        if self.shape == "uniform":
            start, stop = np.maximum(lower, centre - width), np.minimum(upper, centre + width)
            return np.clip(start + uniform * (stop - start), lower, upper)
        start, stop = special.ndtr((lower - centre) / width), special.ndtr((upper - centre) / width)
        return np.clip(centre + width * special.ndtri(start + uniform * (stop - start)), lower, upper)

    def perturb(self, space: Space, parents: Floats, rng: np.random.Generator) -> Floats:
        """One offspring for each of the designs."""
        centres = space.free(parents)
        children = self._within_bounds(space, centres, rng)
        for _ in range(_RULE_ROUNDS if space.rule else 0):
            refused = [index for index, child in enumerate(children) if not space.permits(child)]
            if refused:
                children[refused] = self._within_bounds(space, centres[refused], rng)
        return space.repair(centres, children) if space.rule else space.complete(children)

    def _within_bounds(self, space: Space, centres: Floats, rng: np.random.Generator) -> Floats:
        children = centres.copy()
        for unit in space.units:
            unit.points(children)[:] = self._one_schedule(unit.schedule, unit.points(centres), rng)
        if space.allocation:
            width = max(0.5, _SUBJECTS_WIDTH * space.allocation.subjects)
            subjects = space.subjects_of(children) + width * rng.standard_normal(centres.shape[:2])
            children = space.with_subjects(children, subjects)
        return space.project(children)

    def _one_schedule(self, schedule: Schedule, centres: Floats, rng: np.random.Generator) -> Floats:
        children = np.empty_like(centres)
        widths = self.width[-len(schedule.factors) :]
        for k, (factor, width) in enumerate(zip(schedule.free_factors, widths, strict=True)):
            if factor.labels:  # no category is nearer than another
                redrawn = rng.random(centres.shape[:2]) < _REDRAWN / centres.shape[1]
                children[..., k] = np.where(redrawn, factor.spread(rng.random(centres.shape[:2])), centres[..., k])
            elif factor.gap:
                order = np.argsort(centres[..., k])
                drawn = self._keeping_gaps(factor, np.take_along_axis(centres[..., k], order, -1), width, rng)
                np.put_along_axis(children[..., k], order, drawn, -1)
            else:
                uniform = rng.random(centres.shape[:2])
                children[..., k] = self.draw(centres[..., k], width, factor.lower, factor.upper, uniform)
        return children

    def _keeping_gaps(self, factor: Factor, centres: Floats, width: float, rng: np.random.Generator) -> Floats:
        """Rejection is exact but stalls when gaps are tight, so Gibbs sampling finishes what it leaves."""
        values = centres.copy()
        pending = np.arange(len(centres))
        for _ in range(_REJECTION_ROUNDS):
            uniform = rng.random(centres[pending].shape)
            trial = factor.snap(self.draw(centres[pending], width, factor.lower, factor.upper, uniform))
            accepted = factor.keeps_gap(trial)
            values[pending[accepted]] = trial[accepted]
            pending = pending[~accepted]
        centres = centres[pending]
        chain = np.pad(centres, ((0, 0), (1, 1)))
        chain[:, 0] = factor.lower - factor.gap
        chain[:, -1] = factor.upper + factor.gap
        for sweep in range(2 * _SWEEPS if len(pending) else 0):
            first = sweep % 2  # given its neighbours, every other point is independent
            lower, upper = chain[:, first:-2:2] + factor.gap, chain[:, first + 2 :: 2] - factor.gap
            chain[:, first + 1 : -1 : 2] = self.draw(centres[:, first::2], width, lower, upper, rng.random(lower.shape))
        values[pending] = chain[:, 1:-1]
        return values
