"""Refinement of one design, run on whichever rank scores it. No step takes a point across a jump."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..design.space import Space
from ..design.warp import Warp
from ..errors import RunError, UnusableOutputError
from ..estimators.binary_exchanges import BinaryExchanges
from ..estimators.custom import Custom
from ..estimators.double_sum import DoubleSum
from ..estimators.estimator import Estimator
from ..estimators.fisher import Fisher
from ..estimators.population.first_order import FirstOrder
from ..executor import checkpoint
from ..posterior.scan import warp_of
from ..problem.problem import Problem
from ..study.choice import has_exchanges, has_gradient
from ..study.combinations import ANSWER_EXCHANGES, SUM_OVER_POINTS, allows
from ..study.features import features_of
from .arm_moves import reallocated, swept
from .batch import Reach
from .boundary import Boundary
from .exchange import Exchanger, by_coordinates, by_levels, candidate_points, with_nearby
from .sizes import LARGE_DISCRETE

_MOMENTUM = 0.8
_MEMORY = 0.98
_FINAL_RATE = 0.03  # of the first
_LONG = 0.008  # a stride, in warped units, past which rough gradients will do
_AFTER_EXCHANGES = 0.05  # the longest first stride
_SHARP = 0.14  # nats lost by a random stride that long
_CLEARLY_LOST = 0.01  # nats lost by a whole gradient ascent
_NARROWING = 10  # of the first stride, from one softened score to the next
_SETTLED = 1e-6  # nats in a quasi-Newton step
_SHORTEST = 2e-4  # stride along a boundary
_NORMAL_STEPS = 12  # of Adam, for which a dear normal to a boundary is kept
_MOST_REFUSED = 4  # designs, after which quasi-Newton steps are taken to lead past the rule
_SWEEPS = 4  # of exchanges on all of a score's draws
_ANNEALED_ROUNDS = 28
_FEW_COMBINATIONS = 1000
_WITHOUT_GRADIENTS = 30  # times as much work, where exchanges are all that can refine a design
_FEW_LEVELS = 24
_MOST_EXCHANGED = 3e8  # draws × parameters² × points × candidates, for a sweep of about a second


class _Extent(NamedTuple):
    stride: float  # the first, in warped units
    sweeps: int  # of exchanges on a few draws
    share: float  # of the points in each, where they are yes-or-no answers
    rough_down_to: float = _LONG  # the stride


_EXTENTS = {
    Reach.POLISH: _Extent(_LONG, 0, 0),
    Reach.MOVE: _Extent(0.03, 1, 0.3),
    Reach.RESTART: _Extent(0.1, 2, 1),
    Reach.RACE: _Extent(0.1, 2, 1, 0),
}


def refine(
    problem: Problem, estimator: Estimator, design: Floats, steps: int, reach: Reach, rng: np.random.Generator
) -> Floats:
    """Exchange points where the estimator can, then follow its gradients."""
    space = problem.space
    warp = warp_of(problem)
    fisher = None
    if isinstance(estimator, Fisher) and estimator.is_simulated:
        if space.allocation or (reach == Reach.RESTART and space.has_ties):
            small = estimator.for_steps(rng, True)()
            assert isinstance(small, Fisher)
            design = _by_arms(space, warp, small, design, rng)
    elif isinstance(estimator, Fisher):
        points = candidate_points(space, warp, problem.model.jumps, design, rng)
        if problem.model.correlation and not space.is_listed:
            points = with_nearby(space, warp, points, design, rng)
        with suppress(RunError):  # the model need not work at every candidate
            fisher = estimator.on_fewest_draws(points) if problem.model.separable else None
            if fisher and fisher.draw_count == 1 and _has_many_combinations(problem):
                is_long = reach == Reach.RESTART and len(space.coordinates) > LARGE_DISCRETE
                return by_coordinates(space, design, fisher.gains_among, _ANNEALED_ROUNDS * is_long, rng)
            rough = fisher and fisher.rough(rng)
            # On fewer draws than its score has, exchanges could spoil a design that is only to be polished.
            may_exchange = rough is fisher or reach != Reach.POLISH
            if rough and may_exchange and _can_exchange(problem, rough, len(design) * len(points)):
                # On a few draws, more sweeps would only chase their luck.
                sweeps = _SWEEPS if rough is fisher else _EXTENTS[reach].sweeps
                design = Exchanger(space, points, rough.gains_among(points)).swept(design, sweeps, rng)
        if space.has_ties:
            design = _by_arms(space, warp, fisher or estimator, design, rng)
            if _sweeps_all(fisher or estimator) and _has_few_levels(space):
                return design
    elif isinstance(estimator, Custom) and can_try_all_levels(problem):
        return space.complete(by_levels(space, space.free(design), partial(_one_call_each, problem), rng))
    elif isinstance(estimator, DoubleSum) and allows(problem, ANSWER_EXCHANGES):
        return _with_answers_exchanged(problem, estimator, design, steps, _EXTENTS[reach], rng)
    elif has_exchanges(problem, estimator.scoring.method):
        points = candidate_points(space, warp, problem.model.jumps, design, rng)
        return Exchanger(space, points, estimator.gains_among(points)).swept(design, 2 * _SWEEPS, rng)
    return _by_gradient(problem, estimator, fisher, design, steps, _EXTENTS[reach].stride, rng)


def _has_many_combinations(problem: Problem) -> bool:
    """Of levels: too many for a sample of points to hold the best, and free of any constraint."""
    space = problem.space
    is_free = not (space.rule or space.has_ties or space.has_holds or space.has_gap or space.mixture or space.is_listed)
    if not is_free or any(factor.smooth for factor in space.factors) or not allows(problem, SUM_OVER_POINTS):
        return False
    return len(space.factors) > 1 and math.prod(len(factor.starts) for factor in space.factors) > _FEW_COMBINATIONS


def can_try_all_levels(problem: Problem) -> bool:
    """With one call of the user's own utility for each."""
    is_discrete = all(factor.discrete for factor in problem.space.factors)
    return is_discrete and not problem.space.has_ties and "utility.function" in features_of(problem)


