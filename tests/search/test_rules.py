"""Under `feasible`, the search finds starts however few designs pass, and optima that lie on the rule's boundary."""

import itertools

import numpy as np
import pytest
from support import checked, normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.design import space
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.fisher import LAPLACE
from insh_mpi.posterior.scan import warp_of
from insh_mpi.search import refine

UNIT = {"lower": 0, "upper": 1}
SQUARE = {"lower": -1, "upper": 1}
QUICK = {"search.effort": 0.25}


def linear(terms, count, **design):
    def mean(b, **factors):
        return sum(x * term for x, term in zip(b, terms(**factors), strict=True))

    model = {"mean": mean, "family": "normal", "additive_sd": 1}
    return Study(model=model, prior={"b": {"nominal": [1] * count}}, design=design, utility={"goal": "d_optimal"})


def space_of(rule, points=4, **factors):
    design = {"points": points, "factors": factors or dict.fromkeys("xy", UNIT), "feasible": rule}
    return checked(Study(design=design, utility={"function": lambda design: 0.0})).space


@pytest.mark.parametrize(
    ("rule", "vectorized"),
    [
        (lambda x, y: x + y <= 1, True),
        (lambda x, y: (x + y).max() <= 1, False),
        (lambda x: x.sum() <= 3.9, None),
        (lambda x: x.mean() <= 0.5, None),
        (lambda x: x.max() >= 0.5, None),
        (lambda x: x[3] > x[0], None),
        (lambda x: (x[:, None] == x).sum(axis=1) == 1, None),
    ],
)
def test_only_rules_on_single_points_are_taken_for_such(rule, vectorized):
    found = space_of(rule).point_rule
    assert (found and found.is_vectorized) is vectorized


def two_of_many(**amounts):
    return np.count_nonzero(list(amounts.values()), axis=0) <= 2


def each_pair_once(x, y):
    return (x < y).all() and len(set(zip(x, y, strict=True))) == len(x)


@pytest.mark.parametrize(
    ("rule", "factors"),
    [
        (two_of_many, dict.fromkeys("abcdefgh", UNIT)),
        (two_of_many, dict.fromkeys("abcdef", SQUARE)),
        (each_pair_once, {name: {"values": list(range(7))} for name in "xy"}),
        (lambda x, y: (x + y).sum() <= 0.01, dict.fromkeys("xy", UNIT)),
    ],
)
def test_starts_are_found_and_differ_where_no_uniform_design_passes(rule, factors):
    designs = space_of(rule, 15, **factors).random(8, np.random.default_rng(1))
    assert all(np.all(rule(**dict(zip(factors, design.T, strict=True)))) for design in designs)
    assert len(np.unique(designs, axis=0)) >= 6


def test_a_valid_design_is_scored_though_no_other_can_be_found(monkeypatch):
    study = linear(lambda x: (1, x), 2, **one_factor(2, 0, 1), feasible=lambda x: np.isin(x, [0.123, 0.789]))
    monkeypatch.setattr(space, "_FEASIBLE_TRIES", 100)
    assert evaluate(study, [0.123, 0.789]).utility == pytest.approx(2 * np.log(0.789 - 0.123))
    with pytest.raises(InputError, match="give one that passes in"):
        find_design(study)


def test_a_start_shows_the_kind_of_a_rule_that_no_random_point_passes(monkeypatch):
    def near(x, y):
        return np.hypot(x - 0.31, y - 0.62) <= 1e-4

    monkeypatch.setattr(space, "_FEASIBLE_TRIES", 100)
    design = {"points": 2, "factors": dict.fromkeys("xy", UNIT), "feasible": near, "starts": [[[0.31, 0.62]] * 2]}
    assert checked(Study(design=design, utility={"function": lambda design: 0.0})).space.point_rule.is_vectorized


def in_ellipse(x, y):
    return x**2 + 4 * y**2 <= 0.81


@pytest.mark.parametrize("rule", [lambda x, y: in_ellipse(x, y).all(), in_ellipse], ids=["one flag", "flags"])
@pytest.mark.costly(usually=1)
def test_points_spread_over_a_curved_boundary(rule):
    """For a plane, the determinant is the square of twice the largest triangle's area."""
    study = linear(lambda x, y: (1, x, y), 3, points=3, factors=dict.fromkeys("xy", SQUARE), feasible=rule)
    area = 3**1.5 / 4 * 0.9 * 0.45
    assert find_design(study, settings=QUICK).utility == pytest.approx(2 * np.log(2 * area), abs=1e-3)


def within_budget(x, y):
    return (x + 3 * y).sum() <= 1.2


BUDGET = {"points": 2, "factors": dict.fromkeys("xy", UNIT), "feasible": within_budget}


def test_a_budget_is_spent_where_it_buys_most():
    """Each factor gets a point to itself, and half of the budget."""
    result = find_design(linear(lambda x, y: (x, y), 2, **BUDGET), settings=QUICK)
    assert result.utility == pytest.approx(2 * np.log(0.6 * 0.2), abs=1e-3)


def test_so_it_is_without_gradients():
    study = Study(design=BUDGET, utility={"function": lambda x, y: np.log(1e-9 + x * y).sum()})
    assert find_design(study).utility == pytest.approx(2 * np.log(0.3 * 0.1), abs=0.01)


def test_steps_for_noisy_gradients_follow_a_boundary_too():
    model = {"mean": lambda x, y, a, b: a * x + b * y, "family": "normal", "additive_sd": 1}
    problem = checked(Study(model=model, prior=dict.fromkeys("ab", normal(0, 100)), design=BUDGET))
    estimator = Scoring(LAPLACE, 2).build(problem, 2, np.random.default_rng(0))
    start = np.array([[0, 0.1], [0.9, 0]])
    bounds = np.zeros((2, 2)), np.ones((2, 2))
    design = refine._by_adam(problem.space, warp_of(problem), start, bounds, 60 * [(0.05, lambda: estimator)])
    assert design == pytest.approx(np.array([[0, 0.2], [0.6, 0]]), abs=0.02)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.costly(usually=1)
def test_a_mixture_reaches_the_corners_that_a_rule_cuts(seed):
    """The third share is absent, or else from 0.1 to 0.3. Linear models do best on the corners."""
    design = {"points": 3, "factors": dict.fromkeys("xyz", UNIT), "mixture": list("xyz")}
    design["feasible"] = lambda x, z: (x <= 0.8) & ((z == 0) | (abs(z - 0.2) <= 0.1))
    corners = [(0, 1, 0), (0.8, 0.2, 0), (0.8, 0.1, 0.1), (0.7, 0, 0.3), (0, 0.7, 0.3), (0.8, 0, 0.2)]
    best = max(2 * np.linalg.slogdet(x)[1] for x in itertools.combinations(corners, 3))
    result = find_design(linear(lambda x, y, z: (x, y, z), 3, **design), seed=seed, settings=QUICK)
    assert result.utility == pytest.approx(best, abs=2e-3)
