"""Weights w_ij ∝ exp(row_i · column_j + offset_j), summarised for each row i without ever holding them all."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, blocks

_CHUNK = 1024  # columns whose tiles and logits stay in the fastest caches
_PRODUCTS_A_CALL = 2**32  # a fraction of a second, since a compiled call cannot be stopped
_KEPT_WEIGHTS = 2**18
_PLAIN_PAIRS = 2**16
_FEW_COLUMNS = 256
_FLOAT32_REACH = 5e4  # terms this large are rounded by about 1e-3, which averages out over the rows
_DROPPED_TERM = 1e-4
_MANY_PRODUCTS = 2**26  # products; fewer take less time than the SVD
_IMPOSSIBLE = -1e29
_LOG2_E = 1 / math.log(2)


@dataclass
class Posteriors:
    """Each row's posterior, where rows are datasets and columns are draws."""

    log_evidence: Floats  # log of the sum before normalising
    # Sum of w (log w + entropy term): prior entropy less posterior entropy. Its mean is the information gain, and it
    # varies far less between datasets than log likelihood less log evidence does.
    gain: Floats
    effective: Floats  # 1 / sum of w²
    means: Floats  # (row, feature): sum of w × feature

    @staticmethod
    def joined(parts: list["Posteriors"]) -> "Posteriors":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Posteriors(*map(np.concatenate, fields))

    @staticmethod
    def pooled(parts: list["Posteriors"]) -> "Posteriors":
        """From the same rows summarised over different columns."""
        log_evidence = np.logaddexp.reduce([part.log_evidence for part in parts])
        log_shares = np.array([part.log_evidence - log_evidence for part in parts])
        log_shares[1:, log_evidence < _IMPOSSIBLE] = _IMPOSSIBLE
        gain = (np.exp(log_shares) * (log_shares + [part.gain for part in parts])).sum(axis=0)
        effective = 1 / (np.exp(2 * log_shares) / [part.effective for part in parts]).sum(axis=0)
        return Posteriors(log_evidence, gain, effective, np.empty((len(gain), 0)))


def summarise_logits(logits: Floats, entropy_terms: Floats, features: Floats | None) -> Posteriors:
    """In float64. `entropy_terms` and `features` serve all rows, or have a leading axis of rows."""
    peak = logits.max(axis=1, keepdims=True)
    shifted = np.maximum(logits - peak, -300)
    weights = np.exp(shifted)
    totals = weights.sum(axis=1)
    shifted += entropy_terms
    if features is None:
        means = np.empty((len(logits), 0))
    else:
        means = weights @ features if features.ndim == 2 else (weights[:, None] @ features)[:, 0]
    unmatched = peak[:, 0] < _IMPOSSIBLE  # data that no draw can give are resolved worse than by one, not by all
    return Posteriors(
        peak[:, 0] + np.log(totals),
        np.where(unmatched, np.log(logits.shape[1]), np.einsum("ij,ij->i", weights, shifted) / totals - np.log(totals)),
        np.where(unmatched, 1, totals**2 / np.einsum("ij,ij->i", weights, weights)),
        means / totals[:, None],
    )


