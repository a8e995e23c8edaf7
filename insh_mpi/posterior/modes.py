"""Posterior modes of many datasets at once, by Fisher scoring in a chart's coordinates."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, blocks, row_sums
from ..model.model import Model
from .chart import Chart
from .fisher_scoring import Limits, fisher_scoring
from .linearise import Stencil
from .quadratic_fits import maximise_by_quadratics, points_a_step

_LIMITS = Limits(steps=25, converged=0.02)
_MOST_MODES = 16
_WIDENING = 1.25  # a proposal that is too narrow does far more harm than one too wide
_SAME_MODE = 4.0  # squared distance, in posterior sds
_BLOCK_VALUES = 2**17


@dataclass
class Modes:
    """(dataset, mode, ...), with any that has no share last."""

    latent: Floats
    root: Floats  # the Cholesky factor of the precision of the coordinates that vary
    shares: Floats

    def __getitem__(self, part: slice) -> "Modes":
        alive = int((self.shares[part] > 0).sum(axis=1).max())
        return Modes(self.latent[part, :alive], self.root[part, :alive], self.shares[part, :alive])

    def with_prior(self, share: float) -> "Modes":
        """Led by one more normal, as wide as the prior, which covers what the others miss."""
        free = self.root.shape[-1]
        centre = self.latent[:, :1].copy()
        centre[..., centre.shape[-1] - free :] = 0
        root = np.concatenate([np.broadcast_to(np.eye(free), self.root[:, :1].shape), self.root], axis=1)
        shares = np.hstack([np.full((len(centre), 1), share), (1 - share) * self.shares])
        return Modes(np.concatenate([centre, self.latent], axis=1), root, shares)

    def refitted(self, sample: Floats, weights: Floats, owners: Ints) -> "Modes":
        """Each normal moved to the moments of its own weighted draws, as far as their effective number justifies."""
        size = sample.shape[-1]
        weights = (weights[:, None] + 1e-100) * (owners[:, None] == np.arange(self.shares.shape[1])[:, None])
        totals = row_sums(weights)[..., None]
        weights /= totals + 1e-300
        trust = (totals > 0) / (1 + size * np.einsum("dmn,dmn->dm", weights, weights)[..., None])
        offsets = sample - np.take_along_axis(self.latent[..., -size:], owners[..., None], axis=1)
        mean = weights @ offsets
        by_coordinate = np.ascontiguousarray(offsets.swapaxes(1, 2))
        shift = trust * mean
        seen = (by_coordinate[:, None] * weights[:, :, None]) @ offsets[:, None]
        seen += (mean - shift)[..., None] * (mean - shift)[..., None, :] - mean[..., None] * mean[..., None, :]
        assumed = np.linalg.inv(self.root @ self.root.swapaxes(-1, -2))
        covariance = _WIDENING * (assumed + trust[..., None] * (seen - assumed))
        latent = self.latent.copy()
        latent[..., -size:] += shift
        return Modes(latent, np.linalg.cholesky(np.linalg.inv(covariance)), self.shares)


def find_modes(model: Model, chart: Chart, design: Floats, data: Floats, starts: Floats, first: int) -> Modes:
    """Maximise from each start, moving only the coordinates from `first` on."""
    count, tries, size = starts.shape
    flat = starts.reshape(-1, size)
    repeated = np.repeat(data, tries, axis=1)
    maximise = _by_fisher_scoring if model.has_derivatives else maximise_by_quadratics
    width = size if model.has_derivatives else points_a_step(size - first)
    parts = [
        maximise(model, chart, design, repeated[:, part], flat[part], first)
        for part in blocks(len(flat), max(64, _BLOCK_VALUES // (len(design) * width)))
    ]
    joined = map(np.concatenate, zip(*parts, strict=True))
    latent, precision, height = (x.reshape(count, tries, *x.shape[1:]) for x in joined)
    root = np.linalg.cholesky(precision)
    log_mass = np.maximum(height, -1e30) - row_sums(np.log(np.diagonal(root, axis1=-2, axis2=-1)))
    if chart.discrete:
        log_mass += row_sums(chart.at(latent.reshape(-1, size)).log_probabilities).reshape(count, tries)
    for later in range(1, tries):
        offsets = latent[:, :later] - latent[:, later, None]
        near = row_sums((offsets[..., None, first:] @ root[:, :later])[..., 0, :] ** 2) < _SAME_MODE
        log_mass[(near & ~offsets[..., : chart.discrete].any(axis=-1)).any(axis=1), later] = -np.inf
    shares = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    shares[shares < 1e-4] = 0
    order = np.arange(count)[:, None], np.argsort(-shares, axis=1, kind="stable")[:, :_MOST_MODES]
    shares = np.sqrt(shares[order])  # evened out, because the masses are only approximate
    return Modes(latent[order], root[order], shares / shares.sum(axis=1, keepdims=True))


def _by_fisher_scoring(
    model: Model, chart: Chart, design: Floats, data: Floats, starts: Floats, first: int
) -> tuple[Floats, Floats, Floats]:
    likelihood = model.likelihood_at(design)

    def linearise(rows: Ints, varied: Floats) -> tuple[Floats, Floats, Floats]:
        state, roots, _ = Stencil(chart, np.hstack([starts[rows, :first], varied]), first).linearise(model, design)
        own = data[:, rows]
        residuals = likelihood.residuals(own, state).swapaxes(0, 1).reshape(len(rows), -1)
        return likelihood.log_likelihood(own, state), roots, residuals

    found = fisher_scoring(linearise, starts[:, first:], chart.search_reach[first:], _LIMITS)
    return np.hstack([starts[:, :first], found.points]), found.precisions, found.heights
