"""The size command."""

from argparse import Namespace
from pathlib import Path

from ..run.observer import Brief
from ..run.stopping import Stop
from ..run.world import World
from ..sizing.size_search import Question, SizeSearch
from .output import print_json


def size_command(arguments: Namespace, world: World, stop: Stop) -> bool:
    """True if it finished."""
    sizes = arguments.points, arguments.subjects
    target = arguments.rse, arguments.utility, arguments.parameter
    question = Question(arguments.study, *sizes, *target, dict(arguments.set), arguments.seed, arguments.power)
    search = SizeSearch(question, world, Brief(), stop)
    folder = arguments.out or Path(search.name)
    found = search.run(folder, arguments.overwrite)
    if found is not None and world.rank == 0:
        if arguments.json:
            print_json(found.summary())
        else:
            text = found.csv() if arguments.csv else f"{found}\nThe figure is {folder / 'size.png'}.\n"
            print(text, end="", flush=True)
    return found is not None
