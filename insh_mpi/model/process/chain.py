"""A process on its list of states, at one setting and for a set of parameter values, which are its *nodes*.

Probabilities are float32 arrays of (vector, state, node). States with the same observed counts form a *class*.
"""

from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, blocks, power_of_two
from ...errors import UnusableOutputError
from .reactions import Reactions, Values
from .states import OUTSIDE, States

_PADDING = 16  # of the nodes, as the widest processors need. All get the same, and so the same sums
_LEAST_PROBABILITY = 1e-12
_MOST_TERMS = 10**6
_WORK_A_CALL = 10**8  # since a compiled call cannot be stopped


def detected(seen: Floats, present: Floats, probability: Floats) -> Floats:
    """The binomial probability. It is 1 where nothing was recorded."""
    missed = np.maximum(present - seen, 0)
    ways = special.gammaln(present + 1) - special.gammaln(seen + 1) - special.gammaln(missed + 1)
    logs = ways + special.xlogy(seen, probability) + special.xlog1py(missed, -probability)
    is_possible = (seen >= 0) & (seen <= present) & (seen == np.round(seen))
    return np.where(np.isnan(seen), 1.0, np.where(is_possible, np.exp(logs), 0.0))


class Chain:
    def __init__(self, reactions: Reactions, states: States, values: Values, merges: bool) -> None:
        """If it `merges`, draws with the same rates, start and detection share a node."""
        self._where = reactions.where
        self._targets = states.targets
        self.size = states.counts.shape[1]
        detection = reactions.detection(values)
        speeds = states.rates.sum(axis=0).max(axis=1)
        kinds = _signatures(states, detection) if merges else np.arange(len(speeds))
        _, draws, inverse = np.unique(kinds, return_index=True, return_inverse=True)
        # A SIMD vector takes as many terms as its fastest node needs, so alike ones go together.
        order = np.argsort(speeds[draws], kind="stable")
        self.node_of: Ints = order.argsort()[inverse]  # each draw
        draws = np.pad(draws[order], (-len(draws) % _PADDING, 0), mode="edge")
        self.node_of += len(draws) - len(order)
        self.draw_of = draws  # each node
        self.nodes = len(draws)
        self.speeds = speeds[draws]
        self._rates = states.rates[:, draws].astype(np.float32)
        self.start = np.ascontiguousarray(states.start[draws].T[None], np.float32)
        self.detection = detection[draws] if len(detection) > 1 else detection
        self.is_truncated = bool((states.rates.any(axis=1) & (states.targets == OUTSIDE)).any())
        present = (reactions.observing @ states.counts).T
        self.edges = np.r_[0, 1 + np.flatnonzero(np.diff(present, axis=0).any(axis=1)), self.size]
        self.classes = present[self.edges[:-1]]  # (class, response)
        self.class_of = np.arange(len(self.classes)).repeat(np.diff(self.edges))
        self.sees_all = bool((self.detection == 1).all())
        self.outcome_count = len(self.classes) if self.sees_all else int(np.prod(self.classes.max(axis=0) + 1))
        self._steps: dict[bool, tuple[Ints, list[tuple[Floats, float]]]] = {}

    @cached_property
    def emission(self) -> Floats:
        """(outcome, class, node), with one node for all unless the detection is uncertain."""
        if self.sees_all:
            return np.eye(len(self.classes), dtype=np.float32)[..., None]
        outcomes = np.indices(self.classes.max(axis=0).astype(int) + 1).reshape(self.classes.shape[1], -1)
        emission = np.ones((self.outcome_count, len(self.classes), len(self.detection)), np.float32)
        for seen, present in zip(outcomes, self.classes.T.astype(int), strict=True):
            counts = np.arange(present.max() + 1.0)
            emission *= detected(counts[:, None, None], counts[:, None], self.detection)[np.ix_(seen, present)]
        return np.where(emission > _LEAST_PROBABILITY, emission, np.float32(0))

    @property
    def nbytes(self) -> int:
        return 4 * self._rates.nbytes + 4 * self.outcome_count * len(self.classes) * len(self.detection)

    def _uniformised(self, backwards: bool) -> tuple[Ints, list[tuple[Floats, float]]]:
        """Each state's neighbours; and for each SIMD vector of nodes, its jumps and their common rate."""
        from ...kernels.chain_kernel import STRIDE
        from ...kernels.simd import LANES, aligned

        reactions, states = np.nonzero(self._targets != OUTSIDE)
        receivers: Ints = states
        givers = self._targets[reactions, states]
        if not backwards:
            receivers, givers = givers, receivers
        neighbours = np.zeros((self.size, len(self._targets)), np.int32)
        neighbours[receivers, reactions] = givers * STRIDE
        jumps = np.zeros((self.size, 1 + len(self._targets), self.nodes), np.float32)
        jumps[:, 0] = -self._rates.sum(axis=0).T
        jumps[receivers, 1 + reactions] = self._rates[reactions, :, states]
        parts = []
        for part in blocks(self.nodes, LANES):
            speed = float(self.speeds[part].max()) * (1 + 1e-6) + 1e-30
            flat = aligned(jumps[..., part].size)
            flat[:] = (jumps[..., part] / speed).ravel()
            parts.append((flat, speed))
        return neighbours.ravel(), parts

    def advanced(self, vectors: Floats, time: float, backwards: bool = False) -> Floats:
        """v exp(Q t), for the generator Q; or exp(Q t) v, `backwards`. What leaves the states is lost."""
        from ...kernels.chain_kernel import STRIDE, uniformise
        from ...kernels.simd import LANES, aligned

        if time <= 0:
            return vectors
        mean = self.speeds[-1] * time
        if mean > _MOST_TERMS:
            raise UnusableOutputError(
                f"{self._where} have a rate of {self.speeds[-1]:.3g}, too fast for an exact likelihood over a time of "
                f"{time:g}. Merge a very short stage with the next, or narrow the prior."
            )
        if backwards not in self._steps:
            self._steps[backwards] = self._uniformised(backwards)
        neighbours, parts = self._steps[backwards]
        vectors = np.ascontiguousarray(vectors, np.float32)
        out = np.empty_like(vectors)
        space = [aligned(self.size * STRIDE) for _ in range(3)]
        for rows in blocks(len(vectors), power_of_two(4 + _WORK_A_CALL / (self.size * len(parts) * (1 + mean)))):
            given = vectors[rows].ravel()
            results = out[rows].ravel()
            for number, (jumps, speed) in enumerate(parts):
                uniformise(given, self.nodes, number * LANES, neighbours, jumps, speed * time, *space, results)
        return out

    def observed(self, vectors: Floats) -> Floats:
        """(vector, outcome, node)."""
        from ...kernels.chain_kernel import sum_classes

        sums = np.empty((len(vectors), len(self.classes), self.nodes), np.float32)
        sum_classes(vectors.ravel(), self.nodes, self.edges, sums.ravel())
        if self.sees_all:
            return sums
        return (
            self.emission[..., 0] @ sums if len(self.detection) == 1 else np.einsum("ycj,vcj->vyj", self.emission, sums)
        )

    def conditioned(self, vectors: Floats, parents: Ints, outcomes: Ints, matrix: Floats | None = None) -> Floats:
        """Each parent's vector times the probability of an outcome, and then any `matrix`: (state, column, node)."""
        from ...kernels.chain_kernel import carry

        if matrix is None:
            return vectors[parents] * self.emission[outcomes[:, None], self.class_of]
        out = np.zeros((len(parents), *matrix.shape[1:]), np.float32)
        families = np.searchsorted(parents, np.arange(len(vectors) + 1))
        emission = self.emission.ravel(), self.emission.max(axis=2).ravel()
        space = np.empty(matrix[0].size, np.float32)
        carry(
            vectors.ravel(), self.nodes, self.edges, families, outcomes, *emission, matrix.ravel(), space, out.ravel()
        )
        return out

    def log_likelihood(self, times: Floats, data: Floats) -> Floats:
        """For each node, by the forward algorithm. `data` are (node or one for all, response, time)."""
        vector = self.start
        total = np.zeros(self.nodes)
        for gap, seen in zip(np.diff(times, prepend=0), data.T, strict=True):
            probabilities = detected(seen, self.classes[..., None], self.detection).prod(axis=1)
            joint = self.advanced(vector, gap)[0] * probabilities[self.class_of]
            evidence = joint.sum(axis=0)
            with np.errstate(divide="ignore"):
                total += np.log(evidence)
            vector = (joint / np.maximum(evidence, 1e-300))[None]
        return total


def _signatures(states: States, detection: Floats) -> Floats:
    """One number a draw, which those with the same process share."""
    rng = np.random.default_rng(0)
    of_rates = np.einsum("rds,rs->d", states.rates, rng.random(states.targets.shape))
    return of_rates + np.einsum("ds,s->d", states.start, rng.random(states.start.shape[1])) + detection
