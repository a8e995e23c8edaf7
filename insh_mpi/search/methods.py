"""The searches by name, and about how many scores each asks for. That steers only forecasts of time and memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..estimators.sums import PAPER_SAMPLES
from ..problem.problem import Problem
from ..study.choice import (
    choose_scoring,
    has_gradient,
    opening_scoring,
    plain_scoring,
    searching_scoring,
    trusted_scoring,
)
from . import sizes
from .ace import ace_search, scores_a_restart
from .adaptive import adaptive_search
from .batch import Batch, Work
from .grid import grid_search
from .lattice import Lattice
from .mcmc import mcmc_search
from .paper import paper_search
from .pool import Outcome, Pool
from .settings import AceSettings, AdaptiveSettings, GridSettings, McmcSettings, PaperSettings, Settings

SAMPLES_KEY = "utility.samples"


class Planned(NamedTuple):
    key: str  # that sets its size
    scoring: Scoring
    least: float
    most: float

    @staticmethod
    def exactly(key: str, scoring: Scoring, count: float) -> "Planned":
        return Planned(key, scoring, count, count)


def _adaptive(problem: Problem, settings: AdaptiveSettings, first: Scoring) -> list[Planned]:
    factors = len(problem.space.factors) * has_gradient(problem, first.method)
    least, most = (
        settings.effort * (base + each * factors)
        for base, each in zip(sizes.OPENING_SCORES, sizes.OPENING_SCORES_A_FACTOR, strict=True)
    )
    return [Planned(SAMPLES_KEY, first, least, most)]


def _paper(problem: Problem, settings: PaperSettings, first: Scoring) -> list[Planned]:
    count = settings.initial + (settings.generations - 1) * settings.keep[0] * settings.offspring[0]
    parts = [("search.samples", first.with_samples(samples)) for samples in settings.samples] or [(SAMPLES_KEY, first)]
    may_end_early = settings.patience or settings.acceptance == "fraction"
    least = settings.initial if may_end_early else count
    return [Planned(key, scoring, least / len(parts), count / len(parts)) for key, scoring in parts]


def _ace(problem: Problem, settings: AceSettings, first: Scoring) -> list[Planned]:
    rough_scores, tests = scores_a_restart(problem.space, settings)
    rough = first.with_samples(max(2, first.samples * settings.emulator_samples // settings.test_samples))
    return [
        Planned.exactly("search.test_samples", first, settings.restarts * (1 + 2 * tests)),
        Planned.exactly("search.emulator_samples", rough, settings.restarts * rough_scores),
    ]


def _mcmc(problem: Problem, settings: McmcSettings, first: Scoring) -> list[Planned]:
    return [Planned.exactly("search.replicates", first, settings.chains * settings.iterations)]


def _grid(problem: Problem, settings: GridSettings, first: Scoring) -> list[Planned]:
    return [Planned.exactly(SAMPLES_KEY, first, Lattice(problem.space, settings.levels).size)]


class Algorithm(NamedTuple):
    search: Callable[[Problem, Any, np.random.Generator], Work[Outcome]]
    planned: Callable[[Problem, Any, Scoring], list[Planned]]  # given the scoring of its first batch


ALGORITHMS = {
    "adaptive": Algorithm(adaptive_search, _adaptive),
    "paper": Algorithm(paper_search, _paper),
    "ace": Algorithm(ace_search, _ace),
    "mcmc": Algorithm(mcmc_search, _mcmc),
    "grid": Algorithm(grid_search, _grid),
}


def search_for(problem: Problem, algorithm: str, settings: Settings, rng: np.random.Generator) -> Work[Outcome]:
    if problem.space.is_listed and algorithm in ("ace", "grid"):
        problem.table.fail("search.method", f"is {algorithm}, which cannot choose from a list. Use the default.")
    if problem.space.coordinates:
        return (yield from ALGORITHMS[algorithm].search(problem, settings, rng))
    # Everything is held, so there is one design.
    pool = Pool.founded((yield Batch(problem.probes[:1], opening_scoring(problem), "search")))
    return Outcome(pool, pool.evaluations, converged=True)


def final_scoring(settings: Settings, pilots: Pilots) -> Scoring:
    if isinstance(settings, AceSettings):
        return plain_scoring(pilots.problem, settings.final_samples or PAPER_SAMPLES)
    chosen = choose_scoring(pilots) if isinstance(settings, AdaptiveSettings) else searching_scoring(pilots)
    scoring = chosen.cut_unless_asked_for(chosen.method.sizes.finalists, pilots.problem)
    return scoring.with_samples(
        settings.final_samples or max(scoring.samples, scoring.method.sizes.least_final_samples)
    )


def final_repeats(settings: Settings, scoring: Scoring) -> int:
    """A score that does the work of many cheaper ones counts for as many repeats."""
    return scoring.repeats_for(settings.final_repeats) if scoring.method.cheaper else settings.final_repeats


def planned_ending(settings: Settings, pilots: Pilots) -> list[Planned]:
    """What takes a pilot to tell: the default search's accurate stage, the final rescoring, and the estimate."""
    key = "search.final_samples" if settings.final_samples else SAMPLES_KEY
    final = final_scoring(settings, pilots)
    parts = [Planned.exactly(key, final, settings.finalists * final_repeats(settings, final))]
    if isinstance(settings, AdaptiveSettings):
        parts.insert(
            0, Planned(SAMPLES_KEY, searching_scoring(pilots), *(settings.effort * x for x in sizes.ACCURATE_SCORES))
        )
    if not pilots.problem.model.solves_in_scores:  # else a second estimator's pilot would cost many solves
        trusted = trusted_scoring(pilots)
        parts.append(Planned.exactly(SAMPLES_KEY, trusted, trusted.final_repeats(settings.effort)))
    return parts
