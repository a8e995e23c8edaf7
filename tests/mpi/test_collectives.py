"""Run on every rank at once: mpirun -n 3 python -m pytest --with-mpi tests/mpi"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import linear_gain, linear_gaussian, normal, one_factor
from threadpoolctl import threadpool_info

from insh_mpi import InputError, RunError, Study, evaluate, find_design, find_size, is_root, report
from insh_mpi.run import sharing
from insh_mpi.run.parallel import together
from insh_mpi.run.stopping import Stop
from insh_mpi.run.world import join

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
        next(calls_left)
        return x[0]

    calls_left = iter(range(3 if world.rank == world.size - 1 else 1000))
    with pytest.raises(RunError, match="StopIteration"):
        find_design(study_of(utility, 20))
    with pytest.raises(InputError, match="room for 97"):
        find_design("pk-15", settings={"design.points": 100})
    assert find_design(study_of(lambda x: x[0], 20)).finished


def test_a_users_own_messages_are_left_alone(world):
    sent = world.isend("mine", (world.rank + 1) % world.size, tag=1)
    find_design(study_of(lambda x: x[0], 20))
    assert world.recv(tag=1) == "mine"
    sent.wait()


def test_each_group_runs_a_study_of_its_own(world):
    noise = 0.5 if world.rank else 2.0
    group = world.Split(world.rank > 0)
    result = find_design(linear_gaussian(noise, points=3), comm=group)
    assert result.utility == pytest.approx(linear_gain(result.design, noise), abs=0.01)
    assert world.allgather(is_root(group)) == [rank < 2 for rank in range(world.size)]
    sizes = find_size(linear_gaussian(noise, goal="d_optimal"), points=[3], comm=group)
    assert sizes.results[3].core_seconds == pytest.approx(group.size * sizes.results[3].seconds, rel=1e-4)
    group.Free()
    with pytest.raises(InputError, match="COMM_NULL"):
        find_design("death-1", comm=group)


def shifted_by(shift):
    return lambda x: -((x[0] - shift) ** 2)


def test_ranks_that_hold_different_studies_are_refused(world):
    odd = world.rank == world.size - 1
    draws = {"draws": {"a": np.random.default_rng(int(odd)).normal(size=500)}}
    cases = {
        "model.additive_sd is 2.0 there and 0.5 on rank 0": linear_gaussian(2.0 if odd else 0.5),
        "prior.a.mean is 1 there and 0 on": linear_gaussian(prior={"a": normal(int(odd), 1)}),
        "design.points is 4 there": linear_gaussian(points=3 + odd),
        "utility.function returns other values": study_of(shifted_by(0.1 * odd), 5),
        "another study.*ZeroDivisionError": study_of(lambda x: x[0] * (1 / (not odd)), 5),
        "draws.csv differs": Study(
            model={"mean": lambda x, a: a * x, "family": "normal", "additive_sd": 1}, prior=draws, design=one_factor(1)
        ),
        "on rank .* but not on rank 0.*missing.toml": "missing.toml" if odd else "death-1",
    }
    for named, study in cases.items():
        with pytest.raises(InputError, match=named):
            find_design(study, out="run.nc")
        assert not Path("run.nc").exists()
    for named, points in (("was asked for points", [3 + odd]), ("but not on rank 0", [0 if odd else 3])):
        with pytest.raises(InputError, match=named):
            find_size(linear_gaussian(), points=points)


@pytest.mark.parametrize(("width", "named"), [(0.1, "holds another study"), (1e-9, "at the design found")])
def test_a_difference_in_a_small_part_of_the_range_is_found(world, width, named):
    table = {"boost": 4.0 * (world.rank == 1)}

    def mean(x, a):
        return a * x * (1 + table["boost"] * (x > 1 - width))

    model = {"mean": mean, "family": "normal", "additive_sd": 1}
    with pytest.raises(InputError, match=named), warnings.catch_warnings(action="ignore"):
        find_design(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(1, lower=0)))


def test_differences_that_change_no_score_are_only_noted(world, recwarn):
    rank = world.rank
    result = find_design(study_of(lambda x: x[0] + 0 * rank, 5), seed=rank + 3)
    notes = " ".join(result.notes)
    assert len(recwarn) == (0 if rank else 2)
    assert result.seed == 3
    assert "seed is 4 there and 3 on rank 0" in notes
    assert "uses other values or code on rank 1" in notes


def test_analysis_on_all_ranks_gives_what_one_gets_alone(world):
    run = world.bcast(Path("run.nc").resolve())
    result = find_design("death-2", out=run)
    alone = evaluate("death-2", result)
    assert evaluate("death-2", result, comm=world).utility == alone.utility
    assert report.compare(run, comm=world).csv() == report.compare(run).csv()
    assert report.windows(run, comm=world).csv() == report.windows(run).csv()
    with pytest.raises(InputError, match="rank 1 was asked for"):
        evaluate("death-2", [1, 2 + world.rank], comm=world)


def costly_line(boost):
    def mean(x, a):
        return a * x * (1 + boost(x))

    model = {"mean": mean, "family": "normal", "additive_sd": 0.1, "vectorized": False}
    return Study(model=model, prior={"a": normal(1, 1)}, design=one_factor(1, lower=0), search={"effort": 0.2})


@pytest.mark.filterwarnings("ignore:The function for")
def test_copies_of_a_costly_model_are_compared_along_with_its_solves(world):
    odd = world.rank == world.size - 1
    study = costly_line(lambda x: 1e-3 * odd)
    for work in (partial(find_design, study), partial(evaluate, study, [0.5], comm=world)):
        with pytest.raises(InputError, match=f"rank {world.size - 1} on .* model.mean returns other values"):
            work()
    # Only at the design that is found is the function given that one point alone.
    with pytest.raises(InputError, match="at the design found"):
        find_design(costly_line(lambda x: 0.5 * odd * (x.tolist() == [1])))


def holding(table, problem):
    holding.table = table
    return problem


@pytest.mark.parametrize("has_room", [True, False])
def test_the_ranks_of_a_host_share_a_large_table(world, monkeypatch, has_room):
    monkeypatch.setattr(sharing, "_PIECE", 10**6)
    if not has_room:
        monkeypatch.setattr(sharing, "_FOLDERS", ["no such folder"])
    table = np.arange(1e6).reshape(1000, -1)
    together(join(), Stop(), lambda _: ("study", None), lambda team: team.on_all(partial(holding, table))("study"))
    np.testing.assert_array_equal(holding.table, table)
    world.Barrier()
    if world.rank == 0:
        holding.table[0, 0] = 7
    world.Barrier()
    assert (holding.table[0, 0] == 7) == (has_room or world.rank == 0)
    assert not list(Path("/dev/shm").glob("insh-table-*"))
