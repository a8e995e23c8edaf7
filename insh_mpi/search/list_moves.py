"""Perturbing a design that is chosen from a list. Neighbours are candidates that respond alike."""

import numpy as np

from ..arrays import Floats
from ..problem.problem import Problem, per_problem
from .moves import Context, Weights

_MOST_COMPARED = 20_000  # in a longer list, only the nearest by their columns are


@per_problem
def list_moves(problem: Problem) -> Weights:
    """Each changes one point. Without the model's responses, likeness is that of the candidates' columns."""
    candidates = problem.space.one_arm.candidates
    assert candidates is not None
    table = candidates.table

    def likeness_of(points: Floats) -> Floats:
        responses = problem.model.responses_at(points)
        return candidates.coordinates(points) if responses is None else responses

    is_short = len(table) <= _MOST_COMPARED
    likeness = likeness_of(table) if is_short else np.empty(0)

    def to_a_neighbour(free: Floats, context: Context) -> None:
        """The first few are the likeliest."""
        point = context.rng.integers(len(free))
        if is_short:
            near = table
            offsets = likeness - likeness[candidates.rows_of(free[point])]
        else:
            near = np.vstack([free[point], candidates.around(free[[point]], 64)])
            offsets = (features := likeness_of(near)) - features[0]
        rank = min(int(len(near) ** context.rng.random() ** 2), len(near) - 1)
        free[point] = near[np.argpartition(np.einsum("ij,ij->i", offsets, offsets), rank)[rank]]

    def to_any(free: Floats, context: Context) -> None:
        free[context.rng.integers(len(free))] = table[context.rng.integers(len(table))]

    def to_a_survivors(free: Floats, context: Context) -> None:
        free[context.rng.integers(len(free))] = context.mate[context.rng.integers(len(context.mate))]

    return {to_a_neighbour: 0.55, to_any: 0.25, to_a_survivors: 0.2}
