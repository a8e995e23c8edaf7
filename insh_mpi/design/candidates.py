"""A finite list of allowed points, each known by its row."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..inputs.candidates import MAX_CANDIDATES
from .factor import Factor

NUMBER = "candidate"  # the factor that numbers them, where nothing else tells them apart
_MOST_INDICATORS = 20  # levels of a category that get a coordinate each
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def row_hashes(points: Floats) -> Ints:
    """Two different rows collide with a probability near 2⁻⁶⁴."""
    hashes = np.zeros(len(points), np.uint64)
    for column in points.T:
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * _MIXER
        hashes = (hashes ^ hashes >> np.uint64(32)) * _MIXER
        hashes ^= hashes >> np.uint64(32)
    return hashes


def first_of_each(points: Floats) -> Ints:
    """The rows that repeat no earlier one."""
    return np.sort(np.unique(row_hashes(points), return_index=True)[1])


def grid_of(levels: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(-1, len(levels))


class Candidates:
    def __init__(self, factors: Sequence[Factor], table: Floats) -> None:
        """The table is (candidate, factor)."""
        self.factors = factors
        self.table = table

    @staticmethod
    def of_grid(factors: Sequence[Factor]) -> "Candidates | None":
        """Every combination of their values, unless those are too many."""
        if math.prod(len(x.starts) if x.discrete else math.inf for x in factors) > MAX_CANDIDATES:
            return None
        return Candidates(factors, grid_of([factor.starts for factor in factors]))

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def _index(self) -> tuple[Ints, Ints]:
        hashes = row_hashes(self.table)
        order = np.argsort(hashes, kind="stable")
        return hashes[order], order

    def rows_of(self, points: Floats) -> Ints:
        """Of (..., factor); -1 for a point that is none of them."""
        hashes, order = self._index
        flat = points.reshape(-1, points.shape[-1])
        rows = order[np.minimum(np.searchsorted(hashes, row_hashes(flat)), len(order) - 1)]
        return np.where((self.table[rows] == flat).all(axis=1), rows, -1).reshape(points.shape[:-1])

    def count_of(self, points: Floats) -> Ints:
        """How many rows equal each of these."""
        hashes = self._index[0]
        return np.searchsorted(hashes, row_hashes(points), side="right") - np.searchsorted(hashes, row_hashes(points))

    @cached_property
    def described_by(self) -> list[int]:
        """The factors that say what a candidate is like: not its name or its number, if it has anything else."""

        def only_names(factor: Factor) -> bool:
            is_serial = (np.diff(factor.starts) == 1).all() and len(factor.starts) == len(self)
            return len(factor.labels) > _MOST_INDICATORS or bool(is_serial)

        every = range(len(self.factors))
        return [k for k in every if not only_names(self.factors[k])] or list(every)[:1]

    def coordinates(self, points: Floats) -> Floats:
        """In shares of each range. Categories are all equally far apart."""
        parts = []
        for k in self.described_by:
            factor = self.factors[k]
            if 0 < len(factor.labels) <= _MOST_INDICATORS:
                parts.append(np.rint(points[:, [k]]) == factor.starts)
            else:
                parts.append(points[:, [k]] / (factor.upper - factor.lower or 1))
        return np.hstack(parts, dtype=float)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.coordinates(self.table), balanced_tree=False)

    def nearest(self, points: Floats) -> Ints:
        rows = self.rows_of(points)
        if (rows < 0).any():
            rows[rows < 0] = self._tree.query(self.coordinates(points[rows < 0]))[1]
        return rows

    def around(self, points: Floats, count: int) -> Floats:
        """So many nearest to each of these."""
        return self.table[np.unique(self._tree.query(self.coordinates(points), min(count, len(self)))[1])]

    def nearest_free(self, row: int, taken: set[int]) -> int:
        place = self.coordinates(self.table[[row]])
        near = np.ravel(self._tree.query(place, min(len(taken) + 1, len(self)))[1])
        return next(other for other in near.tolist() if other not in taken)
