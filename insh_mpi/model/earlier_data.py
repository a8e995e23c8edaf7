"""The likelihood of the results so far. They need not meet any of today's constraints."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, blocks
from ..design.schedule import Schedule
from ..errors import InputError
from ..inputs.earlier import Results
from .families import Family, Normal
from .mean_model import MeanModel
from .model import Model
from .pooled_normal import Censored
from .prior import Draws
from .simulator import Simulator

_NO_LIMIT = {False: -1e100, True: 1e-300}  # by whether the data are lognormal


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


class EarlierData:
    def __init__(self, files: Sequence[Results], space: Schedule, model: Model, where: str) -> None:
        self._model = model
        self._calls = list[_Call]()
        self.where = where
        for file in files:
            settings = np.column_stack([file.arms, file.points[:, space.per_arm]])
            arms = np.unique(settings, axis=0, return_inverse=True)[1].ravel()
            order = np.lexsort(file.points.T[::-1])
            for arm in range(arms.max() + 1):
                rows = order[arms[order] == arm]
                if not np.isnan(file.responses[:, rows]).all():
                    places = [f"{file.origin}: line {file.lines[row]}" for row in rows]
                    self._calls.append(_Call(file.points[rows], file.responses[:, rows], file.limits[:, rows], places))
        self.count = sum(int((~np.isnan(file.responses)).sum()) for file in files)
        self.missing = sum(file.responses.size for file in files) - self.count
        if not self.count:
            raise InputError(f"{where} holds no response yet. Fill them in, or remove this key.")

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
            means = self._model.arm_means(call.points, draws)
            for family, mean, values, limits in zip(families, means, call.responses, call.limits, strict=True):
                if len(seen := np.flatnonzero(~np.isnan(values))):
                    family = _with_limits(family, limits[seen])
                    state = np.empty((family.channels, len(draws), len(seen)))
                    family.fill(state, mean[:, seen], draws.values)
                    data = family.observed(values[seen])[..., None, :]
                    yield Series(family, data, state, [call.places[k] for k in seen])

    def linearised(self, draws: Draws, count: int, step: float) -> tuple[Floats, Floats, Floats]:
        """From `count` draws and then as many again for each step: the log-likelihood, R, and the residuals."""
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
                seen = ~np.isnan(call.responses).any(axis=0)
                data = call.responses[:, seen]
                total += model.of_one_subject(call.points[seen], data if len(data) == 1 else data[None], draws, 1)[0]
            return np.where(total > -1e29, total, -np.inf)
        assert isinstance(model, MeanModel)
        longest = max((call.points for call in self._calls), key=len)
        for part in blocks(len(draws), 4 * model.draws_at_once(longest, draws)):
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


def _why_impossible(value: float) -> str:
    if value == -np.inf:
        return "the response is marked as below a limit. Add model.lower_limit, or give its value."
    return f"the response {value:g} is not one that its family can give. Correct it, or leave it empty."
