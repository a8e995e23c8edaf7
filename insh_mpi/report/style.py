"""What all figures share: colours, the canvas, box plots and saving."""

import io
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Floats
from ..folders import OutputFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = dict[str, "Figure"]

# Okabe and Ito's palette, which stays distinct with colour-blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#888888"
DPI = 110
_REGULAR = (400, "normal", "regular")  # weights of a font
_MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from|Matplotlib currently does not support .* natively")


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


def legend(panel: Any, **options: Any) -> None:
    """Of every line that has a label. Left to itself, matplotlib passes over a name that starts with _."""
    lines = [line for line in panel.lines if not re.fullmatch(r"_child\d+|_nolegend_", line.get_label())]
    shown = panel.legend(lines, ["-"] * len(lines), **options)
    for text, line in zip(shown.get_texts(), lines, strict=True):
        text.set_text(line.get_label())


def _drawn(figure: "Figure", figure_format: str) -> tuple[bytes, set[int]]:
    """The file, and the characters that its fonts lack."""
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_GLYPH.pattern)
        figure.savefig(image, format=figure_format)
    missing = set()
    for warning in caught:
        if not (match := _MISSING_GLYPH.match(str(warning.message))):
            warnings.warn(warning.message, stacklevel=2)
        elif match[1]:
            missing.add(int(match[1]))
    return image.getvalue(), missing


def _fonts_with(characters: set[int]) -> list[str]:
    """Installed ones, which between them have as many of these as any do."""
    from matplotlib import font_manager

    families = []
    for font in font_manager.fontManager.ttflist:
        is_regular = font.style == "normal" and font.weight in _REGULAR  # a family's bold face may have more
        if characters and is_regular and "LastResort" not in font.name.replace(" ", ""):
            with suppress(OSError, RuntimeError):  # it has been removed since matplotlib listed it
                if found := set(filter(font_manager.get_font(font.fname).get_char_index, characters)):
                    families.append(font.name)
                    characters = characters - found
    return families


class Renderer:
    """Turns figures into files. Text in other scripts, such as Chinese, takes any installed font that has it."""

    def __init__(self) -> None:
        self._has_told = False

    def __call__(self, figure: "Figure", figure_format: str) -> bytes:
        from matplotlib.text import Text

        image, missing = _drawn(figure, figure_format)
        if families := _fonts_with(missing):
            for text in figure.findobj(Text):
                text.set_fontfamily([*text.get_fontfamily(), *families])
            image, missing = _drawn(figure, figure_format)
        if missing and not self._has_told:
            self._has_told = True
            print(
                f"insh: note: no installed font has {''.join(map(chr, sorted(missing)[:8]))}, so figures show boxes "
                "there. Install one, such as Noto Sans CJK, and delete matplotlib's cache of fonts.",
                file=sys.stderr,
            )
        return image


def figure_files(figures: Mapping[str, "Figure"], figure_format: str) -> dict[str, bytes]:
    render = Renderer()
    return {f"{name}.{figure_format}": render(figure, figure_format) for name, figure in figures.items()}


def save_figures(figures: Mapping[str, "Figure"], folder: str | Path, figure_format: str = "png") -> list[Path]:
    """Write each figure as FOLDER/NAME.png or .pdf, and return the paths. Only our own earlier files are replaced."""
    files = figure_files(figures, figure_format)
    OutputFolder(Path(folder)).write(files)
    return [Path(folder, name) for name in files]
