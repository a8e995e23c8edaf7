"""The modes of the posterior of earlier data. A far one with little mass, which particles lose, can double an sd."""

import numpy as np
from scipy import special

from ..arrays import Floats, blocks, row_sums
from ..model.earlier_data import EarlierData
from ..model.fitted.mixture import Mixture
from ..model.prior import LATENT_STEP
from ..quasi_random import normals
from ..study.study import CheckedStudy
from .modes import with_unit_prior

_STARTS = {False: 128, True: 32}  # by whether the model is costly
_WIDENING = 2.0  # of the prior, for the starts
_MOST_STEPS, _LONGEST_STEP, _CONVERGED, _REACH = 30, 1.5, 0.05, 6.0
_MOST_PARAMETERS, _MOST_MODES = 20, 8
_SAME_MODE = 9.0  # squared distance, in posterior sds
_LEAST_SHARE = 1e-5


def distant_modes(study: CheckedStudy, earlier: EarlierData, rng: np.random.Generator) -> Mixture | None:
    """Equal normals around them, in the standard normal numbers behind the prior. None unless there are several."""
    size = study.prior.size
    if not study.model.has_derivatives or size > _MOST_PARAMETERS:
        return None
    with np.errstate(all="ignore"):
        modes, precisions, heights = _climbed(
            study, earlier, _WIDENING * normals(_STARTS[study.model.is_costly], size, rng, True)
        )
    shares, kept = special.softmax(np.maximum(heights - 0.5 * np.linalg.slogdet(precisions)[1], -1e300)), list[int]()
    for k in np.argsort(-heights).tolist():
        apart = (modes[k] - modes[j] for j in kept)
        if shares[k] > _LEAST_SHARE * shares.max() and all(
            x @ precisions[j] @ x > _SAME_MODE for x, j in zip(apart, kept, strict=True)
        ):
            kept.append(k)
    kept = kept[:_MOST_MODES]
    if len(kept) < 2:
        return None
    return Mixture(np.full(len(kept), 1 / len(kept)), modes[kept], np.linalg.cholesky(np.linalg.inv(precisions[kept])))


def _climbed(study: CheckedStudy, earlier: EarlierData, starts: Floats) -> tuple[Floats, Floats, Floats]:
    """By Fisher scoring. Discrete coordinates keep their start."""
    (count, size), prior = starts.shape, study.prior
    smooth = np.arange(size) >= prior.discrete
    stencil, steps, active = (
        np.vstack([np.zeros(size), LATENT_STEP * np.diag(smooth)]),
        np.zeros_like(starts),
        np.arange(count),
    )
    best, heights, precisions = starts.copy(), np.full(count, -np.inf), np.tile(np.eye(size), (count, 1, 1))
    for _ in blocks(_MOST_STEPS, 1):
        trial = np.clip(best[active] + steps[active], -_REACH, _REACH)
        draws = prior.draws((trial + stencil[:, None]).reshape(-1, size), smooth=True)
        fits, roots, residuals = earlier.linearised(draws, len(trial), LATENT_STEP)
        height = fits - 0.5 * row_sums(trial**2)
        rose = (height > heights[active]) & (np.abs(roots).max(axis=(1, 2)) < 1e100)
        moved = active[rose]
        steps[active[~rose]] /= 3
        best[moved], heights[moved], precisions[moved] = trial[rose], height[rose], with_unit_prior(roots[rose])
        pull = roots[rose] @ residuals[rose, :, None] - (trial[rose] * smooth)[..., None]
        step = np.linalg.solve(precisions[moved], pull)[..., 0]
        steps[moved] = step * np.minimum(1, _LONGEST_STEP / np.linalg.norm(step, axis=1, keepdims=True))
        active = active[np.einsum("ip,ipq,iq->i", steps[active], precisions[active], steps[active]) > _CONVERGED]
        if not len(active):
            break
    return best, precisions, heights
