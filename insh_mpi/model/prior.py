"""The joint prior, as a map from "latent" coordinates to parameter values.

The first `discrete` coordinates hold the numbers of levels, and the others are independent standard normal. In both
groups those of interest come first, and the map is triangular, so the rest can be redrawn alone to sample the nuisance
parameters given those of interest.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, Ints, row_sums
from ..seeds import Purpose, stream
from .distributions import Categorical, Entry, Marginal, Nominal, copula_covariance, marginal_mean, pick
from .fitted.rows import Rows, describe_range, describe_values

LATENT_STEP = 1e-3  # of a derivative: large enough to stand clear of an ODE solver's own error
MOST_LISTED = 2**17
_MOST_INDICATORS = 8  # levels of one coordinate that get a feature each
# Names of coordinates.
_OF_INTEREST = "first level of the rows"
_OF_THE_REST = "second level of the rows"


@dataclass
class Draws:
    """Parameter draws: `latent` is (draw, coordinate), and each of `values` is (draw, 1)."""

    latent: Floats
    values: dict[str, Floats]
    log_probabilities: Floats  # (draw, discrete coordinate): of each level, given the coordinates drawn before it
    curves: Floats | None = None  # a costly model keeps what it solved for them here
    for_derivatives: bool = False  # so a model must not round
    rows: Ints | None = None  # of a model's stored draws, where they are those

    @staticmethod
    def of_values(values: dict[str, Floats]) -> "Draws":
        nothing = np.empty((len(next(iter(values.values()), [])), 0))
        return Draws(nothing, values, nothing)

    @staticmethod
    def of_rows(names: Sequence[str], rows: Floats) -> "Draws":
        """Values alone, from (draw, name)."""
        return Draws.of_values(dict(zip(names, rows.T[..., None].copy(), strict=True)))

    def __len__(self) -> int:
        return len(self.latent)

    def __getitem__(self, rows: slice | Ints) -> "Draws":
        def part(array: Floats) -> Floats:
            if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
                return array.take(rows, axis=0)  # several times faster
            return array[rows]

        values = {name: part(value) for name, value in self.values.items()}
        return Draws(part(self.latent), values, part(self.log_probabilities))

    def log_density(self) -> Floats:
        """Of the latent coordinates, up to a constant."""
        return row_sums(self.log_probabilities) - 0.5 * row_sums(self.latent[:, self.log_probabilities.shape[1] :] ** 2)


class Column(NamedTuple):
    """A parameter whose values come from rows: as they are or, after an update, through its first prior."""

    link: Marginal | None = None


@dataclass(eq=False)
class Prior:
    """Built once. `conditioned` gives the posterior, as a new prior."""

    entries: Mapping[str, Entry | Column]  # in the order given
    chosen: Sequence[str] = ()  # as of interest; none for all
    rows: Rows | None = None
    correlations: Sequence[tuple[str, str, float]] = ()  # of a Gaussian copula
    is_updated: bool = False
    axes: Floats | None = None  # of the nominal parameters, in place of their first guess
    covariates: Mapping[str, float] = field(default_factory=dict)  # one subject's, which every draw gets

    def __post_init__(self) -> None:
        entries = self.entries.items()
        self.fixed = {name: value for name, value in entries if isinstance(value, float)}
        self.nominal = {name: value for name, value in entries if isinstance(value, Nominal)}
        self._marginals: dict[str, Marginal] = {name: value for name, value in entries if callable(value)}
        self._categoricals = {name: value for name, value in entries if isinstance(value, Categorical)}
        self._links = {name: value.link for name, value in entries if isinstance(value, Column) and value.link}
        self.in_given_order = [name for name in self.entries if name not in self.fixed]
        self.interest = list(self.chosen or self.in_given_order)
        self.names = self.interest + [name for name in self.in_given_order if name not in self.interest]
        self._lay_out()
        correlation = np.eye(len(self._mixed_names))
        for first, second, value in self.correlations:
            i, j = map(self._mixed_names.index, (first, second))
            correlation[i, j] = correlation[j, i] = value
        self._mixing = np.linalg.cholesky(correlation)
        self.nominal_names = [name for name in self.names if name in self.nominal]
        scales = np.array([self.nominal[name].scale for name in self.nominal_names])
        # (parameter, latent coordinate), in the parameters' own units. It is lower triangular.
        self.nominal_axes = np.diag(scales) if self.axes is None else self.axes
        places = [self._mixed_names.index(name) for name in self.nominal_names]
        self._mixing[np.ix_(places, places)] = self.nominal_axes / scales[:, None]
        self.dependent = {name for *pair, value in self.correlations for name in pair if value}
        if self.rows and (len(self.rows.names) > 1 or self.is_updated):
            self.dependent |= set(self.rows.names)

    def _lay_out(self) -> None:
        counts = {name: len(self._categoricals[name].values) for name in self.names if name in self._categoricals}
        from_rows = self.rows.level_counts if self.rows else (1, 1)
        kept = {name: count for name, count in counts.items() if name in self.interest} | {_OF_INTEREST: from_rows[0]}
        levels = {name: count for name, count in (kept | counts | {_OF_THE_REST: from_rows[1]}).items() if count > 1}
        smooth_columns = self.rows.smooth_names if self.rows else []
        self.smooth_names = [name for name in self.names if name in self._marginals or name in smooth_columns]
        self.level_counts = list(levels.values())
        self.discrete = len(levels)
        self.kept_levels = sum(name in kept for name in levels)
        self.first_nuisance = self.discrete + sum(name in self.interest for name in self.smooth_names)
        self._places = {name: place for place, name in enumerate([*levels, *self.smooth_names])}
        self.size = len(self._places)
        self._row_places = [self._places[name] for name in smooth_columns]
        self._mixed_names = [name for name in self.names if name in self._marginals]
        self._marginal_places = [self._places[name] for name in self._mixed_names]

    def has_score(self, name: str) -> bool:
        return name in self._marginals

    def unlinked(self, draws: Draws) -> Floats:
        """(draw, name): each parameter as its own normal score or level, where it has one. See `conditioned`."""
        columns = {name: draws.values[name][:, 0] for name in self.names}
        columns |= dict(zip(self._mixed_names, self._mixing @ draws.latent[:, self._marginal_places].T, strict=True))
        columns |= {name: draws.latent[:, self._places[name]] for name in self._categoricals}
        return np.column_stack([columns[name] for name in self.names])

    def latent_of(self, unlinked: dict[str, Floats]) -> Floats:
        """The way back, for a prior without rows."""
        latent = np.column_stack([unlinked[name] for name in self._places])
        latent[:, self._marginal_places] = latent[:, self._marginal_places] @ np.linalg.inv(self._mixing).T
        return latent

    def conditioned(self, unlinked: Floats, weights: Floats, effective_size: float) -> "Prior":
        """The posterior of which these are weighted draws. Their density keeps every bound of this prior."""
        columns = {name: x for name, x in zip(self.names, unlinked.T, strict=True) if name not in self.nominal}
        links = self._marginals | {name: categorical.at for name, categorical in self._categoricals.items()}
        entries = {**self.entries, **{name: Column(links.get(name)) for name in columns}}
        atoms = self.rows is not None and self.rows.seeks_atoms
        rows = Rows(columns, weights, self.interest, atoms, effective_size)
        return Prior(entries, self.interest, rows, is_updated=True, axes=self.axes)

    @property
    def is_local(self) -> bool:
        return len(self.nominal) == len(self.names) > 0

    @property
    def has_nuisance(self) -> bool:
        return len(self.interest) < len(self.names)

    @property
    def smooth_interest(self) -> list[str]:
        return self.smooth_names[: self.first_nuisance - self.discrete]

    @property
    def all_names(self) -> list[str]:
        return [*self.names, *self.fixed]

    @property
    def has_continuous(self) -> bool:
        return self.size > self.discrete

    @property
    def is_a_choice(self) -> bool:
        """Whether all that is of interest is discrete, as in choosing between models."""
        return self.first_nuisance == self.discrete

    @property
    def row_count(self) -> int:
        """How many different rows stand for a continuous distribution; 0 if none do."""
        return len(self.rows.probabilities) if self.rows and self.rows.smooth_names else 0

    @property
    def listed_count(self) -> float:
        """How many different draws there can be."""
        if len(self._marginals) > len(self.nominal):
            return math.inf
        return math.prod(len(x.probabilities) for x in (*self._categoricals.values(), self.rows) if x)

    @property
    def is_a_list(self) -> bool:
        """Whether it is discrete, and short enough to sum over."""
        return not self.row_count and self.listed_count <= MOST_LISTED

    @cached_property
    def bounded(self) -> Flags:
        """For each latent coordinate: whether it alone sets a parameter, and one that levels off at both ends."""
        bounded = np.zeros(self.size, bool)
        for name in set(self._marginals) - self.dependent:
            ends = self._marginals[name](np.array([-4.0, -3.0, 3.0, 4.0]))
            bounded[self._places[name]] = max(ends[1] - ends[0], ends[3] - ends[2]) < 0.02 * (ends[2] - ends[1])
        return bounded

    def places_of(self, name: str) -> list[int]:
        """The latent coordinates behind a parameter that depends on no other."""
        from_rows = self.rows is not None and name in self.rows.names
        return [self._places[x] for x in (name, *(_OF_INTEREST, _OF_THE_REST) * from_rows) if x in self._places]

    def _completed(self, latent: Floats, from_rows: tuple[Floats, Ints, Floats] | None) -> Draws:
        """`from_rows` holds the values of the file's columns, their levels, and the second level's probability."""
        scores = self._mixing @ (latent[:, self._marginal_places] if len(self._mixing) < self.size else latent).T
        values = {name: self._marginals[name](row) for name, row in zip(self._mixed_names, scores, strict=True)}
        probabilities = np.empty((len(latent), self.discrete))
        for name, categorical in self._categoricals.items():
            levels = latent[:, self._places[name]].astype(np.intp)
            values[name] = categorical.values[levels]
            probabilities[:, self._places[name]] = categorical.probabilities[levels]
        if self.rows and from_rows:
            matrix, pair, second_probabilities = from_rows
            values |= dict(zip(self.rows.names, matrix.T.copy(), strict=True))
            values |= {name: link(values[name]) for name, link in self._links.items()}
            pairs = zip(pair.T, (self.rows.first_probabilities[pair[:, 0]], second_probabilities), strict=True)
            for name, (level, probability) in zip((_OF_INTEREST, _OF_THE_REST), pairs, strict=True):
                if name in self._places:
                    latent[:, self._places[name]] = level
                    probabilities[:, self._places[name]] = probability
        values = {name: values[name][:, None] for name in self.names}
        values |= {name: np.full((len(latent), 1), value) for name, value in {**self.fixed, **self.covariates}.items()}
        for value in values.values():
            value.flags.writeable = False  # they serve many designs, so a model must not edit them
        return Draws(latent, values, np.log(np.maximum(probabilities, 1e-300)))

    def at(self, latent: Floats, uniforms: Floats | None = None) -> Draws:
        """With `uniforms`, the second level of the rows is drawn."""
        if self.rows is None:
            return self._completed(latent, None)
        levels = np.zeros((len(latent), 2), np.int64)
        for k, name in enumerate((_OF_INTEREST, _OF_THE_REST)):
            if name in self._places:
                levels[:, k] = latent[:, self._places[name]]
        if uniforms is None:
            uniforms = np.zeros(len(latent))
        else:
            levels[:, 1] = -1
        matrix, probabilities = self.rows.at(latent[:, self._row_places], levels, uniforms)
        return self._completed(latent.copy(), (matrix, levels, probabilities))

    def _at_rows(self, latent: Floats, picks: Ints) -> Draws:
        assert self.rows is not None
        scores, probabilities = self.rows.scores
        latent[:, self._row_places] = scores[picks]
        return self._completed(latent, (self.rows.matrix[picks], self.rows.levels[picks], probabilities[picks]))

    def draws(self, normal: Floats, smooth: bool = False, around_nominal: bool = False) -> Draws:
        """From standard normal numbers. They pick rows of a file or, with `smooth`, draw from their density."""
        latent = normal.copy() if self.discrete or self.rows or self.nominal else normal
        if self.nominal and not around_nominal:
            latent[:, [self._places[name] for name in self.nominal]] = 0
        for name, categorical in self._categoricals.items():
            latent[:, self._places[name]] = pick(categorical.probabilities, normal[:, self._places[name]])
        if self.rows is None:
            return self.at(latent)
        first, second = (self._places.get(name) for name in (_OF_INTEREST, _OF_THE_REST))
        if not smooth or not self.row_count:
            place = min((x for x in (first, second, *self._row_places) if x is not None), default=0)  # one row has none
            return self._at_rows(latent, pick(self.rows.probabilities, normal[:, place]))
        if first is not None:
            latent[:, first] = pick(self.rows.first_probabilities, normal[:, first])
        return self.at(latent, None if second is None else special.ndtr(normal[:, second]))

    def listed(self) -> tuple[Draws, Floats]:
        """Each different draw once, with its log weight. A Markov chain's repeats are not extra draws."""
        parts = [x.probabilities for x in (*self._categoricals.values(), self.rows) if x]
        choices = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
        latent = np.zeros((choices.shape[1], self.size))
        for name, levels in zip(self._categoricals, choices, strict=False):
            latent[:, self._places[name]] = levels
        log_weights = np.sum([np.log(part)[choice] for part, choice in zip(parts, choices, strict=True)], axis=0)
        return self._at_rows(latent, choices[-1]) if self.rows else self.at(latent), log_weights

    def sample(self, count: int, rng: np.random.Generator) -> Draws:
        return self.draws(rng.standard_normal((count, self.size)))

    @cached_property
    def examples(self) -> Draws:
        """A few draws to try a model on."""
        return self.sample(3, stream(0, Purpose.CHECK, 6))

    @cached_property
    def centre(self) -> Draws:
        """One typical draw."""
        return self.draws(np.zeros((1, self.size)), smooth=True)

    def matrix(self, draws: Draws, names: Sequence[str] | None = None) -> Floats:
        names = self.names if names is None else names
        return np.hstack([np.empty((len(draws), 0)), *(draws.values[name] for name in names)])

    def means(self) -> Floats:
        """Of `smooth_names`."""
        means = {name: marginal_mean(marginal) for name, marginal in self._marginals.items()}
        if self.rows and self.row_count:
            means |= dict(zip(self.rows.smooth_names, self.rows.probabilities @ self._row_values(), strict=True))
        return np.array([means[name] for name in self.smooth_names])

    def _row_values(self) -> Floats:
        """(row, continuous column)."""
        assert self.rows is not None
        rows = self._at_rows(np.zeros((self.row_count, self.size)), np.arange(self.row_count))
        return self.matrix(rows, self.rows.smooth_names)

    def covariance(self) -> Floats:
        """Of `smooth_names`."""
        covariance = np.zeros((self.size, self.size))
        for first, second, value in [*self.correlations, *((name, name, 1.0) for name in self._marginals)]:
            i, j = self._places[first], self._places[second]
            covariance[i, j] = copula_covariance(self._marginals[first], self._marginals[second], value)
            covariance[j, i] = covariance[i, j]
        if self.rows and self.row_count:
            block = np.ix_(self._row_places, self._row_places)
            covariance[block] = np.cov(self._row_values(), rowvar=False, aweights=self.rows.probabilities, ddof=0)
        return covariance[self.discrete :, self.discrete :]

    def features(self, latent: Floats) -> Floats:
        """The coordinates as inputs of a regression. A few levels get indicators; many are taken as ordered."""
        parts = [
            levels[:, None] == np.arange(1, count) if count <= _MOST_INDICATORS else 4 * levels[:, None] / count - 2
            for levels, count in zip(latent.T, self.level_counts, strict=False)
        ]
        return np.hstack([*parts, latent[:, self.discrete :]]) if parts else latent

    def classes(self, latent: Floats) -> Ints:
        """For each draw, the position of its levels of interest in `class_probabilities`."""
        kept = self.kept_levels
        return np.ravel_multi_index(tuple(latent[:, :kept].T.astype(np.intp)), self.level_counts[:kept])  # type: ignore[return-value]

    @property
    def class_entropy(self) -> float:
        return float(special.entr(self.class_probabilities).sum())

    @cached_property
    def class_probabilities(self) -> Floats:
        probabilities = np.ones(1)
        for name in list(self._places)[: self.kept_levels]:
            if self.rows and name == _OF_INTEREST:
                own = self.rows.first_probabilities
            else:
                own = self._categoricals[name].probabilities
            probabilities = np.outer(probabilities, own).ravel()
        return probabilities

    def describe(self) -> list[str]:
        """Each parameter's median and 95% range, or its values."""
        lines = []
        for name in self.in_given_order:
            if name in self.nominal:
                text = f"to be estimated, and planned for at {self.nominal[name].value:.10g}"
            elif name in self._marginals:
                text = describe_range(self._marginals[name](special.ndtri(np.array([0.025, 0.5, 0.975]))))
            elif self.rows and name in self.rows.names:
                text = self.rows.describe(name, self._links.get(name, np.positive))
            else:
                text = describe_values(*self._categoricals[name], discrete=True)
            lines.append(f"{name}: {text}")
        return lines + [f"{name}: fixed at {value:.10g}" for name, value in self.fixed.items()]
