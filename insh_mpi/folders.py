"""Writing into a folder that the user named."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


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
