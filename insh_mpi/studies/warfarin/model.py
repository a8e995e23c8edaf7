"""One compartment with first-order absorption, after a single oral dose."""

import numpy as np
from numpy import ndarray as Array


def concentration(time: Array, dose: Array, cl: Array, v: Array, ka: Array) -> Array:
    k = cl / v
    return dose * ka / (v * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))
