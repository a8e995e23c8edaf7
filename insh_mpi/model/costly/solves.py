"""A mean function whose every call counts. Its solves are jobs for the executor."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...arrays import Floats, Ints
from ...design.space import Space
from ...errors import InputError, RunError, UnusableOutputError
from ...executor import Solves, executor
from ...inputs.functions import UserFunction
from ...inputs.table import Table
from ..failures import are_common, failures, report_failure, too_common
from ..mean_model import MeanModel
from ..prior import Draws, Prior
from .stand_in import Inputs

_DRAWS_A_CALL = {True: 16, False: 64}  # of a vectorised function, by whether they must share other factors' values
_TRIAL_DESIGNS = 6


@dataclass(frozen=True, eq=False)
class Means:
    """A task holds one value for each factor, NaN where `design` is to be kept, and then its draws' values."""

    design: Floats
    names: tuple[str, ...]

    def key(self) -> bytes:
        return repr(("solve", self.names)).encode() + self.design.tobytes()

    def tasks(self, draws: Draws, settings: Floats, width: int) -> Floats:
        """`settings` are (draw, factor). Each run of `width` draws is one call, at the setting of its first."""
        rows = np.minimum(np.arange(-(-len(draws) // width) * width), len(draws) - 1)
        values = np.hstack([draws.values[name] for name in self.names])[rows]
        return np.hstack([settings[::width], values.reshape(-1, width * len(self.names))])

    def run(self, model: "SolvedModel", task: Floats) -> tuple[Floats, str]:
        setting, values = np.split(task, [self.design.shape[1]])
        draws = Draws.of_rows(self.names, values.reshape(-1, len(self.names)))
        means, failure = model.attempt(np.where(np.isnan(setting), self.design, setting), draws)
        return means.ravel(), failure


class SolvedModel(MeanModel):
    is_costly = solves_in_scores = True
    _mean_is_pointwise = False  # until its solves have shown that

    def __init__(
        self, table: Table, mean: UserFunction, prior: Prior, space: Space, probes: Floats, alike: bool
    ) -> None:
        super().__init__(table, mean, prior, space, probes, alike)
        self.breaks = table.numbers("breaks")
        self.draws_a_call = _DRAWS_A_CALL[bool(Inputs(self.space, prior).others)] if self._vectorized else 1
        self._outputs: dict[bytes, Floats] = {}
        self._solve_seconds = 0.0

    def with_prior(self, prior: Prior) -> Self:
        model = super().with_prior(prior)
        vars(model).pop("likelihood", None)  # a stand-in's noise units follow the prior
        return model

    def _arm_output(self, design: Floats, draws: Draws) -> Floats:
        """Remembered, since the checks before a run ask for the same one."""
        key = design.tobytes() + b"".join(value.tobytes() for value in draws.values.values())
        if key not in self._outputs:
            started = time.perf_counter()
            self._outputs[key] = super()._arm_output(design, draws)
            self._solve_seconds = (time.perf_counter() - started) / (1 if self._vectorized else len(draws))
        return self._outputs[key]

    @cached_property
    def _widths(self) -> tuple[int, ...]:
        for row in range(len(self.prior.examples)):
            try:
                return self._count_responses(self.prior.examples[row : row + 1])
            except RunError as error:
                failure = error
        raise InputError(str(failure)) from failure.__cause__

    def first_solve(self) -> float:
        super().first_solve()
        return self._solve_seconds

    @cached_property
    def _takes_distinct_points(self) -> bool:
        """Until it is known, a solve is made on the chance that the function refuses a repeated point."""
        return self._refuses_repeats()

    def _solve(self, design: Floats, draws: Draws) -> list[Floats]:
        """Each call gets increasing times without repeats, unless the function may need the design as it is."""
        inputs = Inputs(self.space, self.prior)
        if (np.diff(inputs.along(design)) > 0).all() or not (self._mean_is_pointwise or self._takes_distinct_points):
            return self._call(design, draws)
        distinct, inverse = np.unique(design, axis=0, return_inverse=True)
        waiting = np.arange(len(distinct))
        called = []
        parts = []
        while len(waiting):  # points that share a time but differ in another factor need a call each
            firsts = np.unique(inputs.along(distinct[waiting]), return_index=True)[1]
            called.append(waiting[firsts])
            parts.append(self._call(distinct[called[-1]], draws))
            waiting = np.delete(waiting, firsts)
        return list(np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(called))[inverse.ravel()]])

    def attempt(self, design: Floats, draws: Draws) -> tuple[Floats, str]:
        """One call, on whichever rank: (response, draw, point), or nothing and why the function raised."""
        try:
            return np.array(self._solve(design, draws)), ""
        except (InputError, RunError) as error:
            if isinstance(error.__cause__, SystemExit):
                raise
            return np.empty(0), str(error)

    def warm_solve(self) -> float:
        started = time.perf_counter()
        self.attempt(self._probes[0], self.prior.examples[np.full(self.draws_a_call, -1)])
        return time.perf_counter() - started

    def _distinct(self, design: Floats) -> tuple[Floats, Ints]:
        if self._mean_is_pointwise:
            return np.unique(design, axis=0, return_inverse=True)
        return design, np.arange(len(design))

    def solves_of(self, design: Floats, draws: Draws, settings: Floats | None = None) -> Solves:
        """`settings` replace factors, draw by draw."""
        settings = np.full((len(draws), design.shape[1]), np.nan) if settings is None else settings
        job = Means(self._distinct(design)[0], tuple(draws.values))
        features = np.nan_to_num(np.hstack([draws.latent, settings]))[:: self.draws_a_call]
        return Solves(job, job.tasks(draws, settings, self.draws_a_call), features)

    def solved(self, design: Floats, draws: Draws, doing: str, settings: Floats | None = None) -> Floats:
        """(response, draw, point), with NaN where the model failed."""
        distinct, inverse = self._distinct(design)
        width = self.draws_a_call
        done = executor().solve(self, self.solves_of(design, draws, settings), doing)
        families = self.likelihood.outputs
        means = np.full((len(families), len(done), width, len(distinct)), np.nan)
        for call, result in enumerate(done):
            if not result.failure:
                self._check_responses(result.values.size // (width * len(distinct)))
                means[:, call] = result.values.reshape(-1, width, len(distinct))
        means = means.reshape(len(families), -1, len(distinct))[:, : len(draws), inverse.ravel()]
        shown = design if settings is None else np.where(np.isnan(settings[0]), design, settings[0])
        means = np.array(self._all_checked(means, shown, draws))
        if raised := next((result.failure for result in done if result.failure), ""):
            report_failure(RunError(raised))
        return means

    @property
    def first_probe(self) -> Floats:
        return self._probes[0]

    def first_trial(self, draws: Draws) -> tuple[Floats, Floats]:
        """An allowed design at which the model seldom fails, and its means there. Raises if there is none."""
        for probe in self._probes[:_TRIAL_DESIGNS]:
            means = self.solved(probe, draws, "trying the model")
            lost = int(np.isnan(means).any(axis=(0, 2)).sum())
            if not are_common(lost, len(draws), strictly=True):
                return probe, means
            design_at_fault = 2 * lost >= len(draws) and isinstance(failures().latest, UnusableOutputError)
            if len(self.space.factors) == 1 and not design_at_fault:
                break
        raise InputError(str(too_common(failures().latest, lost, len(draws))))

    def draws_at_once(self, design: Floats, draws: Draws) -> int:
        """All, so that they make one batch and can keep their curves."""
        return len(draws)
