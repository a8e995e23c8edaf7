"""Valuing given designs, on one process."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..arrays import Floats
from ..assess.design_notes import design_notes
from ..assess.estimate import Estimate, estimate
from ..assess.explain import explain
from ..assess.preflight import preflight
from ..design.reading import design_from_csv, design_from_values, refuse_arms
from ..errors import InputError
from ..estimators.pilots import Pilots
from ..executor import working_with
from ..history.assessment import fields_of
from ..history.reader import History, is_history
from ..history.result import Result
from ..inputs.table import match_name
from ..inputs.text import read_text
from ..problem.problem import Problem
from ..search.batch import drive
from ..search.methods import SAMPLES_KEY, Planned
from ..seeds import checked_seed
from ..study.choice import choose_scoring, trusted_scoring
from .dispatcher import Dispatcher
from .forecast import is_large, tell_cost
from .loading import Study, build_study, read_recipe
from .memory import room_left
from .observer import Observer

_MAX_REPEATS = 10_000
_MANY_REPEATS = 100


def read_design(problem: Problem, design: Any) -> Floats:
    """From a design CSV, a history, a Result or numbers. It must meet the study's constraints."""
    if isinstance(design, Result):
        if not _has_the_factors(problem, design):  # its columns are taken in their order
            refuse_arms(problem.space, list(design.factors), "the result")
            return design_from_values(problem.space, design.design, "the result")
        return _design_of(problem, design, "the result")
    if not isinstance(design, str | Path):
        return design_from_values(problem.space, getattr(design, "design", design), "the design")
    if not is_history(Path(design)):
        return design_from_csv(problem.space, read_text(Path(design)), str(design))
    with History(design) as history:
        return _design_of(problem, history.result(), str(design))


def _has_the_factors(problem: Problem, result: Result) -> bool:
    return all(match_name(name, result.factors) for name in problem.space.one_arm.names)


def _design_of(problem: Problem, result: Result, origin: str) -> Floats:
    space = problem.space
    refuse_arms(space, list(result.factors), origin)
    if not _has_the_factors(problem, result):
        raise InputError(
            f"{origin}: has the factors {', '.join(result.factors)}. The study needs {', '.join(space.names)}."
        )
    columns = {name: result[found] for name in space.names if (found := match_name(name, result.factors))}
    return design_from_values(space, columns, origin)


def study_to_evaluate(
    study: Study | str | Path, estimator: str | None, samples: int | None, settings: Mapping[str, Any]
) -> Problem:
    given = {"utility.estimator": estimator, "utility.samples": samples}
    changes = {**settings, **{key: value for key, value in given.items() if value is not None}}
    return build_study(read_recipe(study).without_method().changed(None, changes))


def evaluate_designs(
    problem: Problem, designs: Sequence[Floats], repeats: int, seed: int, sources: Sequence[Any], observer: Observer
) -> list[Estimate]:
    """Any history among `sources`, from which the designs came, lends its solves."""
    if not 1 <= repeats <= _MAX_REPEATS:
        raise InputError(f"the number of repeats is {repeats}. Give 1 to {_MAX_REPEATS:,}.")
    dispatcher = Dispatcher(problem, checked_seed(seed), observer)
    estimates = []
    with threadpool_limits(1), observer.attending(), working_with(dispatcher):
        for source in (problem.recipe.history, *(x.path if isinstance(x, Result) else x for x in sources)):
            if (
                problem.model.is_costly
                and isinstance(source, str | Path)
                and Path(source).exists()
                and is_history(Path(source))
            ):
                with History(source) as history:
                    dispatcher.use_solves_of(history)
        problem = dispatcher.prepare()
        observer.updated(problem.population.describe() + problem.describe_update())
        room = room_left()
        for design in designs:
            notes = preflight(problem, design[None])
            pilots = Pilots(problem, design)
            scoring = choose_scoring(pilots)
            room.check(problem, scoring, len(design))
            work = [Planned.exactly(SAMPLES_KEY, scoring, repeats)]
            if is_large(problem, design, work) or repeats > _MANY_REPEATS:
                tell_cost(problem, design, work, 1, observer)
            scoring.estimator.load_kernels(problem, scoring)
            value, _ = drive(estimate(problem, design, scoring, repeats), dispatcher.score)
            # Someone who asks for a cheap estimate of a costly model has not asked for thousands of solves more.
            by = scoring if problem.model.solves_in_scores else trusted_scoring(pilots)
            assessment = explain(problem, design, by, value.utility, dispatcher.score)
            warnings = (*value.warnings, *notes, *design_notes(problem, design))
            estimates.append(replace(value, warnings=warnings, **fields_of(assessment)))
    return estimates
