"""The trials of benchmarks/trial_studies.py give their known answers."""

import json
from pathlib import Path

import numpy as np
import pytest
from trial_studies import TRIALS, study_text

from insh_mpi import InputError, Study, evaluate, find_design, find_size, read_result, report
from insh_mpi.inputs.table import merged


def study(name, **changes):
    return Study(**merged(TRIALS[name].tables, changes))


@pytest.mark.costly(usually=12)
@pytest.mark.parametrize("name", [name for name, trial in TRIALS.items() if trial.design])
def test_a_given_design_has_its_known_value_errors_and_power(name):
    trial = TRIALS[name]
    value = evaluate(study(name), trial.design)
    if trial.utility is not None:
        assert value.utility == pytest.approx(trial.utility, abs=5e-4)
    if trial.rse:
        assert list(value.rse_percent.values()) == pytest.approx(trial.rse, rel=1e-3, nan_ok=True)
    assert value.power == pytest.approx(trial.power, abs=0.005)


@pytest.mark.costly(usually=3)
@pytest.mark.parametrize("name", [name for name, trial in TRIALS.items() if trial.best is not None][::-1])
@pytest.mark.usefixtures("values_only")
def test_a_search_reaches_the_best_design(name):
    result = find_design(study(name))
    assert result.utility == pytest.approx(TRIALS[name].best, abs=5e-4)
    assert result.converged


def test_only_the_arms_without_a_size_grow_to_reach_a_power():
    held = {"design.arms": [*TRIALS["children after adults"].tables["design"]["arms"]]}
    held["design.arms"][2] = held["design.arms"][2] | {"time": [1, 2, 6, 240]}
    sizes = find_size(study("children after adults", **held), power=0.8)
    assert sizes.smallest == 14
    assert [sizes.results[n].rse_percent["ped_cl"] for n in (13, 14)] == pytest.approx([9.1356, 8.8803], rel=1e-4)
    assert list(sizes.results[14]["subjects"][[0, 5, 10]]) == [20, 20, 14]
    with pytest.raises(InputError, match=r"no number of subjects .* the most is 6\d\.\d%"):
        find_size(study("children after adults", **held, **{"utility.test.null": 0.88}), subjects=[500], power=0.8)


def test_size_by_power_from_the_command_line(cli):
    Path("study.toml").write_text(study_text("crossover for equivalence"))
    sizes = json.loads(
        cli("size", "study.toml", "--power", "90%", "--subjects", "13:16", "--out", "sizes", "--json")[0]
    )
    assert sizes["smallest"] == 15  # in each arm, of the 29.3 in all
    assert "power" in Path("sizes/size.csv").read_text().splitlines()[0]


@pytest.mark.usefixtures("sketched_figures")
def test_a_budget_is_searched_resumed_and_reported(cli):
    Path("study.toml").write_text(study_text("a budget"))
    settings = ("--set", "utility.test={parameter='tv_ka', null=0.7}", "--set", "design.points=6")
    run = ("run", "study.toml", "--out", "run.nc", *settings, "--set", "search.effort=0.25")
    cli(*run, "--walltime", "0s", status=75)
    assert list(Path("run.nc.budget").iterdir())
    assert "Cost: 600." in cli(*run)[0]
    assert sorted(path.name for path in Path().iterdir()) == ["run.nc", "study.toml"]
    assert "finished" in cli(*run)[1]

    shown = json.loads(cli("show", "run.nc", "--json")[0])
    assert (shown["cost"], len(shown["design"]), shown["design"][0][1]) == (600, 5, 40)
    assert 0.5 < shown["power"] < 0.9
    assert shown["covariance"]["tv_cl"]["tv_cl"] == pytest.approx(read_result("run.nc").sd_after["tv_cl"] ** 2)
    page = report.write_report("run.nc", out="report").read_text()
    assert all(text in page for text in ("Schedule by arm", "0.5, 2, 6, 24, 72", "power against size", "its cost"))
    value = evaluate(study("a budget"), {"time": [1, 2, 6], "subjects": [50] * 3})
    assert value.cost == 650
    assert any("the budget is 600" in warning for warning in value.warnings)


