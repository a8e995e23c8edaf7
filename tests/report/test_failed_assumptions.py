"""Where a method's assumption fails, that is found out and said; and where it holds, nothing is said."""

import numpy as np
import pytest
from scipy import stats
from support import checked, lognormal, normal, one_factor, uniform

from insh_mpi import InputError, Study, evaluate, find_size
from insh_mpi.assess.own_likelihood import rng_notes
from insh_mpi.assess.wrapped import wrapped_notes
from insh_mpi.posterior.updating import conditioned, updated

LINE = {"mean": lambda x, a, b: a + b * x, "family": "normal", "additive_sd": 1}
EITHER = {"distribution": "categorical", "values": [0, 1]}
SPREAD = {"a": normal(0, 1), "b": normal(0.5, 2), "kind": EITHER}
GUESSED = {"a": {"nominal": 1}, "b": {"nominal": 2}, "kind": 1}


def of_quantity(quantity, prior, goal):
    study = Study(model=LINE, prior=prior, design=one_factor(2), utility={"goal": goal, "quantity": quantity})
    return evaluate(study, [-1, 1], repeats=2)


@pytest.mark.parametrize("goal", ["a_optimal", "e_optimal"])
@pytest.mark.parametrize(
    ("quantity", "prior"),
    [
        (lambda a, b: 1.0 * (a > b), SPREAD),
        (lambda a: 1.0 * (a > 2.5), SPREAD),
        (lambda a, b: b + (a > 0), SPREAD),
        (lambda a, b: (a, np.round(b, 1)), SPREAD),
        (lambda kind: kind, SPREAD),
        (lambda a, kind: (a, kind), SPREAD),
        (lambda a, b: 1.0 * (a > b), GUESSED),
        (lambda a, b: b + (a > 1), GUESSED),
    ],
)
def test_a_quantity_in_steps_has_no_classical_criterion(quantity, prior, goal):
    with pytest.raises(InputError, match=r"utility\.quantity moves in steps.*squared_error"):
        of_quantity(quantity, prior, goal)


@pytest.mark.parametrize(
    ("quantity", "prior", "variance"),
    [
        (lambda a: np.abs(a), SPREAD, 1 / 3),
        (lambda a: np.maximum(a, 1.5), SPREAD, stats.norm.sf(1.5) / 3),
        (lambda a, kind: a * kind + 5 * kind, SPREAD, 1 / 6),
        (lambda a: (a, 0 * a), SPREAD, 1 / 3),
        (lambda a: np.tanh(20 * a) / 20, SPREAD, stats.norm.pdf(0) / 15 / 3),
        (lambda a, b: b + (a > 1.5), GUESSED, 1 / 2),
    ],
)
@pytest.mark.usefixtures("values_only")
def test_a_kink_or_a_flat_part_does_no_harm(quantity, prior, variance):
    assert of_quantity(quantity, prior, "a_optimal").utility == pytest.approx(-variance, rel=0.03)


def test_a_pole_is_no_step():
    assert of_quantity(lambda a, b: a / b, SPREAD, "a_optimal").utility < -1


def test_the_squared_error_of_a_step():
    """The posterior of a is N(m, 1 / 3), where m is N(0, 2 / 3), and an orthant's probability is known."""
    found = of_quantity(lambda a: 1.0 * (a > 0), {"a": normal(0, 1), "b": 0}, "squared_error")
    assert found.utility == pytest.approx(np.arcsin(2 / 3) / (2 * np.pi) - 0.25, abs=0.003)


def noisy(generator):
    return lambda x, a, rng: generator(rng).normal(a * x, 1)


def seed_that_is_dropped(rng):
    rng.integers(100)
    return np.random.default_rng(7)


SIMULATORS = {
    "a constant seed": (noisy(lambda rng: np.random.default_rng(7)), True),
    "a seed that is dropped": (noisy(seed_that_is_dropped), True),
    "two outcomes": (lambda x, a, rng: 1.0 * (np.random.default_rng(7).normal(a + 0 * x) > 0), True),
    "rng": (noisy(lambda rng: rng), False),
    "a seed from rng": (noisy(lambda rng: np.random.default_rng(rng.integers(2**31))), False),
    "an unseeded generator": (noisy(lambda rng: np.random.default_rng()), False),
    "a rare event": (lambda x, a, rng: rng.poisson(1e-6 * np.exp(a + 0 * x)), False),
    "a nearly certain answer": (lambda x, a, rng: 1.0 * (rng.normal(a + 0 * x, 1e-6) > 0), False),
}


