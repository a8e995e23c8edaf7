"""Covariates, dropout, outcomes, power and earlier matrices, against closed forms and plain calculations."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import checked, lognormal, normal
from trial_studies import TRIALS, nominal

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.estimators.pilots import Pilots
from insh_mpi.estimators.population.linearised import Terms, _inverse_and_ratios
from insh_mpi.inputs.table import merged
from insh_mpi.sizing.target import Target
from insh_mpi.study.choice import choose_scoring

TIMES = np.array([0.0, 2, 5])
SPAN = {"time": {"lower": 0, "upper": 6}}
D_OPTIMAL = {"goal": "d_optimal"}


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


def line(time, a, b, c, wt, male=0):
    return a + b * time + c * (wt + 3 * male)


def band(time, a, b, c, wt):
    return line(time, a, b, c, 1.0 * (wt > 3))


def with_covariates(covariates, mean=line, **changes):
    tables = {
        "model": {"mean": mean, "family": "normal", "additive_sd": 0.5},
        "prior": nominal(a=1, b=2, c=3),
        "covariates": covariates,
        "design": {"points": 3, "subjects": 10, "factors": SPAN},
        "utility": D_OPTIMAL,
    }
    return Study(**merged(tables, changes))


def of_a_line(mean, variance, staying=1):
    rows = np.column_stack([np.ones(3), TIMES, np.full(3, mean)])
    weights = 10 * staying * np.ones(3) / 0.25
    return (rows.T * weights) @ rows + np.diag([0, 0, variance * weights.sum()])


PATIENTS = np.random.default_rng(1).gamma(4, size=20_000)
COIN = {"distribution": "categorical", "values": [0, 1], "probabilities": [0.8, 0.2]}
ABOVE = stats.norm.sf(0.5)
COVARIATES = {
    "normal": ({"wt": normal(2, 2)}, line, 2, 4),
    "in bands": ({"wt": normal(2, 2)}, band, ABOVE, ABOVE * (1 - ABOVE)),
    "categorical": ({"wt": COIN}, line, 0.2, 0.16),
    "correlated": ({"wt": normal(2, 2), "male": normal(0, 1), "correlations": [["wt", "male", -0.5]]}, line, 2, 7),
    "few patients": ({"draws": {"wt": PATIENTS[:9]}}, line, PATIENTS[:9].mean(), PATIENTS[:9].var()),
    "many patients": ({"draws": {"wt": PATIENTS}}, line, PATIENTS.mean(), PATIENTS.var()),
    "both": ({"draws": {"wt": PATIENTS[:9]}, "male": COIN}, line, PATIENTS[:9].mean() + 0.6, PATIENTS[:9].var() + 1.44),
}


@pytest.mark.parametrize("name", COVARIATES)
def test_the_information_is_its_mean_over_the_covariates(name):
    covariates, mean, *moments = COVARIATES[name]
    value = evaluate(with_covariates(covariates, mean), TIMES)
    truth = of_a_line(*moments)
    assert abs(value.utility - log_det(truth)) < min(3 * value.standard_error + 1e-3, 0.01)
    covariance = [list(row.values()) for row in value.covariance.values()]
    assert covariance == pytest.approx(np.linalg.inv(truth), rel=0.01, abs=1e-9)


def test_a_dataset_for_fitting_counts_each_patient_once_and_stays_in_the_history():
    rows = [f"{k};{time};{wt}".replace(".", ",") for k, wt in enumerate([1.5, 2, 4]) for time in range(1 + 3 * k)]
    Path("patients.csv").write_text("\n".join(["ID;TIME;WT", *rows, "9;0;."]))
    study = with_covariates({"draws": "patients.csv"}, **{"model.dropout": {"over": "time", "rate": 0.1}})
    find_design(study, out="run.nc", settings={"search.effort": 0.1, "search.generations": 3})
    Path("patients.csv").unlink()
    truth = of_a_line(2.5, np.var([1.5, 2, 4]), np.exp(-0.1 * TIMES))
    assert evaluate("run.nc", TIMES).utility == pytest.approx(log_det(truth), abs=1e-6)


@pytest.mark.parametrize("word", ["Total", "mean"])
def test_a_row_that_sums_up_the_patients_is_no_patient(word):
    Path("patients.csv").write_text(f"ID,wt\n1,2\n2,3\n3,4\n{word},9\n")
    with pytest.raises(InputError, match=f"patients.csv: line 5 starts with '{word}'"):
        with_covariates({"draws": "patients.csv"})


def mixed_line(time, own, b, c, wt):
    return own + b * time + c * wt


def bent(time, own, b, c, wt):
    return mixed_line(time, own, b, c, wt) + 1e-4 * own**2


def leaving_population(mean, estimator, **model):
    changes = {
        "model": {"dropout": {"over": "time", "rate": 0.15}, **model},
        "prior.sd": {"nominal": 0.7},
        "random.own": normal("a", "sd"),
        "utility.estimator": estimator,
    }
    return with_covariates({"wt": normal(2, 2)}, mean, **changes)


@pytest.mark.parametrize(
    ("mean", "estimator", "model"),
    [(mixed_line, "first_order", {"vectorized": False}), (mixed_line, "auto", {}), (bent, "exact", {})],
    ids=["slow", "linear", "exact"],
)
@pytest.mark.costly(usually=2)
def test_a_population_with_covariates_and_dropout_has_the_mean_over_both(mean, estimator, model):
    truth = np.zeros((4, 4))
    for count, share in enumerate(-np.diff(np.exp(-0.15 * TIMES), append=0), 1):
        inverse = np.linalg.inv(0.49 + 0.25 * np.eye(count))
        for wt in (0, 4):  # the two-point rule is exact for a quadratic
            rows = np.column_stack([np.ones(count), TIMES[:count], np.full(count, wt)])
            truth[:3, :3] += 5 * share * rows.T @ inverse @ rows
        truth[3, 3] += 10 * share * 0.5 * (1.4 * inverse.sum()) ** 2
    value = evaluate(leaving_population(mean, estimator, **model), TIMES, repeats=2)
    assert value.utility == pytest.approx(log_det(truth), abs=0.03 if estimator == "exact" else 2e-3)


def decay(time, a, b, c, wt, own=1):
    return a * own * np.exp(-b * wt**c * time / 10)


def in_grades(time, a, b, c, wt, own=1):
    high = special.expit(decay(time, a, b, c, wt, own))
    return 0.5 * (1 - high), 0.5 * (1 - high) + high * (1 - high), high**2


def half_life(b, c):
    return 1 / (b * 2**c)


GOALS = {
    "power": {"goal": "power", "test": {"parameter": "b", "null": 0.5}},
    "equivalence": {"goal": "power", "test": {"parameter": "a", "equivalence": [-1, 4]}},
    "compound": D_OPTIMAL | {"quantity": half_life, "quantity_weight": 0.3, "standardised": True},
}


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("differs", [False, True])
@pytest.mark.parametrize("family", ["normal", "categorical"])
def test_gradients_and_exchanges_agree_with_differences_of_scores(goal, differs, family):
    model = {"mean": decay, "additive_sd": 0.3} if family == "normal" else {"mean": in_grades}
    study = Study(
        model=model | {"family": family, "dropout": {"over": "time", "rate": 0.1}},
        prior=nominal(a=1, b=2, c=0.5) | nominal(sd=0.3) if differs else nominal(a=1, b=2, c=0.5),
        random={"own": lognormal(1, "sd")} if differs else None,
        covariates={"wt": lognormal(1, 0.5)},
        design={"points": 3, "subjects": 60, "factors": SPAN},
        utility=GOALS[goal] | {"estimator": "first_order" if differs else "auto"},
    )
    problem = checked(study)
    design = np.array([[1, 60, 0.5], [1, 60, 2], [1, 60, 5]])
    fisher = choose_scoring(Pilots(problem, design)).build(problem, 3, np.random.default_rng(0))
    steps = 1e-4 * np.eye(3)[..., None] * [0, 0, 1]
    slopes = [(fisher.score(design + step).utility - fisher.score(design - step).utility) / 2e-4 for step in steps]
    assert fisher.score(design, gradient=True).gradient[:, 2] == pytest.approx(slopes, rel=0.01, abs=1e-8)
    assert fisher.by_sizes(design)(np.array([60.0])) == pytest.approx(fisher.score(design).utility)
    if not differs:
        rises = [fisher.score(np.vstack([design, point])).utility - fisher.score(design).utility for point in design]
        assert fisher.gains_among(design)(np.arange(3)) == pytest.approx(rises, rel=1e-5, abs=1e-10)


def yes(time, a, b, own=0):
    return special.expit(a + own - b * time)


def no_or_yes(time, a, b, own=0):
    return 1 - yes(time, a, b, own), yes(time, a, b, own)


AS_BERNOULLI = {
    "a posterior": {"design.subjects": 3},
    "earlier data": {"prior.data": {"time": [1, 2, 3, 4, 5], "response": [1, 1, 0, 1, 0]}},
    "a slow model": {"model.vectorized": False, "utility": D_OPTIMAL},
    "first order": {"random.own": normal(0, 0.8), "utility": D_OPTIMAL | {"estimator": "first_order"}},
    "a population": {"random.own": normal(0, 0.8), "prior": nominal(a=1, b=0.5), "utility": D_OPTIMAL},
}


@pytest.mark.costly(usually=3)
@pytest.mark.parametrize("changes", AS_BERNOULLI.values(), ids=AS_BERNOULLI)
@pytest.mark.usefixtures("values_only")
def test_two_categories_are_a_yes_or_no(changes):
    tables = merged(
        {"prior": {"a": normal(1, 1), "b": normal(0.5, 0.3)}, "design": {"points": 3, "factors": SPAN}}, changes
    )
    binary, categorical = (
        evaluate(Study(**merged(tables, {"model": {"mean": mean, "family": family}})), TIMES, repeats=4)
        for mean, family in ((yes, "bernoulli"), (no_or_yes, "categorical"))
    )
    allowed = 4 * np.hypot(binary.standard_error, categorical.standard_error) + 1e-3
    assert abs(categorical.utility - binary.utility) < allowed < 0.1


def test_grades_beside_another_response():
    def both(time, a, b):
        return a * time, no_or_yes(time, a, b)

    study = Study(
        model={"mean": both, "family": ["normal", "categorical"], "additive_sd": 2},
        prior=nominal(a=1, b=0.5),
        design={"points": 3, "factors": SPAN},
        utility=D_OPTIMAL,
    )
    rows = np.column_stack([np.ones(3), -TIMES])
    chances = yes(TIMES, 1, 0.5)
    truth = (rows.T * chances * (1 - chances)) @ rows + np.diag([TIMES @ TIMES / 4, 0])
    assert evaluate(study, TIMES).utility == pytest.approx(log_det(truth), abs=1e-6)


def test_an_event_time_teaches_what_its_density_does():
    rates = np.array([0.1, 0.6])
    study = Study(
        model={"mean": lambda time, rate: -np.expm1(-rate * time), "family": "time_to_event"}
        | {"dropout": {"over": "time", "rate": 0.2}},
        prior={"rate": {"distribution": "categorical", "values": rates}},
        design={"points": 2, "factors": SPAN},
    )

    def gain(densities):
        return np.mean(special.xlogy(densities, densities / densities.mean()))

    def at_risk(time):
        return np.exp(-(rates + 0.2) * time)

    truth = integrate.quad(lambda t: gain(rates * at_risk(t)) + gain(0.2 * at_risk(t)), 0, 5)[0] + gain(at_risk(5))
    assert evaluate(study, [1, 5], repeats=4).utility == pytest.approx(truth, abs=0.003)


def two_groups(subjects, base, **utility):
    return Study(
        model={"mean": lambda x, a, b: special.expit(a + b * x), "family": "bernoulli"},
        prior=nominal(a=base, b=2.5 if subjects < 50 else 0.5),
        design={"points": 1, "subjects": subjects, "arms": [{"x": 0}, {"x": 1}]},
        utility={"goal": "power", "test": {"parameter": "b"}} | utility,
    )


@pytest.mark.parametrize(("subjects", "base", "is_doubtful"), [(200, 0, False), (25, -3.5, True)])
def test_the_power_is_checked_by_simulated_trials(subjects, base, is_doubtful):
    value = evaluate(two_groups(subjects, base), {"arm": [1, 2], "x": [0, 1]})
    counts = np.arange(1, subjects)  # with none, or all, the Wald test never rejects
    odds = special.logit(counts / subjects)
    variances = 1 / counts + 1 / (subjects - counts)
    rejects = np.abs(odds - odds[:, None]) > 1.959964 * np.sqrt(variances + variances[:, None])
    first, second = (stats.binom.pmf(counts, subjects, special.expit(base + x * value.means["b"])) for x in (0, 1))
    simulated = float(value.power_statement.split()[-1].rstrip("%.")) / 100
    assert simulated == pytest.approx(first @ rejects @ second, abs=0.02)
    assert any("doubtful" in warning for warning in value.warnings) == is_doubtful


@pytest.mark.parametrize("subjects", [6, 60])
def test_a_populations_power_is_that_of_simulated_trials_or_says_that_it_is_not(subjects):
    effect = 2.6 * (2 / subjects) ** 0.5
    study = Study(
        model={"mean": lambda x, own, b: own + b * x, "family": "normal", "additive_sd": "noise"},
        prior=nominal(a=1, b=effect, sd=2, noise=1),
        random={"own": normal("a", "sd")},
        design={"arms": [{"x": [0, 1], "subjects": subjects}]},
        utility=D_OPTIMAL | {"test": {"parameter": "b"}},
    )
    value = evaluate(study, [0, 1])
    differences = np.random.default_rng(1).normal(effect, 2**0.5, (20_000, subjects))
    simulated = np.mean(stats.ttest_1samp(differences, 0, axis=1).pvalue < 0.05)
    assert value.power == pytest.approx(special.ndtr(2.6 - 1.959964), abs=1e-4)
    assert (
        any("doubtful" in warning for warning in value.warnings) == (value.power - simulated > 0.03) == (subjects == 6)
    )


def test_over_a_prior_the_power_is_the_assurance_and_takes_no_precision_from_it():
    study = Study(
        model={"mean": lambda time, b: b * time, "family": "normal", "additive_sd": 4},
        prior={"b": normal(1.5, 0.5)},
        design={"points": 3, "factors": SPAN},
        utility={"test": {"parameter": "b"}},
    )
    error = 4 / np.linalg.norm(TIMES)
    truth = special.ndtr((np.array([1.5, -1.5]) - 1.959964 * error) / np.hypot(error, 0.5)).sum()
    assert evaluate(study, TIMES, repeats=2).power == pytest.approx(truth, abs=0.002)


WARFARIN = TRIALS["a budget"].tables | {
    "design": {"points": 3, "subjects": 32, "factors": {"time": {"lower": 0, "upper": 99}}}
}
ROWS = ["THETA1", "THETA2", "THETA3", "OMEGA(1,1)", "OMEGA(2,2)", "OMEGA(3,3)", "SIGMA(1,1)"]


@pytest.fixture(scope="module")
def first_cohort():
    """Its estimates and their covariance, with variances for spreads; and its log determinant."""
    value = evaluate(Study(**WARFARIN), [1, 6, 72])
    values = np.array(list(value.means.values()))
    slopes = np.r_[np.ones(3), 2 * values[3:]]
    covariance = np.array([list(row.values()) for row in value.covariance.values()]) * np.outer(slopes, slopes)
    return np.r_[values[:3], values[3:] ** 2], covariance, value.utility


def write_as_nonmem(name, matrix, estimates=None):
    """In its order, with a covariance that is fixed, and after an earlier estimation's table."""
    names = [*ROWS[:3], ROWS[6], ROWS[3], "OMEGA(2,1)", *ROWS[4:6]]
    order = [0, 1, 2, 6, 3, 7, 4, 5]

    def table(first, rows):
        lines = [f" {label:<12}" + "".join(f"{x:16.8E}" for x in row) for label, row in rows]
        return "\n".join(["TABLE NO.     1: First Order", f" {first:<12} " + "  ".join(names), *lines, ""])

    padded = np.pad(matrix, (0, 1))[np.ix_(order, order)]
    Path(name).write_text("".join(table("NAME", zip(names, x * padded, strict=True)) for x in (9, 1)))
    if estimates is not None:
        Path(name).with_suffix(".ext").write_text(table("ITERATION", [(-1000000000, np.r_[estimates, 0][order])]))


