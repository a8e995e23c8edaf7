"""What a live experiment asks for is the best for its goal, and keeps the design's rules."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from exact_grids import NOISE, grid_of, information, line_study, middles, run
from live_studies import dip, dip_study
from scipy import special, stats
from support import linear_gain, linear_gaussian, normal, one_factor, posterior_covariance, uniform

from insh_mpi import Experiment, InputError, Study
from insh_mpi.live import entropy
from insh_mpi.study.combinations import LIVE

PLACES = np.linspace(-1, 1, 81)


def test_each_point_of_a_loop_is_the_best():
    grid = grid_of(1 + 8 * middles(320), 0.4 * np.exp(0.3 * special.ndtri(middles(12))), 0.5 + 0.5 * middles(8))
    rng = np.random.default_rng(0)
    live = Experiment(dip_study())
    fits = np.zeros(len(grid[0]))
    edges = np.arange(-0.6, 1.6, 0.005)
    kernel = stats.norm.pdf(edges[:, None], edges, 0.1) * 0.005
    for _ in range(6):
        x = live.ask()["x"]
        bins = np.rint((dip(np.r_[x, np.linspace(0, 10, 101)], *grid) + 0.6) / 0.005).astype(int)
        shares = np.array([np.bincount(column, special.softmax(fits), len(edges)) for column in bins.T])
        entropies = special.entr(shares @ kernel).sum(axis=1)
        assert entropies.max() - entropies[0] < 0.01
        y = rng.normal(dip(x, 6.3, 0.4, 0.8), 0.1)
        live.tell({"x": x}, y)
        fits -= 50 * (y - dip(x, *grid)[:, 0]) ** 2


@pytest.mark.parametrize("sd", [0.03, 0.3, 1, 5, 40, 1e5])
def test_the_information_of_normal_noise_at_any_scale(sd):
    scores = np.random.default_rng(0).standard_normal(4096)
    scores /= scores.std()
    weights = np.full(4096, 1 / 4096)
    found = entropy.information(np.array([1e6 + sd * scores, 100 * sd * np.sign(scores)]), weights, 1)
    assert found[0] == pytest.approx(0.5 * np.log1p(sd**2), rel=0.01)
    assert found[1] == pytest.approx(np.log(2), abs=0.05)


def variance_of(weights):
    return lambda covariance: weights @ covariance @ weights


GOALS = {
    "information": ({}, np.linalg.det),
    "one of interest": ({"interest": "c"}, lambda x: x[2, 2]),
    "two of interest": ({"interest": ["a", "c"]}, lambda x: np.linalg.det(x[::2, ::2])),
    "squared error": ({"goal": "squared_error"}, np.trace),
    "a quantity": (
        {"goal": "squared_error", "quantity": lambda a, b, c: a + 0.4 * b + 0.16 * c},
        variance_of(np.array([1, 0.4, 0.16])),
    ),
    "d_optimal": ({"goal": "d_optimal"}, np.linalg.det),
    "a_optimal": ({"goal": "a_optimal", "interest": "a"}, lambda x: x[0, 0]),
    "e_optimal": ({"goal": "e_optimal"}, lambda x: np.linalg.eigvalsh(x)[-1]),
}


@pytest.mark.parametrize("noise", [0.05, 0.5])
@pytest.mark.parametrize("name", GOALS)
def test_every_goal_in_a_linear_model(name, noise):
    utility, loss = GOALS[name]
    live = Experiment(linear_gaussian(noise, **utility))
    taken = []
    for _ in range(5):
        taken.append(live.ask()["x"])
        best = min(loss(posterior_covariance([*taken[:-1], x], noise)) for x in PLACES)
        assert loss(posterior_covariance(taken, noise)) < 1.04 * best
        live.tell(taken[-1], 1 + taken[-1] + taken[-1] ** 2)


def test_without_the_prior_a_criterion_goes_by_the_points_alone():
    live = Experiment(line_study(prior={"b": normal(0, 1e-3)}, goal="d_optimal", prior_information=False))
    live.tell([1, 1, 0.5], [0, 0, 0])
    assert live.ask() == {"x": -1}


def threshold(x, place, slope):
    return special.expit(slope * (x - place))


@pytest.mark.parametrize("interest", ["place", "slope"])
def test_yes_or_no_answers_with_a_nuisance_parameter(interest):
    slopes = {"distribution": "categorical", "values": [2, 12]}
    study = Study(
        model={"mean": threshold, "family": "bernoulli"},
        prior={"place": uniform(-0.2, 0.4), "slope": slopes},
        design=one_factor(1),
        utility={"interest": interest},
    )
    x = Experiment(study).ask()["x"]
    axes = {"place": -0.2 + 0.6 * middles(200), "slope": slopes["values"]}
    names = sorted(axes, key=lambda name: name != interest)
    yes = threshold(np.r_[x, PLACES], **dict(zip(names, grid_of(*map(axes.get, names)), strict=True)))
    gains = [information(np.column_stack([p, 1 - p]), len(axes[interest])) for p in yes.T]
    assert gains[0] > 0.98 * max(gains)


def test_counts():
    def mean(x, decay):
        return 30 * np.exp(-decay * x)

    study = Study(
        model={"mean": mean, "family": "poisson"}, prior={"decay": uniform(0.5, 3)}, design=one_factor(1, 0, 5)
    )
    places = [Experiment(study).ask()["x"], *np.linspace(0, 5, 51)]
    gains = [information(stats.poisson.pmf(np.arange(90), mean(x, 0.5 + 2.5 * middles(200)[:, None]))) for x in places]
    assert max(gains) - gains[0] < 0.01


def test_a_batch_is_good_together():
    batch = [point["x"] for point in Experiment(linear_gaussian(0.2)).ask(3)]
    best = max(linear_gain(x, 0.2) for x in itertools.combinations_with_replacement(PLACES[::5], 3))
    assert linear_gain(batch, 0.2) > best - 0.02
    model = {"mean": threshold, "family": "bernoulli"}
    live = Experiment(Study(model=model, prior={"place": uniform(0, 1), "slope": 1e4}, design=one_factor(1, 0, 1)))
    shares = np.diff(np.sort([0, 1, *(point["x"] for point in live.ask(2))]))
    assert special.entr(shares).sum() > np.log(3) - 0.02


def test_asking_changes_nothing_and_follows_the_seed():
    first, second = (Experiment(dip_study(), seed=7) for _ in range(2))
    assert first.ask(1) == [first.ask()]
    first.ask(2)
    for live in (first, second):
        live.tell(3.0, 0.9)
    assert first.ask() == second.ask()
    assert first.mean == second.mean


def test_gaps_and_fixed_points():
    live = Experiment(line_study(design=one_factor(3, min_gap=0.45) | {"fixed": [0.1]}))
    live.tell(0.95, None)
    x = np.r_[0.95, run(live, lambda x: x, 1)[0], [point["x"] for point in live.ask(2)]]
    assert x[1] == 0.1
    assert np.diff(np.sort(x)).min() >= 0.45 - 1e-9
    live.tell(x[2:], x[2:])
    with pytest.raises(InputError, match="allows no further point beside the 4"):
        live.ask()


def test_candidates_are_not_taken_twice():
    sites = {"site": ["a", "b", "c", "d"], "x": [-1, 0.1, 0.9, 1]}
    study = Study(
        model={"mean": lambda x, a, b: a + b * x, **NOISE},
        prior={"a": 0, "b": normal(0, 1)},
        design={"points": 2, "candidates": sites, "distinct": True},
    )
    live = Experiment(study)
    live.tell({"site": "a"}, 0.3)
    assert live.ask() == {"site": "d", "x": 1}
    assert sorted(point["site"] for point in live.ask(3)) == ["b", "c", "d"]
    with pytest.raises(InputError, match="no further point"):
        live.ask(4)
    with pytest.raises(InputError, match="For another point, give just x"):
        live.tell({"site": "b", "x": 0.5}, 0.3)
    with Experiment(study, log="log.csv") as live:
        live.tell([{"x": 0.5}, {"x": 1}], [0.3, 0.2])
    assert Path("log.csv").read_text() == "site,x,response\n,0.5,0.3\nd,1.0,0.2\n"
    assert Experiment(study, log="log.csv").mean == live.mean
    assert Experiment(study, settings={"prior.data": "log.csv"}).mean == pytest.approx(live.mean, abs=0.01)


@pytest.mark.parametrize("rival", [0.5, 1e-3, 1e-9])
def test_a_choice_that_is_nearly_settled_still_gets_a_telling_point(rival):
    which = {"distribution": "categorical", "values": [0, 1], "probabilities": [1 - rival, rival]}
    study = Study(
        model={"mean": lambda x, b, which: b * x + 8 * which * x * (1 - x), **NOISE},
        prior={"b": normal(0, 0.1), "which": which},
        design=one_factor(1, 0, 1),
        utility={"interest": "which"},
    )
    assert Experiment(study).ask()["x"] == pytest.approx(0.5 if rival > 1e-6 else 1, abs=0.12)


@pytest.mark.parametrize(
    ("design", "holds"),
    [
        ({"feasible": lambda x: np.abs(x) < 0.3}, lambda x: 0.29 < np.abs(x).min() <= np.abs(x).max() < 0.3),
        ({"feasible": lambda x: np.abs(x).sum() <= 3.5}, lambda x: 2.45 < np.abs(x).sum() <= 2.5),
        (one_factor(2, point_bounds=[[-1, -0.5], [0, 0.2]]), lambda x: x[0] >= 0 and x[1] <= -0.5 and x[2] <= 0.2),
        (one_factor(1, periods=[[-0.4, -0.2], [0.6, 0.7]]), lambda x: set(np.round(x, 2)) == {-0.4, 0.7}),
        (one_factor(2, per="arm"), lambda x: set(x) == {1}),
    ],
)
def test_rules(design, holds):
    live = Experiment(line_study(design=design))
    live.tell(1, 0)
    assert holds(run(live, lambda x: 0, 3)[0])


def test_mixtures_and_categories():
    study = Study(
        model={"mean": lambda p, q, r, kind, b: b * p * q * r * (kind == "wet"), **NOISE},
        prior={"b": normal(0, 30)},
        design={
            "points": 1,
            "factors": {name: {"lower": 0, "upper": 1} for name in "pqr"} | {"kind": {"values": ["dry", "wet"]}},
            "mixture": list("pqr"),
        },
    )
    point = Experiment(study).ask()
    assert point.pop("kind") == "wet"
    assert sum(point.values()) == pytest.approx(1)
    assert list(point.values()) == pytest.approx([1 / 3] * 3, abs=0.02)


def test_arms_become_single_subjects():
    with pytest.warns(UserWarning, match="design.arms is left out"):
        live = Experiment(line_study(design=one_factor(1, per="arm") | {"arms": 2, "subjects": 10}))
    assert set(run(live, lambda x: 0, 2)[0]) == {-1, 1}
    assert live.sd["a"] == pytest.approx(1 / 3, rel=0.02)


def test_points_at_which_the_model_fails_are_not_asked_for():
    live = Experiment(line_study({"mean": lambda x, a, b: np.where(x > 0.5, np.nan, a + b * np.exp(x))}))
    assert 0.49 < live.ask()["x"] <= 0.5


def simulate(x, a, rng):
    return rng.normal(a * x, 1)


LOCAL = {"utility": {"goal": "d_optimal"}}
REFUSED = {
    "utility.function": {"model": None, "prior": None, "utility": {"function": lambda x: x.sum()}},
    "a field or an ensemble": {"model": {"ensemble": np.eye(30, 3), **NOISE}, "prior": None, "design": {"points": 1}},
    "a simulator without a likelihood": {"model": {"simulate": simulate}},
    "model.reactions": {
        "model": {"reactions": ["A ->"], "rates": lambda A, a: (A * np.exp(a),), "initial": {"A": 3}, "observe": ["A"]},
        "design": {"points": 1, "factors": {"time": {"lower": 0, "upper": 1}}},
    },
    "a costly model": {"model": {"mean": lambda x, a: a * x, "vectorized": False, **NOISE}},
    "[random]": {"model": {"mean": lambda x, b: b * x, **NOISE}, "random": {"b": normal("a", 1)}},
    "[covariates]": {"model": {"mean": lambda x, a, b: a * b * x, **NOISE}, "covariates": {"b": normal(1, 1)}, **LOCAL},
    "model.dropout": {"model": {"mean": lambda x, a: a * x, "dropout": {"over": "x", "rate": 1}, **NOISE}, **LOCAL},
    "model.correlation": {
        "model": {
            "mean": lambda x, a: a * x,
            "correlation": {"kernel": "exponential", "over": "x", "length": 1},
            **NOISE,
        }
    },
    "times to an event": {"model": {"mean": lambda x, a: x * special.expit(a), "family": "time_to_event"}},
    "nominal values": {"prior": {"a": {"nominal": 1}}, **LOCAL},
    "prior.information": {
        "prior": {"a": normal(0, 1), "information": {"matrix": [[2.0]], "parameters": ["a"]}},
        **LOCAL,
    },
    "candidate models": {
        "model": {"mean": lambda x, a, m: a * x**m, **NOISE},
        "prior": {"a": normal(0, 1), "m": {"distribution": "categorical", "values": [1, 2]}},
        "utility": {"goal": "d_optimal", "prior_information": False},
    },
    "points for each response": {
        "model": {"mean": lambda x, a: (a * x, a + x), **NOISE},
        "design": one_factor({"u": 1, "v": 1}, 0, 1),
    },
}
DEPENDENT = [
    {"mean": lambda x, a: a * np.cumsum(x), **NOISE},
    {"simulate": simulate, "log_likelihood": lambda data, x, a: -((data - a * x).sum(axis=-1) ** 2)},
]


def study_with(**tables):
    usual = {
        "model": {"mean": lambda x, a: a * x, **NOISE},
        "prior": {"a": normal(0, 1)},
        "design": one_factor(1, 0, 1),
    }
    return Study(**usual | tables)


@pytest.mark.parametrize("feature", LIVE)
def test_what_cannot_be_live_is_refused(feature):
    study = study_with(**REFUSED[feature])
    with pytest.raises(InputError) as caught:
        Experiment(study)
    assert LIVE[feature] in str(caught.value)


@pytest.mark.parametrize("model", DEPENDENT)
def test_points_that_depend_on_each_other_are_refused(model):
    with pytest.raises(InputError, match="depends on the other points"):
        Experiment(study_with(model=model))
