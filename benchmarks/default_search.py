"""The default search on 2 ranks: true gain and whole-command time for seeds 1 to 5, and at ten times the size."""

import argparse
import os
import tempfile
from pathlib import Path

from common import PAPER_DESIGNS, ace_design, hardware, insh, insh_json, print_header, print_row, verdict  # isort: skip

import numpy as np

import insh_mpi
from insh_mpi.history.reader import History
from insh_mpi.report.comparison_figures import leaders

# (gain to reach, seconds allowed)
TARGETS = {
    **{
        f"death-{n}": (gain, 15)
        for n, gain in {1: 0.1392, 2: 0.1709, 3: 0.1833, 4: 0.1895, 6: 0.1953, 8: 0.1978}.items()
    },
    "pk-15": (4.520, 15),
    "logistic-6": (2.000, 30),
    "logistic-10": (2.708, 30),
    "logistic-24": (4.018, 60),
    "logistic-48": (5.190, 60),
}
TENFOLD = {"pk-15": ("design.points=150", "design.factors.time.min_gap=0.025"), "logistic-48": ("design.points=480",)}


def true_gain(study: str, design: Path) -> float:
    return insh_mpi.evaluate(study, design, seed=1000).utility


def core_seconds_to_beat(study: str, run: Path, rival: Path) -> float:
    """When the run's best so far first beat the rival, on shared fresh draws."""
    with History(run) as history:
        seconds, designs = leaders(history)
    bar = insh_mpi.evaluate(study, rival, repeats=2).utility
    ahead = (
        spent
        for spent, design in zip(seconds, designs, strict=True)
        if insh_mpi.evaluate(study, design, repeats=2).utility > bar
    )
    return float(next(ahead, np.inf))


def usual_size(folder: Path, studies: list[str], seeds: int) -> None:
    print_header(
        "study",
        "true gain, least to most",
        "target",
        "reach it",
        "ACE's design",
        "seconds: median, most",
        "MB",
        "verdict",
    )
    for study in studies:
        (target, allowed), runs = TARGETS[study], [folder / f"{study}-{seed}.nc" for seed in range(1, seeds + 1)]
        _, seconds, memory = zip(
            *(insh("run", study, "--seed", k, "--out", run, ranks=2) for k, run in enumerate(runs, 1)), strict=True
        )
        gains, rival = np.array([true_gain(study, run) for run in runs]), ace_design(study)
        ace = true_gain(study, rival) if rival else -np.inf
        met = np.mean(gains >= target) >= 0.8 and gains.min() > ace and max(seconds) <= allowed
        digits = 5 if target < 1 else 4
        print_row(
            study,
            f"{gains.min():.{digits}f} to {gains.max():.{digits}f}",
            f"{target} in {allowed} s",
            f"{np.sum(gains >= target)} of {seeds}",
            f"{ace:.4f}" if rival else "-",
            f"{np.median(seconds):.1f}, {max(seconds):.1f}",
            round(max(memory)),
            verdict(met),
        )
    print_header("study", "core-seconds to a design better than ACE's (seed 1)")
    for study in filter(ace_design, studies):
        print_row(study, core_seconds_to_beat(study, folder / f"{study}-1.nc", ace_design(study)))


def cold_start(folder: Path) -> None:
    os.environ["INSH_CACHE_DIR"] = str(folder / "cache")
    print_header("evaluate logistic-6", "seconds")
    for state in ("first use, which compiles", "later use"):
        print_row(state, insh("evaluate", "logistic-6", PAPER_DESIGNS / "logistic-6.insh.csv")[1])


def tenfold(folder: Path) -> None:
    print_header("study", "settings", "gain", "seconds", "MB")
    for study, settings in TENFOLD.items():
        run = folder / f"{study}-tenfold.nc"
        _, seconds, memory = insh("run", study, *(f"--set={setting}" for setting in settings), "--out", run, ranks=2)
        result = insh_json("show", run)
        print_row(
            study,
            ", ".join(settings),
            f"{result['utility']:.4f} ± {result['standard_error']:.4f}",
            seconds,
            round(memory),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(TARGETS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the histories")
    parser.add_argument("--tenfold", action="store_true", help="measure the large sizes instead")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        runs = options.keep or Path(scratch)
        runs.mkdir(exist_ok=not options.keep)
        cold_start(Path(scratch))
        tenfold(runs) if options.tenfold else usual_size(runs, options.studies, options.seeds)
