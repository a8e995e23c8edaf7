"""Local and classical criteria, against published optima and plain matrix algebra."""

import numpy as np
import pytest
from support import QUADRATIC_SDS, design_file, linear_gaussian, normal, one_factor, quadratic

from insh_mpi import InputError, Study, evaluate, find_design

NOMINAL = {"e": 0.05884, "a": 4.298, "s": 21.8}  # Atkinson, Chaloner, Herzberg and Juritz (1993)


def concentration(x, e, a, s):
    return s * (np.exp(-e * x) - np.exp(-a * x))


def area(e, a, s):
    return s / e - s / a


def compartment(design, vectorized=True, **utility):
    return Study(
        model={"mean": concentration, "family": "normal", "additive_sd": 1, "vectorized": vectorized},
        prior={name: {"nominal": value} for name, value in NOMINAL.items()},
        design=design,
        utility=utility,
    )


def slopes(x):
    e, a, s = NOMINAL.values()
    return np.column_stack([-s * x * np.exp(-e * x), s * x * np.exp(-a * x), np.exp(-e * x) - np.exp(-a * x)])


@pytest.mark.parametrize("vectorized", [True, False])
def test_the_locally_d_optimal_times(vectorized):
    result = find_design(compartment(one_factor(3, 0, 48), vectorized, goal="d_optimal"))
    information = slopes(result["x"]).T @ slopes(result["x"])
    assert result["x"] == pytest.approx([0.229, 1.389, 18.42], rel=2e-3 if vectorized else 0.02)
    assert result.utility == pytest.approx(np.linalg.slogdet(information)[1], abs=2e-3)
    errors = 100 * np.diag(np.linalg.inv(information)) ** 0.5 / list(NOMINAL.values())
    assert result.rse_percent == pytest.approx(dict(zip(NOMINAL, errors, strict=True)), rel=2e-3)
    assert result.converged and not result.notes


def test_the_best_design_for_the_area_is_singular():
    """Published: 1.35% of the subjects at 0.2327 and the others at 17.63, for a variance of 2,194 a subject."""
    study = compartment(one_factor(1, 0, 48) | {"arms": 2, "total_subjects": 2000}, goal="a_optimal", quantity=area)
    published = evaluate(study, {"arm": [1, 2], "subjects": [27, 1973], "x": [0.2327, 17.63]})
    assert -2000 * published.utility == pytest.approx(2194, abs=1)
    assert published.sd_after["quantity"] == pytest.approx((2194 / 2000) ** 0.5, rel=1e-3)
    assert published.sd_after["a"] == np.inf
    result = find_design(study)
    assert -2000 * result.utility == pytest.approx(2194, abs=1)
    assert result["x"] == pytest.approx([0.2327, 17.63], rel=0.01) and result["subjects"].tolist() == [27, 1973]


def test_a_singular_design_is_worth_nothing_and_says_what_it_lacks():
    study = linear_gaussian(goal="d_optimal", prior_information=False)
    found = evaluate(study, [-1, -1, 1, 1], samples=8)
    assert found.utility == -np.inf and "cannot estimate a, c" in found.warnings[0]
    slope_alone = evaluate(study, [-1, -1, 1, 1], samples=8, settings={"utility.interest": ["b"]})
    assert slope_alone.utility == pytest.approx(np.log(4 / 0.5**2), abs=1e-5)


@pytest.mark.parametrize("goal", ["d_optimal", "a_optimal"])
@pytest.mark.parametrize("precisions", [(0, 0, 0), (1, 0, 1), (1, 1, 1)])
def test_only_a_prior_that_is_given_and_wanted_adds_precision(goal, precisions):
    prior = {"b": {"nominal": 0}} if precisions == (1, 0, 1) else {}
    x, study = [-1, 0.2, 0.5, 1], linear_gaussian(prior=prior, goal=goal, prior_information=any(precisions))
    rows = np.vander(x, 3, increasing=True)
    covariance = np.linalg.inv(rows.T @ rows / 0.5**2 + np.diag(precisions / QUADRATIC_SDS**2))
    found = evaluate(study, x, samples=8)
    assert found.utility == pytest.approx(
        -np.trace(covariance) if goal[0] == "a" else -np.linalg.slogdet(covariance)[1], rel=2e-3
    )
    assert list(found.sd_after.values()) == pytest.approx(np.diag(covariance) ** 0.5, rel=2e-3)


@pytest.mark.parametrize(("sd", "noted"), [(0.01, True), (10, False)])
def test_a_prior_that_outweighs_the_design_is_noted(sd, noted):
    study = linear_gaussian(prior={"c": normal(1, sd)}, goal="d_optimal")
    assert any("does about c," in text for text in evaluate(study, [-1, 0, 1] * 2, samples=8).warnings) == noted


@pytest.mark.parametrize("centre", [1e-9, 1.0, 2.87e9])
def test_a_nominal_value_gets_a_step_that_suits_the_model(centre):
    width = centre * 3e-6

    def peak(x, place):
        return np.exp(-0.5 * ((x - place) / width) ** 2)

    model, design = (
        {"mean": peak, "family": "normal", "additive_sd": 1},
        one_factor(3, centre - 4 * width, centre + 4 * width),
    )
    study = Study(model=model, prior={"place": {"nominal": centre}}, design=design, utility={"goal": "d_optimal"})
    assert evaluate(study, [centre + width]).sd_after["place"] == pytest.approx(width * np.exp(0.5), rel=1e-3)


@pytest.mark.parametrize(("goal", "published"), [("d", -2.998), ("a", -47.2)])
@pytest.mark.usefixtures("values_only")
def test_acebayes_designs_have_their_published_values(goal, published):
    settings = {"design.points": 16, "utility.goal": f"{goal}_optimal", "utility.prior_information": False}
    found = evaluate("logistic-10", design_file(f"logistic-16-{goal}", "ace"), settings=settings, repeats=4)
    assert found.utility == pytest.approx(published, rel=0.01)


@pytest.mark.parametrize(
    ("prior", "utility", "message"),
    [
        ({"a": {"nominal": 1}}, {}, "needs a distribution for every parameter"),
        ({"a": {"nominal": 1, "sd": 2}}, {"goal": "d_optimal"}, "Give it alone"),
        ({"a": {"nominal": 1}, "correlations": [["a", "b", 0.5]]}, {"goal": "d_optimal"}, "continuous distribution"),
        ({}, {"prior_information": False}, "needs goal"),
        ({}, {"quantity": quadratic}, "squared_error"),
    ],
)
def test_criteria_that_cannot_work_are_refused(prior, utility, message):
    with pytest.raises(InputError, match=message):
        linear_gaussian(prior=prior, **utility)


def test_too_few_points_are_refused_before_the_search():
    with pytest.raises(InputError, match=r"design\.points.*cannot estimate"):
        find_design(linear_gaussian(points=2, goal="d_optimal", prior_information=False))
