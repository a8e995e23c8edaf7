"""Latent axes for nominal parameters, where no prior says what a small change is.

The model itself says it: along each axis, one unit moves the output clearly and bends it a little. Where parameters
act almost alike, as the terms of a polynomial in calendar years do, the axes are the combinations that act
differently. So neither derivatives nor stand-ins depend on the units or origins that a study is written in.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..model.costly.stand_in import Inputs
from ..problem.problem import Problem
from .differences import Response, Responses, enough_designs, least_singular_value
from .scan import typical_designs

_MOST_BEND = 0.06
_ROUGH_BEND = 0.4
# Changes, relative to the size of the model's output.
_MOST_CHANGE = 0.2
_CLEAR = 1e-3
_FAINT = 1e-4
_ROUNDING = 1e-6
_REACH = 1e30  # the most that an axis is lengthened or shortened by
_MOST_GROWTH = 1000  # in one try
_COLLINEAR = 0.02  # the least singular value, below which combinations are tried
_ORTHOGONAL = 0.5  # and above which they are taken
_LEAST_RESIDUAL = 1e-3  # share of an axis's effect; less would be the error of its differences
_COMBINED_CHANGE = 0.3  # of an axis's own, so that a combination bends no more
_LEAST_LENGTH = 0.1  # of that. One that must be shorter runs along a curved valley, and gains nothing
_ROUNDS = 10
_CURVE = 48  # evenly spread points
_NEAR = 10.0 ** -np.arange(2, 7)  # shares of a factor's range


def _is_straight(response: Response) -> bool:
    return response.bend <= _MOST_BEND and response.change <= _MOST_CHANGE


def _length() -> Generator[float, Response, tuple[float, Response]]:
    """Of one axis, as a multiple of the first guess. It yields lengths to try, and returns the one to take."""
    first = response = yield 1.0
    length = 1.0
    best = length, first
    while not _is_straight(response) and not response.change < _ROUNDING and length > 1 / _REACH:
        excess = max(response.bend / _MOST_BEND, response.change / _MOST_CHANGE)
        length /= 2 * excess if excess < 5 else 10
        response = yield length
        if response.bend < np.fmin(best[1].bend, _ROUGH_BEND):  # a model that rounds may be straight at no length
            best = length, response
    if _is_straight(response) and (length < 1 or response.change > _FAINT):
        return length, response

    length = 1.0
    response = first
    while response.change < _CLEAR and length < _REACH:
        before = response
        length *= np.clip(2 * _CLEAR / (before.change + 1e-300), 10, _MOST_GROWTH)
        response = yield length
        if _is_straight(response):
            best = length, response
        elif _is_straight(before) or response.change < 3 * before.change:  # it bends, or is only a solver's noise
            break
    return best


def _lengths(responses: Responses, moves: Floats) -> tuple[Floats, list[Response]]:
    """All axes are tried together, since a costly model's solves are dealt out in rounds."""
    searches = [_length() for _ in moves]
    trying = {k: next(search) for k, search in enumerate(searches)}
    found = {}
    while trying:
        tried = responses.to(np.array([length * moves[k] for k, length in trying.items()]))
        for k, response in zip(list(trying), tried, strict=True):
            try:
                trying[k] = searches[k].send(response)
            except StopIteration as stop:
                found[k] = stop.value
                del trying[k]
    lengths, ends = zip(*(found[k] for k in range(len(moves))), strict=True)
    return np.array(lengths), list(ends)


def _orthogonalised(responses: Responses, moves: Floats, tried: list[Response]) -> Floats:
    """By Gram–Schmidt from the last axis to the first, so that those of the nuisance leave the others alone.

    Each round differences along the last one's combinations, and so resolves what that one's errors hid.
    """
    wanted = _COMBINED_CHANGE * np.array([np.linalg.norm(response.derivative) for response in tried])
    combined = moves
    for _ in range(_ROUNDS):
        derivatives = np.array([response.derivative.ravel() for response in tried])
        sizes = np.linalg.norm(derivatives, axis=1, keepdims=True)
        gram = (derivatives / sizes) @ (derivatives / sizes).T + _LEAST_RESIDUAL**2 * np.eye(len(moves))
        upper = np.linalg.cholesky(gram[::-1, ::-1])[::-1, ::-1]
        combined = wanted[:, None] * np.linalg.solve(upper, combined / sizes)
        lengths, tried = _lengths(responses, combined)
        combined = lengths[:, None] * combined
        if not all(map(_is_straight, tried)) or lengths.min() < _LEAST_LENGTH:
            break
        if least_singular_value(tried) > _ORTHOGONAL:
            return combined
    return moves


def _trial_designs(problem: Problem) -> list[Floats]:
    """A scan would cost a costly model thousands of solves, but one whole curve costs it no more than a design."""
    space = problem.space
    if not problem.model.is_costly:
        return enough_designs(problem, typical_designs(problem), 4)
    designs = enough_designs(problem, problem.probes, 1)
    k = space.layout_columns + Inputs(space.one_arm, problem.prior).axis
    factor = space.factors[k]
    if factor.per_arm or factor.labels or space.is_listed:
        return designs
    # A parameter within the factor's range may be the place of a narrow peak.
    places = np.array([factor.lower, *(nominal.value for nominal in problem.prior.nominal.values())])
    near = (places[:, None] + (factor.upper - factor.lower) * np.r_[_NEAR, -_NEAR]).ravel()
    values = np.r_[
        factor.spread((np.arange(_CURVE) + 0.5) / _CURVE), near[(factor.lower < near) & (near < factor.upper)]
    ]
    values = np.unique(factor.snap(values))
    curve = np.tile(designs[0][0], (len(values), 1))
    curve[:, k] = values
    return [*designs[: 1 if len(space.factor_columns) == 1 else None], curve]


def find_nominal_axes(problem: Problem) -> Floats | None:
    """(parameter, axis) for `with_nominal_axes`; None if the first guess will do."""
    prior = problem.prior
    if not prior.nominal or not problem.model.has_derivatives:
        return None
    places = [prior.places_of(name)[0] for name in prior.nominal_names]
    responses = Responses(problem, _trial_designs(problem), 1)
    guess = np.eye(prior.size)[places]
    lengths, tried = _lengths(responses, guess)
    moves: Floats = lengths[:, None] * guess
    can_combine = problem.population.one_subject_identifies and all(map(_is_straight, tried))
    if can_combine and least_singular_value(tried) < _COLLINEAR:
        moves = _orthogonalised(responses, moves, tried)
    return None if np.array_equal(moves, guess) else prior.nominal_axes @ moves[:, places].T


def with_nominal_axes(problem: Problem, axes: Floats) -> Problem:
    return problem.with_prior(replace(problem.prior, axes=axes))
