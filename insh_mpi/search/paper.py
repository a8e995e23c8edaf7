"""INSH as published: Algorithm 1 of Price, Bean, Ross and Tuke (2018)."""

import itertools
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..arrays import Floats
from ..estimators.estimator import Scoring
from ..problem.problem import Problem
from ..study.choice import opening_scoring
from .batch import Batch, Work
from .lattice import Lattice
from .perturbation import Kernel
from .pool import Outcome, Pool
from .settings import PaperSettings

T = TypeVar("T")
_DEFAULT_WIDTH = 0.2 / 24  # of a factor's range, as in the paper's PK example


def paper_search(problem: Problem, settings: PaperSettings, rng: np.random.Generator) -> Work[Outcome]:
    designs = _initial_designs(problem, settings, rng)  # step 1
    plan = _Schedules(problem, settings)  # step 2
    batch = Batch(designs, plan.scoring(0), "search")
    accepted = None
    top = None
    improved_at = 0
    for w in range(settings.generations):  # step 3
        scored = Pool.founded((yield plan.with_draws(batch, w)))  # steps 4 and 5
        if accepted is None or top is None or plan.scoring(w) != plan.scoring(w - 1):
            accepted = top = scored[:0]  # scores from different numbers of draws have different biases
        if not len(top) or scored.utility[0] > top.utility[0]:
            improved_at = w
        top = (top | scored).distinct(settings.finalists)
        accepted = plan.accept(scored, accepted, w) | top[:1]  # step 6
        if settings.patience and w - improved_at >= settings.patience:
            return Outcome(top, accepted.evaluations, converged=True)
        parents = accepted[np.arange(len(accepted)).repeat(plan.at(settings.offspring, w))]
        designs = plan.kernel(w).perturb(problem.space, parents.designs, rng)  # step 7
        batch = Batch(
            designs, plan.scoring(w + 1), "search", parents=parents.evaluations, survivors=accepted.evaluations
        )
    assert top is not None
    return Outcome(top, batch.survivors)


class _Schedules:
    def __init__(self, problem: Problem, settings: PaperSettings) -> None:
        self._settings = settings
        self._ranges = problem.space.ranges
        self._scoring = opening_scoring(problem)
        self._proposed = 0

    def at(self, schedule: tuple[T, ...], w: int) -> T:
        return schedule[min(w * len(schedule) // self._settings.generations, len(schedule) - 1)]

    def scoring(self, w: int) -> Scoring:
        return (
            self._scoring.with_samples(self.at(self._settings.samples, w)) if self._settings.samples else self._scoring
        )

    def with_draws(self, batch: Batch, w: int) -> Batch:
        draws = self._proposed + np.arange(len(batch.designs)) if self._settings.fresh_draws else 0
        self._proposed += len(batch.designs)
        return replace(batch, draws=draws, progress=self._proposed_share(w))

    def _proposed_share(self, w: int) -> float:
        settings = self._settings
        usual = self.at(settings.keep, w) * self.at(settings.offspring, w)
        done = settings.initial + (w - 1) * usual if w else 0
        return done / (settings.initial + (settings.generations - 1) * usual)

    def kernel(self, w: int) -> Kernel:
        widths = self._settings.width
        width = np.full(len(self._ranges), self.at(widths, w)) if widths else _DEFAULT_WIDTH * self._ranges
        return Kernel(self._settings.kernel, width)

    def accept(self, scored: Pool, previous: Pool, w: int) -> Pool:
        settings = self._settings
        keep = self.at(settings.keep, w)
        if settings.acceptance == "fraction":
            # `keep` caps the number, or a flat utility would make the population grow without end.
            best = scored.utility[0]
            return scored[scored.utility >= best - (1 - self.at(settings.fraction, w)) * abs(best)][:keep]
        pool = scored | previous if settings.acceptance == "best_with_previous" else scored
        # Ties at the cut-off are all kept, up to a cap that guards against the same growth.
        return pool[pool.utility >= pool.utility[:keep][-1]][: 10 * keep]


def _initial_designs(problem: Problem, settings: PaperSettings, rng: np.random.Generator) -> Floats:
    space = problem.space
    if settings.start == "grid":
        return np.concatenate([problem.starts, _coarse_grid(problem, settings.initial, rng)])
    designs = space.random(settings.initial, rng)
    if settings.start == "boundary":
        chosen = rng.random(len(designs)) < 0.5
        free = space.free(designs[chosen])
        corners = np.where(rng.random(free.shape) < 0.5, space.lower, space.upper)
        designs[chosen] = space.repair(free, corners) if chosen.any() else designs[chosen]
    return np.concatenate([problem.starts, designs])


def _coarse_grid(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """The finest grid with at most `count` designs or, where even two levels give more, a sample of those."""
    space = problem.space
    fitting = itertools.takewhile(lambda n: Lattice(space, n).size <= count, range(2, count + 2))
    finest = max(fitting, default=0)
    if finest and (blocks := list(Lattice(space, finest).designs())):
        return np.concatenate(blocks)
    free = space.free(space.random(count, rng))
    levels = Lattice(space, max(2, finest)).levels
    return space.repair(free, np.stack([rng.choice(values, free.shape[:2]) for values in levels], axis=-1))
