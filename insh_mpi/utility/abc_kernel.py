"""ABC posteriors of all distinct datasets: a range search over tiles of neighbouring datasets."""

from typing import Any

from .compiled import kernel
from .simd import LANES, absolute, add, below, load, lowest_bit, maximum, splat, subtract


@kernel(
    "void(f4[::1], f4[::1], f4[::1], f8[:, ::1], f8[::1], f8, f8, i4[::1], i4[::1], i4[::1], f8[::1], f8[::1],"
    " i4[::1], i4[::1], f8[:, ::1])"
)
def sum_divergences(
    tiles: Any,
    lows: Any,
    highs: Any,
    data: Any,
    sds: Any,
    tolerance: float,
    rounding: float,
    starts: Any,
    cells: Any,
    counts: Any,
    log_prior: Any,
    count_logs: Any,
    histogram: Any,
    near: Any,
    out: Any,
) -> None:
    """Write each dataset's accepted count, and the sum over cells of count × log(count / prior share).

    `tiles` hold the scaled data in float32, and `lows` and `highs` each tile's bounding box. Dataset j stands for
    counts[starts[j]:starts[j + 1]] simulations in those `cells`. Distances within `rounding` of the tolerance are
    settled in float64, so the answer is exactly that of the direct double loop.
    """
    size = data.shape[1]
    surely, maybe, zero = splat(tolerance - rounding), splat(tolerance + rounding), splat(0.0)
    for i in range(data.shape[0]):
        own = i // LANES * LANES * size + i % LANES
        found = 0
        for group in range(0, len(lows) // size, LANES):
            distance = zero
            for k in range(size):
                x, at = splat(tiles[own + k * LANES]), group * size + k * LANES
                outside = maximum(subtract(load(lows, at), x), subtract(x, load(highs, at)))
                distance = add(distance, maximum(outside, zero))
            mask = below(distance, maybe)
            while mask:
                near[found] = group + lowest_bit(mask)
                found += 1
                mask &= mask - 1
        for index in range(found):
            first = near[index] * LANES
            distance = zero
            for k in range(size):
                difference = subtract(load(tiles, first * size + k * LANES), splat(tiles[own + k * LANES]))
                distance = add(distance, absolute(difference))
            mask, sure = below(distance, maybe), below(distance, surely)
            while mask:
                lane = lowest_bit(mask)
                mask &= mask - 1
                j = first + lane
                if not sure >> lane & 1:
                    exact = 0.0
                    for k in range(size):
                        exact += abs(data[i, k] - data[j, k]) / sds[k]
                    if exact >= tolerance:
                        continue
                for entry in range(starts[j], starts[j + 1]):
                    histogram[cells[entry]] += counts[entry]
        accepted, total = 0, 0.0
        for cell in range(len(histogram)):
            count = histogram[cell]
            accepted += count
            total += count_logs[count] - count * log_prior[cell]
            histogram[cell] = 0
        out[i, 0], out[i, 1] = accepted, total
