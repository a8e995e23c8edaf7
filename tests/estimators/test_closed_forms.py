"""Every kind of model, prior and goal, against a closed form or brute force."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from support import (
    QUADRATIC_SDS,
    checked,
    linear_gain,
    linear_gaussian,
    lognormal,
    normal,
    one_factor,
    posterior_covariance,
    quadratic,
    uniform,
)

from insh_mpi import Study, evaluate
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.study.combinations import ESTIMATORS

X = np.array([-1, -0.6, 0, 0.1, 0.8, 1])
CORRELATED = np.array([[1, -0.6, 0], [-0.6, 1, 0.3], [0, 0.3, 1]]) * np.outer(QUADRATIC_SDS, QUADRATIC_SDS)
CORRELATIONS = {"correlations": [["a", "b", -0.6], ["c", "b", 0.3]]}


@pytest.mark.parametrize(
    ("estimator", "noise", "tolerance"),
    [("auto", 2, 0.002), ("auto", 0.3, 0.002), ("auto", 0.009, 0.002), ("laplace", 0.3, 1e-6), ("nested", 1, 0.02)],
)
@pytest.mark.usefixtures("values_only")
def test_information_gain(estimator, noise, tolerance):
    estimate = evaluate(linear_gaussian(noise), X, estimator=estimator, repeats=6)
    assert estimate.utility == pytest.approx(linear_gain(X, noise), abs=tolerance)


def test_the_least_noisy_case_above_is_worth_15_nats_and_nested_says_it_cannot_tell():
    assert linear_gain(X, 0.009) > 15
    estimate = evaluate(linear_gaussian(0.009), X, estimator="nested", samples=2000, repeats=2)
    assert np.isfinite(estimate.utility)
    assert "too few effective" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("estimator", "samples", "noise"), [("importance", 32, 0.1), ("nested", 500, 3), ("quasi", 256, 1)]
)
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_standard_error_covers_the_truth(estimator, samples, noise):
    study = linear_gaussian(noise, inner_samples={"nested": 500, "quasi": 1024, "importance": 64}[estimator])
    estimates = [evaluate(study, X, estimator=estimator, samples=samples, repeats=10, seed=seed) for seed in range(27)]
    scores = np.array([(x.utility - linear_gain(X, noise)) / x.standard_error for x in estimates])
    assert np.mean(np.abs(scores) < stats.t.ppf(0.975, 9)) >= 0.85
    assert np.sqrt(np.mean(scores**2)) > 0.2  # and is not uselessly wide


@pytest.mark.parametrize(("estimator", "noise"), [("auto", 1), ("auto", 0.02), ("laplace", 0.5), ("nested", 1)])
@pytest.mark.usefixtures("values_only")
def test_nuisance_parameters_with_a_correlated_prior(estimator, noise):
    study = linear_gaussian(noise, prior=CORRELATIONS, interest=["b"])
    estimate = evaluate(study, X, estimator=estimator, samples=1024, repeats=4)
    expected = linear_gain(X, noise, CORRELATED, slice(1, 2))
    assert estimate.utility == pytest.approx(expected, abs=0.06 if estimator == "nested" else 0.006)


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize(("estimator", "noise"), [("auto", 1), ("auto", 0.02), ("laplace", 0.5), ("abc", 1)])
@pytest.mark.usefixtures("values_only")
def test_squared_error(estimator, noise):
    covariance, tolerance = posterior_covariance(X, noise), 0.03 if estimator == "abc" else 0.01

    def loss(**goal):
        return -evaluate(
            linear_gaussian(noise, goal="squared_error", **goal), X, estimator=estimator, repeats=4
        ).utility

    area = np.array([2, 0, 2 / 3])
    assert loss() == pytest.approx(np.trace(covariance), rel=tolerance)
    assert loss(interest="c") == pytest.approx(covariance[2, 2], rel=tolerance)
    assert loss(quantity=lambda a, c: 2 * a + 2 / 3 * c) == pytest.approx(area @ covariance @ area, rel=tolerance)


def test_d_and_a_optimality():
    covariance = posterior_covariance(X, 0.5, CORRELATED)

    def value(**goal):
        return evaluate(linear_gaussian(0.5, prior=CORRELATIONS, **goal), X, repeats=2).utility

    assert value(goal="d_optimal") == pytest.approx(-np.log(np.linalg.det(covariance)), abs=1e-3)
    assert value(goal="d_optimal", interest="b") == pytest.approx(-np.log(covariance[1, 1]), abs=1e-3)
    assert value(goal="a_optimal") == pytest.approx(-np.trace(covariance), rel=1e-3)


def test_d_optimality_is_on_the_parameters_own_scale():
    model = {"mean": lambda x, rate: rate * x, "family": "poisson"}
    study = Study(model=model, prior={"rate": uniform(1, 3)}, design=one_factor(2, 0, 5), utility={"goal": "d_optimal"})
    expected = stats.uniform(1, 2).expect(lambda rate: np.log(7 / rate + 3))
    assert evaluate(study, [2, 5]).utility == pytest.approx(expected, abs=2e-3)


def mutual_information(likelihoods):
    """From (equally likely parameter value, outcome)."""
    return special.rel_entr(likelihoods, likelihoods.mean(axis=0)).sum(axis=1).mean()


LEVELS = (np.arange(3000) + 0.5) / 3000


def test_poisson_with_a_gamma_prior():
    prior = {"rate": {"distribution": "gamma", "shape": 3, "rate": 2}}
    study = Study(
        model={"mean": lambda x, rate: rate * x, "family": "poisson"}, prior=prior, design=one_factor(3, 0, 5)
    )
    totals = stats.poisson.pmf(np.arange(120), 8 * stats.gamma.ppf(LEVELS, 3, scale=0.5)[:, None])
    for estimator in ("auto", "quasi", "importance"):
        estimate = evaluate(study, [0, 3, 5], estimator=estimator, repeats=4)
        assert estimate.utility == pytest.approx(mutual_information(totals), abs=0.003)


@pytest.mark.parametrize("trials", [1, 6, 200])
def test_binomial_with_a_beta_prior(trials):
    model = {"mean": lambda x, chance: chance + 0 * x, "family": "binomial", "trials": trials}
    study = Study(model=model, prior={"chance": {"distribution": "beta", "alpha": 2, "beta": 3}}, design=one_factor(2))
    totals = stats.binom.pmf(np.arange(2 * trials + 1), 2 * trials, stats.beta.ppf(LEVELS, 2, 3)[:, None])
    assert evaluate(study, [0, 1], repeats=4).utility == pytest.approx(mutual_information(totals), abs=0.002)


def test_noise_with_a_prior():
    model = {"mean": lambda x: 0 * x, "family": "normal", "additive_sd": "sd"}
    study = Study(model=model, prior={"sd": lognormal(2, 0.5)}, design=one_factor(6))
    # The log of the sum of squares is sufficient.
    logs = np.linspace(-8, 12, 1500)
    ratios = np.exp(logs) / stats.lognorm.ppf(LEVELS, 0.5, scale=2)[:, None] ** 2
    expected = mutual_information(stats.chi2.pdf(ratios, 6) * ratios * (logs[1] - logs[0]))
    for estimator in ("auto", "importance"):
        assert evaluate(study, X, estimator=estimator, repeats=4).utility == pytest.approx(expected, abs=0.004)


def test_responses_of_different_families_about_different_parameters_add_up():
    model = {
        "mean": lambda x, a, b: (a * x, special.expit(b * x)),
        "family": ["normal", "bernoulli"],
        "additive_sd": 0.5,
    }
    study = Study(model=model, prior={"a": normal(0, 1), "b": normal(1, 2)}, design=one_factor(3))
    x = np.array([-1, 0.5, 1])
    chances = special.expit(stats.norm.ppf(LEVELS, 1, 2)[:, None] * x)
    outcomes = np.array([np.where(y, chances, 1 - chances).prod(axis=1) for y in itertools.product([0, 1], repeat=3)]).T
    expected = 0.5 * np.log(1 + x @ x / 0.25) + mutual_information(outcomes)
    assert evaluate(study, x, repeats=4).utility == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize("noise", [0.3, 0.002])
@pytest.mark.usefixtures("values_only")
def test_a_posterior_with_two_modes_loses_one_bit(noise):
    """Only |a| shows in the data. Sampling around one mode would miss that, and be log 2 too high."""

    def gain(mean):
        model = {"mean": mean, "family": "normal", "additive_sd": noise}
        study = Study(model=model, prior={"a": uniform(-3, 3), "b": normal(0, 1)}, design=one_factor(6))
        return evaluate(study, X, repeats=4).utility

    folded = Study(
        model={"mean": lambda x, a, b: a + b * x, "family": "normal", "additive_sd": noise},
        prior={"a": uniform(0, 3), "b": normal(0, 1)},
        design=one_factor(6),
    )
    assert gain(lambda x, a, b: np.abs(a) + b * x) == pytest.approx(evaluate(folded, X, repeats=4).utility, abs=0.02)


@pytest.mark.usefixtures("values_only")
def test_importance_sampling_with_bounded_priors():
    """With little noise the gain is the prior's entropy less that of the normal posterior, but for the edges."""
    model = {"mean": quadratic, "family": "normal", "additive_sd": 0.001}
    study = Study(model=model, prior={name: uniform(0, 2) for name in "abc"}, design=one_factor(6))
    posterior = stats.multivariate_normal(cov=posterior_covariance(X, 0.001))
    assert evaluate(study, X, repeats=4).utility == pytest.approx(3 * np.log(2) - posterior.entropy(), abs=0.01)


