"""SIGKILL at random moments. The tests do a few; for many, run: python tests/kills.py 100"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np
from support import MPIRUN, PYTHON, contents, evaluations_in, insh, variables, wait_for

# Large designs and a trivial utility, so that writing takes a good share of the time.
STUDY = """
utility = { function = "model.py:utility", samples = 1 }
design = { points = 2000, factors = { x = { lower = 0, upper = 1 } } }
[search]
strategy = "paper"
initial = 40
generations = 25
keep = 4
offspring = 10
final_samples = 300
finalists = 4
"""
MODEL = "def utility(x, rng):\n    return x[:50].sum() + rng.normal()\n"


def rank_processes(launcher):
    """The process id of each rank that descends from the launcher."""
    parents = {}
    for status in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(status.parent.name)] = int(status.read_text().rpartition(")")[2].split()[1])
    family, ranks = [launcher], {}
    for process in family:
        family += [child for child, parent in parents.items() if parent == process]
        with suppress(OSError):
            for entry in Path(f"/proc/{process}/environ").read_bytes().split(b"\0"):
                if entry.startswith((b"PMI_RANK=", b"OMPI_COMM_WORLD_RANK=")):
                    ranks[int(entry.split(b"=")[1])] = process
    return ranks


def _await_moment(moment, path, process, rng, total):
    def reached(condition):
        while not condition() and process.poll() is None:
            pass  # a sleep would miss a write

    before = evaluations_in(path)
    wait_for(lambda: evaluations_in(path) > before or before == total or process.poll() is not None)
    if moment == "rescoring":
        wait_for(lambda: evaluations_in(path) == total or process.poll() is not None)
    if moment == "writing" and evaluations_in(path) < total:
        size = path.stat().st_size
        reached(lambda: path.stat().st_size > size or evaluations_in(path) == total)
    else:
        time.sleep(rng.uniform(0, 0.05))


def kill_and_resume(folder, kills, seed):
    """Counts the kills by what they interrupted. Fails if one harms the file, or if any ending differs."""
    rng, study, path = np.random.default_rng(seed), folder / "study.toml", folder / "run.nc"
    study.write_text(STUDY)
    (folder / "model.py").write_text(MODEL)
    insh("run", study, "--out", folder / "whole.nc")
    whole = variables(folder / "whole.nc", "design", "utility", "generation")
    total, tally = len(whole[1]), Counter()
    with netCDF4.Dataset(folder / "whole.nc") as history:
        header_size = int(history.record_offset)
    record_size = ((folder / "whole.nc").stat().st_size - header_size) // total
    while tally.total() < kills:
        moment = ("writing", "any", "writing", "any", "writing", "rescoring")[tally.total() % 6]
        victims = ([0], [1], [0, 1], [0], [0, 1])[tally.total() % 5]
        launch = [MPIRUN, "-n", "2", PYTHON, "-m", "insh_mpi", "run", study, "--out", path]
        process = subprocess.Popen(
            launch, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_for(lambda process=process: len(rank_processes(process.pid)) == 2 or process.poll() is not None)
        ranks = rank_processes(process.pid)
        _await_moment(moment, path, process, rng, total)
        committed = evaluations_in(path)
        for victim in victims:
            with suppress(ProcessLookupError, KeyError):
                os.kill(ranks[victim], signal.SIGKILL)
        process.wait(timeout=30)
        *kept, finished = variables(path, "design", "utility", "generation", "finished")
        count = len(kept[1])
        assert count >= committed
        assert count == total or whole[2][count] > whole[2][count - 1]
        assert all(np.array_equal(ours, theirs[:count]) for ours, theirs in zip(kept, whole, strict=True))
        torn = path.stat().st_size > header_size + count * record_size
        if not finished:
            tally["mid-write" if torn else "final rescoring" if count == total else "scoring or selecting"] += 1
        if count == total or tally.total() == kills:
            insh("run", study, "--out", path)
            assert contents(path) == contents(folder / "whole.nc")
            path.unlink()
    return tally


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(
            "Every file opened and resumed to the same end:", dict(kill_and_resume(Path(scratch), int(sys.argv[1]), 1))
        )
