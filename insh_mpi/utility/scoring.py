"""How a design is to be scored, and what comes of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class Scoring:
    estimator: str
    samples: int  # simulated datasets; prior draws for laplace; calls for a user's utility
    inner: int = 0  # draws or nodes behind each posterior

    def scaled(self, samples: float = 1, inner: float = 1) -> "Scoring":
        return replace(self, samples=max(1, int(self.samples * samples)), inner=int(self.inner * inner))

    def with_samples(self, samples: int) -> "Scoring":
        """The paper's nested estimator has as many inner draws as outer ones."""
        tied = self.estimator == "nested" and self.inner == self.samples
        return replace(self, samples=samples, inner=samples if tied else self.inner)

    def __str__(self) -> str:
        sizes = [self.inner] if self.estimator == "exact" else [self.samples, self.inner]
        return f"{self.estimator}, {' × '.join(f'{size:,}' for size in sizes if size)}"


class Score(NamedTuple):
    utility: float
    standard_error: float  # as if the draws were independent: too large for quasi-random ones
    effective: float = np.inf  # harmonic mean of the effective draws behind each posterior

    @staticmethod
    def mean_of(values: Floats, effective: Floats | None = None) -> "Score":
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else 0.0
        return Score(float(values.mean()), float(error), np.inf if effective is None else 1 / np.mean(1 / effective))


class Estimator(Protocol):
    """Holds its draws, so that every design it scores meets the same ones."""

    def score(self, design: Floats) -> Score: ...
