"""The modes of the posterior of earlier data. A far one with little mass, which particles lose, can double an sd."""

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, row_sums
from ..model.earlier_data import EarlierData
from ..model.fitted.mixture import Mixture
from ..model.prior import LATENT_STEP
from ..problem.problem import Problem
from ..quasi_random import normals
from .fisher_scoring import Limits, fisher_scoring

_STARTS = {False: 128, True: 32}  # by whether the likelihood is costly
_WIDENING = 2.0  # of the prior, for the starts
_LIMITS = Limits(steps=30, converged=0.05, longest=1.5)
_REACH = 6.0
_MOST_PARAMETERS = 20
_MOST_MODES = 8
_SAME_MODE = 9.0  # squared distance, in posterior sds
_LEAST_SHARE = 1e-5


def distant_modes(problem: Problem, earlier: EarlierData, rng: np.random.Generator) -> Mixture | None:
    """Equal normals around them, in the standard normal numbers behind the prior. None unless there are several."""
    size = problem.prior.size
    if not problem.model.has_derivatives or size > _MOST_PARAMETERS:
        return None
    starts = _WIDENING * normals(_STARTS[earlier.is_costly], size, rng, quasi=True)
    with np.errstate(all="ignore"):
        modes, precisions, heights = _maxima(problem, earlier, starts)
    shares = special.softmax(np.maximum(heights - 0.5 * np.linalg.slogdet(precisions)[1], -1e300))
    kept = list[int]()
    for k in np.argsort(-heights).tolist():
        distances = ((modes[k] - modes[j]) @ precisions[j] @ (modes[k] - modes[j]) for j in kept)
        if shares[k] > _LEAST_SHARE * shares.max() and all(distance > _SAME_MODE for distance in distances):
            kept.append(k)
    kept = kept[:_MOST_MODES]
    if len(kept) < 2:
        return None
    return Mixture(np.full(len(kept), 1 / len(kept)), modes[kept], np.linalg.cholesky(np.linalg.inv(precisions[kept])))


def _maxima(problem: Problem, earlier: EarlierData, starts: Floats) -> tuple[Floats, Floats, Floats]:
    """Discrete coordinates keep their start."""
    prior = problem.prior
    first = prior.discrete
    stencil = np.vstack([np.zeros(prior.size), LATENT_STEP * np.eye(prior.size)[first:]])

    def linearise(rows: Ints, smooth: Floats) -> tuple[Floats, Floats, Floats]:
        points = np.hstack([starts[rows, :first], smooth]) + stencil[:, None]
        draws = prior.draws(points.reshape(-1, prior.size), smooth=True)
        fits, roots, residuals = earlier.linearised(draws, len(rows), LATENT_STEP)
        return np.where(np.abs(roots).max(axis=(1, 2), initial=0) < 1e100, fits, -np.inf), roots, residuals

    found = fisher_scoring(linearise, starts[:, first:], _REACH, _LIMITS)
    precisions = np.tile(np.eye(prior.size), (len(starts), 1, 1))
    precisions[:, first:, first:] = found.precisions
    heights = found.heights - 0.5 * row_sums(starts[:, :first] ** 2)
    return np.hstack([starts[:, :first], found.points]), precisions, heights
