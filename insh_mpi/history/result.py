"""What a run found."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..arrays import Floats
from ..goals import GOALS

DEFAULT_SEARCH = "insh"
_LEAST_DIGITS = 5


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def with_error(value: float, error: float, unit: str = "") -> str:
    """To the second digit of the error, within reason."""
    if not error > 0:
        return f"{value:.6g}{'' if math.isnan(error) else ' ± 0'} {unit}".strip()
    if not 1e-5 <= (size := max(abs(value), error)) < 1e10:
        power = math.floor(math.log10(size))
        return f"({with_error(value / 10.0**power, error / 10.0**power)})e{power:+03} {unit}".strip()
    digits = min(1 - math.floor(math.log10(error)), 5 - math.floor(math.log10(max(abs(value), error))))
    return f"{value:.{max(digits, 0)}f} ± {max(error, 10.0**-digits):.{max(digits, 0)}f} {unit}".strip()


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


@dataclass(frozen=True, eq=False)
class Result:
    design: Floats  # (point, factor)
    factors: tuple[str, ...]
    units: tuple[str, ...]
    utility: float  # on fresh draws if `finished`, else the design's score in the search
    standard_error: float  # NaN unless `finished`
    goal: str
    study: str
    method: str
    seed: int
    finished: bool
    converged: bool | None  # None where the method has no test of its own
    evaluations: int
    failed: int
    generations: int
    seconds: float
    core_seconds: float
    notes: tuple[str, ...]
    path: Path | None  # of the history, if it was kept
    digits: tuple[int, ...] = ()  # for each factor: the significant ones that tell its useful values apart

    def __getitem__(self, factor: str) -> Floats:
        """One factor's values."""
        return dict(zip(self.factors, self.design.T, strict=True))[factor]

    def __str__(self) -> str:
        goal = GOALS[self.goal]
        labels = [with_unit(*pair) for pair in zip(self.factors, self.units, strict=True)]
        lines = [f"{self.study}: {'recommended design' if self.finished else 'best design so far (run unfinished)'}"]
        digits = [max(_LEAST_DIGITS, count) for count in self.digits or [0] * len(labels)]
        cells = [[f"{value:.{count}g}" for value, count in zip(row, digits, strict=True)] for row in self.design]
        if len(labels) == 1:
            values = "  ".join(row[0] for row in cells)
            lines.append(textwrap.fill(f"{labels[0]}: {values}", 100, initial_indent="  ", subsequent_indent="    "))
        else:
            rows = [[str(number), *row] for number, row in enumerate(cells, 1)]
            lines.append(textwrap.indent(text_table([["point", *labels], *rows]), "  "))
        source = "standard error, on fresh draws" if self.finished else "its score in the search, so optimistic"
        lines.append(f"{goal.label}: {with_error(self.utility, self.standard_error, goal.unit)} ({source})")
        state = {True: ", converged", False: ", not converged", None: ""}[self.converged]
        if self.converged and self.method != DEFAULT_SEARCH:  # only that one compares independent starts
            state = ", ended by its own rule"
        failed = f" ({self.failed:,} failed)" if self.failed else ""
        lines.append(
            f"{self.evaluations:,} designs{failed} in {self.generations:,} generations and {self.seconds:.1f} s "
            f"({self.method}, seed {self.seed}){state}"
        )
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])
