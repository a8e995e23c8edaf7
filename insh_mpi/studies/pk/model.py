"""One compartment with first-order absorption, as in Price et al. (2018)."""

import numpy as np

DOSE = 400


def concentration(time: np.ndarray, ke: np.ndarray, ka: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """DOSE × ka / (volume × (ka - ke)) × (exp(-ke × time) - exp(-ka × time)), safe where ka equals ke."""
    difference = np.maximum(np.abs(ka - ke), 1e-100)
    return -DOSE * ka / (volume * difference) * np.exp(-np.minimum(ka, ke) * time) * np.expm1(-difference * time)
