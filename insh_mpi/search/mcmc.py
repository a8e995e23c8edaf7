"""Müller's (1999) sampler, Algorithm 4 of the paper, run as parallel chains.

Its target is proportional to the utility, which must therefore be positive. Each score is a fresh, noisy estimate
and is made positive in two steps: the lowest starting score is subtracted, and what is left is floored just above
zero. The shift moves no mode; the floor touches only scores below every start.
"""

import numpy as np

from ..arrays import Flags, Floats, blocks
from ..design.space import Space
from ..problem.problem import Problem
from ..study.choice import opening_scoring
from .batch import Batch, Work
from .pool import Outcome, Pool
from .settings import McmcSettings

_DEFAULT_WIDTH = 0.1  # of each range, for one coordinate; divided by the root of their number
_FLOOR = 1e-3
_KEPT_STATES = 4000


def mcmc_search(problem: Problem, settings: McmcSettings, rng: np.random.Generator) -> Work[Outcome]:
    space = problem.space
    chains = settings.chains
    scoring = opening_scoring(problem).noisy(settings.replicates)  # the paper's Algorithm 4 has one dataset
    designs = np.concatenate([problem.starts, space.random(chains, rng)])[:chains]
    state = Pool.founded((yield Batch(designs, scoring, "search", np.arange(chains), progress=0)))
    lowest = state.utility.min()
    floor = _FLOOR * (np.ptp(state.utility) or 1.0)
    coordinates = space.points * len(space.factor_columns)
    width = settings.width[0] if settings.width else _DEFAULT_WIDTH * space.ranges / np.sqrt(coordinates)
    thinning = max(1, settings.iterations * len(state) // (2 * _KEPT_STATES))
    visited = []
    for iteration in range(1, settings.iterations):
        proposals, moved = _propose(space, state.designs, width, rng)
        draws = iteration * chains + np.arange(len(state))
        progress = iteration / settings.iterations
        survivors = state.ranked().evaluations
        scored = yield Batch(
            proposals, scoring, "search", draws, parents=state.evaluations, survivors=survivors, progress=progress
        )
        ratio = np.maximum(scored.utility - lowest, floor) / np.maximum(state.utility - lowest, floor)
        accepted = moved & (rng.random(len(state)) < ratio)  # false for a failed design's NaN
        both = Pool.joined([state, Pool(scored.evaluations, proposals, scored.utility, scored.standard_error)])
        state = both[np.arange(len(state)) + len(state) * accepted]
        if iteration >= settings.iterations // 2 and (settings.iterations - 1 - iteration) % thinning == 0:
            visited.append(state)
    sample = Pool.joined(visited)
    modes = sample[np.argsort(-densities(sample.designs), kind="stable")]
    return Outcome(modes.distinct(settings.finalists), state.ranked().evaluations)


def _propose(space: Space, designs: Floats, width: Floats | float, rng: np.random.Generator) -> tuple[Floats, Flags]:
    """A symmetric random walk. A chain whose proposal is not allowed stays where it is."""
    free = space.free(designs)
    level_gaps = np.array([factor.level_gap for factor in space.factors])
    proposals = free + np.maximum(width, level_gaps / 2) * rng.standard_normal(free.shape)
    # Reflection keeps the walk symmetric, and lets it move at all in many dimensions.
    lower = space.lower - level_gaps / 2
    extent = space.ranges + level_gaps
    proposals = lower + extent - np.abs((proposals - lower) % (2 * extent) - extent)
    for k, factor in enumerate(space.factors):
        if factor.discrete:
            proposals[..., k] = factor.snap(proposals[..., k])
    proposals = space.tied(proposals)
    if space.mixture:  # symmetric too, except at the bounds
        proposals = space.mixture.project(proposals)
    projected = space.project(proposals)
    unmoved = np.isclose(projected, proposals, rtol=0, atol=1e-12 * space.ranges)
    allowed = np.array([unmoved[chain].all() and space.permits(proposal) for chain, proposal in enumerate(projected)])
    return space.complete(np.where(allowed[:, None, None], projected, free)), allowed


def densities(designs: Floats) -> Floats:
    """A Gaussian kernel density at each design, with Scott's bandwidth. The highest estimates the mode."""
    flat = designs.reshape(len(designs), -1)
    sds = flat.std(axis=0)
    flat = (flat - flat.mean(axis=0)) / np.where(sds > 0, sds, 1) * len(flat) ** (1 / (flat.shape[1] + 4))
    halves = 0.5 * (flat**2).sum(axis=1)
    return np.concatenate(
        [np.exp(flat[part] @ flat.T - halves[part, None] - halves).sum(axis=1) for part in blocks(len(flat), 256)]
    )
