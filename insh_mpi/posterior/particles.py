"""A posterior that takes in one result after another, by resample-move particles (Chopin 2002).

The prior is standard normal. A result only changes the weights, until too few particles count. Its likelihood is then
switched on by degrees, between which they are resampled and take Metropolis steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, blocks, row_sums, stratified
from ..model.fitted.mixture import Mixture
from .tempering import largest_correlation

LogTerms = Callable[[Floats], Floats]  # from points to (term, point): the parts of their log-likelihood

_KEPT_SHARE = 0.5  # of the particles, as effective ones, below which they move
_MOST_DEGREES = 80
_BISECTIONS = 3
_MOVED = 0.4  # correlation of the places before and after
_USUAL_SWEEPS = 6  # after which it is enough to have moved within each mode
_MOST_SWEEPS = 40
_STUCK = 0.7  # correlation of the log densities before and after
_GOOD_ACCEPTANCE = 0.25  # of independent proposals, which then need no other kind
_MOST_COMPONENTS = 8
_ROWS_A_NUMBER = 6  # that a mixture has
_FITTED_ROWS = 512
_FITTING_STEPS = 3
_WIDE_SHARE = 0.1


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


def assimilated(particles: Particles, log_terms: LogTerms, count: int, rng: np.random.Generator) -> Particles:
    """The weights do not hold the last term yet, and afterwards they do. Any resampling leaves `count` particles."""
    power = 0.0
    for _ in range(_MOST_DEGREES):
        whole = particles.reweighted(1 - power)
        if whole.effective_size >= _KEPT_SHARE * count:
            return whole
        step = _longest_step(particles, 1 - power, _KEPT_SHARE * count)
        power = min(power + step, 1 - 1e-15)
        particles = _moved(particles.reweighted(step).resampled(count, rng), log_terms, power, rng)
    return _moved(particles.reweighted(1 - power).resampled(count, rng), log_terms, 1, rng)._replace(is_stuck=True)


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


class _Independent:
    """Proposals from a mixture, which carry particles between modes. A wide normal covers its tails."""

    def __init__(self, others: Floats, rng: np.random.Generator) -> None:
        size = others.shape[1]
        others = others[:: max(1, len(others) // max(_FITTED_ROWS, 8 * size**2))]
        fit = fitted_mixture(others, rng, _MOST_COMPONENTS, _FITTING_STEPS)
        whole = fitted_mixture(others, rng, 1, 0)
        self._mixture = fit.widened(1 + 0.2 / size**0.5).beside(whole.widened(1 + 1 / size**0.5), _WIDE_SHARE)

    def proposed(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """And the log of the proposal's ratio."""
        new = self._mixture.sample(len(points), rng)
        return new, self._mixture.shares(points)[1] - self._mixture.shares(new)[1]


def _by_differences(points: Floats, others: Floats, rng: np.random.Generator) -> Floats:
    """Differential evolution (ter Braak 2006). A whole difference hops between modes that are alike."""
    count, size = points.shape
    first, second = rng.integers(len(others), size=(2, count))
    scales = np.exp(np.minimum(0, 0.8 - (4 + math.log(size) / 2) * rng.random((count, 1))))
    steps = scales * (others[first] - others[second])
    steps *= (rng.random((count, size)) < 0.5) | (rng.random((count, 1)) < 0.6)
    # Copies of a few particles have no differences to go by.
    flat = np.flatnonzero(~steps.any(axis=1))
    steps[flat] = 1e-6 ** rng.random((len(flat), 1)) * rng.standard_normal((len(flat), size))
    return points + steps


def _moved(particles: Particles, log_terms: LogTerms, power: float, rng: np.random.Generator) -> Particles:
    """Each half's proposals come from the other half, so that no particle shapes its own."""
    start = particles.points
    points = start.copy()
    terms = particles.terms.copy()
    first_heights = particles.heights(power)
    heights = first_heights.copy()
    halves = list(blocks(len(points), len(points) // 2))
    kernels = [_Independent(start[half], rng) for half in halves[::-1]]
    acceptance = 1.0
    for sweep in range(_MOST_SWEEPS):
        is_independent = acceptance > _GOOD_ACCEPTANCE or sweep % 4 == 0
        log_ratios = np.zeros(len(points))
        new = np.empty_like(points)
        for half, other, kernel in zip(halves, halves[::-1], kernels, strict=True):
            if is_independent:
                new[half], log_ratios[half] = kernel.proposed(points[half], rng)
            else:
                new[half] = _by_differences(points[half], start[other], rng)
        proposals = particles._replace(points=new, terms=log_terms(new))
        new_heights = proposals.heights(power)
        accepted = np.flatnonzero(-rng.exponential(size=len(points)) < log_ratios + new_heights - heights)
        points[accepted] = new[accepted]
        terms[:, accepted] = proposals.terms[:, accepted]
        heights[accepted] = new_heights[accepted]
        if is_independent:
            acceptance = len(accepted) / len(points)
        memory = largest_correlation(first_heights[:, None], heights[:, None])
        if memory < _MOVED and (sweep + 1 >= _USUAL_SWEEPS or largest_correlation(start, points) < _MOVED):
            break
    return particles._replace(points=points, terms=terms, is_stuck=memory > _STUCK)
