"""`prior.data`, against conjugate closed forms and sums over a grid."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from support import (
    QUADRATIC_SDS,
    checked,
    contents,
    insh,
    linear_gain,
    linear_gaussian,
    lognormal,
    normal,
    one_factor,
    posterior_covariance,
    quadratic,
    uniform,
)

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.posterior.sure_moves import Effort, Sampler
from insh_mpi.posterior.updating import updated

NEXT = [-1, 0, 1, 1]


def results(count, noise, lower=-1, upper=0.2, curve=lambda x: quadratic(x, 1.5, -1, 0.8)):
    rng = np.random.default_rng(count)
    x = rng.uniform(lower, upper, count)
    return {"x": x, "response": curve(x) + noise * rng.standard_normal(count)}


def assert_close(found, truth):
    assert found.standard_error < 0.03 + 0.01 * abs(truth)
    assert found.utility == pytest.approx(truth, abs=3 * found.standard_error + 0.002)


@pytest.mark.parametrize(("count", "noise"), [(2, 0.5), (200, 0.001)])
def test_the_gain_is_what_the_new_points_add(count, noise):
    data = results(count, noise, lower=-3)  # some lie outside today's bounds
    found = evaluate(linear_gaussian(noise, prior={"data": data}), NEXT, repeats=4)
    covariance, rows = posterior_covariance(data["x"], noise), np.vander(data["x"], 3, increasing=True)
    means, sds = covariance @ (rows.T @ data["response"] / noise**2 + 1 / QUADRATIC_SDS**2), np.diag(covariance) ** 0.5
    assert_close(found, linear_gain(NEXT, noise, covariance))
    assert (np.abs(list(found.means.values()) - means) < 0.04 * sds).all()
    assert list(found.sd_before.values()) == pytest.approx(sds, rel=0.03)
    assert list(found.sd_after.values()) == pytest.approx(
        np.diag(posterior_covariance(NEXT, noise, covariance)) ** 0.5, rel=0.04
    )
    assert not found.warnings


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.costly(usually=1)
def test_counts_update_a_gamma_prior(vectorized):
    def study(prior):
        model = {"mean": lambda x, rate: rate * x, "family": "poisson", "vectorized": vectorized or "data" not in prior}
        return Study(model=model, prior=prior, design=one_factor(2, 0, 3))

    Path("so-far.csv").write_text("x,response,remark\n1,4,\n2,NA,lost\n5,17,\n0.5,,\n")
    found = evaluate(
        study({"rate": {"distribution": "gamma", "shape": 2, "rate": 0.5}, "data": "so-far.csv"}), [1, 3], repeats=4
    )
    assert_close(found, evaluate(study({"rate": {"distribution": "gamma", "shape": 23, "rate": 6.5}}), [1, 3]).utility)
    assert (found.means["rate"], found.sd_before["rate"]) == pytest.approx((23 / 6.5, 23**0.5 / 6.5), rel=0.04)


def test_two_modes_keep_their_shares_and_the_next_point_tells_them_apart():
    def curve(x, a, b):
        return a**2 + b * x + a * np.maximum(x, 0)

    data = results(200, 0.01, upper=0, curve=lambda x: curve(x, 1, 0.5))
    model = {"mean": curve, "family": "normal", "additive_sd": 0.01}
    study = Study(model=model, prior={"a": normal(0.5, 1), "b": normal(0, 1), "data": data}, design=one_factor(1))
    result = evaluate(study, [0.5], repeats=2)
    positive = special.expit(1)  # the first prior's odds of 1 against -1
    assert result.means["a"] == pytest.approx(2 * positive - 1, abs=0.04)
    assert result.sd_after["a"] < 0.002
    assert 0 < result.utility - stats.bernoulli(positive).entropy() + 3 * result.standard_error < 0.2


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.costly(usually=1)
def test_a_far_mode_with_little_mass_is_kept(vectorized):
    def curve(x, a, b):
        return a**2 + b * x

    model = {"mean": curve, "family": "normal", "additive_sd": 0.02, "vectorized": vectorized}
    prior = {"a": normal(0.6, 0.5), "b": normal(0, 1), "data": results(40, 0.02, curve=lambda x: curve(x, 1, 0.5))}
    study = checked(Study(model=model, prior=prior, design=one_factor(1)))
    update = updated(study)
    share, truth = np.average(update["unlinked"][:, 0] < -1, weights=update["weights"]), special.expit(-4.8)
    allowed = 3 * (truth / update["effective_size"]) ** 0.5
    assert allowed < truth  # so that losing the mode fails
    assert share == pytest.approx(truth, abs=allowed)


@pytest.mark.parametrize("seed", range(8))
def test_particles_keep_up_with_a_posterior_far_out_in_the_prior(seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 4
    sampler = Sampler(lambda x: -0.5 * (x[:, 0] + 11) ** 2, rng.standard_normal((2048, size)), rng)
    points, worth = sampler.sample(Effort(2048, 0.5, 0.3, 3), None)
    assert points[:, 0].mean() == pytest.approx(-5.5, abs=4 * (0.5 / worth) ** 0.5)
    assert points[:, 0].var() == pytest.approx(0.5, rel=0.08)


def test_a_stated_limit_holds_without_one_in_the_model():
    model = {"mean": lambda x, a: a * x, "family": "normal", "additive_sd": 1}
    prior = {"a": normal(0, 1), "data": {"x": [1, 1], "response": ["<-2", "-9"]}}
    found, grid = (
        evaluate(Study(model=model, prior=prior, design=one_factor(1)), [1], repeats=1),
        np.linspace(-9, 3, 999),
    )
    after = special.softmax(stats.norm.logpdf(grid) + stats.norm(grid).logcdf(-2) + stats.norm(grid).logpdf(-9))
    assert found.means["a"] == pytest.approx(after @ grid, abs=0.03)


@pytest.mark.parametrize("slope", [1.0, normal(1, 0.2)])
def test_the_odds_of_two_models_are_updated(slope):
    def curve(x, which, slope):
        return slope * np.where(which == 2.5, x, x**2)

    prior = {
        "which": {"distribution": "categorical", "values": [2.5, 7]},
        "slope": slope,
        "data": {"x": [0.5], "response": [0.45]},
    }
    model = {"mean": curve, "family": "normal", "additive_sd": 0.15}
    found = evaluate(
        Study(model=model, prior=prior, design=one_factor(1), utility={"interest": ["which"]}), [-1], repeats=2
    )
    means = np.array([0.5, 0.25])
    chances = special.softmax(stats.norm(means, np.hypot(0.15, means * (0 if slope == 1 else 0.2))).logpdf(0.45))
    assert found.means["which"] == pytest.approx(chances @ [2.5, 7], abs=0.06)
    assert found.utility == pytest.approx(stats.entropy(chances), abs=0.02)


def test_values_below_the_limit_and_the_bounds_of_the_prior_hold():
    def decay(x, rate):
        assert (rate >= 0.1).all() and (rate <= 1).all()
        return 5 * np.exp(-rate * x), rate + 0 * x

    Path("so-far.csv").write_text("x;response_1;response_2\n1;2,2;\n4;<0,2;1,1\n6;BLQ;NA\n7;0;\n")
    model = {
        "mean": decay,
        "family": ["lognormal", "normal"],
        "log_sd": 0.4,
        "additive_sd": 0.5,
        "lower_limit": [0.5, False],
    }
    found = evaluate(
        Study(model=model, prior={"rate": uniform(0.1, 1), "data": "so-far.csv"}, design=one_factor(1, 0, 8)),
        [2],
        repeats=2,
    )
    rates = np.linspace(0.1, 1, 2000)
    at = [stats.lognorm(0.4, scale=5 * np.exp(-rates * x)) for x in (1, 4, 6, 7)]
    after = special.softmax(
        at[0].logpdf(2.2)
        + at[1].logcdf(0.2)
        + at[2].logcdf(0.5)
        + at[3].logcdf(0.5)
        + stats.norm(rates, 0.5).logpdf(1.1)
    )
    assert found.means["rate"] == pytest.approx(after @ rates, abs=0.006)
    assert found.sd_before["rate"] == pytest.approx((after @ (rates - after @ rates) ** 2) ** 0.5, rel=0.03)


def test_a_likelihood_of_the_users_own_updates_the_prior():
    model = {
        "simulate": lambda x, a, rng: rng.normal(a * x, 1),
        "log_likelihood": lambda data, x, a: -0.5 * (data - a * x) ** 2,
    }
    prior = {"a": normal(0, 1), "data": {"x": [1, 2, 3], "response": [1, None, 2]}}
    found = evaluate(Study(model=model, prior=prior, design=one_factor(1, 0, 5)), [5], repeats=2)
    assert_close(found, 0.5 * np.log(1 + 25 / 11))
    assert found.means["a"] == pytest.approx(7 / 11, abs=0.015)


@pytest.mark.parametrize("nominal", [True, False])
def test_a_classical_design_adds_to_the_earlier_points(nominal):
    data = {"x": [-1, -1, 1, 1], "response": [1, 1.2, 3, 2.9]}
    prior = {name: {"nominal": 1} for name in "abc" * nominal} | {"data": data}
    result = find_design(linear_gaussian(points=2, prior=prior, goal="d_optimal", prior_information=False, samples=8))
    rows = np.vander([*data["x"], 0, 0], 3)
    assert result["x"] == pytest.approx([0, 0], abs=0.01)
    assert result.utility == pytest.approx(np.linalg.slogdet(rows.T @ rows / 0.5**2)[1], abs=0.01)


@pytest.mark.parametrize(
    ("noise", "data", "message"),
    [
        (0.1, results(30, 0.3), "times the stated noise"),
        ("s", results(60, 0.05, upper=1, curve=lambda x: np.sin(6 * x)), "in long runs"),
        (0.1, results(30, 0.1, upper=1, curve=lambda x: 1 + x + 5 * x**2), "pushes c far"),
    ],
)
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_a_bad_fit_is_told(noise, data, message):
    prior = {"data": data} | ({"s": lognormal(0.3, 1)} if noise == "s" else {})
    assert any(
        message in text for text in evaluate(linear_gaussian(noise, prior=prior), NEXT, repeats=1, samples=64).warnings
    )


def test_the_update_is_printed_and_the_same_on_any_ranks():
    Path("model.py").write_text("def line(x, a):\n    return a * x\n")
    Path("so-far.csv").write_text("x,response\n1,2\n2,\n")
    Path("study.toml").write_text(
        'model = { mean = "model.py:line", family = "normal", additive_sd = 1 }\n'
        'prior = { a = { distribution = "normal", mean = 0, sd = 1 }, data = "so-far.csv" }\n'
        "design = { points = 1, factors = { x = { lower = 0, upper = 2 } } }\n"
    )
    printed = insh("run", "study.toml", "--out", "two.nc", ranks=2).stderr
    assert "1 earlier observation (1 missing)" in printed and "updated a: median " in printed
    find_design("study.toml", out="one.nc")
    assert contents("one.nc") == contents("two.nc")
    Path("so-far.csv").write_text("x,response\n1,2\n2,5\n")
    with pytest.raises(InputError, match=r"so-far\.csv has changed"):
        find_design("study.toml", out="one.nc")


@pytest.mark.parametrize(
    ("text", "family", "message"),
    [
        ("x,y\n1,2\n", "poisson", "no column 'response'"),
        ("x,response\n1,\n", "poisson", "no response yet"),
        ("x,response\n1,2\n1,2.5\n", "poisson", "line 3: the response 2.5"),
        ("x,response\n1,2\n", "bernoulli", "line 2: the response 2"),
        ("x,response\n1,<1\n", "poisson", "Add model.lower_limit"),
        ("x,response\n1,many\n", "poisson", "'many' is not a number"),
        ("x,response_1,response_2\n1,1,1\n", "poisson", "one column for each response"),
        ("arm,subjects,x,response\n1,20,1,1\n", "poisson", "rows of their own"),
    ],
)
def test_results_that_cannot_be_used_are_refused(text, family, message):
    Path("so-far.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Study(
            model={"mean": lambda x, a: a * x, "family": family},
            prior={"a": uniform(0, 1), "data": "so-far.csv"},
            design=one_factor(1, 0, 1),
        )
