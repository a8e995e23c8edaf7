"""Compiling kernels once for all ranks, in whichever cache folder can be written."""

import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba


def _candidates() -> list[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    chosen = [os.environ[name] for name in ("INSH_CACHE_DIR", "NUMBA_CACHE_DIR") if os.environ.get(name)]
    return [*map(Path, chosen), Path(home, "insh-mpi"), Path(tempfile.gettempdir(), f"insh-mpi-{os.getuid()}")]


@functools.cache
def cache_folder() -> Path | None:
    """Named after all that the machine code depends on. numba alone would miss a change to simd.py."""
    here = Path(__file__)
    target = (numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(), numba.config.CPU_FEATURES)
    digest = hashlib.sha256(repr((here, sys.version, numba.__version__, target)).encode())
    for path in [*sorted(here.parent.glob("*_kernel.py")), here.with_name("simd.py"), here]:
        digest.update(path.read_bytes() + str(path.stat().st_mtime).encode())
    for base in _candidates():
        folder = base / digest.hexdigest()[:16]
        with suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            if base.stat().st_uid == os.getuid():  # the cache holds code, so another user's is not trusted
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _jit(function: Callable[..., Any], folder: Path | None, *signature: str, **options: Any) -> Callable[..., Any]:
    previous = numba.config.CACHE_DIR, numba.config.DISABLE_JIT
    numba.config.CACHE_DIR = str(folder or "")
    numba.config.DISABLE_JIT = False  # a user may set it to debug a model, but SIMD code cannot be interpreted
    try:
        return numba.njit(*signature, cache=folder is not None, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR, numba.config.DISABLE_JIT = previous


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a part of a kernel."""
    return _jit(function, None, inline="always")


def _build(function: Callable[..., Any], signature: str, folder: Path | None) -> Callable[..., Any]:
    # The kernels allocate nothing, so they can go without numba's reference counting.
    return _jit(function, folder, signature, _nrt=False)


def _load(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    folder = cache_folder()
    if folder is None:
        return _build(function, signature, None)
    ready = folder / f"{function.__name__}.ready"
    try:
        with (folder / f"{function.__name__}.lock").open("a") as lock:
            if not ready.exists():
                with suppress(OSError):  # some cluster file systems have no locks: then each rank compiles
                    fcntl.flock(lock, fcntl.LOCK_EX)
                if not ready.exists():
                    built = _build(function, signature, folder)
                    with ready.open("a") as log:
                        log.write(f"compiled by process {os.getpid()}\n")
                    return built
        return _build(function, signature, folder)
    except Exception:  # a full disk or a damaged cache must only cost time
        return _build(function, signature, None)


def kernel(signature: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile on the first call: one process does, while the others wait and then load its work."""

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        load = functools.cache(lambda: _load(function, signature))
        return functools.wraps(function)(lambda *arguments: load()(*arguments))

    return decorate
