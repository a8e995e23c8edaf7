"""Every study key and choice of 1.0.0, with its effect. Later releases may add to them, and must pass this."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy import stats
from support import lognormal, normal, uniform

from insh_mpi import InputError, Study, evaluate, find_design

QUANTILES = (np.arange(2000)[:, None] + 0.5) / 2000
NOISE = {"family": "normal", "additive_sd": 1}
X = [0.5, 1]
LINE_GAIN = 0.5 * np.log(2.25)  # of `line` at X, with a standard normal prior and noise
PLANE_PRIOR = {"a": normal(0, 1), "b": normal(1, 0.5)}


def line(x, b):
    return b * x


def plane(x, a, b):
    return a + b * x


def simulate(x, b, rng):
    return rng.normal(b * x, 1)


def log_likelihood(data, x, b):
    return -0.5 * (data - b * x) ** 2


def estimate(model, prior=None, x=X, **utility):
    design = {"points": len(x), "factors": {"x": {"lower": 0, "upper": 1}}}
    return evaluate(
        Study(model=model, prior=prior or {"b": normal(0, 1)}, design=design, utility=utility), x, repeats=4
    )


def posterior(prior_covariance):
    rows = np.vander(X, 2, increasing=True)
    return np.linalg.inv(rows.T @ rows + np.linalg.inv(prior_covariance))


def mutual_information(chances):
    """From each outcome's chance, one row for each equally likely parameter."""
    return stats.entropy(chances.mean(axis=0)) - stats.entropy(chances, axis=1).mean()


# model

B, Y = 0.2 + 0.6 * QUANTILES, np.linspace(-2, 3, 500)
FAMILIES = {
    "bernoulli": ({"family": "bernoulli"}, [1], stats.bernoulli.pmf([0, 1], B)),
    "binomial": ({"family": "binomial", "trials": 5}, [1], stats.binom.pmf(range(6), 5, B)),
    "poisson": ({"family": "poisson"}, [1], stats.poisson.pmf(range(15), B)),
    # The last count holds all that these data say about b.
    "event_counts": ({"family": "event_counts", "population": 4}, X, stats.binom.pmf(range(5), 4, B)),
    "additive": ({"family": "normal", "additive_sd": 0.2}, [1], stats.norm.pdf(Y, B, 0.2)),
    "proportional": ({"family": "normal", "proportional_sd": 0.3}, [1], stats.norm.pdf(Y, B, 0.3 * B)),
    "both": (
        {"family": "normal", "additive_sd": 0.2, "proportional_sd": 0.3},
        [1],
        stats.norm.pdf(Y, B, np.hypot(0.2, 0.3 * B)),
    ),
}


@pytest.mark.parametrize(("keys", "x", "chances"), FAMILIES.values(), ids=FAMILIES)
def test_families(keys, x, chances):
    value = estimate({"mean": line, **keys}, {"b": uniform(0.2, 0.8)}, x)
    assert value.utility == pytest.approx(mutual_information(chances), rel=0.03)


@pytest.mark.parametrize("key", ["additive_sd", "proportional_sd"])
def test_noise_may_be_a_parameter(key):
    value = estimate({"mean": lambda x: x, "family": "normal", key: "b"}, {"b": uniform(0.2, 0.8)}, [1])
    assert value.utility == pytest.approx(mutual_information(stats.norm.pdf(np.linspace(-4, 4, 500), 0, B)), rel=0.05)


def test_several_responses():
    def pair(x, b):
        return b * x, b * x

    value = estimate({"mean": pair, "family": "normal", "additive_sd": [1, 0.5]})
    assert value.utility == pytest.approx(0.5 * np.log(1 + 1.25 * 5), abs=0.01)
    value = estimate({"mean": pair, "family": ["bernoulli", "binomial"], "trials": 4}, {"b": uniform(0.2, 0.8)}, [1])
    assert value.utility == pytest.approx(mutual_information(stats.binom.pmf(range(6), 5, B)), rel=0.03)