def pooled(information):
    return evaluate(Study(**merged(WARFARIN, {"prior.information": information})), [1, 6, 72])


def test_an_earlier_cohort_of_the_same_design_doubles_the_information_in_every_form(first_cohort):
    estimates, covariance, alone = first_cohort
    information = np.linalg.inv(covariance)
    names = list(WARFARIN["prior"])
    write_as_nonmem("run1.coi", information, estimates)
    write_as_nonmem("run2.cov", covariance)
    lines = [",".join(map(str, [f'"{name}"', *row])) for name, row in zip(names, information, strict=True)]
    Path("fim.csv").write_text("\n".join(['"",' + ",".join(names), *lines[::-1]]))
    forms = [
        "run1.coi",
        "run2.cov",
        {"file": "run2.cov", "names": dict(zip(ROWS, names, strict=True))},
        {"file": "fim.csv", "variances": names[3:]},
        {"matrix": covariance.tolist(), "covariance": True, "variances": names[3:]},
    ]
    for form in forms:
        value = pooled(form)
        assert value.utility == pytest.approx(alone + 7 * np.log(2), abs=1e-5)
        assert any("by order" in warning for warning in value.warnings) == (form == "run2.cov")


def test_what_the_earlier_study_alone_estimated_costs_it_precision(first_cohort):
    _, covariance, alone = first_cohort
    write_as_nonmem("run1.cov", covariance)
    value = pooled({"file": "run1.cov", "names": {"THETA2": "tv_v"}})
    assert value.utility == pytest.approx(alone + np.log(2), abs=1e-5)


