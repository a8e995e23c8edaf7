"""Units and origins never matter: each study is stated in natural units, and its truth worked out in coded ones."""

import numpy as np
import pytest
from known_truth import in_digits
from scipy import special
from support import lognormal, normal, uniform

from insh_mpi import Study, evaluate, find_design

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The centre and half-width of a factor.
UNITS = {
    "coded": (0, 1),
    "kelvin": (330, 30),
    "mol/L": (3e-9, 2e-9),
    "pascal": (1e8, 9e7),
    "density": (1.01, 0.01),
    "years": (2010, 10),
    "Julian": (2_460_000, 15),
}
CODED = np.array([-1, -0.4, 0.1, 0.5, 1])
NOISE = {"family": "normal", "additive_sd": 0.5}


def design_in(units, points=5, **keys):
    centre, width = UNITS[units]
    return {"points": points, "factors": {"x": {"lower": centre - width, "upper": centre + width}}, **keys}


def natural(units, coded=CODED):
    centre, width = UNITS[units]
    return centre + width * coded


def assert_right(found, truth, most_error=1e-3):
    assert found.standard_error <= most_error
    assert abs(found.utility - truth) <= 4 * found.standard_error + 1e-4
    assert not [note for note in found.warnings if "unidentified" in note or "is singular" in note]


def quadratic(x, b):
    return b[0] + b[1] * x + b[2] * x**2


def logistic(x, b):
    return special.expit(quadratic(x, b))


def natural_coefficients(units, coded):
    centre, width = UNITS[units]
    a, b, c = coded
    return [a - b * centre / width + c * (centre / width) ** 2, b / width - 2 * c * centre / width**2, c / width**2]


def coded_information(weights=4.0, coded=CODED):
    rows = np.vander(coded, 3, increasing=True)
    return (rows.T * weights) @ rows


def log_determinant(units, information):
    """The map from natural to coded coefficients is triangular, with 1, the width and its square on its diagonal."""
    return np.linalg.slogdet(information)[1] + 6 * np.log(UNITS[units][1])


@pytest.mark.parametrize("values", ["ones", "zeros", "fitted"])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.usefixtures("values_only")
@pytest.mark.costly(usually=7)
def test_a_polynomial_at_nominal_values(units, values):
    nominal = {"ones": [1, 1, 1], "zeros": [0, 0, 0], "fitted": natural_coefficients(units, [50, 2, -5])}[values]
    tables = {"model": {"mean": quadratic, **NOISE}, "prior": {"b": {"nominal": nominal}}, "design": design_in(units)}
    found = evaluate(Study(**tables, utility={"goal": "d_optimal"}), natural(units), repeats=1)
    assert_right(found, log_determinant(units, coded_information()), 5e-3)

    def at_the_centre(b):
        return quadratic(UNITS[units][0], b)

    found = evaluate(
        Study(**tables, utility={"goal": "a_optimal", "quantity": at_the_centre}), natural(units), repeats=1
    )
    assert_right(found, -np.linalg.inv(coded_information())[0, 0])


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize("keys", [{}, {"vectorized": False}], ids=["cheap", "costly"])
@pytest.mark.parametrize("units", list(UNITS)[:-1])
def test_a_logistic_model_at_nominal_values(units, keys):
    coded = [0.5, 1, -1.5]
    study = Study(
        model={"mean": logistic, "family": "bernoulli", **keys},
        prior={"b": {"nominal": natural_coefficients(units, coded)}},
        design=design_in(units),
        utility={"goal": "d_optimal"},
    )
    chances = logistic(CODED, coded)
    truth = log_determinant(units, coded_information(chances * (1 - chances)))
    assert_right(evaluate(study, natural(units), repeats=1), truth, 5e-3)


@pytest.mark.costly(usually=3)
@pytest.mark.parametrize("marginal", [normal(1, 1), uniform(0, 2)], ids=["normal", "uniform"])
@pytest.mark.parametrize("units", ["kelvin", "density", "years"])
@pytest.mark.usefixtures("values_only")
def test_a_polynomial_whose_prior_adds_nothing(units, marginal):
    study = Study(
        model={"mean": quadratic, **NOISE},
        prior={"b": {key: x if key == "distribution" else [x] * 3 for key, x in marginal.items()}},
        design=design_in(units),
        utility={"goal": "d_optimal", "prior_information": False},
    )
    assert_right(evaluate(study, natural(units), repeats=2), log_determinant(units, coded_information()), 0.02)


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize("goal", ["d_optimal", "information"])
@pytest.mark.parametrize("units", ["kelvin", "density", "years"])
def test_a_polynomial_with_a_vague_prior(units, goal):
    sd = 1000
    study = Study(
        model={"mean": quadratic, **NOISE},
        prior={"b": normal([0] * 3, [sd] * 3)},
        design=design_in(units),
        utility={"goal": goal, "samples": 256},
    )
    roots = np.vstack([sd * np.vander(natural(units), 3) / 0.5, np.eye(3)])
    gain = np.log(np.linalg.svd(roots, compute_uv=False)).sum()
    truth = gain if goal == "information" else 2 * gain - 6 * np.log(sd)
    assert_right(evaluate(study, natural(units), repeats=4), truth, 0.05)


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize("units", list(UNITS)[:-1])
def test_a_polynomial_in_random_blocks(units):
    def in_blocks(x, b, block):
        return quadratic(x, b) + block

    study = Study(
        model={"mean": in_blocks, **NOISE},
        prior={"b": {"nominal": natural_coefficients(units, [50, 2, -5])}},
        random={"block": normal(0, 1)},
        design=design_in(units),
        utility={"goal": "d_optimal", "estimator": "first_order"},
    )
    rows = np.vander(CODED, 3, increasing=True)
    information = rows.T @ np.linalg.solve(0.25 * np.eye(len(CODED)) + 1, rows)
    assert_right(evaluate(study, natural(units), repeats=1), log_determinant(units, information), 0.01)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("units", UNITS)
