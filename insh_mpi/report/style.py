"""What all figures share: colours, the canvas, box plots and saving."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats
from ..folders import writing_into

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = dict[str, "Figure"]

# Okabe and Ito's palette, which stays distinct with colour-blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#888888"
DPI = 110


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: str) -> str:
    """A user's text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def canvas(
    title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (9, 4.5), **options: Any
) -> tuple["Figure", Any]:
    """A figure and its flat list of axes. matplotlib loads only now, so tables never wait for it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=DPI, layout="constrained")
    figure.suptitle(literal(title), fontsize=12)
    panels = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
        panel.ticklabel_format(useOffset=False)
    return figure, panels


def boxes(panel: Any, positions: Floats, samples: Sequence[Floats], colours: str | Sequence[str], width: float) -> None:
    """Quartiles, median and 5% to 95% whiskers, in three artists however many boxes there are."""
    from matplotlib.collections import PolyCollection

    low, first, median, third, high = np.array([np.quantile(x, [0.05, 0.25, 0.5, 0.75, 0.95]) for x in samples]).T
    left = positions - width / 2
    right = positions + width / 2
    corners = np.array([[left, first], [right, first], [right, third], [left, third]]).transpose(2, 0, 1)
    panel.vlines(positions, low, high, colors=colours, linewidth=0.8)
    quartiles = PolyCollection(list(corners), facecolors=colours, edgecolors=colours, linewidth=0.6, alpha=0.6)
    panel.add_collection(quartiles)
    panel.hlines(median, left, right, colors="black", linewidth=1)
    panel.autoscale_view()


def save_figures(figures: Mapping[str, "Figure"], folder: str | Path, figure_format: str = "png") -> list[Path]:
    """Write each figure as FOLDER/NAME.png or .pdf, and return the paths."""
    paths = [Path(folder, f"{name}.{figure_format}") for name in figures]
    with writing_into(Path(folder)):
        for path, figure in zip(paths, figures.values(), strict=True):
            figure.savefig(path)
    return paths
