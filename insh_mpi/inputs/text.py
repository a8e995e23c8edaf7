"""Bytes as people save them, turned into text and TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from .encodings import decoded

_MAX_BYTES = 200_000_000
MAX_TYPED_BYTES = 20_000_000  # of a study, a design or its windows
_INVISIBLE = {0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None, 0x1A: None}
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)


def read_text(path: Path, most_bytes: int = _MAX_BYTES) -> str:
    try:
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path}: is larger than the limit of {most_bytes // 10**6} MB. Is it the right file?")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    return as_text(data, str(path))


def as_text(data: bytes, origin: str) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{origin}: is a spreadsheet or an archive. Save it as CSV or plain text.")
    text = decoded(data)
    if "\0" in text:
        raise InputError(f"{origin}: is not a text file. Save it as UTF-8 text.")
    return re.sub("\r*\n|\r", "\n", text)


def visible(text: str) -> str:
    """Without the invisible characters that word processors and web pages leave behind, or a code fence."""
    return _FENCE.sub("", text.translate(_INVISIBLE))


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    text = visible(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
        raise InputError(f"{origin}: {error}:\n    {line.strip()[:200]}\n{_toml_remedy(line)}") from None


def _toml_remedy(line: str) -> str:
    causes = (
        (r"[“”‘’]", 'Replace the curly quotes with straight ones (").'),
        (r"=\s*-?\d+,\d", "Write decimals with a point, not a comma."),
        (r"[−–]\d", "Type the minus sign as a hyphen (-)."),
        (r";", "Separate entries with commas, and start comments with #."),
        (r'"[^"]*\\', "Write paths with / instead of \\."),
        (r"=\s*-?\.\d", "Put a zero before the decimal point."),
        (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
        (r"=\s*(?!true|false)[A-Za-z]", "Put text in double quotes."),
        (r"^[^=\[]*$", "Start a title or a comment with #."),
    )
    general = "A study file is TOML: each key once, as key = value, and each { table } on one line."
    return next((remedy for pattern, remedy in causes if re.search(pattern, line)), general)
