"""Typed, checked access to one table of a study, with errors that name the file and the key."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from ..errors import InputError, suggestion

REQUIRED: Any = object()


def fold(key: str) -> str:
    """The spelling under which our own keys and choices are compared."""
    return key.strip().lower().replace("-", "_").replace(" ", "_")


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


class Table:
    def __init__(self, values: object, origin: str, path: str = "") -> None:
        self.origin = origin
        self.path = path
        if not isinstance(values, Mapping):
            self.fail("", f"is {values!r}. Write it as a table, such as {{ key = value }}.")
        self.values: dict[str, Any] = {str(key): value for key, value in values.items()}
        self._spelling = {fold(key): key for key in self.values}

    def __contains__(self, key: str) -> bool:
        return fold(key) in self._spelling

    def where(self, key: str = "") -> str:
        return f"{self.origin}: {self._dotted(key)}"

    def _dotted(self, key: str) -> str:
        return ".".join(part for part in (self.path, key) if part)

    def fail(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self.where(key)} {problem}")

    def allow(self, *known: str) -> "Table":
        """Refuse every other key."""
        for key in self.values:
            if fold(key) not in known:
                self.fail(key, f"is not a known key. {suggestion(key, known)}")
            if self._spelling[fold(key)] != key:
                self.fail(key, f"is also given as '{self._spelling[fold(key)]}'. Keep one.")
        return self

    def get(self, key: str, default: Any = REQUIRED, example: str = "...") -> Any:
        if key in self.values:
            return self.values[key]
        if key in self:
            return self.values[self._spelling[fold(key)]]
        if default is REQUIRED:
            self.fail(key, f"is missing. Add {key} = {example}")
        return default

    def table(self, key: str, default: Any = REQUIRED) -> "Table":
        if key not in self and default is REQUIRED:
            self.fail(key, f"is missing. Add a [{self._dotted(key)}] table.")
        return Table(self.get(key, default), self.origin, self._dotted(key))

    def as_number(
        self, key: str, value: Any, least: float = -math.inf, most: float = math.inf, positive: bool = False
    ) -> float:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            self.fail(key, f"is {value!r}. Give a finite number, with a point for decimals.")
        if positive and number <= 0:
            self.fail(key, f"is {number:,.15g}. Give a number above 0.")
        if number < least:
            self.fail(key, f"is {number:,.15g}. Give at least {least:,.10g}.")
        if number > most:
            self.fail(key, f"is {number:,.15g}, past the limit. Give at most {most:,.10g}.")
        return number

    def as_count(self, key: str, value: Any, least: int = 1, most: float = 1e9) -> int:
        number = self.as_number(key, value, least, most)
        if not number.is_integer():
            self.fail(key, f"is {number:,.15g}. Give a whole number.")
        return int(number)

    def number(self, key: str, default: Any = REQUIRED, **limits: Any) -> float:
        value = self.get(key, default, "a number")
        return self.as_number(key, value, **limits) if key in self else value

    def numbers(self, key: str, default: Any = (), **limits: Any) -> tuple[float, ...]:
        return tuple(self.as_number(key, value, **limits) for value in self.items(key, default))

    def count(self, key: str, default: Any = REQUIRED, least: int = 1, most: float = 1e9) -> int:
        value = self.get(key, default, "a whole number")
        return self.as_count(key, value, least, most) if key in self else value

    def items(self, key: str, default: Any = ()) -> list[Any]:
        """A list, where a single value counts as a list of one."""
        value = self.get(key, default)
        if key in self and is_list(value) and not len(value):
            self.fail(key, "is an empty list. Fill it or remove it.")
        return list(value) if is_list(value) else [value]

    def text(self, key: str, default: Any = REQUIRED) -> str:
        value = self.get(key, default, '"..."')
        if not isinstance(value, str):
            self.fail(key, f"is {value!r}. Give text in quotes.")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            self.fail(key, f"is {value!r}. Write true or false, without quotes.")
        return value

    def as_choice(self, key: str, value: Any, options: Iterable[str]) -> str:
        if fold(str(value)) not in options:
            self.fail(key, f"is {value!r}, which is not known. {suggestion(str(value), options)}")
        return fold(str(value))

    def choice(self, key: str, options: Iterable[str], default: Any = REQUIRED) -> str:
        return self.as_choice(key, self.get(key, default, " or ".join(f'"{name}"' for name in options)), options)

    def as_name(self, key: str, value: Any, names: Sequence[str], kind: str) -> str:
        name = match_name(str(value), names)
        if name is None:
            self.fail(key, f"names '{value}', which is not {kind}. {suggestion(str(value), names)}")
        return name


def match_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name itself or else the only one that differs from it in letter case, or in how accents are stored."""
    folded = unicodedata.normalize("NFC", wanted).lower()
    alike = [name for name in names if unicodedata.normalize("NFC", name).lower() == folded]
    if wanted in alike:
        return wanted
    return alike[0] if len(alike) == 1 else None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table. A dotted key reaches into tables."""
    result = dict(base)
    for dotted, change in changes.items():
        head, _, rest = dotted.partition(".")
        value = {rest: change} if rest else change
        key = match_name(head, result) or head
        old = result.get(key)
        is_whole = isinstance(value, Mapping) and ("distribution" in value or "nominal" in value)
        if isinstance(value, Mapping) and not is_whole and fold(key) not in ("draws", "data", "candidates"):
            value = merged(old if isinstance(old, Mapping) else {}, value)
        result[key] = value
    return result
