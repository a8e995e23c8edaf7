"""How a model responds to steps in its parameters, and the steps at which finite differences are most accurate.

Too long a step meets the model's curvature, and too short a one its rounding. Both show in the second difference.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, RunError
from ..model.failures import recording
from ..model.prior import LATENT_STEP
from ..problem.problem import Problem, per_problem

_POINTS_A_PARAMETER = 3  # at which the model is tried, so that they can tell the parameters apart
_STEPS = LATENT_STEP * 4.0 ** np.arange(-5, 5)
_USUAL = 5  # its place among those
# Relative errors that the usual step may have. Rounding is worse than curvature, since a search can chase it.
_TOLERATED_CURVATURE = 3e-3
_TOLERATED_ROUNDING = 1e-5
_SEEN = 0.3  # the error at which even the best step shows nothing of a derivative
_NEGLIGIBLE = 1e-10
_ABOVE_ERROR = 10
_FOR_PROBABILITIES = (0.05, 1e-4)  # the step and error of central differences of a likelihood in float32
_WELL_CONDITIONED = 0.1  # the least singular value, below which the tolerated errors shrink with it


class Response(NamedTuple):
    """To one move of the parameters, in sds of the noise. NaN where the model fails."""

    derivative: Floats  # (draw, observation): the change that the model's tangent would give
    change: float  # relative to the size of the model's output
    bend: float  # the second difference over the first: the relative error of a forward difference over half the move


def enough_designs(problem: Problem, designs: Floats, least: int) -> list[Floats]:
    return list(designs[: max(least, math.ceil(_POINTS_A_PARAMETER * problem.prior.size / designs.shape[1]))])


class Responses:
    """At a few designs, and a few draws of the prior."""

    def __init__(self, problem: Problem, designs: list[Floats], draws: int) -> None:
        self._problem = problem
        self._designs = designs
        self._centres = problem.prior.examples.latent[: 1 if problem.prior.is_local else draws]
        self._states = self._states_at(self._centres[None])
        output = self._in_noise_sds(self._states)
        self._size = np.linalg.norm(np.nan_to_num(output)) + output.size**0.5

    def _states_at(self, latent: Floats) -> list[Floats]:
        """For each design: (channel, move, draw, point)."""
        problem = self._problem
        model = problem.model
        draws = problem.prior.at(latent.reshape(-1, problem.prior.size))
        draws.for_derivatives = True
        states = []
        for design in self._designs:
            shape = (model.channels, *latent.shape[:2], len(design))
            try:
                with recording(), np.errstate(all="ignore"):
                    state = model.state(design, problem.population.of_a_subject(draws, model.is_costly))
            except (
                InputError,
                RunError,
                np.linalg.LinAlgError,
            ):  # the checks before a run report what is wrong within the prior
                state = np.full(shape, np.nan)
            states.append(state.reshape(shape))
        return states

    def _in_noise_sds(self, changes: list[Floats]) -> Floats:
        """(move, draw, observation). Where the model fails without any move, it tells nothing."""
        parts: list[Floats] = []
        for design, state, change in zip(self._designs, self._states, changes, strict=True):
            with np.errstate(all="ignore"):
                whitened = self._problem.model.likelihood_at(design).in_noise_sds(state, change)
            parts.extend(np.where(np.isnan(state), 0, whitened))
        return np.concatenate(parts, axis=-1)

    @np.errstate(all="ignore")
    def to(self, moves: Floats) -> list[Response]:
        """Moves are (move, latent coordinate). None is reversed, so that a positive parameter can stay so."""
        moved = self._states_at(self._centres + np.vstack([moves / 2, moves])[:, None])
        changes = self._in_noise_sds([after - before for after, before in zip(moved, self._states, strict=True)])
        responses = []
        for half, whole in zip(*np.split(changes, 2), strict=True):
            change = np.linalg.norm(whole)
            bend = np.linalg.norm(whole - 2 * half) / change
            responses.append(Response(4 * half - whole, float(change / self._size), float(bend)))
        return responses


def least_singular_value(responses: list[Response]) -> float:
    """Of their derivatives, each scaled to length 1, at the median draw. It is 1 where they are orthogonal."""
    derivatives = np.nan_to_num(np.stack([x.derivative for x in responses], axis=1), posinf=0, neginf=0)
    if derivatives.shape[1] > derivatives.shape[2]:
        return 0.0
    derivatives /= np.linalg.norm(derivatives, axis=-1, keepdims=True) + 1e-300
    return float(np.median(np.linalg.svd(derivatives, compute_uv=False)[:, -1]))


class Steps(NamedTuple):
    lengths: Floats  # along each continuous latent coordinate
    error: float  # relative, of the worst forward difference over them

    def resolution(self, least: float, most: float) -> float:
        """The share of the largest singular value below which another may be only the derivatives' error."""
        return float(np.clip(_ABOVE_ERROR * self.error, least, most))


@np.errstate(all="ignore")
def _errors(table: list[list[Response]]) -> Floats:
    """(step, coordinate). A parameter that is itself rounded can look straight, but not at two steps alike."""
    errors = np.array([[response.bend for response in row] for row in table])
    derivatives = np.array([[x.derivative.ravel() for x in row] for row in table]) / _STEPS[:, None, None]
    differences = np.linalg.norm(np.diff(derivatives, axis=0), axis=-1) / np.linalg.norm(derivatives[1:], axis=-1)
    errors[:-1] = np.maximum(errors[:-1], differences)
    return np.where(np.isnan(errors), np.inf, errors)


@per_problem
def steps_of(problem: Problem) -> Steps:
    """The usual step, unless another is much better: for a model in float32, say, or one with a narrow peak."""
    axes = np.eye(problem.prior.size)[problem.prior.discrete :]
    if not len(axes):
        return Steps(np.full(1, LATENT_STEP), 1.0)
    if not problem.model.has_derivatives:
        return Steps(np.full(len(axes), _FOR_PROBABILITIES[0]), _FOR_PROBABILITIES[1])
    is_costly = problem.model.solves_in_scores
    responses = Responses(
        problem, enough_designs(problem, problem.probes, 1 if is_costly else 2), 1 if is_costly else 3
    )
    table = [responses.to(2 * step * axes) for step in _STEPS]
    errors = _errors(table)
    best = errors.argmin(axis=0)
    acts = errors.min(axis=0) < _SEEN
    if not acts.any():
        return Steps(np.full(len(axes), LATENT_STEP), 1.0)
    tolerated = np.where(best < _USUAL, _TOLERATED_CURVATURE, _TOLERATED_ROUNDING)
    if problem.population.one_subject_identifies:
        conditioning = least_singular_value([table[best[k]][k] for k in np.flatnonzero(acts)])
        tolerated = np.maximum(tolerated * min(1, conditioning / _WELL_CONDITIONED), _NEGLIGIBLE)
    chosen = np.where(errors[_USUAL] > tolerated, best, _USUAL)
    # A coordinate that hardly acts at these designs gets the step that balances the others' rounding with curvature.
    rounding = np.where(best > _USUAL, np.minimum(errors[_USUAL], 1), 0)[acts].max()
    balanced = max(LATENT_STEP, (LATENT_STEP * rounding) ** 0.5)
    lengths = np.where(acts, _STEPS[chosen], balanced)
    return Steps(lengths, float(errors[chosen, np.arange(len(axes))][acts].max()))
