"""The next points: a small INSH, whose survivors are scored on ever more draws."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, has_nan, sorted_distinct, systematic
from ..design.warp import Warp, from_bounds
from ..errors import InputError, RunError
from ..model.failures import failures, recording
from ..problem.problem import Problem, per_problem
from .allowed import Allowed
from .belief import Belief
from .record import Record
from .scores import Score, joint_kind, score_kind

MOST_ASKED = 2000


class _Stage(NamedTuple):
    draws: int  # for a score of the cheapest kind
    kept: int  # of the stage before
    generations: int
    offspring: int
    longest: float  # step, as a share of a factor's range


_STAGES = (
    _Stage(384, 0, 3, 24, 0.3),
    _Stage(2048, 16, 1, 8, 0.05),
    _Stage(8192, 6, 1, 4, 0.02),
    _Stage(2**20, 3, 0, 0, 0),
)
_OPENING = 48  # random points
_RECENT = 16  # points that were measured, near which the next often lies
# By whether each candidate takes a call of its own.
_MOST_LISTED = {False: 2048, True: 128}
_FACTORS_A_ROUND = {False: 3, True: 8}  # that get the generations once more
_LISTED_VALUES = 25_000  # draws × candidates
_LATE = 48  # results
_LEAST_SHARE = 0.2  # of a list, that is then scored
_FEWEST_DRAWS = 96
_TRIES = 200  # openings, to find a point that is permitted
_PARENTS = 4
_SHORTEST = 1e-3  # step
_NICHE = 0.02
_RESOLVED = 0.0025  # nats of noise in a score, with which no further stage is needed
_NOTHING = 1e-12  # nats
_FANTASIES = (3, 16)  # the fewest and the most
_FANTASY_WORK = 96  # points of a batch × fantasies
_FANTASY_PARTICLES = 2048
_FANTASY_POOL = 256
_MOST_REVISED = 8


class NoPointLeftError(InputError):
    pass


@per_problem
def _warp(problem: Problem) -> Warp:
    return Warp([from_bounds(factor) for factor in problem.space.factors], scanned=False)


def _leaders(positions: Floats, values: Floats, count: int) -> Ints:
    """The best, of which half are the best of their niches."""
    waiting = np.argsort(-values)[: np.count_nonzero(values > -np.inf)]
    is_chosen = np.zeros(len(values), bool)
    others = waiting
    for _ in range((count + 1) // 2):
        if not len(others):
            break
        is_chosen[others[0]] = True
        others = others[np.abs(positions[others] - positions[others[0]]).max(axis=1) > _NICHE]
    return np.concatenate([np.flatnonzero(is_chosen), waiting[~is_chosen[waiting]]])[:count]


class _Search:
    """For the point whose mean score over some beliefs is best."""

    def __init__(self, beliefs: Sequence[Belief], taken: Floats, place: int, rng: np.random.Generator) -> None:
        self._beliefs = beliefs
        self._problem = problem = beliefs[0].problem
        self._taken = taken
        self._allowed = Allowed(problem.space, taken, place)
        self._rng = rng
        self._warp = _warp(problem)
        self._predictive = beliefs[0].predictive
        self._fixed = self._allowed.fixed()[:1]

    def _permitted(self, points: Floats) -> Floats:
        if len(self._fixed):  # of which only the factors with one value an arm can be chosen
            return sorted_distinct(np.where(self._problem.space.per_arm, points, self._fixed))[0]
        points = self._allowed.among(points)
        return points[self._predictive.follows(points)]

    def _opening(self) -> Floats:
        allowed = self._allowed
        space = self._problem.space
        for _ in range(_TRIES):
            even = allowed.scatter(_OPENING, self._rng)
            third = _OPENING // 3
            bent = self._warp.points(self._rng.random(even[:third].shape))
            extremes = np.clip(space.at_extremes(even[:third], self._rng), space.lower, space.upper)
            others = allowed.nearest(np.vstack([bent, extremes, self._taken[-_RECENT:]]))
            if len(points := self._permitted(np.vstack([even[third:], others]))):
                break
        return points

    def _offspring(self, points: Floats, values: Floats, stage: _Stage) -> Floats:
        """By normal steps of any length, in all factors or a few. Now and then one is drawn anew."""
        rng = self._rng
        leaders = _leaders(self._warp.positions(points), values, _PARENTS)
        parents = points[np.resize(leaders, stage.offspring)]
        lengths = stage.longest * (_SHORTEST / stage.longest) ** rng.random((len(parents), 1))
        steps = lengths * rng.standard_normal(parents.shape)
        if (size := parents.shape[1]) > 2:
            steps[::2] *= 3 * (rng.random(steps[::2].shape) < 2 / size)
        children = self._warp.shifted(parents, steps)
        is_redrawn = rng.random(parents.shape) < 0.25 / size * (size > 1)
        children[is_redrawn] = self._warp.points(rng.random(parents.shape))[is_redrawn]
        return self._permitted(self._allowed.nearest(children))

    def _scorer(self, kind: type[Score], draws: int) -> tuple[Callable[[Floats], Floats], bool]:
        """And whether it takes every particle."""
        scores = [kind(belief, draws, self._rng) for belief in self._beliefs]

        def mean(points: Floats) -> Floats:
            return sum((score(points) for score in scores), np.zeros(1)) / len(scores)

        return mean, all(score.is_whole for score in scores)

    def _thinned(self, listing: Floats) -> Floats:
        """Late in a series the best points recur, and a step changes little. So most others then wait their turn."""
        recent = self._taken[-_RECENT:]
        is_late = len(self._taken) > _LATE and len(sorted_distinct(recent)[0]) < _RECENT
        if is_late and len(listing) > _OPENING and not self._beliefs[0].is_exact:
            some = listing[self._rng.random(len(listing)) < max(_LATE / len(self._taken), _LEAST_SHARE)]
            if len(points := self._permitted(np.vstack([some, self._allowed.nearest(recent)]))):
                return points
        return self._permitted(listing)

    def _first_points(self) -> tuple[Floats, int]:
        """And the length of the list that they come from, if all could be listed."""
        if not self._allowed.is_empty:
            listing = self._allowed.listing(_MOST_LISTED[self._predictive.calls_for_each])
            if len(points := self._opening() if listing is None else self._thinned(listing)):
                return points, 0 if listing is None else len(listing)
        raise NoPointLeftError(
            f"{self._problem.table.where('design')} allows no further point beside the {len(self._taken):,} told or "
            "chosen so far. Loosen its bounds, min_gap, distinct or feasible, or end the experiment."
        )

    def best(self) -> Floats:
        """Where the goal is met as far as the particles can tell, the point that teaches most about everything."""
        kind = score_kind(self._problem)
        point, value = self._best_by(kind)
        if value < _NOTHING and (joint := joint_kind(self._problem)) is not kind:
            return self._best_by(joint)[0]
        return point

    def _best_by(self, kind: type[Score]) -> tuple[Floats, float]:
        problem = self._problem
        points, listed = self._first_points()
        rounds = 0 if listed else 1 + len(problem.space.names) // _FACTORS_A_ROUND[self._predictive.calls_for_each]
        values: Floats = np.empty(0)
        draws = 0
        is_exact = self._beliefs[0].is_exact
        for stage in _STAGES if is_exact or kind.cost == 1 else _STAGES[:-1]:
            earlier_draws = draws
            draws = int(stage.draws / kind.cost ** (0.75 if stage.kept else 0.5))
            if stage.kept:
                leaders = _leaders(self._warp.positions(points), values, stage.kept)
                leaders = leaders[np.lexsort(points[leaders].T[::-1])]
                points, values = points[leaders], values[leaders]
            elif listed:
                draws = max(_FEWEST_DRAWS, _LISTED_VALUES // listed)
            score, is_whole = self._scorer(kind, draws)
            earlier_values, values = values, score(points)
            if values.max() == -np.inf:
                raise RunError(str(failures().latest or f"{problem.table.where('model')} has no noise at any point."))
            # The noise in the candidates' differences: at most in proportion to them, and as rescoring has shown it.
            noise = values.max() * (2 / draws) ** 0.5
            if stage.kept and np.isfinite(changes := values - earlier_values).all():
                noise = min(noise, 2 * changes.std() * (earlier_draws / draws) ** 0.5)
            for _ in range(stage.generations * rounds):
                if len(children := self._offspring(points, values, stage)):
                    points = np.vstack([points, children])
                    values = np.append(values, score(children))
            if is_whole or (noise < _RESOLVED and not is_exact):
                break
        return points[values.argmax()], float(values.max())


def _fantasies(belief: Belief, points: Floats, count: int, rng: np.random.Generator) -> list[Belief]:
    """The beliefs after results at these points, which are evenly spread over those that may come."""
    results = belief.predictive.simulate(points, belief.sample(_FANTASY_POOL, rng), rng)
    results = results[:, ~has_nan(results, (0, 2))]
    order = np.lexsort(results.transpose(0, 2, 1).reshape(-1, results.shape[1]))
    chosen = order[systematic(np.ones(len(order)), count, rng.random())]
    few = belief.thinned(_FANTASY_PARTICLES, rng)
    return [few.updated(Record.of(belief.problem, points, results[:, k]), rng) for k in chosen]


def next_points(belief: Belief, count: int, rng: np.random.Generator) -> Floats:
    """Each is the best beside those before it, whose results are still to come. A small batch is then revised."""
    told = belief.record.points
    fantasies = int(np.clip(_FANTASY_WORK // count, *_FANTASIES))

    def best_beside(others: Floats, place: int) -> Floats:
        beliefs = _fantasies(belief, others, fantasies, rng) if len(others) else [belief]
        return _Search(beliefs, np.vstack([told, others]), len(told) + place, rng).best()

    batch = told[:0]
    with recording():
        for place in range(count):
            batch = np.vstack([batch, best_beside(batch, place)])
        for place in range(count if 1 < count <= _MOST_REVISED and not belief.predictive.is_ordered else 0):
            with suppress(NoPointLeftError):  # its own place may be the only one
                batch[place] = best_beside(np.delete(batch, place, axis=0), place)
    return batch
