"""Scoring one local population design of an ODE, beside PopED. It needs the study's folder, and R with deSolve."""

import argparse
import json
import tempfile
from pathlib import Path

from common import OUTSIDE, hardware, insh, measured, print_header, print_row, verdict  # isort: skip

import costly_studies

MOST_SOLVES = 300

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=OUTSIDE / "faults/tmdd-evaluate-slow")
    folder = parser.parse_args().folder
    print(hardware())
    output, poped_seconds, _ = measured(["Rscript", Path(__file__).with_name("poped_tmdd.R"), folder / "d.csv"])
    utility, inside = map(float, output.split()[-2:])
    print_header("program", "log determinant", "solves", "seconds, whole command", "target")
    print_row("PopED", f"{utility:.3f}", "", f"{poped_seconds:.2f} ({inside:.2f} in evaluate.fim)", "")
    with tempfile.TemporaryDirectory() as scratch:
        costly_studies.write_studies(Path(scratch))
        insh("evaluate", costly_studies.counted_copy(folder, Path(scratch)), folder / "d.csv")
        solves, _ = costly_studies.take_log()
    for ranks in (1, 2):
        output, seconds, _ = insh("evaluate", folder, folder / "d.csv", "--json", ranks=ranks)
        target = verdict(solves <= MOST_SOLVES and seconds < poped_seconds)
        print_row(f"insh on {ranks}", f"{json.loads(output)[0]['utility']:.3f}", solves, seconds, target)
