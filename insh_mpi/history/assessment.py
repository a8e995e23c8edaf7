"""What a design teaches, in the user's terms."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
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


def as_json(assessment: Assessment) -> dict[str, Any]:
    """A number that is not finite becomes text, since JSON has none."""

    def plain(values: dict[str, float]) -> dict[str, float | str]:
        return {name: value if math.isfinite(value) else str(value) for name, value in values.items()}

    return {key: plain(value) if isinstance(value, dict) else value for key, value in vars(assessment).items()}


def from_json(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: {k: float(v) for k, v in x.items()} if isinstance(x, dict) else x for key, x in stored.items()}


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
    return lines + ([shrinkage_line(assessment)] if assessment.shrinkage_percent else [])


def shrinkage_line(assessment: Assessment) -> str:
    shares = ", ".join(f"{name} {share:.3g}%" for name, share in assessment.shrinkage_percent.items())
    return shares and f"Shrinkage, the share of its variance that a subject's own data leave: {shares}."
