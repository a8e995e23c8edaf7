"""The information in one measurement with known normal noise: the entropy of its result, less that of the noise."""

import functools
import math

import numpy as np
from scipy import special

from ..arrays import Floats, systematic
from ..quasi_random import normals

_OF_THE_NOISE = 0.5 * math.log(2 * math.pi * math.e)
# In sds of the noise.
_BIN = 1 / 8
_NODE = 1 / 2  # between the places at which the density is summed
_TAIL = 5
_NARROW = 3.0  # a range of means that, with a small variance, leaves the result as good as normal
_SMALL_VARIANCE = 0.15
_WIDE = 64
_SPACING = 3  # order statistics


def information(means: Floats, weights: Floats, seed: int) -> Floats:
    """For each candidate, from means as (draw, candidate) in sds of the noise. It overwrites them."""
    means -= means.min(axis=0)
    ranges = means.max(axis=0)
    variances = np.maximum(weights @ (means * means) - (weights @ means) ** 2, 0)
    gains = 0.5 * np.log1p(variances)
    is_wide = ranges > _WIDE
    is_binned = ~is_wide & ((ranges > _NARROW) | (variances > _SMALL_VARIANCE))
    if is_binned.any():
        gains[is_binned] = _binned(means if is_binned.all() else means[:, is_binned], weights, ranges[is_binned].max())
    if is_wide.any():
        own = means[:, is_wide]
        outside = weights @ (np.abs(own - weights @ own) > _WIDE / 2)
        gains[is_wide] = _of_wide(own, weights, outside, seed)
    return gains


@functools.cache
def _smoothing(bins: int) -> Floats:
    """(bin, node): the noise's density."""
    offsets = _BIN * np.arange(bins)[:, None] - np.arange(-_TAIL, _BIN * bins + _TAIL, _NODE)
    return np.exp(-0.5 * np.minimum(offsets**2, 200)) / math.sqrt(2 * math.pi)


def _binned(means: Floats, weights: Floats, extent: float) -> Floats:
    bins = 32 * (1 + int(extent / _BIN + 1) // 32)
    count = means.shape[1]
    cells = (means * (1 / _BIN) + (0.5 + bins * np.arange(count))).astype(np.intp)
    shares = np.bincount(cells.ravel(), weights.repeat(count), bins * count).reshape(count, bins)
    density = shares @ _smoothing(bins)
    return -_NODE * np.einsum("ck,ck->c", density, np.log(density)) - _OF_THE_NOISE


def _of_wide(means: Floats, weights: Floats, outside: Floats, seed: int) -> Floats:
    """By the spacings of simulated results (Vasicek 1976), which bear any scale. A few far draws only need cutting."""
    gains = np.empty(means.shape[1])
    has_outliers = outside < 0.01
    if has_outliers.any():
        own = means[:, has_outliers]
        gains[has_outliers] = _binned(np.clip(own - weights @ own + _WIDE / 2, 0, _WIDE), weights, _WIDE)
    count = max(len(weights), 1024)
    results = means.T[~has_outliers][:, systematic(weights, count)]
    results += normals(count, 1, np.random.default_rng(seed), quasi=False).T
    results.sort(axis=1)
    spacings = np.log(results[:, _SPACING:] - results[:, :-_SPACING] + 1e-300)
    gains[~has_outliers] = spacings.mean(axis=1) + math.log(count) - special.digamma(_SPACING) - _OF_THE_NOISE
    return gains
