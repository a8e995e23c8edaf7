"""Feasible schedules drawn from windows. Points keep their order, and the gap between neighbours."""

import numpy as np

from ..arrays import Floats
from ..design.factor import Factor
from ..design.space import Space
from ..errors import InputError

_MAX_SWEEPS = 1500
_BOOTSTRAP_SWEEPS = 20


def uniform_schedules(
    space: Space, lower: Floats, upper: Floats, anchor: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """(schedule, point, factor). `anchor` is one feasible schedule inside the windows."""
    schedules = np.tile(anchor, (count, 1, 1))
    for rows, k, factor in space.columns_of(anchor):
        cells = rows.start + np.argsort(anchor[rows, k], kind="stable"), k
        if space.has_window[k]:
            schedules[:, *cells] = _gibbs(factor, lower[cells], upper[cells], anchor[cells], count, rng)
    if space.mixture:
        schedules = space.mixture.within(schedules, lower, upper)
    schedules = space.with_settings(schedules, schedules)
    for index in range(count if space.rule or space.has_holds else 0):
        if not space.allows(schedules[index]):
            schedules[index] = _mixed(space, anchor, schedules[index], rng)
    return schedules


def _uniform(factor: Factor, lower: Floats, upper: Floats, current: Floats, rng: np.random.Generator) -> Floats:
    """An allowed value in each range. A draw that falls between allowed periods leaves the current one."""
    uniform = rng.random(current.shape)
    if factor.discrete:
        first = np.searchsorted(factor.starts, lower - factor.slack)
        stop = np.maximum(np.searchsorted(factor.starts, upper + factor.slack, side="right"), first + 1)
        return factor.starts[np.minimum(first + (uniform * (stop - first)).astype(int), len(factor.starts) - 1)]
    values = lower + uniform * np.maximum(upper - lower, 0)
    return values if len(factor.starts) == 1 else np.where(factor.snap(values) == values, values, current)


def _gibbs(factor: Factor, lower: Floats, upper: Floats, start: Floats, count: int, rng: np.random.Generator) -> Floats:
    chain = np.tile(np.r_[-np.inf, start, np.inf], (count, 1))
    # A tight cluster spreads by diffusion, which takes about the square of its size in sweeps.
    sweeps = min(20 + len(start) ** 2, _MAX_SWEEPS) if factor.gap else 1 if len(factor.starts) == 1 else 10
    for sweep in range(2 * sweeps):
        first = sweep % 2
        least, most = lower[first::2], upper[first::2]
        if factor.gap:
            least = np.maximum(least, chain[:, first:-2:2] + factor.gap)
            most = np.minimum(most, chain[:, first + 2 :: 2] - factor.gap)
        chain[:, first + 1 : -1 : 2] = _uniform(factor, least, most, chain[:, first + 1 : -1 : 2], rng)
    return chain[:, 1:-1]


def _follows(space: Space, schedule: Floats) -> bool:
    """Allowed, and with a single factor that keeps a gap, also in the order of its windows."""
    is_ordered = len(space.factors) == 1 and space.has_gap
    if is_ordered and not (np.diff(schedule[~np.isin(schedule, space.one_arm.fixed)]) > 0).all():
        return False
    return space.allows(schedule)


def _mixed(space: Space, schedule: Floats, donor: Floats, rng: np.random.Generator) -> Floats:
    """Takes from the donor, one point at a time, what the constraints permit."""
    for point in rng.permutation(len(schedule)):
        trial = schedule.copy()
        trial[point] = np.where(space.per_arm, schedule[point], donor[point])
        schedule = trial if _follows(space, trial) else schedule
    return schedule


def bootstrap_schedules(space: Space, designs: Floats, count: int, rng: np.random.Generator) -> Floats:
    """The paper's: each point is taken from any of the designs, subject to the constraints."""
    points = np.arange(designs.shape[1])
    schedules = []
    for _ in range(count):
        schedule = designs[rng.integers(len(designs))]
        for _ in range(_BOOTSTRAP_SWEEPS if len(points) < 50 else 3):
            donor = np.where(space.per_arm, schedule, designs[rng.integers(len(designs), size=len(points)), points])
            if _follows(space, donor):
                schedule = donor
                break
            schedule = _mixed(space, schedule, donor, rng)
        schedules.append(schedule)
    return np.array(schedules)


def feasible_anchor(space: Space, lower: Floats, upper: Floats, origin: str) -> Floats:
    """One feasible schedule inside a user's windows."""
    earliest = lower.copy()
    for rows, k, factor in space.columns_of(lower):
        previous = -np.inf
        for point in rows.start + np.lexsort((upper[rows, k], lower[rows, k])):
            least = max(lower[point, k], previous + factor.gap) if factor.gap else lower[point, k]
            previous = earliest[point, k] = float(factor.ceil(np.array(least)))
            if previous > upper[point, k] + factor.slack:
                raise InputError(
                    f"{origin}: window {point + 1} ({lower[point, k]:.12g} to {upper[point, k]:.12g}) holds no allowed "
                    f"{factor.name}, given the constraints and the windows before it. Widen or move it."
                )
    rng = np.random.default_rng(0)
    if space.mixture:
        least, most = (bound[:, space.mixture.columns].sum(axis=1) for bound in (lower, upper))
        if (least > 1 + 1e-9).any() or (most < 1 - 1e-9).any():
            raise InputError(f"{origin}: the shares cannot sum to 1 within every point's windows. Widen them.")
        earliest = space.mixture.within(earliest, lower, upper)
    is_ruled = space.rule or space.has_holds
    for trial in (earliest, *(uniform_schedules(space, lower, upper, earliest, 200, rng) if is_ruled else ())):
        if space.allows(trial):
            return trial
    raise InputError(
        f"{origin}: design.feasible or point_bounds refused every schedule tried in these windows. Change them."
    )
