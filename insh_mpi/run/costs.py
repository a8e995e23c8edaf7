"""Guesses at how long tasks take, and dealing by them. They steer who does what, and never change a result."""

import heapq
import itertools
from collections import deque

import numpy as np

from ..arrays import Floats, Ints

_REMEMBERED = 2048
_LATEST = 64
_FEWEST = 8
_EVEN = 0.1  # the sd of the log


def deal(costs: Floats, ranks: int) -> list[Ints]:
    """Each rank's tasks: the dearest first, each to the rank with the least so far."""
    if np.ptp(costs) == 0:
        return np.array_split(np.arange(len(costs)), ranks)
    owners = np.empty(len(costs), int)
    loads = [(0.0, 0, rank) for rank in range(ranks)]
    for task in np.argsort(-costs, kind="stable").tolist():
        load, count, rank = loads[0]
        heapq.heapreplace(loads, (load + costs[task], count + 1, rank))
        owners[task] = rank
    return np.split(np.argsort(owners, kind="stable"), np.bincount(owners, minlength=ranks).cumsum()[:-1])


class SolveCosts:
    """A regression of the log of a solve's seconds on its parameters."""

    def __init__(self) -> None:
        self._features = deque[Floats](maxlen=_REMEMBERED)
        self._seconds = deque[float](maxlen=_REMEMBERED)
        self.count = 0

    def learn(self, features: Floats, seconds: float) -> None:
        if self._features and len(features) != len(self._features[0]):
            self._features.clear()
            self._seconds.clear()
        self._features.append(features)
        self._seconds.append(seconds)
        self.count += 1

    @property
    def typical(self) -> float:
        """Of the latest; 0 before any."""
        return float(np.mean(list(itertools.islice(reversed(self._seconds), _LATEST)) or 0))

    def expected(self, features: Floats) -> Floats:
        """All 1, where nothing tells them apart."""
        logs = np.log(np.array(self._seconds) + 1e-9)
        if len(logs) < _FEWEST or logs.std() < _EVEN or len(self._features[0]) != features.shape[1]:
            return np.ones(len(features))
        known = np.array(self._features)
        scores = (np.concatenate([known, features]) - known.mean(axis=0)) / (known.std(axis=0) + 1e-300)
        soft = np.tanh(scores / 2)
        terms = np.hstack([soft, soft**2, soft**3, np.tanh(4 * scores) / 2])
        terms -= terms[: len(known)].mean(axis=0)
        old, new = terms[: len(known)], terms[len(known) :]
        coefficients = np.linalg.solve(old.T @ old + 0.1 * np.eye(old.shape[1]), old.T @ (logs - logs.mean()))
        return np.exp(np.clip(new @ coefficients + logs.mean(), logs.min(), logs.max()))
