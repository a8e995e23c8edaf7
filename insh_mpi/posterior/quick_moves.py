"""Moves that take milliseconds, for particles that take in one result after another."""

import math

import numpy as np

from ..arrays import Floats, blocks
from .particles import LogTerms, Particles, Tempering, fitted_mixture, largest_correlation, tempered

_KEPT_SHARE = 0.5
_MOST_DEGREES = 80
_MOVED = 0.4  # correlation of the places before and after
_USUAL_SWEEPS = 6  # after which it is enough to have moved within each mode
_MOST_SWEEPS = 40
_STUCK = 0.7  # correlation of the log densities before and after
_GOOD_ACCEPTANCE = 0.25  # of independent proposals, which then need no other kind
_MOST_COMPONENTS = 8
_FITTED_ROWS = 512
_FITTING_STEPS = 3
_WIDE_SHARE = 0.1


def assimilated(particles: Particles, log_terms: LogTerms, count: int, rng: np.random.Generator) -> Particles:
    """With the last term in their weights. Any resampling leaves `count` of them."""
    tempering = Tempering(count, _KEPT_SHARE, _MOST_DEGREES)
    return tempered(particles, lambda some, power: _moved(some, log_terms, power, rng), tempering, rng)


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
