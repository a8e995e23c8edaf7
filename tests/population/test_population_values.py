"""Population designs against PopED 0.7.0, exact integrals, and closed forms of linear mixed models."""

from pathlib import Path

import numpy as np
import pytest
from population_studies import STARTS, hierarchical_logistic, in_variances, nominal
from scipy import special, stats
from support import checked, design_file, lognormal, normal, one_factor, uniform

from insh_mpi import InputError, Study, evaluate, find_design, find_size
from insh_mpi.design.reading import design_from_values
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.population.exact_information import EXACT_INFORMATION
from insh_mpi.estimators.population.first_order import FIRST_ORDER
from insh_mpi.estimators.population.outcomes import Nodes

# The log determinant and the RSEs, with variances as the parameters, in the order of the study's prior.
POPED = {
    "a": (52.447989, [4.7383, 2.7562, 13.9258, 25.6272, 30.3443, 25.7773, 11.1708]),
    "a2": (55.396450, [5.0962, 3.0312, 14.2604, 29.7612, 36.6814, 26.7486, 32.0117, 25.6380]),
    "b": (39.309004, [8.2153, 10.0910, 4.4003, 39.8448, 60.6551, 27.5625, 13.8654]),
    "c": (82.523805, [6.0329, 6.2884, 2.8023, 14.5085, 30.3223, 32.9644, 20.2983, 142.9203, 3.5556, 14.7282, 11.7236]),
    "d": (
        88.268220 - 2 * np.log(0.8 * 0.15 * 100 * 0.12 * 2 * 0.2 * 7),  # PopED estimates these as logarithms
        [
            12.073,
            10.473,
            9.962,
            15.758,
            10.452,
            9.389,
            11.006,
            39.856,
            30.738,
            28.611,
            60.519,
            28.979,
            27.180,
            32.751,
            8.373,
            9.165,
        ],
    ),
}
EXACT = {
    "a": (52.274, [4.76, 2.76, 14.10, 25.97, 30.40, 27.28, 11.17]),
    "bolus": (15.2646, [7.9692, 7.6904, 19.1511, 17.0377]),
    "binary": (4.1490, [17.823, 15.018, 32.299]),
}


def valued(name, **options):
    tables, design = STARTS[name]
    found = evaluate(Study(**tables), design, **options)
    errors = [rse * (1 + x.startswith(("omega", "sigma"))) for x, rse in found.rse_percent.items()]
    return found, in_variances(tables, found.utility), errors


@pytest.mark.parametrize("name", POPED)
def test_first_order_is_popeds(name):
    _, value, errors = valued(name, estimator="first_order", repeats=1)
    assert value == pytest.approx(POPED[name][0], abs=2e-3 if name == "d" else 1e-4)
    assert errors == pytest.approx(POPED[name][1], rel=1e-3)


def test_shrinkage_and_an_uncertain_prior_are_popeds():
    shrinkage = valued("b", estimator="first_order", repeats=1)[0].shrinkage_percent
    assert shrinkage == pytest.approx({"v": 36.3619, "ka": 57.8146, "cl": 18.3662}, rel=1e-4)
    assert valued("e", estimator="first_order", repeats=2)[1] == pytest.approx(55.40525, abs=1e-3)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.costly(usually=2)
def test_the_exact_information(name):
    found, value, errors = valued(name, repeats=4)
    assert value == pytest.approx(EXACT[name][0], abs=3 * found.standard_error + 0.025 * (name == "a") + 0.002)
    assert errors == pytest.approx(EXACT[name][1], rel=0.03)
    assert any("would misstate" in text for text in found.warnings) == (name != "a")


@pytest.mark.usefixtures("values_only")
def test_the_built_in_study_reaches_the_best_known_first_order_design():
    result = find_design("warfarin", settings={"utility.estimator": "first_order"})
    assert in_variances(STARTS["a2"][0], result.utility) == pytest.approx(56.71721, abs=2e-4)
    assert result["time"] == pytest.approx([0.659, *[5.7711] * 4, *[101.916] * 3], rel=0.01)


@pytest.mark.parametrize("name", ["a2", "b", "c", "e", "binary"])
def test_first_order_slopes_match_differences(name):
    study = checked(Study(**STARTS[name][0]))
    design = design_from_values(study.space, STARTS[name][1], "")
    design[:, study.space.factor_columns[0]] *= 0.999  # clear of the bound
    estimator = Scoring(FIRST_ORDER, 4).build(study, len(design), np.random.default_rng(0))
    slopes, k = estimator.score(design, gradient=True).gradient, study.space.names.index("time")
    for point in (1, len(design) - 2):
        step = np.zeros_like(design)
        step[point, k] = 1e-4
        rise = estimator.score(design + step).utility - estimator.score(design - step).utility
        assert slopes[point, k] == pytest.approx(rise / 2e-4, rel=0.02, abs=1e-4)


