"""What the benchmarks share. Import it first: it limits BLAS to one thread before NumPy loads."""

import json
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

ROOT = Path(__file__).resolve().parents[1]
PAPER_DESIGNS = ROOT / "analysis" / "published"
# Files that this project does not ship: see docs/architecture.md.
OUTSIDE = Path(os.environ.get("INSH_OUTSIDE_FILES", ROOT / "outside"))
ACE_DESIGNS = OUTSIDE / "designs"


def ace_design(study: str) -> Path | None:
    """acebayes' own design, which this project does not ship."""
    path = ACE_DESIGNS / f"{study}.ace.csv"
    return path if path.exists() else None


def extracted(commit: str, folder: Path) -> Path:
    """The folder, with the package as it was at that commit."""
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "insh_mpi"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def insh(*arguments: object, ranks: int = 1) -> tuple[str, float, float]:
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    return measured([*launcher, sys.executable, "-m", "insh_mpi", *arguments])


def measured(words: list[object]) -> tuple[str, float, float]:
    """The command's output, its seconds, and the peak memory of its largest process in MB."""
    command = list(map(str, words))
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 75):
        raise SystemExit(f"failed: {' '.join(command)}")
    return output, time.perf_counter() - started, usage.ru_maxrss / 1024


def insh_json(*arguments: object) -> object:
    return json.loads(insh(*arguments, "--json")[0])


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print_row(*("---" for _ in names))


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
