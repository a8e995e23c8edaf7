"""When a search may say that it converged, and what it says of the design."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import checked, normal, one_factor, uniform, variables

from insh_mpi import Study, evaluate, find_design
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.fisher import LAPLACE
from insh_mpi.run import scorer
from insh_mpi.search import sizes
from insh_mpi.search.refine import refine
from insh_mpi.search.restarts import Search

NOISE = {"family": "normal", "additive_sd": 0.3}


def test_a_landscape_with_no_structure_is_not_called_converged():
    def rough(design):
        return np.random.default_rng(abs(hash(tuple(design.round(3).flat)))).pareto(1.0)

    result = find_design(Study(design=one_factor(4), utility={"function": rough}))
    assert result.converged is False
    assert "search.effort=4" in " ".join(result.notes)


@pytest.mark.parametrize("search", [{"method": "grid"}, {"strategy": "paper", "initial": 5, "keep": 1, "patience": 1}])
def test_a_search_that_compares_no_starts_does_not_say_that_it_converged(search):
    study = Study(design=one_factor(1), utility={"function": lambda x: -abs(x[0] - 0.013)}, search=search)
    text = str(find_design(study))
    assert "ended by its own rule" in text
    assert "converged" not in text


@pytest.mark.parametrize("distinct", [20, 400])
def test_a_prior_of_few_distinct_rows_cannot_tell_the_best_design(distinct):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=distinct)[rng.integers(distinct, size=1000)]
    study = Study(model={"mean": lambda x, a: a * x, **NOISE}, prior={"draws": {"a": slopes}}, design=one_factor(1))
    result = find_design(study, settings={"utility.goal": "d_optimal", "search.effort": 0.25})
    assert result.converged == (distinct == 400)
    assert ("too few independent rows" in " ".join(result.notes)) == (distinct == 20)


@pytest.mark.usefixtures("values_only")
def test_a_cheap_score_that_passes_by_luck_is_still_refined_by_the_accurate_one(monkeypatch):
    """Here every gain seen in the first check counts as luck."""

    def never(*_):
        return False
        yield

    monkeypatch.setattr(Search, "holds_up", never)
    find_design("logistic-6", out="run.nc", settings={"design.points": 8, "search.effort": 0.25})
    steps, inner = variables("run.nc", "refinement_steps", "inner_samples")
    assert (steps[inner > 0] > 0).any()


@pytest.mark.parametrize(("rule", "blocked"), [(lambda y: y == y[0], True), (lambda y: y.sum() <= 1, False)])
def test_a_rule_that_blocks_the_moves_is_named(rule, blocked):
    study = Study(
        model={"mean": lambda x, y, a, b: a * x + b * y, **NOISE},
        prior=dict.fromkeys("ab", normal(0, 1)),
        design={"points": 2, "feasible": rule, "factors": {name: {"lower": 0, "upper": 1} for name in "xy"}},
        utility={"goal": "d_optimal"},
    )
    result = find_design(study, settings={"search.effort": 0.5})
    assert ("blocks nearly every move of y," in " ".join(result.notes)) == blocked
    assert result.converged != blocked


def notes_on(mean, design, prior=None):
    prior = prior or dict.fromkeys("abc", normal(1, 0.2))
    study = Study(model={"mean": mean, **NOISE}, prior=prior, design=one_factor(len(design)))
    return " ".join(evaluate(study, design, repeats=1).warnings)


def test_what_a_design_leaves_unknown_is_named():
    assert "leaves a, b unidentified" in notes_on(lambda x, a, b, c: np.exp(a * b * x) + c, [-1, 0, 1])
    assert not notes_on(lambda x, a, b, c: a + b * x + c * x**2, [-1, 0, 1])
    assert "leaves a, c unidentified" in notes_on(lambda x, a, b, c: a + b * x + c * x**2, [-1, 1, 1])
    assert "this design cannot inform c" in notes_on(lambda x, a, b, c: a + b * x + c * (x > 0.5), [-1, 0, 0.2])


@pytest.mark.parametrize(
    ("mean", "prior"),
    [
        (lambda x, a, b: a + np.floor(b) * x, {"a": normal(0, 1), "b": uniform(0, 3)}),
        (lambda x, a, b: a + (b > 2.3) * x, {"a": normal(0, 1), "b": normal(0, 1)}),
        (lambda x, a, b: a + b * x, {"a": normal(0, 1), "b": stats.bernoulli(1e-5)}),
        (lambda x, a: a * x, {"a": normal(0, 1), "b": normal(0, 1), "correlations": [["a", "b", 0.9]]}),
    ],
)
def test_the_data_are_not_said_to_be_useless_when_they_are_not(mean, prior):
    assert "cannot inform" not in notes_on(mean, [0, 1], prior)


@pytest.mark.parametrize("utility", [{}, {"interest": ["b"]}, {"goal": "a_optimal"}, {"goal": "squared_error"}])
def test_the_gain_of_each_candidate_is_that_of_scoring_it(utility):
    model = {"mean": lambda x, a, b: (a * np.exp(b * x), a + x * b), **NOISE, "proportional_sd": 0.2}
    study = checked(
        Study(model=model, prior=dict.fromkeys("ab", normal(1, 0.3)), design=one_factor(3), utility=utility)
    )
    laplace = Scoring(LAPLACE, 16).build(study, 3, np.random.default_rng(0))
    points = np.linspace(-1, 1, 7)[:, None]
    scores = [laplace.score(points[[1, 4, k]]).utility - laplace.score(points[[1, 4]]).utility for k in range(7)]
    assert laplace.gains_among(points)(np.array([1, 4])) == pytest.approx(scores, rel=1e-6)


def test_exchanges_find_the_best_of_all_designs_on_a_grid():
    def terms(x, y):
        return np.array([np.ones_like(x), x, y, x * y, x * x, y * y])

    study = Study(
        model={"mean": lambda x, y, b: np.hstack(list(b)) @ terms(x, y), "family": "normal", "additive_sd": 1},
        prior={"b": normal(0, [100] * 6)},
        design={"points": 7, "factors": {name: {"values": [-1, 0, 1]} for name in "xy"}},
        utility={"goal": "d_optimal"},
    )
    sites = terms(*np.array(list(itertools.product([-1.0, 0, 1], repeat=2))).T).T
    designs = sites[list(itertools.combinations_with_replacement(range(9), 7))]
    best = np.linalg.slogdet(designs.swapaxes(1, 2) @ designs + 1e-4 * np.eye(6))[1].max()
    assert find_design(study).utility == pytest.approx(best, abs=1e-3)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize(("limit", "effort"), [("FEW_MODE_STARTS", 2), ("FEW_MODE_STARTS", 1), ("HUGE", 1)])
@pytest.mark.usefixtures("values_only")
def test_steps_that_only_lose_end_the_accurate_search_and_are_told(monkeypatch, limit, effort):
    """The sign of `a` cannot be seen, so the cheap score is log 2 too high."""

    def spoiling(study, estimator, design, *others):
        return refine(study, estimator, design, *others) if estimator.scoring.method.is_cheap else 0 * design

    monkeypatch.setattr(scorer, "refine", spoiling)
    monkeypatch.setattr(sizes, limit, 0)
    study = Study(
        model={"mean": lambda x, a, b: a**2 * x + b * x**2, **NOISE},
        prior=dict.fromkeys("ab", normal(0, 1)),
        design=one_factor(4),
        utility={"samples": 256, "inner_samples": 128},
    )
    result = find_design(study, settings={"search.effort": effort, "search.generations": 40})
    assert result["x"] == pytest.approx([-1, -1, 1, 1], abs=0.01)
    assert ("first steps on the accurate one lost" in " ".join(result.notes)) == (effort == 1)
    assert effort > 1 or result.converged is False


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.costly(usually=1)
def test_a_narrow_basin_is_found_where_starts_are_quick(seed):
    """One start in twenty ends in the face-centred composite design."""

    def terms(x, y, z):
        return np.array([np.ones_like(x), x, y, z, x * y, x * z, y * z, x * x, y * y, z * z])

    def mean(x, y, z, b):
        return np.hstack(list(b)) @ terms(x, y, z)

    study = Study(
        model={"mean": mean, "family": "normal", "additive_sd": 1},
        prior={"b": {"nominal": [1] * 10}},
        design={"points": 14, "factors": {name: {"values": [-1, -0.5, 0, 0.5, 1]} for name in "xyz"}},
        utility={"goal": "a_optimal"},
    )
    composite = terms(*np.vstack([list(itertools.product([-1, 1], repeat=3)), np.eye(3), -np.eye(3)]).T)
    assert find_design(study, seed=seed).utility >= -np.trace(np.linalg.inv(composite @ composite.T)) - 1e-6


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.costly(usually=1)
def test_levels_in_no_order_are_not_called_converged_short_of_the_best(seed):
    worth = np.random.default_rng(seed).uniform(0.99, 1, 400)
    worth[np.random.default_rng(seed).choice(400, 200, replace=False)] = 0
    worth[[57, 211, 333]] = 1.2
    design = one_factor(3, 0, 399, step=1, min_gap=1)
    result = find_design(Study(design=design, utility={"function": lambda x: worth[x.astype(int)].sum()}), seed=seed)
    assert result.utility == pytest.approx(3.6) or not result.converged


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.costly(usually=1)
def test_a_narrow_slanted_ridge_is_climbed(seed):
    def ridge(x, y, z):
        across = np.square([x - y + 0.1, 2 * y - z - 0.7]).sum() / 0.003**2
        return 1 + x[0] - np.log1p(across)

    factors = {name: {"lower": 0, "upper": 1} for name in "xyz"}
    result = find_design(Study(design={"points": 1, "factors": factors}, utility={"function": ridge}), seed=seed)
    assert result.utility == pytest.approx(1.75, abs=0.02)
