"""A mean function of a large normal vector. If it is linear, one solve for each element makes it exact."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, blocks
from ...design.space import Space
from ...errors import InputError, RunError
from ...executor import Arrays, Solves, executor
from ...inputs.functions import UserFunction
from ...inputs.vectors import element_name
from ...quasi_random import normals
from ...seeds import Purpose, stream
from ..prior import Draws, Prior
from .runs import Runs, runs_from
from .stored import TableOfRuns

USUAL_RUNS = 2048  # of a model that is not linear
_TRIALS = 6  # draws at which linearity is tried first, beside sums of pairs of them
_LEAST_TRIED = {True: 1024, False: 64}  # draws in all, by whether the model is vectorized
_WIDENED = 1.5  # so that they reach into the tails
_OF_THE_NOISE = 0.02  # sds by which a linear model may miss, as a solver's own error does
_OF_A_VALUE = 1e-3  # and a reported value, of its own spread
_VALUES_A_CALL = 2**18


def _rotation(size: int, rng: np.random.Generator) -> Floats:
    """An orthogonal matrix whose rows look like normal draws. Cosine transforms are quicker than a QR decomposition."""
    from scipy.fft import dct

    matrix = np.eye(size)
    for _ in range(3):
        matrix = dct(matrix * rng.choice([-1, 1], size), norm="ortho")
    return matrix


class NormalVector(NamedTuple):
    mean: Floats
    root: Floats  # R, whose R Rᵀ is its covariance


class Unknowns:
    """The fields and any other parameters, as a map from standard normal numbers to one row of values."""

    def __init__(self, fields: Mapping[str, NormalVector], others: Prior) -> None:
        self._fields = fields
        self.others = others
        self.size = sum(field.root.shape[1] for field in fields.values()) + others.size
        self.arguments = [*fields, *others.all_names]
        elements = [element_name(name, [k]) for name, field in fields.items() for k in range(len(field.mean))]
        self.names = [*elements, *others.names]

    def at(self, normal: Floats) -> Floats:
        *parts, rest = np.split(normal, np.cumsum([field.root.shape[1] for field in self._fields.values()]), axis=1)
        values = [field.mean + part @ field.root.T for field, part in zip(self._fields.values(), parts, strict=True)]
        return np.hstack([*values, self.others.matrix(self.others.draws(rest))])

    def by_name(self, rows: Floats, vectorized: bool) -> dict[str, Any]:
        """As functions take them: a vector as (element, draw, 1), or else one draw's alone."""
        *fields, rest = np.split(rows, np.cumsum([len(field.mean) for field in self._fields.values()]), axis=1)
        values = {name: x.T[..., None].copy() for name, x in zip(self._fields, fields, strict=True)}
        values |= Draws.of_rows(self.others.names, rest).values
        values |= {name: np.full((len(rows), 1), value) for name, value in self.others.fixed.items()}
        return values if vectorized else {name: x[..., 0, 0][()] for name, x in values.items()}


@dataclass(frozen=True)
class _AtAllCandidates:
    """A task is one row of values."""

    def key(self) -> bytes:
        return b"field"

    def run(self, model: "Field", task: Floats) -> tuple[Floats, str]:
        try:
            return model.called(model.candidates.table, task[None]).ravel(), ""
        except (InputError, RunError) as error:
            return np.empty(0), str(error)


