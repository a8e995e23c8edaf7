"""Hard studies from the outside files, on five seeds, beside their right values."""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor

from common import OUTSIDE, hardware, print_header, print_row  # isort: skip

import numpy as np

import insh_mpi

CASES = OUTSIDE / "cases"
# The right value and its own uncertainty: of a given design, or else of the best.
VALUES = {
    "rare-level": ("design.csv", 0.596, 0.0005),
    "two-sources": ("design.csv", 8.74, 0.02),
    "own-likelihood": ("design.csv", 11.91, 0.005),
    "two-models": (None, 0.594, 0.0005),
    "two-models/equal.toml": (None, 0.594, 0.0005),
    "curved-fit": (None, 3.99, 0.02),
    **{f"fits/{name}.toml": (None, 0.541, 0.0005) for name in ("warm", "weighted", "vec", "arviz", "psn")},
    "decades": (None, 4.478, 0.001),
    "compartment": (None, None, 0),
    "response-surface": (None, 33.509, 0.0005),
    "repeated-times": (None, 4.527, 0.001),
    "rare-failure": (None, 4.19, 0.005),
}
# The least true gain of the design found, and the study that tells it.
DESIGNS = {"oscillation": (3.9, "oscillation/likelihood.toml"), "baskets": (None, "baskets")}
COMPARTMENT = [0.229, 1.389, 18.42]


def run(name: str, seed: int) -> tuple[float, float, bool, float]:
    started, study = time.process_time(), CASES / name
    if name in DESIGNS:
        least, judge = DESIGNS[name]
        result = insh_mpi.find_design(study, seed=seed)
        seconds, value = time.process_time() - started, insh_mpi.evaluate(CASES / judge, result, seed=1000)
        least = least or insh_mpi.evaluate(CASES / judge, study / "better.csv", seed=1000).utility - 0.01
        return value.utility, value.standard_error, value.utility >= least, seconds
    design, right, doubt = VALUES[name]
    value = insh_mpi.evaluate(study, study / design, seed=seed) if design else insh_mpi.find_design(study, seed=seed)
    if right is None:
        holds = np.allclose(value.design.ravel(), COMPARTMENT, rtol=0.003)
    else:
        holds = abs(value.utility - right) <= 2.13 * np.hypot(value.standard_error, doubt)
    return value.utility, value.standard_error, bool(holds), time.process_time() - started


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*VALUES, *DESIGNS])
    names, seeds = parser.parse_args().cases, range(1, 6)
    os.environ["INSH_PROGRESS"] = "none"
    print(hardware())
    print_header("case", "least to most", "error", "right", "seeds right", "core-seconds")
    with ProcessPoolExecutor() as pool:
        runs = {name: [pool.submit(run, name, seed) for seed in seeds] for name in names}
        for name, futures in runs.items():
            values, errors, holds, seconds = np.array([future.result() for future in futures]).T
            right = VALUES[name][1] or COMPARTMENT if name in VALUES else f"at least {DESIGNS[name][0] or 'better.csv'}"
            spread = f"{values.min():.4f} to {values.max():.4f}"
            print_row(name, spread, errors.max(), str(right), f"{holds.sum():.0f} of {len(seeds)}", np.median(seconds))
