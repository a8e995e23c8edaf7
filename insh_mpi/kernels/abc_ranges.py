"""The range search behind ABC histograms: a tree of boxes over the simulations, handed to the kernel."""

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, blocks, distinct_rows, power_of_two
from ..executor import checkpoint
from .abc_kernel import sum_divergences
from .simd import LANES, tiled

_FAR = 1e18
_PAIRS_A_CALL = 2**29  # at most a second, since a compiled call cannot be stopped


def abc_divergences(data: Floats, cells: Ints, tolerance: float) -> tuple[Floats, Floats]:
    """For each simulation: the divergence of its ABC posterior from the prior, and how many were accepted."""
    sds = data.std(axis=0, ddof=1)
    varies = np.ptp(data, axis=0) > 0  # a time at which all simulations agree adds nothing to the distance
    data, sds = (data[:, varies], sds[varies]) if varies.any() else (data[:, :1], np.ones(1))
    every = np.arange(len(data))
    examples, inverse = distinct_rows(data) if (data == np.rint(data)).all() else (every, every)
    data = np.ascontiguousarray(data[examples])
    prior = np.bincount(cells)
    scaled = ((data - data[0]) / sds).astype(np.float32)
    keys, counts = np.unique(inverse * len(prior) + cells, return_counts=True)
    order = _neighbouring_order(scaled[keys // len(prior)])
    groups = np.column_stack([*np.divmod(keys[order], len(prior)), counts[order]]).astype(np.uint32)
    members = scaled[groups[:, 0]]
    out = np.zeros((len(data), 2))
    tree = (scaled, tiled(members, LANES, _FAR), *_boxes(members), data, sds, tolerance)
    rounding = 1e-6 * len(sds) * (float(np.abs(scaled).max()) + tolerance)
    possible_counts = np.arange(prior.max() + 1)
    log_prior = np.log(np.maximum(prior, 1) / len(cells))
    count_logs = special.xlogy(possible_counts, possible_counts)
    scratch = np.zeros(len(prior), np.uint32), *np.empty((2, len(groups) + 2 * LANES), np.float32)
    for part in blocks(len(groups), _PAIRS_A_CALL // len(groups)):
        sum_divergences(*tree, rounding, groups, log_prior, count_logs, *scratch, part.start, part.stop, out)
    accepted, totals = out[inverse].T
    return totals / accepted - np.log(accepted), accepted


def _boxes(points: Floats) -> tuple[Floats, Floats, Ints]:
    """Bounding boxes of runs of points, and of runs of those boxes, and so on: corners, and where each level starts."""

    def runs(corners: Floats) -> Floats:
        return corners[np.minimum(np.arange(-(-len(corners) // LANES) * LANES), len(corners) - 1).reshape(-1, LANES).T]

    levels: list[Floats] = []
    lows = highs = points
    while not levels or len(lows) > LANES:
        lows, highs = runs(lows).min(axis=0), runs(highs).max(axis=0)
        levels.append(np.stack([tiled(lows, LANES, _FAR), tiled(highs, LANES, _FAR)]))
    sizes = [level.shape[1] for level in reversed(levels)]
    lows, highs = np.hstack(levels[::-1])
    return lows, highs, np.cumsum([0, *sizes[:-1]])


def _neighbouring_order(points: Floats) -> Ints:
    """The leaf order of a k-d tree, built a level at a time, so that each run of LANES points is compact."""
    size = max(LANES, power_of_two(len(points)))
    coordinates = np.full((points.shape[1], len(points) + 1), np.inf, np.float32)
    coordinates[:, :-1] = points.T
    order = np.minimum(np.arange(size), len(points))  # the padding sorts last
    while size > LANES:
        checkpoint()
        nodes = order.reshape(-1, size)[: -(-len(points) // size)]
        sample = np.minimum(nodes[:, :: size // 16 or 1], len(points) - 1)
        widest = np.ptp(coordinates[:, sample.T], axis=1).argmax(axis=0)
        size //= 2
        nodes[:] = np.take_along_axis(nodes, np.argpartition(coordinates[widest[:, None], nodes], size, axis=1), 1)
    return order[order < len(points)]
