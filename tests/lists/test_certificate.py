"""The efficiency bound never exceeds the true efficiency, and is tight where the theorem says so."""

import itertools

import numpy as np
import pytest
from scipy import special
from support import checked, lognormal, normal, one_factor, quadratic

from insh_mpi import Study, evaluate, find_design
from insh_mpi.design.candidates import grid_of
from insh_mpi.estimators.exchanges import Exchanges
from insh_mpi.estimators.weights import Group, optimal_weights
from insh_mpi.goals.a_optimal import Trace
from insh_mpi.goals.d_optimal import LogDeterminant
from insh_mpi.report.sensitivity import sensitivities_of

NOISE = {"family": "normal", "additive_sd": 1}
NOMINAL = {name: {"nominal": 1} for name in "abc"}


def linear(u, v, w, a, b, c):
    return a * u + b * v + c * w


def covariance(information):
    return np.linalg.inv(information + 1e-12 * np.eye(3))


# Each with a size that grows in proportion to the efficiency.
GOALS = {
    "D": ({"goal": "d_optimal"}, lambda m: np.linalg.det(covariance(m)) ** (-1 / 3)),
    "Ds": ({"goal": "d_optimal", "interest": ["a", "b"]}, lambda m: np.linalg.det(covariance(m)[:2, :2]) ** -0.5),
    "A": ({"goal": "a_optimal"}, lambda m: 1 / np.trace(covariance(m))),
    "c": ({"goal": "a_optimal", "quantity": lambda a, b: a + b}, lambda m: 1 / covariance(m)[:2, :2].sum()),
    "E": ({"goal": "e_optimal"}, lambda m: np.linalg.eigvalsh(m)[0]),
    "gain": ({}, lambda m: np.linalg.slogdet(m + np.eye(3))[1]),
    "loss": ({"goal": "squared_error"}, lambda m: 1 / np.trace(covariance(m + np.eye(3)))),
}


