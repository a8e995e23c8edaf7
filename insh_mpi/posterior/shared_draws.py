"""Posteriors as weights on one set of parameter draws that all datasets share."""

import copy

import numpy as np

from ..arrays import Floats, blocks, distinct_rows
from ..goals.readout import Features
from ..kernels.pairs import Posteriors, summarise_blocks, summarise_pairs
from ..model.failures import survivors
from ..model.model import Model
from ..model.prior import Draws

_BLOCK_VALUES = 16384
_NO_WEIGHT = -200.0


class SharedDraws:
    def __init__(self, model: Model, draws: Draws, log_weights: Floats | None, compiled: bool) -> None:
        self._model = model
        self._draws = draws
        self._compiled = compiled
        self._log_weights = np.full(len(draws), -np.log(len(draws))) if log_weights is None else log_weights
        self._entropy_terms = self._entropy_terms_for(self._log_weights)

    def _entropy_terms_for(self, log_weights: Floats) -> Floats:
        log_density = self._draws.log_density()
        return log_density - np.exp(log_weights) @ log_density - log_weights

    def share(self, design: Floats, data: Floats, truth: Draws, part: int, parts: int) -> Posteriors:
        """Every posterior, on one part of the draws. `Posteriors.pooled` puts the parts together."""
        # Shuffled, because every eighth Sobol point, or a run of sorted rows, is a poor sample of the prior.
        order = np.random.default_rng(0).permutation(len(self._draws))
        some = copy.copy(self)
        rows = np.sort(order[min(part, len(order) - 1) :: parts])
        some._draws = self._draws[rows]
        some._log_weights = self._log_weights[rows]
        some._entropy_terms = self._entropy_terms[rows]
        return some.posteriors(design, data, truth, None)

    def posteriors(self, design: Floats, data: Floats, truth: Draws | None, features: Features | None) -> Posteriors:
        model = self._model
        if not model.has_derivatives:

            def logits(part: slice) -> Floats:
                return model.shared_log_likelihood(design, data[:, part], self._draws) + self._log_weights

            values = features(self._draws, np.empty(0)) if features else None
            return summarise_blocks(data.shape[1], logits, self._entropy_terms, values)
        if not model.likelihood.discrete or data.shape[1] < 1024:
            return self._summarise(design, data, features)
        examples, inverse = distinct_rows(data.swapaxes(0, 1).reshape(data.shape[1], -1))
        summary = self._summarise(design, data[:, examples], features)
        return Posteriors(*(field[inverse] for field in vars(summary).values()))

    def _summarise(self, design: Floats, data: Floats, features: Features | None) -> Posteriors:
        likelihood = self._model.likelihood_at(design)
        state = self._model.state(design, self._draws)
        log_weights = self._log_weights
        entropy_terms = self._entropy_terms
        failed = np.isnan(state[0, :, 0])
        weights = np.exp(log_weights - log_weights.max()) if failed.any() else None
        if (others := survivors(failed, None if weights is None else weights / weights.sum())) is not None:
            kept = np.logaddexp.reduce(log_weights[~failed]) - np.logaddexp.reduce(log_weights)
            state = state[:, others]
            log_weights = np.where(failed, _NO_WEIGHT, log_weights - kept)
            entropy_terms = self._entropy_terms_for(log_weights)
        data, centred = likelihood.centred(data)
        rows = likelihood.statistics(data)
        columns = np.empty((len(self._draws), rows.shape[1]))
        offsets = np.empty(len(self._draws))
        for part in blocks(len(self._draws), _BLOCK_VALUES // len(design)):
            columns[part], offsets[part] = likelihood.natural(centred(state[:, part]))
        values = features(self._draws, state) if features else None
        summary = summarise_pairs(rows, columns, offsets + log_weights, entropy_terms, values, self._compiled)
        summary.log_evidence += likelihood.log_base(data)
        return summary
