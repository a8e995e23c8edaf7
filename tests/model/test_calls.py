"""How the user's mean is called: arms together, compiled functions in few shapes, and local designs in few solves."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from support import checked, lognormal, normal, one_factor

from insh_mpi import Study, evaluate, find_design

PRIOR = {"a": normal(10, 2), "b": lognormal(0.3, 0.5)}


def decay(time, dose, a, b):
    return dose * a * np.exp(-b * time)


def in_arms(mean, arms, prior=PRIOR, utility=None, random=None, **model):
    factors = {"time": {"lower": 0, "upper": 12}, "dose": {"lower": 0, "upper": 1, "per": "arm"}}
    design = {"points": 2, "arms": arms, "subjects": 5, "factors": factors}
    model = {"mean": mean, "family": "normal", "additive_sd": 0.5} | model
    return Study(model=model, prior=prior, design=design, utility=utility, random=random)


ONE_ARM_AT_A_TIME = {
    "the first dose": lambda time, dose, a, b: dose[0] * a * np.exp(-b * time),
    "a placebo": lambda time, dose, a, b: decay(time, dose, a, b) + (dose[0] == 0),
    "the highest dose": lambda time, dose, a, b: decay(time, dose, a, b) * (1 + (dose.max() == 1)),
    "one odd dose": lambda time, dose, a, b: decay(time, dose, a, b) + (dose[0] == 0.25),
    "the same, as the mean": lambda time, dose, a, b: decay(time, dose, a, b) + (dose.mean() == 0.25),
    "the same, unwatched": lambda time, dose, a, b: decay(time, dose, a, b) + (np.asarray(dose)[0] == 1),
    "a baseline": lambda time, dose, a, b: decay(time - time[0], dose, a, b),
}


@pytest.mark.parametrize("mean", [decay, *ONE_ARM_AT_A_TIME.values()], ids=["any arms", *ONE_ARM_AT_A_TIME])
def test_arms_share_a_call_only_where_that_changes_nothing(mean):
    calls = []
    problem = checked(in_arms(lambda time, dose, a, b: calls.append(1) or mean(time, dose, a, b), 40))
    design = problem.probes[0].copy()
    design[:6, -1] = np.repeat([0, 1, 0.25], 2)
    draws = problem.prior.examples
    apart = [mean(*arm[:, -2:].T, **draws.values) for arm in design.reshape(40, 2, -1)]
    np.testing.assert_allclose(problem.model.means(design, draws)[0], np.hstack(apart), rtol=1e-14)
    calls.clear()
    problem.model.means(design, draws)
    assert len(calls) == (1 if mean is decay else 40)


@pytest.mark.parametrize("is_pointwise", [True, False])
def test_a_compiled_function_meets_few_shapes(is_pointwise):
    compiled = type("Array", (np.ndarray,), {"__module__": "jaxlib._jax"})
    shapes = set()

    def mean(kind, x, a, b):
        shapes.add((len(x), len(a)))
        return (a * np.exp(-b * (x if is_pointwise else x.cumsum()))).view(kind)

    def value(kind):
        model = {"mean": partial(mean, kind), "family": "normal", "additive_sd": 0.5}
        study = Study(model=model, prior=PRIOR, design=one_factor(3, 0, 9))
        shapes.clear()
        return evaluate(study, [0, 2, 5], repeats=2, samples=700), set(shapes)

    (plain, every), (tiled, few) = value(np.ndarray), value(compiled)
    assert tiled.utility == pytest.approx(plain.utility, abs=1e-9)
    assert len({draws for _, draws in few}) <= 3 < len({draws for _, draws in every})
    assert len(few) <= 8 or not is_pointwise


ARMS = {"arm": [1, 1, 2, 2], "subjects": [5] * 4, "dose": [0.5, 0.5, 1, 1], "time": [0, 3, 1, 6]}
LOCAL = {"a": {"nominal": 10}, "b": {"nominal": 0.3}}


@pytest.mark.parametrize(("digits", "most_calls"), [(15, 19), (5, 40)])
@pytest.mark.parametrize("goal", ["d_optimal", "a_optimal"])
def test_a_local_design_solves_only_its_derivatives(digits, most_calls, goal):
    calls = []

    def printed(time, dose, a, b):
        calls.append(1)
        return [np.array([float(f"{x:.{digits}g}") for x in decay(time, dose, a, b)])]

    study = in_arms(printed, 2, LOCAL, {"goal": goal}, vectorized=False)
    calls.clear()
    value = evaluate(study, ARMS)
    time = np.array(ARMS["time"])
    gradients = decay(time, np.array(ARMS["dose"]), 10, 0.3) * [np.full(4, 1 / 10), -time] / 0.5
    information = 5 * gradients @ gradients.T
    truth = np.linalg.slogdet(information)[1] if goal == "d_optimal" else -np.trace(np.linalg.inv(information))
    assert abs(value.utility - truth) < 3 * value.standard_error + 1e-7 < 0.01 * abs(truth)
    assert list(value.sd_after.values()) == pytest.approx(np.diag(np.linalg.inv(information)) ** 0.5, rel=0.005)
    assert len(calls) <= most_calls


def peak_on_a_trend(year, a, b):
    z = (year - b) / 0.2
    return a * np.exp(-(z**2) / 2) + 3 * (year - b), [np.exp(-(z**2) / 2), a * z / 0.2 * np.exp(-(z**2) / 2) - 3]


def seasons(year, a, b):
    angle = 2 * np.pi * (year - b)
    return a * np.sin(angle) + 3 * (year - b), [np.sin(angle), -2 * np.pi * a * np.cos(angle) - 3]


def offset(year, a, b):
    return a * np.exp(2020 - year) + b, [np.exp(2020 - year), np.ones(len(year))]


@pytest.mark.parametrize(("curve", "b"), [(offset, 1e-13), (seasons, 2000), (peak_on_a_trend, 2020.5)])
def test_a_first_guess_at_a_step_is_not_trusted_where_it_hides_the_derivative(curve, b):
    years = np.array([2020.1, 2020.35, 2020.6, 2020.8])
    study = Study(
        model={"mean": lambda year, a, b: curve(year, a, b)[0], "family": "normal", "additive_sd": 0.1}
        | {"vectorized": False, "interpolate": False},
        prior={"a": {"nominal": 2}, "b": {"nominal": b}},
        design={"points": 4, "factors": {"year": {"lower": 2020, "upper": 2021}}},
        utility={"goal": "d_optimal"},
    )
    gradients = np.array(curve(years, 2, b)[1]) / 0.1
    assert evaluate(study, years).utility == pytest.approx(np.linalg.slogdet(gradients @ gradients.T)[1], abs=0.005)


def test_a_local_population_too():
    calls = []
    prior = {"top": {"nominal": 10}, "b": {"nominal": 0.3}, "spread": {"nominal": 0.8}}
    keys = prior, {"goal": "d_optimal", "estimator": "first_order"}, {"a": lognormal("top", "spread")}
    slow = in_arms(lambda time, dose, a, b: calls.append(1) or decay(time, dose, a, b), 2, *keys, vectorized=False)
    value, truth = evaluate(slow, ARMS), evaluate(in_arms(decay, 2, *keys), ARMS)
    assert value.utility == pytest.approx(truth.utility, abs=1e-4)
    assert value.shrinkage_percent == pytest.approx(truth.shrinkage_percent, rel=1e-3)
    assert len(calls) <= 20


@pytest.mark.usefixtures("values_only")
def test_a_singular_local_design_is_still_told():
    study = in_arms(decay, 2, LOCAL, {"goal": "d_optimal"}, vectorized=False)
    value = evaluate(study, ARMS | {"time": [2, 2, 2, 2]})
    assert value.utility == -np.inf
    assert "singular" in value.warnings[0]


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="an older SciPy")
def test_scipys_random_variables_are_priors():
    pairs = [
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.exp(stats.Normal() / 2), stats.lognorm(0.5)),
        (stats.Binomial(n=4, p=0.3), stats.binom(4, 0.3)),
    ]
    model = {"mean": lambda x, a: a * x, "family": "normal", "additive_sd": 1}
    for pair in pairs:
        new, old = (evaluate(Study(model=model, prior={"a": x}, design=one_factor(1)), [1], repeats=2) for x in pair)
        assert new.utility == pytest.approx(old.utility, abs=1e-4)
    assert find_design(Study(model=model, prior={"a": pairs[1][0]}, design=one_factor(1, 0)))["x"].tolist() == [1]
