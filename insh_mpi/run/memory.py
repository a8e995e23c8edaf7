"""Refusing a size that cannot fit in memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..study.study import CheckedStudy
from ..utility.estimator import Scoring


def check_memory(study: CheckedStudy, scoring: Scoring, points: int, ranks_here: int = 1) -> None:
    needed = ranks_here * scoring.estimator.memory(study, scoring, points)
    if needed > (available := available_memory()):
        raise InputError(
            f"{study.table.where('utility.samples')}: scoring {points} points with {scoring} needs about "
            f"{needed / 1e9:.1f} GB on this machine, which has {available / 1e9:.1f} GB available. "
            "Lower utility.samples, utility.inner_samples or the number of ranks."
        )


def available_memory() -> float:
    """The least of the machine's memory, the container's limit and SLURM's grant."""
    limits = [math.inf, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    return min(limits)
