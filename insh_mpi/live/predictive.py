"""What the next result may be, at each draw and each candidate point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, blocks, has_nan, systematic, transposed
from ..errors import InputError, RunError, UnusableOutputError
from ..model.failures import fails_at_many
from ..model.families import Binomial, EventCounts
from ..model.likelihood import Likelihood
from ..model.mean_model import SOLVER_ERROR, MeanModel
from ..model.pooled_normal import Censored
from ..model.prior import Draws
from ..model.simulator import Simulator
from ..problem.problem import Problem
from ..quasi_random import sobol, uniforms
from ..seeds import Purpose, stream
from .record import Record

_NODES = 16  # results that stand for all that one response can give
_MOST_LISTED = 40
_BLOCK_VALUES = 2**17
_TRIAL_POINTS = 4
_TRIAL_DRAWS = 16
_DEPENDS = (
    "gives a point a value that depends on the other points, or needs a certain number of them, and a live experiment "
    "takes them one by one. Plan each batch with run, and give the results so far as prior.data."
)


class Replicates(NamedTuple):
    """A result of each draw at one point, with NaN where the model fails."""

    values: Floats  # (response, draw)
    fits: Callable[[], Floats]  # the log-likelihood of each at its own draw


class Outcomes(NamedTuple):
    """Results that may come at some of the candidates."""

    rows: slice  # of the candidates
    fits: Floats  # (candidate, outcome, draw): the log-likelihood
    shares: Floats | None  # (candidate, outcome): their probabilities, unless they are all that can come
    failed: Flags  # for each candidate: the model fails there at many draws


def _strata(values: Floats, count: int) -> tuple[Ints, Floats]:
    """Of (candidate, simulation): the middle one of each stratum, and its share. Equal values stay together."""
    size = values.shape[1]
    order = np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, 1)
    is_new = np.hstack([np.ones((len(values), 1), bool), ordered[:, 1:] != ordered[:, :-1]])
    firsts = np.maximum.accumulate(np.where(is_new, np.arange(size), 0), axis=1)
    # They are narrow in the tails, since a rare result tells the most.
    cuts = (size * np.sin(np.pi / 2 * np.arange(count) / count) ** 2).astype(int)
    edges = np.hstack([firsts[:, cuts], np.full((len(values), 1), size)])
    return np.take_along_axis(order, (edges[:, :-1] + edges[:, 1:]) // 2, 1), np.diff(edges) / size


def patched(values: Floats) -> Flags:
    """In place, for (..., draw, candidate): another draw stands in where one failed. Says at which many did."""
    failed = has_nan(values.reshape(-1, *values.shape[-2:]), 0)
    for k in np.flatnonzero(failed.any(axis=0)):
        values[..., failed[:, k], k] = np.nan_to_num(values[..., np.array([failed[:, k].argmin()]), k], nan=0.5)
    return fails_at_many(failed.mean(axis=0))


class Predictive(ABC):
    responses: int
    calls_for_each = False  # candidate, of the user's function
    is_ordered = False  # each point must come after the last, and its result depends on that one's

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def after(self, record: Record) -> "Predictive":
        return self

    def follows(self, points: Floats) -> Flags:
        """Whether each can come next."""
        return np.ones(len(points), bool)

    def censored(self, values: Floats) -> Floats:
        """One of each response, with -inf for any that lies below the model's own limit."""
        return values

    def states(self, points: Floats, draws: Draws) -> tuple[Likelihood, Floats]:
        """Only for a model with derivatives. NaN stands at the draws and points at which it fails."""
        raise NotImplementedError

    @abstractmethod
    def replicates(self, point: Floats, draws: Draws, rng: np.random.Generator) -> Replicates: ...

    def simulate(self, points: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """(response, draw, point), for points that are measured in turn."""
        return np.stack([self.replicates(point, draws, rng)[0] for point in points], axis=-1)

    @abstractmethod
    def outcomes(self, points: Floats, draws: Draws, weights: Floats, seed: int) -> Iterator[Outcomes]: ...


class _OfFamilies(Predictive):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.likelihood = problem.model.likelihood
        self.responses = len(self.likelihood.families)

    def censored(self, values: Floats) -> Floats:
        limits = [x.lower_limit if isinstance(x, Censored) else -np.inf for x in self.likelihood.families]
        return np.where(values < np.array(limits), -np.inf, values)

    def _means(self, points: Floats, draws: Draws) -> list[Floats]:
        return self.problem.model.means(points, draws)

    def states(self, points: Floats, draws: Draws) -> tuple[Likelihood, Floats]:
        state = np.empty((self.likelihood.channels, len(draws), len(points)))
        self.likelihood.fill(state, self._means(points, draws), draws.values)
        for family, part in self.likelihood.parts(state):
            if not family.discrete:  # without noise, one result would seem to tell everything
                part[:, part[1] < 1e-100] = np.nan
        return self.likelihood, state

    def replicates(self, point: Floats, draws: Draws, rng: np.random.Generator) -> Replicates:
        likelihood, state = self.states(point[None], draws)
        failed = has_nan(state, (0, 2))
        if failed.any():
            patched(state)
        data = likelihood.simulate(state, likelihood.noise(uniforms((len(draws), likelihood.noise_size), rng)))
        values = np.where(failed, np.nan, likelihood.reported(data)[..., 0])
        return Replicates(values, lambda: np.where(failed, np.nan, likelihood.log_likelihood(data, state)))

    def outcomes(self, points: Floats, draws: Draws, weights: Floats, seed: int) -> Iterator[Outcomes]:
        likelihood, whole = self.states(points, draws)
        failed = patched(whole)
        listed = likelihood.listed_data(_MOST_LISTED)
        count = _NODES * min(self.responses, 3) if listed is None else listed.shape[1]
        for rows in blocks(len(points), _BLOCK_VALUES // (count * len(draws))):
            state = whole[..., rows]
            shares = None
            if listed is None:
                data, shares = self._nodes(state[:, systematic(weights, len(draws))], count, seed)
                data, shifted = likelihood.centred(data)
                state = shifted(state)
            else:
                data = listed[..., None]
            data = transposed(data)[..., None]
            coefficients, offsets = likelihood.natural(transposed(state)[..., None])
            fits = likelihood.statistics(data) @ transposed(coefficients)
            fits += offsets[:, None]
            fits += likelihood.log_base(data)[..., None]
            yield Outcomes(rows, fits, shares, failed[rows])

    def _nodes(self, state: Floats, count: int, seed: int) -> tuple[Floats, Floats]:
        """Data as (row, outcome, candidate). All candidates have the same noise."""
        likelihood = self.likelihood
        _, draws, candidates = state.shape
        noise = likelihood.noise(sobol(draws, likelihood.noise_size, np.random.default_rng(seed)))
        data = likelihood.simulate(state, [part.repeat(candidates, axis=1) for part in noise])
        middles, shares = _strata(likelihood.reported(data)[0].T, count)
        return np.take_along_axis(data, middles.T[None], 1), shares


class _Survivors(_OfFamilies):
    """Events in one group: each of those who have had none by the last count may have one by the next."""

    is_ordered = True

    def __init__(self, problem: Problem, last: Floats, count: int) -> None:
        """`last` has the point of that count, if there is one."""
        super().__init__(problem)
        family = self.likelihood.families[0]
        assert isinstance(family, EventCounts)
        self._last = last
        self._count = count
        self._left = family.population - count
        self._clock = int(problem.space.per_arm.argmin())
        self.likelihood = Likelihood([Binomial(self._left)], pooled=False)

    def after(self, record: Record) -> "Predictive":
        per_arm = self.problem.space.per_arm
        in_group = (record.points[:, per_arm] == record.points[-1:, per_arm]).all(axis=1)
        rows = np.flatnonzero(in_group & ~np.isnan(record.responses[0]))
        last = rows[np.argsort(record.points[rows, self._clock])[-1:]]
        return _Survivors(self.problem, record.points[last], int(record.responses[0, last].sum()))

    def follows(self, points: Floats) -> Flags:
        is_alike = (points[:, None] == self._last)[..., self.problem.space.per_arm].all(axis=(1, 2))
        return is_alike & (points[:, self._clock] > self._last[:, self._clock].max(initial=-np.inf))

    def _means(self, points: Floats, draws: Draws) -> list[Floats]:
        by_then = super()._means(np.vstack([self._last, points]), draws)[0]
        before = by_then[:, : len(self._last)].sum(axis=1, keepdims=True)
        return [(by_then[:, len(self._last) :] - before) / np.maximum(1 - before, 1e-300)]

    def replicates(self, point: Floats, draws: Draws, rng: np.random.Generator) -> Replicates:
        values, fits = super().replicates(point, draws, rng)
        return Replicates(self._count + values, fits)

    def simulate(self, points: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        shares = np.maximum.accumulate(np.clip(self._means(points, draws)[0], 0, 1), axis=1)
        events = rng.multinomial(self._left, np.nan_to_num(np.diff(shares, prepend=0, append=1)))
        return (self._count + events[:, :-1].cumsum(axis=1) + 0 * shares)[None]


class _OfSimulator(Predictive):
    calls_for_each = True

    def __init__(self, problem: Problem, model: Simulator, points: Floats) -> None:
        super().__init__(problem)
        self._model = model
        rng = stream(0, Purpose.CHECK, 82)
        draws = problem.prior.sample(_TRIAL_DRAWS, rng)
        try:
            data = model.run(points, draws, rng)
            data = data[~has_nan(data.reshape(len(data), -1), 1)][:1]
            whole = model.of_one_subject(points, data, draws, 1)[0]
            each = sum(model.of_one_subject(points[[k]], data[..., [k]], draws, 1)[0] for k in range(len(points)))
            gaps = (whole - each)[whole > -1e8]
            is_independent = np.ptp(gaps) < 1e-4 if len(gaps) else True
            has_columns = data.shape[-1] == len(points) and model.run(points[:1], draws, rng).shape[-1] == 1
        except (InputError, RunError, IndexError):
            is_independent = has_columns = False
        if not (has_columns and is_independent and data.ndim <= 3):
            problem.table.fail(model.key, _DEPENDS)
        self.responses = data[0].size // len(points)

    def replicates(self, point: Floats, draws: Draws, rng: np.random.Generator) -> Replicates:
        data = self._model.run(point[None], draws, rng)
        values = data.reshape(len(draws), -1).T
        rows = np.flatnonzero(~np.isnan(values[0]))
        return Replicates(values, lambda: self._model.of_one_subject(point[None], data[rows], draws[rows], len(rows)))

    def outcomes(self, points: Floats, draws: Draws, weights: Floats, seed: int) -> Iterator[Outcomes]:
        truths = draws[systematic(weights, len(draws))]
        count = _NODES * min(self.responses, 3)
        for rows in blocks(len(points), _BLOCK_VALUES // (count * len(draws))):
            runs = [self._model.run(point[None], truths, np.random.default_rng(seed)) for point in points[rows]]
            data = np.stack([run.reshape(len(draws), -1).T for run in runs], axis=-1)
            failed = patched(data)
            middles, shares = _strata(data[0].T, count)
            fits = np.zeros((len(runs), count, len(draws)))
            for k in np.flatnonzero(~failed):
                used = shares[k] > 0
                nodes = data[:, middles[k, used], k].T.reshape(-1, *runs[k].shape[1:])
                try:
                    fits[k, used] = self._model.of_one_subject(points[rows][[k]], nodes, draws, 1)
                except UnusableOutputError:
                    failed[k] = True
            yield Outcomes(rows, fits, shares, failed)


def predictive_of(problem: Problem) -> Predictive:
    """Refuses a model whose results cannot be taken one by one."""
    model = problem.model
    space = problem.space
    shares = sobol(_TRIAL_POINTS, len(space.names), stream(0, Purpose.CHECK, 81))
    points = space.one_arm.snapped(space.lower + space.ranges * shares)
    points = np.unique(np.where(space.per_arm, points[0], points), axis=0)
    if isinstance(model, Simulator):
        return _OfSimulator(problem, model, points)
    assert isinstance(model, MeanModel)
    is_one_group = isinstance(model.likelihood.families[0], EventCounts) and len(model.likelihood.families) == 1
    if not (model.splits_within(0, SOLVER_ERROR, points) and (model.likelihood.separable or is_one_group)):
        problem.table.fail(model.key, _DEPENDS)
    return _Survivors(problem, points[:0], 0) if is_one_group else _OfFamilies(problem)
