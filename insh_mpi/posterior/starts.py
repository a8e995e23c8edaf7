"""Where to look for a posterior's modes: among the prior draws that fit its data best."""

import numpy as np

from ..arrays import Floats, Ints, blocks, distinct_rows, row_sums
from ..model.prior import Draws
from ..problem.problem import Problem
from ..quasi_random import normals

_DRAWS_A_START = {True: 256, False: 96}  # by whether their fits are one matrix product
_SHORTLISTED_A_START = 4
_LEVEL_STARTS = 8  # at most, beside those for other modes
_BLOCK_PAIRS = 2**18


class Starts:
    def __init__(self, problem: Problem, first: int, held: int, mode_starts: int, rng: np.random.Generator) -> None:
        """The first `held` levels, and the continuous coordinates before `first`, keep their true values."""
        prior = problem.prior
        self._model = problem.model
        self._mode_starts = mode_starts
        self._held = np.r_[:held, prior.discrete : first]
        self._pool: Draws | None = None
        self._groups: list[Ints] = []
        if mode_starts or held < prior.discrete:
            count = _DRAWS_A_START[problem.model.has_derivatives] * max(mode_starts, 2)
            normal = normals(count, prior.size, rng, quasi=True)
            normal[:, : prior.discrete] *= 2  # so that rare levels are among them
            self._pool = prior.draws(normal, smooth=True)
            if held < prior.discrete:
                examples, inverse = distinct_rows(self._pool.latent[:, held : prior.discrete])
                self._groups = [np.flatnonzero(inverse == group) for group in range(len(examples))]

    def of(self, design: Floats, data: Floats, truth: Floats, blind: bool) -> Floats:
        """(dataset, start, coordinate): the truth, the best fit with each set of levels, then far-apart good fits.

        With `blind`, the truth is left out, and has no say in the others.
        """
        if self._pool is None:
            return truth[:, None]
        model = self._model
        pool = self._pool
        parts = []
        if model.has_derivatives:
            likelihood = model.likelihood_at(design)
            data, centred = likelihood.centred(data)
            coefficients, offsets = likelihood.natural(centred(model.state(design, pool)))
        for part in blocks(len(truth), _BLOCK_PAIRS // len(pool)):
            if model.has_derivatives:
                fits: Floats = likelihood.statistics(data[:, part]) @ coefficients.T + offsets
                fits[:, np.isnan(offsets + coefficients[:, 0])] = -np.inf
            else:
                fits = model.shared_log_likelihood(design, data[:, part], pool)
            others = [*self._by_level(fits, pool), *self._far_apart(fits, pool, None if blind else truth[part])]
            parts.append(np.stack(others if blind else [truth[part], *others], axis=1))
        starts = np.concatenate(parts)
        starts[..., self._held] = truth[:, None, self._held]
        return starts

    def _by_level(self, fits: Floats, pool: Draws) -> list[Floats]:
        if not self._groups:
            return []
        bests = np.column_stack([group[fits[:, group].argmax(axis=1)] for group in self._groups])
        order = np.argsort(-np.take_along_axis(fits, bests, 1), axis=1)[:, : _LEVEL_STARTS + self._mode_starts]
        return list(pool.latent[np.take_along_axis(bests, order, 1).T])

    def _far_apart(self, fits: Floats, pool: Draws, avoided: Floats | None) -> list[Floats]:
        count = _SHORTLISTED_A_START * max(self._mode_starts, 1)
        rows = np.arange(len(fits))
        shortlist = pool.latent[np.argpartition(fits, -count, axis=1)[:, -count:]]
        starts = [pool.latent[fits.argmax(axis=1)] if avoided is None else avoided]
        distances = np.full(shortlist.shape[:2], np.inf)
        for _ in range(self._mode_starts):
            distances = np.minimum(distances, row_sums((shortlist - starts[-1][:, None]) ** 2))
            starts.append(shortlist[rows, np.argmax(distances, axis=1)])
        return starts if avoided is None else starts[1:]
