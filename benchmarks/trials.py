"""The trials of trial_studies.py as whole commands on 2 ranks, beside PopED where it can search them."""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

from common import hardware, insh, insh_json, measured, print_header, print_row, verdict  # isort: skip

from trial_studies import TRIALS, study_text

IN_POPED = ("weights of children", "held doses", "held doses, whole hours", "a second cohort")
MOST_SECONDS = 10
TIMES_AS_FAST = 5
WITHIN = 0.01

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[name for name, trial in TRIALS.items() if trial.best is not None])
    names = parser.parse_args().names
    here = Path(__file__).resolve().parent
    os.environ["PYTHONPATH"] = os.pathsep.join([str(here), os.environ.get("PYTHONPATH", "")])
    print(hardware())
    print_header("trial", "ours", "best known", "seconds", "targets", "PopED", "seconds", "ratio")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            study = Path(scratch, "study.toml")
            study.write_text(study_text(name))
            seconds = insh("run", study, "--out", out := Path(scratch, "run.nc"), ranks=2)[1]
            utility = insh_json("show", out)["utility"]
        best = TRIALS[name].best
        row = [
            name,
            f"{utility:.4f}",
            f"{best:.4f}",
            seconds,
            verdict(utility > best - WITHIN and seconds < MOST_SECONDS),
        ]
        if name in IN_POPED and shutil.which("Rscript"):
            output, theirs, _ = measured(["Rscript", here / "poped_trials.R", name])
            ratio = theirs / seconds
            row += [f"{float(output.split()[-1]):.4f}", theirs, f"{ratio:.1f}: {verdict(ratio >= TIMES_AS_FAST)}"]
        print_row(*row)