X, SUBJECTS = np.array([0, 0.4, 1, 1]), 10
TRUTH = {"a": 1, "b": 2, "omega_a": 0.7, "omega_b": 1.2, "rho": 0.5, "sigma": 0.4}
PAIR = {"u": normal("a", "omega_a"), "w": normal("b", "omega_b"), "correlations": [["u", "w", "rho"]]}
ETAS = {"u": normal(0, "omega_a"), "w": normal(0, "omega_b"), "correlations": [["u", "w", "rho"]]}
UNIT = {"u": normal(0, 1), "w": stats.norm(0, 1), "correlations": [["u", "w", "rho"]]}
# One linear mixed model, written in three ways.
FORMS = {
    "named": (lambda x, u, w: u + w * x, PAIR),
    "scaled": (lambda x, a, b, omega_a, omega_b, u, w: a + omega_a * u + (b + omega_b * w) * x, UNIT),
    "added": (lambda x, a, b, u, w: a + u + (b + w) * x, ETAS),
}


def covariance(a, b, omega_a, omega_b, rho, sigma, x=X):
    rows, between = np.vander(x, 2, increasing=True), rho * omega_a * omega_b
    return rows @ [[omega_a**2, between], [between, omega_b**2]] @ rows.T + sigma**2 * np.eye(len(x))


def mixed_information():
    inverse, rows = np.linalg.inv(covariance(**TRUTH)), np.vander(X, 2, increasing=True)
    ratios = [
        inverse @ (covariance(**TRUTH | {name: TRUTH[name] + 1e-7}) - covariance(**TRUTH)) / 1e-7 for name in TRUTH
    ]
    information = 0.5 * np.einsum("aij,bji->ab", ratios, ratios)
    information[:2, :2] = rows.T @ inverse @ rows
    return SUBJECTS * information


