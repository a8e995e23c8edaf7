"""Reactions with few states give the values of plain, slow sums and of closed forms."""

import numpy as np
import plain_chain as plain
import pytest
from process_studies import EXACT, times
from scipy import special, stats
from support import checked, lognormal

from insh_mpi import Study, evaluate
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.process.chain_sum import CHAIN_SUM
from insh_mpi.estimators.process.outcomes import thinned
from insh_mpi.model.process import models

PEOPLE = 4
STATES = [(s, i, PEOPLE - s - i) for s in range(PEOPLE + 1) for i in range(PEOPLE + 1 - s)]
CHANGES = [(-1, 1, 0), (0, -1, 1), (1, 0, -1)]
PRIOR = {"beta": lognormal(2, 0.5), "gamma": lognormal(0.6, 0.4)}
SEEN = {"I": lambda s, i, r: [i], "I + R": lambda s, i, r: [i + r], "S, R": lambda s, i, r: [s, r]}
SCORES, WEIGHTS = plain.nodes(9, 2)
VALUES = np.array([2, 0.6]) * np.exp([0.5, 0.4] * SCORES)


def rates(S, I, R, beta, gamma, dose=1):
    return dose * beta * S * I / PEOPLE, gamma * I, 0.2 * R


def one_or_two_cases(gamma):
    return [(1 / (1 + gamma), {"S": 3, "I": 1, "R": 0}), (gamma / (1 + gamma), (2, 2, 0))]


def sirs(design, prior=PRIOR, utility=None, **keys):
    model = {"reactions": ["S + I -> 2 I", "I -> R", "R -> S"], "rates": rates, "initial": one_or_two_cases}
    return Study(model=model | {"observe": ["I"]} | keys, prior=prior, design=design, utility=utility or {})


def free_times(points, **keys):
    return {"points": points, "factors": {"time": {"lower": 0, "upper": 4}} | keys.pop("factors", {}), **keys}


def table(when, seen="I", detection=1.0, dose=1, values=VALUES):
    """(node, outcome at each time)."""
    rows = []
    for (beta, gamma), share in zip(values, np.broadcast_to(detection, len(values)), strict=True):
        start = {(3, 1, 0): 1 / (1 + gamma), (2, 2, 0): gamma / (1 + gamma)}
        own = lambda *state: rates(*state, beta, gamma, dose)  # noqa: B023, E731
        rows.append(plain.outcome_probabilities(STATES, CHANGES, own, start, SEEN[seen], share, when))
    return np.array(rows)


def assert_covers(estimate, truth, most_error=0.004):
    assert estimate.estimator.startswith("exact")
    assert estimate.standard_error < most_error
    assert estimate.utility == pytest.approx(truth, abs=3.5 * estimate.standard_error)


@pytest.mark.costly(usually=4)
@pytest.mark.parametrize("seed", range(12))
def test_any_times_species_and_detection(seed):
    rng = np.random.default_rng(seed)
    seen = list(SEEN)[seed % 3]
    detection = rng.choice([1, 0.6])
    when = np.sort(rng.choice([0, 0.3, 0.8, 1.7, 4], rng.integers(1, 4 if "," in seen else 7)))  # some twice
    study = sirs(free_times(len(when)), observe=seen.split(", "), detection=detection)
    assert_covers(evaluate(study, when), plain.gain(table(when, seen, detection), WEIGHTS))


def test_solved_branches_and_whole_matrices_agree(monkeypatch):
    when = [0.2, 0.5, 1, 2, 3]
    monkeypatch.setattr("insh_mpi.estimators.process.outcomes._FEW_STATES", 0)
    assert_covers(evaluate(sirs(free_times(5), detection=0.7), when), plain.gain(table(when, "I", 0.7), WEIGHTS))


def test_interest_squared_error_and_sds():
    when = [0.4, 1.5, 3]
    likelihoods = table(when).reshape(len(WEIGHTS), -1)
    of_beta = (WEIGHTS[:, None] * likelihoods).reshape(9, 9, -1).sum(axis=1)
    masses = WEIGHTS.reshape(9, 9).sum(axis=1)
    focused = evaluate(sirs(free_times(3), utility={"interest": "beta"}), when)
    assert_covers(focused, plain.gain(of_beta / masses[:, None], masses))
    posteriors = WEIGHTS[:, None] * likelihoods / np.maximum(WEIGHTS @ likelihoods, 1e-300)
    sds = np.sqrt(np.maximum(VALUES[:, 1] ** 2 @ posteriors - (VALUES[:, 1] @ posteriors) ** 2, 0))
    assert focused.sd_after["gamma"] == pytest.approx(WEIGHTS @ likelihoods @ sds, rel=0.005)
    utility = {"goal": "squared_error", "quantity": lambda beta, gamma: np.log(beta / gamma)}
    loss = plain.expected_variance(likelihoods, WEIGHTS, np.log(VALUES[:, 0] / VALUES[:, 1]))
    assert_covers(evaluate(sirs(free_times(3), utility=utility), when), -loss, 0.002)