def summarise_blocks(
    count: int, logits: Callable[[slice], Floats], entropy_terms: Floats, features: Floats | None
) -> Posteriors:
    rows_a_block = max(8, _PLAIN_PAIRS // len(entropy_terms))
    parts = [summarise_logits(logits(part), entropy_terms, features) for part in blocks(count, rows_a_block)]
    return Posteriors.joined(parts)


def _sample(values: Floats) -> Floats:
    return values[:: len(values) // 256 | 1]  # an odd stride, since Sobol points repeat in powers of two


def summarise_pairs(
    rows: Floats,
    columns: Floats,
    offsets: Floats,
    entropy_terms: Floats,
    features: Floats | None,
    compiled: bool = True,
) -> Posteriors:
    """Overwrites `columns`. Loading numba takes half a second, so small jobs do without `compiled`."""
    # Centring moves the large terms out of the product, into float64.
    row_centre = _sample(rows).mean(axis=0)
    column_centre = _sample(columns).mean(axis=0)
    row_shifts = rows @ column_centre
    rows = rows - row_centre
    columns -= column_centre
    offsets = offsets + columns @ row_centre
    row_sizes, column_sizes = (np.sqrt(np.mean(_sample(x) ** 2, axis=0)) for x in (rows, columns))
    if not compiled or len(columns) <= _FEW_COLUMNS or row_sizes @ column_sizes > _FLOAT32_REACH:
        summary = summarise_blocks(len(rows), lambda part: rows[part] @ columns.T + offsets, entropy_terms, features)
    else:
        if len(rows) > 16 * rows.shape[1] > 128 and rows.size * len(columns) > _MANY_PRODUCTS:
            rows, columns = _low_rank(rows, columns)
        summary = _summarise_compiled(rows, columns, offsets, entropy_terms, features)
    summary.log_evidence += row_shifts
    return summary


def _low_rank(rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """The same products from fewer features: a model with few parameters fills only a few directions.

    This is the truncated SVD of rows @ columns.T. By Cauchy–Schwarz, the mean size of what is dropped from a product
    is at most the sum of the dropped singular values, however rows and columns are paired.
    """
    row_basis, row_root = _whitening(rows)
    column_basis, column_root = _whitening(columns)
    left, values, right = np.linalg.svd(row_root @ column_root.T)
    kept = max(1, int(np.sum(np.cumsum(values[::-1]) > _DROPPED_TERM)))
    scale = np.sqrt(values[:kept])
    return rows @ (row_basis @ left[:, :kept] * scale), columns @ (column_basis @ right[:kept].T * scale)


def _whitening(values: Floats) -> tuple[Floats, Floats]:
    """A matrix that gives `values` uncorrelated columns of unit size, and its inverse."""
    gram = values.T @ values / len(values)
    sizes = np.sqrt(np.diag(gram)) + 1e-100
    spreads, directions = np.linalg.eigh(gram / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(spreads, 1e-15))
    return directions / roots / sizes[:, None], (directions * roots).T * sizes


def _summarise_compiled(
    rows: Floats, columns: Floats, offsets: Floats, entropy_terms: Floats, features: Floats | None
) -> Posteriors:
    from .pair_kernel import ROWS, WIDTH, sum_pairs
    from .simd import aligned, tiled

    count = len(rows)
    top = offsets.max()
    padded = np.zeros((-(-count // ROWS) * ROWS, rows.shape[1]), np.float32)
    padded[:count] = rows * _LOG2_E
    tiles = (
        tiled(columns, WIDTH, 0.0),
        tiled(np.maximum(offsets - top, -1e29)[:, None] * _LOG2_E, WIDTH, -1e30),
        tiled(entropy_terms[:, None] * _LOG2_E, WIDTH, 0.0),
    )
    width = len(tiles[1])
    sums = np.zeros((len(padded), 4))
    means = np.empty((len(padded), 0 if features is None else features.shape[1]))
    if features is None:
        for part in blocks(len(padded), ROWS * (1 + _PRODUCTS_A_CALL // (ROWS * len(tiles[0])))):
            sum_pairs(padded[part], *tiles, width, _CHUNK, False, aligned(ROWS * _CHUNK), sums[part])
    else:
        rows_a_block = ROWS * max(16, _KEPT_WEIGHTS // (ROWS * width))
        weights = aligned(rows_a_block * width)
        single = features.astype(np.float32, copy=False)
        for part in blocks(len(padded), rows_a_block):
            sum_pairs(padded[part], *tiles, width, width, True, weights, sums[part])
            means[part] = weights.reshape(-1, width)[: part.stop - part.start, : len(columns)] @ single
    peak, totals, entropies, squares = sums[:count].T
    return Posteriors(
        top + peak / _LOG2_E + np.log(totals),
        entropies / totals / _LOG2_E - np.log(totals),
        totals**2 / squares,
        means[:count] / totals[:, None],
    )
