"""Finding sampling windows: the paper's, the widest that keep a share of the gain, or the user's own."""

import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..defaults import DEFAULT_SEED
from ..design.factor import Factor
from ..design.schedule import in_order
from ..design.space import MAX_POINTS
from ..design.stored import aligned
from ..errors import InputError
from ..inputs.points import read_columns, require_few_lines
from ..inputs.text import MAX_TYPED_BYTES, read_text
from ..posterior.scan import warp_of
from ..study.choice import cheap_scoring
from .schedules import bootstrap_schedules, feasible_anchor, uniform_schedules
from .session import Session, StudyLike, in_a_session, scoring_groups
from .window_table import Windows, end_column

DEFAULT_EFFICIENCY = 0.99
_TUNED_SHARE = 0.975
_VERIFIED_SHARE = 0.96  # both above the 95% we promise, to allow for their own noise
_TUNING_SCHEDULES = 120
_FINAL_SCHEDULES = 300
_TUNING_STEPS = 7
_OFFSETS = np.geomspace(1e-4, 1, 13)  # steps in warped units at which each coordinate's loss is measured
_FINE_OFFSETS = np.geomspace(1e-12, 1, 25)  # where the warp may be too coarse
_MOST_PROFILED = {True: 400, False: 40}  # coordinates, by whether there is a cheap score
_KEPT_SLOPE = 0.25  # in case the curvature vanishes
_NEAR_A_GAP = 1.01
_RESCORED_A_GROUP = 100
_MOST_DESIGNS = 2000


def windows(
    run: str | Path,
    *,
    efficiency: float | None = None,
    top: int | None = None,
    within: float | None = None,
    given: str | Path | None = None,
    study: StudyLike = None,
    seed: int = DEFAULT_SEED,
    comm: Any = None,
) -> Windows:
    """Windows around a run's design, by one of four rules.

    `efficiency` (the default, at 0.99): the widest such that 95% of feasible schedules keep that share of the gain.
    `top`, `within`: the ranges of the best so many designs, or of all within that share of the best.
    `given`: those in a CSV file.
    """
    if sum(option is not None for option in (efficiency, top, within, given)) > 1:
        raise InputError("give only one of efficiency, top, within and given.")
    for name, share in (("efficiency", efficiency), ("within", within)):
        if share is not None and not 0 < share < 1:
            raise InputError(f"{name} is {share:g}. Give a share between 0 and 1, such as 0.99.")
    if top is not None and not 1 <= top <= _MOST_DESIGNS:
        raise InputError(f"top is {top}. Give 1 to {_MOST_DESIGNS:,}.")

    def find(session: Session) -> Windows:
        if given is not None:
            return _given(session, Path(given))
        if top is not None or within is not None:
            return _of_best_designs(session, top, within)
        return widest_windows(session, efficiency or DEFAULT_EFFICIENCY)

    return in_a_session(run, study, seed, find, comm)


def _scored(
    session: Session,
    aim: Floats,
    bounds: tuple[Floats, Floats],
    schedules: Floats,
    method: str,
    target: float,
    draws: int,
    most_misses: float = math.inf,
) -> Windows:
    space = session.problem.space
    names, units, gaps = zip(*((factor.name, factor.unit, factor.gap) for factor in space.factors), strict=True)
    efficiencies = session.efficiencies(in_order(schedules), draws, target, most_misses)
    layout = space.labels, space.layout_columns
    return Windows(aim, *bounds, names, units, gaps, method, target, schedules, efficiencies, *layout, bool(space.rule))


