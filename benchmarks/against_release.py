"""Whole default commands on 2 ranks, in turns with those of an earlier commit, and the true gains of both."""

import argparse
import compileall
import os
import tempfile
from pathlib import Path

from common import ROOT, extracted, hardware, insh, print_header, print_row, verdict  # isort: skip

import numpy as np

import insh_mpi

FIRST_RELEASE = "cec3bc1"
TIMES_AS_FAST = {"death-1": 1.4, "death-4": 1.4, "death-8": 1.4, "pk-15": 1.4} | {
    f"logistic-{runs}": 2.0 for runs in (10, 24, 48)
}
JUDGING_REPEATS = 12  # on the same draws for every design


def timed(code: Path, study: str, seed: int, out: Path) -> float:
    os.environ["PYTHONPATH"] = str(code)
    return insh("run", study, "--seed", seed, "--out", out, "--overwrite", ranks=2)[1]


def compare(study: str, codes: list[Path], seeds: int) -> None:
    seconds, gains = np.empty((2, len(codes), seeds))
    for seed in range(seeds):
        for which, code in enumerate(codes):
            seconds[which, seed] = timed(code, study, seed + 1, Path("run.nc"))
            design = insh_mpi.read_result("run.nc").design
            gains[which, seed] = insh_mpi.evaluate(study, design, repeats=JUDGING_REPEATS, seed=1000).utility
    (then, now), digits = np.median(seconds, axis=1), 5 if gains.max() < 1 else 4
    spreads = (f"{row.min():.{digits}f} to {row.max():.{digits}f}" for row in gains)
    target = TIMES_AS_FAST.get(study, 1)
    print_row(study, then, now, then / now, f"{target}: {verdict(then / now >= target)}", *spreads)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(TIMES_AS_FAST))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--commit", default=FIRST_RELEASE)
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # so that neither version is imported from the current folder
        earlier = extracted(options.commit, Path(scratch, "earlier"))
        for code in (earlier, ROOT):  # compiled beforehand, as in an installation that has been used
            compileall.compile_dir(code / "insh_mpi", quiet=1)
            os.environ["PYTHONPATH"] = str(code)
            insh("evaluate", "logistic-6", ROOT / "analysis/published/logistic-6.insh.csv", "--repeats", 1)
        print_header("study", "then, s", "now, s", "times as fast", "target", "gain then", "gain now")
        for name in options.studies:
            compare(name, [earlier, ROOT], options.seeds)
