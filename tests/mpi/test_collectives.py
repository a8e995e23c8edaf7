"""Run on every rank at once: mpirun -n 3 python -m pytest --with-mpi tests/mpi"""

import numpy as np
import pytest
from support import linear_gaussian, one_factor
from threadpoolctl import threadpool_info

from insh_mpi import InputError, RunError, Study, find_design, is_root

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def study_of(function, initial):
    search = {"strategy": "paper", "initial": initial, "generations": 1, "finalists": 1, "final_repeats": 1}
    return Study(design=one_factor(1), utility={"function": function, "samples": 1}, search=search)


def test_every_rank_gets_the_same_result(world):
    results = world.allgather(find_design(linear_gaussian(points=3)))
    assert all(np.array_equal(x.design, results[0].design) and x.utility == results[0].utility for x in results)
    assert world.allgather(is_root()) == [rank == 0 for rank in range(world.size)]


def test_every_rank_scores_an_even_share_on_one_blas_thread(world):
    seen, threads = set(), set()

    def utility(x):
        seen.add(float(x[0]))
        threads.update(pool["num_threads"] for pool in threadpool_info()[:1])
        return x[0]

    find_design(study_of(utility, 30 * world.size))
    # Rank 0 also tries a few designs first, and every rank rescores the winner.
    assert all(30 <= count <= 45 for count in world.allgather(len(seen)))
    assert threads == {1}


def test_more_ranks_than_designs():
    result = find_design(study_of(lambda x: x[0], 1))
    assert result.evaluations == 1
    assert result.utility == pytest.approx(result["x"][0])


def test_an_error_on_one_rank_is_raised_on_all_and_the_next_run_works(world):
    def utility(x):
        return 1 / (world.size - 1 - world.rank)

    with pytest.raises(RunError, match="ZeroDivisionError"):
        find_design(study_of(utility, 20))
    with pytest.raises(InputError, match="room for 97"):
        find_design("pk-15", settings={"design.points": 100})
    assert find_design(study_of(lambda x: x[0], 20)).finished


def test_a_users_own_messages_are_left_alone(world):
    sent = world.isend("mine", (world.rank + 1) % world.size, tag=1)
    find_design(study_of(lambda x: x[0], 20))
    assert world.recv(tag=1) == "mine"
    sent.wait()
