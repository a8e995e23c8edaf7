"""The errors that reach users as one message, without a traceback."""

import difflib
from collections.abc import Iterable

UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_SAVE_AGAIN = f"\nThe likely cause is the file's encoding: {UNREADABLE} marks text that is not UTF-8. Save it as UTF-8."


class InputError(ValueError):
    """A study, design, option or file is wrong. The message names the place and the remedy."""

    def __str__(self) -> str:
        # Misread text can surface as any fault: an unknown key, a missing file or column, or bad TOML.
        message = super().__str__().replace(_SAVE_AGAIN, "")
        return message + _SAVE_AGAIN if UNREADABLE in message else message


class RunError(RuntimeError):
    """A run could not go on: the model raised, or the history could not be written."""


class UnusableOutputError(RunError):
    """The model returned NaN or an impossible value. In a search this fails one design, not the run."""


class OutOfRangeError(UnusableOutputError):
    """The model returned a number that its family forbids, such as a probability above 1."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known word, or all of them."""
    options = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(word.lower(), options, n=1)
    if nearest:
        return f"Did you mean '{options[nearest[0]]}'?"
    return f"Choose from: {', '.join(options.values())}." if options else "Remove it."
