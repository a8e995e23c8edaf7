"""Looking ahead before long work: refusing what will not fit in memory, and saying what will take long.

The timings here only inform the user, and never change a result.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import InputError, RunError, UnusableOutputError
from ..estimators.estimator import Scoring, bytes_of_draws
from ..estimators.pilots import DATASETS, Pilots
from ..estimators.sums import MAX_INNER, MAX_SAMPLES
from ..problem.problem import Problem
from ..search.batch import Batch
from ..search.methods import ALGORITHMS, Planned, planned_ending
from ..seeds import Purpose, stream
from .memory import Room
from .observer import Observer
from .plan import Plan

# Ordinary work is spared the pilots and timings of a forecast.
_MANY_VALUES = 1500  # points × factors × parameters
_MANY_SUBJECTS = 5000
_MANY_SAMPLES = 100_000
_MANY_SCORES = 5000
_MANY_RESCORINGS = 500
_FEW_DATASETS = 8
_TIMED_DRAWS = 512
_SOME_SUBJECTS = 100
_FIRST_TRIAL = (2, 4096)  # samples and inner draws
_GROWTH = 4
_MARGIN = 2  # for timings so short, and for pilots on another design than the best
_TRIAL_SECONDS = 0.4
_FASTER_THAN_LINEAR = 1.3  # a power that noise in two timings would hardly give
_LONG_WORK = 120.0  # seconds
_UNITS = (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def tell_if_slow_to_check(problem: Problem, ranks: int, observer: Observer) -> None:
    """A simulator is called for each subject. With many, even the checks before a proper forecast take long."""
    design = problem.probes[0]
    model = problem.model
    subjects = problem.space.subjects_in(design)
    if model.is_costly or model.has_derivatives or subjects < _SOME_SUBJECTS:
        return
    with suppress(InputError, RunError):  # the checks report a faulty model
        draws = problem.prior.sample(_TIMED_DRAWS, stream(0, Purpose.CHECK, 34))
        started = time.perf_counter()
        model.output(design, draws)
        each = (time.perf_counter() - started) / _TIMED_DRAWS
        least, most = (each * calls for calls in model.planned_solves())
        if most > _LONG_WORK * ranks:
            observer.say(f"With {subjects:,} subjects to simulate, {_expect(least / ranks, most / ranks, ranks)}.")


def _expect(least: float, most: float, ranks: int) -> str:
    return f"expect roughly {_roughly(least)} to {_roughly(most)} on {ranks} rank{'s' * (ranks > 1)}"


def look_ahead(problem: Problem, plan: Plan, first: Batch, room: Room, ranks: int, observer: Observer) -> None:
    points = first.designs.shape[1]
    parts = ALGORITHMS[plan.algorithm].planned(problem, plan.settings, first.scoring)
    for part in parts:
        room.check(problem, part.scoring, points, part.key)
    asked = max(problem.request.samples, problem.request.inner_samples, plan.settings.final_samples)
    rescorings = plan.settings.finalists * plan.settings.final_repeats
    large = is_large(problem, first.designs[0], parts) or asked > _MANY_SAMPLES or rescorings > _MANY_RESCORINGS
    if not large and _surely_fits(problem, first.scoring, asked, points, room.free):
        return
    observer.working("working out what this run will cost")
    # A costly model's own pilots are kept, and serve the search too.
    datasets = DATASETS if problem.model.solves_in_scores else _FEW_DATASETS
    for design in problem.probes:
        with suppress(UnusableOutputError):
            ending = planned_ending(plan.settings, Pilots(problem, design, datasets))
            for part in ending:
                room.check(problem, part.scoring, points, part.key)
            if large:
                tell_cost(problem, design, parts + ending, ranks, observer)
            return


def _surely_fits(problem: Problem, first: Scoring, asked: int, points: int, free: float) -> bool:
    samples = max(MAX_SAMPLES, asked)
    draws_fit = bytes_of_draws(problem, samples + max(MAX_INNER, asked), points) <= free
    return draws_fit and first.with_samples(samples).memory(problem, points) <= free


def is_large(problem: Problem, design: Floats, parts: Sequence[Planned]) -> bool:
    return (
        design.size * max(problem.model.prior.size, 1) > _MANY_VALUES
        or (not problem.model.pools_subjects and problem.space.subjects_in(design) > _MANY_SUBJECTS)
        or any(part.scoring.samples > _MANY_SAMPLES or part.scoring.inner > MAX_INNER for part in parts)
        or sum(part.least for part in parts) > _MANY_SCORES
    )


def tell_cost(problem: Problem, design: Floats, parts: Sequence[Planned], ranks: int, observer: Observer) -> None:
    if problem.model.solves_in_scores:  # the dispatcher tells its cost, in solves
        return
    with np.errstate(all="ignore"), suppress(UnusableOutputError, np.linalg.LinAlgError):
        each = {scoring: seconds_a_score(problem, scoring, design) for scoring in {part.scoring for part in parts}}
        least = sum(each[part.scoring] * math.ceil(part.least / ranks) for part in parts) / _MARGIN
        most = sum(each[part.scoring] * math.ceil(part.most / ranks) for part in parts) * _MARGIN
        if most > _LONG_WORK:
            dearest = max(parts, key=lambda part: each[part.scoring] * part.most)
            observer.expect(least)
            observer.say(
                f"At this size, {_expect(least, most, ranks)}. "
                f"Most goes to scores by {dearest.scoring}, of about {_roughly(each[dearest.scoring])} each."
            )


def seconds_a_score(problem: Problem, scoring: Scoring, design: Floats) -> float:
    """Projected from smaller ones, which grow until one takes a noticeable time."""
    inner = min(scoring.inner, _FIRST_TRIAL[1])
    samples = min(scoring.samples, _FIRST_TRIAL[0])
    trials: list[tuple[int, float]] = []
    scoring.estimator.load_kernels(problem, scoring)
    while True:
        trial = replace(scoring, samples=samples, inner=inner).build(problem, len(design), stream(0, Purpose.CHECK, 34))
        started = time.perf_counter()
        trial.score(design)
        trials.append((samples, seconds := time.perf_counter() - started))
        if samples == scoring.samples or (len(trials) > 1 and seconds > _TRIAL_SECONDS):
            break
        samples = min(scoring.samples, samples * _GROWTH)
    if samples < scoring.samples:
        fewer, sooner = trials[-2]
        rate = max(seconds - sooner, 0) / (samples - fewer)
        power = math.log(seconds / sooner, samples / fewer)
        linear = seconds + rate * (scoring.samples - samples)
        seconds = seconds * (scoring.samples / samples) ** min(power, 2) if power > _FASTER_THAN_LINEAR else linear
    return seconds * (scoring.inner / inner if inner else 1)


def _roughly(seconds: float) -> str:
    name, size = next((unit for unit in _UNITS if seconds >= 1.5 * unit[1]), _UNITS[-1])
    return f"{float(f'{seconds / size:.2g}'):,g} {name}"
