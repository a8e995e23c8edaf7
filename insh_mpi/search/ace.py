"""Approximate coordinate exchange (Overstall and Woods 2017), with all restarts advancing in step."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Floats, Ints
from ..design.space import Space
from ..problem.problem import Problem
from ..study.choice import plain_scoring
from .batch import Batch, Scored, Work
from .gaussian_process import predicted_means
from .pool import Outcome, Pool
from .settings import AceSettings

_PROPOSAL_VALUES = 1000


def ace_search(problem: Problem, settings: AceSettings, rng: np.random.Generator) -> Work[Outcome]:
    ace = _Ace(problem, settings, rng)
    yield from ace.begin()
    for _ in range(settings.sweeps):  # phase I
        for point, factor in problem.space.coordinates:
            yield from ace.exchange_coordinate(point, factor)
    for _ in range(ace.rounds):  # phase II
        yield from ace.exchange_point()
    pool = ace.current()
    return Outcome(pool.distinct(settings.finalists), pool.evaluations)


def _rounds(space: Space, settings: AceSettings) -> int:
    """Of the second phase. A replicate would break a gap or an arm's size, and might break the user's rule."""
    return 0 if space.has_gap or space.has_ties or space.has_holds or space.rule else settings.rounds


def scores_a_restart(space: Space, settings: AceSettings) -> tuple[int, int]:
    """Rough ones, and tests of two precise ones each."""
    exchanges = settings.sweeps * len(space.coordinates)
    rounds = _rounds(space, settings)
    return exchanges * settings.candidates + rounds * (2 * space.points + 1), exchanges + rounds


def probability_better(new: Floats, old: Floats, errors: Floats, samples: int) -> Floats:
    """The posterior probability, in a two-sample t model, that the new design's expected utility is higher."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(special.stdtr(max(2 * samples - 2, 1), (new - old) / errors))


class _Ace:
    def __init__(self, problem: Problem, settings: AceSettings, rng: np.random.Generator) -> None:
        self._space = problem.space
        self._settings = settings
        self._rng = rng
        self._rough = plain_scoring(problem, settings.emulator_samples)
        self._precise = plain_scoring(problem, settings.test_samples)
        starts = np.concatenate([problem.starts, problem.space.random(settings.restarts, rng)])
        self._free = problem.space.free(starts[: settings.restarts])
        self._evaluations: Ints = np.full(len(self._free), -1)
        self._utility = np.full(len(self._free), np.nan)
        self._rows = np.arange(len(self._free))
        self.rounds = _rounds(problem.space, settings)
        self._draws = self._tests = 0
        self._total_tests = 1 + scores_a_restart(problem.space, settings)[1]

    def current(self) -> Pool:
        pool = Pool(self._evaluations, self._space.complete(self._free), self._utility, np.zeros(len(self._free)))
        return pool[~np.isnan(self._utility)].ranked()

    def _score(self, free: Floats, parents: Ints, stage: str, replicated: Ints | int = -1) -> Work[Scored]:
        """Every evaluation has draws of its own, as the published method assumes."""
        draws = self._draws + np.arange(len(free))
        self._draws = self._draws + len(free)
        scoring = self._precise if stage == "test" else self._rough
        survivors = self.current().evaluations
        progress = self._tests / self._total_tests
        designs = self._space.complete(free)
        batch = Batch(designs, scoring, stage, draws, replicated=replicated, parents=parents, survivors=survivors)
        return (yield replace(batch, progress=progress))

    def begin(self) -> Work[None]:
        scored = yield from self._score(self._free, self._evaluations, "test")
        Pool.founded(scored)
        self._evaluations = scored.evaluations.copy()
        self._utility = scored.utility.copy()
        self._tests = 1

    def _score_options(self, options: Floats) -> Work[Floats]:
        """Rough scores of (restart, option, point, factor)."""
        flat = options.reshape(-1, *options.shape[2:])
        scored = yield from self._score(flat, self._evaluations.repeat(options.shape[1]), "search")
        return scored.utility.reshape(options.shape[:2])

    def _test(self, proposals: Floats) -> Work[None]:
        scored = yield from self._score(np.concatenate([self._free, proposals]), np.tile(self._evaluations, 2), "test")
        utility = scored.utility.reshape(2, -1)
        errors = np.hypot(*scored.standard_error.reshape(2, -1))
        probability = probability_better(utility[1], utility[0], errors, self._precise.samples)
        accepted = (self._rng.random(len(probability)) < probability) | (np.isnan(utility[0]) & ~np.isnan(utility[1]))
        self._free[accepted] = proposals[accepted]
        self._evaluations = scored.evaluations.reshape(2, -1)[accepted.astype(int), self._rows]
        self._utility = utility[accepted.astype(int), self._rows]
        self._tests += 1

    def _first_permitted(self, restart: int, point: int, k: int, values: Floats) -> Floats:
        """The restart's design with the first of `values` that the user's function permits, if any."""
        for value in values:
            design = self._space.with_value(self._free[restart], point, k, value)
            if self._space.permits(design):
                return design
        return self._free[restart]

    def exchange_coordinate(self, point: int, k: int) -> Work[None]:
        count = self._settings.candidates
        rng = self._rng
        options = np.empty((len(self._free), count, *self._free.shape[1:]))
        factors = [self._space.values_for(free, point, k) for free in self._free]
        for restart, factor in enumerate(factors):
            # A Latin hypercube over the values that this coordinate can take.
            for option, value in enumerate(factor.spread((np.arange(count) + rng.random(count)) / count)):
                options[restart, option] = self._first_permitted(restart, point, k, np.array([value]))
        utilities = yield from self._score_options(options)
        proposals = self._free.copy()
        lower = self._space.lower[k]
        extent = self._space.ranges[k]
        for restart, factor in enumerate(factors):
            values = np.r_[factor.lower, factor.spread(rng.random(_PROPOSAL_VALUES)), factor.upper]
            usable = ~np.isnan(utilities[restart])
            if usable.any():
                tried = options[restart, usable, point, k]
                means = predicted_means((tried - lower) / extent, utilities[restart, usable], (values - lower) / extent)
                proposals[restart] = self._first_permitted(restart, point, k, values[np.argsort(-means)])
        yield from self._test(proposals)

    def exchange_point(self) -> Work[None]:
        space = self._space
        points = self._space.points
        designs = space.complete(self._free)
        parents = self._evaluations.repeat(points)
        every = np.tile(np.arange(points), len(designs))
        scored = yield from self._score(self._free.repeat(points, axis=0), parents, "replicate", every)
        replicates = designs[self._rows, _best(scored.utility.reshape(-1, points))]
        grown = np.concatenate([self._free, replicates[:, None]], axis=1)
        shrunk = np.stack([np.delete(grown, drop, axis=1) for drop in range(grown.shape[1])], axis=1)
        utilities = yield from self._score_options(shrunk)
        yield from self._test(shrunk[self._rows, _best(utilities)])


def _best(utilities: Floats) -> Ints:
    return np.nan_to_num(utilities, nan=-np.inf).argmax(axis=1)
