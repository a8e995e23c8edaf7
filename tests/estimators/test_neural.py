"""Without a likelihood, the stated gain is a lower bound, and a close one."""

import numpy as np
import pytest
from scipy import special, stats
from support import QUADRATIC_SDS, checked, linear_gain, normal, one_factor, quadratic

from insh_mpi import Study, evaluate, find_design
from insh_mpi.estimators.abc.histogram import HISTOGRAMS
from insh_mpi.estimators.abc.mixture_head import MixtureHead
from insh_mpi.estimators.abc.summaries import pooled_subjects

SAMPLES = 2048  # a quarter of the usual number
GRID = np.linspace(-6, 6, 481)
MASSES = special.softmax(-0.5 * GRID**2)


def bound(simulate, prior, design, utility=None, samples=SAMPLES, **keys):
    study = Study(
        model={"simulate": simulate}, prior=prior, design=one_factor(len(design)) | keys, utility=utility or {}
    )
    estimate = evaluate(study, design, samples=samples)
    assert estimate.estimator == f"neural, {12 * samples:,}"
    return estimate


def assert_close_below(estimate, truth, within):
    assert truth - within < estimate.utility < truth + 3 * estimate.standard_error


def gain_on_a_grid(log_likelihood, data):
    """The mean over these datasets, for one standard normal parameter."""
    logits = np.array([log_likelihood(data, value) for value in GRID]).T + np.log(MASSES)
    posteriors = special.softmax(logits, axis=1)
    return np.mean(special.entr(MASSES).sum() - special.entr(posteriors).sum(axis=1))


@pytest.mark.parametrize(("size", "levels", "components"), [(1, [], 1), (3, [2, 3], 3), (0, [4], 2), (9, [], 2)])
def test_the_mixture_is_a_density_with_the_stated_gradient(size, levels, components):
    rng = np.random.default_rng(size)
    head = MixtureHead(size, levels, components)
    outputs = 0.3 * rng.standard_normal((head.width, 1))
    values = rng.standard_normal((size, 1))
    chosen = np.ones((len(levels), 1), int)
    density, gradient = head.log_density(outputs, values, chosen)
    moved = head.log_density(outputs + 1e-6 * np.eye(head.width), values, chosen)[0]
    np.testing.assert_allclose(gradient[:, 0], (density - moved) / 1e-6, atol=1e-4)
    count = 40_000
    points = 1.6 * rng.standard_normal((size, count))
    picks = np.reshape([rng.integers(x, size=count) for x in levels], (len(levels), count))
    proposal = stats.norm.logpdf(points, 0, 1.6).sum(axis=0) - np.log(levels).sum()
    ratios = np.exp(head.log_density(outputs.repeat(count, axis=1), points, picks)[0] - proposal)
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / count**0.5)


@pytest.mark.parametrize("noise", [1e-3, 1])
def test_a_linear_model_at_any_precision(noise):
    x = np.linspace(-1, 1, 5)
    prior = {name: normal(1, sd) for name, sd in zip("abc", QUADRATIC_SDS, strict=True)}
    estimate = bound(
        lambda x, a, b, c, rng: rng.normal(quadratic(x, a, b, c), noise), prior, x, {"interest": ["a", "c"]}
    )
    assert_close_below(estimate, linear_gain(x, noise, kept=slice(0, 3, 2)), 0.04)
    assert (estimate.even_points, estimate.even_comparison) == (None, "")


def test_information_in_the_spread_of_the_points():
    rng = np.random.default_rng(0)
    squares = np.exp(2 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)) * rng.chisquare(12, 4000)
    truth = gain_on_a_grid(lambda total, s: -12 * s - 0.5 * total * np.exp(-2 * s), squares)
    estimate = bound(lambda x, s, rng: rng.normal(0 * x, np.exp(s)), {"s": normal(0, 1)}, np.zeros(12))
    assert_close_below(estimate, truth, 0.06)


def lopsided(x, a, rng):
    """Its mean is 0 and its sd 1, whatever the parameter."""
    share = special.expit(a)
    return ((rng.random((len(a), len(x))) < share) - share) / np.sqrt(share * (1 - share)) + rng.normal(0, 0.5, a.shape)


def correlated(x, a, rng):
    first, second = rng.standard_normal((2, len(a)))
    r = np.tanh(0.5 * a[:, 0])
    return np.column_stack([first, r * first + np.sqrt(1 - r**2) * second])


def log_lopsided(data, a):
    share = special.expit(a)
    sd = np.sqrt(share * (1 - share))
    high, low = (-2 * (data - (y - share) / sd) ** 2 for y in (1, 0))
    return np.logaddexp(np.log(share) + high, np.log1p(-share) + low).sum(axis=(0, 2))


