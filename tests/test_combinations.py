"""Features that each work also work together, or are refused by the one table, which the manual follows."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from support import ROOT, checked, lognormal, normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_design, find_size, report
from insh_mpi.model.distributions import copula_covariance
from insh_mpi.study import combinations
from insh_mpi.study.features import prepared_facts

NOISE = {"family": "normal", "additive_sd": 0.5}
EITHER = {"distribution": "categorical", "values": [0, 1]}
CLASSICAL = ["d_optimal", "a_optimal", "e_optimal"]


def manual_table(heading):
    section = (ROOT / "docs" / "combinations.md").read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = [[cell.strip() for cell in line.replace("`", "").split("|")[1:-1]] for line in section.splitlines()]
    return [row for row in rows if row][2:]


def test_the_manual_lists_every_conflict():
    assert [tuple(row[:2]) for row in manual_table("What is refused")] == list(combinations.CONFLICTS)


def test_the_manual_says_what_rules_out_each_estimator():
    ruled_out = {}
    for method, row in combinations.ESTIMATORS.items():
        ruled_out[method.name] = ruled_out.get(method.name, set(row.never)) & set(row.never)
    del ruled_out["custom"]
    listed = {name: {"utility.function", *features.split("; ")} for name, features in manual_table("Estimators")}
    for name in set(listed) - {"gaussian", "ensemble"}:
        listed[name].add("a field or an ensemble")
    assert listed == ruled_out


def test_the_table_and_the_features_use_the_same_names():
    rules = [*combinations.CONFLICTS, *(never for row in combinations.ESTIMATORS.values() for never in row if never)]
    rules += [value for name, value in vars(combinations).items() if name.isupper() and isinstance(value, tuple)]
    assert {name for rule in rules for name in rule} == set(prepared_facts(checked("pk-15")))


@pytest.mark.parametrize("refusal", combinations.CONFLICTS.values())
def test_a_refusal_names_a_key_and_a_remedy(refusal):
    assert re.fullmatch(r"(model|prior|random|covariates|utility)\S* .+\. [A-Z].+\.", refusal)


def assert_refused_alike(message, **tables):
    for command in (find_design, lambda study: evaluate(study, [0.2, 0.6, 1])):
        with pytest.raises(InputError, match=message):
            command(Study(design=one_factor(3, 0, 1), **tables))


@pytest.mark.parametrize("goal", CLASSICAL)
@pytest.mark.parametrize("slope", [{"nominal": 1}, normal(1, 1)])
def test_a_simulator_has_no_classical_criterion(goal, slope):
    def simulate(x, slope, rng):
        raise AssertionError("refused before any work")

    utility = {"goal": goal, "prior_information": False}
    assert_refused_alike("needs model.mean", model={"simulate": simulate}, prior={"slope": slope}, utility=utility)


@pytest.mark.parametrize("goal", CLASSICAL)
@pytest.mark.parametrize("prior_information", [True, False])
def test_a_discrete_prior_has_no_classical_criterion(goal, prior_information):
    model = {"mean": lambda x, slope: slope * x, **NOISE}
    utility = {"goal": goal, "prior_information": prior_information}
    assert_refused_alike("needs a continuous parameter", model=model, prior={"slope": EITHER}, utility=utility)


def line_or_curve(x, which, a, b):
    return a * x + which * b * x**2


@pytest.mark.parametrize("goal", CLASSICAL)
def test_candidate_models_that_share_a_matrix_need_their_parameters_in_common(goal):
    model = {"mean": line_or_curve, **NOISE}
    prior = {"which": EITHER, "a": {"nominal": 1}, "b": {"nominal": 2}}
    with_data = prior | {"data": {"x": [0.1], "response": [0.1]}}
    assert_refused_alike("a candidate model lacks a parameter", model=model, prior=with_data, utility={"goal": goal})
    shared = Study(model=model, prior=prior, design=one_factor(2, 0, 1), utility={"goal": goal, "interest": "a"})
    information = np.array([1.25, 1.25 - 1.125**2 / 1.0625]) / 0.25
    truth = {"d_optimal": np.log(information), "a_optimal": -1 / information, "e_optimal": information}[goal]
    assert evaluate(shared, [0.5, 1], repeats=2).utility == pytest.approx(truth.mean(), rel=1e-3)


def test_a_choice_between_population_models():
    study = Study(
        model={"mean": lambda x, own, shift: own * x + shift, **NOISE},
        prior={"shift": EITHER},
        random={"own": normal(1, 0.5)},
        design=one_factor(1, 0, 1) | {"subjects": 2},
    )
    # The mean of the two subjects holds all that they tell.
    sd = np.hypot(0.5, 0.5) / np.sqrt(2)
    means = np.linspace(-4, 5, 2001)
    density = stats.norm.pdf(means[:, None], [0, 1], sd).mean(axis=1)
    truth = special.entr(density).sum() * (means[1] - means[0]) - stats.norm.entropy(0, sd)
    found = evaluate(study, [1], repeats=8)
    assert abs(found.utility - truth) < 4 * found.standard_error < 0.06


def shifted_line(x, slope, a, b):
    return slope * x + a + b * x**2


def test_earlier_data_that_change_the_priors_coordinates():
    earlier = np.array([0.3, 0.9])
    prior = {"slope": normal(1, 0.5), "a": EITHER, "b": EITHER, "data": {"x": earlier, "response": [0.4, 1.9]}}
    utility = {"goal": "d_optimal", "prior_information": False}
    result = find_design(
        Study(model={"mean": shifted_line, **NOISE}, prior=prior, design=one_factor(2, 0, 1), utility=utility),
        settings={"search.effort": 0.1},
    )
    assert result.utility == pytest.approx(np.log((earlier @ earlier + 2) / 0.25), abs=1e-3)


@pytest.mark.parametrize("goal", CLASSICAL)
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_discrete_parameters_do_not_count_in_an_efficiency(goal):
    prior = {"slope": normal(1, 0.5), "a": EITHER, "b": EITHER}
    utility = {"goal": goal, "prior_information": False, "samples": 16}
    study = Study(model={"mean": shifted_line, **NOISE}, prior=prior, design=one_factor(1, 0, 1), utility=utility)
    find_design(study, out="run.nc")
    Path("half.csv").write_text("x\n0.5\n")
    assert report.compare("run.nc", "half.csv").entries[1].efficiency == pytest.approx(0.25, rel=1e-3)
    assert report.windows("run.nc").lower.item() == pytest.approx(0.99**0.5, abs=5e-4)


@pytest.mark.parametrize(
    ("best", "other", "share"), [(2, 1, 0.5), (-1, -4, 0.25), (0, -1, None), (-1, 1, None), (1, -1, None)]
)
@pytest.mark.usefixtures("sketched_figures")
def test_a_utility_of_ones_own_has_an_efficiency_only_where_a_ratio_means_something(best, other, share):
    def utility(x):
        return other if len(x) > 1 else best - abs(x[0])

    find_design(Study(utility={"function": utility}, design=one_factor(1, step=0.5)), out="run.nc")
    Path("other.csv").write_text("x\n0\n0\n")
    comparison = report.compare("run.nc", "other.csv")
    assert comparison.entries[1].efficiency == pytest.approx(np.nan if share is None else share, nan_ok=True)
    assert ("no efficiency" in str(comparison)) == (share is None)
    assert ("no efficiency" in str(report.windows("run.nc"))) == (best == 0)
    if best == 0:
        text = re.sub('src="[^"]*"', "", report.write_report("run.nc", out="report").read_text())
        assert "nan" not in text.split()
        assert " kept<" not in text


def test_a_stored_check_of_one_goal_never_corrects_another():
    tables = {
        "prior": {"typical": lognormal(0.002, 0.2)},
        "random": {"rate": lognormal("typical", 0.3)},
        "design": one_factor(2, 5, 1200) | {"subjects": 30},
        "utility": {"goal": "a_optimal", "samples": 64},
        "search": {"effort": 0.1, "generations": 3},
    }
    model = {"mean": lambda x, rate: 10 * np.exp(-rate * x), **NOISE}
    result = find_design(Study(model=model | {"vectorized": False}, **tables), out="run.nc")
    truth = evaluate(Study(model=model, **tables), result, estimator="first_order", repeats=4).utility
    assert evaluate("run.nc", "run.nc", estimator="first_order", repeats=4).utility == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize("sizes", [np.arange(1, 3), (1, 2), np.int64(2)])
def test_sizes_may_be_any_sequence(sizes):
    study = Study(
        model={"mean": lambda x, slope: slope * x, **NOISE},
        prior={"slope": {"nominal": 1}},
        design=one_factor(1),
        utility={"goal": "d_optimal"},
    )
    assert find_size(study, points=sizes, rse_percent=40).smallest == 2


@pytest.mark.parametrize(
    "prior",
    [stats.norm(0, 1), stats.uniform(0, 2), stats.lognorm(2, scale=0.01), stats.t(3, scale=0.3), stats.cauchy()],
    ids=lambda prior: prior.dist.name,
)
def test_a_classical_criterion_adds_the_exact_prior_precision(prior):
    study = Study(
        model={"mean": lambda x, a, b: a + b * x, "family": "normal", "additive_sd": 1},
        prior={"a": prior, "b": stats.norm(0, 1)},
        design={"points": 2, "factors": {"x": {"lower": 0, "upper": 3}}},
        utility={"goal": "d_optimal", "samples": 64},
    )
    precision = np.array([[2, 3], [3, 9]]) + np.diag([np.nan_to_num(1 / prior.var()), 1])
    assert evaluate(study, [0, 3], repeats=2).utility == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-3)


@pytest.mark.parametrize("correlation", [-0.6, 0.9])
def test_the_covariance_of_correlated_lognormals(correlation):
    found = copula_covariance(lambda z: np.exp(0.5 * z), lambda z: np.exp(1.5 * z), correlation)
    assert found == pytest.approx(np.exp((0.5**2 + 1.5**2) / 2) * np.expm1(correlation * 0.5 * 1.5), rel=1e-9)


@pytest.mark.parametrize("response", [3.0, 3.4, 40.0])
def test_earlier_data_weigh_a_choice_exactly_beside_nominal_values(response):
    """The last response settles the choice."""
    study = Study(
        model={"mean": lambda x, b, which: b * x ** (1 + which), "family": "normal", "additive_sd": 1},
        prior={
            "b": {"nominal": 1},
            "which": {"distribution": "categorical", "values": [0, 1]},
            "data": {"x": [2], "response": [response]},
        },
        design={"points": 1, "factors": {"x": {"lower": 0, "upper": 3}}},
        utility={"goal": "e_optimal"},
    )
    weights = special.softmax(-0.5 * (response - np.array([2, 4])) ** 2)
    found = evaluate(study, [3])
    assert found.utility == pytest.approx(weights @ [4 + 9, 16 + 81], abs=4 * found.standard_error + 1e-6)
    assert found.standard_error < 0.02
