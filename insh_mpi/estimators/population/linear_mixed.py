"""The linear mixed model, whose first-order information is exact.

A subject's data are then N(m(β), L(ω) L(ω)ᵀ + diag(r(ω))), where no parameter is in both β and ω.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import RunError
from ...model.families import Normal
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...posterior.marginal import by_node
from ...problem.problem import Problem
from ...seeds import Purpose, stream
from ..pilots import Pilots
from .first_order import FIRST_ORDER
from .linearised import own_scales, parameters_of_the_mean, population_of, subjects_at

_PRIOR_DRAWS = 16
_SUBJECTS = 64
_WIDENED = 2.0  # so that the check reaches into the random effects' tails
_MOVE = 0.01  # of the mean's parameters, in their scales
_OF_THE_SPREAD = 1e-8
_ROUNDING = 1e-13  # of the mean


def is_linear_mixed(problem: Problem, designs: Floats) -> bool:
    """Whether it is one at these designs. A costly model is not asked, and its stand-in never is one."""
    if problem.model.is_costly or population_of(problem).effects.classes > 1:
        return False
    if any(type(family) is not Normal for family in problem.model.likelihood.families):
        return False
    prior = problem.prior
    rng = stream(0, Purpose.CHECK, 51)
    draws = prior.sample(1 if prior.is_local else _PRIOR_DRAWS, rng)
    parameters = by_name(draws)
    scales = dict(zip(prior.smooth_names, own_scales(problem, draws).T, strict=True))
    normal = _WIDENED * rng.standard_normal((_SUBJECTS, population_of(problem).effects.size))
    try:
        moves = {name: _MOVE * rng.uniform(0.5, 1) * scales[name] for name in parameters_of_the_mean(problem)}
        moved = parameters | {name: parameters[name] + move for name, move in moves.items()}
        subjects = (subject for design in designs for subject in subjects_at(problem, design, problem.model))
        return all(_is_linear(subject, by_node(parameters), by_node(moved), normal) for subject in subjects)
    except RunError:  # the checks before a run report this
        return False


def _is_linear(subject: Subject, parameters: dict[str, Floats], moved: dict[str, Floats], normal: Floats) -> bool:
    """Whether L and r at `parameters` also give these subjects' means and sds where the mean's have `moved`."""
    size = normal.shape[1]
    typical = np.zeros((1, size))
    means, sds = np.concatenate(subject.states_at(parameters, np.vstack([typical, np.eye(size)])), axis=-1)
    found, found_sds = np.concatenate(subject.states_at(moved, np.vstack([typical, normal])), axis=-1)
    loadings = means[:, 1:] - means[:, :1]
    misses = found[:, 1:] - found[:, :1] - normal @ loadings
    spreads = sds[:, :1] + np.abs(loadings).sum(axis=1, keepdims=True)
    is_straight = np.abs(misses) <= _OF_THE_SPREAD * spreads + _ROUNDING * size * np.abs(means[:, :1])
    return bool(is_straight.all() and np.allclose(found_sds, sds[:, :1], rtol=_OF_THE_SPREAD, atol=0))


def _holds_at_the_design(pilots: Pilots) -> bool:
    return is_linear_mixed(pilots.problem, pilots.design[None])


LINEAR_MIXED = replace(FIRST_ORDER, preferred=_holds_at_the_design, warning="")