def test_a_matrix_that_is_wrong_or_in_another_order_is_refused(first_cohort):
    estimates, covariance, _ = first_cohort
    write_as_nonmem("swapped.cov", covariance, estimates[[1, 0, 2, 3, 4, 5, 6]])
    write_as_nonmem("lopsided.cov", np.tril(covariance))
    write_as_nonmem("short.cov", covariance * (np.arange(7) > 0) * (np.arange(7) > 0)[:, None])
    faults = {
        "THETA1 would be tv_cl": "swapped.cov",
        "not symmetric": "lopsided.cov",
        "Say which is which": "short.cov",
        "not positive definite": {"parameters": ["tv_cl", "tv_v"], "matrix": [[1, 2], [2, 1]]},
        "a row and a column for each": [[1, 0], [0, 1]],
    }
    for message, form in faults.items():
        with pytest.raises(InputError, match=message):
            pooled(form)


def test_released_studies_keep_parameters_with_the_new_names():
    study = Study(
        model={
            "mean": lambda time, information, budget: information + budget * time,
            "family": "normal",
            "additive_sd": 1,
        },
        prior={"information": {"nominal": 1}, "budget": {"nominal": 2}},
        design={"points": 3, "factors": SPAN},
        utility=D_OPTIMAL,
    )
    assert evaluate(study, TIMES).utility == pytest.approx(np.log(9 * TIMES.var()))


