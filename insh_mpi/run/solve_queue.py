"""Solves that wait for a rank. Each rank gets more as it finishes, the dearest first, so none waits for a slow one.

The ranks' copies of the model are compared on the way: each repeats the first solve that came in, which is a quick one.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..executor import Done, Job, Stopped
from ..problem.fingerprint import alike
from .costs import SolveCosts

_PARCEL_SECONDS = 0.2  # quick solves travel together
_WORTH_SORTING = 0.01  # seconds a solve
_HELD_SHARE = 1 / 5  # of the time that is left, up to which a rank may hold uneven solves
_RELEARN = 1.3  # times as many timings, after which those that wait are sorted anew


class OddCopy(Exception):
    """A rank's copy of the model differs from rank 0's. Its arguments are the rank, and any failure there."""


class Solve(NamedTuple):
    job: Job
    task: Floats
    features: Floats
    key: bytes


class _Parcel(NamedTuple):
    rows: list[int]
    is_a_repeat: bool = False


class SolveQueue:
    def __init__(self, solves: Sequence[Solve], ranks: int, costs: SolveCosts, compares: bool) -> None:
        self.solves = solves
        self.makers = dict[int, int]()  # the rank that made each row
        self.warm_seconds = 0.0  # of rank 0's first solve here, which is not its first ever
        self.error: BaseException | None = None
        self._ranks = ranks
        self._costs = costs
        self._waiting = deque(range(len(solves)))
        self._held = [deque[_Parcel]() for _ in range(ranks)]
        self._done = dict[int, Done]()
        self._expected = np.zeros(len(solves))  # seconds, where they differ
        self._sorted_at = 0
        self._doubted = set(range(ranks) if compares else ())
        self._owing = set(self._doubted)
        self._common: int | None = None  # the row that all repeat
        self._repeats = dict[int, Done]()

    @property
    def has_compared(self) -> bool:
        return not self._doubted and bool(self._repeats) and not self._repeats[0].failure

    @property
    def busy_ranks(self) -> list[int]:
        return [rank for rank, held in enumerate(self._held) if held]

    @property
    def seconds_left(self) -> float:
        return self._costs.typical * (len(self.solves) - len(self.makers)) / self._ranks

    def reserve(self, rank: int) -> None:
        """It has other work, about as long as a solve. `take` ends that."""
        self._held[rank].append(_Parcel([]))

    def _sort(self) -> None:
        costs = self._costs
        if (
            self._ranks > 1
            and self._waiting
            and costs.count > _RELEARN * self._sorted_at
            and costs.typical > _WORTH_SORTING
        ):
            self._sorted_at = costs.count
            rows = np.array(self._waiting)
            expected = costs.expected(np.array([self.solves[row].features for row in rows]))
            self._expected[rows] = expected if np.ptp(expected) else 0
            self._waiting = deque(rows[np.argsort(-expected, kind="stable")].tolist())

    def _parcel(self, rank: int) -> _Parcel | None:
        if self._common is None and not self._waiting and not self._held[rank] and rank in self._owing:
            self._choose_common()  # it has nothing better to do
        if rank in self._owing and self._common is not None:
            self._owing.remove(rank)
            return _Parcel([self._common], is_a_repeat=True)
        if not self._waiting:
            return None
        self._sort()
        share = math.ceil(len(self._waiting) / (4 * self._ranks))
        size = min(share, int(_PARCEL_SECONDS / (self._costs.typical or math.inf)))
        return _Parcel([self._waiting.popleft() for _ in range(max(size, 1))])

    def _would_end_late(self, held: _Parcel) -> bool:
        """With the next solve as well."""
        self._sort()
        rows = [*held.rows, *itertools.islice(self._waiting, 1)]
        return bool(self._expected[rows].sum() > _HELD_SHARE * self.seconds_left)

    def deal(self) -> Iterator[tuple[int, list[Solve]]]:
        """A rank holds one parcel in reserve, in case rank 0 is slow to answer, unless all would wait for it."""
        for depth in range(min(self._ranks, 2)):
            for rank, held in enumerate(self._held):
                if len(held) != depth or self.error or (held and self._would_end_late(held[0])):
                    continue
                if parcel := self._parcel(rank):
                    held.append(parcel)
                    yield rank, [self.solves[row] for row in parcel.rows]

    def close(self, error: BaseException) -> None:
        """Deal no more."""
        self.error = self.error or error

    def take(self, rank: int, results: list[Done]) -> None:
        """Those of a rank's oldest parcel. They are fewer if it was stopped."""
        parcel = self._held[rank].popleft()
        if len(results) < len(parcel.rows):
            self.close(Stopped())
        for row, done in zip(parcel.rows, results, strict=False):
            if not parcel.is_a_repeat:
                self._done[row] = done
                self.makers[row] = rank
                self._costs.learn(self.solves[row].features, done.seconds)
            if rank == 0:
                self.warm_seconds = self.warm_seconds or done.seconds
            if self._doubted and self._common is None and not (done.failure and self._waiting):
                self._common = row
            if row == self._common:
                self._owing.discard(rank)
                self._repeats[rank] = done
                self._compare()

    def _choose_common(self) -> None:
        """One that is under way."""
        for rank, held in enumerate(self._held):
            if held and held[0].rows:
                self._common = held[0].rows[0]
                self._owing.remove(rank)
                return

    def _compare(self) -> None:
        for rank in sorted(self._doubted.intersection(self._repeats) if 0 in self._repeats else ()):
            if alike(self._repeats[0].values, self._repeats[rank].values):
                self._doubted.remove(rank)
            else:
                self.close(OddCopy(rank, self._repeats[rank].failure))

    def release(self) -> dict[bytes, Done]:
        """The new results, but for those of ranks whose copy of the model is still in doubt."""
        trusted = [row for row in self._done if self.makers[row] == 0 or self.makers[row] not in self._doubted]
        return {self.solves[row].key: self._done.pop(row) for row in trusted}