def simulate(x, a, b, c, rng):
    return rng.normal(quadratic(x, a, b, c), 1)


def log_likelihood(data, x, a, b, c):
    return -0.5 * (data - quadratic(x, a, b, c)) ** 2


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize("interest", [None, "b"])
@pytest.mark.parametrize(
    "model",
    [{"simulate": simulate, "log_likelihood": log_likelihood}, {"simulate": simulate}],
    ids=["with likelihood", "abc"],
)
@pytest.mark.usefixtures("values_only")
def test_own_simulator(model, interest):
    prior = {name: stats.norm(1, sd) for name, sd in zip("abc", QUADRATIC_SDS, strict=True)}
    study = Study(model=model, prior=prior, design=one_factor(6), utility={"interest": interest} if interest else {})
    expected = linear_gain(X, 1, kept=slice(1, 2) if interest else slice(None))
    assert evaluate(study, X, repeats=3).utility == pytest.approx(expected, abs=0.012 if len(model) == 2 else 0.04)


def test_a_function_of_single_draws_gives_what_the_vectorised_one_does():
    def scalar(x, a, b, c):
        return [float(a) + b * value + c * value**2 for value in x]

    prior = {name: normal(1, 1) for name in "abc"}
    values = [
        evaluate(
            Study(model=model, prior=prior, design=one_factor(6)), X, estimator="nested", samples=300, repeats=1
        ).utility
        for model in (
            {"mean": scalar, "family": "normal", "additive_sd": 1, "vectorized": False},
            {"mean": quadratic, "family": "normal", "additive_sd": 1},
        )
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-4)


