"""Efficiency on 16 and 64 ranks, measured with models that sleep, so that few cores can hold many ranks.

Efficiency is the cost of a one-rank run's solves, over the ranks times the wall time that this cost adds.
The wall time is the run's own, which leaves out the launcher's start.
"""

import argparse
import os
import tempfile
from pathlib import Path

from common import hardware, insh, insh_json, print_header, print_row, verdict  # isort: skip

import costly_studies

# The paper's search in full, on scores so small that computing them hides none of the sleeping.
PAPER = ("--preset", "paper", "--set", "utility.samples=50", "--set", "search.final_samples=200")
SMALL_SCORES = ("--set", "utility={samples=32, inner_samples=64}")
# Starting 64 ranks on few cores takes a minute, give or take 10 s, so their solves must add far more than that.
# (label, study, options, ranks, seconds a solve, target)
CASES = {
    "16": ("pk-15, one draw a call", "pk", SMALL_SCORES, 16, 0.5, 0.85),
    "64": ("pk-15, one draw a call", "pk", SMALL_SCORES, 64, 8.0, 0.80),
    "uneven": ("the same, solve times varying tenfold", "pk-uneven", SMALL_SCORES, 64, 8.0, 0.70),
    "paper": ("pk-15, paper preset", "pk-vectorized", PAPER, 64, 3e-5, 0.80),
}


def seconds_of(study: Path, options: tuple, ranks: int, cost: float) -> float:
    os.environ["SOLVE_COST"] = str(cost)
    insh("run", study, *options, "--out", out := study.with_suffix(".nc"), "--overwrite", ranks=ranks)
    return insh_json("show", out)["seconds"]


def measure(folder: Path, label: str, name: str, options: tuple, ranks: int, cost: float, target: float) -> None:
    study = folder / f"{name}.toml"
    costly_studies.take_log()
    seconds_of(study, options, 1, 0)
    solves, units = costly_studies.take_log()
    added = seconds_of(study, options, ranks, cost) - seconds_of(study, options, ranks, 0)
    efficiency = units * cost / (ranks * added)
    print_row(
        label, ranks, f"{solves:,}", cost, added, f"{efficiency:.0%}", f"{target:.0%}: {verdict(efficiency >= target)}"
    )


def effort(folder: Path) -> None:
    """What the effort that the batch scripts choose for 64 ranks buys. It is run on 2, which give the same result."""
    print_header("study", "seed", "gain at effort 1", "at 16", "core-seconds at 1", "at 16")
    for study, seed in (("pk-15", 1), ("logistic-6", 1)):
        results = []
        for level in (1, 16):
            out = folder / "effort.nc"
            insh("run", study, "--seed", seed, "--set", f"search.effort={level}", "--out", out, "--overwrite", ranks=2)
            results.append(insh_json("show", out))
        print_row(study, seed, *(f"{x['utility']:.4f}" for x in results), *(x["core_seconds"] for x in results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "effort"])
    chosen = parser.parse_args().cases
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        costly_studies.write_studies(Path(scratch))
        print_header("study", "ranks", "solves on 1 rank", "s a solve", "s added", "efficiency", "target")
        for case in chosen:
            effort(Path(scratch)) if case == "effort" else measure(Path(scratch), *CASES[case])
