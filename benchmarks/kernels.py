"""One utility on one core, against NumPy, acebayes, Pyro and PyApprox; and the memory it takes."""

import time

from common import PAPER_DESIGNS, hardware, insh, insh_json, print_header, print_row, verdict  # isort: skip

import numpy as np
import peers

from insh_mpi.estimators.abc.histogram import HISTOGRAMS
from insh_mpi.estimators.estimator import Scoring
from insh_mpi.problem.recipe import Recipe
from insh_mpi.study.reading import read_problem

# (study, B, times faster than acebayes, times faster than NumPy)
NESTED_TARGETS = [
    ("pk-15", 5000, 50, 3.2),
    ("pk-15", 20000, 50, 4),
    ("logistic-48", 20000, 15, 0),
    ("logistic-6", 20000, 200, 0),
]
ABC_TARGET = 30
MEMORY_TARGET_MB = 400


def nested_arguments(study: str, samples: int, repeats: int) -> list[object]:
    design = PAPER_DESIGNS / f"{study}.insh.csv"
    return ["evaluate", study, design, "--estimator", "nested", "--samples", samples, "--repeats", repeats]


def nested() -> None:
    print_header("study", "B", "ours, s", "peer", "peer, s", "ratio", "target")
    times = np.loadtxt(PAPER_DESIGNS / "pk-15.insh.csv", skiprows=1)
    for study, samples, over_acebayes, over_numpy in NESTED_TARGETS:
        # Best of three, taken in turns, because a shared machine's speed drifts.
        turns = [
            (
                insh_json(*nested_arguments(study, samples, 9))[0]["seconds"],
                peers.numpy_pk(times, samples) if over_numpy else 0,
            )
            for _ in range(3)
        ]
        ours, numpy_seconds = np.min(turns, axis=0).tolist()
        rivals = [("acebayes", peers.acebayes(study, samples), over_acebayes)]
        rivals += [("NumPy", numpy_seconds, over_numpy)] if over_numpy else []
        if samples == 5000:  # these hold every pair in memory
            rivals += [("Pyro", peers.pyro_pk(times, samples), 0), ("PyApprox", peers.pyapprox_pk(times, samples), 0)]
        for name, seconds, target in rivals:
            if seconds is None:
                print_row(study, samples, ours, name, "not installed", "", "")
            else:
                goal = f"{target}: {verdict(seconds / ours >= target)}" if target else ""
                print_row(study, samples, ours, name, seconds, seconds / ours, goal)


def abc() -> None:
    print_header("study", "ours, s", "double loop, s", "ratio", "difference, nats", "target")
    for name in ("death-4", "death-6", "death-8"):
        study = read_problem(Recipe.read(name))
        design = np.loadtxt(PAPER_DESIGNS / f"{name}.insh.csv", skiprows=1)[:, None]
        estimator = Scoring(HISTOGRAMS, 50_000).build(study, len(design), np.random.default_rng(1))
        timings = []
        for _ in range(6):
            started = time.perf_counter()
            utility = estimator.score(design).utility
            timings.append(time.perf_counter() - started)
        ours = float(np.median(timings[1:]))
        direct, seconds = peers.direct_abc(estimator.data(design)[0], estimator.cells, study.request.tolerance)
        met = seconds / ours >= ABC_TARGET and abs(utility - direct) < 1e-9
        print_row(name, ours, seconds, seconds / ours, abs(utility - direct), f"{ABC_TARGET}: {verdict(met)}")


def memory() -> None:
    sizes = (20_000, 40_000, 80_000)
    print_header("study", *(f"MB at B = {size:,}" for size in sizes), "target")
    for study in ("pk-15", "logistic-48"):
        peaks = [insh(*nested_arguments(study, size, 1))[2] for size in sizes]
        print_row(study, *peaks, f"{MEMORY_TARGET_MB}: {verdict(peaks[0] < MEMORY_TARGET_MB)}")


if __name__ == "__main__":
    print(hardware())
    memory()  # first, because a child's peak counts what its parent held
    nested()
    abc()
