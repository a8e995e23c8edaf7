"""How a search went, drawn from its history alone."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats, Ints, blocks
from ..design.stored import aligned, chosen_coordinates
from ..history.reader import History
from ..history.tables import with_unit
from .axes import FactorAxis
from .session import scoring_groups, utility_label
from .style import GREY, Figures, boxes, canvas, colour, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UTILITY_BOXES = 60
_COORDINATE_BOXES = 20
_DESIGNS_A_BOX = 200
_PANELS_A_PAGE = 24
_POPULATIONS = 6


def convergence_figures(run: str | Path) -> Figures:
    """Box plots of the utility and of each coordinate by generation, and the populations. Runs no study code."""
    with History(run) as history:
        return draw_convergence(history)


def draw_convergence(history: History) -> Figures:
    best = history.result().design
    return {"utility": _utility(history), "populations": _populations(history, best), **_coordinates(history, best)}


def spaced(count: int, most: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def coordinate_label(history: History, coordinate: int) -> str:
    point, k = divmod(coordinate, len(history.factors))
    factor = history.factors[k]
    name = f"{factor} {point + 1}" if len(history.factors) == 1 else f"point {point + 1}, {factor}"
    return literal(with_unit(name, history.units[k]))


def _chosen_coordinates(history: History) -> Ints:
    first_designs = history.designs(_thinned(history.generations()[0], _DESIGNS_A_BOX))
    return chosen_coordinates(first_designs, history.columns.layout)


def _thinned(rows: slice, most: int) -> slice:
    return slice(rows.start, rows.stop, -(-(rows.stop - rows.start) // most))


def _coordinates_of(history: History, rows: slice, best: Floats) -> Floats:
    return aligned(history.designs(rows), best, history.columns.layout).reshape(-1, best.size)


def _utility(history: History) -> "Figure":
    generations = history.generations()
    utility = history["utility"]
    groups = scoring_groups(history)
    numbers = np.array([number for number, rows in enumerate(generations) if not np.isnan(utility[rows]).all()])
    group_of = groups[[generations[number].start for number in numbers]]
    title = f"{history.attributes['study']}: scores by generation"
    figure, panels = canvas(title, 1, 2, (10, 4.2), width_ratios=(3, 2))
    for index, group in enumerate(dict.fromkeys(group_of.tolist())):
        own = numbers[group_of == group]
        shown = own[spaced(len(own), max(2, _UTILITY_BOXES * len(own) // len(numbers)))]
        samples = [values[~np.isnan(values)] for values in (utility[generations[number]] for number in shown)]
        boxes(panels[0], shown + 1.0, samples, colour(index), 0.7 * max(1, len(generations) / _UTILITY_BOXES))
        first = generations[own[0]].start
        label = f"{history.estimators[history['estimator'][first]]}, {history['samples'][first]:,} draws"
        bests = [np.nanmax(utility[generations[number]]) for number in own]
        panels[1].plot(own + 1, bests, ".-" if len(own) < 80 else "-", color=colour(index), linewidth=1, label=label)
    panels[0].set(xlabel="generation", ylabel=utility_label(history), title="all designs (whiskers: 5% to 95%)")
    panels[1].set(xlabel="generation", title="best of each generation")
    panels[1].legend(frameon=False, fontsize=9, title="scored by")
    for panel in panels:
        panel.locator_params(axis="x", integer=True)
    return figure


def _populations(history: History, best: Floats) -> "Figure":
    generations = history.generations()
    # The early generations change most, so they get most of the panels.
    later = np.geomspace(min(4, len(generations)), len(generations), 3).round() - 1
    numbers = np.unique(np.r_[np.arange(min(3, len(generations))), later])
    title = f"{history.attributes['study']}: populations"
    figure, panels = canvas(title, 2, _POPULATIONS // 2, (10, 6), sharex=True, sharey=True)
    shown = _chosen_coordinates(history)[:2]
    for coordinate, side, ticks in zip(shown, "xy", (3, 6), strict=False):
        FactorAxis.of_history(history, best, coordinate % len(history.factors)).apply(panels[0], side, ticks)
    for panel, number in zip(panels, numbers.astype(int), strict=False):
        rows = _thinned(generations[number], 5 * _DESIGNS_A_BOX)
        designs = _coordinates_of(history, rows, best)[:, shown]
        kept = history["selected"][rows] > 0
        heights = designs[:, 1] if len(shown) > 1 else history["utility"][rows]
        panel.scatter(designs[~kept, 0], heights[~kept], s=10, color=GREY, alpha=0.6, linewidth=0, label="discarded")
        panel.scatter(designs[kept, 0], heights[kept], s=18, color=colour(0), marker="^", linewidth=0, label="selected")
        panel.set_title(f"generation {number + 1}", fontsize=10)
    for panel in panels[len(numbers) :]:
        panel.set_visible(False)
    panels[0].legend(frameon=False, fontsize=9)
    figure.supxlabel(coordinate_label(history, shown[0]), fontsize=10)
    figure.supylabel(coordinate_label(history, shown[1]) if len(shown) > 1 else utility_label(history), fontsize=10)
    return figure


def _coordinates(history: History, best: Floats) -> Figures:
    generations = history.generations()
    numbers = spaced(len(generations), _COORDINATE_BOXES)
    populations = [_coordinates_of(history, _thinned(generations[x], _DESIGNS_A_BOX), best) for x in numbers]
    shown = _chosen_coordinates(history)
    pages = list(blocks(len(shown), _PANELS_A_PAGE))
    figures = {}
    axes = [FactorAxis.of_history(history, best, k) for k in range(len(history.factors))]
    for page, part in enumerate(pages, 1):
        count = part.stop - part.start
        columns = min(count, 4)
        rows = -(-count // columns)
        title = f"{history.attributes['study']}: each coordinate by generation (dashed: the recommended design)"
        figure, panels = canvas(title, rows, columns, (10, 1.4 + 1.6 * rows), sharex=True)
        for panel, coordinate in zip(panels, shown[part], strict=False):
            width = 0.7 * max(1, len(generations) / _COORDINATE_BOXES)
            axis = axes[coordinate % len(axes)]
            axis.apply(panel, "y", ticks=4)
            boxes(panel, numbers + 1.0, [designs[:, coordinate] for designs in populations], colour(0), width)
            panel.axhline(best.flat[coordinate], color=colour(1), linestyle="--", linewidth=1)
            panel.set_title(coordinate_label(history, coordinate), fontsize=9)
            panel.locator_params(axis="both" if axis.is_linear else "x", nbins=4)
            panel.locator_params(axis="x", integer=True)
        for panel in panels[count:]:
            panel.set_visible(False)
        for panel in panels[count - columns : count]:
            panel.tick_params(labelbottom=True)
        figure.supxlabel("generation", fontsize=10)
        figures["coordinates" if len(pages) == 1 else f"coordinates-{page}"] = figure
    return figures
