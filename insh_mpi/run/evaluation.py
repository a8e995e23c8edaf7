"""Valuing given designs, on one process."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..arrays import Floats
from ..design.reading import design_from_csv, design_from_values, refuse_arms
from ..errors import InputError
from ..history.reader import History, is_history
from ..history.result import Result
from ..history.worth import fields_of
from ..inputs.table import match_name
from ..inputs.text import read_text
from ..search.batch import drive
from ..search.estimate import Estimate, estimate
from ..search.explain import explain
from ..search.planned import SAMPLES_KEY, Planned
from ..seeds import checked_seed
from ..study.study import CheckedStudy
from ..utility.choose import choose_scoring, trusted_scoring
from ..utility.design_notes import design_notes
from ..utility.pilots import Pilots
from ..utility.preflight import preflight
from .forecast import is_large, tell_cost
from .loading import Study, build_study, read_recipe
from .memory import room_left
from .observer import Observer
from .workshop import Workshop

_MAX_REPEATS, _MANY_REPEATS = 10_000, 100


def read_design(study: CheckedStudy, design: Any) -> Floats:
    """From a design CSV, a history, a Result or numbers. It must meet the study's constraints."""
    if isinstance(design, Result):
        if not _has_the_factors(study, design):  # its columns are taken in their order
            refuse_arms(study.space, list(design.factors), "the result")
            return design_from_values(study.space, design.design, "the result")
        return _design_of(study, design, "the result")
    if not isinstance(design, str | Path):
        return design_from_values(study.space, getattr(design, "design", design), "the design")
    if not is_history(Path(design)):
        return design_from_csv(study.space, read_text(Path(design)), str(design))
    with History(design) as history:
        return _design_of(study, history.result(), str(design))


def _has_the_factors(study: CheckedStudy, result: Result) -> bool:
    return all(match_name(name, result.factors) for name in study.space.one_arm.names)


def _design_of(study: CheckedStudy, result: Result, origin: str) -> Floats:
    space = study.space
    refuse_arms(space, list(result.factors), origin)
    if not _has_the_factors(study, result):
        raise InputError(
            f"{origin}: has the factors {', '.join(result.factors)}. The study needs {', '.join(space.names)}."
        )
    columns = {name: result[found] for name in space.names if (found := match_name(name, result.factors))}
    return design_from_values(space, columns, origin)


def study_to_evaluate(
    study: Study | str | Path, estimator: str | None, samples: int | None, settings: Mapping[str, Any]
) -> CheckedStudy:
    given = {"utility.estimator": estimator, "utility.samples": samples}
    changes = {**settings, **{key: value for key, value in given.items() if value is not None}}
    return build_study(read_recipe(study).without_method().changed(None, changes))


def evaluate_designs(
    study: CheckedStudy, designs: Sequence[Floats], repeats: int, seed: int, sources: Sequence[Any], observer: Observer
) -> list[Estimate]:
    """Any history among `sources`, from which the designs came, lends its solves."""
    if not 1 <= repeats <= _MAX_REPEATS:
        raise InputError(f"the number of repeats is {repeats}. Give 1 to {_MAX_REPEATS:,}.")
    workshop, estimates = Workshop(study, checked_seed(seed), observer), []
    with threadpool_limits(1), observer.attending():
        for source in (study.recipe.history, *(x.path if isinstance(x, Result) else x for x in sources)):
            if (
                study.model.is_costly
                and isinstance(source, str | Path)
                and Path(source).exists()
                and is_history(Path(source))
            ):
                with History(source) as history:
                    workshop.use_solves_of(history)
        workshop.prepare()
        observer.updated(study.describe_random() + study.describe_update())
        room = room_left()
        for design in designs:
            notes = preflight(study, design[None])
            pilots = Pilots(study, design)
            scoring = choose_scoring(pilots)
            room.check(study, scoring, len(design))
            work = [Planned.exactly(SAMPLES_KEY, scoring, repeats)]
            if is_large(study, design, work) or repeats > _MANY_REPEATS:
                tell_cost(study, design, work, 1, observer)
            scoring.estimator.load_kernels(study, scoring)
            value, _ = drive(estimate(study, design, scoring, repeats), workshop.score)
            # Someone who asks for a cheap estimate of a costly model has not asked for thousands of solves more.
            by = scoring if study.model.solves_in_scores else trusted_scoring(pilots)
            worth = explain(study, design, by, value.utility, workshop.score)
            warnings = (*value.warnings, *notes, *design_notes(study, design))
            estimates.append(replace(value, warnings=warnings, **fields_of(worth)))
    return estimates
