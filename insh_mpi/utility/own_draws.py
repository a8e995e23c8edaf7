"""Posteriors by importance sampling, each dataset with draws of its own around its posterior modes.

The coordinates before `first` stay at their true values. That gives the posterior of nuisance parameters given
those of interest. A simulator has no derivatives to find modes with, so its draws come from the prior.
"""

import numpy as np
from scipy import special

from ..arrays import Floats, blocks, row_sums
from ..study.models import MeanModel, Simulator
from ..study.prior import Draws, Prior
from .draws import normals, sobol
from .modes import LATENT_REACH, Modes, find_modes, rival_starts
from .pairs import Summary, summarise_logits
from .shared_draws import Features, Posteriors

_TAIL = 0.3  # proposals are sinh(_TAIL × normal) / _TAIL: near normal in the middle, heavier outside
_DISTINCT_SETS = 256
_POOL = 512
_BLOCK_VALUES = 2**16


def _log_proposal(offsets: Floats) -> Floats:
    """Up to the constant that it shares with the standard normal prior."""
    return -0.5 * row_sums((np.arcsinh(_TAIL * offsets) / _TAIL) ** 2 + np.log1p((_TAIL * offsets) ** 2))


class OwnDraws:
    def __init__(
        self,
        model: MeanModel | Simulator,
        prior: Prior,
        first: int,
        inner: int,
        rivals: int,
        sets: int,
        rng: np.random.Generator,
    ) -> None:
        """`rivals` is the number of extra starts in the search for other modes."""
        self._model, self._prior, self._first, self._rivals = model, prior, first, rivals
        self._pool = prior.at(normals(_POOL, prior.size, rng, quasi=True)) if rivals else None
        sets = min(sets, _DISTINCT_SETS)
        numbers = sobol(sets * inner, prior.size - first + 1, rng).reshape(sets, inner, -1)
        self._choices = numbers[..., -1]
        self._offsets = np.sinh(_TAIL * special.ndtri(numbers[..., :-1])) / _TAIL
        self._log_proposal = _log_proposal(self._offsets)

    def posteriors(self, design: Floats, data: Floats, truth: Draws | None, features: Features | None) -> Posteriors:
        assert truth is not None
        modes, inner = self.modes(design, data, truth.latent), self._offsets.shape[1]
        parts = []
        for part in blocks(len(truth), _BLOCK_VALUES // (inner * len(design))):
            latent, log_proposal = self._propose(modes, part)
            varied = latent[..., self._first :]
            log_prior = -0.5 * row_sums(varied**2)
            inside = np.clip(varied, -LATENT_REACH, LATENT_REACH)
            excluded = 1e30 * row_sums(np.abs(varied - inside))
            varied[:] = inside
            draws = self._prior.at(latent.reshape(-1, self._prior.size))
            log_likelihood, state = self._log_likelihood(design, data, part, draws)
            values = features(draws, state).reshape(*latent.shape[:2], -1) if features else None
            log_weights = log_prior - log_proposal - np.log(inner)
            marks = log_prior + 0.5 * varied.shape[-1] - log_weights
            parts.append(summarise_logits(log_likelihood + log_weights - excluded, marks, values))
        return Posteriors(*vars(Summary.joined(parts)).values())

    def modes(self, design: Floats, data: Floats, truth: Floats) -> Modes:
        if isinstance(self._model, Simulator):
            free = self._prior.size - self._first
            centres = truth * (np.arange(self._prior.size) < self._first)
            return Modes(centres[:, None], np.tile(np.eye(free), (len(truth), 1, 1, 1)), np.ones((len(truth), 1)))
        starts = truth[:, None]
        if self._pool is not None:
            starts = np.concatenate(
                [
                    rival_starts(self._model, design, data[:, part], truth[part], self._pool, self._rivals)
                    for part in blocks(len(truth), 512)
                ]
            )
            starts[..., : self._first] = truth[:, None, : self._first]
        return find_modes(self._model, self._prior, design, data, starts, self._first)

    def _propose(self, modes: Modes, part: slice) -> tuple[Floats, Floats]:
        """(dataset, draw, coordinate) from the mixture over modes, and its log density."""
        first, sets = self._first, np.arange(part.start, part.stop) % len(self._offsets)
        offsets, shares = self._offsets[sets], modes.shares[part]
        alive = int((shares > 0).sum(axis=1).max())
        centres, roots = modes.latent[part, :alive], modes.root[part, :alive]
        log_scales = row_sums(np.log(np.diagonal(roots, axis1=-2, axis2=-1)))
        around = np.repeat(centres[:, :, None], offsets.shape[1], axis=2)
        around[..., first:] += offsets[:, None] @ np.linalg.inv(roots)
        if alive == 1:
            return around[:, 0], self._log_proposal[sets] + log_scales
        chosen = (self._choices[sets][:, None] > shares.cumsum(axis=1)[:, : alive - 1, None]).sum(axis=1)
        latent = np.take_along_axis(around, chosen[:, None, :, None], axis=1)
        densities = _log_proposal((latent - centres[:, :, None])[..., first:] @ roots) + log_scales[..., None]
        with np.errstate(divide="ignore"):
            return latent[:, 0], np.logaddexp.reduce(densities + np.log(shares[:, :alive, None]), axis=1)

    def _log_likelihood(self, design: Floats, data: Floats, part: slice, draws: Draws) -> tuple[Floats, Floats]:
        if isinstance(self._model, Simulator):
            return self._model.log_likelihood(design, data[part], draws, shared=False), np.empty(0)
        state = self._model.state(design, draws)
        by_dataset = state.reshape(len(state), part.stop - part.start, -1, len(design))
        return self._model.likelihood.log_likelihood(data[:, part, None], by_dataset), state
