"""The rows of a fit: which columns are discrete, their effective sample size, and each one's latent coordinates.

A row's pattern is its discrete values, and which of its continuous columns hold an exact value such as 0. It makes
two levels: the pattern of the columns of interest, and given that, the pattern of the others.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, digits_to_resolve
from ..distributions import Marginal
from .density import Data, Density
from .independence import chain_order, independent_rows

_FEW_VALUES = 12
_ROUNDED_STEPS = 3  # of the last digit, between 0 and the next value
_NEARLY_ZERO = 1e-4  # sds
_ATOM_SHARE = 0.01  # of the different rows, for an exact value other than 0
_densities: dict[bytes, Density] = {}  # a Python program builds its study several times
_REMEMBERED = 4


def is_discrete(column: Floats) -> bool:
    count = len(np.unique(column))
    if (column == np.rint(column)).all():
        numbers_the_rows = count == len(column) == np.ptp(column) + 1  # as for stored runs; nothing lies between them
        return (count <= 0.6 * len(column) or numbers_the_rows) and np.abs(column).max() < 1e5
    return count <= _FEW_VALUES and 4 * count <= len(column)


def _atoms(column: Floats, others: Floats) -> Floats:
    """Values that recur far more often than rounding explains. A chain's repeats of a whole row count once."""
    if others.size:
        column = np.unique(np.column_stack([column, others]), axis=0)[:, 0]
    else:
        column = column[(np.diff(column, prepend=np.nan) != 0) | (column == 0)]
    values, counts = np.unique(column, return_counts=True)
    padded = np.pad(counts, 3)
    around = np.median([padded[shift : shift + len(counts)] for shift in (0, 1, 2, 4, 5, 6)], axis=0)
    least = np.where(values == 0, 2, max(5, _ATOM_SHARE * len(column)))
    found = values[counts >= np.maximum(least, 1 + 8 * (2 * around - 1))]
    return found if len(values) - len(found) > 1 else found[:0]


def _patterns(matrix: Floats) -> Ints:
    return np.unique(np.nan_to_num(matrix, nan=np.inf), axis=0, return_inverse=True)[1].ravel()


class Rows:
    def __init__(
        self,
        columns: Mapping[str, Floats],
        weights: Floats,
        interest: Sequence[str],
        atoms: bool,
        effective_size: float = np.inf,
    ) -> None:
        """`columns` have those of interest first. Only with `atoms` are exact values sought in the others."""
        self.seeks_atoms = atoms
        self.names = list(columns)
        matrix = np.column_stack(list(columns.values()))
        order = chain_order(matrix)
        matrix = matrix[order]
        weights = weights[order]
        self._smooth = np.array([not is_discrete(column) for column in matrix.T])
        self.smooth_names = [name for name, smooth in zip(self.names, self._smooth, strict=True) if smooth]
        self.matrix, firsts, inverse = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
        self.probabilities = np.bincount(inverse.ravel(), weights) / weights.sum()
        own_size, runs = independent_rows(matrix, weights, self._smooth, firsts[inverse.ravel()])
        self.effective_size = min(effective_size, own_size)
        exact = self.matrix.copy()  # NaN where the density gives the value
        for k in np.flatnonzero(self._smooth):
            others = matrix[:, self._smooth & (np.arange(len(self.names)) != k)]
            exact[~np.isin(exact[:, k], _atoms(matrix[:, k], others) if atoms else []), k] = np.nan
        self.has_atoms = not np.isnan(exact[:, self._smooth]).all()
        kept = sum(name in interest for name in self.names)
        self._split = int(self._smooth[:kept].sum())
        self.levels = np.zeros((len(exact), 2), np.int64)
        self.levels[:, 0] = _patterns(exact[:, :kept]) if kept else 0
        for level in range(self.levels[:, 0].max() + 1 if kept < len(self.names) else 0):
            alike = self.levels[:, 0] == level
            self.levels[alike, 1] = _patterns(exact[alike, kept:])
        self.level_counts: list[int] = (self.levels.max(axis=0) + 1).tolist()
        self.first_probabilities = np.bincount(self.levels[:, 0], self.probabilities).astype(float)
        self._exact = np.empty((*self.level_counts, len(self.names)))
        self._exact[self.levels[:, 0]] = exact[:, None]  # so that a pair of levels that no row has gives valid values
        self._exact[*self.levels.T] = exact
        values = np.where(np.isnan(exact), self.matrix, np.nan)[:, self._smooth]
        self._data = Data(_off_zero(values), self.probabilities * self.effective_size, self.levels, runs[firsts])

    @property
    def may_be_resampled(self) -> bool:
        """Whether they pass for a table of frequencies, but have more digits than people type."""
        is_short_table = not self.smooth_names and len(self.matrix) <= _FEW_VALUES
        return is_short_table and bool(np.mean([float(f"{x:.4g}") != x for x in self.matrix.flat]) > 0.5)

    @cached_property
    def density(self) -> Density:
        key = b"".join(array.tobytes() for array in vars(self._data).values()) + bytes([self._split])
        if key not in _densities:
            if len(_densities) >= _REMEMBERED:
                _densities.clear()
            _densities[key] = Density(self._data, self._split)
        return _densities[key]

    @cached_property
    def scores(self) -> tuple[Floats, Floats]:
        """Each row's, and the probability of its second level."""
        return self.density.scores(self._data)

    def at(self, scores: Floats, levels: Ints, uniforms: Floats) -> tuple[Floats, Floats]:
        """(draw, name), and the probability of the second level, which is drawn in place where it is -1."""
        smooth, probabilities = self.density.values(scores, levels, uniforms)
        values = self._exact[*levels.T]
        values[:, self._smooth] = np.where(np.isnan(values[:, self._smooth]), smooth, values[:, self._smooth])
        return values, probabilities

    def describe(self, name: str, link: Marginal) -> str:
        column = link(self.matrix[:, self.names.index(name)])
        values, inverse = np.unique(column, return_inverse=True)
        probabilities = np.bincount(inverse, self.probabilities).astype(float)
        return describe_values(values, probabilities, name not in self.smooth_names)


def _off_zero(values: Floats) -> Floats:
    """A column that is positive but for zeros is fitted as positive. They are rounded values, or else a spike."""
    for column in values.T:
        if np.nanmin(column) == 0:
            is_zero = column == 0
            least = column[column > 0].min()
            is_rounded = least <= _ROUNDED_STEPS * np.diff(np.unique(column[~np.isnan(column)])).min()
            column[is_zero] = least / 2 if is_rounded else min(least / 2, _NEARLY_ZERO * np.nanstd(column))
    return values


def describe_values(values: Floats, probabilities: Floats, discrete: bool) -> str:
    if discrete and len(values) <= _FEW_VALUES:
        pairs = zip(values, probabilities, strict=True)
        return ", ".join(f"{value:g} ({probability:.1%})" for value, probability in pairs)
    order = np.argsort(values)
    text = describe_range(values[order][np.searchsorted(np.cumsum(probabilities[order]), [0.025, 0.5, 0.975])])
    if discrete:
        return f"{text}, discrete"
    at_zero = probabilities[values == 0].sum()
    return f"{text}, exactly 0 in {at_zero:.1%}" if at_zero > 0.005 else text


def describe_range(quantiles: Floats) -> str:
    lower, median, upper = quantiles
    digits = max(4, digits_to_resolve(median, (upper - lower) / 100))
    return f"median {median:.{digits}g}, 95% range {lower:.{digits}g} to {upper:.{digits}g}"
