"""From simulated data to the inputs of a regression, without summaries that are picked for any one model."""

import itertools

import numpy as np
from scipy import special

from ...arrays import Floats, blocks

_SLICES = 8  # of the ordered subjects
_LAGS = 3
_KNOTS = 50
_KNOT_ROWS = 8192
_FAR = 8.0  # robust sds
_MOST_INPUTS = 96
_LONG = 6  # values in a dataset, from which their spread gets inputs of its own
_BLOCK_VALUES = 2**20


def pooled_subjects(subjects: Floats) -> Floats:
    """What does not depend on their order, from (subject, draw, ..., point) to a few such rows.

    The means of slices of the ordered values stand for each point's distribution, and a few subjects are kept whole.
    Correlations with the next points and responses stand for what one subject's values share.
    """
    count = len(subjects)
    edges = np.unique(np.round(count * np.sin(np.linspace(0, np.pi / 2, _SLICES + 1)) ** 2).astype(int))
    if count <= _SLICES:
        edges = np.arange(count + 1)
    ordered = np.sort(subjects, axis=0)
    rows = [ordered[start:stop].mean(axis=0) for start, stop in itertools.pairwise(edges)]
    centred = (subjects - subjects.mean(axis=0)).reshape(*subjects.shape[:2], -1)
    sds = np.sqrt(np.einsum("sdv,sdv->dv", centred, centred) / count)
    centred /= np.where(sds > 0, sds, 1)
    size = centred.shape[2]
    lags = sorted({*range(1, min(_LAGS, size // 2) + 1), subjects.shape[-1] % size} - {0})
    correlations = [np.einsum("sdv,sdv->dv", centred, np.roll(centred, lag, axis=2)) / count for lag in lags]
    return np.array([*rows, *(part.reshape(subjects.shape[1:]) for part in (sds, *correlations))])


def _spreads(values: Floats) -> Floats:
    """The logs of each dataset's mean square: about 0, about its own mean, and of its steps."""
    parts = values, values - values.mean(axis=1, keepdims=True), np.diff(values)
    squares = np.column_stack([np.einsum("ij,ij->i", part, part) / part.shape[1] for part in parts])
    return np.log(squares + 1e-6)


class Inputs:
    """Each value on its own scale and as a normal score, and a long dataset's spread. Many are cut to a few axes."""

    def __init__(self, data: Floats) -> None:
        some = data[:_KNOT_ROWS]
        self._varies = np.ptp(data, axis=0) > 0
        ordered = np.sort(some[:, self._varies], axis=0)
        low, self._centres, high = np.quantile(ordered, [0.1, 0.5, 0.9], axis=0)
        self._scales = np.where(high > low, (high - low) / 2.5, data[:, self._varies].std(axis=0))
        self._knots = list(map(_knots, ordered.T))
        expanded = self._expanded(some)
        self._means = expanded.mean(axis=0)
        self._sds = expanded.std(axis=0) + 1e-6
        self._axes = None
        if expanded.shape[1] > _MOST_INPUTS:
            _, values, axes = np.linalg.svd((expanded - self._means) / self._sds, full_matrices=False)
            sizes = np.maximum(values[:_MOST_INPUTS] / len(some) ** 0.5, 1)
            self._axes = axes[:_MOST_INPUTS].T / sizes

    def _expanded(self, data: Floats) -> Floats:
        data = data[:, self._varies]
        own = np.clip((data - self._centres) / self._scales, -_FAR, _FAR)
        scores = np.reshape(
            [np.interp(x, *knots) for x, knots in zip(data.T, self._knots, strict=True)], data.T.shape
        ).T
        return np.hstack([own, scores, *(_spreads(x) for x in (own, scores) if data.shape[1] >= _LONG)])

    def __call__(self, data: Floats) -> Floats:
        parts = []
        for part in blocks(len(data), _BLOCK_VALUES // data.shape[1]):
            inputs = (self._expanded(data[part]) - self._means) / self._sds
            parts.append(inputs if self._axes is None else np.hstack([inputs @ self._axes, inputs[:, -6:]]))
        return np.concatenate(parts)


def _knots(ordered: Floats) -> tuple[Floats, Floats]:
    """Values and their normal scores. Equal values share their mean rank."""
    places = special.ndtr(np.linspace(-4, 4, _KNOTS)) * len(ordered)
    values = np.unique(ordered[places.astype(int)])
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")
    return values, special.ndtri(ranks / (2 * len(ordered)))
