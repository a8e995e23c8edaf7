"""The power of the multiple contrast test of MCP-Mod (Bretz, Pinheiro and Branson 2005), for normal estimates."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, sorted_distinct
from ..estimators.candidate_models import Candidate
from ..estimators.fisher_prior import root_of
from ..quasi_random import normals
from ..seeds import Purpose, stream

_DRAWS = 2**16
_FLAT = 1e-9  # in standard errors


def _group_means(candidate: Candidate, design: Floats) -> tuple[Floats, Floats]:
    """At each distinct point that has subjects: the mean, and the precision of its estimate."""
    problem = candidate.problem
    state = problem.model.state(design, problem.prior.centre)
    unit = np.zeros_like(state)
    unit[0] = 1
    precisions = (problem.model.likelihood_at(design).in_noise_sds(state, unit) ** 2).sum(axis=(0, 1))
    groups = sorted_distinct(problem.space.factor_values(design))[1]
    totals = np.bincount(groups, precisions) * 1.0
    return np.bincount(groups, precisions * state[0, 0])[totals > 0] / totals[totals > 0], totals[totals > 0]


def contrast_powers(candidates: Sequence[Candidate], design: Floats, alpha: float) -> Floats:
    """Under each model. Each one's optimal contrast is W (μ − μ̄), for the precisions W, and the largest counts."""
    groups = [_group_means(candidate, design) for candidate in candidates]
    contrasts = np.array([weights * (means - np.average(means, weights=weights)) for means, weights in groups])
    contrasts = contrasts[
        [(row**2 / weights).sum() > _FLAT**2 for row, (_, weights) in zip(contrasts, groups, strict=True)]
    ]
    if not len(contrasts):
        return np.full(len(groups), alpha)
    normal = normals(_DRAWS, len(contrasts), stream(0, Purpose.CHECK, 67), quasi=True)
    powers = []
    for means, weights in groups:
        scaled = contrasts / np.sqrt((contrasts**2 / weights).sum(axis=1, keepdims=True))
        under_null = normal @ root_of((scaled / weights) @ scaled.T).T
        critical = np.quantile(under_null.max(axis=1), 1 - alpha)
        powers.append(np.mean((under_null + scaled @ means).max(axis=1) > critical))
    return np.array(powers)
