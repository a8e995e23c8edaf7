"""Each goal's criterion against plain linear algebra, and E-optimal designs against known ones."""

import numpy as np
import pytest
from support import normal, one_factor, quadratic

from insh_mpi import Study, evaluate, find_design, report
from insh_mpi.goals import GOALS

OF_COVARIANCE = {
    "information": lambda covariance: -np.log(np.linalg.det(covariance)) / 2,
    "d_optimal": lambda covariance: -np.log(np.linalg.det(covariance)),
    "squared_error": lambda covariance: -np.trace(covariance),
    "a_optimal": lambda covariance: -np.trace(covariance),
    "e_optimal": lambda covariance: np.linalg.eigvalsh(np.linalg.inv(covariance))[0],
}
NOISE = {"family": "normal", "additive_sd": 1}
NOMINAL = {name: {"nominal": 1} for name in "abc"}


@pytest.mark.parametrize("targets", [1, 3, 4])
@pytest.mark.parametrize("name", sorted(set(GOALS) - {"custom", "power"}))
def test_value_gradient_and_rank_one_updates(name, targets):
    rng = np.random.default_rng(targets)
    root = rng.normal(size=(4, 6))
    precision = root @ root.T
    jacobian = rng.normal(size=(targets, 4)) * (np.arange(4) < targets)
    criterion = GOALS[name].criterion(jacobian[None])

    def plain(change):
        return OF_COVARIANCE[name](jacobian @ np.linalg.inv(precision + change) @ jacobian.T)

    assert criterion.value(precision[None]) == pytest.approx(plain(0))
    covariance = jacobian @ np.linalg.inv(precision) @ jacobian.T
    assert GOALS[name].of_covariance(covariance[None]) == pytest.approx(plain(0))
    step = 1e-6 * np.cov(rng.normal(size=(4, 9)))
    assert np.sum(criterion.gradient(precision[None]) * step) == pytest.approx(
        (plain(step) - plain(-step)) / 2, rel=1e-4
    )
    channels = rng.normal(size=(2, 1, 4, 5))
    gains = [plain(roots.T @ roots) - plain(0) for roots in np.moveaxis(channels[:, 0], -1, 0)]
    assert criterion.gains(precision[None], list(channels)) == pytest.approx(gains)


def e_optimal(design, mean=quadratic, prior=NOMINAL, random=None, **utility):
    model = {"mean": mean, **NOISE}
    return Study(model=model, prior=prior, random=random, design=design, utility={"goal": "e_optimal", **utility})


def test_the_e_optimal_quadratic_design():
    """It puts 1/5, 3/5 and 1/5 of the points at -1, 0 and 1, for an eigenvalue of 1/5 a point."""
    result = find_design(e_optimal(one_factor(5)))
    assert result["x"] == pytest.approx([-1, 0, 0, 0, 1], abs=0.01)
    assert result.utility == pytest.approx(1, abs=1e-3)


def test_a_singular_design_has_an_eigenvalue_of_0():
    found = evaluate(e_optimal(one_factor(3)), [0, 0, 1], repeats=2)
    assert found.utility == 0
    assert "singular" in found.warnings[0]


@pytest.mark.usefixtures("sketched_figures")
def test_e_optimal_arms_with_windows_and_a_report():
    result = find_design(e_optimal(one_factor(1) | {"arms": 3, "total_subjects": 20}), out="run.nc")
    assert result["subjects"].tolist() == [4, 12, 4]
    assert result.utility == pytest.approx(4, abs=4e-3)
    found = report.windows("run.nc")
    terms = np.vander(found.schedules[..., -1].ravel(), 3).reshape(-1, 3, 3)
    eigenvalues = np.linalg.eigvalsh(terms.swapaxes(1, 2) @ (result["subjects"][:, None] * terms))[:, 0]
    assert found.efficiencies == pytest.approx(eigenvalues / 4, abs=2e-3)
    assert "smallest eigenvalue" in report.write_report("run.nc", out="report").read_text()


@pytest.mark.parametrize(("estimator", "tolerance"), [("first_order", 1e-3), ("auto", 0.03)])
def test_e_optimal_populations(estimator, tolerance):
    """A line with a random intercept, whose information is Xᵀ V⁻¹ X a subject."""
    study = e_optimal(
        one_factor(2, 0, 1) | {"subjects": 10},
        lambda x, own, b: own + b * x,
        {"a": {"nominal": 1}, "b": {"nominal": 1}},
        {"own": normal("a", 2)},
        estimator=estimator,
    )
    result = find_design(study, settings={"search.effort": 0.2})
    terms = np.vander([0.0, 1.0], 2)
    truth = np.linalg.eigvalsh(10 * terms.T @ np.linalg.inv(np.eye(2) + 4) @ terms)[0]
    assert result["x"] == pytest.approx([0, 1], abs=0.03)
    assert result.utility == pytest.approx(truth, rel=tolerance)
