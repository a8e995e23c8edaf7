"""One subject of one arm. Values have some shape S; a mean is then (*S, point), and a state (channel, *S, point)."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Flags, Floats, Ints, blocks
from ...design.space import Space
from ..families import Family, ignore_noiseless_zeros
from ..likelihood import joined
from ..mean_model import MeanModel
from ..prior import Draws
from .population import MixedPopulation
from .variables import Values


def _filled(family: Family, mean: Floats, values: Values) -> Floats:
    state = np.empty((family.channels, *mean.shape[family.width > 1 :]))
    family.fill(state, mean, values)
    ignore_noiseless_zeros(family, state)
    return state


class Subject:
    """Its series are the responses that are measured, each at its own points."""

    def __init__(
        self, population: MixedPopulation, model: MeanModel, space: Space, arm: Floats, start: int = 0
    ) -> None:
        """Its arm begins at the row `start` of a design."""
        self.arm_rows = slice(start, start + len(arm))
        self.population = population
        self.effects = population.effects
        self.model = model
        self._space = space
        points = space.factor_values(arm)
        self._order = model.telling_rows(points)
        self._points = points[self._order]
        self.count = float(space.subjects_of(arm[0]))  # of such subjects
        counts = space.counts(arm, len(model.likelihood.families)) if space.responses else None
        self._measure(None if counts is None else counts[:, self._order] > 0)

    def _measure(self, measured: Flags | None) -> None:
        """That is (response, point), or None for all."""
        families = self.model.likelihood.families
        self._responses = list(range(len(families)))
        self._columns: list[slice | Ints] = [slice(None)] * len(families)
        if measured is None:
            measured = np.ones((len(families), len(self._points)), bool)
        else:
            self._responses = np.flatnonzero(measured.any(axis=1)).tolist()
            self._columns = [slice(None) if measured[k].all() else np.flatnonzero(measured[k]) for k in self._responses]
        self._measured = measured
        self.families = [families[k] for k in self._responses]
        self.rows = [self._order[columns] for columns in self._columns]  # of each series, in the arm
        series = [(family, len(rows)) for family, rows in zip(self.families, self.rows, strict=True)]
        self.noise_size = sum(family.noise_size * points for family, points in series)
        self.state_size = sum(family.channels * points for family, points in series)
        self.key = self._points.tobytes() + measured.tobytes()  # equal for subjects who are alike

    @property
    def observation_rows(self) -> Ints:
        """In the arm. Each outcome of a categorical response counts as an observation."""
        return np.concatenate([np.tile(rows, x.width) for x, rows in zip(self.families, self.rows, strict=True)])

    def patterns(self) -> tuple[Flags, Floats]:
        """(pattern, observation): those that are left after dropout; and how many of these subjects have each."""
        kept, probabilities = self.population.dropout.patterns(self._points)
        if len(kept) > 1:
            return kept[:, self._order.argsort()[self.observation_rows]], self.count * probabilities
        return np.ones((1, 1), bool), self.count * probabilities

    def dropout_gradient(self, values: Floats) -> Floats:
        """(row of the arm, factor), given what one subject adds in each pattern."""
        return self.count * self.population.dropout.gradient(self._points, values)[self._order.argsort()]

    def by_pattern(self) -> Iterator["Subject"]:
        """As several who never leave, each with the points of one pattern."""
        for kept, probability in zip(*self.population.dropout.patterns(self._points), strict=True):
            if probability > 0:
                subject = copy.copy(self)
                subject.count = self.count * probability
                subject._measure(self._measured & kept)
                yield subject

    def moved_to(self, arm: Floats) -> "Subject":
        """With its points a tiny step away, and its observations in their old order."""
        subject = copy.copy(self)
        subject._points = self._space.factor_values(arm)[self._order]
        subject.key = self.key + subject._points.tobytes()
        return subject

    @property
    def outcome_count(self) -> float:
        pairs = zip(self.families, self.rows, strict=True)
        return math.prod(min(family.outcome_count(len(rows)), 1e9) for family, rows in pairs)

    def means(self, values: Values, shape: tuple[int, ...]) -> list[Floats]:
        return self.means_at(self.population.draws(values, shape, self.model.is_costly), shape)

    def means_at(self, draws: Draws, shape: tuple[int, ...]) -> list[Floats]:
        model = self.model
        size = len(draws) if model.is_costly else 2 * model.draws_at_once(self._points, draws)
        parts = [
            model.arm_means(self._points, draws if size >= len(draws) else draws[rows])
            for rows in blocks(len(draws), size)
        ]
        responses = list(map(model.likelihood.by_response, parts))
        whole = [joined([part[k] for part in responses], -2) for k in self._responses]
        pairs = zip(whole, self._columns, strict=True)
        return [mean[..., columns].reshape(*mean.shape[:-2], *shape, -1) for mean, columns in pairs]

    def states(self, means: Sequence[Floats], values: Values) -> list[Floats]:
        noise = {name: np.asarray(values[name])[..., None] for name in self.population.noise}
        return [_filled(family, mean, noise) for family, mean in zip(self.families, means, strict=True)]

    def states_at(self, parameters: Values, normal: Floats, classes: Ints | int = 0) -> list[Floats]:
        values = {**parameters, **self.effects.at(parameters, normal, classes)}
        shape = np.broadcast_shapes(normal.shape[:-1], *map(np.shape, values.values()))
        return self.states(self.means(values, shape), values)

    def simulate(self, states: Sequence[Floats], uniform: Floats) -> list[Floats]:
        """S has one axis."""
        data = []
        start = 0
        for family, state in zip(self.families, states, strict=True):
            stop = start + family.noise_size * state.shape[-1]
            data.append(family.simulate(state, family.noise(uniform[:, start:stop])))
            start = stop
        return data

    def log_likelihood(self, data: Sequence[Floats], states: Sequence[Floats]) -> Floats:
        """(dataset, node), from data with one axis and states with two. -inf where the model fails."""
        series = zip(self.families, data, states, strict=True)
        total = sum((family.log_likelihood(y[..., None, :], state) for family, y, state in series), np.zeros(1))
        return np.where(np.isnan(total), -np.inf, total)

    def log_likelihoods(self, data: Sequence[Floats], states: Sequence[Floats]) -> Floats:
        """(dataset, node, observation), where those are independent given the subject's values."""
        series = zip(self.families, data, states, strict=True)
        return np.concatenate([x.log_likelihood(y[:, None, :, None], state[..., None]) for x, y, state in series], -1)

    def whitened(self, states: Sequence[Floats], changes: Sequence[Floats]) -> Floats:
        """(*S, observation): changes in sds of the noise."""
        return _flat([x.in_noise_sds(*pair) for x, *pair in zip(self.families, states, changes, strict=True)])

    def residuals(self, data: Sequence[Floats], states: Sequence[Floats]) -> Floats:
        return _flat([x.residuals(y, state) for x, y, state in zip(self.families, data, states, strict=True)])


def _flat(parts: Sequence[Floats]) -> Floats:
    return np.nan_to_num(np.concatenate([channel for part in parts for channel in part], axis=-1), posinf=0, neginf=0)


def subjects_of(population: MixedPopulation, model: MeanModel, space: Space, design: Floats) -> list[Subject]:
    """One for each arm that has any."""
    arms = [rows for rows in space.arms_of(design) if space.subjects_of(design[rows.start])]
    return [Subject(population, model, space, design[rows], rows.start) for rows in arms]
