"""Draws from one posterior, by sequential Monte Carlo on a standard normal prior (Del Moral, Doucet and Jasra 2006).

The likelihood is switched on by degrees, so precise data and separate modes do no harm. Between degrees, the particles
take Metropolis steps that leave a mixture of normals unchanged, which is fitted to the other half of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, Ints, blocks, systematic
from ..model.fitted.mixture import Mixture

_MOST_DEGREES = 400
_SHORTENING = 0.8  # of a step in the power that leaves too few effective particles
_MOST_SWEEPS = 40
_MOST_COMPONENTS = 8
_FITTING_STEPS = 8
_PARTICLES_A_NUMBER = 8
_WIDE_SHARE = 0.1
_WIDENING = 2.0  # a wider copy of each normal covers the tails
_WHOLE_SHARE = 0.2  # of one wide normal, without which the particles lag behind a posterior that moves far
_WANTED_ACCEPTANCE = 0.3
_TO_MODES = 0.3  # share of the jumps


class Effort(NamedTuple):
    particles: int
    kept_share: float  # of them, as effective draws, from one degree to the next
    correlation: float  # of their places before and after moving, below which they have moved enough
    snapshots: int  # of the particles at the end


class Particles:
    def __init__(self, log_likelihood: Callable[[Floats], Floats], start: Floats, rng: np.random.Generator) -> None:
        self._log_likelihood = log_likelihood
        self._rng = rng
        self.points = start
        self.fits = log_likelihood(start)
        self._power = 0.0
        self._stride = 1.0

    def sample(self, effort: Effort, modes: Mixture | None) -> tuple[Floats, float]:
        """The draws, and their effective sample size.

        Some of the first particles must have a likelihood above 0. At the end, they also jump to any `modes`.
        """
        for degree in range(1, _MOST_DEGREES + 1):
            self._raise_power(effort.kept_share if degree < _MOST_DEGREES else 0.0)
            self._move(effort.correlation, modes if self._power == 1 else None)
            if self._power == 1:
                break
        snapshots = []
        correlations = []
        for _ in range(effort.snapshots):
            correlations.append(self._move(effort.correlation / 2, modes))
            snapshots.append(self.points.copy())
        correlation = float(np.mean(correlations))
        points = np.concatenate(snapshots)
        return points, len(points) * (1 - correlation) / (1 + correlation)

    def _raise_power(self, kept_share: float) -> None:
        """Towards 1, as far as leaves an effective sample size 1 / Σ w² of `kept_share` of the particles."""
        alive = np.flatnonzero(self.fits > -np.inf)
        fits = self.fits[alive] - self.fits[alive].max()
        remaining = 1 - self._power
        step = remaining
        weights = special.softmax(step * fits)
        while (weights @ weights) * kept_share * len(alive) > 1:
            step *= _SHORTENING
            weights = special.softmax(step * fits)
        self._power = 1.0 if step == remaining else self._power + step  # the sum might round to just below 1
        self._resample(alive, weights)

    def _resample(self, alive: Ints, weights: Floats) -> None:
        """Systematic resampling. It keeps their order, so that copies of one particle stay in one half."""
        chosen = alive[systematic(weights, len(self.points), self._rng.random())]
        self.points = self.points[chosen]
        self.fits = self.fits[chosen]

    def _move(self, enough: float, modes: Mixture | None) -> float:
        """Returns the correlation that is left."""
        halves = list(blocks(len(self.points), len(self.points) // 2))
        kernels = [_Kernel(self.points[half], modes, self._rng) for half in halves[::-1]]
        start = np.column_stack([self.points, self.fits])
        for _ in blocks(_MOST_SWEEPS, 1):
            steps = [x.proposed(self.points[half], self._stride) for x, half in zip(kernels, halves, strict=True)]
            points, log_ratios, local = map(np.concatenate, zip(*steps, strict=True))
            fits = self._log_likelihood(points)
            log_ratios += self._power * (fits - self.fits) - 0.5 * (points**2 - self.points**2).sum(axis=1)
            accepted = -self._rng.exponential(size=len(points)) < log_ratios
            self.points[accepted] = points[accepted]
            self.fits[accepted] = fits[accepted]
            self._stride = min(1.0, self._stride * np.exp(2 * (accepted[local].mean() - _WANTED_ACCEPTANCE)))
            if (correlation := largest_correlation(start, np.column_stack([self.points, self.fits]))) < enough:
                break
        return correlation


def largest_correlation(first: Floats, second: Floats) -> float:
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0) + 1e-300
    return float(np.clip((first * second).sum(axis=0) / sizes, 0, 0.999).max())


class _Kernel:
    def __init__(self, points: Floats, modes: Mixture | None, rng: np.random.Generator) -> None:
        self._rng = rng
        self._centre = points.mean(axis=0)
        self._sds = points.std(axis=0) + 1e-12
        ones = np.ones(len(points))
        points = (points - self._centre) / self._sds
        fit = whole = Mixture.from_shares(points, ones[None])
        if (count := min(_MOST_COMPONENTS, len(points) // (_PARTICLES_A_NUMBER * (fit.parameters + 1)))) > 1:
            fit = Mixture.scattered(points, ones, count, rng).improved(points, ones, _FITTING_STEPS)
        if modes is not None:
            weights = np.r_[(1 - _TO_MODES) * fit.weights, _TO_MODES * modes.weights]
            means = (modes.means - self._centre) / self._sds
            roots = modes.roots / self._sds[:, None]
            fit = Mixture(weights, np.vstack([fit.means, means]), np.vstack([fit.roots, roots]))
        self._mixture = Mixture(
            np.r_[(1 - _WIDE_SHARE - _WHOLE_SHARE) * fit.weights, _WIDE_SHARE * fit.weights, _WHOLE_SHARE],
            np.vstack([fit.means, fit.means, whole.means]),
            np.vstack([fit.roots, _WIDENING * fit.roots, (1 + points.shape[1] ** -0.5) * whole.roots]),
        )

    def proposed(self, points: Floats, stride: float) -> tuple[Floats, Floats, Flags]:
        """New points, the log of the proposal's ratio, and which stayed in their own normal rather than jumped."""
        mixture = self._mixture
        rng = self._rng
        points = (points - self._centre) / self._sds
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
        return self._centre + self._sds * moved, before - mixture.shares(moved)[1], local
