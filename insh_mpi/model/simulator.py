"""A model given as the user's own `simulate`, and perhaps a `log_likelihood`.

Its data have one row for each subject or, without a likelihood, a few that sum up each arm's subjects.
"""

import copy
import functools
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from ..arrays import Floats, blocks
from ..design.space import Space
from ..errors import InputError, RunError, UnusableOutputError
from ..inputs.functions import UserFunction, at_draw
from ..inputs.table import Table
from ..seeds import Purpose, stream
from .failures import failures, report_failure
from .model import Model
from .prior import Draws, Prior

_DIRECT_SIMULATIONS = (300_000, 3_000_000)  # datasets in a run
_REPEATED_DRAWS = {True: (256,), False: (1, 7, 56)}  # in each round of the check on rng, by whether it is vectorised
_MANY_DATASETS = 16  # different ones, that real noise would not all repeat
_POOLED_VALUES = 2**22  # subjects × draws × points, that are held at once


def _mean_and_sd(subjects: Floats) -> Floats:
    return np.array([subjects.mean(axis=0), subjects.std(axis=0)])


class Simulator(Model):
    key = "model.simulate"
    takes_missing = False  # whether its likelihood takes a point at which some responses are NaN
    _values_a_draw = 0  # once it has been tried

    def __init__(
        self,
        table: Table,
        simulate: Any,
        log_likelihood: UserFunction | None,
        prior: Prior,
        space: Space,
        probe: Floats,
    ) -> None:
        self._simulate: UserFunction = simulate
        self._log_likelihood = log_likelihood
        self._whole_space = space
        self._space = space.one_arm
        if space.has_subjects:
            self.notes = ["A simulator is run once for each subject, so its cost grows with their number."]
        self._vectorized = table.flag("vectorized", True)
        self.is_costly = self.solves_in_scores = not self._vectorized
        self.prior = prior
        self._probe = space.calls(probe)[0][1]
        self._example = prior.examples[:1]
        self._subjects = space.subjects_in(probe)
        self.has_likelihood = log_likelihood is not None
        self._pool: Callable[[Floats], Floats] | None = None

    def with_pooling(self, pool: Callable[[Floats], Floats]) -> Self:
        model = copy.copy(self)
        model._pool = pool
        return model

    def curves(self, design: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Sequence[str]]:
        """Sample paths, if it returns a value for each point and they cost little."""
        with suppress(InputError, RunError):
            data = np.empty((1, 0)) if self.is_costly else self.run(self._whole_space.factor_values(design), draws, rng)
            if data.shape[-1] == len(design):
                return data.reshape(len(draws), -1, len(design)).swapaxes(0, 1), ()
        return super().curves(design, draws, rng)

    def output(self, design: Floats, draws: Draws) -> Floats:
        return self.run(self._whole_space.calls(design)[0][1], draws, np.random.default_rng(0))

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        if self.has_likelihood:
            self.shared_log_likelihood(design, data[:, :3], draws[:7])

    def ignores_rng(self) -> bool:
        """Each draw is simulated twice. Noise shows at once, so a costly simulator is usually called only twice."""
        rngs = [stream(0, Purpose.CHECK, 53, k) for k in range(2)]
        untouched = rngs[0].bit_generator.state
        datasets = set[bytes]()
        for count in _REPEATED_DRAWS[self._vectorized]:
            draws = self.prior.sample(count, stream(0, Purpose.CHECK, 54, count))
            first, second = (self.run(self._probe, draws, rng).copy() for rng in rngs)
            if not np.array_equal(first, second, equal_nan=True):
                return False
            datasets.update(row.tobytes() for row in first if np.isfinite(row).all())
        # Data that are nearly always the same, as of a rare event, repeat by chance.
        return len(datasets) >= (2 if rngs[0].bit_generator.state == untouched else _MANY_DATASETS)

    def first_solve(self) -> float:
        if not self.is_costly:
            return 0.0
        started = time.perf_counter()
        try:
            self._values_a_draw = self.run(self._probe, self._example, np.random.default_rng(0))[0].size
        except RunError as error:
            raise InputError(str(error)) from error.__cause__
        return time.perf_counter() - started

    def warm_solve(self) -> float:
        return self.first_solve()

    def planned_solves(self) -> tuple[int, int]:
        least, most = _DIRECT_SIMULATIONS
        return least * self._subjects, most * self._subjects

    def _each_draw(self, factors: dict[str, Floats], draws: Draws, rng: np.random.Generator) -> list[Floats]:
        """A draw at which the function raises gets NaN."""
        rows: list[Floats | None] = []
        for row in blocks(len(draws), 1):
            try:
                rows.append(self._simulate.numbers(self._simulate.each_draw(factors, draws[row].values, rng=rng))[0])
            except RunError as error:
                if isinstance(error.__cause__, SystemExit):
                    raise
                report_failure(error)
                rows.append(None)
        blank = next((np.full_like(row, np.nan) for row in rows if row is not None), np.full(1, np.nan))
        return [blank if row is None else row for row in rows]

    def run(self, design: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """The user's function: (draw, ...), with NaN throughout for a draw that failed."""
        factors = self._space.columns(design)
        failed_before = failures().count
        if self._vectorized:
            result = self._simulate(factors, draws.values, rng=rng)
        else:
            result = self._each_draw(factors, draws, rng)
        data = self._simulate.numbers(result)
        if isinstance(result, tuple):
            data = np.moveaxis(data, 0, 1)
        if data.ndim == 0 or len(data) != len(draws):
            raise InputError(
                f"{self._simulate.where} returned the shape {data.shape} for {len(draws)} draws. "
                "Return one row of data a draw."
            )
        data = data[:, None] if data.ndim == 1 else data
        failed = ~np.isfinite(data.reshape(len(data), -1)).all(axis=1)
        if failed.any():
            if failures().count == failed_before:
                problem = f"{self._simulate.where} returned NaN or infinity. Correct it or the prior."
                report_failure(UnusableOutputError(problem + at_draw(draws.values, int(failed.argmax()), factors)))
            data = data.copy()
            data[failed] = np.nan
        return data

    def _run_subjects(self, points: Floats, draws: Draws, subjects: int, rng: np.random.Generator) -> Floats:
        return np.array([self.run(points, draws, rng) for _ in blocks(subjects, 1)])

    def _rows_of_arm(self, points: Floats, draws: Draws, subjects: int, rng: np.random.Generator) -> Floats:
        if self._pool and subjects > 1:
            parts = blocks(len(draws), _POOLED_VALUES // (subjects * len(points)))
            return np.hstack([self._pool(self._run_subjects(points, draws[x], subjects, rng)) for x in parts])
        own = self._run_subjects(points, draws, subjects, rng)
        return own if self.has_likelihood or subjects == 1 else _mean_and_sd(own)

    def arms(self, design: Floats) -> list[tuple[Floats, int]]:
        """The points and the subjects of each."""
        counts = self._whole_space.counts(design, 1)
        calls = self._whole_space.calls(design)
        return [(points, 1 if counts is None else int(counts[0, rows][0])) for rows, points in calls]

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        rows = list[Floats]()
        for points, subjects in self.arms(design):
            rows.extend(self._rows_of_arm(points, draws, subjects, rng))
        if len(rows) == 1:
            return rows[0][None]
        if len({row.shape for row in rows}) > 1:
            raise InputError(
                f"{self._simulate.where} needs arms whose data have one shape. Give them equally many points."
            )
        data = np.array(rows)
        data[:, np.isnan(data.reshape(len(rows), len(draws), -1)).any(axis=(0, 2))] = np.nan
        return data

    def log_likelihood(self, design: Floats, data: Floats, draws: Draws, state: Floats) -> Floats:
        return self._of_all_subjects(design, data, draws, data.shape[1])

    def shared_log_likelihood(self, design: Floats, data: Floats, draws: Draws) -> Floats:
        return self._of_all_subjects(design, data, draws, 1)

    def _of_all_subjects(self, design: Floats, data: Floats, draws: Draws, groups: int) -> Floats:
        each = (points for points, subjects in self.arms(design) for _ in range(subjects))
        terms = (self.of_one_subject(points, own, draws, groups) for points, own in zip(each, data, strict=True))
        return functools.reduce(lambda total, term: np.maximum(total + term, -1e30), terms)

    def of_one_subject(self, design: Floats, data: Floats, draws: Draws, groups: int) -> Floats:
        assert self._log_likelihood is not None
        values = {name: value.reshape(groups, -1, 1) for name, value in draws.values.items()}
        shape = (len(data), len(draws) // groups)
        result = self._log_likelihood(self._space.columns(design), values, data=data[:, None])
        terms = self._log_likelihood.numbers(result)
        if terms.shape[:2] != shape:
            raise InputError(
                f"{self._log_likelihood.where} returned the shape {terms.shape} for {shape[0]} datasets and "
                f"{shape[1]} draws. Return {shape}, or that with a last axis of terms to add."
            )
        total = terms.reshape(*shape, -1).sum(axis=-1)
        if not (total < np.inf).all():
            row = int(np.flatnonzero(~(total < np.inf))[0]) % len(draws)
            problem = f"{self._log_likelihood.where} returned NaN or +infinity. Use -inf for impossible data."
            raise UnusableOutputError(problem + at_draw(draws.values, row, self._space.columns(design)))
        return np.maximum(total, -1e30)
