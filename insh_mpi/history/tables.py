"""Numbers and tables, as text and as HTML."""

import math
from collections.abc import Sequence
from html import escape

Rows = Sequence[Sequence[str]]


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def with_error(value: float, error: float, unit: str = "") -> str:
    """To the second digit of the error, within reason."""
    if not error > 0:
        return f"{value:.6g}{'' if math.isnan(error) else ' ± 0'} {unit}".strip()
    if not 1e-5 <= (size := max(abs(value), error)) < 1e10:
        power = math.floor(math.log10(size))
        return f"({with_error(value / 10.0**power, error / 10.0**power)})e{power:+03} {unit}".strip()
    digits = min(1 - math.floor(math.log10(error)), 5 - math.floor(math.log10(size)))
    return f"{value:.{max(digits, 0)}f} ± {max(error, 10.0**-digits):.{max(digits, 0)}f} {unit}".strip()


def text_table(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def html_table(rows: Rows) -> str:
    """The first row is the header."""
    lines = []
    for number, row in enumerate(rows):
        tag = "td" if number else "th"
        lines.append("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row))
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def html_paragraphs(*texts: str) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts if text)


def percent(share: float, decimals: int) -> str:
    return "-" if math.isnan(share) else f"{share:.{decimals}%}"