def log_correlated(data, a):
    r = np.tanh(0.5 * a)
    first, second = np.moveaxis(data, 2, 0)
    return (-0.5 * (second - r * first) ** 2 / (1 - r**2) - 0.5 * np.log(1 - r**2)).sum(axis=0)


@pytest.mark.parametrize(
    ("simulate", "log_likelihood", "points"), [(lopsided, log_lopsided, 1), (correlated, log_correlated, 2)]
)
@pytest.mark.usefixtures("values_only")
def test_subjects_tell_more_than_their_mean_and_sd(simulate, log_likelihood, points):
    rng = np.random.default_rng(0)
    truths = stats.norm.ppf((np.arange(1500) + 0.5) / 1500)[:, None]
    data = np.array([simulate(np.zeros(points), truths, rng) for _ in range(20)])
    estimate = bound(simulate, {"a": normal(0, 1)}, np.zeros(points), subjects=20)
    truth = gain_on_a_grid(log_likelihood, data)
    assert truth > 0.7
    assert_close_below(estimate, truth, 0.15)


@pytest.mark.parametrize("subjects", [2, 8, 9, 100])
def test_the_order_of_the_subjects_does_not_matter(subjects):
    rng = np.random.default_rng(subjects)
    data = rng.poisson(3, (subjects, 5, 2, 4)).astype(float)
    np.testing.assert_allclose(pooled_subjects(data), pooled_subjects(rng.permutation(data)), atol=1e-12)


def test_the_papers_abc_still_takes_the_mean_and_sd():
    def counts(x, a, rng):
        return rng.poisson(np.exp(a + x))

    design = one_factor(2) | {"subjects": 5}
    problem = checked(Study(model={"simulate": counts}, prior={"a": normal(0, 1)}, design=design))
    estimator = HISTOGRAMS.usual.with_samples(50).build(problem, 2, np.random.default_rng(0))
    means, sds = np.split(estimator.data(problem.probes[0])[0], 2, axis=1)
    assert means.shape == (50, 2)
    for whole in (5 * means, 5 * (sds**2 + means**2)):
        np.testing.assert_allclose(whole, whole.round(), atol=1e-8)


@pytest.mark.parametrize("levels", [2, 60])
@pytest.mark.usefixtures("values_only")
def test_a_choice(levels):
    values = np.linspace(-1, 1, levels)
    y = np.linspace(-6, 6, 1201)
    likelihoods = special.softmax(-0.5 * ((y - values[:, None]) / 0.7) ** 2, axis=1)
    truth = special.entr(likelihoods.mean(axis=0)).sum() - special.entr(likelihoods).sum(axis=1).mean()
    prior = {"k": {"distribution": "categorical", "values": values.tolist()}}
    assert_close_below(bound(lambda x, k, rng: rng.normal(k + x, 0.7), prior, [0], samples=1024), truth, 0.04)


def test_squared_error_and_sds_where_the_data_hide_the_sign():
    y = np.linspace(-3, 30, 1651)
    joint = MASSES[:, None] * special.softmax(-0.5 * ((y - GRID[:, None] ** 2) / 0.5) ** 2, axis=1)
    evidence = joint.sum(axis=0)
    loss = MASSES @ GRID**2 - ((np.abs(GRID) @ joint) ** 2 / evidence).sum()
    utility = {"goal": "squared_error", "quantity": lambda a: np.abs(a)}
    estimate = bound(lambda x, a, rng: rng.normal(a**2 + x, 0.5), {"a": normal(0, 1)}, [0], utility)
    assert_close_below(estimate, -loss, 0.06 * loss)
    assert estimate.sd_after["a"] == pytest.approx(np.sqrt(GRID**2 @ joint * evidence).sum(), rel=0.03)


def test_a_bound_that_is_still_rising_says_so():
    def spiral(x, a, b, rng):
        return rng.normal(np.hstack([np.sin(3 * a + b), np.cos(3 * a + b), np.sin(2 * b), np.cos(2 * b), a]), 0.01)

    estimate = bound(spiral, dict.fromkeys("ab", normal(0, 1)), [0], samples=256)
    assert any("still rising" in warning for warning in estimate.warnings)
    assert estimate.standard_error > 0.05


def test_a_costly_simulator_is_called_no_more_than_its_store_of_runs():
    calls = []

    def line(x, a, rng):
        calls.append(a)
        return rng.normal(a * x, 1)

    model = {"simulate": line, "trajectory": True, "vectorized": False}
    design = one_factor(1, 0, 2, step=0.25)
    result = find_design(
        Study(model=model, prior={"a": normal(0, 1)}, design=design, utility={"samples": 512}, search={"finalists": 2})
    )
    assert len(calls) < 7 * 512 + 300
    assert result["x"] >= 1.75
    assert result.utility == pytest.approx(0.5 * np.log1p(result["x"][0] ** 2), abs=3 * result.standard_error)