def _of_best_designs(session: Session, top: int | None, within: float | None) -> Windows:
    history = session.history
    groups = scoring_groups(session.history)
    order = np.argsort(-history["utility"], kind="stable")
    order = order[~np.isnan(history["utility"][order]) & (history["replicated_point"][order] < 0)]
    single = groups.max() == 0
    wanted = (_MOST_DESIGNS if top is None else 20 * top) if single else max(_RESCORED_A_GROUP, 2 * (top or 0))
    candidates = np.concatenate([order[groups[order] == group][:wanted] for group in range(groups.max() + 1)])
    designs = history.designs(candidates)
    distinct = np.sort(np.unique(designs, axis=0, return_index=True)[1])
    designs = designs[distinct]
    utilities = history["utility"][candidates[distinct]]
    if not single:  # scores from different estimators do not compare, so score the leaders of each alike
        utilities = session.dispatcher.utilities(designs, session.quick_scoring, 900, failures_allowed=True)
        designs = designs[~np.isnan(utilities)]
        utilities = utilities[~np.isnan(utilities)]
    ranking = np.argsort(-utilities, kind="stable")
    if within is not None:
        shares = session.efficiency(utilities[ranking], utilities.max())
        ranking = ranking[: max(1, int((shares >= within).sum()))]
    space = session.problem.space
    best = designs[ranking[:top]]
    is_free = space.free_mask(session.design)
    designs = np.tile(session.design, (len(best), 1, 1))  # fixed points keep their rows
    designs[:, is_free] = aligned(space.free(best), session.design[is_free], space.layout_columns)
    designs = np.where(space.has_window, space.with_settings(designs, best), session.design)
    schedules = bootstrap_schedules(space, designs, session.at_effort(_FINAL_SCHEDULES // 2), session.rng(1))
    bounds = designs.min(axis=0), designs.max(axis=0)
    method = f"the ranges of the best {len(designs)} designs"
    return _scored(session, np.clip(session.design, *bounds), bounds, schedules, method, DEFAULT_EFFICIENCY, 1000)


def _given(session: Session, path: Path) -> Windows:
    space = session.problem.space
    names = [
        end_column(name, end, space.names) if has_window else name
        for end in ("lower", "upper")
        for name, has_window in zip(space.names, space.has_window, strict=True)
    ]
    units = dict(zip(names, 2 * [factor.unit for factor in space.factors], strict=True))
    text = read_text(path, MAX_TYPED_BYTES)
    require_few_lines(text, str(path), MAX_POINTS)
    columns = read_columns(text, str(path), list(units), units=units, labels=space.labels)
    table = in_order(np.column_stack([columns[name] for name in names]))
    lower, upper = np.split(table, 2, axis=1)
    if (lower > upper).any():
        row = np.argwhere(lower > upper)[0]
        raise InputError(f"{path}: a window runs from {lower[*row]:.12g} down to {upper[*row]:.12g}. Swap its ends.")
    lower, upper = np.maximum(lower, space.lower), np.minimum(upper, space.upper)
    points = len(session.design)
    if len(lower) == points and (space.whose(lower) != space.whose(session.design)).any():
        raise InputError(f"{path}: has other arms, subjects or responses than the run. Give one window a point of it.")
    anchor = feasible_anchor(space, lower, upper, str(path))
    if len(anchor) != points:
        raise InputError(f"{path}: has {len(anchor)} windows, and the run {points} points. Give one a point.")
    schedules = uniform_schedules(space, lower, upper, anchor, session.at_effort(_FINAL_SCHEDULES), session.rng(1))
    aim = space.snapped(np.sort(schedules, axis=0)[len(schedules) // 2])
    method = f"as given in {path.name}"
    return _scored(session, aim, (lower, upper), schedules, method, DEFAULT_EFFICIENCY, 1000)


def _tidied(end: float, aim: float) -> float:
    """Rounded towards the aim, by less than a tenth of the way, and of its own size."""
    if not (room := min(abs(aim - end), abs(end))) > 0:
        return end
    decimals = 2 - math.floor(math.log10(room))
    inwards = math.copysign(0.499 * 10.0**-decimals, aim - end)
    return round(float(end + inwards), decimals)


def _without_gains(losses: Floats) -> Floats:
    """The design is the best on the accurate score, so a gain on one side shows the cheap score's own slope.

    There both sides take the curvature, which is their mean. Otherwise the window would lie all on one side.
    """
    earlier, later = losses
    symmetric = np.maximum(np.abs(later + earlier), _KEPT_SLOPE * np.abs(later - earlier)) / 2
    return np.where((losses < 0).any(axis=0), symmetric, losses)


class _Family:
    """Windows in which every coordinate, moved alone to either end, loses the same share of the gain."""

    def __init__(self, session: Session) -> None:
        self._space = space = session.problem.space
        self._design = session.design
        self._warp = warp_of(session.problem)
        self._box = space.box(self._design)
        ranged = (self._box[1] > self._box[0]) & space.has_window
        self._movable = (space.free_mask(self._design)[:, None] | space.per_arm) & ranged
        self._offsets = _OFFSETS if self._warp.scanned else _FINE_OFFSETS
        self._losses = self._profile(session)

    def _profile(self, session: Session) -> Floats:
        """(direction, point, factor, offset), rising with the offset."""
        design = self._design
        offsets = self._offsets
        cheap = cheap_scoring(session.problem)
        losses = np.broadcast_to(offsets**2 / len(design), (2, *design.shape, len(offsets))).copy()
        if self._space.factor_values(design).size > _MOST_PROFILED[cheap is not None]:
            return losses  # the same step in warped units
        scoring = cheap if cheap and not session.scoring.method.lists_outcomes else session.quick_scoring
        reference = session.dispatcher.utilities(design[None], scoring, 100)[0]
        for side, (point, k) in itertools.product((0, 1), np.argwhere(self._movable)):
            rows = self._moving_with(point, k)
            if point > rows.start:
                losses[side, point, k] = losses[side, rows.start, k]
                continue
            changes = np.outer((2 * side - 1) * offsets, np.ones(design.shape[1]))
            values = self._space.factors[k].snap(self._warp.shifted(design[point], changes)[:, k])
            values = np.clip(values, self._box[0][point, k], self._box[1][point, k])
            distinct, inverse = np.unique(values, return_inverse=True)
            moved = np.array([self._space.moved(design, range(rows.start, rows.stop), k, value) for value in distinct])
            utilities = session.dispatcher.utilities(in_order(moved), scoring, 100, failures_allowed=True)
            losses[side, point, k] = np.nan_to_num(1 - session.efficiency(utilities, reference), nan=1.0)[inverse]
        losses = np.where(self._at_a_gap()[..., None], np.maximum(losses, 0), _without_gains(losses))
        # The small rise keeps the profile invertible, and no window unlimited at a tiny loss.
        return np.maximum.accumulate(losses, axis=-1) + 1e-3 * offsets**2 / design.size

    def _at_a_gap(self) -> Flags:
        """The coordinates that a neighbour or their own bounds hold back, for which a gain on one side is real."""
        held = np.zeros(self._design.shape, bool)
        for rows, k in itertools.product(self._space.schedules_of(self._design), self._space.factor_columns):
            values = self._design[rows, k]
            is_near = np.abs(values[:, None] - values) < _NEAR_A_GAP * self._space.factors[k].gap
            held[rows, k] = is_near.sum(axis=1) > 1
        lower, upper = self._box
        return (
            held
            | ((self._design == lower) & (lower > self._space.lower))
            | ((self._design == upper) & (upper < self._space.upper))
        )

    def _moving_with(self, point: int, k: int) -> slice:
        arms = self._space.arms_of(self._design) if self._space.per_arm[k] else [slice(point, point + 1)]
        return next(rows for rows in arms if point < rows.stop)

    def at(self, loss: float) -> tuple[Floats, Floats]:
        space = self._space
        design = self._design
        # A loss grows about as the square of the offset, so interpolate its root.
        reach = np.apply_along_axis(
            lambda x: np.interp(loss**0.5, np.r_[0, x**0.5], np.r_[0, self._offsets]), -1, self._losses
        )
        ends = np.clip(self._warp.shifted(design, np.array([-1, 1])[:, None, None] * reach * self._movable), *self._box)
        for rows, k, factor in space.columns_of(design):
            ends[:, rows, k] = _reachable(factor, design[rows, k], *ends[:, rows, k])
        return ends[0], ends[1]


def _reachable(factor: Factor, aim: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """One schedule's windows, in tidy numbers, and without the parts that would lead somebody into a dead end."""
    if not factor.discrete:
        lower = np.array(list(map(_tidied, lower, aim)))
        upper = np.array(list(map(_tidied, upper, aim)))
    opens, closes = factor.period_of(aim)
    lower = np.maximum(lower, opens)
    upper = np.minimum(upper, closes)
    if factor.gap:
        order = np.argsort(aim)
        offsets = factor.gap * np.arange(len(aim))
        earliest = np.maximum.accumulate(np.minimum(lower, aim)[order] - offsets)
        latest = np.minimum.accumulate((np.maximum(upper, aim)[order] - offsets)[::-1])[::-1]
        decimals = 12 - int(np.log10(factor.gap))
        lower[order] = np.round(earliest + offsets, decimals)
        upper[order] = np.round(latest + offsets, decimals)
    return np.minimum(factor.ceil(lower), aim), np.maximum(factor.floor(upper), aim)


def widest_windows(session: Session, target: float) -> Windows:
    family = _Family(session)
    space = session.problem.space
    design = session.design
    allowed = 1 - target
    method = f"the widest that stay {100 * target:g}% efficient"

    def drawn(loss: float, count: int, use: int, least_share: float = 0.0) -> Windows:
        """The scoring is curtailed once that share of the schedules can no longer be on target."""
        bounds = family.at(loss)
        schedules = uniform_schedules(space, *bounds, design, session.at_effort(count), session.rng(use))
        most_misses = (1 - least_share) * len(schedules)
        return _scored(session, design, bounds, schedules, method, target, 1000 * use, most_misses)

    if not session.has_efficiency:
        return drawn(0.0, _FINAL_SCHEDULES // 10, 9)
    passes = 0.0
    fails = np.inf
    loss = 2 * allowed / space.factor_values(design).size
    for _ in range(session.at_effort(_TUNING_STEPS, least=3)):
        lost = 1 - float(np.quantile(drawn(loss, _TUNING_SCHEDULES, 1).efficiencies, 1 - _TUNED_SHARE))
        if lost <= allowed:
            passes = loss
        else:
            fails = loss
        if 0.96 * allowed < lost <= allowed or fails < 1.05 * passes:
            break
        loss *= np.clip(0.98 * allowed / max(lost, 1e-12), 0.05, 20)  # the total is near proportional to each part
        if not passes < loss < fails:
            loss = np.sqrt(passes * fails)
    loss = passes or loss
    for attempt, shrink in enumerate((1, 0.85, 0.7, 0.5, 0.25, 0.05), 2):
        found = drawn(loss * shrink, _FINAL_SCHEDULES, attempt, _VERIFIED_SHARE)
        if found.share_on_target >= _VERIFIED_SHARE:
            return found
    return drawn(0.0, _FINAL_SCHEDULES // 10, 9)
