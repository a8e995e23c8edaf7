"""Valuing given designs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..arrays import Floats
from ..assess.design_notes import design_notes
from ..assess.estimate import Estimate, estimate
from ..assess.explain import explain
from ..assess.preflight import preflight
from ..design.reading import design_from_csv, design_from_values, refuse_arms
from ..design.space import Space
from ..errors import InputError
from ..estimators.pilots import Pilots
from ..executor import working_with
from ..history.reader import History, is_history, read_result
from ..history.result import Result
from ..inputs.table import match_name
from ..inputs.text import MAX_TYPED_BYTES, read_text
from ..model.costly.design_tangent import design_tangents
from ..model.costly.solves import SolvedModel
from ..problem.problem import Problem
from ..search.batch import drive
from ..search.methods import SAMPLES_KEY, Planned
from ..seeds import Purpose, stream
from ..study.choice import choose_scoring, trusted_scoring
from .dispatcher import Dispatcher
from .forecast import is_large, tell_cost
from .loading import Study, build_study, read_recipe

_MAX_REPEATS = 10_000
_MANY_REPEATS = 100
_STEPS = (0.05, 0.4, 0.005)  # in sds of the model's arguments: the usual one, for rough output, and for sharp features
_AGREEMENT = 0.005  # nats


def read_design(problem: Problem, design: Any) -> Floats:
    """From a design CSV, a history, a Result or numbers. It must meet the study's constraints."""
    space = problem.space
    if isinstance(design, Result):
        return _design_of(space, design, "the result", by_position=True)
    if not isinstance(design, str | Path):
        return design_from_values(space, getattr(design, "design", design), "the design")
    if is_history(Path(design)):
        return _design_of(space, read_result(design), str(design))
    return design_from_csv(space, read_text(Path(design), MAX_TYPED_BYTES), str(design))


def _design_of(space: Space, result: Result, origin: str, by_position: bool = False) -> Floats:
    """Its columns are taken by name. If the names differ, they may be taken `by_position`."""
    refuse_arms(space, list(result.factors), origin)
    if all(match_name(name, result.factors) for name in space.one_arm.names):
        columns = {name: result[found] for name in space.names if (found := match_name(name, result.factors))}
        return design_from_values(space, columns, origin)
    if by_position:
        return design_from_values(space, result.design, origin)
    raise InputError(
        f"{origin}: has the factors {', '.join(result.factors)}. The study needs {', '.join(space.names)}."
    )


def study_to_evaluate(
    study: Study | str | Path, estimator: str | None, samples: int | None, settings: Mapping[str, Any]
) -> Problem:
    given = {"utility.estimator": estimator, "utility.samples": samples}
    changes = {**settings, **{key: value for key, value in given.items() if value is not None}}
    return build_study(read_recipe(study).without_method().changed(None, changes))


def _lend_solves(dispatcher: Dispatcher, sources: Sequence[Any]) -> None:
    for source in sources if dispatcher.problem.model.keeps_results else ():
        path = source.path if isinstance(source, Result) else source
        if isinstance(path, str | Path) and Path(path).exists() and is_history(Path(path)):
            with History(path) as history:
                dispatcher.use_solves_of(history)


def evaluate_designs(
    dispatcher: Dispatcher, designs: Sequence[Floats], repeats: int, sources: Sequence[Any]
) -> list[Estimate]:
    """Any history among `sources`, from which the designs came, lends its solves."""
    if not 1 <= repeats <= _MAX_REPEATS:
        raise InputError(f"the number of repeats is {repeats}. Give 1 to {_MAX_REPEATS:,}.")
    _lend_solves(dispatcher, [dispatcher.problem.recipe.history, *sources])
    estimates = [_by_derivatives(dispatcher, design, repeats) for design in designs]
    if not all(estimates):
        if not dispatcher.solves.has_old_records:
            dispatcher.begin()
        dispatcher.prepare()
    problem = dispatcher.problem
    dispatcher.observer.say_indented(problem.population.describe() + problem.describe_update())
    return [known or _evaluated(dispatcher, design, repeats) for known, design in zip(estimates, designs, strict=True)]


def _by_derivatives(dispatcher: Dispatcher, design: Floats, repeats: int) -> Estimate | None:
    """A local design of a costly model needs no stand-in, if two kinds of differences agree on its value."""
    problem = dispatcher.problem
    model = problem.model
    is_local = problem.prior.is_local and problem.population.typical_suffices and problem.earlier is None
    if not (is_local and isinstance(model, SolvedModel)) or dispatcher.solves.has_old_records:
        return None
    dispatcher.hush()
    for step in _STEPS:
        tangents = design_tangents(model, design, problem.population.typical(problem.prior), step)
        if not tangents:
            continue
        alone = Dispatcher(
            replace(problem, model=tangents[0], probes=design[None]), dispatcher.seed, dispatcher.observer
        )
        with working_with(alone):
            prepared = alone.prepare()
            value = _evaluated(alone, design, repeats)
        central, forward = (
            _utility(replace(prepared, model=x.with_prior(prepared.model.prior)), design) for x in tangents[1:]
        )
        error = abs(central - forward) / 2
        if error <= _AGREEMENT * problem.goal.scale(value.utility):
            return replace(value, standard_error=math.hypot(value.standard_error, error))
    return None


def _utility(problem: Problem, design: Floats) -> float:
    scoring = choose_scoring(Pilots(problem, design))
    return scoring.build(problem, len(design), stream(0, Purpose.ESTIMATE)).score(design).utility


def _evaluated(dispatcher: Dispatcher, design: Floats, repeats: int) -> Estimate:
    problem = dispatcher.problem
    notes = preflight(problem, design[None])
    pilots = Pilots(problem, design)
    scoring = choose_scoring(pilots)
    dispatcher.room.check(problem, scoring, len(design))
    count = scoring.repeats_for(repeats)
    work = [Planned.exactly(SAMPLES_KEY, scoring, count)]
    if is_large(problem, design, work) or repeats > _MANY_REPEATS:
        tell_cost(problem, design, work, dispatcher.ranks, dispatcher.observer)
    scoring.estimator.load_kernels(problem, scoring)
    value, parts = drive(estimate(problem, design, scoring, count), dispatcher.score)
    # Someone who asks for a cheap estimate of a costly model has not asked for thousands of solves more.
    by = scoring if problem.model.solves_in_scores else trusted_scoring(pilots)
    assessment = explain(problem, design, by, value.utility, dispatcher.score, parts.sds)
    warnings = (*value.warnings, *notes, *design_notes(problem, design))
    return replace(value, warnings=warnings, **vars(assessment))
