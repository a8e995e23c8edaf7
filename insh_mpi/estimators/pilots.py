"""Small trial runs on one design, from which estimators tell whether they suit it and how large to be."""

from dataclasses import dataclass, field, replace

from ..arrays import Floats
from ..kernels.pairs import Posteriors
from ..problem.problem import Problem

DATASETS = 256


@dataclass(frozen=True, eq=False)
class Pilots:
    problem: Problem
    design: Floats
    datasets: int = DATASETS
    done: dict[object, Posteriors] = field(default_factory=dict)

    @property
    def points(self) -> int:
        return len(self.design)

    def at(self, design: Floats) -> "Pilots":
        """For a design that teaches about as much, so that the trials made so far hold for it too."""
        return replace(self, design=design)
