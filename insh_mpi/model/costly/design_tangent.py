"""A costly model's derivatives at the points of one design, which are all that a local criterion needs of it.

Each argument is moved by −h, h and 2h. That gives a central and a forward difference, whose errors are h² f‴ / 6 and
−h² f‴ / 3. A weighted mean cancels those, and their distance shows both the curvature and a solver's noise.
A far shorter move must then land on the cubic through those. If not, they have jumped over a peak or a period, or are
lost in rounding.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, sorted_distinct
from ...errors import UnusableOutputError
from ...executor import executor
from ..mean_model import MeanModel
from ..prior import LATENT_STEP, Draws
from .solves import SolvedModel
from .stand_in import NoiseUnits

_SHORT = 0.0341  # no simple fraction, so that one period cannot divide both moves
_MOVES = np.array([-1, 1, 2, _SHORT])
# Of the changes at those moves.
_CENTRAL = np.array([-1, 1, 0, 0]) / 2
_FORWARD = np.array([0, 4, -1, 0]) / 2
_OFF_THE_CUBIC = np.r_[-np.linalg.solve(_MOVES[:3] ** np.arange(1, 4)[:, None], _SHORT ** np.arange(1, 4)), 1]
_MOST_MISSED = 0.03  # by the short move: as a share of its change, and in sds of the noise
_SOLVING = "solving for derivatives"


class _Arm(NamedTuple):
    """In noise units."""

    centre: Floats  # (response, 1, point)
    derivatives: Floats  # (response, argument, point)


class DesignTangent(MeanModel):
    """Linear in the function's arguments. It fails at any other points."""

    takes_any_design = False
    _mean_is_pointwise = False
    _takes_distinct_points = True

    def __init__(
        self, real: SolvedModel, design: Floats, centre: dict[str, Floats], units: NoiseUnits, arms: dict[bytes, _Arm]
    ) -> None:
        super().__init__(real._table, real.mean, real.prior, real._whole_space, design[None], real.pools_subjects)
        self.correlation = real.correlation
        self._centre = centre
        self._units = units
        self._arms = arms

    def _call(self, design: Floats, draws: Draws, is_pointwise: bool = False) -> list[Floats]:
        if (arm := self._arms.get(design.tobytes())) is None:
            raise UnusableOutputError("the model was solved at other points.")
        moves = np.hstack([draws.values[name] - value for name, value in self._centre.items()])
        return self._units.means(arm.centre + moves @ arm.derivatives)


def _scales(model: SolvedModel, names: list[str]) -> Floats:
    """About one sd of each, at the centre of the model's prior."""
    prior = model.prior
    centre = prior.centre
    moved = prior.at(centre.latent + LATENT_STEP * np.eye(prior.size)[prior.discrete :])
    return np.linalg.norm(prior.matrix(moved, names) - prior.matrix(centre, names), axis=0) / LATENT_STEP


def design_tangents(model: SolvedModel, design: Floats, typical: Draws, step: float) -> list[DesignTangent]:
    """The best, and then those by central and by forward differences; none if the moves cannot be trusted."""
    names = [name for name in model.prior.smooth_names if name in model.mean.used_names]
    if not names:
        return []
    centre = {name: typical.values[name] for name in names}
    steps = step * _scales(model, names)
    moves = np.vstack([np.zeros(len(names)), *(move * np.diag(steps) for move in _MOVES)])
    values = {name: value.repeat(len(moves), axis=0) for name, value in typical.values.items()}
    draws = Draws.of_values(values | {name: centre[name] + moves[:, [k]] for k, name in enumerate(names)})

    arms = {points.tobytes(): points for _, points in model._whole_space.calls(design)}
    executor().solve_ahead([model.solves_of(points, draws) for points in arms.values()], _SOLVING)
    means = [model.solved(points, draws, _SOLVING) for points in arms.values()]
    if not np.isfinite(whole := np.concatenate(means, axis=-1)).all():
        return []
    units = NoiseUnits(model.likelihood, model.prior, np.abs(whole).max(axis=(1, 2)))

    scaled = units.of(whole)
    changes = (scaled[:, 1:] - scaled[:, :1]).reshape(len(whole), len(_MOVES), len(names), -1)
    misses = np.abs(np.tensordot(_OFF_THE_CUBIC, changes, (0, 1))).max(axis=(0, 2))
    if not (misses < _MOST_MISSED * np.minimum(np.abs(changes[:, -1]).max(axis=(0, 2)), 1)).all():
        return []

    def tangent(weights: Floats) -> DesignTangent:
        table = {}
        for points, own in zip(arms.values(), map(units.of, means), strict=True):
            distinct, inverse = sorted_distinct(points)
            own = own[..., np.unique(inverse, return_index=True)[1]]
            changes = (own[:, 1:] - own[:, :1]).reshape(len(own), len(_MOVES), len(names), -1)
            table[distinct.tobytes()] = _Arm(own[:, :1], np.tensordot(weights, changes, (0, 1)) / steps[:, None])
        return DesignTangent(model, design, centre, units, table)

    return [tangent(weights) for weights in ((2 * _CENTRAL + _FORWARD) / 3, _CENTRAL, _FORWARD)]
