"""Studies at the stated limits, on 2 ranks: what each run says it will cost, and whether it ends in the time given."""

import argparse
import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import hardware, print_header, print_row  # isort: skip

MODEL = """
import numpy as np

def series(x, beta):
    return beta[..., 0].T @ np.cos(np.pi * np.arange(len(beta))[:, None] * x)

def bumps(x, beta):
    return np.exp(beta[..., 0].T) @ np.exp(-0.5 * (len(beta) * x - np.arange(len(beta))[:, None]) ** 2)

def plane(beta, **factors):
    return beta[..., 0].T @ np.array([factors[f"x{k}"] for k in range(len(beta))])

def decay(x, beta):
    return np.exp(beta[0] - np.exp(beta[1]) * x)

def quadratic(x, y, z, beta):
    return beta[..., 0].T @ np.array([1 + 0 * x, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])
"""


def study(
    mean: str, parameters: int, design: str, factors: str = "x = { lower = 0, upper = 1 }", more: str = ""
) -> str:
    return f"""
model = {{ mean = "model.py:{mean}", family = "normal", additive_sd = 0.5 }}
prior.beta = {{ distribution = "normal", mean = 0, sd = {[0.5] * parameters} }}
design = {{ {design}, factors = {{ {factors} }} }}
{more}
"""


MANY_FACTORS = ", ".join(f"x{k} = {{ lower = -1, upper = 1 }}" for k in range(100))
STUDIES = {
    "100 parameters and 100 points, linear": study("series", 100, "points = 100"),
    "the same, not linear": study("bumps", 100, "points = 100"),
    "the same, linear in 100 factors": study("plane", 100, "points = 100", MANY_FACTORS),
    "100 parameters and 2,000 points, linear": study("series", 100, "points = 2000"),
    "2 parameters and 2,000 points": study("decay", 2, "points = 2000"),
    "a million levels": study("decay", 2, "points = 5", "x = { lower = 0, upper = 9.99999, step = 0.00001 }"),
    "a million subjects": study("decay", 2, "points = 3, subjects = 1000000"),
    "10 million samples": study("decay", 2, "points = 3", more="utility.samples = 10000000"),
    "24 of a million rows": study("quadratic", 10, 'points = 24, candidates = "rows.csv"', factors=""),
}


def write_rows(path: Path) -> None:
    levels = [f"{k / 49.5 - 1:.4f}" for k in range(100)]
    with path.open("w") as file:
        file.write("name,x,y,z\n")
        for number, point in enumerate(itertools.product(levels, repeat=3)):
            file.write(f"run-{number},{','.join(point)}\n")


def measure(folder: Path, name: str, seconds: int) -> None:
    (folder / "study.toml").write_text(STUDIES[name])
    command = ["mpirun", "-n", "2", sys.executable, "-m", "insh_mpi", "run", "study.toml", "--overwrite"]
    started, forecast, first = time.monotonic(), "none", "not yet"
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "--walltime", f"{seconds}s"], cwd=folder, text=True, **pipes) as process:
        for line in process.stderr:
            now = f"{time.monotonic() - started:.0f} s"
            if told := re.search(r"expect roughly (.*) on 2 ranks", line):
                forecast = f"{told[1]}, said after {now}"
            if "generation 1:" in line:
                first = now
        _, status, usage = os.wait4(process.pid, 0)
    ending = {0: "finished in", 75: "stopped at"}.get(os.waitstatus_to_exitcode(status), "FAILED at")
    print_row(name, forecast, first, f"{ending} {time.monotonic() - started:.0f} s", round(usage.ru_maxrss / 1024))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=40, help="after which a run is stopped")
    options = parser.parse_args()
    print(hardware())
    print_header("study", "its forecast", "first generation", "end", "MB a rank")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "model.py").write_text(MODEL)
        write_rows(Path(scratch, "rows.csv"))
        for title in STUDIES:
            measure(Path(scratch), title, options.seconds)
