"""Candidate models, each with its own parameters and information matrix. The criterion is its mean over them.

A categorical parameter says which model holds. Each value of it makes a problem of its own, in which the parameters
that have no effect are fixed.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import RunError
from ..inputs.draws import listed
from ..model.distributions import Categorical
from ..model.prior import Prior
from ..posterior.linearise import Stencil
from ..posterior.nominal_axes import find_nominal_axes, with_nominal_axes
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from .estimator import Correction, Estimator, Method, Score, Scoring
from .exchanges import ALL, Gains
from .fisher import Fisher
from .information import Information
from .pilots import Pilots
from .weights import Additive

MOST_MODELS = 32
_DRAWS = 16
_NO_EFFECT = 1e-14  # of the most in any model


class Candidate(NamedTuple):
    name: str
    probability: float
    problem: Problem


def indicators(prior: Prior) -> dict[str, Categorical]:
    return {name: entry for name, entry in prior.entries.items() if isinstance(entry, Categorical)}


def _with_fixed(problem: Problem, values: Mapping[str, float]) -> Problem:
    whole = problem.prior
    prior = replace(
        whole,
        entries={**whole.entries, **values},
        chosen=[name for name in whole.chosen if name not in values],
        correlations=[pair for pair in whole.correlations if not set(pair) & set(values)],
        axes=None,
    )
    own = problem.with_prior(prior)
    return own if (axes := find_nominal_axes(own)) is None else with_nominal_axes(own, axes)


def _effects(problem: Problem, kind: type[Information]) -> Floats:
    """(on the data or on the goal's quantity, parameter)."""
    prior = problem.prior
    draws = prior.sample(1 if prior.is_local else _DRAWS, stream(0, Purpose.CHECK, 38))
    sizes = np.zeros((2, len(prior.smooth_names)))
    for design in problem.probes:
        with suppress(RunError):
            sizes[0] += (kind.roughly(problem, draws, design) ** 2).sum(axis=(0, 2))
    stencil = Stencil(prior, draws.latent)
    jacobian = stencil.jacobian(problem.goal.quantities(stencil.draws))
    sizes[1] = (stencil.own_roots(prior, jacobian.swapaxes(1, 2)) ** 2).sum(axis=(0, 2))
    return sizes


@per_problem
def candidates_of(problem: Problem, kind: type[Information]) -> list[Candidate]:
    """A parameter that has no effect in any stays in all, whose matrices are then singular."""
    prior = problem.prior
    levels = indicators(prior)
    choices = list(np.ndindex(*(len(x.values) for x in levels.values())))
    values = [
        {name: float(levels[name].values[k]) for name, k in zip(levels, choice, strict=True)} for choice in choices
    ]
    wholes = [_with_fixed(problem, own) for own in values]
    effects = np.array([_effects(whole, kind) for whole in wholes])
    acts = (effects > _NO_EFFECT * effects.max(axis=0)).any(axis=1)
    acts |= ~acts.any(axis=0)
    candidates = []
    for choice, own, acting in zip(choices, values, acts, strict=True):
        name = ", ".join(f"{name} = {value:g}" for name, value in own.items())
        absent = {
            x: prior.centre.values[x].item() for x, has in zip(prior.smooth_names, acting, strict=True) if not has
        }
        if set(prior.smooth_interest) <= set(absent):
            problem.table.fail(
                "utility",
                f"is about {listed(prior.smooth_interest)}, which has no effect where {name}. "
                "Give a utility.quantity, or an interest, that every candidate model has.",
            )
        if problem.goal.test and problem.goal.test.parameter in absent:
            problem.table.fail(
                "utility.test",
                f"is about {problem.goal.test.parameter}, which has no effect where {name}. "
                "Test a parameter or a quantity that every candidate model has, or set contrasts = true.",
            )
        probability = math.prod(x.probabilities[k] for x, k in zip(levels.values(), choice, strict=True))
        candidates.append(Candidate(name, probability, _with_fixed(problem, own | absent)))
    return candidates


class _Mean(Additive):
    def __init__(self, weights: Floats, parts: Sequence[Additive]) -> None:
        self._weights = weights
        self._parts = parts
        self.parameters = max(part.parameters for part in parts)

    def among(self, rows: Ints) -> Additive:
        return _Mean(self._weights, [part.among(rows) for part in self._parts])

    def at(self, rows: Ints | slice, counts: Floats) -> tuple[float, Floats]:
        values, sensitivities = zip(*(part.at(rows, counts) for part in self._parts), strict=True)
        return float(self._weights @ values), self._weights @ np.array(sensitivities)

    def work(self, count: int) -> float:
        return sum(part.work(count) for part in self._parts)


class OverCandidates(Fisher):
    """It holds a `Fisher` for each, and no draws of its own."""

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        Estimator.__init__(self, problem, scoring, points, rng)
        candidates = candidates_of(problem, scoring.method.parts)
        self._weights = np.array([x.probability for x in candidates])
        self._parts = [Fisher(x.problem, _of_one(scoring), points, rng) for x in candidates]
        first = self._parts[0]
        self.is_simulated = first.is_simulated
        self.is_the_goal = first.is_the_goal
        self.information = first.information
        self.draw_count = max(part.draw_count for part in self._parts)

    def _with(self, parts: Iterable[Fisher]) -> "OverCandidates":
        other = copy.copy(self)
        other._parts = list(parts)
        other.draw_count = max(part.draw_count for part in other._parts)
        return other

    def _score(self, design: Floats) -> Score:
        utilities, errors = np.transpose([part._score(design)[:2] for part in self._parts])
        return Score(float(self._weights @ utilities), float(np.linalg.norm(self._weights * errors)))

    def _differentiated(self, design: Floats) -> Score:
        scores = [part._differentiated(design) for part in self._parts]
        gradient = np.tensordot(self._weights, [score.gradient for score in scores], 1)
        return Score(float(self._weights @ [score.utility for score in scores]), gradient=gradient)

    def gains_among(self, points: Floats) -> Gains:
        each = [part.gains_among(points) for part in self._parts]
        return lambda design, among=ALL: self._weights @ np.broadcast_arrays(*(gains(design, among) for gains in each))

    def sum_over(self, points: Floats) -> Additive:
        return _Mean(self._weights, [part.sum_over(points) for part in self._parts])

    def sum_over_arms(self, design: Floats) -> Additive:
        return _Mean(self._weights, [part.sum_over_arms(design) for part in self._parts])

    def by_sizes(self, design: Floats) -> Callable[[Floats], float]:
        each = [part.by_sizes(design) for part in self._parts]
        return lambda sizes: float(self._weights @ [score(sizes) for score in each])

    def on_fewest_draws(self, points: Floats) -> Fisher:
        return self._with(part.on_fewest_draws(points) for part in self._parts)

    def for_steps(self, rng: np.random.Generator, rough: bool) -> Callable[[], Estimator]:
        return lambda: self

    def softened(self) -> Iterator[Fisher]:
        each = [list(part.softened()) for part in self._parts]
        for step in range(max(map(len, each))):
            yield self._with(own[step] if own else part for own, part in zip(each, self._parts, strict=True))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        """Each one's mean over the models that have it."""
        names = problem.prior.names
        candidates = candidates_of(problem, scoring.method.parts)
        rows = []
        for _, _, own in candidates:
            sds = Fisher.for_tables(own, _of_one(scoring), design, rng).errors(design)[0]
            by_name = dict(zip(own.prior.names, sds, strict=False))
            rows.append([*(by_name.get(name, np.nan) for name in names), *sds[len(by_name) :]])
        weights = np.array([[x.probability] for x in candidates]) * ~np.isnan(rows)
        return np.where(weights > 0, weights * rows, 0).sum(axis=0) / weights.sum(axis=0)


def _of_one(scoring: Scoring) -> Scoring:
    assert scoring.method.sibling is not None
    return replace(scoring, method=scoring.method.sibling)


def _sized(method: Method, pilots: Pilots) -> Scoring:
    assert method.sibling is not None
    each = [
        method.sibling.scoring(Pilots(x.problem, pilots.design)) for x in candidates_of(pilots.problem, method.parts)
    ]
    return Scoring(method, max(x.samples for x in each), max(x.inner for x in each))


def _correction(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    correct = _of_one(scoring).method.correction
    assert correct is not None
    shift = 0.0
    errors = []
    notes = []
    for name, probability, own in candidates_of(problem, scoring.method.parts):
        value = Fisher(own, _of_one(scoring), len(design), stream(0, Purpose.CHECK, 64)).score(design).utility
        correction = correct(own, _of_one(scoring), design, value)
        shift += probability * correction.shift
        errors.append(probability * correction.error)
        notes += [f"where {name}, {note}" for note in correction.notes]
    return Correction(shift, float(np.linalg.norm(errors)), notes)


def over_candidates(method: Method) -> Method:
    """Its sibling serves each of them."""
    return replace(
        method, estimator=OverCandidates, sibling=method, sized=_sized, correction=_correction, shrinkage=None
    )


def describe_candidates(candidates: Sequence[Candidate]) -> list[str]:
    each = (f"{listed(x.problem.prior.in_given_order)} where {x.name}" for x in candidates)
    return [f"The candidate models have these parameters: {'; '.join(each)}."]