def test_interpolate_and_breaks():
    model = {"mean": lambda x, b: b * (x + (x >= 0.7)), **NOISE, "interpolate": True}
    assert estimate(model | {"breaks": [0.7]}).utility == pytest.approx(0.5 * np.log(5.25), abs=0.01)
    assert estimate(model).utility == pytest.approx(0.5 * np.log(5.25), abs=0.01)


def test_one_draw_at_a_time():
    model = {"mean": lambda x, b: float(b) * x, **NOISE, "vectorized": False}
    assert estimate(model, samples=128).utility == pytest.approx(LINE_GAIN, abs=0.01)
    model = {"simulate": lambda x, b, rng: rng.normal(float(b) * x, 1), "vectorized": False}
    assert estimate(model, samples=1024).utility == pytest.approx(LINE_GAIN, abs=0.08)


@pytest.mark.parametrize("scorer", [log_likelihood, lambda data, x, b: log_likelihood(data, x, b).sum(axis=-1)])
def test_simulator_with_a_likelihood(scorer):
    value = estimate({"simulate": simulate, "log_likelihood": scorer})
    assert value.utility == pytest.approx(LINE_GAIN, abs=0.02)
    assert "abc" not in value.estimator


# prior

DISTRIBUTIONS = [
    (normal(1, 0.5), stats.norm(1, 0.5)),
    (lognormal(2, 0.2), stats.lognorm(0.2, scale=2)),
    (uniform(1, 3), stats.uniform(1, 2)),
    ({"distribution": "gamma", "shape": 9, "rate": 4}, stats.gamma(9, scale=0.25)),
    ({"distribution": "gamma", "shape": 9, "scale": 0.5}, stats.gamma(9, scale=0.5)),
    ({"distribution": "beta", "alpha": 2, "beta": 5}, stats.beta(2, 5)),
    ({"distribution": "beta", "alpha": 2, "beta": 5, "lower": 1, "upper": 4}, stats.beta(2, 5, 1, 3)),
    ({"distribution": "scipy", "name": "triang", "arguments": {"c": 0.2, "scale": 3}}, stats.triang(0.2, scale=3)),
    (stats.triang(0.2, 1, scale=3), stats.triang(0.2, 1, 3)),
]


@pytest.mark.parametrize(("entry", "expected"), DISTRIBUTIONS)
def test_distributions(entry, expected):
    """A point at 0 teaches nothing, so the squared error is the prior variance."""
    for quantity in (lambda b: b, lambda b: b**2):
        value = estimate({"mean": line, **NOISE}, {"b": entry}, [0], goal="squared_error", quantity=quantity)
        assert -value.utility == pytest.approx(quantity(expected.ppf(QUANTILES)).var(), rel=0.05)


@pytest.mark.parametrize("entry", [2, {"distribution": "fixed", "value": 2}])
def test_fixed_parameters(entry):
    value = estimate({"mean": lambda x, a, b: a * b * x, **NOISE}, {"a": entry, "b": normal(0, 1)})
    assert value.utility == pytest.approx(0.5 * np.log(6), abs=0.01)


def test_correlations():
    value = estimate({"mean": plane, **NOISE}, PLANE_PRIOR | {"correlations": [["a", "b", -0.8]]}, samples=512)
    before = np.array([[1, -0.4], [-0.4, 0.25]])
    assert value.utility == pytest.approx(
        0.5 * np.log(np.linalg.det(before) / np.linalg.det(posterior(before))), abs=0.02
    )


def test_draws():
    np.savetxt("fit.csv", np.hstack([B, stats.norm.ppf(QUANTILES)]), delimiter=",", header="other,b", comments="")
    value = estimate({"mean": plane, **NOISE}, {"a": 3, "draws": "fit.csv"}, samples=512)
    assert value.utility == pytest.approx(LINE_GAIN, abs=0.02)


# utility

