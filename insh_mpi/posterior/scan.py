"""Finding where along each factor the model changes, however small a part of the range that is.

A scan records a signature of the model at each value, and is refined wherever neighbours differ. A knot is set each
time the signature has changed by one step, and the warp is fine where the knots crowd.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..arrays import Floats, blocks, power_of_two
from ..design.factor import Factor
from ..design.warp import Knots, Warp, from_bounds, graded
from ..errors import InputError, RunError
from ..model.prior import LATENT_STEP, Draws
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from .differences import steps_of
from .draws import Datasets
from .linearise import Stencil

_MOST_FACTORS = 12
_FEW_STEPS = 1000  # a stepped factor with no more values has no detail to hide
_MOST_VALUES = 2000
_ROUNDS = 30
_FINEST = 1e-13  # of the range
_DENSE = 2**17  # values in the search for needles
_STRETCH = 2**12  # values in one call
_SMALL_STUDY = 16  # factors × parameters, beyond which that search is thinned
_AROUND = np.r_[-(2 ** np.arange(12)), 0, 2 ** np.arange(12)]
_SHARP = 30  # times the mean bend of its stretch
_FAINT = 0.03  # sds of the noise that a prior sd of a parameter must move the data by
_DRAWS = 8
_SIMULATIONS = 256
_TYPICAL_DESIGNS = 8
_SETTINGS = 4  # of the other factors

Signature = Callable[[Floats], Floats]  # from increasing values to (value, group, member)


@per_problem
def warp_of(problem: Problem) -> Warp:
    """Each rank works out the same one."""
    problem = problem.individual
    factors = problem.space.factors
    warp = Warp([from_bounds(factor) for factor in factors], scanned=False)
    if not problem.prior.size or problem.model.solves_in_scores or len(factors) > _MOST_FACTORS:
        return warp
    warp = _scanned(problem, warp)
    if warp.bent and len(problem.space.one_arm.factors) > 1:
        return _scanned(problem, warp)  # one factor's detail may show only within another's
    return warp


def typical_designs(problem: Problem) -> Floats:
    """A few random ones, whose points lie where the model changes."""
    space = problem.space
    if not problem.model.takes_any_design:
        return problem.probes
    rng = stream(0, Purpose.CHECK, 26)
    free = warp_of(problem).points(rng.random((_TYPICAL_DESIGNS, space.free_points, len(space.factors))))
    return space.near(free, rng)


def _has_derivatives(problem: Problem) -> bool:
    """Without them the scan is coarse, so its warp does not count as scanned."""
    return problem.model.pointwise and problem.prior.has_continuous and not problem.prior.kept_levels


def _scanned(problem: Problem, so_far: Warp) -> Warp:
    knots = list(so_far.knots)
    complete = True
    for k, factor in enumerate(problem.space.factors):
        is_a_share = problem.space.mixture is not None and factor.name in problem.space.mixture.names
        if not is_a_share and (not factor.discrete or (factor.smooth and len(factor.starts) > _FEW_STEPS)):
            found = None
            with suppress(InputError, RunError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                found = _Scan(problem, k, Warp(knots, False)).knots()
            knots[k] = found or knots[k]
            complete = complete and found is not None and _has_derivatives(problem)
    return Warp(knots, complete)


def _first_values(problem: Problem, factor: Factor, count: int) -> Floats:
    """Evenly spread; crowding towards the bounds and 0; and at the parameters, which may be a peak's place."""
    extent = factor.upper - factor.lower
    near = extent * np.geomspace(_FINEST, 0.03, count // 2)
    parameters = problem.prior.matrix(problem.prior.sample(_DRAWS, stream(0, Purpose.CHECK, 19))).ravel()
    values = [factor.spread((np.arange(count) + 0.5) / count), factor.lower + near, factor.upper - near[::2]]
    values += [parameters[:count], near[::2], -near[::2]]
    inside = np.concatenate(values)
    return np.unique(factor.snap(inside[(factor.lower < inside) & (inside < factor.upper)]))


def _change(first: Floats, second: Floats) -> Floats:
    """In steps: the largest root mean square difference of any group."""
    return np.sqrt(((first - second) ** 2).mean(axis=-1).max(axis=-1))


class _Scan:
    def __init__(self, problem: Problem, k: int, so_far: Warp) -> None:
        self._problem = problem
        self._k = k
        self._factor = problem.space.factors[k]
        rng = stream(0, Purpose.CHECK, 20)
        count = len(problem.space.factors)
        positions = (np.arange(_SETTINGS)[:, None] + rng.random((_SETTINGS, count))) / _SETTINGS
        settings = problem.space.snapped(so_far.points(rng.permuted(positions, axis=0)))
        if problem.space.has_layout:  # each response that has points of its own gets a turn
            whose = problem.space.whose(settings)
            whose[:] = np.resize(np.unique(problem.space.whose(problem.probes[0]), axis=0), whose.shape)
        self._settings = settings[: _SETTINGS if count > 1 else 1]

    def knots(self) -> Knots | None:
        """None if the model showed no change at all."""
        by_derivatives = _has_derivatives(self._problem)
        values, signature = self._by_derivatives() if by_derivatives else self._by_simulation()
        changes = _changes(*self._refined(values, signature))
        if len(changes) < 3:
            return from_bounds(self._factor) if by_derivatives else None
        # A jump makes only one knot, however high it is, and so does not count as detail.
        return graded(self._factor, (changes[1:] + changes[:-1]) / 2, 2 * np.diff(changes))

    def _refined(self, values: Floats, signature: Signature) -> tuple[Floats, Floats]:
        seen = signature(values)
        extent = self._factor.upper - self._factor.lower
        for _ in range(_ROUNDS):
            cells = np.flatnonzero((_change(seen[1:], seen[:-1]) > 1) & (np.diff(values) > _FINEST * extent))
            more = np.setdiff1d(self._factor.snap((values[cells] + values[cells + 1]) / 2), values)
            if not len(more) or len(values) + len(more) > _MOST_VALUES:
                break
            order = np.argsort(np.r_[values, more])
            values = np.r_[values, more][order]
            seen = np.concatenate([seen, signature(more)])[order]
        return values, seen

    def _along(self, setting: Floats, values: Floats) -> Floats:
        design = np.tile(setting, (len(values), 1))
        design[:, self._k] = values
        return design

    def _by_derivatives(self) -> tuple[Floats, Signature]:
        """The signature is each parameter's effect, relative to its largest."""
        problem = self._problem
        draws = problem.prior.sample(_DRAWS, stream(0, Purpose.CHECK, 19))
        stencil = Stencil(problem.prior, draws.latent, step=np.maximum(steps_of(problem).lengths, LATENT_STEP))

        def effects(values: Floats) -> Floats:
            roots = np.stack([stencil.linearise(problem.model, self._along(x, values)).roots for x in self._settings])
            return roots.reshape(*roots.shape[:3], -1, len(values)).transpose(4, 2, 0, 1, 3)  # value, coordinate, ...

        if self._factor.per_arm:  # each value is a call of its own
            values = _first_values(problem, self._factor, 16)
        else:
            values = _first_values(problem, self._factor, 128)
            some_are_faint = (np.abs(effects(values)).max(axis=(0, 2, 3, 4)) < _FAINT).any()
            values = np.union1d(values, self._needles(draws[: _DRAWS if some_are_faint else 2]))
        sizes = np.abs(effects(values)).max(axis=(0, 4), keepdims=True)
        sizes += _FAINT * np.minimum(sizes.max(axis=1, keepdims=True), 1) + 1e-12

        def signature(values: Floats) -> Floats:
            relative = effects(values) / sizes
            return 5 * np.tanh(relative).reshape(*relative.shape[:2], -1) * relative.shape[-1] ** 0.5

        return values, signature

    def _needles(self, draws: Draws) -> Floats:
        """Detail may lie wholly between two of the first values. So try very many, and keep those at sharp bends."""
        size = len(self._problem.space.one_arm.factors) * self._problem.prior.size
        count = _DENSE // power_of_two(max(1, size / _SMALL_STUDY))
        values = self._factor.spread((np.arange(count) + 0.5) / count)
        found = []
        for part in blocks(count, _STRETCH):
            start = max(part.start - 2, 0)
            setting = self._settings[part.start // _STRETCH % len(self._settings)]
            means = self._problem.model.state(self._along(setting, values[start : part.stop]), draws)[0]
            for bends in np.nan_to_num(np.abs(np.diff(means, 2))):
                if bends.max() > _SHARP * bends.mean():
                    found += list(start + 1 + bends.argmax() + _AROUND)
        return values[np.clip(found, 0, count - 1).astype(int)]

    def _by_simulation(self) -> tuple[Floats, Signature]:
        """The signature is the ranks of the data, with all points at one value, and their trend with each parameter."""
        problem = self._problem
        points = problem.probes[0].copy()
        datasets = Datasets(problem, _SIMULATIONS, len(points), stream(0, Purpose.CHECK, 21), quasi=True, smooth=False)
        features = problem.prior.features(datasets.draws.latent)[:, :_DRAWS]
        sides = np.column_stack([np.ones(len(features)), np.sign(features - features.mean(axis=0))])
        known: dict[float, Floats] = {}

        def simulated(value: float) -> Floats:
            if value not in known:
                points[:, self._k] = value
                known[value] = datasets.simulate(points)[0].swapaxes(0, 1).reshape(len(sides), -1)[:, :_DRAWS]
            return known[value]

        values = _first_values(problem, self._factor, 24)
        pooled = np.sort(np.concatenate([simulated(value) for value in values.tolist()]), axis=0)

        def signature(values: Floats) -> Floats:
            data = np.array([simulated(value) for value in values.tolist()])
            ranks = np.stack([np.searchsorted(x, data[..., j]) for j, x in enumerate(pooled.T)], -1) / len(pooled)
            return 14 * sides.T @ ranks / len(sides)  # one step is well above the noise of so many simulations

        return values, signature


def _changes(values: Floats, signatures: Floats) -> Floats:
    changes = [0]
    while len(far := np.flatnonzero(_change(signatures[changes[-1] :], signatures[changes[-1]]) > 1)):
        changes.append(changes[-1] + int(far[0]))
    return values[changes]
