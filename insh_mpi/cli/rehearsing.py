"""The rehearse command."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from ..arrays import Floats
from ..assess.preflight import require_working
from ..design.space import MAX_POINTS
from ..folders import OutputFolder
from ..inputs.columns import csv_text
from ..inputs.table import Table
from ..live.predictive import predictive_of
from ..live.record import as_given
from ..live.rehearsal import ADAPTIVE, FEWEST_EXPERIMENTS, FIXED, RANDOM, Experiments, rehearsed
from ..live.setting import live_problem
from ..live.worth import Worth
from ..report.style import figure_files
from ..run.analysis import analyse
from ..run.dispatcher import Dispatcher
from ..run.evaluation import read_design
from ..run.loop import Launch, run
from ..run.observer import Brief
from ..run.plan import Plan
from ..run.stopping import Stop
from .output import print_json

_FILES = ("rehearsal.png", "fixed.csv")
_MOST_EXPERIMENTS = 1_000_000
_MOST_CONTRASTS = 100_000_000


class _Rehearsal:
    def __init__(self, arguments: Namespace) -> None:
        """Collective. Whatever can be refused is, before the long work."""
        self._arguments = arguments
        self._design: Floats | None = None
        self._notes: list[str] = []
        arguments.world.on_every_rank(self._check, f"{arguments.experiments} experiments of {arguments.steps} steps")

    def _check(self) -> None:
        arguments = self._arguments
        flags = Table({}, "rehearse")
        flags.as_count("--steps", arguments.steps, most=MAX_POINTS)
        flags.as_count("--experiments", arguments.experiments, FEWEST_EXPERIMENTS, _MOST_EXPERIMENTS)
        flags.as_count("--spce-draws", arguments.spce_draws, most=_MOST_CONTRASTS)
        self._problem = problem = live_problem(arguments.study, dict(arguments.set), steps=arguments.steps)
        problem.space.require_permitted()
        require_working(problem, problem.probes[:3])
        predictive_of(problem)
        inputs = problem.recipe.inputs
        if arguments.fixed:
            self._design = read_design(problem, arguments.fixed)
            inputs.append(arguments.fixed)
            if len(self._design) != arguments.steps:
                flags.fail("--fixed", f"has {len(self._design):,} points. Give as many as --steps.")
        self._files = _FILES[:1] if arguments.fixed else _FILES
        self._output = OutputFolder(arguments.out or Path(f"{problem.name}-rehearsal"), inputs)
        if arguments.world.rank == 0:
            self._output.check(self._files)

    def _search(self) -> Floats:
        plan = partial(Plan, self._problem.recipe, None, None, {}, self._arguments.seed)
        result = run(plan, Launch(lambda _: None), self._arguments.world, Brief(), Stop())
        if result is None or not result.finished:
            raise KeyboardInterrupt
        if result.converged is False:
            self._notes.append(
                "The search for the fixed design did not converge. Raise search.effort, or give --fixed."
            )
        return read_design(self._problem, result)

    def _lead(self, design: Floats, dispatcher: Dispatcher) -> None:
        arguments = self._arguments
        problem = dispatcher.prepare()
        job = partial(Experiments, steps=arguments.steps, contrasts=arguments.spce_draws, seed=arguments.seed)
        jobs = {ADAPTIVE: job(ADAPTIVE), FIXED: job(FIXED, design=design), RANDOM: job(RANDOM)}
        trials, lost = rehearsed(dispatcher, jobs, arguments.experiments)
        notes = [*problem.notes, *self._notes]
        if lost:
            notes.append(f"The model failed in {lost:,} experiments, which are left out.")
        worth = Worth(problem, trials, arguments.steps, arguments.spce_draws, notes)
        schedule = problem.space.one_arm
        table = csv_text([schedule.names, *(as_given(schedule, point).values() for point in design)])
        if arguments.json:
            print_json(worth.summary())
        else:
            print(f"{worth}\nThe figure is {self._output.path / _FILES[0]}.")
        files = figure_files(worth.figures(), "png") | {_FILES[1]: table.encode()}
        self._output.write({name: files[name] for name in self._files})

    def run(self) -> None:
        design = self._search() if self._design is None else self._design
        analyse(
            self._arguments.world.comm, lambda: self._problem, partial(self._lead, design), self._arguments.seed, ""
        )


def rehearse(arguments: Namespace) -> None:
    _Rehearsal(arguments).run()
