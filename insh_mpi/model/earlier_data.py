"""The likelihood of the results so far. They need not meet any of today's constraints."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, blocks, sorted_distinct, transposed
from ..design.schedule import Schedule
from ..errors import InputError
from ..inputs.earlier import Results, repetition_notes
from .families import Family, Normal
from .mean_model import MeanModel
from .model import Model
from .pooled_normal import Censored
from .prior import Draws
from .simulator import Simulator

_NO_LIMIT = {False: -1e100, True: 1e-300}  # by whether the data are lognormal
BLOCK_VALUES = 2**20  # draws × observations that are held at once
_MANY_OBSERVATIONS = 20_000
MISSING_CODES = (-9, -99, -999, -9999, -99999, -99.9, -999.9, -999.99)


class _Call(NamedTuple):
    points: Floats  # in order
    responses: Floats  # (response, point)
    limits: Floats
    places: list[str]


class Series(NamedTuple):
    """What was seen of one response in one arm."""

    family: Family
    data: Floats  # as one dataset
    state: Floats
    places: list[str]


def _by_arm(file: Results, space: Schedule) -> list[Ints]:
    """The rows of each, in order."""
    if len(file.points) == 1:
        return [np.zeros(1, np.intp)]
    arms = sorted_distinct(np.column_stack([file.arms, file.points[:, space.per_arm]]))[1]
    order = np.lexsort([*file.points.T[::-1], arms])
    return np.split(order, np.cumsum(np.bincount(arms))[:-1])


class EarlierData:
    def __init__(self, files: Sequence[Results], space: Schedule, model: Model, where: str) -> None:
        self._model = model
        self._calls = list[_Call]()
        self._files = files
        self.where = where
        for file in files:
            for rows in _by_arm(file, space):
                if not np.isnan(file.responses[:, rows]).all():
                    places = [file.place(row) for row in rows.tolist()]
                    self._calls.append(_Call(file.points[rows], file.responses[:, rows], file.limits[:, rows], places))
        self.count = sum(int((~np.isnan(file.responses)).sum()) for file in files)
        self.missing = sum(file.responses.size for file in files) - self.count
        if not self.count:
            raise InputError(f"{where} holds no response yet. Fill them in, or remove this key.")

    @property
    def is_costly(self) -> bool:
        """Whether one draw's likelihood takes long."""
        return self._model.has_costly_likelihood or self.count > _MANY_OBSERVATIONS

    def notes(self) -> list[str]:
        """On rows that may not count as the user means them to."""
        notes = [note for file in self._files for note in file.notes] + repetition_notes(self._files)
        families = self._model.likelihood.families if self._model.has_derivatives else []
        for file in self._files:
            for family, values in zip(families, file.responses, strict=False):
                if isinstance(family, Censored) and len(rows := _likely_codes(values, float(family.lower_limit))):
                    notes.append(
                        f"{file.origin}: {values[rows[0]]:g} in line {file.lines[rows[0]]} ({len(rows):,} such in all) "
                        "counts as a value below lower_limit. If it marks a missing one, write NA or leave it empty."
                    )
        return notes

    def check(self) -> None:
        """Once the model's responses are known."""
        families = self._model.likelihood.families if self._model.has_derivatives else []
        for call in self._calls:
            if families and len(call.responses) != len(families):
                names = ", ".join(f"response_{number + 1}" for number in range(len(families)))
                raise InputError(f"{self.where} needs one column for each response of the model. Call them {names}.")
            for response, values in enumerate(call.responses):
                seen = np.flatnonzero(~np.isnan(values))
                data = values[seen]
                if families:
                    data = _with_limits(families[response], call.limits[response, seen]).observed(data)
                if len(wrong := seen[~np.isfinite(np.atleast_2d(data)).all(axis=0)]):
                    raise InputError(f"{call.places[wrong[0]]}: {_why_impossible(values[wrong[0]])}")

    def series(self, draws: Draws) -> Iterator[Series]:
        assert isinstance(self._model, MeanModel)
        families = self._model.likelihood.families
        for call in self._calls:
            means = self._model.likelihood.by_response(self._model.arm_means(call.points, draws))
            for family, mean, values, limits in zip(families, means, call.responses, call.limits, strict=True):
                if len(seen := np.flatnonzero(~np.isnan(values))):
                    family = _with_limits(family, limits[seen])
                    state = np.empty((family.channels, len(draws), len(seen)))
                    family.fill(state, mean[..., seen], draws.values)
                    data = family.observed(values[seen])[..., None, :]
                    yield Series(family, data, state, [call.places[k] for k in seen])

    def linearised(self, draws: Draws, count: int, step: float) -> tuple[Floats, Floats, Floats]:
        """From `count` draws and then as many again for each step: the log-likelihood, R, and the residuals.

        With many observations, they are rotated into a few that have the same R Rᵀ, and R times the residuals.
        """
        places = np.arange(len(draws)).reshape(-1, count)
        at_once = BLOCK_VALUES // (len(places) * self.count)
        if count <= at_once:
            return self._linearised(draws, count, step)
        parts = []
        for part in blocks(count, at_once):
            some = draws[places[:, part].ravel()]
            some.for_derivatives = draws.for_derivatives
            fits, roots, residuals = self._linearised(some, part.stop - part.start, step)
            triangle = np.asarray(np.linalg.qr(np.dstack([transposed(roots), residuals]), mode="r"))
            parts.append((fits, transposed(triangle[..., :-1]), triangle[..., -1]))
        fits, roots, residuals = map(np.concatenate, zip(*parts, strict=True))
        return fits, roots, residuals

    def _linearised(self, draws: Draws, count: int, step: float) -> tuple[Floats, Floats, Floats]:
        fits = np.zeros(count)
        roots = []
        residuals = []
        for family, data, states, _ in self.series(draws):
            states = states.reshape(len(states), -1, count, states.shape[-1])
            changes = family.in_noise_sds(states[:, :1], states[:, 1:] - states[:, :1]) / step
            roots.append(changes.transpose(2, 1, 0, 3).reshape(count, changes.shape[1], -1))
            residuals.append(family.residuals(data, states[:, 0]).swapaxes(0, 1).reshape(count, -1))
            fits += family.log_likelihood(data, states[:, 0])
        return fits, np.nan_to_num(np.concatenate(roots, axis=-1)), np.nan_to_num(np.hstack(residuals))

    def log_likelihood(self, draws: Draws) -> Floats:
        """-inf where the model fails."""
        model = self._model
        total = np.zeros(len(draws))
        if isinstance(model, Simulator):
            for call in self._calls:
                missing = np.isnan(call.responses)
                seen = ~(missing.all(axis=0) if model.takes_missing else missing.any(axis=0))
                data = call.responses[:, seen]
                data = data if len(data) == 1 else data[None]
                for part in blocks(len(draws), BLOCK_VALUES // len(call.points)):
                    total[part] += model.of_one_subject(call.points[seen], data, draws[part], 1)[0]
            return np.where(total > -1e29, total, -np.inf)
        assert isinstance(model, MeanModel)
        longest = max((call.points for call in self._calls), key=len)
        for part in blocks(len(draws), min(4 * model.draws_at_once(longest, draws), BLOCK_VALUES // len(longest))):
            with np.errstate(all="ignore"):
                total[part] = sum(x.family.log_likelihood(x.data, x.state) for x in self.series(draws[part]))
        return np.where(np.isfinite(total), total, -np.inf)


def _with_limits(family: Family, stated: Floats) -> Family:
    """An earlier assay may have had another limit than today's."""
    if np.isnan(stated).all() or not isinstance(family, Normal):
        return family
    usual = family.lower_limit if isinstance(family, Censored) else _NO_LIMIT[family.logged]
    limits = np.where(np.isnan(stated), usual, stated)
    return Censored(family.additive_sd, family.proportional_sd, family.logged, limits)


def _likely_codes(values: Floats, limit: float) -> Ints:
    """The rows below the limit that hold a usual code for "missing", or lie further below 0 than any lies above."""
    finite = np.isfinite(values)
    is_far = -values > max(values[finite].max(initial=0), abs(limit))
    return np.flatnonzero(finite & (values < limit) & (np.isin(values, MISSING_CODES) | is_far))


def _why_impossible(value: float) -> str:
    if value == -np.inf:
        return "the response is marked as below a limit. Add model.lower_limit, or give its value."
    return f"the response {value:g} is not one that its family can give. Correct it, or leave it empty."