@pytest.mark.parametrize("distinct", [False, True])
@pytest.mark.parametrize("seed", range(len(GOALS)), ids=GOALS)
def test_the_bound_never_exceeds_the_efficiency_by_enumeration(seed, distinct):
    name, (utility, size) = list(GOALS.items())[seed]
    rng = np.random.default_rng([seed, distinct])
    table = rng.standard_normal((7, 3))
    choices = itertools.combinations if distinct else itertools.combinations_with_replacement
    sizes = {rows: size(table[list(rows)].T @ table[list(rows)]) for rows in choices(range(7), 4)}
    ranked = sorted(sizes, key=sizes.get)
    prior = {x: normal(0, 1) for x in "abc"} if name in ("gain", "loss") else NOMINAL
    design = {"candidates": dict(zip("uvw", table.T, strict=True)), "points": 4, "distinct": distinct}
    study = Study(model={"mean": linear, **NOISE}, prior=prior, design=design, utility=utility)
    for rows in (ranked[0], ranked[len(ranked) // 2], ranked[-1]):
        bound = evaluate(study, table[list(rows)], repeats=1).efficiency_bound
        assert 0 <= bound <= max(sizes[rows] / sizes[ranked[-1]], 0)
    assert bound > (0.4 if name == "E" else 0.7)


def test_the_bound_over_a_prior_is_below_the_efficiency_by_quadrature():
    times = np.array([0.2, 0.5, 1, 2, 4, 8])
    scores, masses = np.polynomial.hermite_e.hermegauss(30)
    rates = np.exp(0.7 * scores)[:, None]

    def utility(own):
        return masses @ special.logsumexp(2 * (np.log(own) - rates * own), axis=1) / masses.sum()

    best = max(utility(np.array(own)) for own in itertools.combinations_with_replacement(times, 2))
    study = Study(
        model={"mean": lambda time, rate: np.exp(-rate * time), **NOISE},
        prior={"rate": lognormal(1, 0.7)},
        design={"points": 2, "factors": {"time": {"values": times}}},
        utility={"goal": "d_optimal", "prior_information": False, "samples": 64},
    )
    found = evaluate(study, [0.2, 2], repeats=2)
    assert found.efficiency_bound == pytest.approx(np.exp(utility(np.array([0.2, 2])) - best), abs=0.02)
    assert "draws of the prior" in found.bound_statement
    assert "grid" not in found.bound_statement


def test_a_design_that_reaches_the_bound_ends_the_search():
    study = Study(
        model={"mean": quadratic, **NOISE}, prior=NOMINAL, design=one_factor(6), utility={"goal": "d_optimal"}
    )
    result = find_design(study)
    assert result["x"] == pytest.approx([-1, -1, 0, 0, 1, 1], abs=1e-3)
    assert result.converged
    assert result.generations <= 2
    assert result.efficiency_bound == 0.9999
    assert "a grid of" in result.bound_statement

    points, values, own = sensitivities_of(checked(study), result.design)
    assert values == pytest.approx(1 - 1.5 * points[:, 0] ** 2 * (1 - points[:, 0] ** 2), abs=1e-3)
    assert own == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("size", [4, 9])
def test_the_bound_is_for_designs_of_the_size_given(size):
    x = np.linspace(-1, 1, size)
    efficiency = (np.linalg.det(np.vander(x, 3).T @ np.vander(x, 3) / size) / (4 / 27)) ** (1 / 3)
    study = Study(
        model={"mean": quadratic, **NOISE}, prior=NOMINAL, design=one_factor(6), utility={"goal": "d_optimal"}
    )
    assert efficiency - 2e-4 < evaluate(study, x, repeats=1).efficiency_bound <= efficiency


def test_arms_whose_sizes_alone_are_chosen_get_a_bound_whatever_the_model():
    study = Study(
        model={"mean": lambda x, own, slope: own + slope * x, **NOISE},
        prior={"level": {"nominal": 1}, "slope": {"nominal": 1}},
        random={"own": normal("level", 1)},
        design={"arms": [{"x": [0, 0]}, {"x": [1]}], "total_subjects": 100},
        utility={"goal": "a_optimal", "interest": "slope"},
    )
    best = (1.5**0.5 + 2**0.5) ** 2 / 100  # Neyman's allocation
    found = evaluate(study, {"arm": [1, 1, 2], "subjects": [80, 80, 20], "x": [0, 0, 1]}, repeats=1)
    assert best / (1.5 / 80 + 2 / 20) - 1e-3 < found.efficiency_bound <= best / (1.5 / 80 + 2 / 20)


@pytest.mark.parametrize(
    "changes",
    [
        {"prior": {"rate": lognormal(1, 0.5)}, "utility": {"samples": 64, "inner_samples": 64}},
        {"model": {"correlation": {"kernel": "exponential", "over": "x", "length": 1}}},
        {"utility": {"goal": "power", "test": {"parameter": "rate"}}},
    ],
)
def test_there_is_no_bound_where_the_theorem_does_not_apply(changes):
    model = {"mean": lambda x, rate: np.exp(-rate * x), **NOISE} | changes.get("model", {})
    tables = {"prior": {"rate": {"nominal": 1}}, "utility": {"goal": "d_optimal"}} | changes | {"model": model}
    assert evaluate(Study(design=one_factor(2, 0, 3), **tables), [1, 2], repeats=1).efficiency_bound is None


@pytest.mark.parametrize(("criterion", "known"), [("D", -7.455396), ("A", -29.925476)])
def test_optimal_weights_for_a_quadratic_in_a_cube(criterion, known):
    x, y, z = grid_of([np.linspace(-1, 1, 31)] * 3).T
    regressors = np.array([[x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z]])
    goal = LogDeterminant(np.eye(10)[None], 1) if criterion == "D" else Trace(np.eye(10)[None])
    utility = Exchanges([regressors], np.zeros((1, 10, 10)), goal)
    weights = optimal_weights(utility, [Group(slice(0, len(x)), 1.0)], np.ones(len(x)), lambda _: 1e-6)
    assert weights.amounts.sum() == pytest.approx(1)
    assert weights.utility - 1e-6 <= known <= weights.bound + 1e-6 < weights.utility + 1e-5
