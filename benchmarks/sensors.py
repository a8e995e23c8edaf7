"""Choosing from a list: seven problems as whole commands on 2 ranks, each design valued by a script of its own.

The inputs and the true values come from scripts among the outside files, which do not use this package.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from common import OUTSIDE, hardware, insh, print_header, print_row, verdict  # isort: skip

import numpy as np

import insh_mpi

REFERENCES = OUTSIDE / "references"
sys.path.insert(0, str(REFERENCES))

MODELS = """
import numpy as np
import ref_plume as plume

def read(site, source):
    with open(__file__ + ".solves", "a") as log:
        log.write(".")
    return plume.READ[site.astype(int)] @ plume.LU.solve(source)

def point_source(site, xs, ys, q):
    return read(site, plume.blob(xs, ys, q))

def in_time(time, a, b, c):
    return a + b * time / 24 + c * np.exp(-time / 4)

def surface(x, y, beta):
    u, v = 2 * x - 1, 2 * y - 1
    return beta[0] + beta[1] * u + beta[2] * v + beta[3] * u * u + beta[4] * u * v + beta[5] * v * v
"""
SITES = 'design = { candidates = "sites.csv", points = 10, distinct = true }\n'
NORMAL = '{ distribution = "normal", mean = 0, sd = 1 }'
INSIDE = '{ distribution = "uniform", lower = 0.2, upper = 0.6 }'
STORED = """model = { ensemble = "runs.npz:obs", family = "normal", additive_sd = 0.5 }
prior = { draws = "runs.npz" }
design = { points = 10, distinct = true }
"""


class Case(NamedTuple):
    study: str
    truth: Callable[[np.ndarray], float]  # of the result's first column
    target: float
    stated_within: float
    most_solves: float = np.inf
    most_seconds: float = np.inf


def write_inputs(folder: Path) -> dict[str, Case]:
    import ref_correlated as correlated
    import ref_ensemble as ensemble
    import ref_plume as plume
    import ref_plume_ensemble

    (folder / "model.py").write_text(MODELS)
    sites = np.c_[np.arange(len(plume.SITES)), plume.SITES]
    np.savetxt(folder / "sites.csv", sites, "%d,%.4f,%.4f", header="site,x,y", comments="")
    np.save(folder / "covariance.npy", plume.field_cov())
    np.save(folder / "plumes.npy", ref_plume_ensemble.OBS)
    np.savez(folder / "runs.npz", **ensemble.make())
    of_field = plume.GREEN @ plume.field_cov() @ plume.GREEN.T / plume.SD_FIELD**2

    def of_source(rows: np.ndarray) -> float:
        return plume.source_gain([rows])[0].mean()

    def costly(function: str, sd: float) -> str:
        return (
            f'model = {{ mean = "model.py:{function}", vectorized = false, family = "normal", additive_sd = {sd} }}\n'
        )

    def with_noise(function: str, correlation: str) -> str:
        noise = f'family = "normal"\nadditive_sd = 0.3\ncorrelation = {correlation}\n'
        return f'[model]\nmean = "model.py:{function}"\n{noise}'

    source = (
        f'prior = {{ xs = {INSIDE}, ys = {INSIDE}, q = {{ distribution = "lognormal", median = 1, log_sd = 0.3 }} }}\n'
    )
    field = 'prior.source = { distribution = "normal", mean = 0, covariance = "covariance.npy" }\n'
    forecast = 'utility = { goal = "squared_error", interest = "forecast" }\n'
    plumes = 'model = { ensemble = "plumes.npy", family = "normal", additive_sd = 1 }\n'
    hours = f"prior = {{ a = {NORMAL}, b = {NORMAL}, c = {NORMAL} }}\n"
    hours += "design = { points = 6, factors.time = { lower = 0, upper = 24, step = 1 } }\n"
    hours += with_noise("in_time", f'{{ kernel = "exponential", over = ["time"], length = {-1 / np.log(0.8)} }}')
    space = SITES + 'prior.beta = { distribution = "normal", mean = [0, 0, 0, 0, 0, 0], sd = 1 }\n'
    space += with_noise("surface", '{ kernel = "matern32", over = ["x", "y"], length = 0.3, nugget_sd = 0.05 }')
    return {
        "source": Case(SITES + costly("point_source", 1) + source, of_source, 3.244, 0.05, most_solves=2048),
        "field": Case(
            SITES + costly("read", 0.02) + field, lambda x: plume.gaussian_gain(of_field, x), 22.3, 1e-3, 1200
        ),
        "ensemble": Case(STORED, ensemble.gain, 9.4, 0.2, most_seconds=10),
        "forecast": Case(STORED + forecast, lambda rows: -ensemble.variance(rows), -0.08, 0.008),
        "plumes": Case(SITES + plumes, of_source, 3.245, 0.1),
        "hours": Case(hours, correlated.time_gain, 3.675850, 1e-5),
        "space": Case(space, correlated.space_gain, 10.12, 1e-4),
    }


def measure(folder: Path, name: str, case: Case, seed: int) -> None:
    study = folder / f"{name}.toml"
    study.write_text(case.study)
    log = folder / "model.py.solves"
    log.write_text("")
    seconds = insh("run", study, "--seed", seed, "--out", out := study.with_suffix(".nc"), "--overwrite", ranks=2)[1]
    result = insh_mpi.read_result(out)
    solves = log.stat().st_size
    truth = case.truth(result.design[:, 0].astype(int))
    is_good = truth >= case.target and abs(result.utility - truth) <= case.stated_within
    is_met = is_good and solves <= case.most_solves and seconds <= case.most_seconds
    stated = f"{result.utility:.6g} ± {result.standard_error:.2g}"
    bound = result.efficiency_bound or ""
    print_row(name, seed, f"{truth:.7g}", stated, bound, result.converged, solves or "", seconds, verdict(is_met))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    os.environ["PYTHONPATH"] = os.pathsep.join([str(REFERENCES), os.environ.get("PYTHONPATH", "")])
    print(hardware())
    print_header("problem", "seed", "true", "stated", "efficiency bound", "converged", "solves", "seconds", "targets")
    with tempfile.TemporaryDirectory() as scratch:
        cases = write_inputs(Path(scratch))
        for name in options.names or cases:
            for seed in range(1, options.seeds + 1):
                measure(Path(scratch), name, cases[name], seed)
