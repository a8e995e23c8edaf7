"""A model given as a mean function and a likelihood family."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, blocks, sorted_distinct
from ..design.space import Space
from ..errors import InputError, OutOfRangeError, RunError, UnusableOutputError
from ..inputs.functions import UserFunction, at_draw
from ..inputs.table import Table
from ..seeds import Purpose, stream
from .elementwise import is_elementwise
from .failures import failures, report_failure
from .families import EventCounts, Family, Normal, ignore_noiseless_zeros
from .family_table import family_names, read_likelihood
from .jumps import find_jumps
from .likelihood import Likelihood
from .model import Model
from .prior import Draws, Prior
from .tiles import is_compiled, tiled

_BLOCK_VALUES = 16384  # keeps a model's temporary arrays in cache
_DRAWS_A_PARAMETER = 4
_MOST_VALUES = 2**19
_MOST_LEVELS = 40  # of a factor, that are tried
_LIKENESS_DRAWS = 8
_ROUNDING = 1e-9
_SUM_ROUNDING = 1e-3  # of probabilities, which may come from a solver
SOLVER_ERROR = 0.01  # as a share of the largest mean


class MeanModel(Model):
    key = "model.mean"
    has_likelihood = has_derivatives = True

    def __init__(
        self, table: Table, mean: UserFunction, prior: Prior, space: Space, probes: Floats, alike: bool = True
    ) -> None:
        """Unless subjects are `alike`, the prior is that of one subject's own values, and no data are pooled."""
        self.pools_subjects = alike
        self._sorted: tuple[bytes, Floats, Ints | None] = b"", probes[0], None
        self.mean = mean
        self.prior = prior
        self._table = table
        # The function gets one arm at a time, so only `means`, `output` and the likelihood know of the others.
        self._whole_space = space
        self.space = space.one_arm
        self._probes = np.array([space.calls(probe)[0][1] for probe in probes])
        self._vectorized = table.flag("vectorized", True)
        self._families = family_names(table)
        # Known from its first call.
        self._is_compiled = False
        self._nesting: tuple[int, ...] = ()  # of the tuples that a categorical response comes in

    def _count_responses(self, draw: Draws) -> tuple[int, ...]:
        """How many arrays the function returns for each."""
        # More draws than points, so that swapped axes show.
        draws = draw[np.zeros(len(self._probes[0]) + 2 if self._vectorized else 1, int)]
        count = len(self._arm_output(self._probes[0], draws))
        return self._nesting or (1,) * count

    @cached_property
    def _widths(self) -> tuple[int, ...]:
        return self._count_responses(self.prior.centre)

    @cached_property
    def likelihood(self) -> Likelihood:  # type: ignore[override]
        return read_likelihood(self._table, self._widths, self.prior, self._whole_space, self.pools_subjects)

    def first_solve(self) -> float:
        _ = self.likelihood  # which takes a call, to count the responses
        return 0.0

    @property
    def channels(self) -> int:  # type: ignore[override]
        return self.likelihood.channels

    @property
    def noise_size(self) -> int:  # type: ignore[override]
        return self.likelihood.noise_size

    def likelihood_at(self, design: Floats) -> Likelihood:
        counts = self._whole_space.counts(design, len(self.likelihood.families))
        if counts is None or not self.pools_subjects:
            return self.likelihood
        firsts = np.zeros(len(design), bool)
        firsts[[rows.start for rows in self._whole_space.arms_of(design)]] = True
        return self.likelihood.of(counts, firsts)

    def splits_within(self, relative: float, of_largest: float, design: Floats | None = None) -> bool:
        """Whether the function gives the same values for a design's points when it gets them in two calls."""
        draws = self.prior.draws(np.full((2, self.prior.size), 0.1), smooth=True)
        probe = np.unique(self._probes[0] if design is None else design, axis=0)
        try:
            pieces = [np.array(self._call(piece, draws)) for piece in np.split(probe, [len(probe) // 2]) if len(piece)]
            whole = np.array(self._call(probe, draws))
            allowed = of_largest * np.nan_to_num(np.abs(whole)).max(axis=-1, keepdims=True)
            return bool(np.isclose(np.concatenate(pieces, -1), whole, relative, allowed, equal_nan=True).all())
        except (ValueError, RunError):  # it needs the whole design
            return False

    @cached_property
    def _mean_is_pointwise(self) -> bool:
        return self.splits_within(1e-6, 0)

    @cached_property
    def _takes_distinct_points(self) -> bool:
        """An ODE solver refuses a repeated time, and its values shift a little with the times that it is given."""
        return self._mean_is_pointwise or (self.splits_within(0, SOLVER_ERROR) and self._refuses_repeats())

    def _refuses_repeats(self) -> bool:
        probe = self._probes[0]
        try:
            self._call(np.vstack([probe[:1], probe[: max(1, len(probe) - 1)]]), self.prior.examples[:1])
        except (InputError, RunError):
            return True
        return False

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.likelihood.separable and self._mean_is_pointwise

    def responses_at(self, points: Floats) -> Floats | None:
        if self.solves_in_scores or not self.separable:
            return None
        normal = stream(0, Purpose.CHECK, 68).standard_normal((_LIKENESS_DRAWS, self.prior.size))
        means = np.nan_to_num(self.arm_means(points, self.prior.draws(normal, around_nominal=True)))
        means -= means.mean(axis=1, keepdims=True)
        return np.concatenate(means / (means.std(axis=(1, 2), keepdims=True) + 1e-300)).T

    @cached_property
    def jumps(self) -> Floats:  # type: ignore[override]
        factor = self.space.factors[0]
        if len(self.space.factors) > 1 or factor.per_arm or not factor.smooth or not self.pointwise:
            return np.empty((0, 2))
        return find_jumps(factor, lambda values: np.array(self.arm_means(values[:, None], self.prior.centre))[:, 0])

    def _call(self, design: Floats, draws: Draws, is_pointwise: bool = False) -> list[Floats]:
        """The user's function: one (draw, point) array a response."""
        if self._is_compiled:
            return tiled(self._call_once, design, draws, is_pointwise)
        return self._call_once(design, draws)

    def _flattened(self, result: Any) -> Any:
        """A categorical response is a tuple of its own, which may stand alone."""
        if "categorical" not in self._families or not isinstance(result, tuple | list):
            return result
        is_alone = len(self._families) == 1 and not any(isinstance(part, tuple | list) for part in result)
        groups = [result] if is_alone else [part if isinstance(part, tuple | list) else [part] for part in result]
        self._nesting = tuple(map(len, groups))
        parts = [self.mean.numbers(part) for group in groups for part in group]
        with suppress(ValueError):  # the shapes are checked later
            return np.broadcast_arrays(*parts)
        return parts

    def _call_once(self, design: Floats, draws: Draws) -> list[Floats]:
        factors = self.space.columns(design)
        shape = (len(draws), len(design))
        if self._vectorized:
            result = self._flattened(self.mean(factors, draws.values))
            self._is_compiled = is_compiled(result)
            parts = list(result) if isinstance(result, tuple | list) else [result]
        else:
            rows = self.mean.numbers(list(map(self._flattened, self.mean.each_draw(factors, draws.values))))
            parts = list(rows.swapaxes(0, 1)) if rows.ndim == 3 else [rows]
        means = [self.mean.numbers(part) for part in parts]
        for mean in means:
            if mean.shape not in (shape, (shape[0], 1), (1, shape[1]), shape[1:]):
                raise InputError(
                    f"{self.mean.where} returned the shape {mean.shape} for {shape[0]} draws and {shape[1]} points. "
                    f"Return {shape}: one row a draw and one column a point. For several responses, return a tuple."
                )
        return [mean if mean.shape == shape else np.broadcast_to(mean, shape) for mean in means]

    def _solve(self, design: Floats, draws: Draws) -> list[Floats]:
        """As `_call`, but the function gets each distinct point once, in order, wherever that changes nothing."""
        if (key := design.tobytes()) != self._sorted[0]:  # a design meets its draws in many blocks
            distinct, inverse = sorted_distinct(design)
            self._sorted = key, distinct, None if np.array_equal(distinct, design) else inverse
        _, distinct, order = self._sorted
        is_pointwise = self._is_compiled and self._mean_is_pointwise  # nothing else needs to know
        if order is None or not self._takes_distinct_points:
            return self._call(design, draws, is_pointwise)
        return [mean.take(order, axis=1) for mean in self._call(distinct, draws, is_pointwise)]

    def _check_responses(self, count: int) -> None:
        if count != len(self.likelihood.outputs):
            raise InputError(
                f"{self.mean.where} returned a list whose length varies, and a list means one array a response. "
                "If its items are rows or columns, join them with np.array or np.column_stack."
            )

    def _checked(self, family: Family, mean: Floats, design: Floats, draws: Draws) -> Floats:
        """With NaN for every value that the family forbids."""
        lower = family.mean_range[0] - _ROUNDING
        upper = family.mean_range[1] + _ROUNDING
        rule = family.mean_rule
        if lower <= mean.min() and mean.max() <= upper:
            if not isinstance(family, EventCounts) or (mean[:, 1:] >= mean[:, :-1] - _ROUNDING).all():
                return mean
            wrong = np.diff(mean, prepend=0) < -_ROUNDING
            rule = "the probability of an event cannot fall with time"
        else:
            wrong = ~((mean >= lower) & (mean <= upper))
        row, point = np.argwhere(wrong)[0]
        value = mean[row, point]
        kind = OutOfRangeError if np.isfinite(value) else UnusableOutputError
        problem = f"{self.mean.where} returned {value:.6g} for point {point + 1}, but {rule}. Correct it or the prior."
        report_failure(kind(problem + at_draw(draws.values, row, self.space.columns(design))))
        return np.where(wrong, np.nan, mean)

    def _by_arm(self, of_one: Callable[[Floats, Draws], Any], design: Floats, draws: Draws) -> Any:
        """(response, draw, point)."""
        if not self._whole_space.has_ties:
            return of_one(design, draws)
        rows, arms = zip(*self._whole_space.calls(design), strict=True)
        parts = [of_one(points, draws) for points in arms]
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(rows))]

    @cached_property
    def _joins_arms(self) -> bool:
        """Whether one call can serve all arms. It is tried at the special values too, such as a placebo's dose."""
        if self.is_costly or not self.separable:
            return False
        space = self.space
        draws = self.prior.examples
        arms = list(self._probes)
        for k in np.flatnonzero(space.per_arm):
            factor = space.factors[k]
            special = [factor.lower, factor.upper, *(factor.starts[:_MOST_LEVELS] if factor.discrete else ())]
            arms += [np.where(np.arange(len(space.factors)) == k, value, arms[0]) for value in special]
        points = np.concatenate(arms)
        settings = [factor.name for factor in space.factors if factor.per_arm]
        try:
            if not is_elementwise(lambda factors: self.mean(factors, draws.values), space.columns(points), settings):
                return False
            apart = np.concatenate([self._solve(arm, draws) for arm in arms], axis=-1)
            joined = self._solve(points, draws)
        except (InputError, RunError):
            return False
        return apart.shape == np.shape(joined) and np.allclose(apart, joined, rtol=1e-12, atol=0, equal_nan=True)

    @property
    def calls_each_setting(self) -> bool:  # type: ignore[override]
        return bool(self.space.per_arm.any()) and not self._joins_arms

    def means(self, design: Floats, draws: Draws) -> list[Floats]:
        if self._whole_space.has_ties and self._joins_arms:
            return self.arm_means(self._whole_space.factor_values(design), draws)
        return list(self._by_arm(self.arm_means, design, draws))

    def curves(self, design: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Sequence[str]]:
        return np.array(self.far_reaching().means(design, draws)), ()

    def telling_rows(self, points: Floats) -> Ints:
        """Those of one arm that give data, in order."""
        return np.lexsort(points.T[::-1])

    def arm_means(self, design: Floats, draws: Draws) -> list[Floats]:
        means = self._solve(design, draws)
        self._check_responses(len(means))
        return self._all_checked(means, design, draws)

    def _all_checked(self, means: Iterable[Floats], design: Floats, draws: Draws, sums: bool = True) -> list[Floats]:
        """With `sums`, a categorical response's probabilities must also add up to 1."""
        likelihood = self.likelihood
        checked = [self._checked(x, mean, design, draws) for x, mean in zip(likelihood.outputs, means, strict=True)]
        for family, mean in zip(likelihood.families, likelihood.by_response(checked), strict=True):
            if sums and family.width > 1 and (wrong := np.abs(mean.sum(axis=0) - 1) > _SUM_ROUNDING).any():
                row, point = np.argwhere(wrong)[0]
                raise OutOfRangeError(
                    f"{self.mean.where} returned probabilities that add up to {mean[:, row, point].sum():.6g} for "
                    f"point {point + 1}. Return one for every outcome, not cumulative ones."
                    + at_draw(draws.values, row, self.space.columns(design))
                )
        return checked

    def draws_at_once(self, design: Floats, draws: Draws) -> int:
        """A call also has a fixed cost, which grows with the parameters."""
        return max(_BLOCK_VALUES // len(design), min(_DRAWS_A_PARAMETER * self.prior.size, _MOST_VALUES // len(design)))

    def state(self, design: Floats, draws: Draws) -> Floats:
        state = np.empty((self.channels, len(draws), len(design)))
        failed_before = failures().count
        likelihood = self.likelihood_at(design)
        for rows in blocks(len(draws), self.draws_at_once(design, draws)):
            part = draws if rows.stop - rows.start == len(draws) else draws[rows]
            likelihood.fill(state[:, rows], self.means(design, part), part.values)
        if self.correlation:  # the data are then the innovations, which hold all that the observations do
            state[0] = state[0] @ self.correlation.whitening(design)
        if failures().count > failed_before:
            state[:, np.isnan(state).any(axis=(0, 2))] = np.nan
        for family, channels in self.likelihood.parts(state):
            if not self.pools_subjects:
                ignore_noiseless_zeros(family, channels)
            elif isinstance(family, Normal) and not family.additive_sd and (channels[1] < 1e-100).any():
                problem = f"{self._table.where('additive_sd')} is 0, so a mean of 0 has no noise. Give it a value."
                row = int(np.argwhere(channels[1] < 1e-100)[0, 0])
                raise UnusableOutputError(problem + at_draw(draws.values, row, self._whole_space.columns(design)))
        return state

    def noise(self, uniform: Floats) -> list[Floats]:
        return self.likelihood.noise(uniform)

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        return self.likelihood_at(design).simulate(state, noise)

    def log_likelihood(self, design: Floats, data: Floats, draws: Draws, state: Floats) -> Floats:
        if len(draws) == data.shape[1]:
            return self.likelihood_at(design).log_likelihood(data, state)[:, None]
        by_dataset = state.reshape(len(state), data.shape[1], -1, len(design))
        return self.likelihood_at(design).log_likelihood(data[:, :, None], by_dataset)

    def output(self, design: Floats, draws: Draws) -> Floats:
        return self._by_arm(self._arm_output, design, draws)

    def _arm_output(self, design: Floats, draws: Draws) -> Floats:
        return np.array(self._solve(design, draws))

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        if not self._vectorized:
            return
        together = self.output(design, draws[:16])
        alone = self.output(design, draws[:1])
        # Generous, because an ODE solver's steps depend on the other draws in its system.
        allowed = 0.03 * np.nan_to_num(np.abs(together)).max(axis=(1, 2))[:, None] + 1e-12
        if (np.abs(together[:, :1] - alone).max(axis=-1) > allowed).any():
            raise InputError(
                f"{self.mean.where} gives one draw different results alone and among others. Give sum, max and the "
                "like axis=-1 and keepdims=True, and leave the noise to the family."
            )