AFTER = posterior(np.diag([1, 0.25]))
GOALS = [
    ({}, 0.5 * np.log(0.25 / np.linalg.det(AFTER))),
    ({"goal": "information", "interest": ["a"]}, -0.5 * np.log(AFTER[0, 0])),
    ({"goal": "squared_error"}, -AFTER.trace()),
    ({"goal": "squared_error", "interest": ["b"]}, -AFTER[1, 1]),
    ({"goal": "squared_error", "quantity": lambda a, b: a + b}, -AFTER.sum()),
    ({"goal": "squared_error", "quantity": lambda a, b: (a, 2 * b)}, -AFTER[0, 0] - 4 * AFTER[1, 1]),
    ({"goal": "d_optimal"}, -np.log(np.linalg.det(AFTER))),
    ({"goal": "d_optimal", "interest": ["b"]}, -np.log(AFTER[1, 1])),
    ({"goal": "a_optimal"}, -AFTER.trace()),
]


@pytest.mark.parametrize(("keys", "expected"), GOALS)
def test_goals(keys, expected):
    value = estimate({"mean": plane, **NOISE}, PLANE_PRIOR, samples=1024, **keys)
    assert value.utility == pytest.approx(expected, rel=0.05)


def test_own_function():
    design = {"points": 2, "factors": {"u": {"lower": 0, "upper": 9}, "v": {"lower": 0, "upper": 9}}}
    for function in (lambda design, rng: design[0, 1] + rng.normal(0, 0.01), lambda u, v: v[u.argmin()]):
        study = Study(design=design, utility={"function": function, "samples": 4})
        assert evaluate(study, [[5, 1], [2, 7]]).utility == pytest.approx(7, abs=0.02)


@pytest.mark.parametrize("name", ["auto", "quadrature", "quasi", "importance", "laplace", "nested", "abc"])
def test_estimators(name):
    value = estimate({"mean": line, **NOISE}, estimator=name, samples=2048)
    assert value.utility == pytest.approx(LINE_GAIN, abs=0.05)
    assert name == "auto" or name in value.estimator


def test_exact_estimator():
    value = estimate({"mean": line, "family": "bernoulli"}, {"b": uniform(0, 1)}, [1], estimator="exact")
    assert value.utility == pytest.approx(np.log(2) - 0.5, abs=0.002)
    assert "exact" in value.estimator


def test_the_papers_abc():
    def gain(**keys):
        model, prior = {"mean": line, "family": "binomial", "trials": 20}, {"b": uniform(0, 1)}
        return estimate(model, prior, [1], estimator="abc", samples=2000, **({"tolerance": 0.01} | keys)).utility

    coarse = gain(bins=2, histogram_range=[0, 1])
    assert 0.4 < coarse < np.log(2) < gain(bins=10)
    assert gain(bins=2, histogram_range=[[0, 2]]) == pytest.approx(0, abs=0.01)
    assert gain(bins=2, tolerance=1000) == pytest.approx(0, abs=0.01)


# design


def peak(x):
    return 2 - np.mean((x - 0.62) ** 2)


def searched(search=None, factor=None, utility=None, **design):
    """The history of a search for the peak."""
    design = {"points": 1, "factors": {"x": factor or {"lower": 0, "upper": 1}}} | design
    search = {"finalists": 2, "final_repeats": 2} | (search or {})
    study = Study(design=design, utility=utility or {"function": peak, "samples": 1}, search=search)
    find_design(study, out="run.nc", overwrite=True)
    return xarray.load_dataset("run.nc")


