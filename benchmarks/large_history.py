"""Peak memory in writing, resuming and plotting a history of the paper's logistic-48 size: 440,000 designs.

The scores use 2 draws each, which changes the time and not the file.
"""

import sys
import tempfile
from pathlib import Path

from common import ROOT, hardware, insh, insh_json, measured, print_header, print_row, verdict  # isort: skip

from netCDF4 import Dataset

TARGET_MB = 500

if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)
        path = folder / "large.nc"
        sizes = ("utility.samples=2", "search.final_samples=100", "search.final_repeats=2")
        run = ("run", "logistic-48", "--preset", "paper", *(f"--set={size}" for size in sizes), "--out", path)
        written = insh(*run, ranks=2)
        with Dataset(path) as history, path.open("r+b") as file:  # as if killed in the final rescoring
            file.seek(int(history.record_offset) - 4)
            file.write(bytes(4))
        steps = {
            "write": written,
            "resume": insh(*run, ranks=2),
            "plot": measured([sys.executable, ROOT / "analysis" / "convergence.py", path, "--out", folder / "figures"]),
        }
        print(f"{insh_json('show', path)['evaluations']:,} designs, {path.stat().st_size / 1e6:.0f} MB on disk")
        print_header("step", "seconds", "MB", "target")
        for step, (_, seconds, memory) in steps.items():
            print_row(step, seconds, round(memory), f"{TARGET_MB}: {verdict(memory < TARGET_MB)}")
