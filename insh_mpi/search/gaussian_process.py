"""ACE's emulator: a Gaussian process in one dimension, squared exponential plus nugget."""

import numpy as np

from ..arrays import Floats

_DECAYS = np.geomspace(0.1, 3000, 16)
_NUGGETS = np.geomspace(1e-6, 30, 32)
# A few noisy values often fit a wiggly curve best by chance, and its peak is noise, so wiggles cost extra.
_SMOOTH_DECAY = 4
_WIGGLE_PENALTIES = np.log(np.maximum(_DECAYS / _SMOOTH_DECAY, 1))


def predicted_means(inputs: Floats, outputs: Floats, at: Floats) -> Floats:
    """Predictions of the standardised outputs, with decay and nugget by penalised likelihood over a grid."""
    if np.ptp(outputs) == 0:
        return np.zeros(len(at))
    scores = (outputs - outputs.mean()) / outputs.std(ddof=1)
    # One eigendecomposition for each decay serves every nugget.
    spectra, bases = np.linalg.eigh(np.exp(-_DECAYS[:, None, None] * (inputs[:, None] - inputs) ** 2))
    rotated = scores @ bases
    variances = np.maximum(spectra, 0)[:, None] + _NUGGETS[:, None]
    deviance = (np.log(variances) + rotated[:, None] ** 2 / variances).sum(axis=-1) + _WIGGLE_PENALTIES[:, None]
    decay, nugget = np.unravel_index(deviance.argmin(), deviance.shape)
    weights = bases[decay] @ (rotated[decay] / variances[decay, nugget])
    return np.exp(-_DECAYS[decay] * (at[:, None] - inputs) ** 2) @ weights