@pytest.mark.parametrize("rate", [{"nominal": 0.2}, lognormal(0.2, 0.01)])
def test_event_times_with_a_covariate_are_right_without_a_great_table(rate):
    largest = [0]

    def by_then(time, rate, g, z):
        chances = -np.expm1(-rate * np.exp(g * z) * time)
        largest[0] = max(largest[0], chances.size)
        return chances

    study = Study(
        model={"mean": by_then, "family": "time_to_event"},
        prior={"rate": rate, "g": {"nominal": 0.5}},
        covariates={"z": normal(0, 1)},
        design={"points": 1, "subjects": 100, "factors": SPAN},
        utility=D_OPTIMAL | {"prior_information": False},
    )
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    events = -100 * np.expm1(-0.2 * np.exp(0.5 * z) * 5) * weights / weights.sum()
    scores = np.array([np.full(len(z), 1 / 0.2), z])
    assert evaluate(study, [5], repeats=2).utility == pytest.approx(log_det(scores * events @ scores.T), abs=0.003)
    assert largest[0] < 2**19


def test_noise_that_is_lost_beside_the_random_effects_leaves_a_finite_information():
    effects = np.ones((1, 1, 3))
    terms = Terms(effects, effects, np.full((1, 3), 1e-30), effects[None], np.zeros((1, 1, 3)))
    inverse, _ = _inverse_and_ratios(terms)
    assert inverse.sum() == pytest.approx(1, abs=0.1)  # the effect is seen exactly, and its variance is 1


