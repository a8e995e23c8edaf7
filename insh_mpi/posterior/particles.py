"""Sequential Monte Carlo on a standard normal prior (Chopin 2002; Del Moral, Doucet and Jasra 2006).

Data only change the weights, until too few particles count. Their likelihood is then switched on by degrees, so precise
data and separate modes do no harm. Between degrees the particles are resampled, and moved: by `quick_moves.py` for one
result after another, or by `sure_moves.py` for all results at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, row_sums, stratified
from ..model.fitted.mixture import Mixture

LogTerms = Callable[[Floats], Floats]  # from points to (term, point): the parts of their log-likelihood

_BISECTIONS = 3
_ROWS_A_NUMBER = 6  # that a mixture has


class Particles(NamedTuple):
    points: Floats  # (particle, coordinate)
    terms: Floats  # (term, particle)
    weights: Floats  # which add up to 1
    log_evidence: float = 0.0
    is_stuck: bool = False  # their last move left them much as they were

    def resampled(self, count: int, rng: np.random.Generator) -> "Particles":
        rows = stratified(self.weights, count, rng)
        return self._replace(points=self.points[rows], terms=self.terms[:, rows], weights=np.full(count, 1 / count))

    def heights(self, power: float = 1.0) -> Floats:
        """The log density, up to a constant, with the last term at this power."""
        return self.terms[:-1].sum(axis=0) + power * self.terms[-1] - 0.5 * row_sums(self.points**2)

    def reweighted(self, power: float) -> "Particles":
        """By the last term, which some particle must find possible."""
        fits = np.where(self.weights > 0, self.terms[-1], -np.inf)
        top = fits.max()
        weights = self.weights * np.exp(power * (fits - top))
        total = weights.sum()
        return self._replace(weights=weights / total, log_evidence=self.log_evidence + power * top + math.log(total))

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights)


class Tempering(NamedTuple):
    particles: int  # that any resampling leaves
    kept_share: float  # of them, as effective ones, below which they move
    most_degrees: int


Move = Callable[[Particles, float], Particles]  # Metropolis steps, with the last term at this power


def tempered(particles: Particles, move: Move, tempering: Tempering, rng: np.random.Generator) -> Particles:
    """The weights do not hold the last term yet, and afterwards they do."""
    count = tempering.particles
    wanted = tempering.kept_share * count
    power = 0.0
    for _ in range(tempering.most_degrees):
        whole = particles.reweighted(1 - power)
        if whole.effective_size >= wanted:
            return whole
        step = _longest_step(particles, 1 - power, wanted)
        power = min(power + step, 1 - 1e-15)
        particles = move(particles.reweighted(step).resampled(count, rng), power)
    return move(particles.reweighted(1 - power).resampled(count, rng), 1)._replace(is_stuck=True)


def _longest_step(particles: Particles, step: float, wanted: float) -> float:
    """Of the power, that keeps so many effective particles, or most of those that find the data possible."""
    wanted = min(wanted, 0.8 * particles.reweighted(1e-300).effective_size)
    if particles.reweighted(step).effective_size >= wanted:
        return step
    while particles.reweighted(step).effective_size < wanted:
        step /= 4
    ratio = 4.0
    for _ in range(_BISECTIONS):
        ratio **= 0.5
        if particles.reweighted(ratio * step).effective_size >= wanted:
            step *= ratio
    return step


def fitted_mixture(points: Floats, rng: np.random.Generator, most: int, steps: int) -> Mixture:
    """With as many normals as the points can bear, up to `most`."""
    centre = points.mean(axis=0)
    sds = points.std(axis=0) + 1e-12
    points = (points - centre) / sds
    ones = np.ones(len(points))
    fit = Mixture.from_shares(points, ones[None])
    if (count := min(most, len(points) // (_ROWS_A_NUMBER * (fit.parameters + 1)))) > 1:
        fit = Mixture.scattered(points, ones, count, rng).improved(points, ones, steps)
    return Mixture(fit.weights, centre + sds * fit.means, sds[:, None] * fit.roots)


def largest_correlation(first: Floats, second: Floats) -> float:
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0) + 1e-300
    return float(np.clip((first * second).sum(axis=0) / sizes, 0, 0.999).max())
