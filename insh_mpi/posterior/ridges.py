"""Choosing the chart in which a design's posteriors are nearest to normal."""

import numpy as np

from ..arrays import Floats, row_sums
from ..model.model import Model
from ..model.prior import Prior
from .chart import Chart
from .fisher_scoring import with_unit_prior
from .linearise import Stencil

_PINNED_DOWN = 0.3  # posterior variance as a share of the prior's
_TRIALS = 8
_CLEARLY = 0.5  # squared noise sds by which the latent coordinates must be straighter, since they lack the bounds


def straightest_chart(model: Model, prior: Prior, design: Floats, latent: Floats, first: int) -> Chart:
    """`latent` are a few true parameters, and the coordinates from `first` on vary."""
    flat = prior.bounded & (np.arange(prior.size) >= first) & model.has_derivatives
    if not flat.any():
        return Chart(prior, flat)
    roots = Stencil(prior, latent, first).linearise(model, design).roots
    variances = np.diagonal(np.linalg.inv(with_unit_prior(roots)), axis1=1, axis2=2)
    pinned = flat.copy()
    pinned[first:] &= np.median(variances, axis=0) < _PINNED_DOWN
    others = [x for x in (np.zeros_like(flat), flat) if (x != pinned).any()]
    charts = [Chart(prior, x) for x in (pinned, *others)]
    bends = np.array([_bend(model, chart, design, latent, first) for chart in charts])
    bends[1:] += _CLEARLY
    return charts[bends.argmin()]


def _bend(model: Model, chart: Chart, design: Floats, latent: Floats, first: int) -> float:
    """How far the model strays from its tangent across a posterior, typically."""
    reach = chart.search_reach[first:]
    centres = chart.from_latent(latent)
    centres[:, first:] = np.clip(centres[:, first:], -reach, reach)
    state, roots, _ = Stencil(chart, centres, first).linearise(model, design)
    normal = np.random.default_rng(0).standard_normal((len(latent), _TRIALS, len(reach)))
    points = np.repeat(centres[:, None], _TRIALS, axis=1)
    offsets = normal @ np.linalg.inv(np.linalg.cholesky(with_unit_prior(roots)))
    points[..., first:] = np.clip(points[..., first:] + offsets, -reach, reach)
    moved = model.state(design, chart.at(points.reshape(-1, chart.size))).reshape(len(state), *points.shape[:2], -1)
    changes = model.likelihood_at(design).in_noise_sds(state[:, :, None], moved - state[:, :, None])
    tangent = (points - centres[:, None])[..., first:] @ roots
    strays = row_sums((np.moveaxis(changes, 0, 2).reshape(tangent.shape) - tangent) ** 2)
    return float(np.median(np.nan_to_num(strays)))