UNIT = {"lower": 0, "upper": 1}
CONSTRAINTS = {
    "bounds": ({"lower": 0.7, "upper": 0.9}, {}, lambda x: (x >= 0.7) & (x <= 0.9), [0.7]),
    "step": (UNIT | {"step": 0.2}, {}, lambda x: np.isclose(5 * x, np.round(5 * x)), [0.6]),
    "values": ({"values": [0, 0.5, 3]}, {}, lambda x: np.isin(x, [0, 0.5, 3]), [0.5]),
    "min_gap": (UNIT | {"min_gap": 0.4}, {"points": 2}, lambda x: np.diff(x) > 0.4 - 1e-9, [0.42, 0.82]),
    "periods": (UNIT | {"periods": [[0, 0.2], [0.8, 1]]}, {}, lambda x: (x <= 0.2) | (x >= 0.8), [0.8]),
    "fixed numbers": (UNIT, {"points": 2, "fixed": [0]}, lambda x: x[:, 0] == 0, [0, 0.62]),
    "fixed tables": (UNIT, {"points": 2, "fixed": [{"x": 1}]}, lambda x: x[:, 1] == 1, [0.62, 1]),
    "feasible design": (UNIT, {"feasible": lambda x: x.max() <= 0.4}, lambda x: x <= 0.4, [0.4]),
    "feasible points": (UNIT, {"points": 2, "feasible": lambda x: x <= 0.4}, lambda x: x <= 0.4, [0.4, 0.4]),
}


