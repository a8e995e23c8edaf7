"""What arms and points hold survives every operation of a search, and sizes spend what they may."""

import itertools

import numpy as np
import pytest
from support import checked, normal

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.design.allocation import Allocation

BOUNDS = [[0, 20], [3, 5], [4, 9], [18, 20]]  # one lies within another, and two overlap
HELD = [2.2, 2.3, 25]  # closer than the gap, off the steps, and past the range


def curve(time, dose, a, b):
    return a * dose * np.exp(-b * time)


def held_study(time, **design):
    arms = [
        {"dose": 3, "time": HELD, "subjects": 4},
        {"dose": {"lower": 1.5}},
        {"time": {"upper": 8}, "points": 2, "min_subjects": 2},
    ]
    factors = {
        "time": {"lower": 0, "upper": 20, "point_bounds": BOUNDS} | time,
        "dose": {"lower": 1, "upper": 2, "per": "arm"},
    }
    return Study(
        model={"mean": curve, "family": "normal", "additive_sd": 0.3},
        prior={"a": normal(2, 0.3), "b": normal(0.2, 0.03)},
        design={"points": 4, "total_subjects": 14, "arms": arms, "factors": factors} | design,
        utility={"goal": "d_optimal", "samples": 16},
    )


def assert_holds(design, gap):
    first, second, third = (design[design[:, 0] == arm, 1:] for arm in (1, 2, 3))
    assert first.tolist() == [[4, time, 3] for time in HELD]
    assert second[0, 0] + third[0, 0] == 10
    assert third[0, 0] >= 2
    assert 1.5 <= second[0, 2] <= 2
    assert len(third) == 2
    assert third[:, 1].max() <= 8
    orders = itertools.permutations(second[:, 1])
    assert any(all(lower <= time <= upper for time, (lower, upper) in zip(x, BOUNDS, strict=True)) for x in orders)
    for arm in (second, third):
        assert np.diff(arm[:, 1]).min() >= gap - 1e-9


@pytest.mark.parametrize("time", [{}, {"min_gap": 1.5}, {"step": 1}, {"step": 0.5, "min_gap": 2}], ids=str)
def test_any_proposal_is_repaired_to_a_design_that_holds(time):
    space = checked(held_study(time)).space
    rng = np.random.default_rng(1)
    parents = space.free(space.random(40, rng))
    children = space.repair(parents, parents + rng.normal(0, 6, parents.shape))
    for design in (*space.complete(parents), *children):
        assert_holds(design, time.get("min_gap", 0))
        assert space.allows(design)
        assert space.checked(design, "it") == pytest.approx(design)
    assert space.complete(space.project(space.free(children))) == pytest.approx(children)


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize(
    "search",
    [
        {"method": "ace", "sweeps": 1, "restarts": 1, "candidates": 4},
        {"method": "mcmc", "iterations": 20, "chains": 16},
        {"strategy": "paper", "generations": 3, "initial": 20},
        {"effort": 0.25, "generations": 8},
    ],
    ids=str,
)
def test_every_search_keeps_them(search):
    result = find_design(held_study({"min_gap": 1.5}), settings={"search": search})
    assert_holds(result.design, 1.5)


def test_a_given_design_that_breaks_them_is_refused():
    study = held_study({})
    design = checked(study).probes[0]
    for cell, value, message in [
        ((0, 2), 2.3, "asks for 2.2"),
        ((6, 2), 17, "asks for 18 to 20"),
        ((slice(3), 3), 2, "has 3"),
    ]:
        wrong = design.copy()
        wrong[3:7, 2] = [1, 4, 6, 19]
        wrong[cell] = value
        with pytest.raises(InputError, match=message):
            evaluate(study, wrong)


@pytest.mark.parametrize("seed", range(10))
def test_sizes_spend_a_budget_until_nobody_more_can_be_had(seed):
    rng = np.random.default_rng(seed)
    prices = rng.choice([0.1, 1, 2.5, 7, 30], 4)
    lower = rng.integers(3, size=4) * 1.0
    allocation = Allocation(lower @ prices + rng.uniform(0, 200), prices, lower, np.arange(4) > 0)
    sizes = allocation.nearest(rng.uniform(-5, 60, (50, 4)))
    left = allocation.total - sizes @ prices
    assert (sizes % 1 == 0).all()
    assert (sizes >= lower).all()
    assert (sizes[:, 0] == lower[0]).all()
    assert (left > -1e-6).all()
    assert (left < prices[1:].min()).all()
    assert all(map(allocation.spends, sizes))
