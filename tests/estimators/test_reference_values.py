"""The estimators against an independent scorer's true values, and against the paper's tables."""

import pytest
from support import design_file

from insh_mpi import evaluate

TRUE_GAINS = [
    *((f"death-{n}", "insh", gain, 0.0002) for n, gain in [(1, 0.13881), (2, 0.17041), (3, 0.17977), (4, 0.18125)]),
    *((f"death-{n}", "insh", gain, 0.0002) for n, gain in [(6, 0.1881), (8, 0.1898)]),
    *((f"death-{n}", "cook", gain, 0.0002) for n, gain in [(1, 0.13905), (2, 0.17062), (3, 0.18260), (4, 0.18796)]),
    ("pk-15", "insh", 4.488, 0.003),
    ("pk-15", "ace", 4.486, 0.003),
    ("logistic-6", "insh", 1.984, 0.003),
    ("logistic-6", "ace", 1.994, 0.003),
    ("logistic-10", "insh", 2.664, 0.003),
    ("logistic-10", "ace", 2.697, 0.003),
    ("logistic-24", "insh", 3.877, 0.008),
    ("logistic-48", "ace", 5.150, 0.008),
]


@pytest.mark.parametrize(("study", "source", "gain", "tolerance"), TRUE_GAINS)
@pytest.mark.costly(usually=3)
@pytest.mark.usefixtures("values_only")
def test_default_estimate_is_the_true_gain(study, source, gain, tolerance):
    estimate = evaluate(study, design_file(study, source))
    assert estimate.utility == pytest.approx(gain, abs=tolerance)
    assert estimate.standard_error < tolerance
    assert not estimate.warnings


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize(
    ("samples", "mean", "tolerance"), [(1000, 4.71, 0.09), (5000, 4.544, 0.02), (20_000, 4.50, 0.015)]
)
@pytest.mark.usefixtures("values_only")
def test_nested_estimate_has_the_known_bias(samples, mean, tolerance):
    estimate = evaluate("pk-15", design_file("pk-15", "ace"), estimator="nested", samples=samples, repeats=12)
    assert estimate.utility == pytest.approx(mean, abs=tolerance)
    assert samples == 5000 or bool(estimate.warnings) == (samples == 1000)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize(
    ("points", "lower", "upper"), [(6, 1.97, 2.01), (10, 2.65, 2.68), (24, 3.86, 3.90), (48, 4.98, 5.02)]
)
@pytest.mark.usefixtures("values_only")
def test_nested_estimate_is_within_the_papers_table_s10(points, lower, upper):
    study = f"logistic-{points}"
    assert lower < evaluate(study, design_file(study, "insh"), estimator="nested", repeats=8).utility < upper


@pytest.mark.costly(usually=3)
@pytest.mark.parametrize(("times", "utility"), [(1, 0.154), (2, 0.209), (3, 0.269), (4, 0.375), (6, 0.639), (8, 1.877)])
def test_abc_overstates_the_gain_by_the_known_amount(times, utility):
    study = f"death-{times}"
    estimate = evaluate(study, design_file(study, "insh"), estimator="abc", repeats=4)
    assert estimate.utility == pytest.approx(utility, abs=0.006, rel=0.012)
    assert any("too few simulations" in warning for warning in estimate.warnings) == (times > 1)


def test_abc_jumps_where_the_true_gain_is_smooth():
    abc, true = (
        [evaluate("death-2", [0.95, t], estimator=e, repeats=4).utility for t in (2.7, 2.75)] for e in ("abc", "auto")
    )
    assert abc == pytest.approx([0.188, 0.211], abs=0.005)
    assert abs(true[1] - true[0]) < 0.0003