@pytest.mark.parametrize(("factor", "design", "kept", "best"), CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_constraints(factor, design, kept, best):
    history = searched(factor=factor | {"unit": "mg"}, **design)
    assert kept(history.design.values[..., 0]).all()
    assert history.best_design.values[:, 0] == pytest.approx(best, abs=0.08)
    assert history.factor_unit.values.tolist() == ["mg"]


def test_starts():
    Path("start.csv").write_text("x\n0.123\n")
    scored = searched(starts=["start.csv", [[0.987]]]).design.values
    assert np.isclose(scored, 0.123, rtol=0).any() and np.isclose(scored, 0.987, rtol=0).any()


# search

PAPER = {"method": "insh", "strategy": "paper", "initial": 20, "generations": 4, "keep": 3, "offspring": 2}


def per_generation(history, name=None):
    return np.bincount(history.generation, history[name] if name else None).tolist()


def steps(history):
    """How far each design lies from its parent."""
    x, parent = history.design.values.ravel(), history.parent.values
    return abs(x - x[parent])[parent >= 0]


def test_adaptive_search():
    small, large = (searched({"method": "insh", "strategy": "adaptive", "effort": x}) for x in (0.5, 4))
    assert max(per_generation(large)) > max(per_generation(small))
    assert large.best_design.item() == pytest.approx(0.62, abs=0.03)
    assert len(per_generation(searched({"generations": 2}))) < len(per_generation(large))


def test_sizes_of_the_search_and_the_final_rescoring():
    study = Study(
        model={"mean": line, **NOISE},
        prior={"b": normal(0, 1)},
        design={"points": 1, "factors": {"x": UNIT}},
        utility={"estimator": "nested", "samples": 70, "inner_samples": 90},
        search={"method": "grid", "levels": 4, "finalists": 3, "final_repeats": 5, "final_samples": 123},
    )
    history = xarray.load_dataset(find_design(study, out="run.nc").path)
    assert (history.samples == 70).all() and (history.inner_samples == 90).all()
    assert history.finalist_utility.shape == (3, 5)
    assert "123" in json.loads(history.summary.item())["finalist_estimator"]


def test_paper_schedules():
    history = searched(PAPER | {"acceptance": "best", "keep": [4, 2], "offspring": [3, 5], "samples": [2, 3]})
    sizes = per_generation(history)
    assert (len(sizes), sizes[:2]) == (4, [20, 4 * 3])
    assert sizes[3] in (2 * 5, 3 * 5)  # the best so far is kept too
    assert history.samples.values[[0, -1]].tolist() == [2, 3]


def test_paper_starts():
    random, grid, boundary = (
        searched(PAPER | {"start": start, "initial": 101, "generations": 1}).design.values.ravel()
        for start in ("random", "grid", "boundary")
    )
    assert np.sort(grid) == pytest.approx(np.linspace(0, 1, 101))
    assert np.isin(random, [0, 1]).mean() < 0.1 and 0.25 < np.isin(boundary, [0, 1]).mean() < 0.75


def test_paper_acceptance():
    def eldest_parent(acceptance):
        history = searched(PAPER | {"acceptance": acceptance, "width": 1, "initial": 200, "generations": 3})
        parents = history.parent.values[history.generation == 2]
        return len(set(parents[parents < 200]))

    assert eldest_parent("best") <= 1 < eldest_parent("best_with_previous")
    history = searched(PAPER | {"acceptance": "fraction", "fraction": [0.99, 0.999], "keep": 20})
    first = history.utility.values[:20]
    assert history.selected.values[:20].tolist() == (first >= 0.99 * first.max()).tolist()


def test_paper_kernels():
    flat, bell = (searched(PAPER | {"kernel": x, "width": [0.001], "offspring": 10}) for x in ("uniform", "normal"))
    assert 0.0005 < steps(flat).max() <= 0.001 < steps(bell).max() < 0.006


def test_paper_patience_and_fresh_draws():
    noise = {"function": lambda rng: rng.random(), "samples": 1}
    shared = searched(PAPER | {"generations": 50, "patience": 2, "fresh_draws": False}, utility=noise)
    assert (len(per_generation(shared)), len(set(shared.utility.values))) == (3, 1)
    fresh = searched(PAPER | {"fresh_draws": True}, utility=noise)
    assert len(set(fresh.utility.values)) == fresh.utility.size


def test_ace():
    search = {"restarts": 3, "sweeps": 2, "rounds": 1, "candidates": 7, "emulator_samples": 1000, "test_samples": 2000}
    history = searched({"method": "ace", "final_samples": 2, **search})
    stages = np.array(history.stage.flag_meanings.split())[history.stage]
    assert per_generation(history)[0] == 3
    assert per_generation(history).count(3 * 7) == 2
    assert (history.replicated_point >= 0).sum() == (stages == "replicate").sum() == 3
    assert history.samples[stages == "test"].max() == 2 * history.samples[stages == "search"].max()
    assert history.best_design.item() == pytest.approx(0.62, abs=0.1)


def test_mcmc():
    history = searched({"method": "mcmc", "chains": 5, "iterations": 6, "replicates": 3, "width": 0.001})
    assert per_generation(history) == [5] * 6
    assert (history.samples == 3).all()
    assert 0 < steps(history).max() < 0.006


def test_grid():
    history = searched({"method": "grid", "levels": 6, "max_designs": 6})
    assert np.sort(history.design.values.ravel()) == pytest.approx(np.linspace(0, 1, 6))
    assert history.best_design.item() == pytest.approx(0.6)
    with pytest.raises(InputError):
        searched({"method": "grid", "levels": 6, "max_designs": 5})


def test_a_key_of_another_search_is_ignored_with_a_note():
    with pytest.warns(UserWarning, match="chains"):
        assert searched({"method": "grid", "levels": 3, "chains": 5}).utility.size == 3


# the file


def test_description_presets_letter_case_and_function_names():
    Path("study.toml").write_text("""
        Description = "Mine"
        UTILITY.Function = "numpy.linalg:norm"
        Design = { Points = 1, Factors.x = { LOWER = 0, Upper = 2 } }
        Search = { Method = "GRID", Levels = 3 }

        [presets.wide]
        design.factors.x.upper = 4
        search.levels = 5
        utility.function = "own.py:negated"

        [presets.paper.search]
        method = "insh"
        initial = 7
        generations = 1
    """)
    Path("own.py").write_text("def negated(x):\n    return -x.sum()\n")
    plain = find_design("study.toml", out="run.nc")
    assert (plain.utility, plain.evaluations) == (2, 3)
    assert json.loads(xarray.load_dataset("run.nc").settings)["description"] == "Mine"
    wide = find_design("study.toml", preset="wide", settings={"design.factors.x.lower": 3})
    assert (wide.utility, wide.evaluations) == (-3, 5)
    paper = find_design("study.toml", preset="paper")
    assert (paper.method, paper.evaluations) == ("insh as published", 7)
