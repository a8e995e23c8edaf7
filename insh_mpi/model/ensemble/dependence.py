"""Stored runs that are weighted, copied or drawn by a chain, as equally likely runs in independent families."""

import numpy as np

from ...arrays import Floats, Ints
from ...design.candidates import row_hashes
from ...seeds import Purpose, stream
from ..fitted.independence import chain_order, independent_rows
from ..fitted.rows import is_discrete

FEWEST_FAMILIES = 16
_COLUMNS_TRIED = 8
_NEARLY_INDEPENDENT = 0.7  # of the runs, as their effective number
_SCENARIO_SHARE = 0.05  # of the runs: so many equal ones are an outcome that is likely, and no copies


def resampled(weights: Floats) -> Ints:
    """As many rows again, each as often as its weight says: systematic resampling."""
    places = (np.arange(len(weights)) + stream(0, Purpose.CHECK, 79).random()) / len(weights)
    return np.minimum(np.searchsorted(np.cumsum(weights) / weights.sum(), places), len(weights) - 1)


def families_of(means: Floats, values: Floats) -> Ints:
    """A number for each run, shared by its copies and by its stretch of a chain."""
    count = len(means)
    varying = np.flatnonzero(np.ptp(means, axis=0))
    if not len(varying):
        return np.arange(count)
    some = means[:, varying[:: -(-len(varying) // _COLUMNS_TRIED)]]
    order = chain_order(some)
    some = some[order]
    summary = np.column_stack([some, means.sum(axis=1)[order], values.sum(axis=1)[order]])
    _, firsts, inverse, counts = np.unique(row_hashes(summary), True, True, True)
    firsts = np.where(counts[inverse] < _SCENARIO_SHARE * count, firsts[inverse], np.arange(count))
    smooth = np.array([not is_discrete(column) for column in some.T])
    effective, stretches = independent_rows(some, np.ones(count), smooth, firsts)
    if effective > _NEARLY_INDEPENDENT * count:
        return np.arange(count)
    if stretches.max() < FEWEST_FAMILIES - 1:
        stretches = np.arange(count) * FEWEST_FAMILIES // count
    return stretches[np.argsort(order)]
