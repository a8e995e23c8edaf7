"""Costly curves in time, such as ODE solutions: solved once a draw on a fixed grid, then interpolated."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Floats, blocks
from ..design.factor import Factor
from ..inputs.table import Table
from ..seeds import Purpose, stream
from .emulator import fit_emulator
from .prior import Draws, Prior

TOLERANCE = 0.005  # the largest error allowed in time, in sds of the noise
_NODES = chebyshev.chebpts1(8)  # all inside the panel, so none falls on a jump
_CHECKS = np.array([-0.999, -0.7, -0.38, 0.0, 0.38, 0.7, 0.999])
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_MAX_HALVINGS = 12
_MAX_PANELS = 200
_CHECK_DRAWS = 48
_DRAWS_A_CALL = 1024

Solver = Callable[[Floats, Draws], list[Floats]]
NoiseSd = Callable[[Sequence[Floats], Draws], Floats]


def _weights(positions: Floats) -> Floats:
    """(position, node): how the values at the nodes combine at positions in [-1, 1]."""
    return np.cos(np.arccos(np.clip(positions, -1, 1))[:, None] * np.arange(len(_NODES))) @ _TO_COEFFICIENTS


def _spread(panels: Floats, positions: Floats) -> Floats:
    return panels.mean(axis=1, keepdims=True) + np.diff(panels) / 2 * positions


class Interpolation:
    def __init__(self, table: Table, prior: Prior, time: Factor, solve: Solver, noise_sd: NoiseSd) -> None:
        self._solve = solve
        breaks = table.numbers("breaks")
        # The breaks are nodes of their own, so a sample at a dose time gets what the model itself gives there.
        self._breaks = np.unique([time.lower, time.upper, *(x for x in breaks if time.lower < x < time.upper)])
        # Wider than the prior, because its rare draws make the sharpest curves.
        draws = prior.at(np.clip(stream(0, Purpose.CHECK).normal(0, 1.6, (_CHECK_DRAWS, prior.size)), -4, 4))
        self._panels = self._find_panels(table, draws, noise_sd)
        self._times = np.concatenate([_spread(self._panels, _NODES).ravel(), self._breaks])
        self._emulator = fit_emulator(prior, self._curves, lambda curves, at: noise_sd(list(curves), at))
        self.emulated = self._emulator is not None

    def _solve_at(self, times: Floats, draws: Draws) -> Floats:
        """(response, draw, time). The model is handed increasing times."""
        order = np.argsort(times)
        parts = [self._solve(times[order, None], draws[rows]) for rows in blocks(len(draws), _DRAWS_A_CALL)]
        return np.concatenate(parts, axis=1)[..., np.argsort(order)]

    def _curves(self, draws: Draws) -> Floats:
        return self._solve_at(self._times, draws)

    def _find_panels(self, table: Table, draws: Draws, noise_sd: NoiseSd) -> Floats:
        """Halve each panel until it predicts the model between its nodes."""
        done: list[Floats] = []
        panels = np.array(list(itertools.pairwise(self._breaks)))
        for _ in range(_MAX_HALVINGS):
            times = _spread(panels, np.concatenate([_NODES, _CHECKS]))
            solved = self._solve_at(times.ravel(), draws)
            shape = (-1, *times.shape)
            curves, sd = solved.reshape(shape), noise_sd(list(solved), draws).reshape(shape)
            errors = curves[..., : len(_NODES)] @ _weights(_CHECKS).T - curves[..., len(_NODES) :]
            good = np.abs(errors / sd[..., len(_NODES) :]).max(axis=(0, 2)) < TOLERANCE
            done.extend(panels[good])
            if good.all():
                return np.array(sorted(done, key=lambda panel: panel[0]))
            trouble = panels[~good]
            panels = np.array([half for a, b in trouble for half in ((a, (a + b) / 2), ((a + b) / 2, b))])
            if len(done) + len(panels) > _MAX_PANELS:
                break
        table.fail(
            "breaks",
            f"may lack a time near {trouble[0].mean():.4g}: the curve cannot be interpolated there to {TOLERANCE} "
            "noise sds. List every dose time, tighten the solver's tolerance, or set interpolate = false.",
        )

    def _matrix(self, times: Floats) -> Floats:
        """(grid time, wanted time)."""
        matrix = np.zeros((len(self._times), len(times)))
        panel = np.clip(np.searchsorted(self._panels[:, 0], times, side="right") - 1, 0, None)
        start, stop = self._panels[panel].T
        nodes = panel[:, None] * len(_NODES) + np.arange(len(_NODES))
        matrix[nodes, np.arange(len(times))[:, None]] = _weights(2 * (times - start) / (stop - start) - 1)
        on_break = self._breaks[:, None] == times
        matrix[:, on_break.any(axis=0)] = 0
        matrix[-len(self._breaks) :] = on_break
        return matrix

    def means(self, times: Floats, draws: Draws) -> Floats:
        """(response, draw, time)."""
        if self._emulator is not None:
            return self._emulator.predict(draws.latent, self._matrix(times))
        if draws.curves is None:
            draws.curves = self._curves(draws)
        return draws.curves @ self._matrix(times)
