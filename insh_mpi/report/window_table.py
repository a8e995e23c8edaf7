"""Sampling windows, and the table that someone taking the samples follows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, digits_to_resolve
from ..history.tables import text_table, with_unit
from ..inputs.columns import csv_text

NO_EFFICIENCY = "there is no efficiency, because a ratio of utilities means nothing if one is 0 or their signs differ."
_LEAST_DIGITS = 4
_USUAL_DIGITS = 6
_DIGITS_OF_A_LEVEL = 12
_PARTS_OF_A_WINDOW = 20  # that the printed digits tell apart
_TIMES = ("t", "time", "minute", "hour", "day", "week", "month", "year")
_HOURS = ("h", "hr", "hrs", "hour", "hours")


def _hours_and_minutes(minutes: int) -> str:
    return f"{'-' * (minutes < 0)}{abs(minutes) // 60}:{abs(minutes) % 60:02}"


def _printed(aim: float, lower: float, upper: float) -> list[str]:
    if lower < upper:
        digits = max(_LEAST_DIGITS, digits_to_resolve(aim, (upper - lower) / _PARTS_OF_A_WINDOW))
    else:
        digits = _DIGITS_OF_A_LEVEL if aim == round(aim, 9) else _USUAL_DIGITS
    return [f"{value:.{digits}g}" for value in (aim, lower, upper)]


def _unlike(column: str, factors: Sequence[str]) -> str:
    while column in factors:
        column = f"_{column}"
    return column


def end_column(factor: str, end: str, factors: Sequence[str]) -> str:
    """In a CSV, the column with the lower or upper ends of a factor's windows."""
    return _unlike(f"{factor}_{end}" if len(factors) > 1 else end, factors)


@dataclass(frozen=True, eq=False)
class Windows:
    """Arrays are (point, factor). `efficiencies` are those of `schedules`, drawn from the windows."""

    design: Floats
    lower: Floats
    upper: Floats
    factors: tuple[str, ...]
    units: tuple[str, ...]
    min_gaps: tuple[float, ...]
    method: str
    target: float
    schedules: Floats
    efficiencies: Floats
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # these two are as in a `Result`
    layout_columns: int = 0
    _has_rule: bool = field(default=False, repr=False)

    def _exact(self, k: int, value: float) -> str | int | None:
        """A value that has no window."""
        if self.factors[k] in self.labels:
            return self.labels[self.factors[k]][int(value)]
        return int(value) if k < self.layout_columns else None

    @property
    def efficiency(self) -> float:
        """The mean share of the recommended design's gain that a schedule keeps."""
        return float(self.efficiencies.mean())

    @property
    def share_on_target(self) -> float:
        return math.nan if math.isnan(self.efficiency) else float(np.mean(self.efficiencies >= self.target))

    def summary(self) -> dict[str, Any]:
        """What `insh windows --json` prints."""

        def shown(k: int, value: float) -> str | float:
            exact = self._exact(k, value)
            return value if exact is None else exact

        def listed(values: Floats) -> Any:
            rows = [[shown(k, x) for k, x in enumerate(row)] for row in values.tolist()]
            return [row[0] for row in rows] if len(self.factors) == 1 else rows

        return {
            "factors": list(self.factors),
            "design": listed(self.design),
            "lower": listed(self.lower),
            "upper": listed(self.upper),
            "efficiency": self.efficiency,
            "efficiency_5th_percentile": float(np.quantile(self.efficiencies, 0.05)),
            "target": self.target,
            "share_on_target": self.share_on_target,
            "schedules": len(self.schedules),
            "method": self.method,
        }

    def csv(self) -> str:
        columns: list[tuple[str, list[Any]]] = [(_unlike("point", self.factors), list(range(1, len(self.design) + 1)))]
        for k, name in enumerate(self.factors):
            exact = [self._exact(k, value) for value in self.design[:, k]]
            if exact[0] is None:
                lower, upper = (end_column(name, end, self.factors) for end in ("lower", "upper"))
                ends = {name: self.design, lower: self.lower, upper: self.upper}
                columns += [(header, values[:, k].tolist()) for header, values in ends.items()]
            else:
                columns.append((name, exact))
        return csv_text(zip(*([header, *values] for header, values in columns), strict=True))

    def _cell(self, point: int, k: int) -> str:
        aim, lower, upper = (values[point, k] for values in (self.design, self.lower, self.upper))
        if (exact := self._exact(k, aim)) is not None:
            return str(exact)
        return ("{} ({} to {})" if lower < upper else "{}").format(*_printed(aim, lower, upper))

    def _rows(self) -> list[list[str]]:
        if len(self.factors) > 1 or self.labels:
            header = ["point", *map(with_unit, self.factors, self.units)]
            cells = [[self._cell(point, k) for k in range(len(self.factors))] for point in range(len(self.design))]
        else:
            columns = np.hstack([self.design, self.lower, self.upper])
            is_time = self.units[0].lower() in _HOURS or self.factors[0].lower() in _TIMES
            ends = ("earliest", "latest") if is_time else ("lowest", "highest")
            header = ["point", *(with_unit(name, self.units[0]) for name in ("aim for", *ends))]
            cells = [_printed(*row) for row in columns]
            if self.units[0].lower() in _HOURS:
                header.append("as h:mm")
                for row, (aim, start, end) in zip(cells, 60 * columns, strict=True):
                    start, end = math.ceil(start - 1e-6), math.floor(end + 1e-6)
                    row.append(" to ".join(map(_hours_and_minutes, (start, end) if start < end else (round(aim),))))
        return [header, *([str(number), *row] for number, row in enumerate(cells, 1))]

    def _remarks(self) -> list[str]:
        whose = "each schedule's" if self.layout_columns else "the"
        rules = [
            f"Take {whose} points in order of {name}, each at least {f'{gap:g} {unit}'.strip()} after the one before."
            for name, unit, gap in zip(self.factors, self.units, self.min_gaps, strict=True)
            if gap and len(self.design) > 1
        ]
        if (self.lower == self.upper).all() and not math.isnan(self.efficiency):
            return [*rules, "No point has room to slip."]
        if self._has_rule:
            rules.append("Check each schedule against design.feasible. The windows alone do not keep it.")
        if self.layout_columns and self.efficiency > 1.001:
            rules.append(
                "Arms that stray apart in a shared factor can do better than the design, in which they may not."
            )
        if math.isnan(self.efficiency):
            return [*rules, f"Note that {NO_EFFICIENCY} Add a constant to the utility, so that 0 means useless."]
        return [
            *rules,
            f"Of {len(self.schedules)} schedules drawn from these windows and scored on fresh draws, "
            f"{self.share_on_target:.1%} are at least {100 * self.target:g}% efficient. "
            f"The mean is {self.efficiency:.2%}.",
        ]

    def __str__(self) -> str:
        return "\n".join([f"Sampling windows: {self.method}", text_table(self._rows()), *self._remarks()])
