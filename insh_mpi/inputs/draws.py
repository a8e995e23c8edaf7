"""The draws of an earlier fit, as samplers and bootstraps write them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, RunError, suggestion
from .columns import Header, Sheet, columns_called
from .draw_arrays import (
    CAPTURED_DRAWS,
    FIRST_ROWS,
    NOT_COPIED,
    draws_as_csv,
    holds_arrays,
    is_netcdf,
    netcdf_as_csv,
    refuse_too_many,
)
from .draw_headers import described, match_arguments
from .draw_programs import FAILED, RESAMPLES, RULES, Output, Records
from .encodings import decoded
from .sources import Sources
from .table import Table, match_name
from .vectors import absent_elements

MIN_ROWS = 20
WEIGHT_KEYS = ("weights", "log_weights")
_LOG_WEIGHTS = (".log_weight", "log_weights", "logwt", "log_wt", "log_weight", "logweight", "log_w", "logw")
_WEIGHTS = ("weights", "importance_weight", "sample_weight", "weight", "wt", "w")
_ONLY_WEIGHTS = (
    *_LOG_WEIGHTS[:4],
    "importance_weight",
    "sample_weight",
    RESAMPLES,
)  # the others could name a parameter
MISSING = re.compile(r"|\.|[-+]?nan|#?n/?a|<na>|null|none|missing", re.IGNORECASE)
_NO_WEIGHT = re.compile(r"-inf(inity)?", re.IGNORECASE)
_MOST_LISTED = 8
_HEAD_BYTES = 2**21


@dataclass
class Sample:
    columns: dict[str, Floats] = field(default_factory=dict)
    weights: Floats = field(default_factory=lambda: np.empty(0))
    account: list[str] = field(default_factory=list)  # of what was read
    notes: list[str] = field(default_factory=list)  # which stay with the result
    captured: dict[str, str] = field(default_factory=dict)  # arrays, as the file that a history keeps
    doubt: str = ""  # about what their axes mean

    @contextmanager
    def shared_blame(self) -> Iterator[None]:
        """A model that fails on draws whose axes were misread is not at fault."""
        try:
            yield
        except (InputError, RunError) as error:
            if not self.doubt:
                raise
            raise InputError(f"{error}\n{self.doubt}") from error.__cause__


def is_weight_key(table: Table, key: str) -> bool:
    """A parameter may have the same name, but its entry is a number or a table."""
    return key.lower() in WEIGHT_KEYS and isinstance(table.get(key, None), str | bool)


def _weight_keys(table: Table) -> tuple[list[str], list[str]]:
    """The key that names a column of weights, if any; and the columns that may hold them, if no key says."""
    keys = [key for key in WEIGHT_KEYS if is_weight_key(table, key) and table.get(key)]
    if len(keys) > 1 or (keys and table.get(keys[0]) is True):
        table.fail(keys[0], 'must name one column. Give either weights = "name" or log_weights = "name".')
    is_said = any(is_weight_key(table, key) for key in WEIGHT_KEYS)
    return keys, [] if is_said else [RESAMPLES, *_LOG_WEIGHTS, *_WEIGHTS]


def weights_among(table: Table, columns: Mapping[str, Callable[[], Floats]]) -> tuple[str, Floats] | None:
    """The column that weighs the rows, and their shares: by the rules for any draws."""
    keys, guessed = _weight_keys(table)
    named = [table.as_name(key, table.text(key), list(columns), "a column of prior.draws") for key in keys]
    for name in named or guessed:
        if found := match_name(name, columns):
            values = columns[found]()
            if _are_weights(values, name, keys, 1):
                return found, _shares(values, _is_logged(name, keys), found, table.where("draws"))
    return None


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
    keys, guessed = _weight_keys(table)
    named = [table.text(key) for key in keys]
    extras = named + [name for name in guessed if not match_name(name, wanted)]
    sample = Sample()
    if holds_arrays(table.get("draws")):
        where = table.where("draws")
        text, sample.doubt = draws_as_csv(table.get("draws"), wanted, extras, where)
        sample.captured[CAPTURED_DRAWS] = text
        texts = [(where, text)]
    else:
        texts = _texts(table, sources, wanted, extras)
    files = _each_once(sample, [_File(text, origin, wanted, extras, named) for origin, text in texts])
    _join(sample, files)
    _weigh(sample, files, table, keys)
    if (rows := len(sample.weights)) < MIN_ROWS:
        remarks = " ".join([*sample.account[1:], *sample.notes[:1], sample.doubt])
        table.fail(
            "draws", f"has {rows} usable rows. Give at least {MIN_ROWS}, and thousands if you can. {remarks}".strip()
        )
    return sample


def _texts(table: Table, sources: Sources, wanted: Sequence[str], extras: Sequence[str]) -> list[tuple[str, str]]:
    where = table.where("draws")
    patterns = table.items("draws")
    if not all(isinstance(pattern, str | PurePath) for pattern in patterns):
        table.fail("draws", "must be a file's name, a list of them or, in Python, a data frame or a dict of arrays.")
    texts = []
    for name in sources.matching(patterns, where):
        if sources.folder is not None and is_netcdf(sources.folder / name):
            sources.files[name] = netcdf_as_csv(sources.folder / name, wanted, extras)
        elif sources.folder is not None:
            refuse_too_many(_first_rows(sources.folder / name, wanted), wanted, sources.shown(name))
        texts.append((sources.shown(name), sources.text(name, where)))
    return texts


def _first_rows(path: Path, wanted: Sequence[str]) -> dict[str, Any]:
    """The wanted columns at the head of a large file. Whatever else is wrong with it is left to the whole reading."""
    with suppress(OSError, InputError):
        if path.stat().st_size > _HEAD_BYTES:
            with path.open("rb") as file:
                head = "\n".join(decoded(file.read(_HEAD_BYTES)).splitlines()[:-1])
            sheet = Sheet(Output(head, str(path)).text, str(path), partial(match_arguments, wanted))
            if header := sheet.header:
                rows = sheet.rows(header)[:FIRST_ROWS]
                return {header.cells[k]: np.array([cells[k] for _, cells in rows]) for k in header.columns.values()}
    return {}


def _match(wanted: Sequence[str], extras: Sequence[str], cells: list[str], where: str) -> dict[str, list[int]]:
    matched = match_arguments(wanted, cells, where)
    return matched and matched | columns_called(extras, cells)


class _File:
    def __init__(
        self, text: str, origin: str, wanted: Sequence[str], extras: Sequence[str], named: Sequence[str]
    ) -> None:
        if not text.strip():
            raise InputError(f"{origin}: is empty. Has the fit finished?")
        self.output = Output(text, origin)
        self._sheet = Sheet(self.output.text, origin, partial(_match, wanted, extras))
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
        records = Records(self.output, self.header, self._sheet.rows(self.header))
        if RESAMPLES in self.extras and RESAMPLES not in named and not records.has("minimization_successful"):
            self.extras.remove(RESAMPLES)  # it is not PsN's
        for rule in RULES:
            rule(records)
        places = [self.header.columns[name] for name in self.names]
        records.drop([any(MISSING.fullmatch(cells[k]) for k in places) for _, cells in records.rows], FAILED)
        self.rows = records.rows
        self.values = self._sheet.numbers(self.header, self.rows, self.names)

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


def _each_once(sample: Sample, files: list[_File]) -> list[_File]:
    """One file may be named in two ways, or copied, and chains from one seed are the same."""
    firsts: dict[bytes, _File] = {}
    for file in files:
        if set(file.header.columns) != set(files[0].header.columns):
            raise InputError(f"{file.origin}: has other columns than {files[0].origin}. Give the chains of one fit.")
        weights = [cells[file.header.columns[name]] for _, cells in file.rows for name in file.extras]
        key = b"".join(file.values[name].tobytes() for name in files[0].names) + " ".join(weights).encode()
        first = firsts.setdefault(key or str(id(file)).encode(), file)
        if first is not file:
            sample.notes.append(f"{file.origin} holds the same draws as {first.origin}, so they count once.")
    return list(firsts.values())


def _join(sample: Sample, files: list[_File]) -> None:
    first = files[0]
    count = sum(len(file.rows) for file in files)
    sample.columns = {name: np.concatenate([file.values[name] for file in files]) for name in first.names}
    sample.columns |= {name: np.zeros(count) for name in absent_elements(sample.columns)}
    sample.weights = np.ones(count)
    source = first.origin if len(files) == 1 else f"{first.origin} and {len(files) - 1} more"
    cells = {name: first.header.cells[first.header.columns[name]] for name in first.names}
    used = [name if cell == name else f"{name} (column {cell})" for name, cell in cells.items()]
    sample.account.append(f"{count:,} rows of {source} give {listed(used)}.")
    left_out = sum((file.output.left_out for file in files), Counter[str]())
    if failed := left_out.pop(FAILED, 0):
        sample.notes.append(f"{failed:,} rows of prior.draws are skipped, as failed fits or for missing values (NA).")
    sample.account += [f"Rows left out: {rows:,} {cause}." for cause, rows in left_out.items()]
    sample.notes += [note for file in files for note in file.output.notes]
    if unused := first.unused():
        sample.notes.append(f"No function has an argument for these columns of prior.draws: {listed(unused)}.")


def _weigh(sample: Sample, files: list[_File], table: Table, keys: list[str]) -> None:
    first = files[0]
    name = next(iter(first.extras), None)
    if keys and name is None:
        hint = suggestion(table.text(keys[0]), first.header.cells[:30])
        table.fail(keys[0], f"names '{table.text(keys[0])}', which is not a column of {first.origin}. {hint}")
    if name is None:
        doubtful = [x for x in first.names if x.lower() in (*_LOG_WEIGHTS, *_WEIGHTS[:4])]
        if doubtful and not is_weight_key(table, "weights"):
            sample.notes.append(f"The column {doubtful[0]} is taken as a parameter. {_how_to_choose(doubtful[0])}")
        return
    logged = _is_logged(name, keys)
    try:
        values = np.concatenate([file.weights(name) for file in files])
    except InputError:
        if keys or name in _ONLY_WEIGHTS:
            raise
        return
    if not _are_weights(values, name, keys, len(files)):
        if logged or values.min(initial=0) >= 0:
            sample.notes.append(f"The column {name} is not used, so all rows count alike. {_how_to_choose(name)}")
        return
    weights = _shares(values, logged, name, first.origin)
    some = weights > 0
    sample.columns = {key: column[some] for key, column in sample.columns.items()}
    sample.weights = weights[some]
    zeros = "" if some.all() else f", in which {(~some).sum():,} have no weight"
    worth = 1 / (weights**2).sum()
    sample.account.append(f"They are weighted by the column {name}{zeros}, and so worth {worth:,.0f} rows.")


def _shares(values: Floats, logged: bool, name: str, origin: str) -> Floats:
    with np.errstate(invalid="ignore"):
        weights = np.exp(values - values.max(initial=-np.inf)) if logged else values
    if not (weights >= 0).all() or not weights.any():
        raise InputError(f"{origin}: the weights in column {name} are negative or all 0. Are they log_weights?")
    weights = weights / weights.sum()
    if (worth := 1 / (weights**2).sum()) < MIN_ROWS / 2:
        raise InputError(f"{origin}: the column {name} puts nearly all weight on {worth:.0f} rows. Sample longer.")
    return weights


def _is_logged(name: str, keys: list[str]) -> bool:
    return keys == ["log_weights"] if keys else name in _LOG_WEIGHTS


def _are_weights(values: Floats, name: str, keys: list[str], files: int) -> bool:
    """A key or the name may say so. And no parameter's draws add up to 1, or average exactly 1."""
    if keys or name in _ONLY_WEIGHTS:
        return True
    with np.errstate(over="ignore"):
        weights = np.exp(values) if _is_logged(name, keys) else values
    if not len(weights) or weights.min() < 0:
        return False
    total = weights.sum()
    return bool(min(abs(total - 1), abs(total - files)) < 2e-3 or abs(weights.mean() - 1) < 2e-6)


def _how_to_choose(name: str) -> str:
    key = "log_weights" if name.lower() in _LOG_WEIGHTS else "weights"
    return f'If it holds the rows\' weights, add {key} = "{name}" to [prior]. If not, add weights = false.'
