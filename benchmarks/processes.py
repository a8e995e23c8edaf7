"""Stochastic processes: searches on reactions, bounds without a likelihood, and searches on bare simulators."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from common import hardware, measured, print_header, print_row, verdict  # isort: skip

from process_studies import BOUNDS, EXACT, SEARCHES

import insh_mpi

PARTS = ("exact", "bounds", "searches")


def searched(table, name, seed):
    """The result, and the whole command's seconds on 2 ranks."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run.nc")
        _, seconds, _ = measured(["mpirun", "-n", 2, sys.executable, __file__, "--search", table, name, seed, out])
        return insh_mpi.read_result(out), seconds


def exact(names, seed):
    print_header("study", "best gain", "stated", "the design's true gain", "seconds", "gains", "time")
    for name, known in EXACT.items():
        if not names or name in names:
            result, seconds = searched("exact", name, seed)
            true = insh_mpi.evaluate(known.study(), result, seed=1000, samples=4096).utility
            is_right = max(abs(result.utility - known.gain), known.gain - true) <= known.tolerance
            stated = f"{result.utility:.4f} ± {result.standard_error:.4f}"
            verdicts = verdict(is_right), verdict(seconds <= known.seconds)
            print_row(name, f"{known.gain}", stated, f"{true:.4f}", f"{seconds:.1f}", *verdicts)


def bounds(names, seed):
    print_header("study", "bound", "seconds to simulate and fit", "target")
    for name, known in BOUNDS.items():
        if not names or name in names:
            value = insh_mpi.evaluate(known.study(), known.design, seed=seed)
            target = f"{known.gain}: {verdict(value.utility >= known.gain)}"
            print_row(name, f"{value.utility:.3f} ± {value.standard_error:.3f}", f"{value.seconds:.1f}", target)


def searches(names, seed):
    print_header("study", "stated", "the design's true gain", "seconds", "target")
    for name, (_, twin, target) in SEARCHES.items():
        if not names or name in names:
            result, seconds = searched("searches", name, seed)
            true = insh_mpi.evaluate(twin(), result, settings={"design.factors.time.min_gap": 0}).utility
            stated = f"{result.utility:.3f} ± {result.standard_error:.3f}"
            print_row(name, stated, f"{true:.4f}", f"{seconds:.0f}", f"{target}: {verdict(true >= target)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--study", action="append", help="only this one")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--search", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    os.environ["INSH_PROGRESS"] = "none"
    if options.search:
        table, name, seed, out = options.search
        insh_mpi.find_design({"exact": EXACT, "searches": SEARCHES}[table][name][0](), seed=int(seed), out=out)
        sys.exit()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    print(hardware())
    for part in options.parts:
        {"exact": exact, "bounds": bounds, "searches": searches}[part](options.study, options.seed)
