"""Weighted values of the parameters that stand for the prior. Each costs a solve, so they must be few."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, distinct_rows, row_sums
from ...model.prior import Draws, Prior
from ...quasi_random import normals
from ...seeds import Purpose, stream

_MOST_AXES = {
    False: 2,
    True: 4,
}  # of a grid, by whether there are nuisance parameters; with more, Sobol points do better
_LEAST_AN_AXIS = 3
_TAILS = (1e-5, 1.0)  # the prior's mass beyond the grid: the least, and over the squared number of nodes
_CROWDING = 1.3  # of the grid towards its centre, by a hyperbolic sine
_WIDENING = 0.6  # of Sobol points, over the number of parameters. Their weights then make up for it


class Nodes(NamedTuple):
    draws: Draws
    weights: Floats
    groups: Ints  # equal for nodes that differ only in nuisance parameters


def _lattice(size: int, count: float) -> Ints:
    """About `count` of the whole-numbered points nearest to the origin; never part of a shell."""
    reach = math.ceil(count ** (1 / size))
    points = np.indices([2 * min(reach, math.ceil(0.7 * reach) + 1) + 1] * size).reshape(size, -1).T
    points -= points[len(points) // 2]
    squares = (points**2).sum(axis=1)
    beyond = np.sort(squares)[min(int(count), len(squares) - 1)]
    return points[(squares < beyond) | (squares <= 1)]


def _trapezoid(size: int, count: float) -> tuple[Floats, Floats]:
    """The trapezoid rule within a ball, whose error falls exponentially for smooth integrands: points, log weights."""
    if not size:
        return np.empty((1, 0)), np.zeros(1)
    points = _lattice(size, count)
    radius = math.sqrt(special.chdtri(size, max(_TAILS[0], _TAILS[1] / count**2)))
    shares = _CROWDING * points / (np.linalg.norm(points, axis=1).max() + 0.3)
    scores = radius * np.sinh(shares) / np.sinh(_CROWDING)
    log_weights = row_sums(np.log(np.cosh(shares)) - 0.5 * scores**2)
    return _standardised(scores, log_weights), log_weights


def _standardised(scores: Floats, log_weights: Floats) -> Floats:
    """With the mean and variance of a standard normal, which takes out most of the error of so few."""
    weights = special.softmax(log_weights)
    centred = scores - weights @ scores
    return centred / np.sqrt(weights @ centred**2)


def _on_a_grid(prior: Prior, count: int) -> tuple[Draws, Floats]:
    levels = np.indices(prior.level_counts).reshape(prior.discrete, math.prod(prior.level_counts)).T
    scores, log_weights = _trapezoid(prior.size - prior.discrete, count / len(levels))
    draws = prior.at(np.hstack([levels.repeat(len(scores), axis=0), np.tile(scores, (len(levels), 1))]))
    return draws, np.tile(log_weights, len(levels)) + draws.log_probabilities.sum(axis=1)


def _at_sobol_points(prior: Prior, count: int, of_interest: Ints) -> tuple[Draws, Floats]:
    """With nuisance parameters, each value of the others meets the same values of them."""
    rng = stream(0, Purpose.CHECK, 59)
    outer = count
    if len(of_interest) < prior.size:
        outer = int(np.clip(round(count ** (len(of_interest) / prior.size)), 2, count // 2))
    normal = normals(count // outer, prior.size, rng, quasi=True).repeat(outer, axis=0)
    normal[:, of_interest] = np.tile(normals(outer, len(of_interest), rng, quasi=True), (count // outer, 1))
    widening = 1 + _WIDENING / max(prior.size, 3)
    log_weights = 0.5 * (1 - widening**2) * row_sums(normal[:, prior.discrete :] ** 2)
    normal[:, prior.discrete :] = _standardised(normal[:, prior.discrete :], log_weights)
    return prior.draws(normal, smooth=True), log_weights


def is_a_grid(prior: Prior, count: int) -> bool:
    axes = prior.size - prior.discrete
    return axes <= _MOST_AXES[prior.has_nuisance] and math.prod(prior.level_counts) * _LEAST_AN_AXIS**axes <= count


def nodes_of(prior: Prior, count: int, by_interest: bool) -> Nodes:
    """Unless `by_interest`, each node is a group of its own."""
    kept = np.r_[: prior.kept_levels, prior.discrete : prior.first_nuisance] if by_interest else np.arange(prior.size)
    if prior.is_a_list:
        draws, log_weights = prior.listed()
    elif is_a_grid(prior, count):
        draws, log_weights = _on_a_grid(prior, count)
    else:
        draws, log_weights = _at_sobol_points(prior, max(count, 4), kept)
    groups = distinct_rows(np.round(draws.latent[:, kept] * 2**20))[1]
    return Nodes(draws, special.softmax(log_weights), groups)
