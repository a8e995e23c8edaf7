"""Values that are recorded for each subject, but not chosen. The information is its mean over them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Flags, Floats, Ints
from ...quasi_random import sobol
from ...seeds import Purpose, stream
from ..distributions import pick
from ..failures import RARE_SHARE
from ..fitted.rows import describe_values
from ..prior import Prior

_ROWS = 8192
_REACH = 5.5  # of one covariate's normal scores
_FEW_VALUES = 8
_OFF_TYPICAL = 0.8  # a quantile. At the median, a parameter for the covariate's effect often has none
# Nodes, by whether the design is a local one: in a score, for one covariate and for several; and in a reported value.
_ONE = {True: 32, False: 16}
_SEVERAL = {True: 64, False: 32}
_REPORTED = {True: _ROWS // 2, False: 256}
_MANY_CHANNELS = 24  # of one point, as an event's time has, which then get fewer


class Nodes(NamedTuple):
    """A quadrature rule."""

    values: Mapping[str, Floats]
    weights: Floats

    def for_draws(self, count: int) -> dict[str, Floats]:
        """All of them, for one draw after another."""
        return {name: np.tile(values, count) for name, values in self.values.items()}

    def usable(self, failed: Flags) -> tuple[Floats, Flags]:
        """(draw, node): the weights without rare subjects for whom the model fails; and the draws where many are so."""
        weights = np.where(failed.reshape(-1, len(self.weights)), 0, self.weights)
        kept = weights.sum(axis=1)
        return weights / np.maximum(kept, 1e-300)[:, None], kept < 1 - RARE_SHARE


class Covariates:
    """Weighted rows, in which each run of 2ᵏ is a quadrature rule too. By default there is one row, with no values."""

    def __init__(self, columns: Mapping[str, Floats] | None = None, weights: Floats | None = None) -> None:
        self.columns = dict(columns or {})
        self.names = list(self.columns)
        self._weights = np.ones(1) if weights is None else weights / weights.sum()

    def _rule(self, count: int, which: int) -> Nodes:
        """Rows that are nearly as few are all taken."""
        rows = slice(which * count, (which + 1) * count) if len(self._weights) > 2 * count - 1 else slice(None)
        weights = self._weights[rows]
        return Nodes({name: values[rows] for name, values in self.columns.items()}, weights / weights.sum())

    def _scored(self, is_local: bool) -> int:
        return (_ONE if len(self.names) == 1 else _SEVERAL)[is_local]

    def for_scores(self, is_local: bool) -> Nodes:
        return self._rule(self._scored(is_local), 0)

    def for_reports(self, is_local: bool, stretch: float, channels: int) -> Nodes:
        """Each step of a derivative gets the other of two rules than the last, so that their error shows with its."""
        count = max(2 * self._scored(is_local), _REPORTED[is_local] >> (channels // _MANY_CHANNELS).bit_length())
        return self._rule(count, round(np.log2(stretch)) % 2)

    @cached_property
    def _order(self) -> Ints:
        return np.lexsort([self._weights, *self.columns.values()])

    def at(self, uniform: Floats) -> dict[str, Floats]:
        rows = self._order[pick(self._weights[self._order], special.ndtri(uniform))]
        return {name: values[rows] for name, values in self.columns.items()}

    def _quantiles(self, name: str, shares: Sequence[float]) -> Floats:
        order = np.argsort(self.columns[name])
        return self.columns[name][order[pick(self._weights[order], special.ndtri(shares))]]

    def example(self) -> dict[str, float]:
        """One subject's, on whom to try the model."""
        example = {}
        for name, values in self.columns.items():
            median, high = self._quantiles(name, [0.5, _OFF_TYPICAL])
            example[name] = float(high if high > median else values[values > median].min(initial=values.max()))
        return example

    def describe(self) -> list[str]:
        lines = []
        for name, values in self.columns.items():
            levels, inverse = np.unique(values, return_inverse=True)
            if len(levels) <= _FEW_VALUES:
                text = describe_values(levels, np.bincount(inverse, self._weights) * 1.0, discrete=True)
            else:
                median, lower, upper = self._quantiles(name, [0.5, 0.025, 0.975])
                text = f"median {median:.3g}, 95% of subjects from {lower:.3g} to {upper:.3g}"
            lines.append(f"covariate {name}: {text}")
        return lines


def _evenly_ordered(count: int) -> Floats:
    """Numbers in (0, 1), of which each run of 2ᵏ is evenly spaced: van der Corput's sequence."""
    bits = count.bit_length()
    return ((np.arange(count)[:, None] >> np.arange(bits) & 1) @ 0.5 ** np.arange(1, bits + 1)) + 0.25 / count


def covariates_of(distributions: Prior, patients: Mapping[str, Floats]) -> Covariates:
    """The patients' rows are independent of the distributions."""
    rows = np.column_stack([np.empty((len(next(iter(patients.values()), [0])), 0)), *patients.values()])
    rows = rows[np.lexsort(rows.T[::-1])] if patients else rows
    weights: Floats = np.ones(_ROWS)
    if not distributions.names:
        count = min(len(rows), _ROWS)
        picks = _evenly_ordered(count).argsort().argsort() * len(rows) // count
        fixed = {name: np.full(count, value) for name, value in distributions.fixed.items()}
        return Covariates(dict(zip(patients, rows[picks].T, strict=True)) | fixed, weights[:count])
    if not patients and distributions.listed_count < 2 * _ONE[False]:
        draws, log_weights = distributions.listed()
        return Covariates({name: values[:, 0] for name, values in draws.values.items()}, np.exp(log_weights))
    uniform = sobol(_ROWS, distributions.size + 1, stream(0, Purpose.CHECK, 62))
    normal = special.ndtri(uniform[:, :-1])
    if not patients and distributions.size == 1 and distributions.has_continuous:  # the trapezoid rule
        normal = _REACH * (2 * _evenly_ordered(_ROWS)[:, None] - 1)
        weights = np.exp(-0.5 * normal[:, 0] ** 2)
    columns = dict(zip(patients, rows[(uniform[:, -1] * len(rows)).astype(int)].T, strict=True))
    return Covariates(columns | {name: x[:, 0] for name, x in distributions.draws(normal).values.items()}, weights)
