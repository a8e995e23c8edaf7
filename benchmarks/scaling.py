"""Efficiency on 16 and 64 ranks, measured with models that sleep, so that few cores can hold many ranks.

Efficiency is the cost of a one-rank run's solves, over the ranks times the wall time that this cost adds.
The wall time is the run's own, which leaves out the launcher's start. That difference of two runs is noisy, so the
last column takes the time in which any rank was in a solve, within one run.
"""

import argparse
import heapq
import os
import tempfile
from pathlib import Path

from common import ROOT, hardware, insh, insh_json, print_header, print_row, verdict  # isort: skip

import costly_studies
import numpy as np

import insh_mpi
from insh_mpi.history.reader import History

# The paper's search in full, on scores so small that computing them hides none of the sleeping.
PAPER = ("--preset", "paper", "--set", "utility.samples=50", "--set", "search.final_samples=200")
SMALL_SCORES = ("--set", "utility={samples=32, inner_samples=64}")
# Starting 64 ranks on few cores takes a minute, give or take 10 s, so their solves must add far more than that.
# (label, study, options, ranks, seconds a solve, target)
CASES = {
    "16": ("pk-15, one draw a call", "pk", SMALL_SCORES, 16, 0.5, 0.85),
    "64": ("pk-15, one draw a call", "pk", SMALL_SCORES, 64, 8.0, 0.90),
    "uneven": ("the same, solve times varying tenfold", "pk-uneven", SMALL_SCORES, 64, 8.0, 0.80),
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
    added = seconds_of(study, options, ranks, cost)
    solving = costly_studies.seconds_solving(cost)
    added -= seconds_of(study, options, ranks, 0)
    efficiency = units * cost / (ranks * added)
    verdicts = f"{efficiency:.0%}", f"{target:.0%}: {verdict(efficiency >= target)}"
    print_row(label, ranks, f"{solves:,}", cost, added, *verdicts, f"{units * cost / (ranks * solving):.0%}")


def evaluating(folder: Path, ranks: int = 8, cost: float = 0.4) -> None:
    """Here the whole command counts, with its start."""
    design = ROOT / "analysis/published/pk-15.insh.csv"
    costly_studies.take_log()
    os.environ["SOLVE_COST"] = "0"
    insh("evaluate", folder / "pk.toml", design)
    solves, units = costly_studies.take_log()
    os.environ["SOLVE_COST"] = str(cost)
    seconds = insh("evaluate", folder / "pk.toml", design, ranks=ranks)[1]
    efficiency = units * cost / (ranks * seconds)
    print_row(
        "evaluate", ranks, f"{solves:,}", cost, seconds, f"{efficiency:.0%}", f"70%: {verdict(efficiency >= 0.7)}"
    )


def projected_seconds(result: insh_mpi.Result, ranks: int) -> float:
    """Of the search: each generation's measured scores, dealt to so many ranks."""
    with History(result.path) as history:
        generations = [history["evaluation_seconds"][rows] for rows in history.generations()]
    total = 0.0
    for scores in generations:
        loads = [0.0] * ranks
        for seconds in np.sort(scores)[::-1]:
            heapq.heapreplace(loads, loads[0] + seconds)
        total += max(loads)
    return total


def filling(folder: Path, study: str, ranks: int) -> None:
    """What --fill-ranks buys. Its settings are run on 2 ranks, which give the same result."""
    print_header(study, "stated", "true gain", "generations", f"projected seconds of the search on {ranks} ranks")
    for label, effort in (("without", 1), (f"--fill-ranks on {ranks}", ranks / 4)):
        out = folder / "effort.nc"
        insh("run", study, "--set", f"search={{effort={effort}, persistence=1}}", "--out", out, "--overwrite", ranks=2)
        result = insh_mpi.read_result(out)
        true = insh_mpi.evaluate(study, result, seed=1000).utility
        stated = f"{result.utility:.4f} ± {result.standard_error:.4f}"
        print_row(label, stated, f"{true:.4f}", result.generations, projected_seconds(result, ranks))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "evaluate"])
    parser.add_argument("--fill", metavar="STUDY", help="in their place: what --fill-ranks buys on this study")
    parser.add_argument("--ranks", type=int, default=64, help="for --fill")
    options = parser.parse_args()
    os.environ["INSH_PROGRESS"] = "none"
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        if options.fill:
            filling(Path(scratch), options.fill, options.ranks)
        else:
            costly_studies.write_studies(Path(scratch))
            print_header(
                "study", "ranks", "solves on 1 rank", "s a solve", "s added", "efficiency", "target", "while solving"
            )
            for case in options.cases:
                evaluating(Path(scratch)) if case == "evaluate" else measure(Path(scratch), *CASES[case])
