"""The one rule for writing where a user points: replace only what we wrote, if it is unchanged and is no input.

A history and its solves say themselves that they are ours. Tables and figures cannot, so their folder keeps a list of
their digests. That list is only ever appended to, so writers need no lock and a kill spoils nothing.
"""

import hashlib
import json
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .errors import InputError

_LIST = ".insh-mpi-written"
_EARLIER_EDITION = "before the list"


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"{folder}: cannot be written ({error.strerror}). Choose another folder.")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None


@contextmanager
def writing_into(folder: Path) -> Iterator[None]:
    make_folder(folder)
    try:
        yield
    except OSError as error:
        raise _unwritable(folder, error) from None


def is_same_file(first: Path, second: Path) -> bool:
    """Also through a link, or by another spelling."""
    try:
        return first.samefile(second)
    except OSError:
        return False


def require_replaceable(path: Path, inputs: Iterable[Path], is_ours: Callable[[Path], bool]) -> None:
    if any(is_same_file(path, other) for other in inputs):
        raise InputError(f"{path}: is an input of this command, so it was left untouched. Choose another --out.")
    if os.path.lexists(path) and not is_ours(path):
        raise InputError(
            f"{path}: is not a file that insh-mpi wrote, or has been edited since, so it was left untouched. "
            "Move it, or choose another --out."
        )


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class _Written(NamedTuple):
    name: str
    digest: str
    edition: str  # the report that it is part of, if any


def _listed(folder: Path) -> list[_Written]:
    entries = []
    with suppress(OSError):
        for line in (folder / _LIST).read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # a line that a kill cut short
                entries.append(_Written(*json.loads(line)))
    return entries


def is_recorded(path: Path) -> bool:
    """Whether its folder's list has that name, whatever the file holds now."""
    return any(entry.name == path.name for entry in _listed(path.parent))


class OutputFolder:
    def __init__(self, path: Path, inputs: Iterable[Path] = (), recognised: Iterable[str] = ()) -> None:
        """`recognised` names the files that a release which kept no list is known to have written."""
        self.path = path
        self._inputs = list(inputs)
        self._recognised = [_Written(name, self._digest(name), _EARLIER_EDITION) for name in recognised]

    def _digest(self, name: str) -> str:
        """Empty for a link, a folder and whatever cannot be read."""
        path = self.path / name
        with suppress(OSError):
            if path.is_file() and not path.is_symlink():
                with path.open("rb") as file:
                    return hashlib.file_digest(file, "sha256").hexdigest()
        return ""

    def _ours(self) -> dict[str, _Written]:
        """The files that are still as we wrote them, each with its latest entry."""
        entries = [*self._recognised, *_listed(self.path)]
        digests = {name: self._digest(name) for name in {entry.name for entry in entries}}
        return {entry.name: entry for entry in entries if entry.digest and entry.digest == digests[entry.name]}

    def _require_replaceable(self, names: Iterable[str]) -> None:
        ours = {self.path / name for name in self._ours()}
        for name in names:
            require_replaceable(self.path / name, self._inputs, ours.__contains__)

    def check(self, patterns: Collection[str]) -> None:
        """Before any long work: files whose names match these will be written."""
        with writing_into(self.path):
            self._require_replaceable(x.name for x in sorted(self.path.iterdir()) if any(map(x.match, patterns)))

    def write(self, files: Mapping[str, bytes], edition: str = "") -> None:
        """All of them, or none if one is refused. An `edition` of a report removes what is left of other editions."""
        entries = [_Written(name, digest_of(data), edition) for name, data in files.items()]
        changed = [entry.name for entry in entries if entry.digest != self._digest(entry.name)]
        self._require_replaceable(changed)
        with writing_into(self.path):
            with (self.path / _LIST).open("a", encoding="utf-8") as listing:
                listing.write("".join(f"\n{json.dumps(entry)}" for entry in [*self._recognised, *entries]))
            if edition:
                self._remove_other_editions(edition, files)
            for name in changed:
                (self.path / name).unlink(missing_ok=True)  # a hard link to it is the user's copy
                (self.path / name).write_bytes(files[name])

    def _remove_other_editions(self, edition: str, kept: Collection[str]) -> None:
        ours = self._ours()
        for path in list(self.path.iterdir()):
            is_stale = path.name in ours and path.name not in kept and ours[path.name].edition not in ("", edition)
            if is_stale and not any(is_same_file(path, other) for other in self._inputs):
                path.unlink()
