"""A slice of the generated studies. `benchmarks/known_truth_studies.py` runs them all."""

import pytest
from known_truth import make_case, try_case


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 13, 15, 16, 17, 18, 21])
@pytest.mark.costly(usually=3)
def test_the_value_and_the_design_are_right(seed):
    outcome = try_case(make_case(seed), seed)
    assert abs(outcome.stated - outcome.true) < 4 * outcome.error + 1e-4 < 0.1
    assert outcome.converged
    assert outcome.shortfall < 0.02


def test_a_step_that_is_lost_in_a_parameters_own_rounding():
    outcome = try_case(make_case(70), 70)
    assert outcome.covered and outcome.shortfall < 0.02