def test_a_power_that_just_misses_its_target_is_not_rounded_up_to_it():
    target = Target(None, None, (), power=0.7)
    shown = [target.shown_power(SimpleNamespace(power=power)) for power in (0.6996, 0.7, 0.7004, 0.6984)]
    assert shown == ["69.9%", "70.0%", "70.0%", "69.8%"]


def two_shapes(parameters, model=None, **utility):
    def mean(time, shape, base, slope, top):
        return base + np.where(shape == 0, slope * time, top * time / (2 + time))

    return Study(
        model={"mean": mean, "family": "normal", "additive_sd": 1} | (model or {}),
        prior={"shape": {"distribution": "categorical", "values": [0, 1]}, **parameters},
        design={"points": 3, "factors": SPAN},
        utility=utility,
    )


@pytest.mark.parametrize("goal", ["d_optimal", "power", "information"])
@pytest.mark.parametrize("keys", [{}, {"equivalence": [0.5, 2]}])
def test_a_tested_parameter_that_a_candidate_model_lacks_is_refused_before_the_search(goal, keys):
    prior = {name: normal(1, 0.1) if goal == "information" else {"nominal": 1} for name in ("base", "slope", "top")}
    with pytest.raises(InputError, match="is about top, which has no effect where shape = 0"):
        find_design(two_shapes(prior, goal=goal, test={"parameter": "top"} | keys), out="run.nc")
    assert not Path("run.nc").exists()


