"""Whether a goal's quantity has derivatives that tell how it changes. A kink or a flat part does no harm."""

import numpy as np

from ..arrays import Floats
from ..errors import RunError
from ..model.prior import LATENT_STEP, Draws, Prior
from ..seeds import Purpose, stream
from .goal import Goal

_SEGMENTS = 1024  # between two draws of the prior
_BISECTED = 128  # of them
_BISECTIONS = 24
_NEAR_NOMINAL = 32 * LATENT_STEP  # only what a derivative's longest step meets can matter there
_VISIBLE = 3e-3  # of the quantity's sd: a smaller jump hardly changes the mean square of its finite differences


def lacks_derivatives(goal: Goal, prior: Prior) -> bool:
    """Whether it jumps, or changes with discrete parameters alone, or does not change at all."""
    if goal.quantity is None:
        return False
    starts, ends = _segments(prior)
    try:
        before = _values(goal, prior, starts)
        changes = _values(goal, prior, ends) != before
        moves = changes.any(axis=0)
        if not moves.any() or np.ptp(before[:, ~moves], axis=0).any():
            return True
        rows = np.flatnonzero(changes.any(axis=1))[:_BISECTED]
        return _jumps(goal, prior, starts[rows], ends[rows], np.where(moves, before.std(axis=0), np.inf))
    except RunError:  # where that matters, the checks before a run report it
        return False


def _values(goal: Goal, prior: Prior, points: Floats) -> Floats:
    fixed = {name: np.full((len(points), 1), value) for name, value in prior.fixed.items()}
    return goal.quantities(Draws.of_values(Draws.of_rows(prior.names, points).values | fixed))


def _segments(prior: Prior) -> tuple[Floats, Floats]:
    """Their starts and ends, as (segment, parameter). Along each, the discrete parameters stay as they are."""
    normal = stream(0, Purpose.CHECK, 52).standard_normal((2 * _SEGMENTS, prior.size))
    for name in prior.nominal:
        normal[:, prior.places_of(name)] *= _NEAR_NOMINAL
    starts, ends = np.split(prior.matrix(prior.draws(normal, around_nominal=True)), 2)
    return starts, np.where([name in prior.smooth_names for name in prior.names], ends, starts)


def _jumps(goal: Goal, prior: Prior, starts: Floats, ends: Floats, sds: Floats) -> bool:
    """Each segment is halved, and the half that changes more is kept. Only across a jump does the change stay."""

    def scaled(points: Floats) -> Floats:
        return _values(goal, prior, points) / np.maximum(sds, 1e-300)

    before = scaled(starts)
    after = scaled(ends)
    changes = []
    for _ in range(_BISECTIONS):
        middles = (starts + ends) / 2
        values = scaled(middles)
        is_first = np.abs(values - before).max(axis=1, keepdims=True) > np.abs(after - values).max(
            axis=1, keepdims=True
        )
        starts, before = np.where(is_first, starts, middles), np.where(is_first, before, values)
        ends, after = np.where(is_first, middles, ends), np.where(is_first, values, after)
        changes.append(np.abs(after - before).max(axis=1))
    # At a pole the change grows, and on a steep slope it still falls.
    stays = np.isclose(changes[-1], changes[-4], rtol=0.01, atol=0)
    return bool((stays & (changes[-1] > _VISIBLE)).any())
