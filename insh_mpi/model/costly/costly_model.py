"""A costly mean function, and the stand-in that spares most of its solves."""

import copy
from typing import Self

import numpy as np

from ...arrays import Floats
from ...design.space import Space
from ...executor import Arrays, Solves, executor
from ...inputs.functions import UserFunction
from ...inputs.table import Table
from ..prior import Draws, Prior
from .building import Builder, usual_solves
from .solves import SolvedModel
from .stand_in import Inputs, StandIn
from .tangent import ROUNDS, tangent

_DIRECT_SOLVES = (300_000, 5_000_000)
_MOST_CANDIDATES = 5000
_AGREES = 0.1  # sds of the noise, between a solve and the stand-in


class CostlyModel(SolvedModel):
    def __init__(
        self, table: Table, mean: UserFunction, prior: Prior, space: Space, probes: Floats, alike: bool, tangent: bool
    ) -> None:
        """With `tangent`, only its derivatives at the prior's centre count, as for a local first-order design."""
        super().__init__(table, mean, prior, space, probes, alike)
        self._may_stand_in = table.flag("interpolate", True)
        if self._may_stand_in and self.space.is_listed and len(self.space.candidates or ()) > _MOST_CANDIDATES:
            table.fail(
                "mean",
                f"is costly, so each solve must give all candidates, and those are over {_MOST_CANDIDATES:,}. "
                "Give fewer, or store its runs as model.ensemble.",
            )
        self._tangent_suffices = tangent and not self.space.is_listed
        self._stand_in: StandIn | None = None
        self._emulated: StandIn | None = None  # of the model itself: the stand-in that it is there to check
        self.solves_in_scores = not self._may_stand_in

    def planned_solves(self) -> tuple[int, int]:
        if self._tangent_suffices and self._may_stand_in:
            calls = -(-(2 * self.prior.size + 1) // self.draws_a_call)
            return ROUNDS[0] * calls, ROUNDS[1] * calls
        inputs = self.prior.size + len(Inputs(self.space, self.prior).others)
        least, most = _DIRECT_SOLVES if self.solves_in_scores else usual_solves(inputs)
        return least // self.draws_a_call, most // self.draws_a_call

    def opening_solves(self) -> list[Solves]:
        return Builder(self).opening_solves() if self._may_stand_in and not self._tangent_suffices else []

    def prepare(self) -> Arrays:
        return executor().remember("stand-in", self._build)

    def _build(self) -> Arrays:
        responses = {"responses": np.array(self._widths if max(self._widths) > 1 else len(self._widths))}
        arrays = tangent(self) if self._tangent_suffices and self._may_stand_in else {}
        arrays = arrays or Builder(self).build(self._may_stand_in)
        if "coefficients" in arrays:
            executor().tell(str(arrays["account"]))
        return arrays | responses

    def prepared(self, arrays: Arrays) -> Self:
        model = copy.copy(self)
        responses = arrays["responses"]  # their number, or else the width of each
        model._widths = tuple(responses.tolist()) if responses.ndim else (1,) * int(responses)
        model._mean_is_pointwise = bool(arrays["pointwise"])
        model.lost_in_preparing = float(arrays["lost"]), str(arrays["failure"])
        if "times" in arrays:
            model._stand_in = StandIn(arrays, self.space, model.likelihood, self.prior)
        model.solves_in_scores = "coefficients" not in arrays
        if model.solves_in_scores and self._may_stand_in:
            model.notes = [str(arrays["account"])]
        return model

    def real(self) -> "CostlyModel | None":
        if self.solves_in_scores:
            return None
        real = copy.copy(self)
        real._emulated = self._stand_in
        real._stand_in = None
        real.solves_in_scores = True
        return real

    def far_reaching(self) -> "CostlyModel":
        return (self._tangent_suffices and self.real()) or self

    def _vouched(self, design: Floats, draws: Draws, means: Floats) -> Floats:
        if self._emulated is not None and draws.latent.size:
            with np.errstate(all="ignore"):
                misses = self._emulated.units.of(means) - self._emulated.emulated(design, draws.latent, False)
            executor().vouch(np.abs(misses[:, :: self.draws_a_call]).max(axis=(0, 2)) < _AGREES)
        return means

    def arm_means(self, design: Floats, draws: Draws) -> list[Floats]:
        stand_in = self._stand_in
        if stand_in is None:
            return list(self._vouched(design, draws, self.solved(design, draws, "solving the model")))
        if stand_in.emulator is not None:
            units = stand_in.emulated(design, draws.latent, draws.for_derivatives)
        else:
            if draws.curves is None:
                curves = stand_in.units.of(
                    self.solved(stand_in.inputs.curve(stand_in.grid.times), draws, "solving the model")
                )
                draws.curves = np.where(stand_in.undefined, 0, curves)
            units = draws.curves @ stand_in.combination(design)
        return self._all_checked(stand_in.units.means(units), design, draws, sums=False)

    def check(self, design: Floats, draws: Draws, data: Floats) -> None:
        if self._vectorized and self._stand_in is None:
            super().check(design, draws, data)