def mixed(form="named", prior=None, subjects=SUBJECTS, model=None, **utility):
    return Study(
        model={"mean": FORMS[form][0], "family": "normal", "additive_sd": "sigma"} | (model or {}),
        prior=prior or nominal(**TRUTH),
        random=FORMS[form][1],
        design=one_factor(4, 0, 1) | {"subjects": subjects},
        utility=utility,
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("estimator", ["first_order", pytest.param("exact", marks=pytest.mark.costly(usually=1))])
def test_a_linear_mixed_model_however_it_is_written(form, estimator):
    found = evaluate(mixed(form, goal="d_optimal"), X, estimator=estimator, repeats=2)
    errors = np.diag(np.linalg.inv(mixed_information())) ** 0.5
    assert list(found.sd_after.values()) == pytest.approx(errors, rel=0.02 if estimator == "exact" else 1e-4)
    assert found.utility == pytest.approx(
        np.linalg.slogdet(mixed_information())[1], abs=3 * found.standard_error + 1e-3
    )


@pytest.mark.parametrize("limit", [0.9, 1.5, 2.5, 4])
def test_to_first_order_too_censoring_only_loses_information(limit):
    whole, censored = (
        evaluate(mixed(goal="d_optimal", model=keys), X, estimator="first_order", repeats=1)
        for keys in ({}, {"lower_limit": limit})
    )
    assert censored.utility < whole.utility and censored.sd_after["sigma"] > whole.sd_after["sigma"]


def test_a_quantity_and_a_costly_model():
    study = mixed(goal="a_optimal", quantity=lambda a, b: a + 2 * b, model={"vectorized": False})
    expected = np.array([1, 2]) @ np.linalg.inv(mixed_information())[:2, :2] @ [1, 2]
    assert evaluate(study, X, repeats=2).utility == pytest.approx(-expected, rel=0.02)


@pytest.mark.parametrize(("subjects", "interest"), [(1, ["b"]), (5000, ["a", "b"]), (1, ["a", "b"])])
@pytest.mark.costly(usually=1)
def test_the_gain_integrates_the_random_effects_out(subjects, interest):
    study = mixed(prior=TRUTH | {"a": normal(1, 1), "b": normal(2, 1)}, subjects=subjects, interest=interest)
    rows, kept = np.vander(X, 2, increasing=True), slice(2 - len(interest), 2)
    after = np.linalg.inv(np.eye(2) + subjects * rows.T @ np.linalg.solve(covariance(**TRUTH), rows))
    found = evaluate(study, X, repeats=2)
    assert found.standard_error < 0.05
    assert found.utility == pytest.approx(-0.5 * np.linalg.slogdet(after[kept, kept])[1], abs=3 * found.standard_error)
    assert found.sd_after["b"] == pytest.approx(after[1, 1] ** 0.5, rel=0.04)


def test_the_gain_on_a_variance_from_few_subjects_is_not_the_normal_approximations():
    model = {"mean": lambda x, u: u * x, "family": "normal", "additive_sd": 0.3}
    study = Study(
        model=model,
        prior={"omega": lognormal(1, 1)},
        random={"u": normal(0, "omega")},
        design=one_factor(1) | {"subjects": 4},
    )
    rng, scores = np.random.default_rng(0), np.linspace(-5, 5, 400)
    variances, prior = np.exp(2 * scores) + 0.09, special.softmax(-0.5 * scores**2)
    squares = (np.exp(2 * rng.standard_normal(8000)) + 0.09) * rng.chisquare(4, 8000)
    after = special.softmax(np.log(prior) - 2 * np.log(variances) - squares[:, None] / variances / 2, axis=1)
    found = evaluate(study, [1], repeats=2)
    assert found.standard_error < 0.06
    assert found.utility == pytest.approx(
        special.rel_entr(after, prior).sum(axis=1).mean(), abs=3 * found.standard_error + 0.01
    )


def one_effect_information(density, chances, values):
    """Of one subject, by sums over a grid of data. `chances` gives the random effect's, on its grid."""

    def roots(shift):
        return np.sqrt(density @ chances(*(values + shift)))

    slopes = np.array([roots(step) - roots(-step) for step in 1e-4 * np.eye(len(values))]) / 1e-4
    return slopes @ slopes.T


GRID, COUNTS, READINGS = np.linspace(0.002, 14, 3500), np.arange(90)[:, None], np.linspace(-4, 18, 1101)[:, None]
POISSON, GAUSSIAN = stats.poisson.pmf(COUNTS, 2 * GRID), 0.02 * stats.norm.pdf(READINGS, GRID, 0.5)
NOISY = {"family": "normal", "additive_sd": 1}
KINDS = {
    "gamma": (
        {"family": "poisson"},
        {"distribution": "gamma", "shape": "p", "scale": "q"},
        POISSON,
        lambda p, q: 0.004 * stats.gamma.pdf(GRID, p, scale=q),
    ),
    "uniform": (
        NOISY,
        uniform("q", "p"),
        GAUSSIAN,
        lambda p, q: np.diff(stats.uniform.cdf(np.r_[0, GRID + 0.002], q, p - q)),
    ),
    "categorical": (
        NOISY,
        {"distribution": "categorical", "values": ["p", 1], "probabilities": ["q", 0.4]},
        np.eye(len(READINGS)),
        lambda p, q: 0.02 * stats.norm.pdf(READINGS, [p, 1], 0.5) @ [q, 0.4] / (q + 0.4),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.costly(usually=1)
def test_other_distributions_and_families(kind):
    noise, entry, density, chances = KINDS[kind]
    study = Study(
        model={"mean": lambda x, u: u * x} | noise,
        prior=nominal(p=3, q=0.6),
        random={"u": entry},
        design=one_factor(1, 0, 2),
        utility={"goal": "d_optimal"},
    )
    errors = np.diag(np.linalg.inv(one_effect_information(density, chances, np.array([3, 0.6])))) ** 0.5
    assert list(evaluate(study, [2], repeats=1).sd_after.values()) == pytest.approx(errors, rel=0.04)


@pytest.mark.usefixtures("values_only")
def test_tables_of_outcomes_match_a_plain_sum_and_give_their_slopes():
    def chance(x, b, u):
        return special.expit(b * x + u)

    study = Study(
        model={"mean": chance, "family": "bernoulli"},
        prior={"b": normal(1, 2)},
        random={"u": normal(0, 1.5)},
        design=one_factor(2, -3, 3) | {"subjects": 3},
    )

    def gain(x):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        weights, p = weights / weights.sum(), chance(np.array(x)[:, None, None], 1 + 2 * nodes[:, None], 1.5 * nodes)
        one = np.einsum("ikm,jkm,m->kij", [1 - p[0], p[0]], [1 - p[1], p[1]], weights).reshape(-1, 4)
        three = np.einsum("ka,kb,kc->kabc", one, one, one).reshape(len(one), -1)
        return weights @ special.rel_entr(three, weights @ three).sum(axis=1)

    found = evaluate(study, [-0.5, 1], repeats=2)
    assert found.estimator.startswith("quasi") and found.utility == pytest.approx(gain([-0.5, 1]), abs=0.01)
    result = find_design(study)
    assert gain(result["x"]) > max(gain([-x, x]) for x in np.linspace(0.5, 3, 11)) - 0.01
    assert any("redone with quasi" in note for note in result.notes)  # however well the cheap score seemed to do


@pytest.mark.parametrize("share", [1, 1 / 2])
def test_the_nodes_of_ten_random_effects_keep_their_covariance_when_halved(share):
    """The change on halving counts as error, so it must not come from nodes of another quality."""
    effects = checked(Study(**hierarchical_logistic(12))).population.effects
    nodes = Nodes(effects, int(64 * share), np.random.default_rng(0)).normal
    assert nodes.T @ nodes / len(nodes) == pytest.approx(np.eye(10), abs=1e-9)


@pytest.mark.parametrize(("runs", "reference"), [(48, 4.676), (24, 3.612), (12, 2.600)])
@pytest.mark.costly(usually=1)
def test_acebayes_hierarchical_designs_have_their_reference_values(runs, reference):
    path = design_file(f"blocks-{runs}", "ace")
    found = evaluate(Study(**hierarchical_logistic(runs)), path, repeats=4)
    assert found.utility == pytest.approx(reference, abs=2 * found.standard_error + 0.016)


def test_the_subjects_for_a_stated_rse():
    """100 subjects give omega an RSE of 16.15%, at the times given."""
    tables = STARTS["binary"][0] | {"search": {"method": "grid"}}
    design = tables["design"] | {"fixed": [0, 1 / 3, 2 / 3], "factors": {"time": {"values": [0, 1 / 3, 2 / 3, 1]}}}
    sizes = find_size(
        Study(**tables | {"design": design}), subjects=range(250, 270), rse_percent=10, parameters=["omega"]
    )
    assert sizes.smallest == pytest.approx(100 * (32.299 / 20) ** 2, abs=1.5)


def test_the_spreads_are_printed_and_a_singular_design_names_its_parameters(cli):
    Path("one.csv").write_text("time\n5\n")
    out, err = cli("evaluate", "warfarin", "one.csv", "--estimator", "first_order")
    assert "random cl: median 0.15, CV 26.9% (log_sd 0.265)" in err
    assert "-inf" in out and "cannot estimate typical_cl" in err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"random": PAIR | {"u": normal("aa", 1)}}, "Did you mean 'a'"),
        ({"random": PAIR | {"u": normal("a * x", 1)}}, "apply covariates in the model"),
        ({"random": PAIR | {"u": lognormal(1, 35)}}, "For a CV"),
        ({"random": PAIR | {"u": 3}}, "does not vary"),
        ({"random": PAIR | {"z": normal(0, 1)}}, "taken by no function"),
        ({"random": PAIR | {"x": normal(0, 1)}}, "name of a factor"),
        ({"random": PAIR | {"u": {"distribution": "normal", "mean": 0, "variance": 1}}}, "square root of a variance"),
        ({"prior": nominal(**TRUTH) | {"omega_a": normal(1, 1)}}, "positive prior"),
        ({"prior": nominal(**TRUTH) | {"rho": normal(0, 1)}}, "positive definite"),
        ({"prior": nominal(**TRUTH) | {"data": {"x": [1], "response": [1]}}}, "cannot go with"),
        ({"model": {"simulate": lambda x, rng: x}}, "needs model.mean"),
    ],
)
def test_a_population_that_cannot_work_is_refused(change, message):
    tables = {
        "model": {"mean": FORMS["named"][0], "family": "normal", "additive_sd": "sigma"},
        "prior": nominal(**TRUTH),
    }
    with pytest.raises(InputError, match=message):
        Study(**tables | {"random": PAIR, "design": one_factor(2), "utility": {"goal": "d_optimal"}} | change)


