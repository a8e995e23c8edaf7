"""The entry point: from arguments to an exit status."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from functools import cache

from ..errors import InputError, RunError
from ..run.launcher import SERIAL, is_a_spare_copy, launched_as
from ..run.stopping import RESUMABLE, Stop
from ..run.world import World, join, join_if_launched
from .arguments import parse

DONE = 0
FAILURE = 1
BAD_INPUT = 2
_SHARING = ("evaluate", "windows", "compare", "report", "rehearse")
_OUT_OF_MEMORY = "out of memory. Lower utility.samples or the number of ranks."
_ALLOCATIONS_A_COLLECTION = 50_000  # at the usual 700, collections take a tenth of the start-up
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _give_up(why: str) -> None:
    """The history is whole at any moment."""
    print(f"insh: {why}", file=sys.stderr, flush=True)
    os._exit(RESUMABLE)


@cache
def _keep_imports() -> None:
    """Collecting them at exit would take a tenth of a small run. The user's code is not loaded yet."""
    gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    stop = Stop()
    stop.give_up = _give_up
    gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    speaks = not is_a_spare_copy()  # of many processes with the same message, only the first prints it
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv, quiet=not speaks)
        if arguments.command in ("run", "size"):
            with stop.on_signals():
                if arguments.command == "run":
                    from .running import run_command as on_all_ranks
                else:
                    from .sizing import size_command as on_all_ranks
                _keep_imports()
                world = join()
                speaks = world.rank == 0
                return DONE if on_all_ranks(arguments, world, stop) else RESUMABLE
        arguments.world = join_if_launched() if arguments.command in _SHARING else World()
        if not speaks and arguments.world.size == 1:
            print(
                f"insh: process {launched_as().rank} leaves '{arguments.command}' to process 0. "
                f"For each to do its own, set {SERIAL}=1.",
                file=sys.stderr,
            )
        else:
            from . import commands

            _keep_imports()
            getattr(commands, f"{arguments.command}_command")(arguments)
            sys.stdout.flush()
        return DONE
    except (InputError, RunError, MemoryError) as error:
        message = _OUT_OF_MEMORY if isinstance(error, MemoryError) else error
        if speaks:
            print(f"insh: error: {message}", file=sys.stderr, flush=True)
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
