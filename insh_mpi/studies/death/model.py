"""The Markovian death model of Cook, Gibson and Gilligan (2008), as in Price et al. (2018)."""

import numpy as np


def fraction_infected(time: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return -np.expm1(-rate * time)
