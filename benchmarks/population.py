"""Population designs on 2 ranks, as whole commands, beside PopED where Rscript can load it."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import hardware, measured, print_header, print_row, verdict  # isort: skip

import numpy as np
from population_studies import STARTS, hierarchical_logistic, in_variances

import insh_mpi

POPED_A2 = {"time": [0.6591, *[5.777] * 4, 97.088, 97.1, 105.306]}
# The estimator, the least utility or a design to match, and the seconds allowed.
TARGETS = {
    "a2": ("first_order", 56.716, 6),
    "b": ("first_order", 40.767, 6),
    "c": ("first_order", 87.645, 10),
    "e": ("first_order", 56.703, 15),
    "d": ("first_order", STARTS["d"][1], 120),
    "a2-exact": ("auto", POPED_A2, 60),
    "blocks-12": ("auto", 2.600, 120),
    "blocks-24": ("auto", 3.612, 120),
    "blocks-48": ("auto", 4.676, 120),
}


def tables_of(name):
    problem, _, size = name.partition("-")
    tables = hierarchical_logistic(int(size)) if problem == "blocks" else STARTS[problem][0]
    return tables | {"utility": tables.get("utility", {}) | {"estimator": TARGETS[name][0]}}


def value_of(name, design):
    """On fresh draws, and in the peers' parameters where it is a log determinant."""
    tables = tables_of(name)
    return in_variances(tables, insh_mpi.evaluate(insh_mpi.Study(**tables), design, seed=1000).utility)


def poped_seconds(name):
    script = Path(__file__).with_name("poped.R")
    if name not in ("a2", "b") or not shutil.which("Rscript"):
        return "-"
    if subprocess.run(["Rscript", "-e", "library(PopED)"], capture_output=True, check=False).returncode:
        return "-"
    output, seconds, _ = measured(["Rscript", script, name])
    return f"{seconds:.0f} s, for {float(output.split()[-1]):.3f}"


def benchmark(name, seeds, folder):
    _, wanted, allowed = TARGETS[name]
    least, runs = wanted if isinstance(wanted, float) else value_of(name, wanted), []
    for seed in range(1, seeds + 1):
        out = Path(folder, f"{name}-{seed}.nc")
        seconds = measured(["mpirun", "-n", 2, sys.executable, __file__, name, "--search", out, "--seeds", seed])[1]
        result = insh_mpi.read_result(out)
        # A search's own figure is on fresh draws too. A design to match is valued on the same ones as ours.
        value = in_variances(tables_of(name), result.utility) if isinstance(wanted, float) else value_of(name, result)
        runs.append((value, seconds))
    values, seconds = np.array(runs).T
    met = int(((values >= least) & (seconds <= allowed)).sum())
    spread, times = f"{values.min():.4f} to {values.max():.4f}", f"{np.median(seconds):.1f}, {seconds.max():.1f}"
    print_row(
        name, f"{least:.3f}", spread, times, poped_seconds(name), f"{met} of {seeds}: {verdict(met >= 0.8 * seeds)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(TARGETS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--search", help="run one search into this file, with --seeds as its seed")
    arguments = parser.parse_args()
    if arguments.search:
        study = insh_mpi.Study(**tables_of(arguments.problems[0]))
        insh_mpi.find_design(study, seed=arguments.seeds, out=arguments.search, overwrite=True)
        sys.exit()
    os.environ["INSH_PROGRESS"] = "none"
    print(hardware())
    print_header("problem", "to reach", "least to most", "seconds: median, most", "PopED", "seeds on target")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.problems:
            benchmark(name, arguments.seeds, folder)
