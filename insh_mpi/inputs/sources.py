"""The files a study refers to: read once, remembered for the history, and run if they are Python."""

import fnmatch
import glob
import hashlib
import importlib
import inspect
import linecache
import os
import sys
import traceback
import types
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion
from .table import Table
from .text import read_text

_IMPORTED = "import:"
_CHECKSUM = "# not kept: CRC-32 "
_NUMBA_CACHE = "NUMBA_CACHE_DIR"
_WHERE_PATHS_START = "A study's paths start from its own folder."
_MOVED = "A history holds no data or libraries of a model's own. If they are no longer in {}, pass the study (--study)."


class Sources:
    """Files from `folder` or, where that is None, the `files` kept in a history."""

    def __init__(self, folder: Path | None, files: Mapping[str, str] | None = None, home: Path | None = None) -> None:
        self.folder = folder
        self.home = folder or home or Path()  # `home` is where a model looks for files of its own
        self.files = dict(files or {})
        self._modules: dict[str, types.ModuleType] = {}

    def shown(self, name: str) -> str:
        return str(self.folder / name) if self.folder else name

    def text(self, name: str, where: str) -> str:
        if name not in self.files:
            if self.folder is None:
                raise InputError(f"{where} needs '{name}', which the history does not hold. Use the original study.")
            try:
                self.files[name] = read_text(self.folder / name)
            except InputError as error:
                hint = "" if (self.folder / name).exists() else f" {_WHERE_PATHS_START}"
                raise InputError(f"{where}: {error}{hint}") from None
        return self.files[name]

    def holds_text(self, name: str) -> bool:
        return not self.files.get(name, _CHECKSUM).startswith(_CHECKSUM)

    def require_same(self, name: str, where: str) -> None:
        """For a file that is too large to keep. A history holds its checksum, and finds it beside the study."""
        path = self.home / name
        checksum = 0
        try:
            with path.open("rb") as file:
                while block := file.read(2**22):
                    checksum = zlib.crc32(block, checksum)
        except OSError as error:
            remedy = f"Check the path. {_WHERE_PATHS_START}" if self.folder else _MOVED.format(self.home)
            raise InputError(f"{where}: {path} cannot be read ({error.strerror}). {remedy}") from None
        text = f"{_CHECKSUM}{checksum:08x}, of {path.stat().st_size:,} bytes"
        if self.folder is None and self.files.get(name, text) != text:
            raise InputError(f"{where}: {path} has changed since the run. Put it back, or pass the study (--study).")
        self.files[name] = text

    def matching(self, patterns: Iterable[object], where: str) -> list[str]:
        """The names that these stand for, each once."""
        names = list(dict.fromkeys(name for pattern in patterns for name in self._matching(str(pattern), where)))
        firsts: dict[tuple[int, int], str] = {}
        for name in names if self.folder else ():
            with suppress(OSError):  # reading it will say what is wrong
                status = Path(self.shown(name)).stat()
                first = firsts.setdefault((status.st_dev, status.st_ino), name)
                if first != name and status.st_ino:
                    raise InputError(
                        f"{where}: {first} and {name} are one file, whose rows would count twice. Keep one."
                    )
        return names

    def _matching(self, pattern: str, where: str) -> list[str]:
        """The names that a pattern such as chain-*.csv stands for, in order."""
        if "*" not in pattern and "?" not in pattern:
            return [pattern]
        if self.folder is None:
            names = fnmatch.filter(self.files, pattern.replace("//", "/"))
        else:
            names = glob.glob(pattern, root_dir=self.folder)  # noqa: PTH207 (pathlib refuses an absolute pattern)
        if not names:
            raise InputError(f"{where}: no file matches {self.shown(pattern)}. Check the path. {_WHERE_PATHS_START}")
        return sorted(names)

    def function(self, table: Table, key: str) -> Callable[..., Any]:
        reference = table.get(key, example='"model.py:function_name"')
        if callable(reference):
            return reference
        place, _, name = str(reference).strip().rpartition(":")
        if not place:
            table.fail(key, f'is {reference!r}. Write "file.py:function" or "package.module:function".')
        try:
            module = self._module(place, table.where(key))
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            remedy = "Correct that and run again." if self.folder else _MOVED.format(self.home)
            table.fail(key, f"could not load {place}: {describe_exception(error)}. {remedy}")
        function = getattr(module, name, None)
        if not callable(function):
            defined = [found for found, value in vars(module).items() if inspect.isfunction(value)]
            table.fail(key, f"names '{name}', but {place} has no such function. {suggestion(name, defined)}")
        return function

    def _module(self, place: str, where: str) -> types.ModuleType:
        if place not in self._modules:
            with self._neighbours_importable(), self._own_numba_cache():
                self._modules[place] = self._run(place, where) if place.endswith(".py") else self._import(place)
        return self._modules[place]

    def _import(self, name: str) -> types.ModuleType:
        module = importlib.import_module(name)
        if self.folder is not None:
            with suppress(OSError, TypeError):  # compiled modules have no source
                self.files[_IMPORTED + name] = inspect.getsource(module)
        return module

    def _run(self, name: str, where: str) -> types.ModuleType:
        file = os.path.normpath(self.home.resolve() / name)
        module = types.ModuleType(_lasting_name(file, self.text(name, where)))
        module.__file__ = file
        sys.modules[module.__name__] = module  # dataclasses and numba look their module up
        _execute(self.text(name, where), self.shown(name) if self.folder else module.__file__, module)
        return module

    @contextmanager
    def _own_numba_cache(self) -> Iterator[None]:
        """With cache=True, numba stores a module's name, which is another where the user imports the file.

        It also judges its cache by the file on disk, from which a history's copy may differ.
        """
        given = os.environ.get(_NUMBA_CACHE, "")
        folder = Path(given or self.home.resolve() / "__pycache__", "insh-mpi")
        if self.folder is None:
            folder /= _digest(*(text for name, text in sorted(self.files.items()) if name.endswith(".py")))
        config = sys.modules.get("numba.core.config")
        previous = getattr(config, "CACHE_DIR", given)
        if config:
            vars(config)["CACHE_DIR"] = str(folder)
        else:  # the model may be about to import it
            os.environ[_NUMBA_CACHE] = str(folder)
        try:
            yield
        finally:
            if not config:
                del os.environ[_NUMBA_CACHE]
                os.environ.update({_NUMBA_CACHE: given} if given else {})
            if config := sys.modules.get("numba.core.config"):
                settings = vars(config) | {"CACHE_DIR": previous}
                config.reload_config()  # now, since it would later undo what the model has set
                vars(config).update(settings)

    @contextmanager
    def _neighbours_importable(self) -> Iterator[None]:
        """Let a model import the files beside it, and remember the Python ones that it does."""
        folder = self.home.resolve()
        before = set(sys.modules)
        kept = _KeptModules(self.files if self.folder is None else {}, folder)
        sys.path.insert(0, str(folder))
        sys.meta_path.insert(0, kept)
        try:
            yield
        finally:
            sys.meta_path.remove(kept)
            sys.path.remove(str(folder))
        for name in sorted(set(sys.modules) - before, reverse=True):
            file = getattr(sys.modules[name], "__file__", None)
            stem = name.replace(".", "/")
            for relative in _module_files(name):
                if file == str(folder / relative):
                    if relative not in self.files:
                        self.files[relative] = read_text(folder / relative)
                    module = sys.modules.pop(name)  # another study may have a different file of this name
                    module.__name__ = _lasting_name(file, self.files[relative])
                    sys.modules[module.__name__] = module
            if file is None and list(getattr(sys.modules.get(name), "__path__", ())) == [str(folder / stem)]:
                del sys.modules[name]


