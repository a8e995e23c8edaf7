"""What a run found."""

import importlib
import textwrap
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..goals import GOALS
from .assessment import Assessment, assessment_lines, parameter_rows, remarks
from .schema import described
from .tables import html_paragraphs, html_table, text_table, with_error, with_unit

_DEFAULT_SEARCH = "insh"
_LEAST_DIGITS = 5
_BY_PARAMETER = ("means", "sd_before", "sd_after", "rse_percent")


def _optional(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ImportError(f"this needs {package}, which insh-mpi does not. Run: pip install {package}") from None


@dataclass(frozen=True, eq=False)
class Result(Assessment):
    design: Floats  # (point, factor), where a named category is its position in `labels`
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
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each factor that has named categories
    layout_columns: int = 0  # how many of `factors` come first to say whose a point is: arm, subjects, measured

    def __getitem__(self, factor: str) -> NDArray[Any]:
        """One factor's values, or its categories' names."""
        values = dict(zip(self.factors, self.design.T, strict=True))[factor]
        if np.isnan(values).any():
            return values
        if factor in self.labels:
            return np.array(self.labels[factor])[values.astype(int)]
        return values.astype(int) if factor in self.factors[: self.layout_columns] else values

    def to_pandas(self) -> Any:
        """The design, with one row a point."""
        pandas = _optional("pandas")
        points = pandas.RangeIndex(1, len(self.design) + 1, name="point")
        return pandas.DataFrame({name: self[name] for name in self.factors}, points)

    def to_xarray(self) -> Any:
        """Each factor along `point`, and the errors along `parameter`. The utility is among the attributes."""
        along, by = ("_" * (name in self.factors) + name for name in ("point", "parameter"))
        variables = {name: (by, list(getattr(self, name).values())) for name in _BY_PARAMETER}
        variables |= {
            name: (along, self[name], described(name, unit))  # type: ignore[misc]
            for name, unit in zip(self.factors, self.units, strict=True)
        }
        coordinates = {along: np.arange(1, len(self.design) + 1), by: list(self.sd_after)}
        attributes = {name: getattr(self, name) for name in ("study", "goal", "utility", "standard_error", "method")}
        return _optional("xarray").Dataset(variables, coordinates, attributes)

    def _values(self) -> list[tuple[Any, ...]]:
        """One row a point, as a user would write it."""
        return list(zip(*(self[name].tolist() for name in self.factors), strict=True))

    def _design_rows(self) -> list[list[str]]:
        digits = [max(_LEAST_DIGITS, count) for count in self.digits or [0] * len(self.factors)]
        rows = [["point", *map(with_unit, self.factors, self.units)]]
        for number, point in enumerate(self._values(), 1):
            cells = (
                f"{x:.{count}g}" if isinstance(x, float) else str(x) for x, count in zip(point, digits, strict=True)
            )
            rows.append([str(number), *cells])
        return rows

    def _title(self) -> str:
        return f"{self.study}: {'recommended design' if self.finished else 'best design so far (run unfinished)'}"

    def _value(self) -> str:
        goal = GOALS[self.goal]
        source = "standard error, on fresh draws" if self.finished else "its score in the search, so optimistic"
        if self.finished and not self.standard_error:
            source = "standard error"
        return f"{goal.label}: {with_error(self.utility, self.standard_error, goal.unit)} ({source})"

    def _closing_lines(self) -> list[str]:
        state = {True: ", converged", False: ", not converged", None: ""}[self.converged]
        if ended_by_its_own_rule(self):
            state = ", ended by its own rule"
        failed = f" ({self.failed:,} failed)" if self.failed else ""
        generations = f"{self.generations:,} generation{'s' * (self.generations != 1)}"
        cost = f"{self.evaluations:,} designs{failed} in {generations} and {self.seconds:.1f} s"
        return [f"{cost} ({self.method}, seed {self.seed}){state}", *(f"note: {note}" for note in self.notes)]

    def __str__(self) -> str:
        header, *rows = self._design_rows()
        if len(self.factors) == 1:
            values = f"{header[1]}: {'  '.join(row[1] for row in rows)}"
            design = textwrap.fill(values, 100, initial_indent="  ", subsequent_indent="    ")
        else:
            design = textwrap.indent(text_table([header, *rows]), "  ")
        return "\n".join([self._title(), design, self._value(), *assessment_lines(self), *self._closing_lines()])

    def _repr_html_(self) -> str:
        return (
            f"<div><b>{escape(self._title())}</b>{html_table(self._design_rows())}"
            f"{html_paragraphs(self._value(), self.even_comparison)}{html_table(parameter_rows(self))}"
            f"{html_paragraphs(*remarks(self), *self._closing_lines())}</div>"
        )


def ended_by_its_own_rule(result: Result) -> bool:
    """Only the default search compares independent starts, and so can be said to have converged."""
    return bool(result.converged) and result.method != _DEFAULT_SEARCH
