"""The results of a live experiment, and their likelihood, which is that of `prior.data`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..design.listed import Listed, identified, labels_of
from ..design.schedule import Schedule
from ..errors import InputError
from ..inputs.columns import label_position
from ..inputs.draws import MISSING
from ..inputs.earlier import BELOW, BLANK, Results
from ..inputs.table import Table, is_list
from ..model.earlier_data import EarlierData
from ..model.prior import Draws
from ..problem.problem import Problem

_LARGEST = 1e150  # its square is still a number


@dataclass(frozen=True, eq=False)
class Record:
    problem: Problem
    points: Floats  # (row, factor)
    responses: Floats  # (response, row), as in `Results`
    limits: Floats
    origin: str = "the result"

    @staticmethod
    def of(problem: Problem, points: Floats, responses: Floats) -> "Record":
        return Record(problem, points, responses, np.full(responses.shape, np.nan))

    def __len__(self) -> int:
        return len(self.points)

    def since(self, start: int) -> "Record":
        return Record(self.problem, self.points[start:], self.responses[:, start:], self.limits[:, start:], self.origin)

    def __add__(self, other: "Record") -> "Record":
        responses = np.hstack([self.responses, other.responses])
        limits = np.hstack([self.limits, other.limits])
        return Record(self.problem, np.vstack([self.points, other.points]), responses, limits, other.origin)

    @cached_property
    def data(self) -> EarlierData | None:
        """None while all are missing."""
        if np.isnan(self.responses).all():
            return None
        rows = Results(self.origin, [0] * len(self), self.points, np.zeros(len(self)), self.responses, self.limits, [])
        return EarlierData([rows], self.problem.space.one_arm, self.problem.model, self.origin)

    def log_likelihood(self, draws: Draws) -> Floats:
        return self.data.log_likelihood(draws) if self.data else np.zeros(len(draws))


def rows_of(problem: Problem, results: Results) -> list[Record]:
    return [
        Record(problem, point[None], results.responses[:, [row]], results.limits[:, [row]], results.place(row))
        for row, point in enumerate(results.points)
    ]


def as_given(schedule: Schedule, point: Floats) -> dict[str, Any]:
    """Plain numbers, and the names of categories. A label that is blank is left out."""
    values = [(factor, value) for factor, value in zip(schedule.factors, point.tolist(), strict=True) if value != BLANK]
    return {factor.name: factor.labels[int(value)] if factor.labels else value for factor, value in values}


def read_row(problem: Problem, point: Any, result: Any, count: int) -> Record:
    """What a user tells, for a model with `count` responses."""
    cells: Sequence[Any] = list(result) if is_list(result) else [result] * (count if result is None else 1)
    if len(cells) != count:
        raise InputError(f"the result has {len(cells)} value(s), and the model {count} response(s). Give one for each.")
    values, limits = np.array([_read_value(cell) for cell in cells]).T
    return Record(problem, _read_point(problem, point)[None], values[:, None], limits[:, None])


def label_columns(problem: Problem) -> list[str]:
    return labels_of(problem.space.one_arm, problem.functions)


def _read_point(problem: Problem, point: Any) -> Floats:
    schedule = problem.space.one_arm
    if hasattr(point, "keys"):
        point = {key: point[key] for key in point.keys()}  # noqa: SIM118 (any kind of row)
    elif len(schedule.names) == 1 and not is_list(point):
        point = {schedule.names[0]: point}
    if not isinstance(point, Mapping):
        raise InputError(f"the point is {point!r:.60}. Give its {', '.join(schedule.names)} by name, as ask does.")
    table = Table(point, "tell", "point")
    given = {}
    for key, value in table.values.items():
        name = table.as_name("", key, schedule.names, "a factor")
        if name in given:
            table.fail("", f"gives {name} twice. Keep one.")
        if name in schedule.labels:
            given[name] = float(label_position(str(value), schedule.labels[name], table.where(name)))
        else:
            given[name] = table.as_number(name, value, -_LARGEST, _LARGEST)
    labels = label_columns(problem)
    needed = [name for name in schedule.names if name not in labels]
    if isinstance(schedule, Listed):
        try:
            return identified(schedule.candidates, {name: np.array([x]) for name, x in given.items()}, "tell")[0]
        except InputError as error:
            if set(given) != set(needed):
                raise InputError(f"{error} For another point, give just {', '.join(needed)}.") from None
    if missing := [name for name in needed if name not in given]:
        table.fail(missing[0], "is missing. Give every factor.")
    return np.array([given.get(name, BLANK) for name in schedule.names])


def _read_value(cell: Any) -> tuple[float, float]:
    """And the limit that it is stated to be below. Text is read as in a file."""
    text = cell.strip() if isinstance(cell, str) else None
    if cell is None or (text is not None and MISSING.fullmatch(text)):
        return math.nan, math.nan
    if text and BELOW.fullmatch(text):
        return -math.inf, math.nan
    is_limit = bool(text and text.startswith("<"))
    try:
        if np.ndim(cell) or np.iscomplexobj(cell):
            raise ValueError
        number = float(text.lstrip("<= ") if text and is_limit else cell)
    except (TypeError, ValueError, OverflowError):
        number = math.inf
    if abs(number) > _LARGEST or (is_limit and math.isnan(number)):
        raise InputError(
            f"the result is {cell!r:.60}. Give a finite number, None if it is missing, or '<0.5' for one below 0.5."
        )
    return (-math.inf, number) if is_limit else (number, math.nan)
