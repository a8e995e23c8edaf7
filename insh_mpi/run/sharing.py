"""Sending a value to all ranks so that those of one host share its large arrays, in a mapped file without a name."""

import mmap
import os
import pickle
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import blocks

_LARGE = 2**22  # bytes in all, below which each rank gets a copy
_PIECE = 2**28  # bytes in one message
_ALIGNMENT = 64
_FOLDERS = ("/dev/shm", None)  # the first is small in many containers; None is the temporary folder


class Packed(NamedTuple):
    """A pickle without its arrays."""

    head: bytes
    sizes: list[int]


def pack(value: object) -> tuple[Packed, list[memoryview]] | None:
    """None if it is small."""
    buffers = list[pickle.PickleBuffer]()
    head = pickle.dumps(value, 5, buffer_callback=buffers.append)
    views = [buffer.raw() for buffer in buffers]
    sizes = [view.nbytes for view in views]
    return (Packed(head, sizes), views) if sum(sizes) > _LARGE else None


def _new_file(size: int) -> str:
    """With its space set aside, since a full disk would otherwise end the process. Empty if there is no room."""
    for folder in _FOLDERS:
        with suppress(OSError):
            number, path = tempfile.mkstemp(prefix="insh-table-", dir=folder)
            try:
                os.posix_fallocate(number, 0, size)
                return path
            except (OSError, AttributeError):  # macOS lacks that function
                Path(path).unlink()
            finally:
                os.close(number)
    return ""


def _mapped(path: str, size: int) -> mmap.mmap | None:
    with suppress(OSError, ValueError), Path(path).open("r+b") as file:
        return mmap.mmap(file.fileno(), size)
    return None


def unpack(comm: Any, first_here: int, packed: Packed, views: list[memoryview]) -> Any:
    """Collective. Only rank 0 has the `views`. A rank that cannot map its host's file gets a copy of its own."""
    starts = np.cumsum([0, *(size + -size % _ALIGNMENT for size in packed.sizes)]).tolist()
    host = comm.Split(first_here)
    path = host.bcast(_new_file(starts[-1]) if host.rank == 0 else None)
    shared = _mapped(path, starts[-1])
    host.Barrier()
    if host.rank == 0 and path:
        Path(path).unlink()
    is_filled_by_another = shared is not None and host.rank > 0
    whole = memoryview(shared or bytearray(starts[-1]))
    parts = [whole[start : start + size] for start, size in zip(starts, packed.sizes, strict=False)]
    for part, view in zip(parts, views, strict=False):
        part[:] = view
    receivers = comm.Split(is_filled_by_another)
    for piece in blocks(0 if is_filled_by_another else len(whole), _PIECE):
        receivers.Bcast(whole[piece])
    host.Barrier()
    receivers.Free()
    host.Free()
    return pickle.loads(packed.head, buffers=parts)