def test_arms_with_doses_and_subjects():
    design = free_times(2, arms=2, subjects=[1, 2], factors={"dose": {"lower": 0.5, "upper": 2, "per": "arm"}})
    given = {"arm": [1, 1, 2, 2], "subjects": [1, 1, 2, 2], "dose": [0.5, 0.5, 2, 2], "time": [1, 3, 0.3, 2]}
    second = table([0.3, 2], dose=2)
    truth = plain.gain(plain.independent(table([1, 3], dose=0.5), second, second), WEIGHTS)
    assert_covers(evaluate(sirs(design), given), truth)


def test_samples_that_destroy_their_run():
    design = free_times(3, factors={"dose": {"lower": 0.5, "upper": 2}})
    truth = plain.gain(plain.independent(table([1], dose=0.5), table([1], dose=2), table([3], dose=2)), WEIGHTS)
    assert_covers(evaluate(sirs(design, destructive=True), {"time": [1, 1, 3], "dose": [0.5, 2, 2]}), truth)


@pytest.mark.parametrize("when", [[0.5, 1, 2], [0, 1, 1], [1, 1, 2]], ids=str)
def test_an_uncertain_detection(when):
    shares = [0.4, 0.9]
    prior = PRIOR | {"seen": {"distribution": "categorical", "values": shares, "probabilities": [0.3, 0.7]}}
    likelihoods = np.concatenate([table(when, detection=share) for share in shares])
    estimate = evaluate(sirs(free_times(3), prior, detection="seen"), when)
    assert_covers(estimate, plain.gain(likelihoods, np.outer([0.3, 0.7], WEIGHTS).ravel()))
    assert not estimate.warnings


def test_earlier_runs_update_the_prior():
    data = {"arm": [1, 1, 2, 2, 3], "time": [0.5, 5, 1, 2, 1], "S": [1, 0, np.nan, 3, 0], "R": [0, 2, 1, 1, 1]}
    size = PEOPLE + 1
    first, second, third = (
        table(when, "S, R").reshape(-1, *[size] * 2 * len(when)) for when in ([0.5, 5], [1, 2], [1])
    )
    posterior = WEIGHTS * first[:, 1, 0, 0, 2] * second[:, :, 1, 3, 1].sum(axis=1) * third[:, 0, 1]
    posterior /= posterior.sum()
    estimate = evaluate(sirs(free_times(2), PRIOR | {"data": data}, observe=["S", "R"]), [0.5, 2])
    assert list(estimate.means.values()) == pytest.approx(posterior @ VALUES, rel=0.03)
    assert_covers(estimate, plain.gain(table([0.5, 2], "S, R"), posterior), 0.02)


def test_the_fisher_information_at_nominal_values():
    when = [0.4, 1.5, 3]
    steps = 1e-5 * np.array([[0, 0], [1, 0], [0, 1]])
    centre, *moved = table(when, detection=0.8, values=np.array([2, 0.6]) + steps).reshape(3, -1)
    scores = (np.array(moved) - centre) / 1e-5 / np.sqrt(centre)
    prior = {"beta": {"nominal": 2}, "gamma": {"nominal": 0.6}}
    study = sirs(free_times(3, subjects=7), prior, {"goal": "d_optimal"}, detection=0.8)
    estimate = evaluate(study, when)
    assert_covers(estimate, np.linalg.slogdet(7 * scores @ scores.T)[1])
    sds = np.diag(np.linalg.inv(7 * scores @ scores.T)) ** 0.5
    assert list(estimate.sd_after.values()) == pytest.approx(sds, rel=0.002)


@pytest.mark.parametrize("when", [[0.6, 1.35, 2.35, 4], np.arange(1, 13) / 4], ids=["4 times", "12 times"])
def test_the_papers_death_process_as_one_reaction(when):
    model = {"reactions": ["S -> I"], "rates": lambda S, rate: rate * S, "initial": {"S": 50, "I": 0}, "observe": "I"}
    study = Study(model=model, prior={"rate": lognormal(0.99501248, 0.1)}, design=times(4, 0.05, 10))
    assert evaluate(study, when).utility == pytest.approx(evaluate("death-4", when, repeats=2).utility, abs=0.0005)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("few_states", [160, 0])
