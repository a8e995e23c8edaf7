"""The compiled kernels against plain float64 implementations, on the same numbers."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats
from support import checked, design_file, lognormal

from insh_mpi.estimators.estimator import Scoring
from insh_mpi.estimators.sums import NESTED
from insh_mpi.kernels.abc_ranges import abc_divergences
from insh_mpi.kernels.pairs import summarise_pairs
from insh_mpi.model.counts import binomial_quantile, poisson_quantile
from insh_mpi.run.evaluation import read_design


@pytest.mark.parametrize("seed", range(24))
def test_pair_sums_match_float64(seed):
    rng = np.random.default_rng(seed)
    count, width, size = rng.integers(20, 700), rng.integers(900, 2600), rng.integers(1, 30)
    rank, scale = rng.integers(1, size + 1), 10 ** rng.uniform(-1, 0.6)
    rows = scale * rng.normal(size=(count, size)) + 30
    columns = rng.normal(size=(width, rank)) @ rng.normal(size=(rank, size)) / rank**0.5 + 5
    offsets = rng.normal(size=width) - columns @ rows.mean(axis=0) - 1e4 * (seed % 2)
    marks, features = rng.normal(size=width), rng.normal(size=(width, 3)) if seed % 3 else None
    logits = rows @ columns.T + offsets
    weights = special.softmax(logits, axis=1)
    summary = summarise_pairs(rows, columns.copy(), offsets, marks, features)
    np.testing.assert_allclose(summary.log_evidence, special.logsumexp(logits, axis=1), rtol=0, atol=1e-4)
    np.testing.assert_allclose(summary.gain, special.xlogy(weights, weights).sum(1) + weights @ marks, atol=2e-4)
    np.testing.assert_allclose(summary.effective, 1 / (weights**2).sum(axis=1), rtol=1e-3)
    if features is not None:
        np.testing.assert_allclose(summary.means, weights @ features, atol=2e-4)


WIDE_PRIOR = {"prior.ka": lognormal(0.4, 0.7), "prior.ke": lognormal(0.2, 0.5), "prior.volume": lognormal(20, 0.4)}
LITTLE_NOISE = {"model.additive_sd": 1e-4, "model.proportional_sd": 1e-4}


@pytest.mark.parametrize(
    ("name", "settings"),
    [("pk-15", {}), ("pk-15", WIDE_PRIOR), ("pk-15", LITTLE_NOISE), ("logistic-6", {}), ("logistic-48", {})],
)
def test_nested_estimate_matches_a_plain_one_on_the_same_draws(name, settings):
    study = checked(name, **settings)
    design = read_design(study, design_file(name, "insh"))
    estimator = Scoring(NESTED, 1100, 900).build(study, len(design), np.random.default_rng(1))
    (data,), own, _ = estimator._datasets.simulate(design)
    inner = study.model.state(design, estimator._engines[0]._draws)

    def log_likelihood(y, state):
        if name == "pk-15":
            return (-0.5 * ((y - state[0]) / state[1]) ** 2 - np.log(state[1])).sum(axis=-1)
        return np.log(np.where(y == 1, state[0], 1 - state[0])).sum(axis=-1)

    evidence = [np.logaddexp.reduce(log_likelihood(y, inner)) - np.log(900) for y in data]
    plain = np.mean(log_likelihood(data, own) - evidence)
    assert estimator.score(design).utility == pytest.approx(plain, abs=1e-4, rel=1e-8)


def direct_abc(data, cells, tolerance):
    sds = data.std(axis=0, ddof=1)
    prior, results = np.bincount(cells) / len(cells), []
    for observed in data:
        accepted = (np.abs(data - observed)[:, sds > 0] / sds[sds > 0]).sum(axis=1) < tolerance
        posterior = np.bincount(cells[accepted], minlength=len(prior)) / accepted.sum()
        results.append((special.rel_entr(posterior, prior).sum(), accepted.sum()))
    return np.array(results).T


@pytest.mark.parametrize("seed", range(16))
def test_abc_matches_the_direct_double_loop(seed):
    rng = np.random.default_rng(seed)
    count, size = rng.choice([5, 17, 300, 1500]), rng.integers(1, 7)
    data = rng.poisson(rng.uniform(0.2, 30, size), (count, size)) + (seed % 4 == 0) * rng.random((count, size))
    if seed % 3 == 0:
        data[:, 0] = 7  # every simulation agrees
    cells, tolerance = rng.integers(12, size=count), rng.uniform(0.1, size)
    np.testing.assert_allclose(abc_divergences(data, cells, tolerance), direct_abc(data, cells, tolerance), atol=1e-10)


def test_abc_rejects_a_distance_equal_to_the_tolerance():
    data, cells = np.arange(40.0)[:, None], np.arange(40) % 4
    tolerance = 2 / data.std(ddof=1)
    assert abc_divergences(data, cells, tolerance)[1].max() == 3
    assert abc_divergences(data, cells, np.nextafter(tolerance, 1))[1].max() == 5


def test_count_quantiles_match_scipy():
    rng = np.random.default_rng(0)
    levels, rates = rng.random(4000), 10 ** rng.uniform(-8, 3.9, 4000)
    trials, chances = rng.integers(0, 3000, 4000).astype(float), special.expit(rng.normal(0, 6, 4000))
    np.testing.assert_array_equal(poisson_quantile(levels, rates), stats.poisson.ppf(levels, rates))
    np.testing.assert_array_equal(binomial_quantile(levels, trials, chances), stats.binom.ppf(levels, trials, chances))
    large = poisson_quantile(levels, np.full(4000, 2e4)) - stats.poisson.ppf(levels, 2e4)
    assert np.abs(large).max() <= 1
    assert np.mean(large != 0) < 0.001


def test_kernels_are_right_without_vector_extensions(tmp_path):
    """numba's generic target has no AVX at all, and takes the 8-lane path that AVX2 and ARM take."""
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "INSH_CACHE_DIR": str(tmp_path)}
    lanes = subprocess.check_output(
        [sys.executable, "-c", "from insh_mpi.kernels import simd; print(simd.LANES)"], env=env
    )
    assert int(lanes) == 8
    tests = [__file__, "-k", "pair_sums or abc", "-q", "-p", "no:cacheprovider"]
    subprocess.run([sys.executable, "-m", "pytest", *tests], env=env, check=True)
