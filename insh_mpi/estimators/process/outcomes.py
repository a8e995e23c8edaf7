"""All that one run can show, as a tree with one level for each time, and each outcome's likelihood at every node.

A level that grows too wide is thinned by optimal resampling (Fearnhead and Clifford 2003): likely outcomes stay as
they are, and a stratified sample stands for the rest.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...arrays import Floats, Ints
from ...model.process.chain import Chain

_KEPT_BYTES = 3e8
_RUNGS = 8  # of the times at which a solve is kept, for later times to go on from
_NEGLIGIBLE = 1e-8  # an outcome's probability
_LEAST_MASS = 1e-4  # that a branch stands for
_GOLDEN = (5**0.5 - 1) / 2
_SOLVED_SHARE = 1 / 16  # of the branches, where each needs a solve of its own
_LEAST_SOLVED = 16
_LEVEL_VALUES = 2**25  # branches × states or outcomes × nodes
# Up to which a whole transition matrix costs less than the branches' own solves: states, and states² × nodes.
_FEW_STATES = 160
_MATRIX_VALUES = 2**23

T = TypeVar("T")


class Memo:
    """The results that were used last. None depends on what is held, so neither does any score."""

    def __init__(self) -> None:
        self._held: OrderedDict[Hashable, Any] = OrderedDict()
        self._bytes = 0

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._held:
            result: Any = compute()
            self._held[key] = result
            self._bytes += result.nbytes
            while self._bytes > _KEPT_BYTES and len(self._held) > 1:
                self._bytes -= self._held.popitem(last=False)[1].nbytes
        self._held.move_to_end(key)
        return self._held[key]


class Level(NamedTuple):
    """The outcomes up to one time."""

    likelihoods: Floats  # (outcome, node), each row up to a factor
    masses: Floats  # the prior probability that each stands for
    parents: Ints  # in the level before
    noise: float = 0.0  # the sum of the squared masses of the branches that were drawn, here or earlier


def thinned(masses: Floats, most: int, offset: float) -> tuple[Ints, Floats, float]:
    """At most so many rows; new masses with the same expectation and total; and the drawn ones' sum of squares."""
    ordered = np.sort(masses)[::-1]
    shares = ordered[::-1].cumsum()[::-1][:most] / np.arange(most, 0, -1)[: len(masses)]
    threshold = shares[np.argmax(ordered[:most] <= shares)] if len(masses) > most else 0.0
    if threshold <= _LEAST_MASS:  # luck could hardly matter, and without it other scores can share the solves
        threshold, offset = _LEAST_MASS, 0.5
    small = np.where(masses < threshold, masses, 0)
    count = max(1, round(small.sum() / threshold))
    # One point in each stratum, on a lattice. Equal steps would pick the same quantile of every branch's outcomes.
    points = (np.arange(count) + (offset + _GOLDEN * np.arange(count)) % 1) * small.sum() / count
    drawn = np.searchsorted(small.cumsum(), points).clip(0, len(masses) - 1)
    masses = masses - small + np.bincount(drawn, minlength=len(masses)) * small.sum() / count
    rows = np.flatnonzero(masses)
    return rows, masses[rows], small.sum() ** 2 / count


def _rescaled(chain: Chain, vectors: Floats, parents: Ints, outcomes: Ints, scales: Floats) -> Floats:
    return chain.conditioned(vectors, parents, outcomes) * scales


class Tree:
    def __init__(self, chain: Chain, weights: Floats, horizon: float, memo: Memo, name: Hashable) -> None:
        """The `weights` are its draws' prior probabilities, and the `name` tells this chain apart in the `memo`."""
        self.chain = chain
        self.weights = np.bincount(chain.node_of, weights, chain.nodes).astype(np.float32)
        self.nbytes = chain.nbytes
        self._rung = horizon / _RUNGS
        self._memo = memo
        self._name = name

    def _advanced(self, kind: Hashable, first: Callable[[], Floats], time: float, backwards: bool) -> Floats:
        """The `first` vectors after this time. Backwards, they are the columns of (state, column, node)."""
        rungs = round(time / self._rung, 9)
        below = math.ceil(rungs) - 1

        def solved() -> Floats:
            earlier = first() if below <= 0 else self._advanced(kind, first, below * self._rung, backwards)
            rest = (rungs - max(below, 0)) * self._rung
            if backwards:
                return np.ascontiguousarray(self.chain.advanced(earlier.swapaxes(0, 1), rest, True).swapaxes(0, 1))
            return self.chain.advanced(earlier, rest)

        return self._memo.get((self._name, kind, rungs), solved)

    def _at_outcomes(self) -> Floats:
        emission = self.chain.emission[:, self.chain.class_of].swapaxes(0, 1)
        return np.broadcast_to(emission, (*emission.shape[:2], self.chain.nodes)).copy()

    def _at_states(self) -> Floats:
        size = self.chain.size
        return np.broadcast_to(np.eye(size, dtype=np.float32)[..., None], (size, size, self.chain.nodes))

    def _level(self, table: Floats, masses: Floats) -> tuple[Level, Ints, Floats]:
        """From (branch, outcome, node). With each row's own outcome, and its probability given its branch."""
        rows = table.reshape(-1, table.shape[2])
        evidence = (rows @ self.weights).astype(float)
        joint = masses.repeat(table.shape[1]) * evidence
        kept = np.flatnonzero(joint > _NEGLIGIBLE)
        parents, outcomes = np.divmod(kept, table.shape[1])
        return Level(rows[kept], joint[kept], parents), outcomes, evidence[kept]

    def kept(self, level: Level) -> float:
        """The probability of staying within the listed states up to there."""
        return float(level.masses.sum()) if self.chain.is_truncated else 1.0

    def levels(self, times: Floats, branches: int, seed: int) -> Iterator[Level]:
        offsets = np.random.default_rng(seed).random(len(times) + 1)
        chain = self.chain
        has_matrices = chain.size <= _FEW_STATES and chain.size**2 * chain.nodes <= _MATRIX_VALUES
        vectors = self._advanced("start", lambda: chain.start, times[0], backwards=False)
        level, outcomes, evidence = self._level(chain.observed(vectors), np.ones(1))
        yield level
        path: Hashable = "branches"
        for step, gap in enumerate(np.diff(times).tolist(), 2):
            is_last = step == len(times)
            most = branches if is_last or has_matrices else branches * _SOLVED_SHARE
            width = chain.outcome_count if is_last else max(chain.outcome_count, chain.size)
            most = max(_LEAST_SOLVED, int(min(most, _LEVEL_VALUES / (width * chain.nodes))))
            rows, masses, noise = thinned(level.masses, most, offsets[step])
            noise += level.noise
            scales = (1 / evidence[rows]).astype(np.float32)[:, None, None]
            chosen = vectors, level.parents[rows], outcomes[rows]
            if is_last:
                table = chain.conditioned(*chosen, self._advanced("outcome", self._at_outcomes, gap, backwards=True))
                masses = masses / evidence[rows]
            elif has_matrices:
                vectors = chain.conditioned(*chosen, self._advanced("state", self._at_states, gap, backwards=True))
                vectors *= scales
                table = chain.observed(vectors)
            else:
                path = path, rows.tobytes(), times[step - 2]
                vectors = self._advanced(path, partial(_rescaled, chain, *chosen, scales), gap, backwards=False)
                table = chain.observed(vectors)
            level, outcomes, evidence = self._level(table, masses)
            level = level._replace(noise=noise)
            yield level._replace(parents=rows[level.parents])
