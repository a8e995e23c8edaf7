"""What the package does for itself, to spare slow imports or calls, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.stats import binom, qmc

from insh_mpi.arrays import isotonic
from insh_mpi.model.counts import binomial_quantile
from insh_mpi.quasi_random import _sobol_integers


@pytest.mark.parametrize(("count", "dimensions"), [(1, 1), (2, 3), (2**17, 5), (4096, 64)])
def test_the_points_are_scipys(count, dimensions):
    theirs = qmc.Sobol(dimensions, bits=30, rng=np.random.default_rng(0)).random(count)
    assert np.array_equal(_sobol_integers(count, dimensions) / 2**30, theirs)


@pytest.mark.parametrize("seed", range(5))
def test_isotonic_regression_is_scipys(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=40).cumsum(), 10 ** rng.uniform(-12, 0, 40)
    assert isotonic(values, weights) == pytest.approx(isotonic_regression(values, weights=weights).x, abs=1e-9)


@pytest.mark.parametrize("most", [1, 7, 100, 101])
def test_binomial_quantiles_are_scipys(most):
    rng = np.random.default_rng(most)
    levels, trials = rng.random(5000), rng.integers(most + 1, size=5000).astype(float)
    chances = np.r_[1e-30, 1 - 2**-53, 0.5, rng.beta(0.3, 0.3, 4997)]
    assert np.array_equal(binomial_quantile(levels, trials, chances), binom.ppf(levels, trials, chances))
