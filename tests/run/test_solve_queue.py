"""Dealing solves as ranks come free, against a simulated clock."""

import heapq
from collections import deque

import numpy as np
import pytest
from scipy import special

from insh_mpi.executor import Done
from insh_mpi.run.costs import SolveCosts
from insh_mpi.run.solve_queue import OddCopy, Solve, SolveQueue


def worked_off(features, seconds_of, ranks, odd=None, compares=True):
    """The queue and its results; the time at which it was empty; and the calls that each rank made."""
    solves = [Solve(None, row, row, b"%d" % k) for k, row in enumerate(features)]
    queue = SolveQueue(solves, ranks, SolveCosts(), compares and ranks > 1)
    held = [deque() for _ in range(ranks)]
    calls = np.zeros(ranks, int)
    queue.reserve(0)
    held[0].append([])
    ends = [(seconds_of(np.zeros(2)), 0)]
    now = 0.0

    def start(rank):
        calls[rank] += len(held[rank][0])
        heapq.heappush(ends, (now + sum(seconds_of(solve.task) for solve in held[rank][0]), rank))

    while True:
        for rank, parcel in queue.deal():
            held[rank].append(parcel)
            if len(held[rank]) == 1:
                start(rank)
        if not ends:
            return queue, queue.release(), now, calls
        now, rank = heapq.heappop(ends)
        queue.take(rank, [Done(x.task + (rank == odd), "", seconds_of(x.task)) for x in held[rank].popleft()])
        if held[rank]:
            start(rank)


def tenfold(row):
    return 10 ** special.ndtr(row[0])


@pytest.mark.parametrize("seed", range(30))
def test_every_solve_is_made_once_and_every_rank_repeats_one(seed):
    rng = np.random.default_rng(seed)
    ranks = rng.choice([1, 2, 3, 8, 64])
    features = rng.standard_normal((rng.choice([1, 2, 7, 300]), 2))
    scale = rng.choice([1e-4, 1])
    queue, results, _, calls = worked_off(features, lambda row: scale * tenfold(row), ranks)
    assert [results[b"%d" % k].values.tolist() for k in range(len(features))] == features.tolist()
    assert calls.sum() == len(features) + ranks - 1
    assert queue.error is None
    assert queue.has_compared == (ranks > 1)


@pytest.mark.parametrize("odd", [0, 1, 7])
@pytest.mark.parametrize("count", [3, 200])
def test_a_rank_with_another_model_is_found_early_and_none_of_its_solves_are_kept(odd, count):
    features = np.random.default_rng(odd).standard_normal((count, 2))
    queue, results, _, calls = worked_off(features, tenfold, 8, odd)
    assert isinstance(queue.error, OddCopy)
    assert odd in (0, queue.error.args[0])
    assert calls.sum() < 60
    assert all((done.values == features[int(key)] + (odd == 0)).all() for key, done in results.items())


def test_even_solves_fill_whole_rounds():
    """Rank 0's first solve, these and 63 repeats make seven for each rank."""
    rng = np.random.default_rng(0)
    assert worked_off(rng.standard_normal((384, 2)), lambda _: 1 + 0.01 * rng.random(), 64)[2] < 7.1


def test_no_rank_waits_long_for_a_slow_solve():
    features = np.random.default_rng(0).standard_normal((384, 2))
    assert sum(map(tenfold, features)) / 64 / worked_off(features, tenfold, 64)[2] > 0.88


def test_no_rank_holds_two_of_the_slowest_solves():
    features = np.random.default_rng(0).standard_normal((384, 2))
    costs = SolveCosts()
    for row in features:
        costs.learn(row, tenfold(row))
    queue = SolveQueue([Solve(None, row, row, b"") for row in features], 64, costs, False)
    held = np.zeros(64)
    for rank, parcel in queue.deal():
        held[rank] += sum(tenfold(solve.task) for solve in parcel)
    assert 0 < held.min() <= held.max() <= 10
