"""A simulator whose one run, on all allowed times, holds the data of every design. Each draw is simulated once."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...arrays import Floats, has_nan, power_of_two
from ...design.space import Space
from ...errors import InputError, RunError
from ...executor import Arrays, Solves, executor
from ...inputs.functions import UserFunction
from ...inputs.table import Table
from ...quasi_random import normals
from ...seeds import Purpose, purpose_of, stream
from ..failures import are_common, recording, too_common
from ..prior import Draws, Prior
from ..simulator import Simulator

MAX_TIMES = 2000
_USUAL_SAMPLES = 8192
# Designs are chosen on one set of simulations and valued on another. Their sizes, in an estimate's samples:
_CHOOSING = 3
_VALUING = 4
_BLOCK = 256  # simulations in one call of a vectorised function; also a balanced run of quasi-random draws
_FIRST_BATCH = 256


@dataclass(frozen=True)
class _Simulations:
    """A task holds the position of its first draw, and then its draws' values."""

    names: tuple[str, ...]
    times: tuple[float, ...]

    def key(self) -> bytes:
        return repr(self).encode()

    def run(self, model: "Trajectories", task: Floats) -> tuple[Floats, str]:
        draws = Draws.of_rows(self.names, task[1:].reshape(-1, len(self.names)))
        return model.attempt(draws, stream(0, Purpose.CHECK, 11, int(task[0])))


class Trajectories(Simulator):
    draws_a_call = _BLOCK  # if it is vectorised

    def __init__(
        self,
        table: Table,
        simulate: Any,
        log_likelihood: UserFunction | None,
        prior: Prior,
        space: Space,
        samples: int,
    ) -> None:
        self._times = space.factors[0].starts
        super().__init__(table, simulate, log_likelihood, prior, space, self._times[:, None])
        self.is_costly = True
        self.solves_in_scores = False
        unit = max(power_of_two(samples or _USUAL_SAMPLES), _BLOCK)
        self._width = min(self.draws_a_call, unit) if self._vectorized else 1
        self._choosing = _CHOOSING * unit
        self._count = (_CHOOSING + _VALUING) * unit
        self._example = prior.examples[np.arange(self._width) % len(prior.examples)]
        self._prepared: Arrays = {}
        self._draws = self._example

    def planned_solves(self) -> tuple[int, int]:
        return self._count // self._width, self._count // self._width

    def table_bytes(self) -> int:
        return 8 * self._count * max(self._values_a_draw, len(self._times))

    def attempt(self, draws: Draws, rng: np.random.Generator) -> tuple[Floats, str]:
        """One call, on whichever rank: the shape of one draw's data, then all data, and why a draw failed."""
        with recording() as record:
            data = self.run(self._times[:, None], draws, rng)
        if np.isnan(data).all():
            return np.empty(0), record.example
        return np.r_[data.ndim - 1, data.shape[1:], data.ravel()], record.example

    def prepared(self, arrays: Arrays) -> Self:
        model = copy.copy(self)
        model._prepared = arrays
        model._draws = self._all_draws()[arrays["usable"]]
        model.lost_in_preparing = float(arrays["lost"]), str(arrays["failure"])
        return model

    def _all_draws(self) -> Draws:
        return self.prior.draws(normals(self._count, self.prior.size, stream(0, Purpose.CHECK, 12), quasi=True))

    def prepare(self) -> Arrays:
        draws = self._all_draws()
        job = _Simulations(tuple(draws.values), tuple(self._times.tolist()))
        values = np.hstack(list(draws.values.values())).reshape(self._count // self._width, -1)
        tasks = np.column_stack([np.arange(0, self._count, self._width), values])
        features = draws.latent[:: self._width]
        for count in (max(1, _FIRST_BATCH // self._width), len(tasks)):  # a few first, so that mistakes show at once
            done = executor().solve(self, Solves(job, tasks[:count], features[:count]), "simulating")
            failure = next((result.failure for result in done if result.failure), "")
            data = self._joined([result.values for result in done], failure)
            failed = has_nan(data.reshape(len(data), -1), 1)
            if are_common(int(failed.sum()), len(failed), strictly=True):
                raise InputError(str(too_common(RunError(failure), int(failed.sum()), len(failed))))
        facts = {"lost": np.array(failed.mean()), "failure": np.array(failure)}
        choosing = np.array((~failed[: self._choosing]).sum())
        kept = data[~failed] if failed.any() else data
        return {"usable": np.flatnonzero(~failed), "data": kept, "choosing": choosing, **facts}

    def _joined(self, results: list[Floats], failure: str) -> Floats:
        """(draw, ...), with time as in the function's own results."""
        first = next((values for values in results if len(values)), None)
        if first is None:
            raise InputError(failure)
        head = first[: 1 + int(first[0])]
        shape = tuple(head[1:].astype(int).tolist())
        alike = all(np.array_equal(values[: len(head)], head) for values in results if len(values))
        if not alike or len(self._times) not in (shape[0], shape[-1]):
            raise InputError(
                f"{self._simulate.where} returned the shape {shape} a draw for {len(self._times)} times. "
                "With model.trajectory, return one value a time, or a tuple of such arrays."
            )
        blank = np.full_like(first, np.nan)
        return np.array([(values if len(values) else blank)[len(head) :] for values in results]).reshape(-1, *shape)

    def stored_draws(self, count: int, rng: np.random.Generator) -> Draws:
        split = int(self._prepared["choosing"])
        total = len(self._draws)
        is_valuing = purpose_of(rng) in (Purpose.ESTIMATE, Purpose.ANALYSIS)
        rows = np.arange(split, total) if is_valuing else np.arange(split)
        order = rng.permutation(-(-len(rows) // _BLOCK))[np.arange(len(rows)) // _BLOCK]
        # Those on which the design was chosen come last, where a network only learns from them.
        rows = np.r_[rows[np.argsort(order, kind="stable")], : split * is_valuing][:count]
        return replace(self._draws[rows], rows=rows)

    def stored_share(self, count: int) -> float:
        return min(1.0, count / (self._count - self._choosing))

    def curves(self, design: Floats, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Sequence[str]]:
        """Of stored draws, in place of these."""
        data = self.simulate(design, self.stored_draws(len(draws), rng), np.empty(0), [], 0)[0]
        if self._prepared["data"].shape[-1] != len(self._times):
            data = np.moveaxis(data, 1, -1)
        return data.reshape(len(data), -1, len(design)).swapaxes(0, 1), ()

    def simulate(self, design: Floats, draws: Draws, state: Floats, noise: list[Floats], seed: int) -> Floats:
        data = self._prepared["data"]
        columns = np.abs(design - self._times).argmin(axis=1)
        return data[draws.rows].take(columns, axis=-1 if data.shape[-1] == len(self._times) else 1)[None]
