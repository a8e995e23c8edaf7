"""Peak memory of an update by 100,000 earlier observations, and its answer against the normal limit."""

import json
import tempfile
from pathlib import Path

from common import hardware, insh, print_header, print_row, verdict  # isort: skip

import numpy as np
from scipy import optimize

TARGET_MB = 500
ROWS = 100_000
NOISE = 0.3
STUDY = f"""
model = {{ mean = "model.py:mean", family = "normal", additive_sd = {NOISE} }}
design = {{ points = 2, factors = {{ time = {{ lower = 0, upper = 8 }} }} }}
[prior]
start = {{ distribution = "lognormal", median = 2, log_sd = 0.3 }}
rate = {{ distribution = "lognormal", median = 0.3, log_sd = 0.4 }}
data = "data.csv"
"""
MODEL = "import numpy as np\ndef mean(time, start, rate): return start * np.exp(-rate * time)\n"


def curve(time: np.ndarray, start: float, rate: float) -> np.ndarray:
    return start * np.exp(-rate * time)


if __name__ == "__main__":
    print(hardware())
    rng = np.random.default_rng(1)
    times = rng.uniform(0, 8, ROWS)
    data = curve(times, 2.2, 0.4) + NOISE * rng.standard_normal(ROWS)
    means, covariance = optimize.curve_fit(curve, times, data, [2, 0.3], np.full(ROWS, NOISE), absolute_sigma=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.savetxt(folder / "data.csv", np.c_[times, data], "%.8g", ",", header="time,response", comments="")
        for name, text in {"study.toml": STUDY, "model.py": MODEL, "next.csv": "time\n0\n2.5\n"}.items():
            (folder / name).write_text(text)
        output, seconds, memory = insh("evaluate", folder, folder / "next.csv", "--repeats", 2, "--json")
    (found,) = json.loads(output)
    print(f"{ROWS:,} rows: {seconds:.0f} s and {memory:.0f} MB. Target {TARGET_MB} MB: {verdict(memory < TARGET_MB)}")
    print_header("parameter", "mean", "least squares", "sd", "least squares")
    for name, mean, sd in zip(("start", "rate"), means, np.diag(covariance) ** 0.5, strict=True):
        print_row(name, f"{found['means'][name]:.5f}", f"{mean:.5f}", found["sd_before"][name], float(sd))
    print(*found["warnings"], sep="\n")