@pytest.mark.parametrize("trajectory", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", SIMULATORS)
def test_a_simulator_that_ignores_rng_is_found_out(kind, vectorized, trajectory):
    simulate, ignores = SIMULATORS[kind]
    calls = []

    def counted(x, a, rng):
        calls.append(a)
        return simulate(x, a, rng)

    model = {"simulate": counted, "vectorized": vectorized, "trajectory": trajectory}
    problem = checked(Study(model=model, prior={"a": normal(0, 1)}, design=one_factor(2, 1, 3, step=1)))
    calls.clear()
    assert bool(rng_notes(problem)) == ignores
    assert len(calls) <= (2 if kind in ("rng", "a seed from rng") else 128)


def test_the_value_from_such_a_simulator_is_not_said_to_be_low():
    study = Study(model={"simulate": SIMULATORS["a constant seed"][0]}, prior={"a": normal(0, 1)}, design=one_factor(1))
    (warning,) = evaluate(study, [1], samples=256, repeats=1).warnings
    assert warning.startswith("rng has no effect on model.simulate")


RUNS = np.random.default_rng(3).standard_normal((300, 4))


@pytest.mark.parametrize("goal", ["information", "squared_error"])
@pytest.mark.parametrize(
    ("prior", "sd", "saturates"),
    [
        ({"run": {"distribution": "categorical", "values": list(range(300))}}, 0.05, True),
        ({"draws": {"run": np.arange(300)}}, 0.05, True),
        ({"draws": {"run": np.arange(300)}, "sd": lognormal(0.05, 0.1)}, "sd", True),
        ({"draws": {"run": np.arange(300)}}, 2, False),
        ({"run": {"distribution": "categorical", "values": [0, 1, 2]}}, 0.05, False),
    ],
)
@pytest.mark.costly(usually=4)
def test_posteriors_that_rest_on_one_row_of_a_list(prior, sd, saturates, goal):
    model = {"mean": lambda x, run: RUNS[run.astype(int), x.astype(int)], "family": "normal", "additive_sd": sd}
    study = Study(model=model, prior=prior, design=one_factor(4, 0, 3, step=1), utility={"goal": goal})
    warnings = evaluate(study, range(4), samples=64, repeats=1, settings={"utility.inner_samples": 4096}).warnings
    assert ("rests on about 1 of the 300 rows" in " ".join(warnings)) == saturates
    assert saturates or not warnings


@pytest.mark.parametrize(("turn", "angle", "wraps"), [(360, 3, True), (24, 23.9, True), (360, 90, False)])
@pytest.mark.costly(usually=1)
def test_an_angle_across_the_seam_of_its_range(turn, angle, wraps):
    """Two readings at right angles give the angle an sd of 0.1 radians."""

    def wave(x, phase):
        return np.cos(2 * np.pi * (phase / turn - x))

    x = np.array([0, 0.25])
    prior = {"phase": uniform(0, turn), "data": {"x": x, "response": wave(x, angle)}}
    problem = checked(Study(model=LINE | {"mean": wave, "additive_sd": 0.1}, prior=prior, design=one_factor(1)))
    notes = wrapped_notes(conditioned(problem, updated(problem)))
    sds = [float(note.partition("on the circle is ")[2].partition(",")[0]) for note in notes]
    assert sds == pytest.approx([0.1 * turn / (2 * np.pi)] * wraps, rel=0.1)


@pytest.mark.parametrize("wraps", [False, True])
def test_an_angle_in_the_draws_of_a_fit(wraps):
    draws = np.random.default_rng(0).normal(0, 0.2, 400)
    draws = draws % (2 * np.pi) if wraps else draws + np.resize([-3, 3], 400)
    study = Study(model=LINE, prior={"draws": {"a": draws}, "b": 1}, design=one_factor(1))
    assert len(wrapped_notes(checked(study))) == wraps


@pytest.mark.parametrize("prior", [stats.lognorm(2.5), stats.t(3, loc=4)])
def test_the_sd_before_holds_a_heavy_tail(prior):
    study = Study(
        model=LINE, prior={"a": prior, "b": lognormal(1, 3)}, design=one_factor(2), utility={"goal": "d_optimal"}
    )
    found = evaluate(study, [-1, 1], samples=16, repeats=1)
    assert list(found.means.values()) == pytest.approx([prior.mean(), np.exp(4.5)], rel=0.002)
    assert list(found.sd_before.values()) == pytest.approx([prior.std(), np.exp(4.5) * np.expm1(9) ** 0.5], rel=0.02)


@pytest.mark.parametrize("a", [0.02, 3])
def test_size_names_only_what_misses_the_target(a):
    """Two points give both a standard error of 0.707."""
    prior = {"a": {"nominal": a}, "b": {"nominal": 50}}
    study = Study(model=LINE, prior=prior, design=one_factor(2, step=2), utility={"goal": "d_optimal"})
    answer = find_size(study, points=[2], rse_percent=10).answer
    assert "an RSE of 10% or less for a." in answer
    assert ("means little near 0, and a is 0.02 ± 0.71" in answer) == (a < 1)
