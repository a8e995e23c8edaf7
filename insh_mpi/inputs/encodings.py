"""Telling how a text file was encoded. UTF-8, UTF-16, UTF-32, Windows-1252 and Shift JIS are read."""

import codecs
import re
from contextlib import suppress

from ..errors import UNREADABLE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\A(?:.*\n)?[ \t]*#.*?coding[:=][ \t]*([-\w.]+)")  # as Python source may
_FIRST_RARE_BYTE = 0x99  # of Shift JIS: kana, signs and the common kanji begin with a lower one
_RARE_SHARE = 0.2
# Curly quotes and dashes before a letter read as kanji too. These are kanji or kana that cannot be explained so.
_JAPANESE_WORD = re.compile(rb"(?<![A-Za-z])[\x81-\x98](?:[\x80-\xfc]|[@-~](?![A-Za-z]))|(?:[\x81-\x98][@-\xfc]){2}")
# In a Western language, letters with accents stand among plain ones.
_NOT_WESTERN = re.compile(r"[\xa1-\xff]{4,}|(?<![A-Za-z\xa1-\xff])[\xa1-\xff]{2,}(?![A-Za-z])")


def decoded(data: bytes) -> str:
    """Text in an encoding that cannot be told is marked by UNREADABLE."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if data.count(0) > len(data) // 4:  # UTF-16 without its mark: every other byte of ASCII is zero
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be", errors="replace")
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    if declared := _DECLARED.match(data):
        with suppress(LookupError, UnicodeError):
            return data.decode(declared[1].decode())
    return _with_stray_bytes(data) or _as_japanese(data) or _as_western(data)


def _with_stray_bytes(data: bytes) -> str:
    """Empty unless it is UTF-8 for the most part."""
    text = data.decode("utf-8", errors="replace")
    return text if 2 * text.count(UNREADABLE) < len(re.findall(r"[^\0-\x7f]", text)) else ""


def _as_japanese(data: bytes) -> str:
    """Empty unless it reads as Shift JIS. Western text may too, but then as rare kanji in the middle of words."""
    try:
        text = data.decode("cp932")
    except UnicodeDecodeError:
        return ""
    letters = re.findall(r"[^\0-\x7f]", text)
    rare = sum(letter.encode("cp932")[0] >= _FIRST_RARE_BYTE for letter in letters)
    return text if rare <= _RARE_SHARE * len(letters) and _JAPANESE_WORD.search(data) else ""


def _as_western(data: bytes) -> str:
    return _NOT_WESTERN.sub(lambda word: UNREADABLE + word[0], data.decode("cp1252", errors="replace"))
