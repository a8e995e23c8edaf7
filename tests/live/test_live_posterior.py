"""A live experiment's posterior equals that of an exact grid, and says when it should not be believed."""

import re

import numpy as np
import pytest
from exact_grids import NOISE, assert_posterior, grid_of, line, line_study, middles, run
from scipy import special, stats
from support import lognormal, normal, one_factor, uniform

from insh_mpi import Experiment, InputError, Study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCORES = special.ndtri(middles(400))


def test_after_500_steps():
    rng = np.random.default_rng(1)
    live = Experiment(
        Study(
            model={"mean": lambda x, centre, depth: -depth / (1 + (x - centre) ** 2), **NOISE},
            prior={"centre": uniform(1, 9), "depth": uniform(0.5, 2)},
            design=one_factor(1, 0, 10, step=0.1),
        )
    )
    x, y = run(live, lambda x: rng.normal(-1.2 / (1 + (x - 6.3) ** 2), 0.5), 500)
    centre, depth = 1 + 8 * middles(1000)[:, None], 0.5 + 1.5 * middles(200)
    shapes = -1 / (1 + (x - centre) ** 2)
    fits = 4 * depth * (shapes @ y)[:, None] - 2 * depth**2 * (shapes**2).sum(axis=1, keepdims=True)
    assert_posterior(live, dict(zip(live.mean, grid_of(centre, depth), strict=True)), fits.ravel())
    assert np.mean(np.abs(x - 6.3) < 1) > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.costly(usually=1)
def test_twelve_modes_keep_their_masses(seed):
    """At whole times, frequencies that differ by a whole number look alike, and so do their mirror images."""
    rng = np.random.default_rng(seed)
    model = {"mean": lambda x, f: np.cos(2 * np.pi * f * x), "family": "normal", "additive_sd": 0.1}
    live = Experiment(
        Study(model=model, prior={"f": stats.triang(0, 0, 6)}, design=one_factor(1, 1, 40, step=1)), seed=seed
    )
    x, y = run(live, lambda x: rng.normal(np.cos(2 * np.pi * 0.31 * x), 0.1), 12)
    (f,) = grid_of(stats.triang(0, 0, 6).ppf(middles(400_000)))
    fits = -50 * ((y - np.cos(2 * np.pi * f * x)) ** 2).sum(axis=1)
    assert_posterior(live, {"f": f}, fits, 0.12)
    edges = np.linspace(0, 6, 13)
    masses = np.histogram(f[:, 0], edges, weights=special.softmax(fits))[0]
    assert np.histogram(live.draws["f"], edges)[0] / len(live.draws["f"]) == pytest.approx(masses, abs=0.04)


@pytest.mark.parametrize("evidence", [[(30, -30)], [(1, -1)] * 12, [(1, -1)] * 5, [(0.2, -0.2)] * 110])
def test_a_lost_mode_comes_back(evidence):
    """The square of θ is known well. Its sign first seems certain, and then results say otherwise."""
    model = {"mean": lambda x, theta: np.where(x > 0, x * theta, 20 * theta**2), **NOISE}
    live = Experiment(Study(model=model, prior={"theta": normal(0, 1)}, design=one_factor(1)))
    x, y = np.array([(0, 20)] * 3 + [(1, 1)] * 5 + [(0, 20)] * 40 + evidence, float).T
    live.tell(x[:48], y[:48])
    assert live.draws["theta"].min() > 0
    live.tell(x[48:], y[48:])
    (theta,) = grid_of(special.ndtri(middles(40_000)))
    fits = -2 * ((y - model["mean"](x, theta)) ** 2).sum(axis=1)
    assert np.mean(live.draws["theta"] < 0) == pytest.approx(special.softmax(fits) @ (theta[:, 0] < 0), abs=0.06)


def test_a_surprising_result_is_followed_and_named():
    live = Experiment(line_study())
    x, y = np.r_[np.linspace(-1, 1, 10), 1], np.r_[np.zeros(10), 9]
    live.tell(x[:-1], y[:-1])
    with pytest.warns(UserWarning, match="Result 11 is far from"):
        live.tell(x[-1], y[-1])
    a, b = grid_of(*[special.ndtri(middles(2000))] * 2)
    assert_posterior(
        live, {"a": a, "b": b}, -2 * sum((y - a - b * x) ** 2 for x, y in zip(x, y, strict=True))[:, 0], notes=1
    )