def test_windows_leave_what_is_held_and_keep_each_points_bounds():
    find_design(study("held doses"), out="run.nc", settings={"search.effort": 0.25})
    found = report.windows("run.nc")
    times, doses = (found.schedules[..., found.factors.index(name)] for name in ("time", "dose"))
    assert (doses == np.repeat([20, 40], 5)).all()
    early = np.tile([True, True, True, False, False], 2)
    assert (times[:, early] <= 10).all()
    assert (times[:, ~early] >= 240).all()
    assert np.ptp(times[:, 0]) > 0


def test_the_efficiency_among_candidate_models_is_the_share_of_subjects_that_would_do_as_well():
    result = find_design(
        study("three models", **{"design.arms": [{"dose": x} for x in (0, 25, 50, 150)]}), out="run.nc"
    )
    lines = [f"{arm},{2 * size},{dose}" for arm, size, dose in result.design]
    Path("double.csv").write_text("\n".join(["arm,subjects,dose", *lines]))
    assert report.compare("run.nc", "double.csv").entries[1].efficiency == pytest.approx(2)


ARM = {"dose": 20}
TIME = "design.factors.time"
REFUSALS = [
    ("a budget", {"design.budget.total": 10}, r"budget.total is 10, .* with 1 subject, costs 11"),
    ("a budget", {"design.subjects": 5}, "subjects is chosen under design.budget"),
    ("a budget", {"design.budget": {"subject": 0, "point": 0}}, "has no price"),
    ("a budget", {"design.budget.total": 1e12}, "more than the limit"),
    ("held doses", {"design.points": 4}, "point_bounds has 5 entries for 4 points"),
    ("held doses", {f"{TIME}.min_gap": 6}, "point_bounds leaves no room"),
    ("held doses", {f"{TIME}.point_bounds": 5 * [[300, 400]]}, "has no allowed value"),
    ("held doses", {f"{TIME}.point_bounds": [1, 2]}, "Write a pair for each point"),
    ("held doses", {"design.fixed": [1]}, "fixed cannot go with point_bounds"),
    ("held doses", {"design.arms": [ARM, {"dos": 40}]}, r"arms\[1\].dose is no factor"),
    ("held doses", {"design.arms": [ARM, 3]}, r"arms\[2\] is 3"),
    ("held doses", {"design.arms": [ARM | {"min_subjects": 3}]}, "min_subjects is for a size that is chosen"),
    ("held doses", {"search.method": "grid"}, "grid, which cannot take"),
    ("children after adults", {f"{TIME}.shared": True, "design.arms": [ARM, ARM | {"points": 2}]}, "as many points"),
    ("grades", {"design.arms": [{"dose": 0, "min_subjects": 301}]}, "total_subjects is 300. Give at least 301"),
    ("grades", {"model.mean": lambda dose, a1: (dose * 0 + 0.2, dose * 0 + 0.7, dose * 0 + 1)}, "add up to 1.9"),
    ("events", {"model.family": "categorical"}, r"returns 1 array\(s\) for a categorical"),
    ("events", {"utility.test.null": np.log(0.6)}, "null hypothesis true"),
    ("events", {"utility.test.equivalence": [-0.2, 0.2]}, "null hypothesis true"),
    ("events", {"utility.test.equivalence": [0.2, -0.2]}, "a lower and an upper limit"),
    ("events", {"utility.test.parameter": "bet"}, "Did you mean 'beta'"),
    ("events", {"utility.prior_information": True}, "cannot be true for power"),
    ("events", {"utility.standardised": True}, 'belongs to goal = "d_optimal"'),
    ("events", {"model.dropout": {"over": "treated", "rate": 1}}, "must be time"),
    ("grades", {"utility.goal": "power"}, "utility.test is missing"),
    ("three models", {"utility.interest": ["hill"]}, "has no effect where shape = 0"),
    ("weights of adults", {"covariates.age": 3}, "covariates.age is not an argument"),
    ("weights of adults", {"covariates.wt": {"nominal": 70}}, "is recorded, not estimated"),
    ("weights of adults", {"covariates.file": "a.csv"}, 'write draws = "patients.csv"'),
    ("weights of adults", {"covariates.tv_cl": 3}, "has the name of a factor, a parameter"),
]


@pytest.mark.parametrize(("name", "changes", "message"), REFUSALS)
def test_a_trial_that_cannot_be_planned_is_refused_with_the_cause(name, changes, message):
    tables = merged(TRIALS[name].tables, changes)
    with pytest.raises(InputError, match=message):
        find_design(Study(**tables))
