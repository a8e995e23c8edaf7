"""A model given as a mean function and a likelihood family."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Floats, blocks
from ..design.space import Space
from ..errors import InputError, OutOfRangeError, RunError, UnusableOutputError
from ..inputs.functions import UserFunction, at_draw
from ..inputs.table import Table
from .families import EventCounts, Family, Normal
from .interpolation import Interpolation
from .jumps import find_jumps
from .likelihood import read_likelihood
from .model import Model
from .prior import Draws, Prior

_BLOCK_VALUES = 16384  # keeps a model's temporary arrays in cache
_ROUNDING = 1e-9


class MeanModel(Model):
    key = "model.mean"
    has_likelihood = has_derivatives = True

    def __init__(self, table: Table, mean: UserFunction, prior: Prior, space: Space, probe: Floats) -> None:
        self.mean, self._prior, self._space, self._probe, self._table = mean, prior, space, probe, table
        self._vectorized = table.flag("vectorized", True)
        # More draws than points, so that swapped axes show.
        count = len(probe) + 2 if self._vectorized else 1
        responses = len(self.solve(probe, prior.at(np.zeros((count, prior.size)))))
        self.likelihood = read_likelihood(table, responses, prior.all_names)
        self.channels, self.noise_size = self.likelihood.channels, responses
        self._interpolates = table.flag("interpolate", False)
        if "breaks" in table and not self._interpolates:
            table.fail("breaks", "has no effect without interpolation. Add interpolate = true, or remove it.")
        counts_events = any(isinstance(family, EventCounts) for family in self.likelihood.families)
        if len(space.factors) > 1 and (self._interpolates or counts_events):
            table.fail("interpolate" if self._interpolates else "family", "needs a design whose one factor is time.")

    @cached_property
    def interpolation(self) -> Interpolation | None:
        if not self._interpolates:
            return None
        return Interpolation(self._table, self._prior, self._space.factors[0], self._checked_solution, self._noise_sd)

    @cached_property
    def fresh_draws_are_cheap(self) -> bool:  # type: ignore[override]
        return self.interpolation.emulated if self.interpolation else self._vectorized

    @cached_property
    def pointwise(self) -> bool:  # type: ignore[override]
        if not self.likelihood.separable:
            return False
        draws, half = self._prior.at(np.full((2, self._prior.size), 0.1)), len(self._probe) // 2
        try:
            pieces = [np.array(self.solve(piece, draws)) for piece in np.split(self._probe, [half]) if len(piece)]
            whole = np.array(self.solve(self._probe, draws))
            return self._interpolates or np.allclose(np.concatenate(pieces, -1), whole, 1e-6, 0, equal_nan=True)
        except (ValueError, RunError):  # it needs the whole design
            return False

    @cached_property
    def jumps(self) -> Floats:  # type: ignore[override]
        factor, draws = self._space.factors[0], self._prior.at(np.zeros((1, self._prior.size)))
        if len(self._space.factors) > 1 or not factor.smooth or not self.pointwise:
            return np.empty((0, 2))
        return find_jumps(factor, lambda values: np.array(self.means(values[:, None], draws))[:, 0])

    def solve(self, design: Floats, draws: Draws) -> list[Floats]:
        """The user's function: one (draw, point) array a response."""
        factors, shape = self._space.columns(design), (len(draws), len(design))
        if self._vectorized:
            result = self.mean(factors, draws.values)
            parts = list(result) if isinstance(result, tuple | list) else [result]
        else:
            rows = self.mean.numbers(self.mean.each_draw(factors, draws.values))
            parts = list(rows.swapaxes(0, 1)) if rows.ndim == 3 else [rows]
        means = [self.mean.numbers(part) for part in parts]
        for mean in means:
            if mean.shape not in (shape, (shape[0], 1), (1, shape[1]), shape[1:]):
                raise InputError(
                    f"{self.mean.where} returned the shape {mean.shape} for {shape[0]} draws and {shape[1]} points. "
                    f"Return {shape}: one row a draw and one column a point. For several responses, return a tuple."
                )
        return [mean if mean.shape == shape else np.broadcast_to(mean, shape) for mean in means]

    def _checked_solution(self, design: Floats, draws: Draws) -> list[Floats]:
        means = self.solve(design, draws)
        if len(means) != len(self.likelihood.families):
            raise InputError(
                f"{self.mean.where} returned a list whose length varies, and a list means one array a response. "
                "If its items are rows or columns, join them with np.array or np.column_stack."
            )
        for family, mean in zip(self.likelihood.families, means, strict=True):
            self._check_mean(family, mean, design, draws)
        return means

    def _check_mean(self, family: Family, mean: Floats, design: Floats, draws: Draws) -> None:
        lower, upper = family.mean_range[0] - _ROUNDING, family.mean_range[1] + _ROUNDING
        rule = family.mean_rule
        if lower <= mean.min() and mean.max() <= upper:
            if not isinstance(family, EventCounts) or (mean[:, 1:] >= mean[:, :-1] - _ROUNDING).all():
                return
            wrong, rule = np.diff(mean, prepend=0) < -_ROUNDING, "the probability of an event cannot fall with time"
        else:
            wrong = ~((mean >= lower) & (mean <= upper))
        row, point = np.argwhere(wrong)[0]
        value = mean[row, point]
        kind = OutOfRangeError if np.isfinite(value) else UnusableOutputError
        problem = f"{self.mean.where} returned {value:.6g} for point {point + 1}, but {rule}. Correct it or the prior."
        raise kind(problem + at_draw(draws.values, row, self._space.columns(design)))

    def means(self, design: Floats, draws: Draws) -> list[Floats]:
        if self.interpolation is None:
            return self._checked_solution(design, draws)
        means = self.interpolation.means(design[:, 0], draws)
        return [np.clip(mean, *family.mean_range) for family, mean in zip(self.likelihood.families, means, strict=True)]

    def state(self, design: Floats, draws: Draws) -> Floats:
        state = np.empty((self.likelihood.channels, len(draws), len(design)))
        whole = self.interpolation is not None and not self.interpolation.emulated  # its curves stay with `draws`
        for rows in blocks(len(draws), len(draws) if whole else _BLOCK_VALUES // len(design)):
            part = draws if whole else draws[rows]
            self.likelihood.fill(state[:, rows], self.means(design, part), part.values)
        for family, channels in self.likelihood.parts(state):
            if isinstance(family, Normal) and not family.additive_sd and channels[1].min() < 1e-100:
                problem = f"{self._table.where('additive_sd')} is 0, so a mean of 0 has no noise. Give it a value."
                row = int(channels[1].min(1).argmin())
                raise UnusableOutputError(problem + at_draw(draws.values, row, self._space.columns(design)))
        return state

    def noise(self, uniform: Floats) -> list[Floats]:
        families = self.likelihood.families
        return [family.noise(part) for family, part in zip(families, np.split(uniform, len(families), 1), strict=True)]

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        return self.likelihood.simulate(state, noise)

    def log_likelihood(self, design: Floats, data: Floats, draws: Draws, state: Floats) -> Floats:
        if len(draws) == data.shape[1]:
            return self.likelihood.log_likelihood(data, state)[:, None]
        by_dataset = state.reshape(len(state), data.shape[1], -1, len(design))
        return self.likelihood.log_likelihood(data[:, :, None], by_dataset)

    def output(self, design: Floats, draws: Draws) -> Floats:
        return np.array(self.solve(design, draws))

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        together, alone = self.output(design, draws[:16]), self.output(design, draws[:1])
        # Generous, because an ODE solver's steps depend on the other draws in its system.
        allowed = 0.03 * np.abs(together).max(axis=(1, 2))[:, None] + 1e-12
        if (np.abs(together[:, :1] - alone).max(axis=-1) > allowed).any():
            raise InputError(
                f"{self.mean.where} gives one draw different results alone and among others. Give sum, max and the "
                "like axis=-1 and keepdims=True, and leave the noise to the family."
            )

    def _noise_sd(self, means: Sequence[Floats], draws: Draws) -> Floats:
        """The error in each mean that matters as much as the noise of one observation."""
        state = np.empty((self.likelihood.channels, *means[0].shape))
        self.likelihood.fill(state, means, draws.values)
        return np.array(
            [
                part[1] + 1e-100 if isinstance(family, Normal) else 1e-3 + 1 / family.root_information(part)[0]
                for family, part in self.likelihood.parts(state)
            ]
        )
