"""The default search reaches known optima, with no tuning."""

import itertools
import warnings

import numpy as np
import pytest
from support import (
    ROOT,
    checked,
    linear_gain,
    linear_gaussian,
    normal,
    one_factor,
    posterior_covariance,
    uniform,
    variables,
)

from insh_mpi import Study, evaluate, find_design, read_result, report
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.sums import QUASI, at_effort


@pytest.mark.parametrize(
    ("study", "target"), [("death-1", 0.1392), ("death-4", 0.1895), ("death-8", 0.1978), ("logistic-6", 2.000)]
)
@pytest.mark.costly(usually=2)
@pytest.mark.usefixtures("values_only")
def test_beats_every_published_design(study, target):
    result = find_design(study, seed=2)
    assert result.converged
    assert result.utility >= target


def test_pk(pk_run):
    result = read_result(pk_run)
    assert result.utility >= 4.520
    assert not result.notes
    assert result.utility != evaluate("pk-15", result, seed=5).utility


def best_on_a_grid(value, points):
    return max(map(value, itertools.combinations_with_replacement(np.linspace(-1, 1, 5), points)))


@pytest.mark.parametrize(
    ("utility", "value"),
    [
        ({}, lambda x: linear_gain(x, 0.2)),
        ({"interest": "c"}, lambda x: linear_gain(x, 0.2, kept=slice(2, 3))),
        ({"goal": "d_optimal"}, lambda x: linear_gain(x, 0.2)),
        ({"goal": "a_optimal"}, lambda x: -np.log(np.trace(posterior_covariance(x, 0.2)))),
        ({"goal": "squared_error"}, lambda x: -np.log(np.trace(posterior_covariance(x, 0.2)))),
    ],
    ids=["information", "nuisance", "D", "A", "squared error"],
)
@pytest.mark.costly(usually=2)
@pytest.mark.usefixtures("values_only")
def test_each_goal_reaches_its_optimum(utility, value):
    result = find_design(linear_gaussian(0.2, points=8, **utility))
    assert value(result["x"]) > best_on_a_grid(value, 8) - 0.004


@pytest.mark.usefixtures("values_only")
def test_falls_back_when_a_second_mode_misleads_the_cheap_score():
    """The Fisher information grows with x, but past x = 1 the sine folds back and two values of the angle fit."""
    model = {"mean": lambda x, angle: np.sin(angle * x), "family": "normal", "additive_sd": 0.05}
    study = Study(model=model, prior={"angle": uniform(-np.pi / 2, np.pi / 2)}, design=one_factor(1, 0, 3))
    cheap = find_design(study, settings={"utility.estimator": "laplace"})
    result = find_design(study)
    best = max(evaluate(study, [x], repeats=1).utility for x in np.arange(0.1, 3, 0.1))
    assert cheap["x"][0] > 2.5
    assert cheap.utility < best - 0.03
    assert result.utility > best - 0.005
    assert "redone" in " ".join(result.notes)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_optimises_any_noisy_function(noise):
    centre = np.array([[-0.5, 0.3], [0.2, -0.7], [0.9, 0.1]])

    def utility(design, rng):
        own_noise = np.random.default_rng(
            [rng.integers(2**32), abs(hash(tuple(design.flat)))]
        )  # unlike for other designs
        return 5 - ((design - centre) ** 2).sum() + noise * own_noise.normal()

    factors = {name: {"lower": -1, "upper": 1} for name in "uv"}
    result = find_design(Study(design={"points": 3, "factors": factors}, utility={"function": utility}))
    assert ((result.design - centre) ** 2).sum() < (0.04 if noise else 0.002)
    assert result.utility == pytest.approx(5, abs=0.05)


def test_effort_buys_inner_draws_only_where_a_dear_likelihood_left_too_few():
    model = {
        "simulate": lambda x, a, rng: rng.normal(a * x),
        "log_likelihood": lambda data, x, a: -((data - a * x) ** 2),
    }
    dear = checked(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(1)))
    scoring = Scoring(QUASI, 1024, 8192)
    assert at_effort(dear, scoring, 4, effective=20).inner == 4 * 8192
    assert at_effort(dear, scoring, 1, effective=20) == at_effort(dear, scoring, 4, effective=500) == scoring
    assert at_effort(checked(linear_gaussian()), scoring, 4, effective=20) == scoring


def test_a_start_is_scored_first_and_effort_buys_more_designs():
    model = {"mean": lambda x, a: a * x, "family": "normal", "additive_sd": 1}
    study = Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(2, 0, 1) | {"starts": [[0.75, 0.25]]})
    usual = find_design(study, out="run.nc")
    assert variables("run.nc", "design")[0][0].ravel().tolist() == [0.25, 0.75]
    assert usual["x"].tolist() == [1, 1]
    study = Study(
        model=model | {"mean": lambda x, a: np.exp(a * x)}, prior={"a": normal(0, 1)}, design=one_factor(2, 0, 1)
    )
    usual, keen = (find_design(study, settings={"search.effort": effort}) for effort in (1, 4))  # no bound ends these
    assert keen.evaluations > 2 * usual.evaluations


