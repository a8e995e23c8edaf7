"""Which processes work together. The only module that imports mpi4py."""

import re
import textwrap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .launcher import SERIAL, is_launched, launched_as, typed_under_srun, wants_serial

OWN_COMM = "For a different study on each rank or group, pass comm=, such as MPI.COMM_SELF or the result of Split."
_REASON_LENGTH = 600
_GET_MPI = (
    "On a laptop, run: pip install mpich. On a cluster, load the site's MPI first, as in: module load openmpi, "
    "or on a Cray: module load cray-mpich-abi."
)
# What srun needs, by a word in the library's own description.
_UNDER_SRUN = {
    "CRAY": "srun --mpi=cray_shasta",
    "Intel": "srun --mpi=pmi2, with I_MPI_PMI_LIBRARY set to the path of SLURM's libpmi2.so",
    "Open MPI": "srun --mpi=pmix",
    "": "srun --mpi=pmi2",
}


@dataclass(frozen=True)
class World:
    """By default, this process alone."""

    comm: Any = None
    rank: int = 0
    size: int = 1
    why_alone: str = ""  # a note, where the user may have expected more

    def private_copy(self) -> tuple[Any, Any]:
        """Collective: a communicator whose messages may pass 2 GB, and the request that must end before its use."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm).Idup()

    @property
    def allows_threads(self) -> bool:
        from mpi4py import MPI

        return MPI.Query_thread() == MPI.THREAD_MULTIPLE

    def on_every_rank(self, check: Callable[[], None], asked: str) -> None:
        """Collective. If `check` refuses on any rank, or they were `asked` for different things, all refuse."""
        problem = ""
        try:
            check()
        except InputError as error:
            problem = str(error)
        answers = self.comm.allgather((problem, asked)) if self.size > 1 else [(problem, asked)]
        for rank, (problem, theirs) in enumerate(answers):
            if problem:
                raise InputError(f"on rank {rank} but not on rank 0: {problem}" if rank else problem)
            if theirs != answers[0][1]:
                raise InputError(f"rank {rank} was asked for {theirs}, and rank 0 for {answers[0][1]}. {OWN_COMM}")


def join(comm: Any = None) -> World:
    """The user's communicator, or else all that the launcher started."""
    if comm is not None:
        return _given(comm)
    launched = launched_as()
    if wants_serial():
        return World()
    if typed_under_srun():
        why = f"Running on one process, because this shell is only one of srun's {launched.size} tasks. For all of "
        why += f"them, start the run by srun or mpirun from salloc or sbatch. {SERIAL}=1 hides this note."
        return World(why_alone=why if launched.size > 1 else "")
    inherited = f"If this is one process, which only inherited {launched.variable}={launched.size}, set {SERIAL}=1."
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        problem = f"MPI could not be loaded ({_reason(error)}). {_GET_MPI}"
        if launched.size > 1:
            raise InputError(f"{launched.size} processes were started, but {problem} {inherited}") from None
        return World(why_alone=f"Running on one process, because {problem} {SERIAL}=1 hides this note.")
    if MPI.COMM_WORLD.size == 1 and launched.size > 1:
        raise InputError(
            f"the environment says that {launched.size} processes were started, but each is rank 0 of 1. {inherited} "
            f"Otherwise the launcher does not match the MPI library ({MPI.get_vendor()[0]}). Use that library's own "
            f"mpiexec, or {srun_for(MPI.Get_library_version())}. In our batch scripts, INSH_SRUN_MPI sets --mpi. "
            "The mpich wheel hides a site's MPI: to use that, pip uninstall mpich."
        )
    return _given(MPI.COMM_WORLD)


def srun_for(library: str) -> str:
    return next(command for word, command in _UNDER_SRUN.items() if word in library)


def join_if_launched() -> World:
    """For a command that needs no MPI: the copies that a launcher itself started, if MPI lets them work together."""
    if is_launched() and launched_as().size > 1:
        with suppress(InputError):
            return join()
    return World()


def _given(comm: Any) -> World:
    if not hasattr(comm, "Idup") or not comm or comm.Is_inter():
        raise InputError(
            "comm must be an mpi4py communicator that holds this rank, such as MPI.COMM_WORLD.Split(group). "
            "A rank that Split left out, with COMM_NULL, should skip the call."
        )
    return World(comm, comm.rank, comm.size)


def _reason(error: Exception) -> str:
    """mpi4py lists every file that it tried. Those that exist but did not load say the most."""
    first, *tried = str(error).splitlines() or [type(error).__name__]
    telling = [line for line in tried if not re.search(r"libmpi[^/:]*: cannot open shared object file", line)]
    return textwrap.shorten("; ".join([first, *(telling or tried[:1])]), _REASON_LENGTH, placeholder=" ...")
