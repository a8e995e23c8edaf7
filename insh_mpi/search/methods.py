"""The searches by name, and the score on which their finalists are compared."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..estimators.estimator import Scoring
from ..estimators.pilots import Pilots
from ..estimators.sums import PAPER_SAMPLES
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from ..study.choice import choose_scoring, plain_scoring
from .ace import ace_search
from .adaptive import adaptive_search
from .batch import Work
from .grid import grid_search
from .mcmc import mcmc_search
from .paper import paper_search
from .pool import Outcome
from .settings import AceSettings, Settings

_SEARCHES: dict[str, Callable[[Problem, Any, np.random.Generator], Work[Outcome]]] = {
    "adaptive": adaptive_search,
    "paper": paper_search,
    "ace": ace_search,
    "mcmc": mcmc_search,
    "grid": grid_search,
}


def start_search(problem: Problem, algorithm: str, settings: Settings, seed: int) -> Work[Outcome]:
    return _SEARCHES[algorithm](problem, settings, stream(seed, Purpose.PROPOSE))


def final_scoring(settings: Settings, pilots: Pilots) -> Scoring:
    if isinstance(settings, AceSettings):
        return plain_scoring(pilots.problem, settings.final_samples or PAPER_SAMPLES)
    chosen = choose_scoring(pilots)
    scoring = chosen.cut_unless_asked_for(chosen.method.sizes.finalists, pilots.problem)
    return scoring.with_samples(
        settings.final_samples or max(scoring.samples, scoring.method.sizes.least_final_samples)
    )