def _digest(*texts: str) -> str:
    return hashlib.sha256(ascii(texts).encode()).hexdigest()[:16]


def _lasting_name(file: str, source: str) -> str:
    """The same in every run, since caches look a module up by it."""
    return f"insh_study_{_digest(file, source)}"


def _module_files(name: str) -> tuple[str, str]:
    stem = name.replace(".", "/")
    return f"{stem}.py", f"{stem}/__init__.py"


def _execute(source: str, filename: str, module: types.ModuleType) -> None:
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(compile(source, filename, "exec"), vars(module))


class _KeptModules:
    """Imports a history's copies of Python files as if they still lay in `home`, beside their data and libraries."""

    def __init__(self, files: Mapping[str, str], home: Path) -> None:
        self._files = files
        self._home = home

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        stem = name.replace(".", "/")
        relative = next((file for file in _module_files(name) if file in self._files), None)
        is_package = any(file.startswith(f"{stem}/") and file.endswith(".py") for file in self._files)
        if relative is None and not (is_package and PathFinder.find_spec(name) is None):
            return None
        spec = ModuleSpec(name, self, origin=relative and str(self._home / relative), loader_state=relative)  # type: ignore[arg-type]
        spec.has_location = relative is not None
        spec.submodule_search_locations = [str(self._home / stem)] if is_package else None
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        if module.__spec__ and (relative := module.__spec__.loader_state):
            _execute(self._files[relative], str(self._home / relative), module)


def describe_exception(error: BaseException) -> str:
    """The exception and the last line of the user's code that it passed through."""
    package = str(Path(__file__).parents[1])
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, "<frozen", sys.prefix, sys.base_prefix))
    ]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
