"""Subjects who leave for good at a constant hazard, whatever their data."""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...design.schedule import Schedule
from ...inputs.table import Table


class Dropout(NamedTuple):
    """By default, nobody leaves."""

    rate: float = 0.0
    over: int = 0  # which of the user's factors is the clock

    def staying(self, times: Floats) -> Floats:
        return np.exp(-self.rate * np.maximum(times, 0))

    def patterns(self, points: Floats) -> tuple[Flags, Floats]:
        """(pattern, point): which a subject gives, from the first alone to all; and each pattern's probability."""
        if not self.rate:
            return np.ones((1, len(points)), bool), np.ones(1)
        times = points[:, self.over]
        ranks = times.argsort(kind="stable").argsort()
        return ranks <= np.arange(len(times))[:, None], -np.diff(self.staying(np.sort(times)), append=0)

    def gradient(self, points: Floats, values: Floats) -> Floats:
        """Of the mean of the patterns' values, through their probabilities alone: a later point is less often given."""
        times = points[:, self.over]
        gradient = np.zeros_like(points)
        added = np.diff(values, prepend=0)[times.argsort(kind="stable").argsort()]
        gradient[:, self.over] = -self.rate * self.staying(times) * added * (times >= 0)
        return gradient


def read_dropout(model: Table, space: Schedule) -> Dropout:
    if "dropout" not in model:
        return Dropout()
    table = model.table("dropout").allow("over", "rate")
    numeric = [name for name in space.names if name not in space.labels]
    over = table.as_name("over", table.get("over", example='"time"'), numeric, "a factor with numbers")
    return Dropout(table.number("rate", least=0), space.names.index(over))
