"""A whole default run on the two-compartment example, as an interpolated ODE and as its closed form."""

import re
import shutil
import tempfile
from pathlib import Path

from common import ROOT, hardware, insh, insh_json, print_header, print_row, verdict

TARGET = 3
CLOSED_FORM = """
import numpy as np

def concentration(time, clearance, central, flow, peripheral):
    back = flow / peripheral
    total = (clearance + flow) / central + back
    root = np.sqrt(total**2 - 4 * back * clearance / central)
    fast, slow = (total + root) / 2, (total - root) / 2
    result = 0
    for dose_time in (0, 12, 24):
        since = np.maximum(time - dose_time, 0)
        result += (time >= dose_time) * ((fast - back) * np.exp(-fast * since) + (back - slow) * np.exp(-slow * since))
    return result * 100 / (central * root)
"""

if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        ode = ROOT / "examples" / "two_compartment"
        closed = shutil.copytree(ode, Path(scratch, "closed"))
        (closed / "model.py").write_text(CLOSED_FORM)
        (closed / "study.toml").write_text(
            re.sub(r"(?m)^(interpolate|breaks) .*\n", "", (ode / "study.toml").read_text())
        )
        print_header("model", "seconds, seeds 1 to 3", "gain of seed 3's design, by the closed form")
        totals, run = [], Path(scratch, "run.nc")
        for name, study in (("closed form", closed), ("ODE", ode)):
            seconds = [
                insh("run", study, "--seed", seed, "--out", run, "--overwrite", ranks=2)[1] for seed in (1, 2, 3)
            ]
            totals.append(sum(seconds))
            print_row(
                name, ", ".join(f"{x:.1f}" for x in seconds), f"{insh_json('evaluate', closed, run)[0]['utility']:.4f}"
            )
        print(f"\nratio {totals[1] / totals[0]:.2f}, target {TARGET}: {verdict(totals[1] <= TARGET * totals[0])}")
