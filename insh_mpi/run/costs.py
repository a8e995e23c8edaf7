"""Guesses at how long tasks take, and dealing by them. They steer who does what, and never change a result."""

import heapq

import numpy as np

from ..arrays import Floats, Ints

_REMEMBERED = 2048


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
        self.typical = 0.0
        self._features: list[Floats] = []
        self._seconds: list[Floats] = []

    def learn(self, features: Floats, seconds: Floats) -> None:
        self.typical = float(seconds.mean())
        self._features = [*self._features[-7:], features]
        self._seconds = [*self._seconds[-7:], seconds]

    def expected(self, features: Floats) -> Floats:
        if not self._seconds:
            return np.ones(len(features))
        known = np.concatenate(self._features)[-_REMEMBERED:]
        logs = np.log(np.concatenate(self._seconds) + 1e-9)[-_REMEMBERED:]
        if logs.std() < 0.05:
            return np.ones(len(features))
        scores = (np.concatenate([known, features]) - known.mean(axis=0)) / (known.std(axis=0) + 1e-300)
        soft = np.tanh(scores / 2)
        terms = np.hstack([soft, soft**2, soft**3, np.tanh(4 * scores) / 2])
        terms -= terms[: len(known)].mean(axis=0)
        old, new = terms[: len(known)], terms[len(known) :]
        coefficients = np.linalg.solve(old.T @ old + 0.1 * np.eye(old.shape[1]), old.T @ (logs - logs.mean()))
        return np.exp(np.clip(new @ coefficients + logs.mean(), logs.min(), logs.max()))
