"""A mean function whose every call counts. Its solves go through the executor, and a stand-in spares most of them."""

import copy
import time
from functools import cached_property

import numpy as np

from ...arrays import Floats
from ...design.space import Space
from ...errors import InputError, RunError, UnusableOutputError
from ...executor import Arrays
from ...inputs.functions import UserFunction
from ...inputs.table import Table
from ..failures import are_common, too_common
from ..mean_model import MeanModel
from ..prior import Draws, Prior
from .building import Builder, usual_solves
from .solves import Solves
from .stand_in import Inputs, StandIn
from .tangent import ROUNDS, tangent

_DRAWS_A_CALL = {True: 16, False: 64}  # of a vectorised function, by whether they must share other factors' values
_TRIAL_DESIGNS = 6
_DIRECT_SOLVES = (300_000, 5_000_000)


class CostlyModel(MeanModel):
    is_costly = True
    tangent_suffices = False  # at the centre of the prior, as for a local first-order design

    def __init__(
        self, table: Table, mean: UserFunction, prior: Prior, space: Space, probes: Floats, alike: bool = True
    ) -> None:
        super().__init__(table, mean, prior, space, probes, alike)
        self._may_stand_in = table.flag("interpolate", True)
        self.solves_in_scores = not self._may_stand_in
        self.breaks = table.numbers("breaks")
        self.draws_a_call = _DRAWS_A_CALL[len(self.space.factors) > 1] if self._vectorized else 1
        self._outputs: dict[bytes, Floats] = {}
        self._solve_seconds = 0.0
        self._prepared: Arrays = {}
        self._stand_in: StandIn | None = None

    def _arm_output(self, design: Floats, draws: Draws) -> Floats:
        """Remembered, since the checks before a run ask for the same one."""
        key = design.tobytes() + b"".join(value.tobytes() for value in draws.values.values())
        if key not in self._outputs:
            started = time.perf_counter()
            self._outputs[key] = super()._arm_output(design, draws)
            self._solve_seconds = (time.perf_counter() - started) / (1 if self._vectorized else len(draws))
        return self._outputs[key]

    def first_solve(self) -> float:
        for row in range(len(self.prior.examples)):
            try:
                self._try_shapes(self._probes[0], self.prior.examples[row : row + 1])
                return self._solve_seconds
            except RunError as error:
                failure = error
        raise InputError(str(failure)) from failure.__cause__

    @property
    def _mean_is_pointwise(self) -> bool:  # type: ignore[override]
        return bool(self._prepared.get("pointwise", False))

    @cached_property
    def _takes_distinct_points(self) -> bool:
        """Until it is known, a solve is made on the chance that the function refuses a repeated point."""
        return self._refuses_repeats()

    def _solve(self, design: Floats, draws: Draws) -> list[Floats]:
        """Each call gets increasing times without repeats, unless the function may need the design as it is."""
        axis = Inputs(self.space, self.prior).axis
        if (np.diff(design[:, axis]) > 0).all() or not (self._mean_is_pointwise or self._takes_distinct_points):
            return self._call(design, draws)
        distinct, inverse = np.unique(design, axis=0, return_inverse=True)
        waiting, called, parts = np.arange(len(distinct)), [], []
        while len(waiting):  # points that share a time but differ in another factor need a call each
            firsts = np.unique(distinct[waiting, axis], return_index=True)[1]
            called.append(waiting[firsts])
            parts.append(self._call(distinct[called[-1]], draws))
            waiting = np.delete(waiting, firsts)
        return list(np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(called))[inverse.ravel()]])

    def planned_solves(self) -> tuple[int, int]:
        if self.tangent_suffices and self._may_stand_in:
            calls = -(-(2 * self.prior.size + 1) // self.draws_a_call)
            return ROUNDS[0] * calls, ROUNDS[1] * calls
        least, most = (
            usual_solves(self.prior.size + len(Inputs(self.space, self.prior).others))
            if not self.solves_in_scores
            else _DIRECT_SOLVES
        )
        return least // self.draws_a_call, most // self.draws_a_call

    def prepare(self) -> Arrays:
        if not self._prepared:
            self.adopt(self.executor.remember("stand-in", self._build))
        return self._prepared

    def _build(self) -> Arrays:
        self.first_solve()
        prepared = tangent(self) if self.tangent_suffices and self._may_stand_in else {}
        prepared = (prepared or Builder(self).build(self._may_stand_in)) | {
            "responses": np.array(len(self.likelihood.families))
        }
        if "coefficients" in prepared:
            self.executor.tell(str(prepared["account"]))
        return prepared

    def adopt(self, prepared: Arrays) -> None:
        self._prepared = prepared
        self._read_likelihood(int(prepared["responses"]))
        if "times" in prepared:
            self._stand_in = StandIn(prepared, self.space, self.likelihood, self.prior)
        self.fresh_draws_are_cheap = self._stand_in is not None and self._stand_in.emulator is not None
        self.solves_in_scores = not self.fresh_draws_are_cheap
        self.notes = [str(prepared["account"])] if self.solves_in_scores and self._may_stand_in else []

    def real(self) -> "CostlyModel | None":
        if not self.fresh_draws_are_cheap:
            return None
        real = copy.copy(self)
        real._stand_in, real.fresh_draws_are_cheap = None, False
        return real

    def lost_beforehand(self) -> tuple[float, str]:
        return float(self._prepared["lost"]), str(self._prepared["failure"])

    def attempt(self, design: Floats, draws: Draws) -> tuple[Floats, str]:
        """One call, on whichever rank: (response, draw, point), or nothing and why the function raised."""
        try:
            return np.array(self._solve(design, draws)), ""
        except (InputError, RunError) as error:
            if isinstance(error.__cause__, SystemExit):
                raise
            return np.empty(0), str(error)

    def solved(self, design: Floats, draws: Draws, doing: str, settings: Floats | None = None) -> Floats:
        """(response, draw, point), with NaN where the model failed. `settings` replace factors, draw by draw."""
        distinct, inverse = design, np.arange(len(design))
        if self._mean_is_pointwise:
            distinct, inverse = np.unique(design, axis=0, return_inverse=True)
        settings = np.full((len(draws), design.shape[1]), np.nan) if settings is None else settings
        job, width = Solves(distinct, tuple(draws.values)), self.draws_a_call
        features = np.nan_to_num(np.hstack([draws.latent, settings]))[::width]
        done = self.executor.solve(job, job.tasks(draws, settings, width), features, doing)
        responses = len(self.likelihood.families)
        means = np.full((responses, len(done), width, len(distinct)), np.nan)
        for call, result in enumerate(done):
            if not result.failure:
                self._check_responses(result.values.size // (width * len(distinct)))
                means[:, call] = result.values.reshape(-1, width, len(distinct))
        means = means.reshape(responses, -1, len(distinct))[:, : len(draws), inverse.ravel()]
        shown = np.where(np.isnan(settings[0]), design, settings[0])
        means = np.array(
            [self._checked(x, y, shown, draws) for x, y in zip(self.likelihood.families, means, strict=True)]
        )
        if raised := next((result.failure for result in done if result.failure), ""):
            self.failed(RunError(raised))
        return means

    def first_trial(self, draws: Draws) -> tuple[Floats, Floats]:
        """An allowed design at which the model seldom fails, and its means there. Raises if there is none."""
        for probe in self._probes[:_TRIAL_DESIGNS]:
            means = self.solved(probe, draws, "trying the model")
            lost = int(np.isnan(means).any(axis=(0, 2)).sum())
            if not are_common(lost, len(draws), strictly=True):
                return probe, means
            if len(self.space.factors) == 1 and (
                2 * lost < len(draws) or not isinstance(self.failure, UnusableOutputError)
            ):
                break  # it is not this design that is at fault
        assert self.failure is not None
        raise InputError(str(too_common(self.failure, lost, len(draws))))

    def arm_means(self, design: Floats, draws: Draws) -> list[Floats]:
        stand_in = self._stand_in
        if stand_in is None:
            return list(self.solved(design, draws, "solving the model"))
        if stand_in.emulator is not None:
            units = stand_in.emulated(design, draws.latent, draws.for_derivatives)
        else:
            if draws.curves is None:
                curves = stand_in.units.of(self.solved(stand_in.grid.times[:, None], draws, "solving the model"))
                draws.curves = np.where(stand_in.undefined, 0, curves)
            units = draws.curves @ stand_in.combination(design)
        means = stand_in.units.means(units)
        return [self._checked(x, mean, design, draws) for x, mean in zip(self.likelihood.families, means, strict=True)]

    def draws_at_once(self, design: Floats, draws: Draws) -> int:
        """All, so that they make one batch and can keep their curves."""
        return len(draws)

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        if self._vectorized and self._stand_in is None:
            super().check(design, draws, data)