def test_the_search_finds_the_same_design(units):
    study = Study(
        model={"mean": quadratic, **NOISE},
        prior={"b": {"nominal": [1, 1, 1]}},
        design=design_in(units, points=3),
        utility={"goal": "d_optimal"},
    )
    result = find_design(study, seed=1)
    centre, width = UNITS[units]
    assert (result.design[:, 0] - centre) / width == pytest.approx([-1, 0, 1], abs=0.03)
    assert result.utility == pytest.approx(log_determinant(units, coded_information(4, np.arange(-1, 2))), abs=5e-3)


def peak_study(seed, kind):
    """Seed 0 gives coded units. Returns the study, a design, and what the units add to the utility."""
    rng = np.random.default_rng(seed)
    width, height = 10.0 ** rng.integers(-9, 10, 2) if seed else (1.0, 1.0)
    origin = width * 10 ** rng.uniform(2, 6) * bool(seed)
    baseline = (
        height * 10 ** rng.uniform(0, 3) * bool(seed and kind != "abc")
    )  # which also tries the log of positive data

    def peak(x, place, size):
        return baseline + size * np.exp(-(((x - place) / width) ** 2) / 2)

    def of_a_subject(x, place, own):
        return peak(x, place, own)

    model = {"mean": peak, "family": "normal", "additive_sd": 0.2 * height}
    tables = {"prior": {"place": {"nominal": origin}, "size": {"nominal": height}}, "utility": {"goal": "d_optimal"}}
    shift = -2 * np.log(width * height)
    if "costly" in kind:
        model["vectorized"] = False
    if kind.startswith(("first_order", "exact")):
        model["mean"] = of_a_subject
        tables["random"] = {"own": lognormal("size", 0.3)}
        tables["utility"]["estimator"] = kind.removesuffix(", costly")
    elif not kind.startswith("local"):
        tables["prior"] = {"place": normal(origin, 0.3 * width), "size": lognormal(height, 0.2)}
        if not kind.startswith("d_optimal"):
            tables["utility"] = {"estimator": kind.removesuffix(", costly"), "samples": 512}
            shift = 0.0
    design = {"points": 3, "factors": {"x": {"lower": origin - 4 * width, "upper": origin + 4 * width}}}
    return Study(model=model, design=design, **tables), origin + width * np.array([-0.9, 0.1, 0.7]), shift


KINDS = [
    *("laplace", "nested", "importance", "abc", "auto", "auto, costly", "d_optimal", "d_optimal, costly"),
    *("exact", "first_order", "first_order, costly", "local", "local, costly"),
]


@pytest.mark.costly(usually=5)
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("values_only")
def test_every_estimator_gives_the_matching_utility(kind, seed):
    coded, disguised = (peak_study(x, kind) for x in (0, seed))
    expected, found = (evaluate(study, design, repeats=4) for study, design, _ in (coded, disguised))
    errors = np.hypot(expected.standard_error, found.standard_error)
    assert errors < 0.1
    assert found.utility - disguised[2] == pytest.approx(expected.utility, abs=2 * errors + 1e-3)


def absorbed(time, a, k1, k2):
    return a * (np.exp(-k1 * time) - np.exp(-k2 * time))


def in_float32(time, a, k1, k2):
    return absorbed(*(np.asarray(x, np.float32) for x in (time, a, k1, k2)))


def in_five_digits(time, a, k1, k2):
    return in_digits(absorbed(time, a, k1, k2), 5)


def absorbed_log_determinant(time, a, k1, k2):
    slow, fast = np.exp(-k1 * time), np.exp(-k2 * time)
    roots = np.stack([slow - fast, -a * time * slow, a * time * fast], axis=-2) / 0.5
    return np.linalg.slogdet(roots @ roots.swapaxes(-1, -2))[1]


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize("log_sd", [0, 0.1])
@pytest.mark.parametrize("keys", [{}, {"vectorized": False}], ids=["cheap", "costly"])
@pytest.mark.parametrize("mean", [in_float32, in_five_digits])
def test_the_error_covers_a_model_that_rounds(mean, keys, log_sd):
    typical = {"a": 35, "k1": 0.2, "k2": 2.5}
    times = np.array([0.4, 1.7, 6.5])
    study = Study(
        model={"mean": mean, **NOISE, **keys},
        prior={name: lognormal(x, log_sd) if log_sd else {"nominal": x} for name, x in typical.items()},
        design={"points": 3, "factors": {"time": {"lower": 0, "upper": 12}}},
        utility={"goal": "d_optimal", "prior_information": False, "samples": 256},
    )
    normals = np.random.default_rng(0).standard_normal((3, 20_000, 1))
    draws = np.array(list(typical.values()))[:, None, None] * np.exp(log_sd * np.hstack([normals, -normals]))
    found = evaluate(study, times, repeats=4)
    assert found.standard_error > 0
    assert_right(found, absorbed_log_determinant(times, *draws).mean(), 0.05)


