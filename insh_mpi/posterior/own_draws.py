"""Posteriors by importance sampling, each dataset with draws of its own around its posterior modes."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, blocks, row_sums
from ..goals.readout import Features
from ..kernels.pairs import Posteriors, summarise_logits
from ..model.prior import Draws
from ..problem.problem import Problem
from ..quasi_random import sobol
from .chart import Chart
from .modes import Modes, find_modes
from .ridges import straightest_chart
from .starts import Starts

_TAIL = 0.3  # proposals are sinh(_TAIL × normal) / _TAIL: near normal in the middle, heavier outside
_FAR = 1e15  # an offset whose square float32 still holds
_DISTINCT_SETS = 256
_FROM_THE_PRIOR = 0.06  # share of the draws, for a user's likelihood, which may be far from normal
_REFITS = 2
_GOOD_FIT = 0.8  # effective draws as a share of all
_BLOCK_VALUES = 2**16
_NOWHERE = -1e30  # a log density
_NEGLIGIBLE = -50.0  # a log density, relative to the largest

_Sample = tuple[Posteriors, Draws, Floats, Modes]  # with the log weights, (dataset, draw), and the proposal


def _log_proposal(offsets: Floats) -> Floats:
    """Of (dataset, coordinate, draw), up to the constant that it shares with the standard normal prior."""
    # Logs in float32 are several times as fast as arcsinh, and round a weight by less than 1e-4.
    scaled = np.minimum(np.abs(_TAIL * offsets), _FAR).astype(np.float32)
    root = np.sqrt(1 + scaled**2)
    return -(0.5 / _TAIL**2 * np.log(scaled + root) ** 2 + np.log(root)).sum(axis=1, dtype=float)


class OwnDraws:
    def __init__(
        self, problem: Problem, nuisance: bool, inner: int, mode_starts: int, sets: int, rng: np.random.Generator
    ) -> None:
        """With `nuisance`, the parameters of interest stay at their true values.

        `mode_starts` is the number of extra starts in the search for other modes.
        """
        self._model = problem.model
        self._prior = problem.prior
        self._first = self._prior.first_nuisance if nuisance else self._prior.discrete
        self._held = self._prior.kept_levels if nuisance else 0
        free = self._prior.size - self._first
        self._refits = inner >= 16 * free > 0 and mode_starts > 0
        self._starts = Starts(problem, self._first, self._held, mode_starts, rng)
        sets = min(sets, _DISTINCT_SETS)
        numbers = sobol(sets * inner, free + 1, rng).reshape(sets, inner, -1)
        self._choices = numbers[..., -1]
        self._offsets = np.sinh(_TAIL * special.ndtri(numbers[..., :-1])) / _TAIL
        self._log_proposal = _log_proposal(self._offsets.swapaxes(1, 2))

    def posteriors(self, design: Floats, data: Floats, truth: Draws | None, features: Features | None) -> Posteriors:
        assert truth is not None
        return Posteriors.joined([summary for summary, *_ in self._samples(design, data, truth, features)])

    def share(self, design: Floats, data: Floats, truth: Draws, part: int, parts: int) -> Posteriors:
        """One run of the datasets. `Posteriors.joined` puts the parts together. Its `means` are `_missed`."""
        rows = slice(part * len(truth) // parts, (part + 1) * len(truth) // parts)
        summary = self.posteriors(design, data[:, rows], truth[rows], None)
        summary.means = self._missed(design, data[:, rows], truth[rows])[:, None]
        return summary

    def _missed(self, design: Floats, data: Floats, truth: Draws) -> Floats:
        """The weight that the truth takes when it joins draws placed without knowing it, beyond its due.

        The truth is a draw from the posterior, so on average this is the share of the posterior that the draws miss.
        """
        chart = self._chart(design, truth)
        inner = self._offsets.shape[1]
        modes = self._modes(chart, design, data, truth.latent, True)
        points = chart.from_latent(truth.latent)
        shares = []
        heights = self._model.log_likelihood(design, data, truth, self._model.state(design, truth))[:, 0]
        heights += chart.log_density(points[:, self._first :])[0] + row_sums(truth.log_probabilities[:, self._held :])
        for part in self._blocks(design, truth):
            summary, _, _, fitted = self._sample(chart, design, data, part, modes[part], None)
            own = heights[part] - self._log_mixture(fitted, points[part, None])[:, 0] - np.log(inner)
            shares.append(special.expit(own - summary.log_evidence) - np.minimum(1.5 / summary.effective, 3 / inner))
        return np.concatenate(shares)

    def resampled(self, design: Floats, data: Floats, truth: Draws, count: int, rng: np.random.Generator) -> Floats:
        """(dataset, draw, latent coordinate): draws of equal weight from each posterior."""
        chosen = []
        for summary, draws, logits, _ in self._samples(design, data, truth, None):
            totals = np.exp(logits - summary.log_evidence[:, None]).cumsum(axis=1)
            levels = (np.arange(count) + rng.random((len(totals), 1))) / count * totals[:, -1:]
            picks = (totals[:, None] < levels[..., None]).sum(axis=-1)
            chosen.append(np.take_along_axis(draws.latent.reshape(*logits.shape, -1), picks[..., None], axis=1))
        return np.concatenate(chosen)

    def _samples(self, design: Floats, data: Floats, truth: Draws, features: Features | None) -> Iterator[_Sample]:
        chart = self._chart(design, truth)
        modes = self._modes(chart, design, data, truth.latent)
        for part in self._blocks(design, truth):
            yield self._sample(chart, design, data, part, modes[part], features)

    def _blocks(self, design: Floats, truth: Draws) -> Iterator[slice]:
        return blocks(len(truth), max(8, _BLOCK_VALUES // (self._offsets.shape[1] * len(design))))

    def _chart(self, design: Floats, truth: Draws) -> Chart:
        return straightest_chart(self._model, self._prior, design, truth.latent[:32], self._first)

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
                log_likelihood[failed] = -1e30
                values = None if values is None else np.nan_to_num(values)
            log_weights = log_prior - log_proposal - np.log(latent.shape[1])
            if self._held < self._prior.discrete:
                log_weights += row_sums(draws.log_probabilities[:, self._held :]).reshape(log_weights.shape)
            logits = log_likelihood + log_weights - excluded
            summary = summarise_logits(logits, log_prior - mean_log_prior - log_weights, values)
            if attempt == _REFITS or not self._refits or summary.effective.mean() > _GOOD_FIT * latent.shape[1]:
                break
            modes = modes.refitted(varied, np.exp(logits - summary.log_evidence[:, None]), chosen)
        return summary, draws, logits, modes

    def _modes(self, chart: Chart, design: Floats, data: Floats, truth: Floats, blind: bool = False) -> Modes:
        starts = chart.from_latent(self._starts.of(design, data, truth, blind))
        modes = find_modes(self._model, chart, design, data, starts, self._first)
        return modes if self._model.has_derivatives else modes.with_prior(_FROM_THE_PRIOR)

    def _propose(self, modes: Modes, sets: Ints) -> tuple[Floats, Floats, Ints]:
        """(dataset, draw, coordinate) from the mixture over modes, its log density, and each draw's mode."""
        offsets = self._offsets[sets]
        alive = modes.shares.shape[1]
        spreads = np.linalg.inv(modes.root)
        if alive == 1:
            latent = np.repeat(modes.latent, offsets.shape[1], axis=1)
            latent[..., self._first :] += offsets @ spreads[:, 0]
            log_scales = row_sums(np.log(np.diagonal(modes.root, axis1=-2, axis2=-1)))
            return latent, self._log_proposal[sets] + log_scales, np.zeros(offsets.shape[:2], int)
        chosen = (self._choices[sets][:, None] > modes.shares.cumsum(axis=1)[:, : alive - 1, None]).sum(axis=1)
        latent = np.take_along_axis(modes.latent, chosen[..., None], axis=1)
        for mode in range(alive):
            rows, draws = np.nonzero(chosen == mode)
            latent[rows, draws, self._first :] += (offsets @ spreads[:, mode])[rows, draws]
        return latent, self._log_mixture(modes, latent), chosen

    def _log_mixture(self, modes: Modes, points: Floats) -> Floats:
        """The proposal's density at (dataset, draw, coordinate)."""
        densities = np.full((modes.shares.shape[1], *points.shape[:2]), _NOWHERE)
        discrete = self._prior.discrete
        by_coordinate = np.ascontiguousarray(points.swapaxes(1, 2))
        for mode, density in enumerate(densities):
            rows = np.flatnonzero(modes.shares[:, mode])
            apart = by_coordinate[rows] - modes.latent[rows, mode, :, None]
            roots = modes.root[rows, mode]
            own = _log_proposal(roots.swapaxes(1, 2) @ apart[:, self._first :])
            own += (row_sums(np.log(np.einsum("nii->ni", roots))) + np.log(modes.shares[rows, mode]))[:, None]
            density[rows] = np.where(apart[:, :discrete].any(axis=1), _NOWHERE, own) if discrete else own
        peak = densities.max(axis=0)
        return peak + np.log(np.exp(np.maximum(densities - peak, _NEGLIGIBLE)).sum(axis=0))
