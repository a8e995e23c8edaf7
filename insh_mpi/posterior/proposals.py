"""Importance sampling around one mode of each of many posteriors, whose prior is standard normal."""

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, row_sums
from ..quasi_random import sobol

_WIDTHS = (1.1, 2.5)  # of two normals around the mode; the prior is the third
_SHARES = (3 / 4, 1 / 8, 1 / 8)
_SETS = 32
_KEPT = 0.1  # of the old covariance, since a proposal that is too narrow does the more harm


class Proposal:
    """Nodes come in opposite pairs, so that they integrate a linear term exactly, and in independent `groups`."""

    def __init__(self, size: int, nodes: int, groups: int, rng: np.random.Generator, refits: int = 0) -> None:
        self.refits = refits
        counts = [max(1, round(share * nodes / groups / 2)) for share in _SHARES]
        self._shares = np.array(counts) / sum(counts)
        parts = []
        for count, width in zip(counts, (*_WIDTHS, 1), strict=True):
            uniform = sobol(_SETS * groups * count, max(size, 1), rng)[:, :size]
            normal = special.ndtri(uniform).reshape(_SETS, groups, count, size)
            parts.append(width * np.concatenate([normal, -normal], axis=2))
        self._offsets = np.concatenate(parts, axis=2).reshape(_SETS, 2 * groups * sum(counts), size)
        self._of_prior = np.tile(np.arange(2 * sum(counts)) >= 2 * sum(counts[:2]), groups)
        self.nodes = len(self._of_prior)

    def around(self, modes: Floats, precisions: Floats, sets: Ints) -> tuple[Floats, Floats]:
        """Nodes as (posterior, node, coordinate), and log weights that average a likelihood over the prior."""
        size = modes.shape[1]
        roots = np.linalg.cholesky(precisions)
        offsets = self._offsets[sets % _SETS]
        nodes = np.where(self._of_prior[:, None], offsets, modes[:, None] + offsets @ np.linalg.inv(roots))
        distances = row_sums(((nodes - modes[:, None]) @ roots) ** 2)
        prior = -0.5 * row_sums(nodes**2)
        heights = row_sums(np.log(np.einsum("nii->ni", roots)))[:, None] - prior
        ratio = self._shares[2] + sum(
            share * np.exp(np.minimum(heights - size * np.log(width) - 0.5 * distances / width**2, 600))
            for share, width in zip(self._shares, _WIDTHS, strict=False)
        )
        return nodes, -np.log(ratio * self.nodes)


def refitted(centres: Floats, precisions: Floats, nodes: Floats, logits: Floats) -> tuple[Floats, Floats]:
    """Moved to the moments of the weighted nodes, as far as their effective number justifies."""
    weights = special.softmax(logits, axis=1)
    trust = 1 / (1 + row_sums(weights**2))[:, None]
    moved = centres + trust * ((weights[:, None] @ nodes)[:, 0] - centres)
    offsets = nodes - moved[:, None]
    seen = (offsets * weights[..., None]).swapaxes(1, 2) @ offsets
    return moved, np.linalg.inv(trust[..., None] * seen + (1 - trust[..., None] + _KEPT) * np.linalg.inv(precisions))
