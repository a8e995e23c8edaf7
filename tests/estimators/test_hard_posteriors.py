"""Where a posterior is far from one normal, the value is right or its error says that it may not be."""

import numpy as np
import pytest
from scipy import special
from support import linear_gain, normal, one_factor, quadratic, uniform

from insh_mpi import Study, evaluate

X = np.array([-1, -0.2, 0.3, 1])


@pytest.mark.parametrize(("sd", "interest"), [(0.01, "abc"), (0.01, "b"), (1e-5, "abc")])
def test_an_own_likelihood_works_at_any_gain(sd, interest):
    model = {
        "simulate": lambda x, a, b, c, rng: rng.normal(quadratic(x, a, b, c), sd),
        "log_likelihood": lambda data, x, a, b, c: -0.5 * ((data - quadratic(x, a, b, c)) / sd) ** 2,
    }
    prior = {"a": normal(1, 1), "b": normal(1, 2), "c": normal(1, 0.5)}
    estimate = evaluate(
        Study(model=model, prior=prior, design=one_factor(4), utility={"interest": list(interest)}), X, repeats=4
    )
    assert estimate.utility == pytest.approx(
        linear_gain(X, sd, kept=slice(None) if len(interest) > 1 else slice(1, 2)), abs=0.01
    )
    assert not estimate.warnings


@pytest.mark.parametrize("noise", ["laplace", "uniform"])
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_an_own_likelihood_with_kinks_or_edges(noise):
    """Each parameter is measured once, so precisely that the gain is its entropy less the noise's."""
    width = 1e-3

    def simulate(x, a, b, rng):
        mean = np.where(x < 0, a, b)
        return rng.laplace(mean, width) if noise == "laplace" else rng.uniform(mean - width, mean + width)

    def log_likelihood(data, x, a, b):
        errors = np.abs(data - np.where(x < 0, a, b)) / width
        return -errors if noise == "laplace" else np.where(errors <= 1, 0, -np.inf)

    model, prior = {"simulate": simulate, "log_likelihood": log_likelihood}, dict.fromkeys("ab", normal(0, 1))
    estimate = evaluate(Study(model=model, prior=prior, design=one_factor(2)), [-1, 1], repeats=4)
    truth = np.log(2 * np.pi * np.e) - 2 * (np.log(2 * width) + (noise == "laplace"))
    allowed = 0.03 if noise == "laplace" else np.clip(2 * estimate.standard_error, 0.03, 0.2)
    assert abs(estimate.utility - truth) < allowed


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_many_modes_are_found_or_reported(size):
    """The data do not show any parameter's sign, so there are 2 ** size modes, and each sign costs one bit."""

    def mean(x, theta):
        return np.abs(np.hstack(list(theta)))[:, x.astype(int)]

    study = Study(
        model={"mean": mean, "family": "normal", "additive_sd": 1e-3},
        prior={"theta": normal(0, [1] * size)},
        design={"points": size, "factors": {"x": {"values": list(range(size))}}},
    )
    estimate, truth = evaluate(study, range(size), repeats=2), size * np.log(500)
    if size == 3:
        assert estimate.utility == pytest.approx(truth, abs=0.02)
    else:
        # To find one mode alone would be 4.2 nats off.
        assert abs(estimate.utility - truth) < min(2 * estimate.standard_error + 0.02, 2)
        assert estimate.standard_error < 2
        assert abs(estimate.utility - truth) < 0.05 or "may be too high" in " ".join(estimate.warnings)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("straight", ["values", "scores"])
def test_a_ridge_is_followed_in_the_coordinates_that_straighten_it(straight):
    turn = special.ndtri if straight == "scores" else np.positive
    model = {
        "mean": lambda x, a, b, c: turn(a) + turn(b) * x + 0.2 * turn(c) * (x + 1),
        "family": "normal",
        "additive_sd": 1e-3,
    }
    study = Study(model=model, prior=dict.fromkeys("abc", uniform(0, 1)), design=one_factor(2))
    estimate, terms = evaluate(study, [0, 1], repeats=2), np.array([[1, 0, 0.2], [1, 1, 0.4]])
    if straight == "scores":
        truth = 0.5 * np.linalg.slogdet(np.eye(2) + terms @ terms.T * 1e6)[1]
    else:  # the entropy of (a + c / 5, b + c / 5), less the noise's
        u, v = np.meshgrid(*[np.linspace(0, 1.2, 1201)] * 2)
        density = 5 * np.maximum(np.minimum(np.minimum(u, v), 0.2) - np.maximum(np.maximum(u, v) - 1, 0), 0)
        truth = special.entr(density).sum() * 1e-6 - np.log(2 * np.pi * np.e * 1e-6)
    assert abs(estimate.utility - truth) < 3 * estimate.standard_error + 0.005 < 0.15


@pytest.mark.parametrize("goal", ["information", "squared_error"])
@pytest.mark.usefixtures("values_only")
def test_a_simulator_whose_posteriors_have_several_modes(goal):
    def wave(x, rate):
        return np.cos(rate * x)

    def value(model):
        study = Study(model=model, prior={"rate": uniform(0, 4)}, design=one_factor(3, 0, 8), utility={"goal": goal})
        return evaluate(study, [5, 6.5, 8], repeats=4)

    bound = value({"simulate": lambda x, rate, rng: rng.normal(wave(x, rate), 0.15)})
    truth = value({"mean": wave, "family": "normal", "additive_sd": 0.15}).utility
    shortfall = 0.06 if goal == "information" else 0.3 * abs(truth)
    assert truth - shortfall < bound.utility < truth + 3 * min(bound.standard_error, 0.02)
    # On about one seed in six the network settles only in its last stage, and the error then allows for that.
    assert bound.standard_error < 0.04 or "still rising" in str(bound)
    assert "errs on the low side" in bound.warnings[0]


@pytest.mark.parametrize("estimator", ["quasi", "importance"])
def test_data_far_from_zero(estimator):
    model = {"mean": lambda x, a, b, c: 1e9 + quadratic(x, a, b, c), "family": "normal", "additive_sd": 0.5}
    study = Study(model=model, prior={"a": normal(1, 1), "b": normal(1, 2), "c": normal(1, 0.5)}, design=one_factor(4))
    assert evaluate(study, X, estimator=estimator, repeats=2).utility == pytest.approx(linear_gain(X, 0.5), abs=0.005)


@pytest.mark.parametrize(("sd", "slip"), [(0.1, 1), (1e-4, 1), (0.1, 0.1), (0.1, 0.5**0.5), (1e-3, 2)])
def test_a_likelihood_that_does_not_match_its_simulator_is_named(sd, slip):
    model = {
        "simulate": lambda x, a, rng: rng.normal(a * x, sd),
        "log_likelihood": lambda data, x, a: -0.5 * ((data - a * x) / (sd * slip)) ** 2,
    }
    estimate = evaluate(
        Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(2)), [-1, 1], samples=16, repeats=1
    )
    assert ("does not match" in " ".join(estimate.warnings)) == (slip != 1)
    assert ("more precise" in " ".join(estimate.warnings)) == (slip < 1)
