"""The stiff cascade of costly_studies.py, made cheap enough to search without a stand-in.

Binding is taken to be at equilibrium, which removes the stiffness, and Runge–Kutta steps run over many draws at once.
"""

import numba
import numpy as np
from costly_studies import CASCADE

STEP = 0.2


@numba.njit(fastmath=True, error_model="numpy")
def _rates(y, k, out):
    for i in range(y.shape[1]):
        ligand, surface, first, second, third = y[0, i], y[1, i], y[2, i], y[3, i], y[4, i]
        half = (ligand + surface + k[1, i] / k[0, i]) / 2
        bound = half - np.sqrt(half * half - ligand * surface)
        out[0, i] = -k[2, i] * bound - k[4, i] * (ligand - bound)
        out[1, i] = -k[2, i] * bound + k[3, i] * (1 - surface)
        out[2, i] = k[6, i] * bound * (1 - first) / (1 + k[5, i] * third) - k[7, i] * first / (k[8, i] + first)
    for i in range(y.shape[1]):
        first, second, third = y[2, i], y[3, i], y[4, i]
        out[3, i] = k[9, i] * first * (1 - second) - k[10, i] * second / (k[11, i] + second)
        out[4, i] = k[12, i] * second * (1 - third) - k[13, i] * third / (k[14, i] + third)


@numba.njit(fastmath=True)
def _add(start, step, slope, out):
    start, slope, out = start.ravel(), slope.ravel(), out.ravel()
    for i in range(len(out)):
        out[i] = start[i] + step * slope[i]


@numba.njit(fastmath=True)
def _advance(y, k, step, out, slope, trial):
    _rates(y, k, slope)
    _add(y, step / 6, slope, out)
    for reach, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        _add(y, reach * step, slope, trial)
        _rates(trial, k, slope)
        _add(out, weight * step, slope, out)


@numba.njit
def _solve(times, k):
    y, steps, result = np.zeros((5, k.shape[1])), 0, np.empty((2, k.shape[1], len(times)))
    y[0], y[1] = 2, 1
    out, slope, trial = np.empty_like(y), np.empty_like(y), np.empty_like(y)
    for point, time in enumerate(times):
        while (steps + 1) * STEP <= time:
            _advance(y, k, STEP, out, slope, trial)
            y, out, steps = out, y, steps + 1
        _advance(y, k, time - steps * STEP, out, slope, trial)
        result[0, :, point], result[1, :, point] = out[2], out[4]
    return result


def cascade(time, **values):
    k = np.hstack([values[name] for name in CASCADE]).T
    parts = [_solve(time, k[:, start : start + 128].copy()) for start in range(0, k.shape[1], 128)]
    return tuple(np.concatenate(parts, axis=1))
