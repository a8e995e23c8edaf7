"""The call of a user's function that is under way, so that one which hangs can be named and cut short."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

_HUNG = 10  # times the longest call that has ended


class CutShort(BaseException):
    """Raised by a signal handler, within a call. Like KeyboardInterrupt, it passes a model's `except Exception`."""


class Call(NamedTuple):
    describe: Callable[[Mapping[str, Any], float], str]  # from the arguments and the seconds so far
    arguments: Mapping[str, Any]
    started: float

    def __str__(self) -> str:
        return self.describe(self.arguments, time.monotonic() - self.started)


def seems_hung(seconds: float, longest: float) -> bool:
    return 0 < _HUNG * longest < seconds


class Calls:
    """Only the main thread's count, since only it gets signals."""

    def __init__(self) -> None:
        self.current: Call | None = None
        self.longest = 0.0

    def make(self, function: Callable[..., Any], call: Call) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return function(**call.arguments)
        outer = self.current
        try:
            self.current = call
            result = function(**call.arguments)
        finally:
            self.current = outer
        self.longest = max(self.longest, time.monotonic() - call.started)
        return result


calls = Calls()
