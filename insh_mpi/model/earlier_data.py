"""The likelihood of the results so far. They need not meet any of today's constraints."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, blocks
from ..design.space import Space
from ..errors import InputError
from ..inputs.earlier import Results
from .families import Family
from .mean_model import MeanModel
from .model import Model
from .prior import Draws
from .simulator import Simulator


class _Call(NamedTuple):
    points: Floats  # in order
    responses: Floats  # (response, point)
    places: list[str]


class Series(NamedTuple):
    """What was seen of one response in one arm."""

    family: Family
    data: Floats  # as one dataset
    state: Floats


class EarlierData:
    def __init__(self, files: Sequence[Results], space: Space, model: Model, where: str) -> None:
        if not model.has_likelihood:
            raise InputError(f"{where} needs a likelihood, to update the prior. Add model.log_likelihood.")
        self._model, self._calls, self.where = model, list[_Call](), where
        for file in files:
            arms = np.unique(np.column_stack([file.arms, file.points[:, space.per_arm]]), axis=0, return_inverse=True)[
                1
            ]
            order = np.lexsort(file.points.T[::-1])
            for arm in range(arms.max() + 1):
                rows = order[arms.ravel()[order] == arm]
                if not np.isnan(file.responses[:, rows]).all():
                    places = [f"{file.origin}: line {file.lines[row]}" for row in rows]
                    self._calls.append(_Call(file.points[rows], file.responses[:, rows], places))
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
                data = families[response].observed(values[seen]) if families else values[seen]
                if len(wrong := seen[~np.isfinite(np.atleast_2d(data)).all(axis=0)]):
                    raise InputError(f"{call.places[wrong[0]]}: {_why_impossible(values[wrong[0]])}")

    def series(self, draws: Draws) -> Iterator[Series]:
        model = self._model
        assert isinstance(model, MeanModel)
        for call in self._calls:
            means = model.arm_means(call.points, draws)
            for family, mean, values in zip(model.likelihood.families, means, call.responses, strict=True):
                if (seen := ~np.isnan(values)).any():
                    state = np.empty((family.channels, len(draws), seen.sum()))
                    family.fill(state, mean[:, seen], draws.values)
                    yield Series(family, family.observed(values[seen])[..., None, :], state)

    def log_likelihood(self, draws: Draws) -> Floats:
        """-inf where the model fails."""
        model, total = self._model, np.zeros(len(draws))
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


def _why_impossible(value: float) -> str:
    if value == -np.inf:
        return "the response is marked as below a limit. Add model.lower_limit, or give its value."
    return f"the response {value:g} is not one that its family can give. Correct it, or leave it empty."
