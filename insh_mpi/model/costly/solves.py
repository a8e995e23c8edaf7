"""Calls of a costly mean function, as a job for the ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ..prior import Draws


@dataclass(frozen=True, eq=False)
class Solves:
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

    def run(self, problem: Any, task: Floats) -> tuple[Floats, str]:
        setting, values = np.split(task, [self.design.shape[1]])
        draws = Draws.of_rows(self.names, values.reshape(-1, len(self.names)))
        means, failure = problem.model.attempt(np.where(np.isnan(setting), self.design, setting), draws)
        return means.ravel(), failure
