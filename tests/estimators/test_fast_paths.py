"""The closed form for large linear models, and exact exchanges for yes-or-no answers."""

import itertools

import numpy as np
import pytest
from scipy import special, stats
from support import checked, lognormal, normal, one_factor, variables

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.estimators.binary_exchanges import BinaryExchanges
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.linear import LINEAR
from insh_mpi.estimators.pilots import Pilots
from insh_mpi.estimators.sums import QUASI
from insh_mpi.posterior.own_draws import _log_proposal
from insh_mpi.search import opening

SIZE = 14
POINTS = np.linspace(0, 1, 9)
BASIS = np.cos(np.pi * np.arange(SIZE)[:, None] * POINTS)
SDS = 1 / np.arange(1.0, SIZE + 1)


def series(x, beta, offset=0.0):
    return offset + sum(beta[k] * np.cos(np.pi * k * x) for k in range(SIZE))


def series_study(mean=series, prior=None, model=None, **utility):
    return Study(
        model={"mean": mean, "family": "normal", "additive_sd": 0.1} | (model or {}),
        prior={"beta": normal(1, SDS.tolist())} | (prior or {}),
        design=one_factor(len(POINTS), lower=0),
        utility=utility,
    )


def test_a_large_linear_model_has_its_closed_form():
    after = np.linalg.inv(BASIS @ BASIS.T / 0.01 + np.diag(SDS**-2))
    truths = {
        "goal": ("information", np.log(SDS).sum() - 0.5 * np.linalg.slogdet(after)[1]),
        "interest": (["beta[1]"], np.log(SDS[1]) - 0.5 * np.log(after[1, 1])),
    }
    for key, (value, truth) in [*truths.items(), ("goal", ("squared_error", -np.trace(after)))]:
        estimate = evaluate(series_study(**{key: value}), POINTS, repeats=2)
        assert estimate.estimator == "exact"
        assert not any("approximation" in warning for warning in estimate.warnings)
        assert estimate.utility == pytest.approx(truth, rel=1e-6)
        assert list(estimate.sd_after.values()) == pytest.approx(np.diag(after) ** 0.5, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"mean": lambda x, beta: series(x, beta) + 0.01 * beta[0] * beta[1]},
        {"mean": lambda x, beta: series(x, beta) + (beta[0] > 4.5)},
        {"prior": {"offset": lognormal(1, 0.1)}},
        {"model": {"proportional_sd": 0.01}},
        {"goal": "squared_error", "quantity": lambda beta: beta[0] ** 2},
    ],
    ids=["product", "rare step", "skewed prior", "changing noise", "curved quantity"],
)
def test_nothing_else_is_taken_for_linear(changes):
    study = series_study(**changes)
    assert not LINEAR.preferred(Pilots(checked(study), POINTS[:, None]))
    with pytest.raises(InputError, match="needs a linear model"):
        evaluate(study, POINTS, estimator="exact")


def dose_response(points):
    return Study(
        model={"mean": lambda x, a, b: special.expit(b * (x - a)), "family": "bernoulli"},
        prior={"a": normal(0, 1), "b": lognormal(4, 0.5)},
        design=one_factor(points, -3, 3),
    )


def true_gain(doses):
    """By a sum over a grid of parameters and all outcomes."""
    scores = stats.norm.ppf((np.arange(60) + 0.5) / 60)
    a, b = (x.reshape(-1, 1) for x in np.meshgrid(scores, 4 * np.exp(0.5 * scores)))
    yes, outcomes = special.expit(b * (np.asarray(doses) - a)), itertools.product((0, 1), repeat=len(doses))
    chances = np.array([np.where(outcome, yes, 1 - yes).prod(axis=1) for outcome in outcomes])
    return special.entr(chances.mean(axis=1)).sum() - special.entr(chances).sum(axis=0).mean()


def test_the_gain_of_one_more_answer():
    points, chosen = np.linspace(-3, 3, 13), np.array([5, 5, 8])
    exchanges = BinaryExchanges(checked(dose_response(4)), points[:, None], np.random.default_rng(0))
    truths = [true_gain([*points[chosen], x]) - true_gain(points[chosen]) for x in points]
    assert exchanges.gains(chosen) == pytest.approx(truths, abs=0.02)


def test_a_search_by_exchanges_reaches_the_best_on_a_grid():
    grid = np.linspace(0, 1.5, 16)
    best = max(true_gain([-far, -near, near, far]) for near, far in itertools.combinations(grid, 2))
    assert true_gain(find_design(dose_response(4), settings={"search.effort": 0.25})["x"]) > best - 0.002


def test_the_first_generation_of_exchanges_names_its_best():
    result = find_design(dose_response(4), out="run.nc", walltime=0)
    selected, utility = variables("run.nc", "selected", "utility")
    assert result.utility == utility[selected > 0].max() == utility.max()


def test_refined_starts_are_ranked_on_a_score_sized_for_them(monkeypatch):
    monkeypatch.setattr(opening, "opening_scoring", lambda *_: Scoring(QUASI, 64, 256))
    settings = {"design.points": 16, "search.effort": 0.2, "search.generations": 4, "search.finalists": 1}
    find_design("logistic-6", out="run.nc", settings=settings)
    generation, inner, steps, parent = variables("run.nc", "generation", "inner_samples", "refinement_steps", "parent")
    assert set(parent[generation == 2]) == set(np.flatnonzero((generation == 1) & (steps > 0)))
    assert inner[generation <= 1].max() == 256 < 1024 < inner[generation >= 2].min()


@pytest.mark.parametrize("size", [1e-6, 1, 1e3])
def test_the_proposal_density_in_float32_is_that_of_a_stretched_normal(size):
    offsets = size * np.random.default_rng(0).standard_normal((5, 3, 40))
    exact = stats.johnsonsu(0, 1 / 0.3, scale=1 / 0.3).logpdf(offsets) + 0.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(_log_proposal(offsets), exact.sum(axis=1), rtol=1e-5, atol=1e-5)
    assert np.isfinite(_log_proposal(1e60 * offsets)).all()
