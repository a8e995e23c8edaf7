"""An estimator is a class and a row: nothing else in the package needs to know of it."""

import numpy as np
import pytest
from support import linear_gain, linear_gaussian, normal, one_factor, variables

from insh_mpi import InputError, Study, evaluate, find_design, report
from insh_mpi.estimators.estimator import Estimator, Method, Score
from insh_mpi.estimators.sizes import Sizes
from insh_mpi.history.reader import History
from insh_mpi.study import choice
from insh_mpi.study.combinations import ESTIMATORS, Row


class ClosedForm(Estimator):
    def _score(self, design):
        return Score(linear_gain(design, 0.5), 0.0)


def test_a_new_estimator_is_chosen_searched_recorded_and_reported(monkeypatch):
    with pytest.raises(InputError, match=r"utility\.estimator"):
        linear_gaussian(estimator="closed_form")
    monkeypatch.setattr(choice, "ESTIMATORS", {Method("closed_form", ClosedForm, Sizes((8,))): Row(()), **ESTIMATORS})
    result = find_design(linear_gaussian(points=3), out="run.nc")
    assert result.utility == pytest.approx(linear_gain(result["x"], 0.5), abs=1e-12)
    assert evaluate("run.nc", result, estimator="closed_form").estimator == "closed_form, 8"
    with History("run.nc") as history:
        assert history.estimators.index("closed_form") in variables("run.nc", "estimator")[0]
    assert np.quantile(report.windows("run.nc").efficiencies, 0.05) >= 0.99


def test_abc_says_when_it_rests_on_few_simulations_or_cannot_use_its_tolerance():
    assert (
        "too few effective" in evaluate(linear_gaussian(interest="a"), [0, 1], estimator="abc", samples=200).warnings[0]
    )
    with pytest.raises(InputError, match="only information"):
        evaluate(linear_gaussian(goal="squared_error", tolerance=1), [0, 1], estimator="abc")


def noisy_line(x, slope, rng):
    means = slope * x
    return means + 0.5 * rng.standard_normal(means.shape)


def simulated_line(**utility):
    return Study(model={"simulate": noisy_line}, prior={"slope": normal(0, 1)}, design=one_factor(4), utility=utility)


def line_gain(x):
    return 0.5 * np.log1p(np.sum(np.square(x)) / 0.5**2)


@pytest.mark.parametrize("study_with", [simulated_line, linear_gaussian])
@pytest.mark.parametrize("keys", [{"tolerance": 0.3}, {"tolerance": 2, "bins": 5}])
@pytest.mark.usefixtures("values_only")
def test_the_keys_of_the_papers_abc_do_not_change_what_auto_says(study_with, keys):
    plain, tuned = (evaluate(study_with(**given), [0.2, 0.5, 0.9, 1], samples=128, repeats=1) for given in ({}, keys))
    assert (tuned.estimator, tuned.utility) == (plain.estimator, plain.utility)


@pytest.mark.usefixtures("values_only")
def test_a_simulator_searched_by_the_papers_abc_reports_its_true_gain():
    study = simulated_line(estimator="abc", tolerance=0.3, samples=2000)
    result = find_design(study, settings={"search.generations": 2})
    assert result.utility == pytest.approx(line_gain(result["x"]), abs=0.05)
