"""Moves for a posterior that a whole search will rest on, which mix well in many dimensions too.

Their Metropolis steps leave a mixture of normals unchanged, which is fitted to the other half of the particles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, blocks
from ..model.fitted.mixture import Mixture
from .particles import Particles, Tempering, fitted_mixture, largest_correlation, tempered

_MOST_DEGREES = 400
_MOST_SWEEPS = 40
_MOST_COMPONENTS = 8
_FITTING_STEPS = 8
_WIDE_SHARE = 0.125
_WIDENING = 2.0  # a wider copy of each normal covers the tails
_WHOLE_SHARE = 0.2  # of one wide normal, without which the particles lag behind a posterior that moves far
_WANTED_ACCEPTANCE = 0.3
_TO_MODES = 0.3  # share of the jumps


class Effort(NamedTuple):
    particles: int
    kept_share: float  # of them, as effective draws, from one degree to the next
    correlation: float  # of their places before and after moving, below which they have moved enough
    snapshots: int  # of the particles at the end


class Sampler:
    def __init__(self, log_likelihood: Callable[[Floats], Floats], start: Floats, rng: np.random.Generator) -> None:
        self._log_likelihood = log_likelihood
        self._rng = rng
        self.start = Particles(start, log_likelihood(start)[None], np.full(len(start), 1 / len(start)))
        self._stride = 1.0

    def sample(self, effort: Effort, modes: Mixture | None) -> tuple[Floats, float]:
        """The draws, and their effective sample size.

        Some of the first particles must have a likelihood above 0. At the end, they also jump to any `modes`.
        """
        count = len(self.start.points)

        def move(particles: Particles, power: float) -> Particles:
            return self._moved(particles, power, effort.correlation, None)[0]

        particles = tempered(self.start, move, Tempering(count, effort.kept_share, _MOST_DEGREES), self._rng)
        particles, _ = self._moved(particles.resampled(count, self._rng), 1, effort.correlation, modes)
        snapshots = []
        correlations = []
        for _ in range(effort.snapshots):
            particles, correlation = self._moved(particles, 1, effort.correlation / 2, modes)
            correlations.append(correlation)
            snapshots.append(particles.points)
        correlation = float(np.mean(correlations))
        points = np.concatenate(snapshots)
        return points, len(points) * (1 - correlation) / (1 + correlation)

    def _moved(
        self, particles: Particles, power: float, enough: float, modes: Mixture | None
    ) -> tuple[Particles, float]:
        """And the correlation that is left."""
        points = particles.points.copy()
        fits = particles.terms[0].copy()
        halves = list(blocks(len(points), (len(points) + 1) // 2))
        kernels = [_Kernel(points[half], modes, self._rng) for half in halves[::-1]]
        start = np.column_stack([points, fits])
        for _ in blocks(_MOST_SWEEPS, 1):
            steps = [x.proposed(points[half], self._stride) for x, half in zip(kernels, halves, strict=True)]
            new, log_ratios, local = map(np.concatenate, zip(*steps, strict=True))
            new_fits = self._log_likelihood(new)
            log_ratios += power * (new_fits - fits) - 0.5 * (new**2 - points**2).sum(axis=1)
            accepted = -self._rng.exponential(size=len(new)) < log_ratios
            points[accepted] = new[accepted]
            fits[accepted] = new_fits[accepted]
            self._stride = min(1.0, self._stride * np.exp(2 * (accepted[local].mean() - _WANTED_ACCEPTANCE)))
            if (correlation := largest_correlation(start, np.column_stack([points, fits]))) < enough:
                break
        return particles._replace(points=points, terms=fits[None]), correlation


class _Kernel:
    def __init__(self, others: Floats, modes: Mixture | None, rng: np.random.Generator) -> None:
        self._rng = rng
        fit = fitted_mixture(others, rng, _MOST_COMPONENTS, _FITTING_STEPS)
        if modes is not None:
            fit = fit.beside(modes, _TO_MODES)
        whole = fitted_mixture(others, rng, 1, 0).widened(1 + others.shape[1] ** -0.5)
        self._mixture = fit.beside(fit.widened(_WIDENING), _WIDE_SHARE).beside(whole, _WHOLE_SHARE)

    def proposed(self, points: Floats, stride: float) -> tuple[Floats, Floats, Flags]:
        """New points, the log of the proposal's ratio, and which stayed in their own normal rather than jumped."""
        mixture = self._mixture
        rng = self._rng
        shares, before = mixture.shares(points)
        local = rng.random(len(points)) < (0.2 if stride == 1 else 0.7)
        probabilities = np.where(local, shares, mixture.weights[:, None])
        chosen = (probabilities.cumsum(axis=0)[:-1] < rng.random(len(points))).sum(axis=0)
        strides = np.where(local, stride, 1.0)[:, None]
        moved = rng.standard_normal(points.shape)
        for k, (mean, root) in enumerate(zip(mixture.means, mixture.roots, strict=True)):
            own = chosen == k
            kept = np.sqrt(1 - strides[own] ** 2) * (points[own] - mean)
            moved[own] = mean + kept + strides[own] * moved[own] @ root.T
        return moved, before - mixture.shares(moved)[1], local
