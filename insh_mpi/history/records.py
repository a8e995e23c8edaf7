"""Crash-safe appends to a classic netCDF file.

Such a file is a header, its fixed variables, then one packed big-endian record after another. The netCDF library
may raise the record count before the records are on disk. Here the records are written and synced first, and the
count, four bytes, last. So a kill or a full disk leaves whole generations, and readers need no lock.
"""

import errno
import fcntl
import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError, RunError

_COUNT_OFFSET = 4
_LOCKED_BYTE = 2**62  # past the end of any history
_FLOCK = struct.Struct("hhqqi4x")  # Linux's struct flock: kind, origin, start, length, process
_LOCK_PATIENCE = 1.0  # seconds; a killed writer takes a moment to let go


def _try_lock(descriptor: int) -> None:
    """On SMB a lock bars all reading of the bytes that it covers, and flock covers them all."""
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # as release 1.0 holds it
    if hasattr(fcntl, "F_OFD_SETLK"):
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        # Unlike lockf's, this lock outlasts the closing of a reader in the same process.
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, _LOCKED_BYTE, 1, 0))


def _lock(descriptor: int, path: Path) -> None:
    """The kernel drops this lock with the process, so a killed run leaves none behind."""
    deadline = time.monotonic() + _LOCK_PATIENCE
    while True:
        try:
            return _try_lock(descriptor)
        except (BlockingIOError, PermissionError):  # SMB answers with the second
            if time.monotonic() > deadline:
                raise InputError(
                    f"{path}: another run is writing it. Wait for that, or choose another --out."
                ) from None
            time.sleep(0.05)
        except OSError:
            return None  # this file system has no locks


def _write_all(descriptor: int, data: bytes, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view = view[written:]
        offset += written


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose another --out, or make room.")


class RecordFile:
    def __init__(self, path: Path, descriptor: int) -> None:
        self.path = path
        self._descriptor = descriptor

    @staticmethod
    def open(path: Path) -> "RecordFile":
        try:
            descriptor = os.open(path, os.O_RDWR)
        except OSError as error:
            raise _unwritable(path, error) from None
        try:
            _lock(descriptor, path)
        except InputError:
            os.close(descriptor)
            raise
        return RecordFile(path, descriptor)

    @staticmethod
    def create(path: Path, start: bytes, replace: bool) -> "RecordFile":
        """The file appears whole and already locked, or not at all."""
        old = RecordFile.open(path) if replace and path.exists() else None
        target = path.resolve()
        draft = target.with_name(f".{target.name}.{os.uname().nodename}.{os.getpid()}")
        try:
            descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)
            _lock(descriptor, path)
            _write_all(descriptor, start, 0)
            os.fsync(descriptor)
            _publish(draft, target, old is not None)
        except FileExistsError:
            raise InputError(f"{path}: another run has just created it. Choose another --out.") from None
        except OSError as error:
            raise _unwritable(path, error) from None
        finally:
            with suppress(OSError):
                draft.unlink()
            if old is not None:
                old.close()
        return RecordFile(path, descriptor)

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, offset)

    @property
    def count(self) -> int:
        return int.from_bytes(self.read(_COUNT_OFFSET, 4), "big")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"{self.path}: could not be written ({error.strerror}). Earlier generations are intact: "
                "make room, then run the same command to resume."
            ) from None

    def write(self, offset: int, data: bytes, sync: bool = False) -> None:
        with self._writing():
            _write_all(self._descriptor, data, offset)
            if sync:
                getattr(os, "fdatasync", os.fsync)(self._descriptor)

    def commit(self, count: int) -> None:
        self.write(_COUNT_OFFSET, count.to_bytes(4, "big"))

    def truncate(self, size: int) -> None:
        with self._writing():
            os.ftruncate(self._descriptor, size)

    def close(self) -> None:
        os.close(self._descriptor)


def _publish(draft: Path, path: Path, replace: bool) -> None:
    if not replace:
        try:
            return os.link(draft, path)  # unlike a rename, this fails if another run got there first
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):  # no hard links here
                raise
    draft.replace(path)
    return None
