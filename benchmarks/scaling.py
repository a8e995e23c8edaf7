"""The pk-15 paper run on 1 and 2 ranks, and efficiency on more, projected from measured costs."""

import argparse
import tempfile
from pathlib import Path

from common import hardware, insh, print_header, print_row, verdict  # isort: skip

import numpy as np

from insh_mpi.history.reader import History
from insh_mpi.run.parallel import deal, expected_costs

RANKS = (2, 64, 1024)


def projected_efficiency(path: Path, ranks: int, steady: bool = False) -> float:
    """Of the search's generations. Designs are dealt as in a real run, and each generation waits for its slowest rank.

    Rank 0's selection and writing stay serial. Start-up and the network's own time are left out.
    With `steady`, each design costs its generation's median, as PK's designs would on a machine without jitter.
    """
    with History(path) as history:
        seconds, phases = history["evaluation_seconds"].astype(float), history.generation_seconds()
        serial, parallel = phases[:, [0, 3]].sum(), 0.0
        seconds[0] = np.median(seconds[history.generations()[0]])  # the first design also loads the kernel
        for rows in history.generations():
            seconds[rows] = np.median(seconds[rows]) if steady else seconds[rows]
            parents = history["parent"][rows]
            costs = expected_costs(np.where(parents < 0, 0, seconds[parents]), history["refinement_steps"][rows])
            parallel += max(seconds[rows][share].sum() for share in deal(costs, ranks))
    return float((serial + seconds.sum()) / (ranks * (serial + parallel)))


def measured_efficiency(path: Path) -> tuple[float, float]:
    """The share of all ranks' time spent working, and the share of the wall time in which only rank 0 did."""
    with History(path) as history:
        phases, ranks = history.generation_seconds().sum(axis=0), history["ranks"][0]
    serial = phases[0] + phases[3]
    return float((serial / ranks + phases[1]) / phases.sum()), float(serial / phases.sum())


def main(folder: Path, others: list[Path]) -> None:
    runs = {ranks: folder / f"pk-15.paper-{ranks}.nc" for ranks in (1, 2)}
    seconds = {
        ranks: insh("run", "pk-15", "--preset", "paper", "--out", run, "--overwrite", ranks=ranks)[1]
        for ranks, run in runs.items()
    }
    speed_up, serial = seconds[1] / seconds[2], measured_efficiency(runs[1])[1]
    print_header("pk-15 paper run", "measured", "target")
    print_row("seconds on 1 and 2 ranks", f"{seconds[1]:.0f}, {seconds[2]:.0f}", "")
    print_row("speed-up", speed_up, f"1.8: {verdict(speed_up >= 1.8)}")
    print_row("rank 0's serial share on 1 rank", f"{serial:.2%}", f"0.5%: {verdict(serial < 0.005)}")
    print_row(
        "projected efficiency on 64",
        f"{(at_64 := projected_efficiency(runs[1], 64)):.0%}",
        f"80%: {verdict(at_64 >= 0.8)}",
    )
    print_row("the same without timing jitter", f"{projected_efficiency(runs[1], 64, steady=True):.0%}", "")
    defaults = {ranks: folder / f"pk-15.default-{ranks}.nc" for ranks in (1, 2)}
    for ranks, run in defaults.items():
        insh("run", "pk-15", "--out", run, "--overwrite", ranks=ranks)
    print_header("run", "measured on 2", *(f"projected on {ranks:,}" for ranks in RANKS))
    for source, on_two in [(runs[1], runs[2]), (defaults[1], defaults[2]), *((path, path) for path in others)]:
        with History(on_two) as history:
            measured = f"{measured_efficiency(on_two)[0]:.0%}" if (history["ranks"] == 2).all() else "-"
        print_row(source.name, measured, *(f"{projected_efficiency(source, ranks):.0%}" for ranks in RANKS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path, help="more histories to project from")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the histories")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        main(options.keep or Path(scratch), options.others)