def test_a_thinned_list_of_outcomes_serves_many_subjects(monkeypatch, few_states):
    """Forty runs of 10 people die as one run of 400 does."""
    monkeypatch.setattr("insh_mpi.estimators.process.outcomes._FEW_STATES", few_states)
    when = np.arange(1, 11) / 3
    prior = {"rate": lognormal(1, 0.3)}
    model = {"reactions": ["S -> I"], "rates": lambda S, rate: rate * S, "initial": {"S": 10, "I": 0}, "observe": "I"}
    pooled = {"family": "event_counts", "population": 400, "mean": lambda time, rate: -np.expm1(-rate * time)}
    truth = evaluate(Study(model=pooled, prior=prior, design=free_times(10)), when)
    assert_covers(
        evaluate(Study(model=model, prior=prior, design=free_times(10, subjects=40)), when), truth.utility, 0.03
    )


def test_data_too_rich_for_the_nodes_get_normal_posteriors(monkeypatch):
    monkeypatch.setattr("insh_mpi.estimators.process.chain_sum._MOST_NODES", 32)
    estimate = evaluate(arrivals(5000), [2])
    assert "to be normal" in estimate.warnings[0]
    # The Fisher information in the log of the inflow is the expected total count, whose log has this mean.
    assert estimate.utility == pytest.approx(0.5 * np.log(0.4**2 * 5000 * 8 * -np.expm1(-2)), abs=0.005)


def test_a_tree_that_is_thinned_at_every_level_varies_little():
    problem = checked(sirs(free_times(3), detection=0.8))
    design = np.linspace(0.2, 4, 20)[:, None]
    few, many = (
        [Scoring(CHAIN_SUM, size, 16).build(problem, 20, np.random.default_rng(k)).score(design).utility for k in seeds]
        for size, seeds in ((64, range(12)), (4096, [0]))
    )
    assert np.std(few) < 0.03
    assert np.mean(few) == pytest.approx(many[0], abs=3 * np.std(few) / 12**0.5)


def arrivals(subjects=1):
    model = {"reactions": ["-> X", "X ->"], "rates": lambda X, inflow: (inflow, X), "initial": {"X": 0}, "observe": "X"}
    return Study(model=model, prior={"inflow": lognormal(8, 0.4)}, design=times(1, 0.5, 2, subjects=subjects))


def poisson_gain(exposure):
    scores = np.linspace(-6, 6, 601)
    likelihoods = stats.poisson.pmf(np.arange(int(100 * exposure)), 8 * np.exp(0.4 * scores[:, None]) * exposure)
    return plain.gain(likelihoods, special.softmax(-0.5 * scores**2))


@pytest.mark.parametrize("subjects", [1, 12, 100])
def test_unbounded_counts_are_poisson(subjects):
    assert_covers(evaluate(arrivals(subjects), [2]), poisson_gain(subjects * -np.expm1(-2)), 0.01)


def test_the_probability_that_is_cut_off_goes_into_the_error(monkeypatch):
    monkeypatch.setattr(models, "_MARGIN", (-0.4, 0))
    estimate = evaluate(arrivals(), [2])
    assert "past the states that are listed" in estimate.warnings[0]
    assert 0.005 < abs(estimate.utility - poisson_gain(-np.expm1(-2))) < estimate.standard_error


@pytest.mark.parametrize(("observe", "destructive"), [("S, R", False), ("I", True)])
def test_simulated_runs_follow_the_same_law(observe, destructive):
    when = np.array([0.4, 1.5])
    problem = checked(sirs(free_times(2), observe=observe.split(", "), detection=0.7, destructive=destructive))
    draws = problem.prior.centre[np.zeros(20_000, int)]
    data = problem.model.run(when[:, None], draws, np.random.default_rng(1)).reshape(len(draws), -1, 2)
    parts = [table(x, observe, 0.7, values=[(2, 0.6)]) for x in (when[:, None] if destructive else [when])]
    expected = len(draws) * plain.independent(*parts)[0]
    cells = np.ravel_multi_index(data.transpose(2, 1, 0).reshape(-1, len(draws)).astype(int), [5] * data[0].size)
    counts = np.bincount(cells, minlength=len(expected))
    common = expected > 5
    assert not counts[expected == 0].any()
    assert stats.chi2.sf(((counts - expected)[common] ** 2 / expected[common]).sum(), common.sum()) > 0.001


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_the_total_and_every_expectation(seed):
    masses = np.random.default_rng(seed).dirichlet(np.full(200, 0.3))
    mean = np.zeros(200)
    for offset in (np.arange(2000) + 0.5) / 2000:
        rows, kept, _ = thinned(masses, 20, offset)
        assert len(rows) <= 20
        assert kept.sum() == pytest.approx(1)
        mean[rows] += kept / 2000
    np.testing.assert_allclose(mean, masses, atol=1e-4)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("name", EXACT)
def test_known_gains(name):
    known = EXACT[name]
    assert evaluate(known.study(), known.design).utility == pytest.approx(known.gain, abs=known.tolerance)
