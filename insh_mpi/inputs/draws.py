"""The draws of an earlier fit, as samplers and bootstraps write them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from .columns import Header, Row, Sheet, columns_called
from .draw_arrays import NOT_COPIED, arrays_as_csv, holds_arrays, is_netcdf, netcdf_as_csv
from .draw_headers import described, match_arguments
from .sources import Sources
from .table import Table, match_name

MIN_ROWS = 20
WEIGHT_KEYS = ("weights", "log_weights")
_LOG_WEIGHTS = (".log_weight", "log_weights", "logwt", "log_wt", "log_weight", "logweight", "log_w", "logw")
_WEIGHTS = ("weights", "importance_weight", "sample_weight", "weight", "wt", "w")
_ONLY_WEIGHTS = (*_LOG_WEIGHTS[:4], "importance_weight", "sample_weight")  # the others could name a parameter
_SUCCESS = "minimization_successful"  # PsN's
MISSING = re.compile(r"|\.|[-+]?nan|#?n/?a|<na>|null|none|missing", re.IGNORECASE)
_NO_WEIGHT = re.compile(r"-inf(inity)?", re.IGNORECASE)
_MOST_LISTED = 8


@dataclass
class Sample:
    columns: dict[str, Floats] = field(default_factory=dict)
    weights: Floats = field(default_factory=lambda: np.empty(0))
    account: list[str] = field(default_factory=list)  # of what was read
    notes: list[str] = field(default_factory=list)  # which stay with the result


def is_weight_key(table: Table, key: str) -> bool:
    """A parameter may have the same name, but its entry is a number or a table."""
    return key.lower() in WEIGHT_KEYS and isinstance(table.get(key, None), str | bool)


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def read_sample(table: Table, sources: Sources, wanted: Sequence[str]) -> Sample:
    """`wanted` are the arguments that have no entry of their own. Only their columns are read."""
    if "draws" not in table:
        for key in WEIGHT_KEYS:
            if is_weight_key(table, key):
                table.fail(key, "names a column of prior.draws, which is missing. Add it, or remove this key.")
        return Sample()
    if not wanted:
        table.fail("draws", "is not used, because every parameter has its own entry. Remove one or the other.")
    keys = [key for key in WEIGHT_KEYS if is_weight_key(table, key) and table.get(key)]
    if len(keys) > 1 or (keys and table.get(keys[0]) is True):
        table.fail(keys[0], 'must name one column. Give either weights = "name" or log_weights = "name".')
    named = [table.text(key) for key in keys]
    guessed = [] if any(is_weight_key(table, key) for key in WEIGHT_KEYS) else [*_LOG_WEIGHTS, *_WEIGHTS]
    extras = named + [name for name in (*guessed, _SUCCESS) if not match_name(name, wanted)]
    files = [_File(text, origin, wanted, extras) for origin, text in _texts(table, sources, [*wanted, *extras])]
    sample = _joined(files)
    _weigh(sample, files, table, keys)
    if (rows := len(sample.weights)) < MIN_ROWS:
        table.fail("draws", f"has {rows} usable rows. Give at least {MIN_ROWS}, and thousands if you can.")
    return sample


def _texts(table: Table, sources: Sources, wanted: Sequence[str]) -> list[tuple[str, str]]:
    given = table.get("draws")
    where = table.where("draws")
    if holds_arrays(given):
        return [(where, arrays_as_csv(given, where))]
    patterns = table.items("draws")
    if not all(isinstance(pattern, str | PurePath) for pattern in patterns):
        table.fail("draws", "must be a file's name, a list of them or, in Python, a data frame or a dict of arrays.")
    texts = []
    for name in sources.matching(patterns, where):
        if sources.folder is not None and is_netcdf(sources.folder / name):
            sources.files[name] = netcdf_as_csv(sources.folder / name, wanted)
        texts.append((sources.shown(name), sources.text(name, where)))
    return texts


def _match(wanted: Sequence[str], extras: Sequence[str], cells: list[str], where: str) -> dict[str, list[int]]:
    matched = match_arguments(wanted, cells, where)
    return matched and matched | columns_called(extras, cells)


class _File:
    def __init__(self, text: str, origin: str, wanted: Sequence[str], extras: Sequence[str]) -> None:
        self._sheet = Sheet(text, origin, partial(_match, wanted, extras))
        self.origin = origin
        if self._sheet.header is None:
            first = next((line for line in self._sheet.raw_lines if line.strip() and line[0] != "#"), "")
            raise InputError(
                f"{origin}: has no header row that names any of {', '.join(wanted)}. Its first line is "
                f"{first[:100]!r}. Name the model's arguments after the columns, or add a header."
            )
        self.header: Header = self._sheet.header
        self.names = [name for name in self.header.columns if name not in extras or match_name(name, wanted)]
        self.extras = [name for name in extras if name in self.header.columns]
        rows = self._sheet.rows(self.header)
        sampled = self._after_warm_up(rows)
        self.rows = [row for row in sampled if not self._failed(row[1])]
        self.warm_up = len(rows) - len(sampled)
        self.failed = len(sampled) - len(self.rows)

    def _after_warm_up(self, rows: list[Row]) -> list[Row]:
        """Stan marks the end of a saved warm-up with a comment, unless it did not adapt. Chains may be joined."""
        lines = self._sheet.raw_lines
        header = lines[self.header.line - 1]
        starts = [number for number, line in enumerate(lines, 1) if line == header]
        ends = [number for number, line in enumerate(lines, 1) if re.match(r"#\s*Adaptation terminated", line)]
        if ends and "__" in header:
            spans = [(max(start for start in starts if start < end), end) for end in ends if end > starts[0]]
            if len({start for start, _ in spans}) == len(spans):  # else the later chains have lost their headers
                return [row for row in rows if not any(start < row[0] < end for start, end in spans)]
        settings = dict(re.findall(r"^#\s*(\w+)\s*=\s*(\w+)", "\n".join(lines[: self.header.line]), re.MULTILINE))
        counts = [settings.get("num_warmup", "0"), settings.get("num_samples", "0"), settings.get("thin", "1")]
        if settings.get("save_warmup") not in ("1", "true") or not all(count.isdigit() for count in counts):
            return rows
        warm_up, kept = (math.ceil(int(count) / max(int(counts[2]), 1)) for count in counts[:2])
        return [row for position, row in enumerate(rows) if position % max(warm_up + kept, 1) >= warm_up]

    def _failed(self, cells: list[str]) -> bool:
        columns = self.header.columns
        if _SUCCESS in self.extras and cells[columns[_SUCCESS]].lower() in ("0", "0.0", "false"):
            return True
        return any(MISSING.fullmatch(cells[columns[name]]) for name in self.names)

    def values(self) -> dict[str, Floats]:
        return self._sheet.numbers(self.header, self.rows, self.names)

    def weights(self, name: str) -> Floats:
        column = self.header.columns[name]
        some = np.array([not _NO_WEIGHT.fullmatch(cells[column]) for _, cells in self.rows], bool)
        values = np.full(len(some), -np.inf)
        rows = [row for row, counts in zip(self.rows, some, strict=True) if counts]
        values[some] = self._sheet.numbers(self.header, rows, [name])[name]
        return values

    def unused(self) -> list[str]:
        used = set(self.header.columns.values())
        first = self._sheet.raw_lines[0]
        left_out = first.removeprefix(NOT_COPIED).split() if first.startswith(NOT_COPIED) else []
        return described([cell for column, cell in enumerate(self.header.cells) if column not in used] + left_out)


def _joined(files: list[_File]) -> Sample:
    first = files[0]
    for file in files:
        if set(file.header.columns) != set(first.header.columns):
            raise InputError(f"{file.origin}: has other columns than {first.origin}. Give the chains of one fit.")
    parts = [file.values() for file in files]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in first.names}
    count = sum(len(file.rows) for file in files)
    source = first.origin if len(files) == 1 else f"{first.origin} and {len(files) - 1} more"
    cells = {name: first.header.cells[first.header.columns[name]] for name in first.names}
    used = [name if cell == name else f"{name} (column {cell})" for name, cell in cells.items()]
    sample = Sample(columns, np.ones(count), [f"{count:,} rows of {source} give {listed(used)}."])
    if warm_up := sum(file.warm_up for file in files):
        sample.account.append(f"{warm_up:,} warm-up rows are left out.")
    if failed := sum(file.failed for file in files):
        sample.notes.append(f"{failed:,} rows of prior.draws are skipped, as failed fits or for missing values (NA).")
    if unused := first.unused():
        sample.notes.append(f"No function has an argument for these columns of prior.draws: {listed(unused)}.")
    return sample


def _weigh(sample: Sample, files: list[_File], table: Table, keys: list[str]) -> None:
    first = files[0]
    name = next((name for name in first.extras if name != _SUCCESS), None)
    if keys and name is None:
        hint = suggestion(table.text(keys[0]), first.header.cells[:30])
        table.fail(keys[0], f"names '{table.text(keys[0])}', which is not a column of {first.origin}. {hint}")
    if name is None:
        doubtful = [x for x in first.names if x.lower() in (*_LOG_WEIGHTS, *_WEIGHTS[:4])]
        if doubtful and not is_weight_key(table, "weights"):
            sample.notes.append(f"The column {doubtful[0]} is taken as a parameter. {_how_to_choose(doubtful[0])}")
        return
    logged = keys == ["log_weights"] if keys else name in _LOG_WEIGHTS
    try:
        values = np.concatenate([file.weights(name) for file in files])
    except InputError:
        if keys or name in _ONLY_WEIGHTS:
            raise
        return
    if not (keys or name in _ONLY_WEIGHTS or _are_normalised(values, logged, len(files))):
        if logged or values.min(initial=0) >= 0:
            sample.notes.append(f"The column {name} is not used, so all rows count alike. {_how_to_choose(name)}")
        return
    with np.errstate(invalid="ignore"):
        weights = np.exp(values - values.max(initial=-np.inf)) if logged else values
    if not (weights >= 0).all() or not weights.any():
        raise InputError(f"{first.origin}: the weights in column {name} are negative or all 0. Are they log_weights?")
    weights = weights / weights.sum()
    some = weights > 0
    effective_size = 1 / (weights**2).sum()
    sample.columns = {key: column[some] for key, column in sample.columns.items()}
    sample.weights = weights[some]
    sample.account.append(f"They are weighted by the column {name}, and so worth {effective_size:,.0f} rows.")
    if effective_size < MIN_ROWS / 2:
        raise InputError(
            f"{first.origin}: the column {name} puts nearly all weight on {effective_size:.0f} rows. Sample longer."
        )


def _are_normalised(values: Floats, logged: bool, files: int) -> bool:
    """No parameter's draws add up to 1, or average exactly 1."""
    with np.errstate(over="ignore"):
        weights = np.exp(values) if logged else values
    if not len(weights) or weights.min() < 0:
        return False
    total = weights.sum()
    return bool(min(abs(total - 1), abs(total - files)) < 2e-3 or abs(weights.mean() - 1) < 2e-6)


def _how_to_choose(name: str) -> str:
    key = "log_weights" if name.lower() in _LOG_WEIGHTS else "weights"
    return f'If it holds the rows\' weights, add {key} = "{name}" to [prior]. If not, add weights = false.'
