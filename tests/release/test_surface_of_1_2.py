"""What 1.2.0 added to the public surface, written out. Later releases may add to it, and must pass this."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import check_parameters, normal, one_factor

import insh_mpi.report
from insh_mpi import Experiment, Study, evaluate, find_design, find_size

# Python

ASSESSMENT = "covariance power power_standard_error power_statement power_limit cost efficiency_bound bound_statement"
PARAMETERS = {
    "Study": "* design model= prior= random= covariates= utility= search= name=",
    "find_size": "study * points= subjects= power=",
    "evaluate": "study design * comm=",
    "Experiment": "study * seed=1 log= settings=",
    "Experiment.ask": "self n=",
    "Experiment.tell": "self point result",
    "Experiment.close": "self",
    "report.windows": "run * comm=",
    "report.compare": "run *others comm=",
    "report.write_report": "run *others out comm=",
}
LINE = {"mean": lambda x, slope: slope * x, "family": "normal", "additive_sd": 1}
NOMINAL = {"slope": {"nominal": 2}}
D_OPTIMAL = {"goal": "d_optimal"}
LOCAL = {"model": LINE, "prior": NOMINAL, "design": one_factor(1, 0, 1), "utility": D_OPTIMAL}


def value(points=(1,), **tables):
    return evaluate(Study(**LOCAL | tables), points, repeats=2)


@pytest.mark.parametrize("name", PARAMETERS)
def test_parameters_are_still_accepted(name):
    check_parameters(name, PARAMETERS[name])


def test_fields_of_a_result_and_an_estimate():
    study = Study(**LOCAL)
    result = find_design(study, settings={"search.persistence": 0.5})
    estimate = evaluate(study, result, repeats=2)
    for found in (result, estimate):
        assert all(hasattr(found, name) for name in ASSESSMENT.split())
        assert found.covariance == {"slope": {"slope": pytest.approx(1, rel=1e-3)}}
    assert result.efficiency_bound == pytest.approx(1, abs=1e-3) and estimate.repeats >= 1


def test_an_experiment_and_its_log():
    assert "Experiment" in insh_mpi.__all__
    Path("log.csv").write_text("x,response\n1,3\n")
    study = Study(model=LINE, prior={"slope": normal(0, 1)}, design=one_factor(1, 0, 1))
    with Experiment(study, seed=2, log="log.csv") as live:
        assert [set(point) for point in (live.ask(), *live.ask(2))] == [{"x"}] * 3
        live.tell({"x": 1}, 0)
        live.tell([{"x": 1}], [None])
        assert (live.steps, live.notes) == (3, [])
        assert (live.mean["slope"], live.draws["slope"].mean()) == pytest.approx((1, 1), abs=0.05)
        assert (live.sd["slope"], live.gain) == pytest.approx((3**-0.5, (np.log(3) + 1 / 3) / 2), abs=0.05)
    assert len(Path("log.csv").read_text().splitlines()) == 4


# commands

STUDY = """
model = { mean = "model.py:line", family = "normal", additive_sd = 1 }
prior.slope = { distribution = "normal", mean = 2, sd = 1 }
design = { points = 1, factors.x = { values = [0, 1] } }
"""
POWER = ("--set", 'utility.test={parameter="slope"}', "--set", "utility.goal=d_optimal")
POWER += ("--set", "prior.slope={nominal=2}")


@pytest.fixture
def files():
    Path("line.toml").write_text(STUDY)
    Path("model.py").write_text("def line(x, slope):\n    return slope * x\n")
    Path("design.csv").write_text("x\n1\n")


def test_json_keys_of_evaluate_and_show(cli, files):
    (printed,) = json.loads(cli("evaluate", "line.toml", "design.csv", "--json", *POWER)[0])
    assert {*ASSESSMENT.split(), "repeats"} <= set(printed)
    cli("run", "line.toml", "--out", "run.nc", *POWER)
    assert set(ASSESSMENT.split()) <= set(json.loads(cli("show", "run.nc", "--json")[0]))


def test_size_for_a_power(cli, files):
    """Two subjects put the slope 2.83 standard errors from 0, which gives a power of 0.807."""
    assert json.loads(cli("size", "line.toml", "--power", 0.8, "--json", *POWER)[0])["smallest"] == 2


def test_lines_of_a_live_experiment(cli, files, monkeypatch):
    lines = ["2", '{"response": 2}', '{"point": {"x": 1}, "response": null, "ask": 2}', '{"responses": [2, 2]}', "{"]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(lines).encode())))
    out, _ = cli("live", "line.toml", "--log", "log.csv", "--seed", 2, "--set", "search.effort=1", "--json")
    *answers, refusal = map(json.loads, out.splitlines())
    assert [answer["steps"] for answer in answers] == [0, 1, 2, 3, 5]
    assert {"point", "mean", "sd", "gain"} <= set(answers[0]) and len(answers[3]["points"]) == 2
    assert "error" in refusal


def test_rehearse(cli, files):
    flags = ("--steps", 1, "--experiments", 4, "--spce-draws", 50, "--fixed", "design.csv", "--seed", 2, "--out", "out")
    printed = json.loads(cli("rehearse", "line.toml", *flags, "--set", "search.effort=1", "--json")[0])
    assert {"adaptive", "fixed", "random", "advantage", "seconds_per_step", "spce_draws"} <= set(printed)
    assert {"gain", "gain_upper_bound", "spce", "spce_at_cap", "rmse"} <= set(printed["adaptive"])
    assert Path("out/rehearsal.png").exists()


# trials


@pytest.mark.parametrize(
    ("tables", "information"),
    [
        ({"model": LINE | {"dropout": {"over": "x", "rate": 1}}}, np.exp(-1)),
        ({"model": LINE | {"mean": lambda x, slope, w: slope * x * w}, "covariates": {"w": normal(1, 1)}}, 2),
        ({"model": {"mean": lambda x, slope: (slope * x / 4, 1 - slope * x / 4), "family": "categorical"}}, 1 / 4),
        ({"model": {"mean": lambda x, slope: 1 - np.exp(-slope * x), "family": "time_to_event"}}, 0.8647 / 4),
        ({"prior": NOMINAL | {"information": {"matrix": [[3]], "parameters": ["slope"]}}}, 4),
        ({"prior": NOMINAL | {"information": "fim.csv"}}, 5),
        ({"prior": NOMINAL | {"information": {"file": "cov.csv", "covariance": True, "names": {"b": "slope"}}}}, 3),
        ({"prior": NOMINAL | {"information": {"file": "fim.csv", "variances": ["slope"]}}}, 1 + 4 * 4**2),
        ({"utility": D_OPTIMAL | {"standardised": True, "quantity": lambda slope: slope, "quantity_weight": 0.5}}, 1),
    ],
)
def test_keys_of_a_trial(tables, information):
    Path("fim.csv").write_text("slope\n4\n")
    Path("cov.csv").write_text("b\n0.5\n")
    assert value(**tables).utility == pytest.approx(np.log(information), abs=0.01)


def test_covariates_from_a_file():
    Path("patients.csv").write_text("ID,w\n1,1\n2,3\n")
    found = value(model=LINE | {"mean": lambda x, slope, w: slope * x * w}, covariates={"draws": "patients.csv"})
    assert found.utility == pytest.approx(np.log(5), abs=0.01)


def test_e_optimal():
    assert value([0.5], utility={"goal": "e_optimal"}).sd_after["slope"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("test", "power"),
    [
        ({"null": 1, "alpha": 0.1}, stats.norm.cdf(1 - 1.645) + stats.norm.cdf(-1 - 1.645)),
        ({"equivalence": [-1, 5]}, 2 * stats.norm.cdf(3 - 1.645) - 1),
    ],
)
def test_power(test, power):
    found = value(utility={"goal": "power", "test": {"parameter": "slope", **test}})
    assert found.power == pytest.approx(power, abs=0.002)


def test_a_contrast_test():
    """Both shapes have the same contrast on two doses, so it is a one-sided z test of a difference of 2."""
    model = LINE | {"mean": lambda x, shape, slope: slope * x ** (1 + shape)}
    prior = NOMINAL | {"shape": {"distribution": "categorical", "values": [0, 1]}}
    utility = D_OPTIMAL | {"test": {"contrasts": True, "alpha": 0.05}}
    found = value([0, 1], model=model, prior=prior, design=one_factor(2, 0, 1), utility=utility)
    assert found.power == pytest.approx(stats.norm.cdf(2**0.5 - 1.645), abs=0.01)


def test_what_arms_hold():
    arms = [
        {"x": [1], "subjects": 2},
        {"x": {"upper": 0.5}, "points": 2, "min_subjects": 1},
        {"x": {"point_bounds": [[0, 0.1]]}, "min_subjects": 1},
    ]
    design = one_factor(1, 0, 1) | {"arms": arms, "total_subjects": 5}
    assert find_design(Study(**LOCAL | {"design": design})).utility == pytest.approx(np.log(3.01), abs=0.002)
    assert find_design(Study(**LOCAL | {"design": one_factor(1, 0, 1, point_bounds=[[0, 0.5]])}))["x"] == [0.5]


def test_a_budget_and_a_size():
    design = one_factor(1, 0, 1) | {"budget": {"total": 35, "subject": 10, "point": 1}}
    assert value(design=design).cost == 33
    tested = Study(**LOCAL | {"utility": D_OPTIMAL | {"test": {"parameter": "slope"}}})
    assert find_size(tested, subjects=[1, 2], power=0.8).smallest == 2


# lists


def test_candidates():
    Path("sites.csv").write_text("site,x (m)\nA,1\nB,2\nC,3\n")
    design = {"candidates": "sites.csv", "points": 2, "distinct": True, "fixed": ["A"]}
    assert find_design(Study(**LOCAL | {"design": design})).to_pandas()["site"].tolist() == ["A", "C"]


@pytest.mark.parametrize("kernel", ["exponential", "matern32", "matern52", "gaussian"])
def test_correlated_noise(kernel):
    """A repeat has the same noise, but for the nugget."""
    model = LINE | {"correlation": {"kernel": kernel, "over": ["x"], "length": 2, "nugget_sd": 1}}
    assert value([1, 1], model=model, design=one_factor(2, 0, 1)).utility == pytest.approx(np.log(2 / 3), abs=0.002)


def test_a_field():
    np.save("cov.npy", np.eye(101))
    prior = {"u": {"distribution": "normal", "mean": 0, "covariance": "cov.npy"}}
    model, design = LINE | {"mean": lambda x, u: x * u[0]}, {"points": 1, "factors": {"x": {"values": [1, 2]}}}
    assert value(model=model, prior=prior, design=design, utility={}).utility == pytest.approx(np.log(2) / 2, abs=0.002)


@pytest.mark.parametrize("estimator", ["gaussian", "ensemble"])
def test_an_ensemble(estimator):
    slopes = np.random.default_rng(1).normal(size=2000)
    np.savez("runs.npz", obs=np.outer(slopes, [0.5, 1]), forecast=slopes)
    model = {"ensemble": "runs.npz:obs", "family": "normal", "additive_sd": 1}
    utility = {"goal": "squared_error", "interest": "forecast", "estimator": estimator}
    found = value({"candidate": [1]}, model=model, prior={"draws": "runs.npz"}, design={"points": 1}, utility=utility)
    assert found.utility == pytest.approx(-0.5, abs=0.05)


# processes


@pytest.mark.parametrize(
    ("keys", "chance", "runs"),
    [({}, np.exp(-2), 3), ({"detection": 0.5}, np.exp(-2) / 2, 3), ({"destructive": True}, np.exp(-2), 6)],
)
def test_reactions(keys, chance, runs):
    """Each of three individuals is seen at time 1 with a chance whose logarithm falls with the slope."""
    model = {"reactions": ["A ->"], "rates": lambda A, slope: (slope * A,), "initial": {"A": 3}, "observe": ["A"]}
    design = {"points": runs // 3, "factors": {"time": {"lower": 0, "upper": 2}}}
    found = value([1] * (runs // 3), model=model | keys, design=design)
    assert found.utility == pytest.approx(np.log(runs * chance / (1 - chance)), abs=0.01)
