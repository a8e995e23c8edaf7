"""Comparing the designs of a history, which says only how many columns come before the user's factors."""

import numpy as np

from ..arrays import Floats, Ints
from .layout import runs_of


def chosen_coordinates(designs: Floats, layout_columns: int) -> Ints:
    """Of a flattened design: the user's factors, and any arm's subjects that differ between these designs."""
    flat = np.arange(designs[0].size).reshape(designs[0].shape)
    starts = [rows.start for rows in runs_of(designs[0, :, :1])]
    varies = np.ptp(designs[:, starts, :layout_columns], axis=0) > 0
    return np.r_[flat[:, layout_columns:].ravel(), flat[starts, :layout_columns][varies]]


def aligned(designs: Floats, reference: Floats, layout_columns: int) -> Floats:
    """Each design's rows reordered to match the reference's, within each schedule."""
    designs = designs.copy()
    for rows in runs_of(reference[:, :layout_columns]):
        points = designs[:, rows, layout_columns:]
        points[:] = _matched(points, reference[rows, layout_columns:])
    return designs


def _matched(designs: Floats, reference: Floats) -> Floats:
    """With one factor, their sorted order does that."""
    if designs.shape[-1] == 1:
        return designs
    from scipy.optimize import linear_sum_assignment

    scale = np.ptp(reference, axis=0)
    scale[scale == 0] = np.inf  # where the reference has one value, every matching costs the same
    costs = ((((reference[:, None] - design) / scale) ** 2).sum(axis=-1) for design in designs)
    return np.array([design[linear_sum_assignment(cost)[1]] for design, cost in zip(designs, costs, strict=True)])
