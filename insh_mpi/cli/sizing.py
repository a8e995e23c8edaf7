"""The size command."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from ..run.observer import Observer
from ..run.stopping import Stop
from ..sizing.ladder import Ladder, Question
from ..sizing.table import save_sizes
from .commands import print_json


class _Brief(Observer):
    def note(self, text: str) -> None:
        self.say(f"insh: {text}")


def size_command(arguments: Namespace, stop: Stop, speaks: Callable[[], bool]) -> bool:
    """True if it finished."""
    sizes = arguments.points, arguments.subjects
    target = arguments.rse, arguments.utility, arguments.parameter
    ladder = Ladder(Question(arguments.study, *sizes, *target, dict(arguments.set), arguments.seed), _Brief(), stop)
    folder = arguments.out or Path(ladder.name)
    found = ladder.climb(folder, arguments.overwrite)
    if found is not None and speaks():
        save_sizes(found, folder)
        if arguments.json:
            print_json(found.summary())
        else:
            print(
                found.csv() if arguments.csv else f"{found}\nThe figure is {folder / 'size.png'}.\n", end="", flush=True
            )
    return found is not None