class Field(TableOfRuns):
    key = "model.mean"

    def __init__(
        self,
        space: Space,
        sd: float,
        unknowns: Unknowns,
        targets: Sequence[int],
        mean: UserFunction,
        quantity: UserFunction | None,
        vectorized: bool,
        runs: int,
    ) -> None:
        """A `quantity` takes the place of the `targets`."""
        super().__init__(space, sd, unknowns.names, targets)
        self._unknowns = unknowns
        self._mean = mean
        self._quantity = quantity
        self._vectorized = vectorized
        self._run_count = runs
        self.is_costly = not vectorized
        if count := self._quantities(self._examples).shape[1]:
            self.targets = list(range(len(unknowns.names), len(unknowns.names) + count))
            own = ["quantity"] if count == 1 else [element_name("quantity", [k]) for k in range(count)]
            self.reported_names = [*unknowns.names, *own]

    @cached_property
    def _examples(self) -> Floats:
        return self._unknowns.at(stream(0, Purpose.CHECK, 70).standard_normal((2, self._unknowns.size)))

    def called(self, points: Floats, rows: Floats) -> Floats:
        """(draw, point). Unless it is vectorized, there is one draw."""
        result = self._mean(self.space.one_arm.columns(points), self._unknowns.by_name(rows, self._vectorized))
        means = self._mean.numbers(result)
        shape = (len(rows), len(points))
        if means.shape not in (shape, (shape[0], 1), *[shape[1:]] * (len(rows) == 1)):
            raise InputError(
                f"{self._mean.where} returned the shape {means.shape} for {shape[0]} draws and {shape[1]} points. "
                f"Return {shape}. A field comes as (element, draw, 1), or as one vector if model.vectorized = false."
            )
        if not np.isfinite(means).all():
            raise InputError(f"{self._mean.where} returned NaN or infinity for a draw of the field. Correct it.")
        return np.broadcast_to(means, shape)

    def _quantities(self, rows: Floats) -> Floats:
        """Like any quantity, it takes all draws at once."""
        if self._quantity is None:
            return np.empty((len(rows), 0))
        return self._quantity.by_draw(self._unknowns.by_name(rows, True), len(rows))

    def output(self, design: Floats, draws: Draws) -> Floats:
        return self.called(self.space.factor_values(design), self._examples[: 1 + self._vectorized])

    def first_solve(self) -> float:
        started = time.perf_counter()
        self.called(self.candidates.table[:3], self._examples[: 1 + self._vectorized])
        return time.perf_counter() - started

    warm_solve = first_solve

    def planned_solves(self) -> tuple[int, int]:
        least, most = sorted((max(self._unknowns.size, _LEAST_TRIED[self._vectorized]), self._run_count))
        return least + 2 * _TRIALS, most + 2 * _TRIALS

    def _solved(self, normal: Floats, doing: str) -> tuple[Floats, Floats]:
        """The means at all candidates, and the reported values."""
        rows = self._unknowns.at(normal)
        table = self.candidates.table
        if self._vectorized:
            size = _VALUES_A_CALL // max(len(table), rows.shape[1])
            means = np.vstack([self.called(table, rows[part]) for part in blocks(len(rows), size)])
        else:
            done = executor().solve(self, Solves(_AtAllCandidates(), rows, np.zeros((len(rows), 1))), doing)
            if failure := next((result.failure for result in done if result.failure), ""):
                raise InputError(failure)
            means = np.array([result.values for result in done])
        return means, np.hstack([rows, self._quantities(rows)])

    def _is_negligible(self, of_means: Floats, of_values: Floats, values: Floats) -> bool:
        allowed = _OF_A_VALUE * values.std(axis=0) + 1e-12 * np.abs(values).max(axis=0)
        return bool((np.abs(of_means) <= _OF_THE_NOISE * self.sd).all() and (np.abs(of_values) <= allowed).all())

    def _if_linear(self) -> Runs | None:
        """A few solves show whether it adds up, before one is spent on each direction.

        Those directions are like wide draws of the prior, so that a threshold that any of them passes spoils the fit.
        """
        size = self._unknowns.size
        rng = stream(0, Purpose.CHECK, 71)
        trials = _WIDENED * rng.standard_normal((_TRIALS, size))
        weights = np.eye(_TRIALS)[::2] - np.eye(_TRIALS)[1::2] / 2
        tried = self._solved(np.vstack([np.zeros(size), trials, weights @ trials]), "trying the model")
        means, values = (x[1:] - x[0] for x in tried)
        misses = (x[_TRIALS:] - weights @ x[:_TRIALS] for x in (means, values))
        if self._unknowns.others.discrete or not self._is_negligible(next(misses), next(misses), tried[1]):
            return None
        axes = _rotation(size, rng)
        radius = _WIDENED * size**0.5
        more = _WIDENED * rng.standard_normal((max(_LEAST_TRIED[self._vectorized] - size, 0), size))
        solved = self._solved(np.vstack([radius * axes, more]), "solving for each direction of the field")
        of_means, of_values = ((x[:size] - first[0]) / radius for x, first in zip(solved, tried, strict=True))
        places = np.vstack([trials, more]) @ axes.T
        means, values = (
            np.vstack([first[1 : _TRIALS + 1], x[size:]]) - first[0] for x, first in zip(solved, tried, strict=True)
        )
        if not self._is_negligible(means - places @ of_means, values - places @ of_values, tried[1]):
            return None
        return Runs(of_means / self.sd, of_values, tried[1][0], np.empty((0, 0)), np.empty(0, int))

    def prepare(self) -> Arrays:
        if runs := self._if_linear():
            executor().tell("The model is linear in its field, so the scores are exact.")
            return runs.arrays()
        executor().tell(f"The model is not linear in its field, so {self._run_count:,} of its runs stand for it.")
        normal = normals(self._run_count, self._unknowns.size, stream(0, Purpose.CHECK, 72), quasi=False)
        means, values = self._solved(normal, "solving the runs of an ensemble")
        return runs_from(means, values, self.sd, np.arange(self._run_count)).arrays()
