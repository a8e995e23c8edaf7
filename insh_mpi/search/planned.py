"""About how many scores of which size each search asks for. This steers only forecasts of time and memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..defaults import REPEATS
from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..problem.problem import Problem
from ..study.choice import choose_scoring, has_gradient, trusted_scoring
from .ace import has_second_phase
from .lattice import Lattice
from .methods import final_scoring
from .settings import AceSettings, AdaptiveSettings, GridSettings, McmcSettings, PaperSettings, Settings

SAMPLES_KEY = "utility.samples"
# At effort 1, as large studies have taken them. A refinement counts as the scores that its steps cost.
_OPENING_SCORES, _OPENING_SCORES_A_FACTOR = (500, 6000), (50, 3000)
_ACCURATE_SCORES = (15, 120)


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
        for base, each in zip(_OPENING_SCORES, _OPENING_SCORES_A_FACTOR, strict=True)
    )
    return [Planned(SAMPLES_KEY, first, least, most)]


def _paper(problem: Problem, settings: PaperSettings, first: Scoring) -> list[Planned]:
    count = settings.initial + (settings.generations - 1) * settings.keep[0] * settings.offspring[0]
    parts = [("search.samples", first.with_samples(samples)) for samples in settings.samples] or [(SAMPLES_KEY, first)]
    may_end_early = settings.patience or settings.acceptance == "fraction"
    least = settings.initial if may_end_early else count
    return [Planned(key, scoring, least / len(parts), count / len(parts)) for key, scoring in parts]


def _ace(problem: Problem, settings: AceSettings, first: Scoring) -> list[Planned]:
    exchanges, rounds = (
        settings.sweeps * len(problem.space.coordinates),
        settings.rounds * has_second_phase(problem.space),
    )
    options = exchanges * settings.candidates + rounds * (2 * problem.space.points + 1)
    rough = first.with_samples(max(2, first.samples * settings.emulator_samples // settings.test_samples))
    return [
        Planned.exactly("search.test_samples", first, settings.restarts * (1 + 2 * (exchanges + rounds))),
        Planned.exactly("search.emulator_samples", rough, settings.restarts * options),
    ]


def _mcmc(problem: Problem, settings: McmcSettings, first: Scoring) -> list[Planned]:
    return [Planned.exactly("search.replicates", first, settings.chains * settings.iterations)]


def _grid(problem: Problem, settings: GridSettings, first: Scoring) -> list[Planned]:
    return [Planned.exactly(SAMPLES_KEY, first, Lattice(problem.space, settings.levels).size)]


_PLANS: dict[str, Callable[[Problem, Any, Scoring], list[Planned]]] = {
    "adaptive": _adaptive,
    "paper": _paper,
    "ace": _ace,
    "mcmc": _mcmc,
    "grid": _grid,
}


def planned_search(problem: Problem, algorithm: str, settings: Settings, first: Scoring) -> list[Planned]:
    """What follows from the scoring of its `first` batch."""
    return _PLANS[algorithm](problem, settings, first)


def planned_ending(settings: Settings, pilots: Pilots) -> list[Planned]:
    """What takes a pilot to tell: the default search's accurate stage, the final rescoring, and the estimate."""
    key = "search.final_samples" if settings.final_samples else SAMPLES_KEY
    parts = [Planned.exactly(key, final_scoring(settings, pilots), settings.finalists * settings.final_repeats)]
    if isinstance(settings, AdaptiveSettings):
        parts.insert(0, Planned(SAMPLES_KEY, choose_scoring(pilots), *(settings.effort * x for x in _ACCURATE_SCORES)))
    if not pilots.problem.model.solves_in_scores:  # else a second estimator's pilot would cost many solves
        parts.append(Planned.exactly(SAMPLES_KEY, trusted_scoring(pilots), REPEATS))
    return parts
