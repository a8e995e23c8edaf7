"""Whole searches on generated studies whose truth is known: do the errors cover it, and is "converged" earned?"""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from common import ROOT, hardware, print_header, print_row, verdict  # isort: skip

import numpy as np

sys.path.insert(0, str(ROOT / "tests"))
import known_truth


def run(seed: int) -> tuple[str, known_truth.Outcome, float]:
    case = known_truth.make_case(seed)
    started = time.process_time()
    return case.label, known_truth.try_case(case, seed), time.process_time() - started


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    options = parser.parse_args()
    os.environ["INSH_PROGRESS"] = "none"
    print(hardware())
    print_header("seed", "study", "stated", "true", "short by", "converged", "seconds", "fault")
    seeds, outcomes = range(options.first, options.first + options.count), []
    with ProcessPoolExecutor() as pool:
        for seed, (label, x, seconds) in zip(seeds, pool.map(run, seeds), strict=True):
            faults = {"not covered": not x.covered, "WRONG": x.silently_wrong, "SHORT": x.falsely_converged}
            stated = f"{x.stated:.4f} ± {x.error:.2g}{' (warned)' * x.warned}"
            found = ", ".join(name for name, holds in faults.items() if holds)
            print_row(seed, label, stated, f"{x.true:.4f}", f"{x.shortfall:.4f}", x.converged, seconds, found)
            outcomes.append(x)
    covered, wrong, short, converged = (
        np.mean([getattr(x, name) for x in outcomes])
        for name in ("covered", "silently_wrong", "falsely_converged", "converged")
    )
    print_header("of the studies", "share", "target")
    print_row("the 95% interval covers the truth", f"{covered:.1%}", f"93%: {verdict(covered >= 0.93)}")
    print_row("off by 0.05 nats and 4 errors, without a warning", f"{wrong:.1%}", f"none: {verdict(not wrong)}")
    print_row("converged, and over 0.02 nats short", f"{short:.1%}", f"none: {verdict(not short)}")
    print_row("converged", f"{converged:.1%}", "")