@pytest.mark.parametrize("units", ["coded", "years"])
@pytest.mark.parametrize("combined", [np.add, np.multiply])
@pytest.mark.usefixtures("values_only")
def test_what_no_design_identifies_stays_singular(combined, units):
    def aliased(x, a, b, c):
        return combined(a, b) + c * x

    prior = {"a": {"nominal": 2}, "b": {"nominal": 0.3}, "c": {"nominal": 1}}
    tables = {"model": {"mean": aliased, **NOISE}, "prior": prior, "design": design_in(units)}
    found = evaluate(Study(**tables, utility={"goal": "d_optimal"}), natural(units), repeats=1)
    assert found.utility == -np.inf
    assert "cannot estimate a and b" in " ".join(found.warnings).replace("a, b", "a and b")
    found = evaluate(Study(**tables, utility={"goal": "a_optimal", "interest": ["c"]}), natural(units), repeats=1)
    assert found.utility == pytest.approx(-0.25 / (np.var(natural(units)) * len(CODED)), rel=1e-3)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("goal", ["a_optimal", "e_optimal"])
def test_a_variance_that_is_tiny_in_its_own_units_is_not_given_up(goal):
    def decay(x, a, b):
        return a * np.exp(-b * x)

    study = Study(
        model={"mean": decay, **NOISE},
        prior={"a": {"nominal": 1000}, "b": {"nominal": 0.01}},
        design={"points": 3, "factors": {"x": {"lower": 0, "upper": 500}}},
        utility={"goal": goal},
    )
    # Two points at 0 and one anywhere leave a variance of 0.25 / 2 for a, and a negligible one for b.
    assert abs(find_design(study, seed=1).utility) == pytest.approx(0.125 if goal == "a_optimal" else 8, rel=0.01)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("origin", [0, 2_460_310])
def test_a_narrow_dip_in_a_costly_model_that_prints_four_digits(origin):
    def transit(time, place, depth):
        flux = 5 - depth * np.exp(-(((time - place) / 0.01) ** 2) / 2)
        return np.array([float(f"{x:.4g}") for x in flux])

    study = Study(
        model={"mean": transit, **NOISE, "vectorized": False},
        prior={"place": {"nominal": origin + 0.6}, "depth": {"nominal": 1}},
        design={"points": 2, "factors": {"time": {"lower": origin, "upper": origin + 1}}},
        utility={"goal": "d_optimal"},
    )
    found = evaluate(study, origin + 0.6 + 0.01 * np.array([-1, 1]), repeats=1)
    assert_right(found, np.log(4 * np.exp(-2) / 0.01**2 / 0.5**4), 0.1)


@pytest.mark.parametrize("origin", [0, 2_460_310, 1.7e9])
def test_a_random_effect_far_from_0(origin):
    def delayed(x, start):
        return x - start

    study = Study(
        model={"mean": delayed, **NOISE},
        prior={"typical": {"nominal": origin + 1}, "spread": {"nominal": 2}},
        random={"start": normal("typical", "spread")},
        design={"points": 1, "factors": {"x": {"lower": origin, "upper": origin + 5}}},
        utility={"goal": "d_optimal", "estimator": "first_order"},
    )
    variance = 2**2 + 0.5**2
    assert_right(evaluate(study, [origin + 3], repeats=1), np.log(2 * 2**2 / variance**3), 5e-3)


@pytest.mark.parametrize("keys", [{"vectorized": False}, {}], ids=["costly", "cheap"])
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_steps_that_agree_by_luck_seldom_hide_the_rounding(keys):
    def in_four_digits(time, a, k1, k2):
        return in_digits(absorbed(time, a, k1, k2), 4)

    typical = {"a": 35, "k1": 0.2, "k2": 2.5}
    study = Study(
        model={"mean": in_four_digits, **NOISE, **keys},
        prior={name: {"nominal": x} for name, x in typical.items()},
        design={"points": 3, "factors": {"time": {"lower": 0, "upper": 12}}},
        utility={"goal": "d_optimal"},
    )
    misses = []
    for times in np.random.default_rng(0).uniform([0.2, 1.2, 5], [0.6, 2.5, 9], (24, 3)):
        found = evaluate(study, times, repeats=1)
        assert found.standard_error < 0.15
        misses.append(abs(found.utility - absorbed_log_determinant(times, **typical)) / found.standard_error)
    assert np.mean(np.less(misses, 2)) >= 0.9
