"""Posteriors as weights on one set of parameter draws that all datasets share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, blocks, distinct_rows, row_sums
from ..kernels.pairs import Summary, summarise_blocks, summarise_pairs
from ..model.model import Model
from ..model.prior import Draws

_BLOCK_VALUES = 16384

Features = Callable[[Draws, Floats], Floats]  # of the draws and their state: (draw, feature)


@dataclass
class Posteriors:
    """One entry a dataset."""

    log_evidence: Floats
    # Prior entropy less posterior entropy. Its mean is the information gain, and it varies far less between
    # datasets than log likelihood less log evidence does.
    gain: Floats
    effective: Floats
    means: Floats


class SharedDraws:
    def __init__(self, model: Model, draws: Draws, log_weights: Floats | None, compiled: bool) -> None:
        self._model, self._draws, self._compiled = model, draws, compiled
        self._log_weights = np.full(len(draws), -np.log(len(draws))) if log_weights is None else log_weights
        log_density = -0.5 * row_sums(draws.latent**2)
        self._marks = log_density - np.exp(self._log_weights) @ log_density - self._log_weights

    def posteriors(self, design: Floats, data: Floats, truth: Draws | None, features: Features | None) -> Posteriors:
        model = self._model
        if not model.has_derivatives:
            summary = summarise_blocks(
                data.shape[1],
                lambda part: model.shared_log_likelihood(design, data[:, part], self._draws) + self._log_weights,
                self._marks,
                features(self._draws, np.empty(0)) if features else None,
            )
            return Posteriors(*vars(summary).values())
        if not model.likelihood.discrete or data.shape[1] < 1024:
            return Posteriors(*vars(self._summarise(model, design, data, features)).values())
        examples, inverse = distinct_rows(data.swapaxes(0, 1).reshape(data.shape[1], -1))
        summary = self._summarise(model, design, data[:, examples], features)
        return Posteriors(*(field[inverse] for field in vars(summary).values()))

    def _summarise(self, model: Model, design: Floats, data: Floats, features: Features | None) -> Summary:
        likelihood, state = model.likelihood, model.state(design, self._draws)
        rows = likelihood.statistics(data)
        columns, offsets = np.empty((len(self._draws), rows.shape[1])), np.empty(len(self._draws))
        for part in blocks(len(self._draws), _BLOCK_VALUES // len(design)):
            columns[part], offsets[part] = likelihood.natural(state[:, part])
        values = features(self._draws, state) if features else None
        summary = summarise_pairs(rows, columns, offsets + self._log_weights, self._marks, values, self._compiled)
        summary.log_total += likelihood.log_base(data)
        return summary