@pytest.mark.parametrize(("noise", "utility"), [(2, {}), (0.02, {}), (0.5, {"interest": "b"})])
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_prior_from_a_file_of_draws(noise, utility):
    draws = np.random.default_rng(0).multivariate_normal(np.ones(3), CORRELATED, 20_000)
    np.savetxt("fit.csv", np.c_[np.arange(len(draws)), draws[:, ::-1]], delimiter=",", header="draw,C,b,a", comments="")
    model = {"mean": quadratic, "family": "normal", "additive_sd": noise}
    study = Study(model=model, prior={"draws": Path("fit.csv")}, design=one_factor(6), utility=utility)
    expected = linear_gain(X, noise, np.cov(draws.T), slice(1, 2) if utility else slice(None))
    assert evaluate(study, X, repeats=4).utility == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("rows", "repeats", "noise"), [(400, 10, 0.5), (4000, 1, 0.3), (100, 1, 0.3), (3000, 3, 3)])
@pytest.mark.usefixtures("values_only")
def test_a_short_or_repetitive_file_of_draws_is_not_biased_low(rows, repeats, noise):
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(3), CORRELATED, rows)
    np.savetxt("fit.csv", draws.repeat(repeats, axis=0), delimiter=",", header="a,b,c")
    model = {"mean": quadratic, "family": "normal", "additive_sd": noise}
    estimate = evaluate(Study(model=model, prior={"draws": "fit.csv"}, design=one_factor(6)), X, repeats=4)
    assert estimate.utility == pytest.approx(linear_gain(X, noise, np.cov(draws.T)), abs=1 / rows**0.5)
    assert any("density fitted" in warning for warning in estimate.warnings) == (noise < 3)


def test_own_utility_is_averaged_with_its_standard_error():
    study = Study(design=one_factor(2), utility={"function": lambda design, rng: design.sum() + rng.normal()})
    estimate = evaluate(study, [0.5, 1], samples=100)
    assert estimate.standard_error == pytest.approx(1 / 40, rel=0.5)
    assert estimate.utility == pytest.approx(1.5, abs=0.1)


@pytest.mark.parametrize(
    ("model", "utility", "estimator"),
    [
        ({"family": "normal", "additive_sd": 0.3, "proportional_sd": 0.4}, {}, "quasi"),
        ({"family": "normal", "additive_sd": 0.3}, {"interest": "b"}, "importance"),
        ({"family": "bernoulli"}, {}, "quasi"),
        ({"family": "binomial", "trials": 5}, {}, "quasi"),
        ({"family": "poisson"}, {}, "quasi"),
        ({"family": "poisson"}, {"goal": "a_optimal"}, "laplace"),
        ({"family": "bernoulli"}, {"interest": "b"}, "laplace"),
    ],
)
def test_gradients_match_finite_differences(model, utility, estimator):
    model = {"mean": lambda x, a, b: special.expit(a + b * x), **model}
    study = checked(
        Study(model=model, prior={"a": normal(0, 1), "b": normal(1, 2)}, design=one_factor(3, -3, 3), utility=utility)
    )
    design, step = np.array([[-0.9], [0.2], [0.7]]), 0.1 if estimator != "laplace" else 1e-3
    kind, *_ = (x for x in ESTIMATORS if x.name == estimator)
    scoring = Scoring(kind, *{"quasi": (2**15, 512), "importance": (4096, 64), "laplace": (64,)}[estimator])
    scorer = scoring.build(study, 3, np.random.default_rng(0))
    slopes = [
        (scorer.score(design + h).utility - scorer.score(design - h).utility) / (2 * step)
        for h in step * np.eye(3)[..., None]
    ]
    gradient = scorer.score(design, gradient=True).gradient
    np.testing.assert_allclose(gradient[:, 0], slopes, atol=0.06 * np.abs(slopes).max())
