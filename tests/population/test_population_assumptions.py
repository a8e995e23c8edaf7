"""Which score a population gets, and what is said where its matrix is noise or its effects are covariates."""

import numpy as np
import pytest
from population_studies import nominal
from support import checked, lognormal, normal, one_factor

from insh_mpi import Study, evaluate
from insh_mpi.design.reading import design_from_values
from insh_mpi.estimators.pilots import Pilots
from insh_mpi.study.choice import choose_scoring

NOISE = {"family": "normal", "additive_sd": 0.5}
EFFECT = normal(0, "omega")
CLASSES = {"distribution": "categorical", "values": [0, 1]}
X = np.array([0.1, 0.5, 1])


def population(mean, random, model=NOISE, prior=None, **utility):
    return Study(
        model={"mean": mean} | model,
        prior=prior or nominal(a=2, b=0.7, omega=0.3),
        random=random,
        design=one_factor(3, 0, 1) | {"subjects": 20},
        utility={"goal": "d_optimal"} | utility,
    )


def curve(x, a, b, u):
    return a * np.exp(-b * x) + u * (1 + x)


@pytest.mark.parametrize(
    ("mean", "effect", "model"),
    [
        (curve, EFFECT, NOISE),
        (
            lambda x, a, b, u: np.exp(a * np.exp(-b * x)) * u ** (1 + x),
            lognormal(1, "omega"),
            {"family": "lognormal", "log_sd": 0.5},
        ),
    ],
)
def test_a_model_that_is_linear_in_normal_effects_gets_its_closed_form(mean, effect, model):
    shape = np.outer(1 + X, 1 + X)
    inverse = np.linalg.inv(0.09 * shape + 0.25 * np.eye(3))
    rows = np.array([np.exp(-0.7 * X), -2 * X * np.exp(-0.7 * X)])
    of_omega = 0.5 * np.trace(np.linalg.matrix_power(0.6 * inverse @ shape, 2))
    found = evaluate(population(mean, {"u": effect}, model), X, repeats=2)
    assert found.utility == pytest.approx(np.log(20**3 * np.linalg.det(rows @ inverse @ rows.T) * of_omega), abs=1e-4)
    assert (found.standard_error, found.warnings) == (0, ())


@pytest.mark.parametrize(
    ("mean", "effect", "model"),
    [
        (lambda x, a, b, u: a * (1 + u) + b * x, EFFECT, NOISE),  # the spread tells of a
        (lambda x, a, b, u: a + b * x + np.maximum(u, -0.9), EFFECT, NOISE),
        (lambda x, a, b, u: a + b * x + u + (x == 1) * u**2, EFFECT, NOISE),  # at this design alone
        (curve, lognormal(1, "omega"), NOISE),
        (curve, CLASSES, NOISE),
        (curve, EFFECT, NOISE | {"proportional_sd": 0.1}),
        (curve, EFFECT, NOISE | {"additive_sd": "b"}),
        (curve, EFFECT, NOISE | {"lower_limit": 1}),
    ],
)
def test_any_other_model_keeps_the_simulated_score(mean, effect, model):
    problem = checked(population(mean, {"u": effect}, model, inner_samples=8))
    assert choose_scoring(Pilots(problem, design_from_values(problem.space, X, ""))).method.name == "exact"


def two_sources(x, a, b, omega, u, w):
    """The data show only omega² + b², and a."""
    return a * np.exp(-x) * np.exp(omega * u + b * w)


@pytest.mark.parametrize("estimator", ["auto", "first_order"])
@pytest.mark.parametrize("interest", [["a"], ["a", "b", "omega"]])
@pytest.mark.filterwarnings("error")
def test_a_matrix_that_only_its_errors_keep_from_being_singular(interest, estimator):
    random = {"u": normal(0, 1), "w": normal(0, 1)}
    study = population(two_sources, random, prior=nominal(a=9, b=0.2, omega=0.3), interest=interest, inner_samples=32)
    found = evaluate(study, X, estimator=estimator, samples=512, repeats=1)
    assert found.sd_after["b"] == found.sd_after["omega"] == np.inf
    assert found.sd_after["a"] == pytest.approx(9 * (0.13 / 20) ** 0.5, rel=0.1)
    is_lost = "b" in interest
    assert (found.utility == -np.inf) == is_lost
    assert ("If u, w is recorded" in " ".join(found.warnings)) == is_lost


@pytest.mark.parametrize("estimator", ["auto", "first_order"])
def test_a_class_is_said_to_be_hidden_or_seen(estimator):
    study = population(lambda x, a, sex: a * x + sex, {"sex": CLASSES}, prior=nominal(a=2))
    warnings = " ".join(evaluate(study, X, estimator=estimator, samples=64, repeats=1).warnings)
    assert "If sex is recorded for each subject, it is a covariate" in warnings
    assert ("takes each subject's sex as seen" in warnings) == (estimator == "first_order")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.costly(usually=1)
def test_noise_does_not_set_how_many_even_points_a_design_is_worth(seed):
    """Subjects differ far more than readings do, so that more points add less than a score's noise."""
    model = NOISE | {"additive_sd": 0.05}
    study = population(lambda x, u: u * x, {"u": lognormal("a", 0.3)}, model, nominal(a=2), samples=256)
    even = np.linspace(0, 1, 9)
    assert evaluate(study, even, repeats=1, seed=seed).even_points == 9
    # What a subject's points tell is their sum of squares, which is 3.19 for 9 even ones and 3.52 for 10.
    assert 9 <= evaluate(study, [1, 1, 1, 0.6], repeats=1, seed=seed).even_points <= 10
