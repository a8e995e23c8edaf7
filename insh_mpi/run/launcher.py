"""What a launcher says it started, and whether that is meant for this process. Nothing here loads MPI.

A launcher's variables pass to every descendant of its tasks, such as a command typed into a shell under `srun --pty`.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

SERIAL = "INSH_SERIAL"
# SLURM_NTASKS is no use here: the batch shell has it too.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_CONNECTING = ("PMI_FD", "PMI_PORT", "PMI_ID", "PMIX_", "OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "I_MPI_PMI")
_SLURM = "slurmstepd"
_LAUNCHERS = (_SLURM, "hydra_pmi_proxy", "mpirun", "mpiexec", "orted", "orterun", "prted", "prterun")


class Launched(NamedTuple):
    rank: int = 0
    size: int = 1
    variable: str = ""  # that gave the size


class _Process(NamedTuple):
    name: str = ""
    parent: int = 0
    group: int = 0
    has_terminal: bool = False


def number_in(variable: str) -> int:
    """Of the environment; 0 unless it holds a whole number."""
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def wants_serial() -> bool:
    return os.environ.get(SERIAL, "").lower() not in ("", "0", "false", "no")


def launched_as() -> Launched:
    """This process's number and how many were started, if the variables are to be believed."""
    for rank, size in _VARIABLES:
        if number_in(size):
            return Launched(number_in(rank), number_in(size), size)
    return Launched()


def is_launched() -> bool:
    """Whether a launcher itself started this process, as opposed to a script that it started."""
    return not wants_serial() and _process(os.getppid()).name.startswith(_LAUNCHERS)


def is_a_spare_copy() -> bool:
    """Whether another was started before it, with the same command."""
    return launched_as().rank > 0 and is_launched()


@contextmanager
def launcher_hidden() -> Iterator[None]:
    """From the programs that a model starts. One that is linked with MPI would try to join this job, and die.

    The variables that only give the rank and the size stay, since a model may name its scratch folder by them.
    """
    names = [name for name in os.environ if name.startswith(_CONNECTING) and launched_as().variable]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def typed_under_srun() -> bool:
    """Whether the task is a shell on a terminal. Such a shell gives each command a process group of its own."""
    task = _process(number_in("SLURM_TASK_PID"))
    if not task.has_terminal or task.group == os.getpgrp():
        return False
    ancestor = _process(os.getppid())
    while ancestor.parent and not ancestor.name.startswith(_LAUNCHERS):
        ancestor = _process(ancestor.parent)
    return ancestor.name.startswith(_SLURM) or not ancestor.name.startswith(_LAUNCHERS)  # else mpirun was typed there


def _process(number: int) -> _Process:
    try:
        name, _, rest = Path(f"/proc/{number}/stat").read_text(errors="replace").partition("(")[2].rpartition(")")
        _, parent, group, _, terminal = rest.split()[:5]
    except (OSError, ValueError):
        return _Process()
    return _Process(name, int(parent), int(group), terminal != "0")
