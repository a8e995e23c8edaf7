"""Logistic regression in four factors, from Overstall and Woods (2017), as in Price et al. (2018)."""

import numpy as np
from numpy import ndarray as Array


def probability(
    x1: Array, x2: Array, x3: Array, x4: Array, b0: Array, b1: Array, b2: Array, b3: Array, b4: Array
) -> Array:
    return 1 / (1 + np.exp(-(b0 + b1 * x1 + b2 * x2 + b3 * x3 + b4 * x4)))