@pytest.mark.parametrize(
    "family", [{"family": "lognormal", "log_sd": "noise"}, {"family": "normal", "additive_sd": "noise"}]
)
def test_the_exact_informations_gradient_is_its_differences(family):
    model = {"mean": lambda time, dose, top, rate: dose * top * np.exp(-rate * time), **family}
    prior = {name: {"nominal": x} for name, x in {"top": 3, "typical": 0.5, "spread": 0.4, "noise": 0.2}.items()}
    factors = {"time": {"lower": 0, "upper": 8}, "dose": {"lower": 0.5, "upper": 2, "per": "arm"}}
    design = {"points": 2, "arms": 2, "subjects": [3, 9], "factors": factors}
    random = {"rate": {"distribution": "lognormal", "median": "typical", "log_sd": "spread"}}
    problem = checked(Study(model=model, prior=prior, random=random, design=design, utility={"goal": "d_optimal"}))
    design = problem.probes[0].copy()
    design[:, -2:] = [[0.5, 1], [2, 1], [1, 1.5], [4, 1.5]]
    estimator = Scoring(EXACT_INFORMATION, 8192, 32).build(problem, 4, np.random.default_rng(0))
    gradient = estimator.score(design, gradient=True).gradient
    for rows, column in [(0, -2), (1, -2), (3, -2), ([2, 3], -1)]:
        step = np.zeros_like(design)
        step[rows, column] = 0.02
        difference = (estimator.score(design + step).utility - estimator.score(design - step).utility) / 0.04
        assert gradient[rows, column].sum() == pytest.approx(difference, rel=0.06, abs=0.02)
