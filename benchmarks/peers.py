"""The peers that the kernels are timed against. Each returns seconds, or None where the peer is not installed."""

import shutil
import subprocess
import time

import numba
import numpy as np


def _pk_draws(count: int, times: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    ke, ka, volume = np.exp(rng.normal(np.log([0.1, 1, 20])[:, None, None], 0.05**0.5, (3, count, 1)))
    mean = 400 * ka / (volume * (ka - ke)) * (np.exp(-ke * times) - np.exp(-ka * times))
    return mean, 0.1 + 0.01 * mean**2


def numpy_pk(times: np.ndarray, samples: int) -> float:
    """float64, 32 rows at a time: a matrix product, then exp."""
    started, rng = time.perf_counter(), np.random.default_rng(0)
    mean, variance = _pk_draws(samples, times, rng)
    data = rng.normal(mean, np.sqrt(variance))
    own = -0.5 * ((data - mean) ** 2 / variance + np.log(variance)).sum(axis=1)
    mean, variance = _pk_draws(samples, times, rng)
    rows = np.column_stack([data, data**2, np.ones(samples), -own])
    offsets = -0.5 * (mean**2 / variance + np.log(variance)).sum(axis=1)
    columns = np.column_stack([mean / variance, -0.5 / variance, offsets, np.ones(samples)]).T.copy()
    block, evidence = np.empty((32, samples)), []
    for start in range(0, samples, 32):
        logits = np.matmul(rows[start : start + 32], columns, out=block[: samples - start])
        evidence.append(np.exp(logits, out=logits).mean(axis=1))
    assert 4.3 < -np.log(np.concatenate(evidence)).mean() < 4.8
    return time.perf_counter() - started


def acebayes(study: str, samples: int) -> float | None:
    points = study.split("-")[1]
    call = "utilcomp15sig(optdescomp15sig()" if study == "pk-15" else f"utillrsig(optdeslrsig({int(points)})"
    script = f"library(acebayes); cat(system.time({call}, {samples}))[['elapsed']])"
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return float(done.stdout) if done.returncode == 0 else None


def pyro_pk(times: np.ndarray, samples: int) -> float | None:
    try:
        import pyro
        import torch
        from pyro.contrib.oed.eig import nmc_eig
    except ImportError:
        return None
    torch.set_num_threads(1)

    def model(design: "torch.Tensor") -> None:
        with pyro.plate_stack("draws", design.shape[:-1]):
            prior = pyro.distributions.Normal(torch.tensor([0.1, 1, 20]).log(), 0.05**0.5).to_event(1)
            ke, ka, volume = pyro.sample("theta", prior).exp().unsqueeze(-1).unbind(-2)
            mean = 400 * ka / (volume * (ka - ke)) * ((-ke * design).exp() - (-ka * design).exp())
            pyro.sample("y", pyro.distributions.Normal(mean, (0.1 + 0.01 * mean**2).sqrt()).to_event(1))

    started = time.perf_counter()
    nmc_eig(model, torch.tensor(times, dtype=torch.float32), "y", "theta", N=samples, M=samples)
    return time.perf_counter() - started


def pyapprox_pk(times: np.ndarray, samples: int) -> float | None:
    """It takes constant noise only, so each time gets its mean variance. That leaves the work as it is."""
    try:
        from pyapprox.expdesign.likelihood import GaussianOEDInnerLoopLikelihood
        from pyapprox.expdesign.objective import KLOEDObjective
        from pyapprox.util.backends.numpy import NumpyBkd
    except ImportError:
        return None
    numba.set_num_threads(1)

    def gain(count: int) -> float:
        rng, backend = np.random.default_rng(0), NumpyBkd()
        (outer, variance), (inner, _) = (_pk_draws(count, times, rng) for _ in range(2))
        likelihood = GaussianOEDInnerLoopLikelihood(variance.mean(axis=0), backend)
        noise = rng.standard_normal((len(times), count))
        objective = KLOEDObjective(likelihood, outer.T.copy(), noise, inner.T.copy(), None, None, backend)
        return -objective(np.ones((len(times), 1))).item()

    gain(50)  # compiles
    started = time.perf_counter()
    assert 4 < gain(samples) < 5
    return time.perf_counter() - started


@numba.njit(fastmath=True)
def _double_loop(distinct: np.ndarray, simulations: np.ndarray, cells: np.ndarray, tolerance: float) -> np.ndarray:
    histograms = np.zeros((len(distinct), cells.max() + 1))
    for i in range(len(distinct)):
        for j in range(len(simulations)):
            distance = 0.0
            for k in range(distinct.shape[1]):
                distance += abs(distinct[i, k] - simulations[j, k])
            if distance < tolerance:
                histograms[i, cells[j]] += 1
    return histograms


def direct_abc(data: np.ndarray, cells: np.ndarray, tolerance: float) -> tuple[float, float]:
    """The utility and the seconds of a compiled double loop over distinct datasets and all simulations."""
    scaled = np.ascontiguousarray(data / data.std(axis=0, ddof=1))
    _double_loop(scaled[:2], scaled[:2], cells[:2], tolerance)
    started = time.perf_counter()
    distinct, repeats = np.unique(scaled, axis=0, return_counts=True)
    posteriors = _double_loop(distinct, scaled, cells, tolerance)
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    ratios = np.where(posteriors > 0, posteriors / (np.bincount(cells) / len(cells)), 1)
    return float(repeats @ (posteriors * np.log(ratios)).sum(axis=1) / len(cells)), time.perf_counter() - started
