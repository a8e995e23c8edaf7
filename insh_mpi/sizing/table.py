"""The best design of each size, and the smallest that is enough."""

import math
from dataclasses import dataclass
from typing import Any

from ..goals import GOALS
from ..history.result import Result
from ..history.tables import html_paragraphs, html_table, text_table, with_error, with_unit
from ..inputs.columns import csv_text
from ..report.style import Figures, canvas, colour, legend, literal
from .target import Target

_WIDE_RANGE = 100  # ratio of sizes, from which their axis is logarithmic
_MOST_SHOWN = 7  # parameters: those with the largest errors

_FIELDS = (
    "utility",
    "standard_error",
    "rse_percent",
    "sd_after",
    "power",
    "power_standard_error",
    "converged",
    "notes",
    "path",
)


@dataclass(frozen=True, eq=False)
class Sizes:
    """What `find_size` returns."""

    results: dict[int, Result]  # by size
    smallest: int | None  # that meets the target
    varied: str
    answer: str
    _target: Target

    def summary(self) -> dict[str, Any]:
        """What `insh size --json` prints."""
        sizes = [{"size": size, **{key: getattr(x, key) for key in _FIELDS}} for size, x in self.results.items()]
        return {"varied": self.varied, "smallest": self.smallest, "answer": self.answer, "sizes": sizes}

    def csv(self) -> str:
        names = list(self._last.rse_percent)
        rows: list[list[Any]] = [["size", "utility", "standard_error", *(f"rse_percent_{name}" for name in names)]]
        for size, result in self.results.items():
            rows.append([size, result.utility, result.standard_error, *(result.rse_percent.get(x) for x in names)])
        for row, power in zip(rows, ["power", *(x.power for x in self.results.values())], strict=True):
            row += [power] * self._has_power
        return csv_text(rows)

    @property
    def _has_power(self) -> bool:
        return self._last.power is not None

    @property
    def _last(self) -> Result:
        return self.results[max(self.results)]

    def _shown(self) -> list[str]:
        errors = self._target.defined_errors(self._last)
        largest = sorted(errors, key=errors.__getitem__)[-_MOST_SHOWN:]
        return [name for name in errors if name in largest]

    def _rows(self) -> list[list[str]]:
        names = self._shown()
        utility = with_unit("utility", GOALS[self._last.goal].unit)
        rows = [[self.varied, utility, *(f"RSE % {name}" for name in names), *["power"] * self._has_power, "converged"]]
        for size, result in self.results.items():
            errors = [f"{result.rse_percent.get(name, math.nan):.3g}" for name in names]
            errors += [self._target.shown_power(result)] * self._has_power
            state = {True: "yes", False: "no", None: "-"}[result.converged]
            rows.append([f"{size:,}", with_error(result.utility, result.standard_error), *errors, state])
        return rows

    def _remarks(self) -> list[str]:
        size = self.smallest or max(self.results)
        path = self.results[size].path
        where = [f"The design for {size:,} is in {path}."] if path else []
        sizes_by_note: dict[str, list[str]] = {}
        for count, found in self.results.items():
            for note in found.notes:
                sizes_by_note.setdefault(note, []).append(f"{count:,}")
        notes = [
            f"note, at {'every size' if len(at) == len(self.results) else '; '.join(at)}: {note}"
            for note, at in sizes_by_note.items()
        ]
        return [self.answer, *where, *notes]

    def __str__(self) -> str:
        return "\n".join([text_table(self._rows()), *self._remarks()])

    def _repr_html_(self) -> str:
        return html_table(self._rows()) + html_paragraphs(*self._remarks())

    def figures(self) -> Figures:
        goal = GOALS[self._last.goal]
        sizes = list(self.results)
        results = self.results.values()
        names = self._shown()
        figure, panels = canvas(f"{self._last.study}: how many are enough?", 1, 1 + bool(names), (10, 4.2))
        if self._target.power is None:
            utilities = [x.utility if x.utility > -math.inf else math.nan for x in results]
            panels[0].errorbar(sizes, utilities, [x.standard_error for x in results], fmt="o-", color=colour(0))
            panels[0].set_ylabel(with_unit(goal.label, goal.unit))
        else:
            panels[0].plot(sizes, [x.power for x in results], "o-", color=colour(0))
            panels[0].set(ylabel="power", ylim=(0, 1.02))
        for index, name in enumerate(names):
            values = [result.rse_percent.get(name, math.nan) for result in results]
            panels[1].plot(sizes, values, "o-", color=colour(index), markersize=4, label=literal(name))
        for panel, level in zip(
            panels, (self._target.power or self._target.utility, self._target.rse_percent), strict=False
        ):
            if level is not None:
                panel.axhline(level, color="black", linestyle="--", linewidth=1, label="target")
            if self.smallest:
                label = f"enough: {self.smallest:,}"
                panel.axvline(self.smallest, color="black", linestyle=":", linewidth=1, label=label)
            panel.set_xlabel(self.varied)
            panel.locator_params(axis="x", integer=True)
            if sizes[-1] > _WIDE_RANGE * sizes[0]:
                panel.set_xscale("log")
        if names:
            panels[1].set(ylabel="relative standard error (%)", ylim=(0, None))
        if names or self.smallest:
            legend(panels[-1], frameon=False, fontsize=9)
        return {"size": figure}


def sizes_of(results: dict[int, Result], varied: str, target: Target, least: int) -> Sizes:
    smallest = next((size for size, result in results.items() if target.is_met(result)), None)
    if not str(target):
        answer = "No target was given."
    elif smallest is None:
        answer = f"Even {max(results):,} {varied} do not give {target.shortfall(results[max(results)])}"
    else:
        answer = f"{smallest:,} {varied} are the fewest{' tried' * (smallest == least)} that give {target}."
    deciding = [size for size in results if smallest is None or size <= smallest]
    if close := [f"{size:,}" for size in deciding if target.is_close_call(results[size])]:
        answer += f" At {' and '.join(close)}, the figure is within its own error of the target: too close to call."
    return Sizes(results, smallest, varied, answer, target)
