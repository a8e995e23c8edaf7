"""The states that a process can reach within bounds: a finite state projection (Munsky and Khammash 2006)."""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Ints, distinct_rows
from ...executor import checkpoint
from .reactions import Reactions, Setting, Values

MOST_STATES = 10_000
OUTSIDE = -1


class Region(NamedTuple):
    """The bounds on each count, and states within them that are known to be reached."""

    least: Floats
    most: Floats
    known: Floats  # (species, state)


class States(NamedTuple):
    counts: Floats  # (species, state), in the order of what is observed
    targets: Ints  # (reaction, state): where it leads, or OUTSIDE
    rates: Floats  # (reaction, draw, state)
    start: Floats  # (draw, state)


def _keys(counts: Floats) -> Ints:
    """They wrap around, and two states collide with probability near 2**-60."""
    multipliers = np.random.default_rng(0).integers(2**63, size=len(counts))
    return np.moveaxis(counts, 0, -1).astype(np.int64) @ multipliers


def _places(wanted: Floats, counts: Floats) -> Ints:
    keys = _keys(counts)
    order = keys.argsort()
    wanted_keys = _keys(wanted)
    places = order[np.minimum(np.searchsorted(keys[order], wanted_keys), len(keys) - 1)]
    return np.where(keys[places] == wanted_keys, places, OUTSIDE)


def _explored(reactions: Reactions, setting: Setting, values: Values, region: Region, first: Floats) -> Floats | None:
    """Breadth first, by the reactions that any draw allows. The known states save the many small first steps."""
    least = np.minimum(region.least, first.min(axis=1))[:, None]
    most = np.maximum(region.most, first.max(axis=1))[:, None]
    found = dict[tuple[float, ...], None]()
    candidates = np.hstack([region.known, first])
    while new := dict.fromkeys(state for state in map(tuple, candidates.T.tolist()) if state not in found):
        checkpoint()
        found |= new
        if len(found) > MOST_STATES + region.known.shape[1]:
            return None
        layer = np.array(list(new)).T
        happens = (reactions.rates(setting, values, layer[:, None]) > 0).any(axis=1)
        candidates = (layer[:, None] + reactions.changes[..., None])[:, happens]
        candidates = candidates[:, ((least <= candidates) & (candidates <= most)).all(axis=0)]
    return np.array(list(found)).T


def _reached(is_start: Flags, happens: Flags, targets: Ints) -> Flags:
    reached = np.append(is_start, True)  # the last stands for all that is outside
    layer = np.flatnonzero(is_start)
    while len(layer):
        layer = np.unique(targets[:, layer][happens[:, layer]])
        layer = layer[~reached[layer]]
        reached[layer] = True
    return reached[:-1]


def reachable_states(reactions: Reactions, setting: Setting, values: Values, region: Region) -> States | None:
    """None if they are too many. A rate is refused if it is wrong in a state that its own draw can reach."""
    probabilities, starts = reactions.starts(setting, values)
    ways, draws = np.nonzero(probabilities)
    first = starts[:, ways, draws]
    counts = _explored(reactions, setting, values, region, first[:, distinct_rows(first.T)[0]])
    if counts is None:
        return None
    counts = counts[:, np.lexsort([*counts, *(reactions.observing @ counts)[::-1]])]
    targets = _places(counts[:, None] + reactions.changes[..., None], counts)
    start = np.zeros((probabilities.shape[1], counts.shape[1]))
    np.add.at(start, (draws, _places(first, counts)), probabilities[ways, draws])
    rates = reactions.rates(setting, values, counts[:, None])
    faults = reactions.faults(rates, counts[:, None])
    happens = (rates > 0) & ~faults
    suspects = np.flatnonzero(faults.any(axis=(0, 2)))
    patterns = np.hstack([start[suspects] > 0, *happens[:, suspects], *faults[:, suspects]])
    for draw in suspects[distinct_rows(patterns)[0]]:
        reached = _reached(start[draw] > 0, happens[:, draw], targets)
        for reaction, state in np.argwhere(faults[:, draw] & reached)[:1]:
            place = reactions.place(setting, values, draw, counts[:, state])
            reactions.refuse(reaction, rates[reaction, draw, state], counts[:, state], place)
    kept = _reached(start.max(axis=0) > 0, happens.max(axis=1), targets)
    if kept.sum() > MOST_STATES:
        return None
    places = np.append(np.where(kept, kept.cumsum() - 1, OUTSIDE), OUTSIDE)
    return States(counts[:, kept], places[targets[:, kept]], np.where(happens, rates, 0)[..., kept], start[:, kept])
