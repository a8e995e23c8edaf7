"""A user's function: arguments matched by name, and failures traced to the inputs that caused them."""

import inspect
import textwrap
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, RunError, UnusableOutputError, suggestion
from ..executor import Stopped
from .calls import Call, CutShort, calls
from .sources import Sources, describe_exception
from .table import Table
from .vectors import elements, whole_name

_SIGNS_OF_ARRAYS = ("truth value", "scalars", "inhomogeneous", "broadcast", "dimension", "with a sequence")
_MOST_SHOWN = 400  # characters


def describe_inputs(inputs: Mapping[str, Any]) -> str:
    def shown(value: Any) -> str:
        numbers = [x if isinstance(x, str) else f"{x:.{10 if abs(x) > 1e5 else 6}g}" for x in np.ravel(value)]
        text = ", ".join(numbers[:60]) + (", ..." if len(numbers) > 60 else "")
        return text if len(numbers) == 1 else f"[{text}]"

    return "; ".join(f"{name} = {shown(value)}" for name, value in inputs.items())


def draw_at(values: Mapping[str, Floats], row: int | slice | Ints) -> dict[str, Floats]:
    return {name: value[row] for name, value in values.items()}


def at_draw(values: Mapping[str, Floats], row: int, factors: Mapping[str, Floats]) -> str:
    """The last line of a message about one draw."""
    return f"\n  at {describe_inputs({**draw_at(values, row), **factors})}"


class UserFunction:
    array_remedy = ""  # for treating an array as a number, where the usual one does not apply

    def __init__(self, table: Table, key: str, sources: Sources) -> None:
        self.where = table.where(key)
        self.key = f"{table.path}.{key}"
        self.function: Callable[..., Any] = sources.function(table, key)
        try:
            arguments = list(inspect.signature(self.function).parameters.values())
        except ValueError:
            table.fail(key, "has no named arguments. Wrap it in a Python function.")
        self._takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        self._arguments = [x for x in arguments if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
        self._source_of: dict[str, tuple[list[str], tuple[int, ...]]] = {}  # scalars, and the shape they make

    @property
    def argument_names(self) -> list[str]:
        return [argument.name for argument in self._arguments]

    @property
    def used_names(self) -> set[str]:
        return {name for names, _ in self._source_of.values() for name in names}

    def defaults(self, used: bool) -> list[str]:
        """Those that the function falls back on, or those that the study replaces."""
        return [
            f"{argument.name} = {argument.default!r:.40}"
            for argument in self._arguments
            if argument.default is not argument.empty and (argument.name not in self._source_of) == used
        ]

    def bind(self, names: Sequence[str]) -> "UserFunction":
        """Settle which of `names` each argument receives."""
        wholes = list(dict.fromkeys(map(whole_name, names)))
        for argument in self._arguments:
            if (source := elements(argument.name, names))[0]:
                self._source_of[argument.name] = source
            elif argument.default is argument.empty:
                raise InputError(
                    f"{self.where} has the argument '{argument.name}', which matches nothing in the study. "
                    f"Rename it, or add it to [prior] or [design.factors]. {suggestion(argument.name, wholes)}"
                )
        if self._takes_all:
            taken = set(map(whole_name, self.used_names))
            self._source_of |= {name: elements(name, names) for name in wholes if name not in taken}
        return self

    def _call(self, inputs: Mapping[str, Any]) -> Any:
        arguments = {}
        for argument, (names, shape) in self._source_of.items():
            value = inputs[names[0]]
            arguments[argument] = np.reshape([inputs[x] for x in names], shape + np.shape(value)) if shape else value
        call = Call(self._describe, arguments, time.monotonic())
        try:
            with np.errstate(all="ignore"):  # the results are checked instead
                return calls.make(self.function, call)
        except CutShort:
            raise Stopped(str(call)) from None

    def _describe(self, arguments: Mapping[str, Any], seconds: float) -> str:
        shortest_first = sorted(arguments.items(), key=lambda item: np.size(item[1]))
        inputs = describe_inputs({name: value for name, value in shortest_first if name != "rng"})
        return (
            f"{seconds:.0f} s into a call of {self.key}, at {textwrap.shorten(inputs, _MOST_SHOWN, placeholder=' ..')}"
        )

    def __call__(self, factors: Mapping[str, Floats], values: Mapping[str, Any], **extras: Any) -> Any:
        try:
            return self._call({**factors, **values, **extras})
        except (MemoryError, Stopped):
            raise
        except (Exception, SystemExit) as error:
            inputs = describe_inputs({**self._culprit(factors, values, extras), **factors})
            remedy = ""
            if any(sign in str(error) for sign in _SIGNS_OF_ARRAYS):
                vectorized = any(np.ndim(value) for value in values.values())
                remedy = " Factors are arrays: use NumPy's functions."
                remedy += " Parameters are too, of shape (draws, 1), unless model.vectorized = false." * vectorized
                remedy = f" {self.array_remedy}" if self.array_remedy else remedy
            raise RunError(f"{self.where} raised {describe_exception(error)}.{remedy}\n  at {inputs}") from error

    def _culprit(self, factors: Mapping[str, Floats], values: Mapping[str, Any], extras: Mapping[str, Any]) -> Any:
        """One draw that raises, found by halving."""
        first = np.asarray(next(iter(values.values()), 0.0))
        if first.ndim < 2:
            return values
        if first.ndim > 2:
            return {name: value.flat[0] for name, value in values.items()}
        start, stop = 0, len(first)
        while stop - start > 1:
            middle = (start + stop) // 2
            try:
                self._call({**factors, **draw_at(values, slice(start, middle)), **extras})
                start = middle
            except (Exception, SystemExit):
                stop = middle
        return draw_at(values, start)

    def numbers(self, result: Any) -> Floats:
        try:
            if result is None or np.iscomplexobj(result):
                raise TypeError
            return np.asarray(result, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{self.where} returned {str(result)[:60]!r}. Return an array of real numbers.") from None

    def by_draw(self, values: Mapping[str, Floats], count: int) -> Floats:
        """(draw, value), from a function of the parameters alone."""
        result = self({}, values)
        parts = [self.numbers(x) for x in (result if isinstance(result, tuple | list) else [result])]
        if any(part.ndim == 0 or len(part) != count for part in parts):
            raise InputError(f"{self.where} must return one value a draw, or a tuple of such arrays.")
        table = np.hstack([part.reshape(count, -1) for part in parts])
        if not np.isfinite(table).all():
            scalars = {name: value for name, value in values.items() if value.ndim == 2}
            place = at_draw(scalars, int(np.argwhere(~np.isfinite(table))[0, 0]), {})
            raise UnusableOutputError(f"{self.where} returned NaN or infinity. Correct it.{place}")
        return table

    def each_draw(self, factors: Mapping[str, Floats], values: Mapping[str, Floats], **extras: Any) -> list[Any]:
        """Call once a draw, with plain numbers for the parameters."""
        rows = zip(*(value.ravel().tolist() for value in values.values()), strict=True)
        return [self(factors, dict(zip(values, row, strict=True)), **extras) for row in rows]
