"""Whole default commands on 2 ranks at two commits, in turns, and the true utilities of the designs that they find."""

import argparse
import compileall
import os
import tempfile
from pathlib import Path

from common import ROOT, extracted, hardware, insh, print_header, print_row, verdict  # isort: skip

import costly_studies
import numpy as np

import insh_mpi

RELEASE = "f923320"
NO_SLOWER = 0.9  # as a ratio of speeds, which vary by that much between runs
# Each study with its settings, and how many times as fast as that release it is to be.
STUDIES = {
    "death-1": ("death-1", {}, NO_SLOWER),
    "death-4": ("death-4", {}, NO_SLOWER),
    "death-8": ("death-8", {}, NO_SLOWER),
    "pk-15": ("pk-15", {}, NO_SLOWER),
    "pk-15, squared error": ("pk-15", {"utility.goal": "squared_error", "design.points": 4}, NO_SLOWER),
    "pk-15, D-optimal": ("pk-15", {"utility.goal": "d_optimal"}, NO_SLOWER),
    "pk-15, one draw a call": ("pk.toml", {}, NO_SLOWER),
    "logistic-10": ("logistic-10", {}, NO_SLOWER),
    "logistic-24": ("logistic-24", {}, 2),
    "logistic-48": ("logistic-48", {}, 2),
    "warfarin": ("warfarin", {}, 4),
    "warfarin, first order": ("warfarin", {"utility.estimator": "first_order"}, NO_SLOWER),
}
JUDGING_REPEATS = 6  # on the same draws for every design


def use(code: Path) -> None:
    os.environ["PYTHONPATH"] = os.pathsep.join([str(code), str(Path(__file__).parent)])


def compare(name: str, codes: list[Path], seeds: int, has_target: bool) -> None:
    study, settings, target = STUDIES[name]
    options = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    seconds, gains = np.empty((2, len(codes), seeds))
    for seed in range(seeds):
        for which, code in enumerate(codes):
            use(code)
            arguments = ("run", study, *options, "--seed", seed + 1, "--out", "run.nc", "--overwrite")
            seconds[which, seed] = insh(*arguments, ranks=2)[1]
            design = insh_mpi.read_result("run.nc").design
            value = insh_mpi.evaluate(study, design, repeats=JUDGING_REPEATS, seed=1000, settings=settings)
            gains[which, seed] = value.utility
    then, now = np.median(seconds, axis=1)
    spreads = (f"{row.min():#.5g} to {row.max():#.5g}" for row in gains)
    print_row(name, then, now, then / now, f"{target}: {verdict(then / now >= target)}" if has_target else "", *spreads)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--then", default=RELEASE, help="the earlier commit")
    parser.add_argument("--now", help="the later commit; by default the checkout as it is")
    options = parser.parse_args()
    os.environ["INSH_PROGRESS"] = "none"
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # so that neither version is imported from the current folder
        costly_studies.write_studies(Path(scratch))
        codes = [extracted(options.then, Path(scratch, "then"))]
        codes.append(extracted(options.now, Path(scratch, "now")) if options.now else ROOT)
        for code in codes:  # compiled beforehand, as in an installation that has been used
            compileall.compile_dir(code / "insh_mpi", quiet=1)
            use(code)
            insh("evaluate", "logistic-6", ROOT / "analysis/published/logistic-6.insh.csv", "--repeats", 1)
        print_header("study", "then, s", "now, s", "times as fast", "target", "utility then", "utility now")
        for name in options.studies:
            compare(name, codes, options.seeds, options.then == RELEASE)
