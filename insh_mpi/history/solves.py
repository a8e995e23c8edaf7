"""The file beside a history that keeps a costly model's solves, and all else that took long to work out.

It only saves time: deleting it loses no result. Each record is appended whole, under a digest of all that it depends
on, and has a checksum. So a kill spoils at most the last record, writers need no lock, and nothing stale is read.
"""

import io
import mmap
import os
import struct
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..executor import Arrays, Done

_MARK = b"\x89insh\x01\r\n"
_HEAD = struct.Struct("<8sIQ16s")  # the mark, the checksum of key and body, the body's length, the key
_DONE = struct.Struct("<dQ")  # seconds, and the number of values; the failure's text follows them


def solves_path(history: Path) -> Path:
    return history.with_name(f"{history.name}.solves")


def may_hold_solves(path: Path) -> bool:
    """False where that name is taken by a file of the user's."""
    try:
        with path.open("rb") as file:
            return _MARK.startswith(file.read(len(_MARK)))
    except OSError:
        return not os.path.lexists(path)


class SolveFile:
    """Where it cannot be written, or without a path, new records stay in memory."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.trouble = ""
        self._bodies: dict[bytes, bytes | memoryview] = {}
        if path is not None:
            with suppress(OSError, ValueError), path.open("rb") as file:  # ValueError: it is empty
                self._scan(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        self.has_old_records = bool(self._bodies)

    def __contains__(self, key: bytes) -> bool:
        return key in self._bodies

    def _scan(self, data: mmap.mmap) -> None:
        view = memoryview(data)
        start = 0
        while 0 <= (start := data.find(_MARK, start)) <= len(data) - _HEAD.size:
            _, checksum, length, key = _HEAD.unpack_from(data, start)
            body = view[start + _HEAD.size : start + _HEAD.size + length]
            whole = len(body) == length and zlib.crc32(body, zlib.crc32(key)) == checksum
            if whole:
                self._bodies[key] = body
            start += _HEAD.size + length if whole else 1

    def _append(self, bodies: Mapping[bytes, bytes]) -> None:
        self._bodies.update(bodies)
        if self.path is None or self.trouble or not bodies:
            return
        if not may_hold_solves(self.path):
            self.trouble = f"{self.path} is not a file of solves, so it is left untouched and new solves are not kept."
            return
        records = (
            _HEAD.pack(_MARK, zlib.crc32(body, zlib.crc32(key)), len(body), key) + body for key, body in bodies.items()
        )
        try:
            with self.path.open("ab") as file:
                file.write(b"".join(records))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self.trouble = f"{self.path} cannot be written ({error.strerror}), so new solves are not kept."

    def result(self, key: bytes) -> Done | None:
        if (body := self._bodies.get(key)) is None:
            return None
        seconds, count = _DONE.unpack_from(body)
        values = np.frombuffer(body, "<f8", count, _DONE.size)
        return Done(values, bytes(body[_DONE.size + values.nbytes :]).decode(errors="replace"), seconds)

    def add_results(self, results: Mapping[bytes, Done]) -> None:
        def body(done: Done) -> bytes:
            values = done.values.astype("<f8").tobytes()
            return _DONE.pack(done.seconds, done.values.size) + values + done.failure.encode(errors="replace")

        self._append({key: body(done) for key, done in results.items()})

    def arrays(self, key: bytes) -> Arrays | None:
        body = self._bodies.get(key)
        return None if body is None else dict(np.load(io.BytesIO(body), allow_pickle=False))

    def add_arrays(self, key: bytes, arrays: Arrays) -> None:
        packed = io.BytesIO()
        np.savez(packed, **arrays)  # type: ignore[arg-type]
        self._append({key: packed.getvalue()})
