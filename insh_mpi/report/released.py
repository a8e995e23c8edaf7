"""Which files are still as release 1.1 wrote them. It kept no list of its files, so their contents must show it."""

import base64
import csv
import html
import io
import re
from contextlib import suppress
from pathlib import Path

from ..folders import is_recorded

_PAGE = re.compile(r'<!doctype html><html lang="en">.{0,200}?<title>[^<]*: design report</title>.*</html>\n', re.DOTALL)
_FIGURE = re.compile(
    r"windows|arms|window-densities|schedules|cost|finalists|utility|populations|coordinates(-\d+)?|surface|inference"
)
_SECONDS_TO_FINISH = 60  # from a report's last figure to its page
_SHOWN_DIGITS = range(4, 18)
_COMPARISON_COLUMNS = 11


def released_report(folder: Path) -> list[str]:
    """The page holds each PNG and shows each table. It was written last."""
    with suppress(OSError, ValueError, IndexError, csv.Error):
        index = folder / "index.html"
        page = index.read_text(encoding="utf-8") if index.is_file() else ""
        if _PAGE.fullmatch(page) and not is_recorded(index):
            written = index.stat().st_mtime
            figures = [path for path in folder.iterdir() if _is_figure_of(path, page, written)]
            latest = max((path.stat().st_mtime for path in figures), default=written)
            pages = [index.name] if written < latest + _SECONDS_TO_FINISH else []
            return [*pages, *(path.name for path in figures), *_tables_of(folder, page)]
    return []


def is_plain_figure(path: Path, earliest: float, latest: float) -> bool:
    """Whether matplotlib wrote it, between these times."""
    return path.is_file() and earliest <= path.stat().st_mtime <= latest and b"Matplotlib" in path.read_bytes()


def _is_figure_of(path: Path, page: str, written: float) -> bool:
    if not _FIGURE.fullmatch(path.stem) or not path.is_file():
        return False
    if path.suffix == ".png":
        return f'base64,{base64.b64encode(path.read_bytes()).decode()}"' in page
    table = path.with_name("comparison.csv")  # written just before the figures
    return path.suffix == ".pdf" and table.exists() and is_plain_figure(path, table.stat().st_mtime, written)


def _tables_of(folder: Path, page: str) -> list[str]:
    tables = re.findall("<table>(.*?)</table>", page, re.DOTALL)
    windows = _shown_rows(tables[0])
    comparison = _shown_rows(tables[-1])
    found = []
    for name, shown in {"design.csv": windows, "windows.csv": windows, "comparison.csv": comparison}.items():
        if not (folder / name).is_file():
            continue
        text = (folder / name).read_bytes().decode(errors="replace")
        rows = list(csv.reader(io.StringIO(text, newline="")))[1:]
        if shown is comparison:  # its name and points; the page words the rest in other ways
            rows = [row[:2] for row in rows if len(row) == _COMPARISON_COLUMNS]
        if "\r" not in text and len(rows) == len(shown) and all(map(_is_shown, rows, shown)):
            found.append(name)
    return found


def _shown_rows(table: str) -> list[set[str]]:
    """The cells below the header. One such as "2 (1.5 to 3)" also gives its three numbers."""
    rows = [[html.unescape(cell) for cell in re.findall("<td>(.*?)</td>", row)] for row in table.split("</tr>")[1:-1]]
    return [{*row, *re.split(r"[ ()]+", " ".join(row))} for row in rows]


def _is_shown(cells: list[str], shown: set[str]) -> bool:
    for cell in cells:
        spellings = {cell, cell.removeprefix("'")}
        with suppress(ValueError):
            spellings |= {f"{float(cell):.{digits}g}" for digits in _SHOWN_DIGITS}
        if spellings.isdisjoint(shown):
            return False
    return True