@pytest.mark.usefixtures("values_only")
def test_failed_designs_are_recorded_counted_and_never_selected():
    model = {"mean": lambda x, a: np.where(x > 0.8, np.nan, a * x), "family": "normal", "additive_sd": 1}
    with pytest.warns(UserWarning, match=r"returned nan for point \d.*\n  at a = .*; x = \["):
        result = find_design(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(2, 0, 1)), out="run.nc")
    design, utility, selected, parent = variables("run.nc", "design", "utility", "selected", "parent")
    failed = np.isnan(utility)
    assert result.failed == failed.sum() > 0
    assert failed[(design > 0.8).any(axis=(1, 2))].all()
    assert not selected[failed].any()
    assert not failed[parent[parent >= 0]].any()
    assert 0.78 < result["x"].min() <= result["x"].max() <= 0.8
    assert f"{result.failed:,} designs failed" in " ".join(result.notes)


@pytest.mark.parametrize(
    "search",
    [
        {"strategy": "paper", "initial": 20, "generations": 2, "keep": 2},
        {"method": "grid"},
        {"method": "mcmc", "chains": 8, "iterations": 4},
    ],
)
@pytest.mark.costly(usually=1)
def test_no_one_failing_design_stops_a_search_or_its_windows(search):
    def build(hole):
        model = {
            "mean": lambda x, a: np.where(abs(x - hole) < 0.03, np.nan, a * x),
            "family": "normal",
            "additive_sd": 1,
        }
        return Study(
            model=model,
            prior={"a": normal(0, 1)},
            design=one_factor(1, 0, 1),
            utility={"samples": 128},
            search=search | {"final_repeats": 1},
        )

    hole = checked(build(0)).probes[0, 0, 0]
    with warnings.catch_warnings(action="ignore"):
        assert find_design(build(hole), out="run.nc").finished
    found = report.windows("run.nc", efficiency=0.05)
    assert np.mean(abs(found.schedules - hole) < 0.03) < 0.05


def test_the_model_always_gets_its_points_in_order_and_apart():
    def mean(x, a, b):
        assert (np.diff(x) > 0.49).all()
        return a * np.exp(-np.exp(b) * x)

    design = one_factor(5, 0, 10, min_gap=0.5) | {"fixed": [0]}
    study = Study(
        model={"mean": mean, "family": "normal", "additive_sd": 0.5},
        prior={"a": normal(3, 1), "b": normal(-1, 0.2)},
        design=design,
    )
    find_design(study, out="run.nc")
    assert variables("run.nc", "refinement_steps")[0].any()


def test_too_few_points_and_an_unused_parameter_give_a_result_and_notes():
    result = find_design(linear_gaussian(points=2, prior={"idle": normal(0, 1)}))
    assert linear_gain(result["x"], 0.5) > best_on_a_grid(lambda x: linear_gain(x, 0.5), 2) - 0.004
    assert "fewer observations (2) than parameters (4)" in " ".join(result.notes)
    assert "cannot inform idle" in " ".join(result.notes)


def test_a_model_that_says_nothing_gives_no_gain():
    model = {"mean": lambda x, a: x + 0 * a, "family": "normal", "additive_sd": 1}
    result = find_design(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(2)))
    assert result.utility == pytest.approx(0, abs=1e-5)
    assert result.converged


def test_a_model_that_couples_its_points_is_searched_without_gradients():
    model = {"mean": lambda x, a: a * np.diff(x, prepend=0), "family": "normal", "additive_sd": 1}
    result = find_design(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(3, 0, 1)), out="run.nc")
    assert not variables("run.nc", "refinement_steps")[0].any()
    assert result.utility == pytest.approx(0.5 * np.log(2), abs=0.003)


# For each example, a sensible design chosen by hand, which the search must at least match. The costly ones
# are tested with the stand-ins.
SENSIBLE = {
    "emax": [0] * 6 + [25] * 12 + [200] * 6,
    "sir": [5, 10, 15],
    "challenge": {"arm": [1, 1, 2, 2, 3, 3], "dose": [3, 3, 4, 4, 5, 5], "time": [0.5, 5] * 3},
    "paediatric": [1, 4, 24],
    "poisson": [[15, 4], [34, 4], [40, 0], [40, 2]] * 2,
}


@pytest.mark.parametrize("example", SENSIBLE)
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_examples(example):
    study = ROOT / "examples" / example / "study.toml"
    result = find_design(study, settings={"search.effort": 0.25, "search.finalists": 1}, out="run.nc")
    assert result.utility > evaluate("run.nc", SENSIBLE[example], repeats=4).utility - 0.005
