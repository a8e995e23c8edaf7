"""Work on given designs, alone or on all ranks."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

from ..executor import Stopped, watched_by, working_with
from ..problem.problem import Problem
from ..seeds import checked_seed
from .dispatcher import Dispatcher, answer_to_the_roll
from .observer import Observer
from .parallel import Team, together
from .stopping import Stop
from .world import World, join

T = TypeVar("T")


def analyse(comm: Any, read: Callable[[], Problem], work: Callable[[Dispatcher], T], seed: int, asked: object) -> T:
    """Collective, if there is a communicator: every rank must `read` the same study, and be `asked` the same."""
    world = World() if comm is None else join(comm)
    stop = Stop(can_resume=False)

    def lead(team: Team) -> T:
        observer = Observer()
        with observer.attending(), ExitStack() as stack:
            dispatcher = Dispatcher(read(), checked_seed(seed), observer, team)
            for note in dispatcher.call_the_roll({}):
                observer.note(note)
            stack.enter_context(working_with(dispatcher))
            if team.size > 1:
                stack.enter_context(watched_by(team.alarms.check))
            return work(dispatcher)

    if world.size == 1:
        return together(world, stop, lambda team: (read(), None), lead)
    world.on_every_rank(lambda: None, f"{asked} with the seed {seed}")
    try:
        with stop.on_signals():  # a KeyboardInterrupt would leave the ranks out of step
            return together(world, stop, lambda team: answer_to_the_roll(read(), {}, team), lead)
    except Stopped:
        raise KeyboardInterrupt from None
