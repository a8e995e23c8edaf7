"""Refusing a size that cannot fit in memory."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..estimators.estimator import Scoring
from ..problem.problem import Problem
from .launcher import number_in

_OWN = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")
_MEGABYTE = 2**20
_COMPILER_SPACE = 400 * _MEGABYTE  # addresses that numba takes when a kernel is first needed
_START_KEYS = ("initial", "chains", "restarts")
_COPIES_OF_A_START = 3  # as drawn, projected and sorted
_COPIES_OF_A_TABLE = 3  # as solved, joined and shared
_KEPT_COPIES = 2
_SURELY_FREE = 1e7
# Each limit on one process, with the figure in /proc that counts against it.
_ULIMITS = ((resource.RLIMIT_AS, "VmSize", "ulimit -v"), (resource.RLIMIT_DATA, "VmData", "ulimit -d"))


class Room(NamedTuple):
    """The bytes that one rank may still take, and what limits them."""

    free: float
    limit: str
    sharing: int = 1  # the ranks under that limit

    def beside_table(self, problem: Problem) -> "Room":
        """What is left by a table that the ranks of a host share."""
        table = problem.model.table_bytes()
        needed = _COPIES_OF_A_TABLE * table
        available = max(self.free * self.sharing, 0)
        if needed > max(available, _SURELY_FREE):
            problem.table.fail(
                "utility.samples",
                f"gives a table of {_shown(table)} of simulations, which needs about {_shown(needed)} on one host. "
                f"{_shown(available)} are available under {self.limit}. Lower it, or allow fewer times.",
            )
        return self._replace(free=self.free - _KEPT_COPIES * table / self.sharing)

    def check(self, problem: Problem, scoring: Scoring, points: int, key: str = "utility.samples") -> None:
        """`key` is the setting most likely to have asked for that size."""
        needed = scoring.memory(problem, points)
        if needed > self.free:
            raise InputError(
                f"{problem.table.where(key)}: scoring {points} points with {scoring} needs about {_shown(needed)} a "
                f"rank, and {_shown(max(self.free, 0))} are available under {self.limit}. "
                f"Lower {key} or utility.inner_samples, or give each rank more memory."
            )

    def check_starts(self, problem: Problem, settings: object) -> None:
        """A search draws all its first designs at once."""
        for key in _START_KEYS:
            count = getattr(settings, key, 0)
            needed = count * problem.probes[0].nbytes * _COPIES_OF_A_START
            if needed > max(self.free, _SURELY_FREE):
                problem.table.fail(
                    f"search.{key}",
                    f"is {count:,}, and so many designs need about {_shown(needed)}. "
                    f"{_shown(max(self.free, 0))} are available under {self.limit}. Lower it.",
                )


def _shown(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def room_left(ranks_here: int = 1) -> Room:
    """Under the tightest limit. The ranks on a host are taken to be alike."""
    used = _usage()
    host = os.uname().nodename
    shared = f", shared by {ranks_here} ranks" if ranks_here > 1 else ""
    rooms = [
        Room(size / ranks_here - used.get("RssAnon", 0), f"{name} ({_shown(size)} on {host}{shared})", ranks_here)
        for size, name in _shared_limits(ranks_here)
    ]
    if "numba" not in sys.modules and "VmSize" in used:
        used["VmSize"] += _COMPILER_SPACE
    for kind, figure, name in _ULIMITS:
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(Room(size - used.get(figure, 0), f"{name} ({_shown(size)})"))
    return min(rooms)


def _usage() -> dict[str, int]:
    with suppress(OSError):
        rows = [line.split() for line in (_OWN / "status").read_text(errors="replace").splitlines()]
        return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1:] == ["kB"]}
    return {}


def _shared_limits(ranks_here: int) -> Iterator[tuple[int, str]]:
    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine's memory"
    if granted := number_in("SLURM_MEM_PER_NODE"):  # 0 grants all
        yield granted * _MEGABYTE, "SLURM's --mem"
    elif granted := number_in("SLURM_MEM_PER_CPU"):
        cpus = number_in("SLURM_CPUS_ON_NODE") or ranks_here * (number_in("SLURM_CPUS_PER_TASK") or 1)
        yield granted * cpus * _MEGABYTE, "SLURM's --mem-per-cpu"
    for file in _cgroup_files():
        with suppress(OSError, ValueError):  # ValueError: "max"
            yield int(file.read_text()), "the cgroup's limit"


def _cgroup_files() -> Iterator[Path]:
    """Of this process's group and of all above it, in either version of cgroups."""
    with suppress(OSError, ValueError):
        for line in (_OWN / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"