def test_a_contrast_test_takes_no_correlated_noise():
    model = {"correlation": {"kernel": "exponential", "over": "time", "length": 3}}
    with pytest.raises(InputError, match=r"utility\.test\.contrasts needs"):
        two_shapes(nominal(base=1, slope=1, top=1), model, goal="d_optimal", test={"contrasts": True})


@pytest.mark.parametrize(("effect", "digits"), [(3, 12), (3, 2), (-3, 12)])
def test_a_spike_at_no_effect_stays_there_for_a_classical_criterion(effect, digits):
    effects = np.random.default_rng(1).normal(effect, 0.3, 1000).round(digits) * (np.arange(1000) % 2)
    model = {"mean": lambda time, b: b * time, "family": "normal", "additive_sd": 1}
    tables = {"model": model, "prior": {"draws": {"b": effects}}, "design": {"points": 3, "factors": SPAN}}
    with pytest.raises(InputError, match='Set goal = "power"'):
        Study(utility={"test": {"parameter": "b"}}, **tables)
    found = evaluate(Study(utility={"goal": "power", "test": {"parameter": "b"}}, **tables), TIMES, repeats=2)
    assert found.power == pytest.approx((1 + 0.05) / 2, abs=0.02)
    curved = tables | {"model": model | {"mean": lambda time, b: np.exp(b / 2) * time}}
    found = evaluate(Study(utility={"goal": "d_optimal", "prior_information": False}, **curved), TIMES, repeats=2)
    assert found.utility == pytest.approx(np.log(TIMES @ TIMES / 4) + effects.mean(), abs=0.03)


def test_a_test_on_reactions_takes_the_exact_sum_and_a_detection_is_no_spread(monkeypatch):
    """Of 30 individuals, each is seen with the chance p / e."""
    monkeypatch.setattr("insh_mpi.model.process.models._MOST_WORK", 0)
    model = {"reactions": ["A ->"], "rates": lambda A: (1.0 * A,), "initial": {"A": 30}, "observe": ["A"]}
    study = Study(
        model=model | {"detection": "p"},
        prior={"p": {"distribution": "uniform", "lower": 0.499, "upper": 0.501}},
        design={"points": 1, "factors": SPAN},
        utility={"test": {"parameter": "p", "null": 0.1}},
    )
    found = evaluate(study, [1], repeats=2)
    chance = 0.5 / np.e
    distance = 0.4 / (np.e * (chance * (1 - chance) / 30) ** 0.5)
    assert found.power == pytest.approx(special.ndtr(distance - 1.959964), abs=0.005)
    assert not any("spread" in warning for warning in found.warnings)
