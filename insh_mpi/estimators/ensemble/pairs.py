"""Posteriors on the runs themselves, which assume nothing about their distribution.

With the run behind the data among them, they overstate what is learnt of a target and understate the gain. Without it,
they do the opposite. So the truth lies between, and the two agree where many runs fit any one set of data.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, blocks

_BLOCK_VALUES = 2**17
_SHARES = 6
_FREEDOM = 3


class Bracket(NamedTuple):
    """For each simulated dataset."""

    with_own: Floats
    without_own: Floats


def _log_likelihoods(signals: Floats, noise: Floats, rows: slice) -> Floats:
    """(dataset, run), less that of the dataset's own run. The first runs give the data."""
    logs = (signals[rows] + noise[rows]) @ signals.T - 0.5 * np.einsum("ij,ij->i", signals, signals)
    return logs - np.diagonal(logs, rows.start)[:, None]


def _weights(logs: Floats) -> tuple[Floats, Floats]:
    """In place of the logs, not yet normalised; and the logarithm of their scale."""
    top = logs.max(axis=1)
    logs -= top[:, None]
    return np.exp(np.maximum(logs, -200, out=logs), out=logs), top


def expected_gains(signals: Floats, noise: Floats) -> Floats:
    """log n less each posterior's entropy: the mean of `with_own`, with less noise."""
    gains = np.empty(len(noise))
    for rows in blocks(len(noise), _BLOCK_VALUES // len(signals)):
        logs = _log_likelihoods(signals, noise, rows)
        weights, top = _weights(logs.copy())
        sums = weights.sum(axis=1)
        gains[rows] = np.einsum("ij,ij->i", weights, logs) / sums - top - np.log(sums / len(signals))
    return gains


def _apart(signals: Floats, noise: Floats, families: Ints) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
    """By blocks of datasets: the weights of the runs outside the true one's family, the logarithm of their scale, and
    that of the family's own sum.
    """
    has_kin = np.bincount(families).max() > 1
    for rows in blocks(len(noise), _BLOCK_VALUES // len(signals)):
        logs = _log_likelihoods(signals, noise, rows)
        own = np.zeros(len(logs))
        if has_kin:
            is_kin = families[rows, None] == families
            own = special.logsumexp(np.where(is_kin, logs, -np.inf), axis=1)
            logs[is_kin] = -np.inf
        np.fill_diagonal(logs[:, rows], -np.inf)
        yield rows, *_weights(logs), own


def gains(signals: Floats, noise: Floats, families: Ints) -> Bracket:
    """Signals are (run, point) and the noise (dataset, point), both whitened."""
    count = len(signals)
    own, others = np.empty((2, len(noise)))
    for rows, weights, top, kin in _apart(signals, noise, families):
        own[rows] = kin
        others[rows] = top + np.log(weights.sum(axis=1))
    strangers = count - np.bincount(families)[families[: len(noise)]]
    # Any density of the data gives an upper bound. With some of a wide one, a run far from all others counts less.
    wide = _log_wide_density(signals, signals[: len(noise)] + noise) + 0.5 * (noise**2).sum(axis=1)
    shares = np.geomspace(1 / count, 1 / 2, _SHARES)[:, None]
    bounds = -np.logaddexp(np.log((1 - shares) / strangers) + others, np.log(shares) + wide)
    return Bracket(np.log(count) - np.logaddexp(own, others), bounds[bounds.mean(axis=1).argmin()])


def _log_wide_density(signals: Floats, data: Floats) -> Floats:
    """Of Student's t with the data's covariance for its scale, less the constant of a standard normal's."""
    size = signals.shape[1]
    root = np.linalg.cholesky(signals.T @ signals / len(signals) + np.eye(size))
    distances = (np.linalg.solve(root, data.T) ** 2).sum(axis=0)
    constant = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2) - size / 2 * math.log(_FREEDOM / 2)
    return constant - np.log(np.diag(root)).sum() - (_FREEDOM + size) / 2 * np.log1p(distances / _FREEDOM)


def squared_errors(signals: Floats, noise: Floats, values: Floats, families: Ints) -> Bracket:
    """Of the posterior means of the runs' values, as (dataset, value)."""
    errors = np.empty((2, len(noise), values.shape[1]))
    for rows, weights, top, own in _apart(signals, noise, families):
        sums = weights.sum(axis=1)
        errors[1, rows] = (weights @ values / sums[:, None] - values[rows]) ** 2
        # The family counts as the true run itself, which can only flatter.
        errors[0, rows] = errors[1, rows] * np.exp(-2 * np.logaddexp(0, own - top - np.log(sums)))[:, None]
    return Bracket(*errors)
