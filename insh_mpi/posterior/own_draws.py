"""Posteriors by importance sampling, each dataset with draws of its own around its posterior modes.

The coordinates before `first` stay at their true values. That gives the posterior of nuisance parameters given
those of interest. A simulator has no derivatives to find modes with, so its draws come from the prior.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, blocks, row_sums
from ..kernels.pairs import Posteriors, summarise_logits
from ..model.model import Model
from ..model.prior import Draws, Prior
from ..quasi_random import normals, sobol
from .chart import Chart
from .linearise import Stencil
from .modes import Modes, find_modes, rival_starts, with_unit_prior
from .shared_draws import Features

_TAIL = 0.3  # proposals are sinh(_TAIL × normal) / _TAIL: near normal in the middle, heavier outside
_DISTINCT_SETS = 256
_POOL = 512
_PINNED_DOWN = 0.3  # posterior variance as a share of the prior's
_REFITS = 2
_GOOD_FIT = 0.8  # effective draws as a share of all
_BLOCK_VALUES = 2**16

_Sample = tuple[Posteriors, Draws, Floats]  # and the draws' log weights, (dataset, draw)


def _log_proposal(offsets: Floats) -> Floats:
    """Up to the constant that it shares with the standard normal prior."""
    return -0.5 * row_sums((np.arcsinh(_TAIL * offsets) / _TAIL) ** 2 + np.log1p((_TAIL * offsets) ** 2))


class OwnDraws:
    def __init__(
        self, model: Model, prior: Prior, first: int, inner: int, rivals: int, sets: int, rng: np.random.Generator
    ) -> None:
        """`rivals` is the number of extra starts in the search for other modes."""
        self._model, self._prior, self._first, self._rivals = model, prior, first, rivals
        self._refits = inner >= 16 * (prior.size - first) and (rivals > 0 or not model.has_derivatives)
        self._pool = prior.at(normals(_POOL, prior.size, rng, quasi=True)) if rivals else None
        sets = min(sets, _DISTINCT_SETS)
        numbers = sobol(sets * inner, prior.size - first + 1, rng).reshape(sets, inner, -1)
        self._choices = numbers[..., -1]
        self._offsets = np.sinh(_TAIL * special.ndtri(numbers[..., :-1])) / _TAIL
        self._log_proposal = _log_proposal(self._offsets)

    def posteriors(self, design: Floats, data: Floats, truth: Draws | None, features: Features | None) -> Posteriors:
        assert truth is not None
        return Posteriors.joined([summary for summary, _, _ in self._samples(design, data, truth, features)])

    def share(self, design: Floats, data: Floats, truth: Draws, part: int, parts: int) -> Posteriors:
        """One run of the datasets. `Posteriors.joined` puts the parts together."""
        rows = slice(part * len(truth) // parts, (part + 1) * len(truth) // parts)
        return self.posteriors(design, data[:, rows], truth[rows], None)

    def resampled(self, design: Floats, data: Floats, truth: Draws, count: int, rng: np.random.Generator) -> Floats:
        """(dataset, draw, latent coordinate): draws of equal weight from each posterior."""
        chosen = []
        for summary, draws, logits in self._samples(design, data, truth, None):
            totals = np.exp(logits - summary.log_evidence[:, None]).cumsum(axis=1)
            levels = (np.arange(count) + rng.random((len(totals), 1))) / count * totals[:, -1:]
            picks = (totals[:, None] < levels[..., None]).sum(axis=-1)
            chosen.append(np.take_along_axis(draws.latent.reshape(*logits.shape, -1), picks[..., None], axis=1))
        return np.concatenate(chosen)

    def _samples(self, design: Floats, data: Floats, truth: Draws, features: Features | None) -> Iterator[_Sample]:
        chart = self._chart(design, truth)
        modes, inner = self._modes(chart, design, data, truth.latent), self._offsets.shape[1]
        for part in blocks(len(truth), max(8, _BLOCK_VALUES // (inner * len(design)))):
            yield self._sample(chart, design, data, part, modes[part], features)

    def _chart(self, design: Floats, truth: Draws) -> Chart:
        flat = self._prior.bounded & (np.arange(self._prior.size) >= self._first) & self._model.has_derivatives
        if flat.any():
            roots = Stencil(self._prior, truth.latent[:32], self._first).linearise(self._model, design)[1]
            variances = np.diagonal(np.linalg.inv(with_unit_prior(roots)), axis1=1, axis2=2)
            flat[self._first :] &= np.median(variances, axis=0) < _PINNED_DOWN
        return Chart(self._prior, flat)

    def _sample(
        self, chart: Chart, design: Floats, data: Floats, part: slice, modes: Modes, features: Features | None
    ) -> _Sample:
        """Skewed posteriors, as near a prior's bound, fit the normals badly: then refit to the sample and redraw."""
        for attempt in range(1 + _REFITS):
            sets = (np.arange(part.start, part.stop) + attempt) % len(self._offsets)
            latent, log_proposal, chosen = self._propose(modes, sets)
            varied = latent[..., self._first :]
            log_prior, mean_log_prior = chart.log_density(varied)
            inside = np.clip(varied, -chart.reach[self._first :], chart.reach[self._first :])
            excluded = 1e30 * row_sums(np.abs(varied - inside))
            varied[:] = inside
            draws = chart.at(latent.reshape(-1, self._prior.size))
            state = self._model.state(design, draws)
            log_likelihood = self._model.log_likelihood(design, data[:, part], draws, state)
            values = features(draws, state).reshape(*latent.shape[:2], -1) if features else None
            if (failed := np.isnan(log_likelihood)).any():  # where the model fails, the prior counts as 0
                log_likelihood[failed], values = -1e30, None if values is None else np.nan_to_num(values)
            log_weights = log_prior - log_proposal - np.log(latent.shape[1])
            logits = log_likelihood + log_weights - excluded
            summary = summarise_logits(logits, log_prior - mean_log_prior - log_weights, values)
            if attempt == _REFITS or not self._refits or summary.effective.mean() > _GOOD_FIT * latent.shape[1]:
                break
            modes = modes.refitted(varied, np.exp(logits - summary.log_evidence[:, None]), chosen)
        return summary, draws, logits

    def _modes(self, chart: Chart, design: Floats, data: Floats, truth: Floats) -> Modes:
        if not self._model.has_derivatives:
            free = self._prior.size - self._first
            centres = truth * (np.arange(self._prior.size) < self._first)
            return Modes(centres[:, None], np.tile(np.eye(free), (len(truth), 1, 1, 1)), np.ones((len(truth), 1)))
        starts = truth[:, None]
        if self._pool is not None:
            model, pool, rivals, parts = self._model, self._pool, self._rivals, blocks(len(truth), 512)
            starts = np.concatenate([rival_starts(model, design, data[:, x], truth[x], pool, rivals) for x in parts])
            starts[..., : self._first] = truth[:, None, : self._first]
        return find_modes(self._model, chart, design, data, chart.from_latent(starts), self._first)

    def _propose(self, modes: Modes, sets: Ints) -> tuple[Floats, Floats, Ints]:
        """(dataset, draw, coordinate) from the mixture over modes, its log density, and each draw's mode."""
        first, offsets, shares = self._first, self._offsets[sets], modes.shares
        centres, roots, alive = modes.latent, modes.root, shares.shape[1]
        log_scales = row_sums(np.log(np.diagonal(roots, axis1=-2, axis2=-1)))
        around = np.repeat(centres[:, :, None], offsets.shape[1], axis=2)
        around[..., first:] += offsets[:, None] @ np.linalg.inv(roots)
        if alive == 1:
            return around[:, 0], self._log_proposal[sets] + log_scales, np.zeros(offsets.shape[:2], int)
        chosen = (self._choices[sets][:, None] > shares.cumsum(axis=1)[:, : alive - 1, None]).sum(axis=1)
        latent = np.take_along_axis(around, chosen[:, None, :, None], axis=1)
        densities = _log_proposal((latent - centres[:, :, None])[..., first:] @ roots) + log_scales[..., None]
        with np.errstate(divide="ignore"):
            return latent[:, 0], np.logaddexp.reduce(densities + np.log(shares[..., None]), axis=1), chosen
