"""A table of runs, held as loadings: matrices L, with a column for each variable, whose Lᵀ L is their covariance."""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints, blocks
from ...executor import Arrays
from ...seeds import Purpose, stream

_RANKS = (48, 192)  # that are tried
_NEGLIGIBLE = 1e-8  # of the noise's variance, or of a value's own


class Runs(NamedTuple):
    means: Floats  # (row, candidate), in sds of the noise
    values: Floats  # (row, reported value)
    centre: Floats  # of those values
    basis: Floats  # (run, row), orthonormal, where a few rows stand for all runs; else empty
    families: Ints  # a number for each run, from 0, shared by those that are not independent

    @staticmethod
    def of_arrays(arrays: Arrays) -> "Runs":
        return Runs(arrays["means"], arrays["values"], arrays["centre"], arrays["basis"], arrays["families"])

    @property
    def number(self) -> int:
        """Of runs; 0 where the rows are the exact directions of a linear model."""
        return len(self.families)

    @property
    def independent(self) -> float:
        """How many independent runs they are worth, at least."""
        return self.number**2 / float((np.bincount(self.families) ** 2).sum())

    def arrays(self) -> Arrays:
        return {name: np.asarray(value) for name, value in self._asdict().items()}

    def by_run(self, loadings: Floats) -> Floats:
        """(run, variable): each run's offset from the mean."""
        return (self.number - 1) ** 0.5 * (self.basis @ loadings if self.basis.size else loadings)

    def at(self, rows: Ints) -> "Runs":
        """With only these candidates."""
        return self._replace(means=self.means[:, rows])

    def subset(self, kept: Flags) -> "Runs":
        count = int(kept.sum())
        scale = ((self.number - 1) / (count - 1)) ** 0.5
        families = np.unique(self.families[kept], return_inverse=True)[1]
        if not self.basis.size or self.means.shape[1] + self.values.shape[1] < self.basis.shape[1]:
            rows = (self.basis[kept] @ x if self.basis.size else x[kept] for x in (self.means, self.values))
            means, values = (scale * (x - x.mean(axis=0)) for x in rows)
            return Runs(means, values, self.centre, np.empty((0, 0)), families)
        basis, triangle = np.linalg.qr(scale * (self.basis[kept] - self.basis[kept].mean(axis=0)))
        return Runs(triangle @ self.means, triangle @ self.values, self.centre, basis, families)


def runs_from(means: Floats, values: Floats, sd: float, families: Ints) -> Runs:
    """From (run, candidate) and (run, reported value)."""
    count = len(means)
    centre = values.mean(axis=0)
    means = means - means.mean(axis=0)
    means /= sd * (count - 1) ** 0.5
    return _reduced(Runs(means, (values - centre) / (count - 1) ** 0.5, centre, np.empty((0, 0)), families))


def _reduced(runs: Runs) -> Runs:
    """To few rows, if those lose nothing: the randomised range finder of Halko, Martinsson and Tropp (2011)."""
    rng = stream(0, Purpose.CHECK, 69)
    variances = np.einsum("ij,ij->j", runs.means, runs.means)
    values = runs.values / (np.linalg.norm(runs.values, axis=0) + 1e-300)
    for rank in (rank for rank in _RANKS if 2 * rank < runs.number):
        sketch = values @ rng.standard_normal((values.shape[1], rank))
        for part in blocks(len(variances), 4096):
            sketch += runs.means[:, part] @ rng.standard_normal((part.stop - part.start, rank))
        axes, sizes, _ = np.linalg.svd(sketch, full_matrices=False)
        basis = axes[:, sizes >= 1e-12 * sizes[0]]
        means = basis.T @ runs.means
        lost = variances * (1 - 1e-12) - np.einsum("ij,ij->j", means, means)
        lost_of_values = ((values - basis @ (basis.T @ values)) ** 2).sum(axis=0)
        if max(lost.max(), lost_of_values.max(initial=0)) < _NEGLIGIBLE:
            return Runs(means, basis.T @ runs.values, runs.centre, basis, runs.families)
    return runs
