"""The nested sum: a tiled matrix product fused with a running log-sum-exp, in base 2."""

from typing import Any

from .compiled import kernel
from .simd import LANES, add, exp2, fma, largest, load, maximum, splat, store, subtract, total

ROWS = 4
WIDTH = 2 * LANES
_FLOOR = -60.0  # no weight is below 2**-60 of the largest, so none of their squares is subnormal


@kernel("void(f4[:, ::1], f4[::1], f4[::1], f4[::1], i8, i8, b1, f4[::1], f8[:, ::1])")
def sum_pairs(
    rows: Any,
    tiles: Any,
    offsets: Any,
    entropy_terms: Any,
    columns: int,
    chunk: int,
    keep: bool,
    scratch: Any,
    sums: Any,
) -> None:
    """With t = row · column + offset and w = 2**(t - peak), accumulate in `sums` for each row:

    peak, sum of w, sum of w × (t - peak + entropy term), and sum of w². With `keep`, `scratch` ends up holding every w.
    """
    features = rows.shape[1]
    for first in range(0, columns, chunk):
        size = min(chunk, columns - first)
        for i in range(0, rows.shape[0], ROWS):
            base = i * chunk if keep else 0
            for j in range(0, size, WIDTH):
                a0 = a1 = a2 = a3 = load(offsets, first + j)
                b0 = b1 = b2 = b3 = load(offsets, first + j + LANES)
                tile = (first + j) * features
                for k in range(features):
                    left, right = load(tiles, tile + k * WIDTH), load(tiles, tile + k * WIDTH + LANES)
                    x = splat(rows[i, k])
                    a0 = fma(x, left, a0)
                    b0 = fma(x, right, b0)
                    x = splat(rows[i + 1, k])
                    a1 = fma(x, left, a1)
                    b1 = fma(x, right, b1)
                    x = splat(rows[i + 2, k])
                    a2 = fma(x, left, a2)
                    b2 = fma(x, right, b2)
                    x = splat(rows[i + 3, k])
                    a3 = fma(x, left, a3)
                    b3 = fma(x, right, b3)
                at = base + j
                store(scratch, at, a0)
                store(scratch, at + LANES, b0)
                store(scratch, at + chunk, a1)
                store(scratch, at + chunk + LANES, b1)
                store(scratch, at + 2 * chunk, a2)
                store(scratch, at + 2 * chunk + LANES, b2)
                store(scratch, at + 3 * chunk, a3)
                store(scratch, at + 3 * chunk + LANES, b3)
            for row in range(i, i + ROWS):
                at = base + (row - i) * chunk
                highest = load(scratch, at)
                for j in range(0, size, WIDTH):
                    highest = maximum(highest, maximum(load(scratch, at + j), load(scratch, at + j + LANES)))
                peak = largest(highest)
                if first == 0:
                    sums[row, 0] = peak
                elif peak > sums[row, 0]:
                    drop = sums[row, 0] - peak
                    scale = 2.0**drop
                    sums[row, 0] = peak
                    sums[row, 2] = (sums[row, 2] + drop * sums[row, 1]) * scale
                    sums[row, 1] *= scale
                    sums[row, 3] *= scale * scale
                shift = splat(sums[row, 0])
                floor = splat(_FLOOR)
                weights = entropies = squares = splat(0.0)
                for j in range(0, size, LANES):
                    exponent = maximum(subtract(load(scratch, at + j), shift), floor)
                    weight = exp2(exponent)
                    weights = add(weights, weight)
                    entropies = fma(weight, add(exponent, load(entropy_terms, first + j)), entropies)
                    squares = fma(weight, weight, squares)
                    if keep:
                        store(scratch, at + j, weight)
                sums[row, 1] += total(weights)
                sums[row, 2] += total(entropies)
                sums[row, 3] += total(squares)