def rate(x, a, b):
    return np.exp(1 + (a + b * x) / 2)


def chance(x, a, b):
    return special.expit(a + b * x)


def simulated(x, a, b, rng):
    return rng.laplace(a + b * x, 0.5)


FAMILIES = {
    "poisson": ({"mean": rate, "family": "poisson"}, lambda *v: stats.poisson(rate(*v))),
    "binomial": ({"mean": chance, "family": "binomial", "trials": 7}, lambda *v: stats.binom(7, chance(*v))),
    "negative_binomial": (
        {"mean": rate, "family": "negative_binomial", "dispersion": 30},
        lambda *v: stats.nbinom(30, 30 / (30 + rate(*v))),
    ),
    "categorical": (
        {
            "mean": lambda x, a, b: tuple(stats.binom.pmf(k, 2, chance(x, a, b)) for k in range(3)),
            "family": "categorical",
        },
        lambda *v: stats.binom(2, chance(*v)),
    ),
    "lognormal": ({"mean": rate, "family": "lognormal", "log_sd": 0.3}, lambda *v: stats.lognorm(0.3, scale=rate(*v))),
    "proportional": (
        {"mean": rate, "family": "normal", "proportional_sd": 0.3},
        lambda *v: stats.norm(rate(*v), 0.3 * rate(*v)),
    ),
    "simulator": (
        {"simulate": simulated, "log_likelihood": lambda data, x, a, b: -2 * np.abs(data - a - b * x)},
        lambda *v: stats.laplace(line(*v), 0.5),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_kind_of_data(name):
    model, law = FAMILIES[name]
    rng = np.random.default_rng(2)
    live = Experiment(Study(model=model, prior={"a": normal(0, 1), "b": normal(0, 1)}, design=one_factor(1, -2, 2)))
    x, y = run(live, lambda x: law(x, 0.4, -0.7).rvs(random_state=rng), 5)
    a, b = grid_of(SCORES, SCORES)
    at_grid = law(x, a, b)
    assert_posterior(
        live, {"a": a, "b": b}, getattr(at_grid, "logpmf" if "pmf" in dir(at_grid.dist) else "logpdf")(y).sum(axis=1)
    )


def test_missing_and_censored_results_of_two_responses():
    model = {"mean": lambda x, a, b: (line(x, a, b), chance(x, a, b)), "family": ["normal", "bernoulli"]}
    live = Experiment(line_study(model | {"lower_limit": 0}))
    live.tell([1, -1, 0.5, 7, 0], [("<0.7", True), ("BLQ", None), (np.nan, 0), None, (0.3, 1)])
    a, b = grid_of(SCORES, SCORES)
    fits = stats.norm.logcdf(0.7, a + b, 0.5) + stats.norm.logcdf(0, a - b, 0.5) + stats.norm.logpdf(0.3, a, 0.5)
    fits += np.log(chance(1, a, b) * (1 - chance(0.5, a, b)) * chance(0, a, b))
    assert_posterior(live, {"a": a, "b": b}, fits[:, 0])
    assert live.steps == 5
    assert -1 <= live.ask()["x"] <= 1


def test_one_group_is_followed_in_time():
    live = Experiment("death-4")
    deaths = np.random.default_rng(3).exponential(1, 50)
    times, counts = run(live, lambda time: np.sum(deaths < time), 3)
    assert (np.diff(times) > 0).all()
    with pytest.raises(InputError, match="not one that its family can give"):
        live.tell(9.9, counts[0] - 1)
    (name,) = live.mean
    (rates,) = grid_of(np.exp(-0.005 + 0.1 * special.ndtri(middles(5000))))
    fits = np.log(-np.diff(np.exp(-rates * times), prepend=1, append=0)) @ np.diff(counts, prepend=0, append=50)
    assert_posterior(live, {name: rates}, fits)


def test_a_list_of_values_is_exact():
    values = {"distribution": "categorical", "values": [-1, 0, 0.5, 2]}
    live = Experiment(line_study(prior={"a": values, "b": values}))
    live.tell([1, -0.5], [0.7, 0.1])
    a, b = grid_of(values["values"], values["values"])
    assert_posterior(live, {"a": a, "b": b}, -2 * ((0.7 - a - b) ** 2 + (0.1 - a + b / 2) ** 2)[:, 0], 1e-9)


@pytest.mark.parametrize("interest", [["a", "b"], ["b"]])
def test_the_gain_is_on_what_is_of_interest_beyond_earlier_data(interest):
    live = Experiment(line_study(prior={"data": {"x": [1, 0.8], "response": [0.9, 1.2]}}, interest=interest))
    assert live.gain == 0
    live.tell([-1, -1, 0], [-0.3, 0.1, 0.6])
    kept = slice(2 - len(interest), 2)
    fits = []
    for count in (2, 5):
        rows = np.vander([1, 0.8, -1, -1, 0][:count], 2, increasing=True)
        covariance = np.linalg.inv(np.eye(2) + 4 * rows.T @ rows)
        fits.append(((covariance @ rows.T @ [3.6, 4.8, -1.2, 0.4, 2.4][:count])[kept], covariance[kept, kept]))
    (first, wide), (second, narrow) = fits
    spread = np.linalg.solve(wide, narrow + np.outer(second - first, second - first))
    exact = (np.trace(spread) - len(interest) + np.log(np.linalg.det(wide) / np.linalg.det(narrow))) / 2
    assert live.gain == pytest.approx(exact, abs=0.06)
    assert live.sd["b"] == pytest.approx(narrow[-1, -1] ** 0.5, rel=0.04)


@pytest.mark.parametrize(
    ("changes", "measure", "said"),
    [
        ({}, lambda x, rng: rng.normal(x, 1.2), "contradict the model|is far from"),
        ({}, lambda x, rng: rng.normal(9, 0.5), "far into the tail"),
        (
            {"model": {"additive_sd": "sd"}, "prior": {"sd": lognormal(0.5, 1)}},
            lambda x, rng: rng.normal(2 * x**2, 0.1),
            "in long runs",
        ),
        ({"model": {"mean": lambda x, a, b: np.log(a + 3 - 4 * (x == 1)) + b}}, lambda x, rng: 1, "draws fail"),
    ],
)
def test_results_that_contradict_the_model_are_reported(changes, measure, said):
    rng = np.random.default_rng(4)
    live = Experiment(line_study(**changes))
    for x in [1, *rng.uniform(-1, 1, 63)]:
        live.tell(x, measure(x, rng))
        if re.search(said, " ".join(live.notes)):
            break
    assert re.search(said, " ".join(live.notes))


def test_particles_that_cannot_move_say_so():
    """Many rough modes in twelve dimensions."""
    model = {"mean": lambda x, theta: np.sin(30 * theta * x).sum(axis=0), "family": "normal", "additive_sd": 0.01}
    live = Experiment(Study(model=model, prior={"theta": normal([0] * 12, 1)}, design=one_factor(1)))
    with pytest.warns(UserWarning, match="cannot be trusted"):
        live.tell(1, 0.5)


@pytest.mark.parametrize("name", ["negative_binomial", "categorical", "simulator"])
def test_a_right_model_raises_no_alarm(name):
    model, law = FAMILIES[name]
    rng = np.random.default_rng(5)
    live = Experiment(Study(model=model, prior={"a": normal(0, 1), "b": normal(0, 1)}, design=one_factor(1)))
    x = rng.uniform(-3, 3, 150)
    live.tell(x, law(x, 1.0, 1.5).rvs(random_state=rng))
    assert not live.notes


@pytest.mark.parametrize("as_told", [float, lambda y: y if y > 1 else "BLQ"])
def test_censored_results_raise_no_alarm(as_told):
    """Those just above the limit all lie above their means."""
    rng = np.random.default_rng(6)
    live = Experiment(line_study({"lower_limit": 1}))
    x = rng.uniform(-1, 1, 128)
    live.tell(x, list(map(as_told, rng.normal(0.9 + 0.2 * x, 0.5))))
    assert not live.notes
    live.tell(0, -999)
    assert "counts as a value below lower_limit" in live.notes[0]
