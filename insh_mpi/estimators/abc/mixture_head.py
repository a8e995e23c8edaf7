"""What a network's outputs stand for: a density of the parameters, as a mixture of normals (Bishop 1994).

Each component also gives every discrete parameter's probabilities. Arrays have the simulations on their last axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints

_MOST_CORRELATED = 8  # coordinates; more have a diagonal precision in each component
_MOST_LOG_PRECISION = 12


def _log_softmax(logits: Floats, axis: int) -> Floats:
    shifted = logits - logits.max(axis=axis, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=axis, keepdims=True))


class MixtureHead:
    """A component's outputs are its logit, its mean m, the root U of its precision, and its levels' logits."""

    def __init__(self, size: int, level_counts: Sequence[int], components: int) -> None:
        self._size = size
        self._components = components
        self._pairs = list(zip(*np.triu_indices(size, 1), strict=True)) if size <= _MOST_CORRELATED else []
        self._edges = np.cumsum([1, size, size, len(self._pairs), *level_counts])
        self.width = components * int(self._edges[-1])

    def starts(self, rng: np.random.Generator) -> Floats:
        """Biases that set the components a little apart."""
        biases = np.zeros((self._components, self._edges[-1]))
        biases[:, 1:] = 0.2 * rng.standard_normal(biases[:, 1:].shape) * (self._components > 1)
        return biases.ravel()

    def log_density(self, outputs: Floats, values: Floats, levels: Ints) -> tuple[Floats, Floats]:
        """At (coordinate, simulation); and the gradient of its negative in the outputs."""
        table = outputs.reshape(self._components, self._edges[-1], -1)
        logits, means, log_diagonal, above, *level_logits = np.split(table, self._edges[:-1], axis=1)
        log_diagonal = np.clip(log_diagonal, -_MOST_LOG_PRECISION, _MOST_LOG_PRECISION)
        diagonal = np.exp(log_diagonal)
        offsets = values - means
        whitened = diagonal * offsets
        for k, (row, column) in enumerate(self._pairs):
            whitened[:, row] += above[:, k] * offsets[:, column]
        log_weights = _log_softmax(logits[:, 0], 0)
        terms = log_weights + (log_diagonal - 0.5 * whitened**2).sum(axis=1)
        level_gradients = []
        for own, level in zip(level_logits, levels, strict=True):
            logs = _log_softmax(own, 1)
            is_level = np.arange(own.shape[1])[:, None] == level
            terms += (logs * is_level).sum(axis=1)
            level_gradients.append(np.exp(logs) - is_level)
        log_shares = _log_softmax(terms, 0)
        best = terms.argmax(axis=0)[None]
        density = np.take_along_axis(terms - log_shares, best, 0)[0] - 0.5 * self._size * math.log(2 * math.pi)

        of_means = -diagonal * whitened
        of_above = np.empty_like(above)
        for k, (row, column) in enumerate(self._pairs):
            of_means[:, column] -= above[:, k] * whitened[:, row]
            of_above[:, k] = whitened[:, row] * offsets[:, column]
        parts = [np.zeros_like(logits), of_means, whitened * diagonal * offsets - 1, of_above, *level_gradients]
        shares = np.exp(np.maximum(log_shares, -30))
        gradient = np.concatenate(parts, axis=1) * shares[:, None]
        gradient[:, 0] = np.exp(log_weights) - shares
        return density, gradient.reshape(self.width, -1)
