"""The commands that need no MPI. Each imports only what it uses."""

import shlex
import sys
from argparse import Namespace
from functools import partial
from typing import Any

from ..history.assessment import assessment_lines
from ..history.tables import with_error
from .output import print_json


def evaluate_command(arguments: Namespace) -> None:
    from ..run.analysis import analyse
    from ..run.evaluation import study_to_evaluate

    read = partial(study_to_evaluate, arguments.study, arguments.estimator, arguments.samples, dict(arguments.set))
    asked = f"{arguments.repeats} repeats of {', '.join(map(str, arguments.designs))}"
    analyse(arguments.world.comm, read, partial(_evaluate, arguments), arguments.seed, asked)


def _evaluate(arguments: Namespace, dispatcher: Any) -> None:
    from ..run.evaluation import evaluate_designs, read_design

    problem = dispatcher.problem
    designs = [read_design(problem, path) for path in arguments.designs]
    estimates = evaluate_designs(dispatcher, designs, arguments.repeats, arguments.designs)
    rows = list(zip(arguments.designs, designs, estimates, strict=True))
    for path, design, value in rows:
        if not problem.space.has_own_shape(design):
            own = problem.space.size_of(problem.probes[0]) if problem.space.has_layout else problem.space.points
            print(f"insh: note: {path} has {problem.space.size_of(design)}, and the study {own}.", file=sys.stderr)
        for warning in value.warnings:
            print(f"insh: warning: {path}: {warning}", file=sys.stderr)
        if not arguments.json:
            utility = with_error(value.utility, value.standard_error, problem.goal.unit)
            repeats = f"{value.repeats} repeat{'s' * (value.repeats > 1)}"
            print(f"{path}: {utility} ({value.estimator}; {repeats} of {value.seconds:.3g} s)")
            for line in assessment_lines(value):
                print(line)
    if arguments.json:
        print_json([{"design": path, "points": len(design), **vars(value)} for path, design, value in rows])


def show_command(arguments: Namespace) -> None:
    from ..history.reader import read_result
    from ..inputs.columns import csv_text

    result = read_result(arguments.run)
    if arguments.json:
        print_json(vars(result) | {"design": result._values()})
    elif arguments.csv:
        print(csv_text([result.factors, *result._values()]), end="")
    else:
        print(result)


def _print_analysis(arguments: Namespace, analysis: Any) -> None:
    if arguments.world.rank:
        return
    if arguments.json:
        print_json(analysis.summary())
    else:
        print(analysis.csv() if arguments.csv else f"{analysis}\n", end="")


def windows_command(arguments: Namespace) -> None:
    from ..report import windows

    options = {name: getattr(arguments, name) for name in ("efficiency", "top", "within", "given", "study", "seed")}
    _print_analysis(arguments, windows(arguments.run, comm=arguments.world.comm, **options))


def compare_command(arguments: Namespace) -> None:
    from ..report import compare

    comparison = compare(
        arguments.run, *arguments.others, study=arguments.study, seed=arguments.seed, comm=arguments.world.comm
    )
    _print_analysis(arguments, comparison)


def report_command(arguments: Namespace) -> None:
    from ..report import write_report

    options = {"study": arguments.study, "seed": arguments.seed, "figure_format": arguments.format}
    page = write_report(arguments.run, *arguments.others, out=arguments.out, comm=arguments.world.comm, **options)
    if arguments.world.rank == 0:
        print(page)


def list_command(arguments: Namespace) -> None:
    from ..inputs.text import parse_toml, read_text
    from ..problem.catalogue import built_in_studies

    for name, path in built_in_studies().items():
        print(f"{name:<12} {parse_toml(read_text(path), name)['description']}")


def init_command(arguments: Namespace) -> None:
    from ..problem.catalogue import copy_built_in

    path = copy_built_in(arguments.study, arguments.folder)
    print(f"Edit {path} and {path.with_name('model.py')}, then: insh run {shlex.quote(str(path))}")


def live_command(arguments: Namespace) -> None:
    from .conversation import converse

    converse(arguments)


def rehearse_command(arguments: Namespace) -> None:
    from .rehearsing import rehearse

    rehearse(arguments)
