"""Axes on which a factor's detail shows, however little of its range it takes."""

from typing import Any

import numpy as np

from ..arrays import Floats, digits_to_resolve
from ..history.reader import History
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from .style import literal

_KNOTS = 41
_ALL_LABELLED = 12  # more would overlap
_MOST_LABELS = 60  # past which an axis shows their positions
_CROWDED = 2e-3  # share of the range: if a fifth of the knots fit in it, the axis is not linear
_DECADES = 100
_FIRST_DESIGNS = 200


class FactorAxis:
    def __init__(self, knots: Floats, labels: tuple[str, ...] = ()) -> None:
        """`knots` are increasing values, as densely spread as the search's attention."""
        self._labels = labels = labels if len(labels) <= _MOST_LABELS else ()
        self._knots = np.unique(knots)
        fifth = _KNOTS // 5
        spans = knots[fifth:] - knots[:-fifth]
        evenly = len(self._knots) < 3 or spans[spans > 0].min(initial=np.inf) > _CROWDED * np.ptp(knots)
        self.is_linear = evenly and not labels
        crowded_at = knots[np.argmin(np.where(spans > 0, spans, np.inf))]
        self._is_log = knots[0] > 0 and knots[-1] > _DECADES * crowded_at

    @staticmethod
    def of_study(problem: Problem, k: int) -> "FactorAxis":
        positions = np.outer(np.linspace(0, 1, _KNOTS), np.ones(len(problem.space.factors)))
        return FactorAxis(warp_of(problem).points(positions)[:, k], problem.space.factors[k].labels)

    @staticmethod
    def of_history(history: History, best: Floats, k: int) -> "FactorAxis":
        """From the first designs, which were spread in that way, and from the best."""
        first = history.designs(slice(0, min(history.generations()[0].stop, _FIRST_DESIGNS)))[..., k].ravel()
        knots = np.quantile(np.r_[first, best[:, k]], np.linspace(0, 1, _KNOTS))
        return FactorAxis(knots, history.columns.labels.get(history.factors[k], ()))

    def spread(self, count: int) -> Floats:
        """Values that lie evenly along it."""
        if self.is_linear or self._labels:
            return np.linspace(self._knots[0], self._knots[-1], count)
        return self._back(np.linspace(0, len(self._knots) - 1, count))

    def _forth(self, values: Floats) -> Floats:
        return _extended(values, self._knots, np.arange(float(len(self._knots))))

    def _back(self, positions: Floats) -> Floats:
        return _extended(positions, np.arange(float(len(self._knots))), self._knots)

    def apply(self, panel: Any, side: str = "x", ticks: int = 6) -> None:
        """Call it before drawing."""
        set_scale = getattr(panel, f"set_{side}scale")
        if self._labels:
            step = 1 if len(self._labels) <= _ALL_LABELLED else -(-len(self._labels) // ticks)
            shown = range(0, len(self._labels), step)
            getattr(panel, f"set_{side}ticks")(shown, [literal(self._labels[k]) for k in shown])
            getattr(panel, f"set_{side}lim")(-0.5, len(self._labels) - 0.5)  # also those that no design takes
        elif self.is_linear:
            far_from_zero = np.abs(self._knots).max() > 1e3 * np.ptp(self._knots)
            panel.ticklabel_format(axis=side, useOffset=bool(far_from_zero))
            if far_from_zero:  # its labels are long
                panel.locator_params(axis=side, nbins=ticks)
        elif self._is_log:
            set_scale("log")
        else:
            set_scale("function", functions=(self._forth, self._back))
            places = self.spread(ticks)
            gaps = np.minimum(np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf))
            labels = [f"{x:.{digits_to_resolve(x, gap / 4)}g}" for x, gap in zip(places, gaps, strict=True)]
            getattr(panel, f"set_{side}ticks")([float(label) for label in labels], labels)


def _extended(values: Floats, known: Floats, results: Floats) -> Floats:
    """Interpolated, and straight beyond the ends, where a figure has its margins."""
    derivatives = np.diff(results) / np.diff(known)
    beyond = derivatives[0] * np.minimum(values - known[0], 0) + derivatives[-1] * np.maximum(values - known[-1], 0)
    return np.interp(values, known, results) + beyond
