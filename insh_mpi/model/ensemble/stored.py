"""A model whose unknowns are not in a prior: it knows its own runs, at every candidate."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from ...arrays import Floats, Ints
from ...design.space import Space
from ...errors import InputError
from ...executor import Arrays
from ...inputs.stored_arrays import StoredArray
from ..model import Model
from ..prior import Draws, Prior
from .dependence import families_of, resampled
from .runs import Runs, runs_from

_LIKENESS_ROWS = 16


class TableOfRuns(Model):
    trial_draws = 1
    separable = True
    runs: Runs  # once it is prepared

    def __init__(self, space: Space, sd: float, names: Sequence[str], targets: Sequence[int]) -> None:
        """The `targets` are those of the reported values that count; none if all that is unknown does."""
        assert space.one_arm.candidates is not None
        self.prior = Prior({})
        self.space = space
        self.candidates = space.one_arm.candidates
        self.sd = sd
        self.reported_names = names
        self.targets = list(targets)

    def prepared(self, arrays: Arrays) -> Self:
        model = copy.copy(self)
        model.runs = Runs.of_arrays(arrays)
        return model

    @property
    def names_of_interest(self) -> list[str]:
        return [self.reported_names[k] for k in self.targets] or list(self.reported_names)

    def reported_before(self) -> tuple[Floats, Floats]:
        return self.runs.centre, np.linalg.norm(self.runs.values, axis=0)

    def rows_of(self, points: Floats) -> Ints:
        return self.candidates.rows_of(self.space.factor_values(points))

    def whitening(self, design: Floats) -> Floats:
        """W, for which the means times W have standard normal noise. An arm's subjects are averaged."""
        matrix = self.correlation.whitening(design) if self.correlation else np.eye(len(design))
        return matrix * np.sqrt(self.space.subjects_of(design))

    def responses_at(self, points: Floats) -> Floats:
        sketch = np.random.default_rng(0).standard_normal((len(self.runs.means), _LIKENESS_ROWS))
        return (self.runs.means.T @ sketch)[self.candidates.rows_of(points)]

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        """As offsets from the mean, whitened."""
        rng = np.random.default_rng(seed)
        loadings = self.runs.means[:, self.rows_of(design)] @ self.whitening(design)
        if self.runs.number:
            signals = rng.choice(self.runs.by_run(loadings), len(draws))
        else:
            signals = rng.standard_normal((len(draws), len(loadings))) @ loadings
        return (signals + rng.standard_normal(signals.shape))[None]


class StoredEnsemble(TableOfRuns):
    key = "model.ensemble"

    def __init__(
        self,
        space: Space,
        sd: float,
        names: Sequence[str],
        targets: Sequence[int],
        means: StoredArray,
        values: Sequence[StoredArray],
        weights: Floats | None,
    ) -> None:
        super().__init__(space, sd, names, targets)
        self._means = means
        self._values = values
        self._weights = weights

    def prepare(self) -> Arrays:
        means = self._means.load()
        values = np.hstack([np.empty((len(means), 0)), *(x.load().reshape(len(means), -1) for x in self._values)])
        if self._weights is not None:
            rows = resampled(self._weights)
            means, values = means[rows], values[rows]
        if self.targets and not np.ptp(values[:, self.targets], axis=0).any():
            raise InputError(
                f"{self._means.shown}: {self.names_of_interest[0]}, of utility.interest, is the same in every run. "
                "Give runs in which it varies."
            )
        return runs_from(means, values, self.sd, families_of(means, values)).arrays()

    def output(self, design: Floats, draws: Draws) -> Floats:
        """Its file's checksum tells one from another."""
        return np.array(self._means.shape, float)
