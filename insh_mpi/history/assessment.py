"""What a design teaches, in the user's terms."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ..arrays import digits_to_resolve
from .tables import text_table

_MOST_PRINTED = 20  # parameters


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment:
    """The dictionaries have an entry for each parameter, and for the goal's quantity. NaN is undefined.

    `sd_after` is expected, and infinite for what the design cannot estimate. `rse_percent` is its share of the mean.
    """

    means: dict[str, float] = field(default_factory=dict, hash=False)  # under the prior; or nominal values
    sd_before: dict[str, float] = field(default_factory=dict, hash=False)
    sd_after: dict[str, float] = field(default_factory=dict, hash=False)
    rse_percent: dict[str, float] = field(default_factory=dict, hash=False)
    shrinkage_percent: dict[str, float] = field(default_factory=dict, hash=False)  # of each random effect's variance
    even_points: float | None = None  # evenly spread ones that are worth as much
    even_comparison: str = ""  # that, as a sentence
    # Of the estimates, where the Fisher information gives it. Its diagonal is the square of `sd_after`.
    covariance: dict[str, dict[str, float]] | None = field(default=None, hash=False)
    power: float | None = None  # of `utility.test`, from 0 to 1
    power_standard_error: float | None = None
    power_statement: str = ""
    power_limit: float | None = None  # with ever more subjects
    cost: float | None = None  # at the prices of `design.budget`
    efficiency_bound: float | None = None  # the design is at least this efficient against any other of its size
    bound_statement: str = ""


def as_json(assessment: Assessment) -> dict[str, Any]:
    """A number that is not finite becomes text, since JSON has none."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        return value if math.isfinite(value) else str(value)

    return {key: plain(value) if isinstance(value, dict) else value for key, value in vars(assessment).items()}


def from_json(stored: Mapping[str, Any]) -> dict[str, Any]:
    def numbers(value: Any) -> Any:
        return {name: numbers(item) for name, item in value.items()} if isinstance(value, dict) else float(value)

    known = {x.name for x in fields(Assessment)}  # another version may have stored more
    return {key: numbers(value) if isinstance(value, dict) else value for key, value in stored.items() if key in known}


def parameter_rows(assessment: Assessment) -> list[list[str]]:
    def cell(value: float, digits: int = 3) -> str:
        return "-" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"

    rows = [["parameter", "mean", "sd before", "sd after", "RSE %"]]
    for name, after in assessment.sd_after.items():
        mean = assessment.means[name]
        before = assessment.sd_before[name]
        digits = max(3, digits_to_resolve(mean, after if math.isnan(before) else before))
        rows.append([name, cell(mean, digits), cell(before), cell(after), cell(assessment.rse_percent[name])])
    return rows if assessment.sd_after else []


def assessment_lines(assessment: Assessment) -> list[str]:
    rows = parameter_rows(assessment)
    lines = [assessment.even_comparison] if assessment.even_comparison else []
    if rows:
        lines.append(textwrap.indent(text_table(rows[: 1 + _MOST_PRINTED]), "  "))
    if len(rows) > 1 + _MOST_PRINTED:
        lines.append(f"  and {len(rows) - 1 - _MOST_PRINTED} more, which --json gives")
    return lines + remarks(assessment)


def remarks(assessment: Assessment) -> list[str]:
    """Those that follow the table of errors."""
    cost = "" if assessment.cost is None else f"Cost: {assessment.cost:,.10g}."
    lines = shrinkage_line(assessment), assessment.power_statement, cost, assessment.bound_statement
    return [line for line in lines if line]


def shrinkage_line(assessment: Assessment) -> str:
    shares = ", ".join(f"{name} {share:.3g}%" for name, share in assessment.shrinkage_percent.items())
    return shares and f"Shrinkage, the share of its variance that a subject's own data leave: {shares}."
