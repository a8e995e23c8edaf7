"""Mixtures of normals: fitted by EM, and used as a map from independent normal scores."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, blocks, row_sums

_MAX_STEPS = 150
_SETTLED = 1e-4  # nats a row that a step must gain
_LEAST_VARIANCE = 1e-12  # a fit often holds columns that are functions of each other
_FAR = 8.0


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Floats
    means: Floats  # (component, column)
    roots: Floats  # of the covariances, lower triangular

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def parameters(self) -> int:
        size = self.means.shape[1]
        return len(self) * (1 + size * (size + 3) // 2) - 1

    @staticmethod
    def from_shares(points: Floats, shares: Floats) -> "Mixture":
        """`shares`, (component, row), add up to the number of rows. A component with too few of them is dropped."""
        size = points.shape[1]
        counts = row_sums(shares)
        shares = shares[counts >= min(size + 2, counts.max())]
        counts = row_sums(shares)
        means = shares @ points / counts[:, None]
        columns = np.ascontiguousarray(points.T)
        covariances = np.empty((len(means), size, size))
        for k, (mean, own) in enumerate(zip(means, shares, strict=True)):  # singly, so that they stay in cache
            offsets = columns - mean[:, None]
            covariances[k] = (offsets * own) @ offsets.T / counts[k]
        # A little of the others' spread keeps a small component from collapsing onto a few rows.
        pooled = np.exp(counts @ np.log(np.einsum("kii->ki", covariances) + _LEAST_VARIANCE) / counts.sum())
        extra = _LEAST_VARIANCE + (len(counts) > 1) * pooled / counts[:, None] ** 2
        return Mixture(counts / counts.sum(), means, np.linalg.cholesky(covariances + extra[..., None] * np.eye(size)))

    def widened(self, ratio: float) -> "Mixture":
        return Mixture(self.weights, self.means, ratio * self.roots)

    def beside(self, other: "Mixture", share: float) -> "Mixture":
        """With the other's components too, which get this share."""
        weights = np.r_[(1 - share) * self.weights, share * other.weights]
        return Mixture(weights, np.vstack([self.means, other.means]), np.vstack([self.roots, other.roots]))

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(count, self.weights / self.weights.sum())
        parts = zip(counts.tolist(), self.means, self.roots, strict=True)
        points = np.vstack([mean + rng.standard_normal((own, len(mean))) @ root.T for own, mean, root in parts])
        return points.take(rng.permutation(count), axis=0)

    def whitened(self, points: Floats) -> Floats:
        """(component, row, column)."""
        return (points - self.means[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)

    def shares(self, points: Floats) -> tuple[Floats, Floats]:
        """Each component's share in each row, and the rows' log densities."""
        scales = np.log(self.weights) - row_sums(np.log(np.einsum("kii->ki", self.roots)))
        columns = np.ascontiguousarray(points.T)
        logs = np.empty((len(self), len(points)))
        for own, mean, inverse in zip(logs, self.means, np.linalg.inv(self.roots), strict=True):
            scores = inverse @ (columns - mean[:, None])
            np.einsum("cr,cr->r", scores, scores, out=own)
        logs *= -0.5
        logs += scales[:, None]
        top = logs.max(axis=0)
        logs -= top
        shares = np.exp(np.maximum(logs, -200, out=logs), out=logs)
        totals = shares.sum(axis=0)
        shares /= totals
        return shares, top + np.log(totals) - 0.5 * points.shape[1] * math.log(2 * math.pi)

    def improved(self, points: Floats, weights: Floats, steps: int = _MAX_STEPS) -> "Mixture":
        mixture = self
        before = -np.inf
        for _ in blocks(steps, 1):
            shares, logs = mixture.shares(points)
            height = float(np.average(logs, weights=weights))
            mixture = Mixture.from_shares(points, shares * weights)
            if height - before < _SETTLED:
                break
            before = height
        return mixture

    def halved(self, points: Floats, weights: Floats) -> "Mixture":
        """Each component cut across the direction of least kurtosis, where two modes are likeliest to hide."""
        shares = self.shares(points)[0] * weights
        whitened = self.whitened(points)
        moments = (whitened * (shares * row_sums(whitened**2))[..., None]).swapaxes(1, 2) @ whitened
        beyond = (whitened @ np.linalg.eigh(moments)[1][..., :1])[..., 0] > 0
        return Mixture.from_shares(points, np.vstack([shares * beyond, shares * ~beyond]))

    @staticmethod
    def scattered(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> "Mixture":
        """Around rows that lie far apart, as k-means++ starts."""
        distances = np.empty((count, len(points)))
        probabilities = weights
        for k in range(count):
            centre = points[rng.choice(len(points), p=probabilities / probabilities.sum())]
            distances[k] = row_sums((points - centre) ** 2)
            probabilities = weights * distances[: k + 1].min(axis=0) + 1e-300
        return Mixture.from_shares(points, (distances.argmin(axis=0) == np.arange(count)[:, None]) * weights)


@dataclass(frozen=True, eq=False)
class Transport:
    """The mixture as a map. Each component belongs to two levels: see `kernels/mixture_kernel.py`."""

    mixture: Mixture
    labels: Ints  # (component, 2)
    split: int

    def _run(self, given: Floats, levels: Ints, uniforms: Floats, from_scores: bool) -> tuple[Floats, Floats]:
        from ...kernels.mixture_kernel import transport

        mixture = self.mixture
        given = np.array(given, order="C")
        uniforms = np.array(uniforms)
        arrays = [np.array(x, order="C") for x in (np.log(mixture.weights), mixture.means, mixture.roots, self.labels)]
        out = np.empty((len(given), given.shape[1] + 1))
        work = np.empty((4 + given.shape[1], len(mixture)))
        for part in blocks(len(given), 1 + 2**18 // work.size):
            transport(given[part], levels[part], uniforms[part], from_scores, self.split, *arrays, work, out[part])
        return out[:, :-1], out[:, -1]

    def points(self, scores: Floats, levels: Ints, uniforms: Floats) -> tuple[Floats, Floats]:
        """And the probability of the second level, which is drawn in place where it is -1."""
        if len(self.mixture) > 1:
            return self._run(scores, levels, uniforms, True)
        return self.mixture.means + scores @ self.mixture.roots[0].T, np.ones(len(scores))

    def scores(self, points: Floats, levels: Ints) -> tuple[Floats, Floats]:
        if len(self.mixture) == 1:
            return self.mixture.whitened(points)[0], np.ones(len(points))
        tails, probabilities = self._run(points, levels, np.zeros(len(points)), False)
        return np.clip(np.sign(tails) * special.ndtri(np.abs(tails)), -_FAR, _FAR), probabilities
