"""The information in one measurement with known normal noise: the entropy of its result, less that of the noise."""

import functools
import math

import numpy as np
from scipy import special

from ..arrays import Floats, systematic

_OF_THE_NOISE = 0.5 * math.log(2 * math.pi * math.e)
# In sds of the noise.
_BIN = 1 / 8
_NODE = 1 / 2  # between the places at which the density is summed
_TAIL = 5
_NARROW = 3.0  # a range of means that, with a small variance, leaves the result as good as normal
_SMALL_VARIANCE = 0.15
_WIDE = 64
_FEW = 0.01  # share of the draws, that may be moved in from further out
_SPACING = 3  # order statistics
_FEWEST_RESULTS = 1024


def information(means: Floats, weights: Floats, seed: int) -> Floats:
    """For each candidate, from means as (candidate, draw) in sds of the noise."""
    means = np.subtract(means, (means @ weights)[:, None], order="C")
    lowest = means.min(axis=1, keepdims=True)
    ranges = means.max(axis=1) - lowest[:, 0]
    variances = (means * means) @ weights
    gains = 0.5 * np.log1p(variances)
    is_binned = (ranges > _NARROW) | (variances > _SMALL_VARIANCE)
    if (is_wide := ranges > _WIDE).any():
        has_outliers = is_wide & ((np.abs(means) > _WIDE / 2) @ weights < _FEW)
        means[has_outliers] = np.clip(means[has_outliers], -_WIDE / 2, _WIDE / 2)
        lowest[has_outliers] = -_WIDE / 2
        is_wide &= ~has_outliers
        gains[is_wide] = _by_spacings(means[is_wide], weights, seed)
        is_binned &= ~is_wide
    if is_binned.any():
        rows = slice(None) if is_binned.all() else is_binned
        gains[rows] = _by_bins(means[rows], lowest[rows], min(ranges[rows].max(), _WIDE), weights)
    return gains


@functools.cache
def _smoothing(bins: int) -> Floats:
    """(bin, node): the noise's density."""
    offsets = _BIN * np.arange(bins)[:, None] - np.arange(-_TAIL, _BIN * bins + _TAIL, _NODE)
    return np.exp(-0.5 * np.minimum(offsets**2, 200)) / math.sqrt(2 * math.pi)


def _by_bins(means: Floats, lowest: Floats, extent: float, weights: Floats) -> Floats:
    bins = 32 * (1 + int(extent / _BIN + 1) // 32)
    count = len(means)
    cells = means / _BIN
    cells += 0.5 + bins * np.arange(count)[:, None] - lowest / _BIN
    shares = np.bincount(cells.astype(np.intp).ravel(), np.tile(weights, count), bins * count)
    density = shares.reshape(count, bins) @ _smoothing(bins)
    return -_NODE * np.einsum("ck,ck->c", density, np.log(density)) - _OF_THE_NOISE


def _by_spacings(means: Floats, weights: Floats, seed: int) -> Floats:
    """Of simulated results (Vasicek 1976), which bear any scale."""
    count = max(len(weights), _FEWEST_RESULTS)
    results = means[:, systematic(weights, count)] + np.random.default_rng(seed).standard_normal(count)
    results.sort(axis=1)
    spacings = np.log(results[:, _SPACING:] - results[:, :-_SPACING] + 1e-300)
    return spacings.mean(axis=1) + math.log(count) - special.digamma(_SPACING) - _OF_THE_NOISE
