"""The log of a live experiment: an ordinary file of results, to which one writer adds whole lines."""

import errno
import fcntl
import math
import os
import stat
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ..errors import InputError, RunError
from ..inputs.columns import csv_text
from ..inputs.earlier import Results, response_columns, results_in, results_sheet
from ..inputs.text import MAX_TYPED_BYTES, as_text
from ..problem.problem import Problem
from .record import Record, as_given, label_columns, rows_of

_NEW_LOG = "Give it as prior.data, and name a new log."


def _cell(value: float, limit: float) -> str | float:
    if value == -math.inf:
        return "BLQ" if math.isnan(limit) else f"<{limit!r}"
    return "NA" if math.isnan(value) else value


class Log:
    def __init__(self, path: Path, problem: Problem, responses: int) -> None:
        """Takes the file for itself, and reads any `rows` in it."""
        self._path = path
        self._problem = problem
        self._schedule = schedule = problem.space.one_arm
        self._units = {factor.name: factor.unit for factor in schedule.factors}
        self._responses = response_columns(schedule.names, responses)
        self.rows: list[Record] = []
        self.notes: list[str] = []
        try:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another log.") from None
        self.close = weakref.finalize(self, os.close, self._file)
        self._place = path.resolve()  # a program may change its folder
        try:
            self._lock()
            self._read()
        except BaseException:
            self.close()
            raise

    def _lock(self) -> None:
        status = os.fstat(self._file)
        if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_TYPED_BYTES:
            raise InputError(f"{self._path}: is not an ordinary file of at most 20 MB. Choose another log.")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # where there are no locks, `adding` still sees another writer's lines
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{self._path}: is the log of an experiment that is still open. End that one, which in Python its "
                    "close() does, or choose another log."
                ) from None

    def _read(self) -> None:
        """The file changes only once it is known to be a log."""
        origin = str(self._path)
        data = os.pread(self._file, MAX_TYPED_BYTES, 0)
        self._size = len(data)
        whole = data[: data.rfind(b"\n") + 1]
        self._torn = data[len(whole) :]
        self._opening = b""
        if not whole.strip():
            self._opening = csv_text([[*self._schedule.names, *self._responses]]).encode()
            if not self._opening.startswith(self._torn.rstrip(b"\0")):
                raise InputError(f"{origin}: has no line feed, and is not the start of a log. {_NEW_LOG}")
            self._torn = self._torn and b" "
        whole += self._opening
        self._header = results_sheet(as_text(whole, origin), origin, self._units, self._schedule.labels).header
        if "response_1" in self._header.columns:
            self._responses = ["response_1", *self._responses[1:]]
        if not set(self._responses) <= set(self._header.columns):
            raise InputError(f"{origin}: needs the columns {', '.join(self._responses)}. Add them, or name a new log.")
        *self.rows, _ = rows_of(self._problem, self._with_a_trial_row(whole))

    def _results(self, data: bytes) -> Results:
        origin = str(self._path)
        labels = self._schedule.labels
        return results_in(as_text(data, origin), origin, self._units, labels, unused=label_columns(self._problem))

    def _with_a_trial_row(self, whole: bytes) -> Results:
        """Someone else's file may have a form in which our lines would not be read."""
        count = len(self._responses)
        trial = Record.of(self._problem, self._problem.probes[0][:1], np.full((count, 1), 0.5))
        try:
            results = self._results(whole + self._lines([trial]))
        except InputError:
            results = self._results(whole)
            count = 0
        if count and len(results.responses) != count:
            raise InputError(
                f"{self._path}: has {len(results.responses)} responses, and the model {count}. Name a new log."
            )
        if not count or not np.array_equal(results.points[-1:], trial.points):
            raise InputError(
                f"{self._path}: has decimal commas or an encoding other than UTF-8, unlike a log. {_NEW_LOG}"
            )
        if len(np.unique(results.arms[:-1])) > 1:
            raise InputError(f"{self._path}: has several arms, and a live experiment has none. {_NEW_LOG}")
        self.notes += results.notes
        return results

    def begin(self) -> None:
        """Once its rows are known to be usable: sets a torn last line aside, and heads a new file."""
        with self._writing():
            if self._torn.strip():
                aside = self._place.with_name(f"{self._place.name}.torn")
                with aside.open("ab") as file:
                    file.write(self._torn + b"\n")
                    file.flush()
                    os.fsync(file.fileno())
                self.notes.append(
                    f"{self._path}: its last line, {self._torn.decode(errors='replace')!r:.80}, has no end, so it may "
                    f"have been cut short. It is not used, and was moved to {aside.name}. Tell that result again."
                )
            self._size = 0 if self._opening else self._size - len(self._torn)
            os.ftruncate(self._file, self._size)
            self._append(self._opening)
        with suppress(OSError):  # so that a new file's name survives a power cut too
            folder = os.open(self._place.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _lines(self, rows: Sequence[Record]) -> bytes:
        """Under the file's own header."""
        lines = []
        for row in rows:
            values = map(_cell, row.responses[:, 0].tolist(), row.limits[:, 0].tolist())
            named = as_given(self._schedule, row.points[0]) | dict(zip(self._responses, values, strict=True))
            cells = [""] * len(self._header.cells)
            for name, value in named.items():
                cells[self._header.columns[name]] = csv_text([[value]])[:-1]
            lines.append(self._header.delimiter.join(cells) + "\n")
        return "".join(lines).encode()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"{self._path}: cannot be written ({error.strerror}). Make room, and try again.") from None

    def _append(self, data: bytes) -> None:
        self._size += len(data)
        while data:
            data = data[os.write(self._file, data) :]
        os.fsync(self._file)

    @contextmanager
    def adding(self, rows: Sequence[Record]) -> Iterator[None]:
        """They are on disk before the work within begins, and are taken back if that raises."""
        status = os.fstat(self._file)
        is_same = False
        with suppress(OSError):
            is_same = os.path.samestat(status, self._place.stat()) and status.st_size == self._size
        if not is_same:
            raise InputError(
                f"{self._path}: was changed or removed by another program, so this result was not taken. Close the "
                "experiment, start it again from that log, and tell the result again."
            )
        try:
            with self._writing():
                self._append(self._lines(rows))
            yield
        except BaseException:
            self._size = status.st_size
            os.ftruncate(self._file, self._size)
            raise
