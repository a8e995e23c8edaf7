"""From each outcome's likelihoods at the nodes to its posterior, by Bayes' rule."""

import numpy as np

from ...arrays import Floats, Ints, blocks
from ...kernels.pairs import Posteriors
from .nodes import Nodes

BLOCK_VALUES = 2**16  # likelihoods that are worked on at once, so as to stay in the cache
TINY = np.float32(1e-30)
_EXAMPLES = 32


class Reader:
    """Several of the prior's nodes may share one column of likelihoods."""

    def __init__(self, nodes: Nodes, columns: Ints, width: int, features: Floats, by_groups: bool) -> None:
        """Without `features` it reads the gain: `by_groups` of nodes, or of the nodes themselves."""
        from scipy import sparse

        weights = nodes.weights
        self.weights = np.bincount(columns, weights, width)
        self._reads_gain = not features.size
        if self._reads_gain:
            # The prior's log density turns each divergence into a difference of entropies, which varies far less.
            density = np.bincount(nodes.groups, weights * nodes.draws.log_density()) / np.bincount(
                nodes.groups, weights
            )
            features = (density[nodes.groups] - weights @ density[nodes.groups])[:, None]
        gather = sparse.csr_array((weights, (columns, np.arange(len(weights)))), (width, len(weights)))
        self._sums = np.column_stack([self.weights, gather @ features]).astype(np.float32)
        self._masses = self._sums[:, 0].copy()
        self._squares = np.bincount(columns, weights**2, width).astype(np.float32)
        self._mixing = None
        if by_groups:
            masses = np.bincount(nodes.groups, weights)
            mixing = sparse.csr_array((weights / masses[nodes.groups], (columns, nodes.groups)), (width, len(masses)))
            self._mixing = mixing.toarray().astype(np.float32)
            self._masses = masses.astype(np.float32)
        self.nbytes = self._sums.nbytes + (self._mixing.nbytes if self._mixing is not None else 0)

    def mean_square(self, likelihoods: Floats, masses: Floats) -> float:
        """Σ w² over a posterior's weights, for a few of these outcomes: the inverse of its effective nodes."""
        rows = np.searchsorted(masses.cumsum(), (np.arange(_EXAMPLES) + 0.5) / _EXAMPLES * masses.sum())
        some = likelihoods[rows].astype(float)
        return float(np.mean(some**2 @ self._squares / (some @ self.weights) ** 2))

    def __call__(self, likelihoods: Floats, logs: Floats | None = None) -> Posteriors:
        sums = (likelihoods @ self._sums).astype(float)
        evidence = sums[:, 0]
        means = sums[:, 1:] / evidence[:, None]
        gain = np.zeros(len(sums))
        if self._reads_gain:
            for part in blocks(len(sums), BLOCK_VALUES // len(self._masses)):
                some = likelihoods[part] if self._mixing is None else likelihoods[part] @ self._mixing
                own_logs = np.log(some + TINY) if logs is None or self._mixing is not None else logs[part]
                gain[part] = (some * own_logs) @ self._masses
            gain = gain / evidence - np.log(evidence) + means[:, 0]
        return Posteriors(np.log(evidence), gain, np.full(len(gain), np.inf), means)