def _one_call_each(problem: Problem, free: Floats) -> Floats:
    values = np.full(len(free), -np.inf)
    for row, design in enumerate(problem.space.complete(free)):
        if problem.space.rule_holds(design):
            values[row] = problem.model.output(design, problem.prior.centre).item()
    return np.fmax(values, -np.inf)


def _with_answers_exchanged(
    problem: Problem,
    estimator: DoubleSum,
    design: Floats,
    steps: int,
    reach: _Extent,
    rng: np.random.Generator,
) -> Floats:
    """Exchanges do the long moves. On a sharp ridge, the steps that follow must be far shorter."""
    space = problem.space
    warp = warp_of(problem)

    def quick_score(trial: Floats) -> float:
        with suppress(UnusableOutputError):
            return estimator.quick.score(trial).utility
        return -np.inf

    with suppress(RunError):
        for _ in range(reach.sweeps):
            points = candidate_points(space, warp, problem.model.jumps, design, rng)
            design = Exchanger(space, points, BinaryExchanges(problem, points, rng).gains).once(
                design, reach.share, rng
            )
    free = space.free(design)
    before = quick_score(design)
    rate = min(reach.stride, _AFTER_EXCHANGES)
    shaken = warp.shifted(free, _AFTER_EXCHANGES * rng.choice([-1, 1], free.shape))
    if quick_score(space.repair(free[None], shaken[None])[0]) > before - _SHARP:
        stepped = _by_gradient(problem, estimator, None, design, steps, rate, rng, reach.rough_down_to)
        if quick_score(stepped) > before - _CLEARLY_LOST:
            return stepped
    return _by_gradient(problem, estimator, None, design, steps // 2, min(rate, _AFTER_EXCHANGES / _NARROWING), rng)


def _by_gradient(
    problem: Problem,
    estimator: Estimator,
    fisher: Fisher | None,
    design: Floats,
    steps: int,
    rate: float,
    rng: np.random.Generator,
    rough_down_to: float = _LONG,
) -> Floats:
    if not has_gradient(problem, estimator.scoring.method):
        return design
    space = problem.space
    warp = warp_of(problem)
    for version in (*fisher.softened(), fisher) if fisher else (None,):
        bounds = _bounds(space, problem.model.jumps, space.free(design))
        polished = None
        if version and _is_a_box(space):
            box = _in_own_periods(space, design, bounds)
            is_goal = version.is_the_goal
            polished = _by_quasi_newton(space, warp, design, box, version, steps * (1 + is_goal))
        if polished is not None and space.rule_holds(polished):
            design = polished
        elif version and Boundary.serves(space):
            design = _along_boundary(space, warp, design, _in_own_periods(space, design, bounds), version, steps, rate)
        else:
            coarse, fine = ((version or estimator).for_steps(rng, is_rough) for is_rough in (True, False))
            strides = rate * _FINAL_RATE ** np.square(np.arange(1, steps + 1) / steps)
            sources = [(stride, coarse if stride > rough_down_to else fine) for stride in strides]
            stepped = _by_adam(space, warp, design, bounds, sources)
            # Steps know nothing of rounding to levels, which can lose more than they gain.
            is_judged = version and version.is_the_goal and any(x.smooth and x.discrete for x in space.factors)
            if not (version and is_judged and version.score(stepped).utility < version.score(design).utility):
                design = stepped
            rate /= _NARROWING
    return design


def _can_exchange(problem: Problem, fisher: Fisher, pairs: int) -> bool:
    work = fisher.draw_count * problem.prior.size**2 * pairs
    most = _MOST_EXCHANGED * (_WITHOUT_GRADIENTS if problem.space.is_listed else 1)

    return fisher.adds_over_points and work <= most and not problem.space.shares_points


def _sweeps_all(estimator: Fisher) -> bool:
    """Where points cannot be exchanged but one draw serves, scores are cheap enough to sweep every coordinate."""
    return estimator.draw_count == 1 and isinstance(estimator.information, FirstOrder)


def _has_few_levels(space: Space) -> bool:
    """So few for each coordinate that a sweep leaves nothing for gradients."""
    free = space.scatter(1, np.random.default_rng(0))[0]
    values = (space.values_for(free, point, k) for point, k in space.coordinates if k in space.factor_columns)
    return all(x.discrete and len(x.starts) <= _FEW_LEVELS for x in values)


def _by_arms(space: Space, warp: Warp, estimator: Fisher, design: Floats, rng: np.random.Generator) -> Floats:
    def score(free: Floats) -> float:
        with suppress(UnusableOutputError, np.linalg.LinAlgError):
            return float(np.fmax(estimator.score(_sorted(space, free)[0]).utility, -np.inf))
        return -np.inf

    every = _sweeps_all(estimator)
    free = swept(space, warp, space.free(design), every, lambda x: score(x) if space.permits(x) else -np.inf, rng)
    if space.allocation:
        with suppress(UnusableOutputError, np.linalg.LinAlgError):
            free = reallocated(space, free, estimator.by_sizes(_sorted(space, free)[0]))
    return space.complete(free)


def _is_a_box(space: Space) -> bool:
    """Whether plain bounds hold each point to what is allowed nearby, the user's rule apart."""
    stepped = any(factor.smooth and factor.discrete for factor in space.factors)
    return not stepped and not space.has_gap and space.mixture is None


def _in_own_periods(space: Space, design: Floats, bounds: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    (lower, upper) = (bound.copy() for bound in bounds)
    free = space.free(design)
    for k, factor in enumerate(space.factors):
        if factor.smooth:
            opens, closes = factor.period_of(free[:, k])
            lower[:, k] = np.maximum(lower[:, k], opens)
            upper[:, k] = np.minimum(upper[:, k], closes)
    return lower, upper


def _bounds(space: Space, jumps: Floats, free: Floats) -> tuple[Floats, Floats]:
    lower, upper = space.box(free)
    k = space.factor_columns[0]
    piece = np.searchsorted(jumps[:, 1], free[:, k], side="right")
    box = lower[:, k].copy(), upper[:, k].copy()
    lower[:, k] = np.clip(np.r_[space.lower[k], jumps[:, 1]][piece], *box)
    upper[:, k] = np.clip(np.r_[jumps[:, 0], space.upper[k]][piece], *box)
    return lower, upper


def _sorted(space: Space, free: Floats) -> tuple[Floats, Ints]:
    """The whole design in order, on which a model may rely, and the rows that the free points went to."""
    whole = space.with_fixed(free)
    order = np.lexsort(whole.T[::-1])
    return whole[order], np.argsort(order)[: len(free)]


def _by_quasi_newton(
    space: Space,
    warp: Warp,
    design: Floats,
    bounds: tuple[Floats, Floats],
    estimator: Estimator,
    evaluations: int,
) -> Floats:
    """L-BFGS-B, for exact gradients within plain bounds."""
    from scipy import optimize

    start = space.free(design)
    smooth = np.array([factor.smooth for factor in space.factors])
    lower, upper = (np.where(smooth, bound, start) for bound in bounds)
    whole, rows = _sorted(space, start)
    first = estimator.score(whole, gradient=True)
    # In units of the largest derivative, so that the first step is short whatever the utility's scale.
    unit = float(np.abs(space.free_gradient(first.gradient, rows) * warp.lengths(start)).max())
    if not 0 < unit < np.inf or np.isnan(first.utility):
        return design
    best = (first.utility, start)
    refused = 0
    scale = 30.0

    def loss(scaled: Floats) -> tuple[float, Floats]:
        nonlocal best, refused
        checkpoint()
        free = space.tied(np.clip(warp.points(scaled.reshape(start.shape) / scale), lower, upper))
        whole, rows = _sorted(space, free)
        score = estimator.score(whole, gradient=True)
        value = score.utility
        gradient = score.gradient
        if not np.isfinite(value + gradient.sum()) or refused > _MOST_REFUSED:
            raise UnusableOutputError
        best = max(best, (value, free), key=lambda pair: pair[0])
        refused += not space.permits(free)
        return scale * (first.utility - value) / unit, -(
            space.free_gradient(gradient, rows) * warp.lengths(free)
        ).ravel() / unit

    position, least, most = (scale * warp.positions(x).ravel() for x in (np.clip(start, lower, upper), lower, upper))
    options = {"maxfun": evaluations, "ftol": _SETTLED, "gtol": 0, "maxls": 6}
    with suppress(UnusableOutputError):
        optimize.minimize(
            loss, position, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(least, most), options=options
        )
    return space.complete(space.snapped(best[1]))


def _along_boundary(
    space: Space,
    warp: Warp,
    design: Floats,
    bounds: tuple[Floats, Floats],
    estimator: Estimator,
    steps: int,
    rate: float,
) -> Floats:
    """Projected ascent on an exact gradient. Strides grow while they gain, so they get far along a rule's boundary."""

    def scored(free: Floats) -> tuple[float, Floats]:
        whole, rows = _sorted(space, free)
        score = estimator.score(whole, gradient=True)
        return score.utility, _along_mixture(space, free, space.free_gradient(score.gradient, rows))

    boundary = Boundary(space, warp, bounds)
    free = space.free(design)
    utility, gradient = scored(free)
    for _ in range(steps):
        checkpoint()
        lengths = warp.lengths(free)
        steepest = np.abs(gradient * lengths).max()
        if not 0 < steepest < np.inf or rate < _SHORTEST:
            break
        goal = free + rate * gradient * lengths**2 / steepest
        trial = _advance(space, free, boundary.nearest(free, goal, lengths**-2))
        if np.array_equal(trial, free):
            break
        reached, new_gradient = scored(trial)
        if reached > utility:
            free, utility, gradient = trial, reached, new_gradient
            rate = min(2 * rate, 1)
        else:
            boundary.doubt(free)
            rate /= 4
    return space.complete(free)


def _by_adam(
    space: Space,
    warp: Warp,
    design: Floats,
    bounds: tuple[Floats, Floats],
    steps: Sequence[tuple[float, Callable[[], Estimator]]],
) -> Floats:
    """Projected steps, which bear noisy gradients and any constraint. Each has its stride and its gradient."""
    position = allowed = space.free(design)
    mean = np.zeros_like(position)
    square = np.zeros_like(position)
    boundary = Boundary(space, warp, bounds) if Boundary.serves(space) else None
    for step, (stride, source) in enumerate(steps, 1):
        checkpoint()
        (whole, rows) = _sorted(space, allowed)
        lengths = warp.lengths(allowed)
        scaled = (
            _along_mixture(space, allowed, space.free_gradient(source().score(whole, gradient=True).gradient, rows))
            * lengths
        )
        if not np.isfinite(scaled).all():
            break
        mean += (1 - _MOMENTUM) * (scaled - mean)
        square += (1 - _MEMORY) * (scaled**2 - square)
        size = np.sqrt(square / (1 - _MEMORY**step))
        size += 1e-4 * size.max() + 1e-300
        change = stride * mean / (1 - _MOMENTUM**step) / size
        position = np.clip(warp.shifted(position, change), *bounds)
        # Projecting in Adam's own metric lets a cluster of points follow the sum of their derivatives.
        weights = size / size.max() * (lengths.min(axis=0) / lengths) ** 2
        goal = space.project(position[None], weights=weights)[0]
        if boundary and not space.permits(goal):
            if step % _NORMAL_STEPS == 0:
                boundary.doubt(allowed)
            goal = boundary.nearest(allowed, allowed + change * lengths, size / lengths**2)
        allowed = _advance(space, allowed, goal)
        # Between the levels of a stepped factor, the position runs ahead of the design, or it could never move.
        leash = np.array([factor.level_gap for factor in space.factors])
        position = np.clip(position, allowed - leash, allowed + leash)
    return space.complete(allowed)


def _along_mixture(space: Space, free: Floats, gradient: Floats) -> Floats:
    """Without the part that would raise all shares together, which can dwarf the rest."""
    if space.mixture:
        columns = space.mixture.columns
        room = (free - space.lower)[:, columns] * (space.upper - free)[:, columns] + 1e-9
        gradient[:, columns] -= np.average(gradient[:, columns], axis=1, weights=room, keepdims=True)
    return gradient


def _advance(space: Space, start: Floats, goal: Floats) -> Floats:
    """As much of the step as the user's function permits. One blocked point must not hold up the others."""
    if space.permits(goal):
        return goal
    reached = start
    if not space.has_gap and not space.has_ties:
        for point in range(len(start)):
            trial = reached.copy()
            trial[point] = goal[point]
            reached = trial if space.permits(trial) else reached
    return space.towards(reached, goal)
