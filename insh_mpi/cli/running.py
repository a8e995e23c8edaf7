"""The run command."""

import hashlib
from argparse import Namespace
from functools import partial
from pathlib import Path

from ..defaults import DEFAULT_SEED
from ..run.loading import read_recipe
from ..run.loop import Launch
from ..run.plan import Plan
from ..run.stopping import Stop, parse_duration
from ..run.world import World
from ..sizing.budget import run_study
from .progress import Progress

_NO_ARGUMENTS = "Running the built-in study death-4. For another: insh run STUDY (see insh list, insh --help)."


def _out(arguments: Namespace, plan: Plan) -> Path:
    """By default, different commands get different files, and the same command finds its own again."""
    if arguments.out:
        return arguments.out
    parts = [plan.problem.name, arguments.preset, arguments.method, plan.seed != DEFAULT_SEED and f"seed{plan.seed}"]
    if arguments.set:
        parts.append(hashlib.sha256(repr(sorted(dict(arguments.set).items())).encode()).hexdigest()[:6])
    return Path(Path("-".join(part for part in parts if part and part != "insh")).name + ".nc")


def run_command(arguments: Namespace, world: World, stop: Stop) -> bool:
    """True if the run finished."""
    progress = Progress()
    walltime = None if arguments.walltime is None else parse_duration(arguments.walltime)

    def make_plan() -> Plan:
        if arguments.bare and world.rank == 0:
            progress.say(_NO_ARGUMENTS)
        recipe = read_recipe(arguments.study)
        return Plan(recipe, arguments.preset, arguments.method, dict(arguments.set), arguments.seed)

    launch = Launch(partial(_out, arguments), arguments.overwrite, walltime, arguments.fill_ranks)
    try:
        result = run_study(make_plan, launch, world, progress, stop)
    finally:
        progress.clear()
    if result is not None and result.evaluations and world.rank == 0:
        print(result, flush=True)
    return result is not None and result.finished
