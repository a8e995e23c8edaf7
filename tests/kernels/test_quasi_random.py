import numpy as np
import pytest
from scipy.stats import qmc

from insh_mpi.quasi_random import _sobol_integers


@pytest.mark.parametrize(("count", "dimensions"), [(1, 1), (2, 3), (2**17, 5), (4096, 64)])
def test_the_points_are_scipys(count, dimensions):
    theirs = qmc.Sobol(dimensions, bits=30, rng=np.random.default_rng(0)).random(count)
    assert np.array_equal(_sobol_integers(count, dimensions) / 2**30, theirs)
