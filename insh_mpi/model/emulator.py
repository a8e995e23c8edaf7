"""A polynomial in the latent parameters that stands in for a costly curve, where a check shows that it can.

With it, new parameter draws cost no new solutions, so importance sampling and gradients stay affordable.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..arrays import Floats
from ..seeds import Purpose, stream
from .prior import Draws, Prior

TOLERANCE = 0.01  # root mean square error on unseen prior draws at the worst time, in sds of the noise
_MAX_TERMS = 1300
_MAX_DEGREE = 14
_DRAWS_A_TERM = 3
_CHECK_DRAWS = 256
_WIDENING = 1.4  # training draws are spread wider than the prior, to hold its tails


def _monomials(latent: Floats, degree: int) -> Floats:
    """(term, draw): every product of up to `degree` coordinates."""
    coordinates = np.ascontiguousarray(latent.T) / 3
    size = len(coordinates)
    terms = np.empty((math.comb(size + degree, degree), len(latent)))
    terms[0] = 1
    starts, end = [0] * size, 1  # terms[starts[k]:end] are those of the last degree with no coordinate before k
    for _ in range(degree):
        position = end
        for k, coordinate in enumerate(coordinates):
            count = end - starts[k]
            np.multiply(terms[starts[k] : end], coordinate, out=terms[position : position + count])
            starts[k] = position
            position += count
        end = position
    return terms


class Emulator:
    def __init__(self, latent: Floats, curves: Floats, degree: int) -> None:
        self._degree = degree
        weight = np.exp(-(latent**2).sum(axis=1) / 16)  # leans the fit back towards the prior
        terms = _monomials(latent, degree) * weight
        self._coefficients = np.linalg.solve(terms @ terms.T, terms @ (curves * weight[:, None]))

    def predict(self, latent: Floats, combination: Floats) -> Floats:
        """(response, draw, time), where each time is a `combination` of the grid's times."""
        return _monomials(latent, self._degree).T @ (self._coefficients @ combination)


def fit_emulator(
    prior: Prior, solve: Callable[[Draws], Floats], noise_sd: Callable[[Floats, Draws], Floats]
) -> Emulator | None:
    """The polynomial of lowest degree that passes the check, if any does."""
    rng = stream(0, Purpose.CHECK, 1)
    unseen = prior.sample(_CHECK_DRAWS, rng)
    truth = solve(unseen)
    sd = noise_sd(truth, unseen)
    latent, curves = np.empty((0, prior.size)), truth[:, :0]
    for degree in range(2, _MAX_DEGREE + 1):
        terms = math.comb(prior.size + degree, degree)
        if terms > _MAX_TERMS:
            break
        count = max(_DRAWS_A_TERM * terms, 40 * degree) - len(latent)
        edge = special.ndtr(-5 / _WIDENING)
        more = _WIDENING * special.ndtri(rng.uniform(edge, 1 - edge, (count, prior.size)))
        latent, curves = np.vstack([latent, more]), np.concatenate([curves, solve(prior.at(more))], axis=1)
        emulator = Emulator(latent, curves, degree)
        errors = (emulator.predict(unseen.latent, np.eye(truth.shape[-1])) - truth) / sd
        if np.sqrt((errors**2).mean(axis=1)).max() < TOLERANCE:
            return emulator
    return None
