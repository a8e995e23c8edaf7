"""Datasets of several runs. Those are independent given θ, so each is drawn from its own list of outcomes."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from .outcomes import Level, Tree, thinned
from .reader import TINY

ONE_BY_ONE = 64  # subjects, up to which each has a quasi-random number of its own
_LIST_VALUES = 2**22  # outcomes × nodes, past which a list is thinned
_LEAST_LISTED = 4096


class Outcomes(NamedTuple):
    """Of one run, to draw from."""

    logs: Floats  # (outcome, node): the log-likelihoods
    totals: Floats  # (node, outcome): the cumulative probabilities, plus the node's number
    kept: float  # the probability of staying within the listed states

    @property
    def nbytes(self) -> int:
        return self.logs.nbytes + self.totals.nbytes

    def drawn(self, rng: np.random.Generator, truths: Ints, numbers: Floats, subjects: int) -> Ints:
        """(dataset, subject): each one's outcome. For many subjects, (dataset, outcome): how many show it."""
        size = self.totals.shape[1]
        if subjects > ONE_BY_ONE:
            return rng.multinomial(subjects, np.diff(self.totals[truths] - truths[:, None], prepend=0).clip(0, 1))
        outcomes = np.searchsorted(self.totals.ravel(), truths[:, None] + numbers) - size * truths[:, None]
        return outcomes.clip(0, size - 1)


def outcomes_of(tree: Tree, level: Level, seed: int) -> Outcomes:
    """A thinned list is made to add up to 1 at each node. Otherwise its error would count once for each subject."""
    likelihoods = level.likelihoods
    masses = level.masses
    most = max(_LEAST_LISTED, _LIST_VALUES // tree.chain.nodes)
    if len(masses) > most:
        rows, masses, _ = thinned(masses, most, np.random.default_rng(seed).random())
        likelihoods = likelihoods[rows]
    ratios = likelihoods / (likelihoods @ tree.weights)[:, None] + TINY
    totals = np.cumsum(ratios.T * masses, axis=1)
    logs = np.log(ratios) - np.log(totals[:, -1]).astype(np.float32)
    return Outcomes(logs, totals / totals[:, -1:] + np.arange(len(totals))[:, None], tree.kept(level))


def log_likelihoods(rows: Ints, logs: Floats, drawn: Ints, subjects: int) -> Floats:
    """(dataset, node), of one kind of run."""
    if subjects > ONE_BY_ONE:
        return drawn[rows].astype(np.float32) @ logs
    if 8 * subjects < len(logs):
        return reduce(operator.iadd, (logs.take(outcomes, axis=0) for outcomes in drawn[rows].T))
    cells = (drawn[rows] + len(logs) * np.arange(len(rows))[:, None]).ravel()
    return np.bincount(cells, minlength=len(rows) * len(logs)).reshape(len(rows), -1).astype(np.float32) @ logs
