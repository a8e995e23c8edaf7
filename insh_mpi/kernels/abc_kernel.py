"""ABC posteriors of all distinct datasets: a range search over tiles of neighbouring simulations."""

from typing import Any

import numpy as np

from .compiled import inlined, kernel
from .simd import LANES, absolute, add, below, bit_count, load, maximum, splat, store, subtract

# Row b lists the positions of the bits set in the byte b.
_SET_BITS = np.array(
    [sorted(range(LANES), key=lambda bit: not byte >> bit & 1) for byte in range(256)], dtype=np.float32
).ravel()


@inlined
def _append_lanes(found: Any, count: int, mask: int, first: int) -> int:
    """Append first + lane for each bit set. Without branches, because these would be unpredictable."""
    for shift in range(0, LANES, 8):
        byte = mask >> shift & 255
        store(found, count, add(load(_SET_BITS, byte * LANES), splat(first + shift)))
        count += bit_count(byte)
    return count


@kernel(
    "void(f4[:, ::1], f4[::1], f4[::1], f4[::1], i8[::1], f8[:, ::1], f8[::1], f8, f8, u4[:, ::1], f8[::1], f8[::1],"
    " u4[::1], f4[::1], f4[::1], i8, i8, f8[:, ::1])"
)
def sum_divergences(
    scaled: Any,
    tiles: Any,
    lows: Any,
    highs: Any,
    level_starts: Any,
    data: Any,
    sds: Any,
    tolerance: float,
    rounding: float,
    groups: Any,
    log_prior: Any,
    count_logs: Any,
    histogram: Any,
    near: Any,
    accepted: Any,
    first_group: int,
    last_group: int,
    out: Any,
) -> None:
    """Write each dataset's accepted count, and the sum over cells of count × log(count / prior share).

    A row of `groups` is (dataset, cell, count): simulations that agree in both data and histogram cell. `tiles` hold
    the groups' scaled data, and `lows` and `highs` the corners of the boxes. Distances within `rounding` of the
    tolerance are settled in float64, so the answer is exactly that of the direct double loop.
    """
    size = data.shape[1]
    surely = splat(tolerance - rounding)
    maybe = splat(tolerance + rounding)
    zero = splat(0.0)
    # In this order, one dataset's neighbours are still in cache for the next.
    for i in groups[first_group:last_group, 0]:
        if out[i, 0]:
            continue
        # Down the tree of boxes, each of which holds LANES boxes of the next level or, at the last, LANES groups.
        near[0] = 0
        start = 0
        end = 1
        for level in range(len(level_starts)):
            parents = range(start, end)
            start = end
            for index in parents:
                first = int(near[index]) * LANES
                distance = zero
                for k in range(size):
                    x = splat(scaled[i, k])
                    at = level_starts[level] + first * size + k * LANES
                    outside = maximum(subtract(load(lows, at), x), subtract(x, load(highs, at)))
                    distance = add(distance, maximum(outside, zero))
                end = _append_lanes(near, end, below(distance, maybe), first)
        accepted_count = 0
        for index in range(start, end):
            first = int(near[index]) * LANES
            distance = zero
            for k in range(size):
                difference = subtract(load(tiles, first * size + k * LANES), splat(scaled[i, k]))
                distance = add(distance, absolute(difference))
            mask = below(distance, surely)
            doubtful = below(distance, maybe) ^ mask
            for lane in range(LANES if doubtful else 0):
                if doubtful >> lane & 1:
                    exact = 0.0
                    for k in range(size):
                        exact += abs(data[i, k] - data[groups[first + lane, 0], k]) / sds[k]
                    mask |= (exact < tolerance) << lane
            accepted_count = _append_lanes(accepted, accepted_count, mask, first)
        for index in range(accepted_count):
            group = np.uint32(accepted[index])
            histogram[groups[group, 1]] += groups[group, 2]
        simulations = 0
        total = 0.0
        for cell in range(len(histogram)):
            count = histogram[cell]
            simulations += count
            total += count_logs[count] - count * log_prior[cell]
            histogram[cell] = 0
        out[i, 0] = simulations
        out[i, 1] = total
