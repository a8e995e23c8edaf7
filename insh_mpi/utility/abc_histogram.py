"""ABCdE (Algorithms 2 and 3 of the paper): accept within a fixed tolerance, one histogram a distinct dataset."""

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, power_of_two
from ..errors import InputError
from ..model.families import EventCounts
from ..model.models import MeanModel
from ..posterior.draws import Datasets, distinct_rows
from ..study.study import CheckedStudy
from .scoring import Score, Scoring

_DEFAULT_CELLS = 100
_MAX_INDIVIDUALS = 250
_FAR = 1e18


class Simulations:
    """Made once. Any design's data are read off them, as (simulation, value)."""

    def __init__(
        self, study: CheckedStudy, count: int, points: int, rng: np.random.Generator, quasi: bool = False
    ) -> None:
        self._model, self._datasets = study.model, Datasets(study, count, points, rng, quasi, smooth=False)
        self.draws = self._datasets.draws
        self._event_levels = None
        families = study.model.likelihood.families if isinstance(study.model, MeanModel) else []
        if len(families) == 1 and isinstance(families[0], EventCounts) and families[0].population <= _MAX_INDIVIDUALS:
            # Each individual's event time, kept as the level of the distribution function at which it happens.
            self._event_levels = rng.random((families[0].population, count), dtype=np.float32)

    def data(self, design: Floats) -> Floats:
        if isinstance(self._model, MeanModel) and self._event_levels is not None:
            levels = self._model.means(design, self.draws)[0].T.astype(np.float32, order="C")
            counts = [(self._event_levels < level).view(np.uint8).sum(axis=0, dtype=np.uint8) for level in levels]
            return np.array(counts, dtype=float).T
        data = self._datasets.simulate(design)[0]
        return (data.swapaxes(0, 1) if isinstance(self._model, MeanModel) else data).reshape(len(self.draws), -1)


def bins_a_parameter(study: CheckedStudy) -> int:
    return study.goal.bins or max(2, round(_DEFAULT_CELLS ** (1 / study.parameter_count)))


class HistogramAbc:
    def __init__(self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        self.simulations = Simulations(study, scoring.samples, points, rng)
        self._tolerance, bins = study.goal.tolerance, bins_a_parameter(study)
        values = study.prior.matrix(self.simulations.draws)[:, : study.parameter_count]
        limits = study.goal.histogram_range
        if limits is not None and len(limits) != values.shape[1]:
            where = study.table.where("utility.histogram_range")
            raise InputError(f"{where} has {len(limits)} ranges for {values.shape[1]} parameters. Give one for each.")
        lower, upper = (values.min(axis=0), values.max(axis=0)) if limits is None else limits.T
        cells = np.clip((values - lower) / (upper - lower) * bins, 0, bins - 1).astype(int)
        self.cells = distinct_rows(cells.astype(float))[1]

    def score(self, design: Floats) -> Score:
        divergences, accepted = abc_divergences(self.simulations.data(design), self.cells, self._tolerance)
        return Score.mean_of(divergences, accepted)


def abc_divergences(data: Floats, cells: Ints, tolerance: float) -> tuple[Floats, Floats]:
    """For each simulation: the divergence of its ABC posterior from the prior, and how many were accepted."""
    from ..kernels.abc_kernel import sum_divergences
    from ..kernels.simd import LANES, tiled

    sds = data.std(axis=0, ddof=1)
    varies = np.ptp(data, axis=0) > 0  # a time at which all simulations agree adds nothing to the distance
    data, sds = (data[:, varies], sds[varies]) if varies.any() else (data[:, :1], np.ones(1))
    every = np.arange(len(data))
    examples, inverse = distinct_rows(data) if (data == np.rint(data)).all() else (every, every)
    data, prior = np.ascontiguousarray(data[examples]), np.bincount(cells)
    scaled = ((data - data[0]) / sds).astype(np.float32)
    keys, counts = np.unique(inverse * len(prior) + cells, return_counts=True)
    order = _neighbouring_order(scaled[keys // len(prior)], LANES)
    groups = np.column_stack([*np.divmod(keys[order], len(prior)), counts[order]]).astype(np.uint32)
    members = scaled[groups[:, 0]]
    out = np.zeros((len(data), 2))
    sum_divergences(
        scaled,
        tiled(members, LANES, _FAR),
        *_boxes(members),
        data,
        sds,
        tolerance,
        1e-6 * len(sds) * (float(np.abs(scaled).max()) + tolerance),
        groups,
        np.log(np.maximum(prior, 1) / len(cells)),
        special.xlogy(np.arange(prior.max() + 1), np.arange(prior.max() + 1)),
        np.zeros(len(prior), np.uint32),
        np.empty(len(groups) + 2 * LANES, np.float32),
        np.empty(len(groups) + 2 * LANES, np.float32),
        out,
    )
    accepted, totals = out[inverse].T
    return totals / accepted - np.log(accepted), accepted


def _boxes(points: Floats) -> tuple[Floats, Floats, Ints]:
    """Bounding boxes of runs of points, and of runs of those boxes, and so on: corners, and where each level starts."""
    from ..kernels.simd import LANES, tiled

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


def _neighbouring_order(points: Floats, leaf: int) -> Ints:
    """The leaf order of a k-d tree, built a level at a time, so that each run of `leaf` points is compact."""
    size = max(leaf, power_of_two(len(points)))
    coordinates = np.full((points.shape[1], len(points) + 1), np.inf, np.float32)
    coordinates[:, :-1] = points.T
    order = np.minimum(np.arange(size), len(points))  # the padding sorts last
    while size > leaf:
        nodes = order.reshape(-1, size)[: -(-len(points) // size)]
        sample = np.minimum(nodes[:, :: size // 16 or 1], len(points) - 1)
        widest = np.ptp(coordinates[:, sample.T], axis=1).argmax(axis=0)
        size //= 2
        nodes[:] = np.take_along_axis(nodes, np.argpartition(coordinates[widest[:, None], nodes], size, axis=1), 1)
    return order[order < len(points)]
