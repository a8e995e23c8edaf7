"""Array types and helpers that every layer uses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .executor import checkpoint

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def blocks(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover range(count). A loop over them can be stopped."""
    size = max(size, 1)
    for start in range(0, count, size):
        checkpoint()
        yield slice(start, min(start + size, count))


def power_of_two(at_least: float) -> int:
    return 1 << max(0, int(np.ceil(np.log2(at_least))))


def systematic(weights: Floats, count: int, offset: Floats | float = 0.5) -> Ints:
    """Systematic resampling: so many rows in order, each about as often as its share of the weights asks."""
    totals = np.cumsum(weights)
    return np.minimum(np.searchsorted(totals, (np.arange(count) + offset) * (totals[-1] / count)), len(weights) - 1)


def stratified(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The same with an offset for each. Even steps along Sobol points would meet only some of their values."""
    return systematic(weights, count, rng.random(count))


def has_nan(values: Floats, axis: int | tuple[int, ...]) -> Flags:
    return np.asarray(np.isnan(values).any(axis=axis))


def row_sums(values: Floats) -> Floats:
    """Sum over the last axis. Several times faster than `sum` when that axis is short."""
    return values[..., 0] + 0.0 if values.shape[-1] == 1 else values @ np.ones(values.shape[-1])


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def central_pattern(size: int) -> Floats:
    """Of central differences: the centre, a step forwards along each axis, and one backwards."""
    return np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])


def distinct_rows(counts: Floats | Ints) -> tuple[Ints, Ints]:
    """For rows of whole numbers: one row's index for each distinct value, and which of those each row equals."""
    multipliers = np.random.default_rng(0).integers(2**63, size=counts.shape[1])
    keys = counts.astype(np.int64) @ multipliers  # wraps around; two rows collide with probability near 2**-60
    distinct, inverse = np.unique(keys, return_inverse=True)
    examples = np.empty(len(distinct), np.intp)
    examples[inverse] = np.arange(len(keys))
    return examples, inverse


def digits_to_resolve(value: float, detail: float) -> int:
    """The significant digits with which `value` shows a change of `detail`."""
    if not (0 < detail < abs(value) < np.inf):
        return 1
    return int(min(17, 1 + np.floor(np.log10(abs(value))) - np.floor(np.log10(detail))))


def sorted_distinct(rows: Floats) -> tuple[Floats, Ints]:
    """As `np.unique(rows, axis=0, return_inverse=True)`, at a tenth of its cost for a few rows."""
    if len(rows) == 1:
        return rows.copy(), np.zeros(1, np.intp)
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), bool)
    inverse = np.empty(len(rows), np.intp)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse[order] = is_new.cumsum() - 1
    return ordered[is_new], inverse


def isotonic(values: Floats, weights: Floats) -> Floats:
    """The nearest increasing values, by pooling adjacent violators. Importing SciPy's takes longer than all calls."""
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(values.tolist(), weights.tolist(), strict=True):
        count = 1
        while pools and pools[-1][0] > mean:
            earlier, its_weight, its_count = pools.pop()
            weight = weight + its_weight
            count = count + its_count
            mean += (earlier - mean) * its_weight / weight
        pools.append((mean, weight, count))
    means, _, counts = zip(*pools, strict=True)
    return np.repeat(means, counts)
