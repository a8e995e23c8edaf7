"""Optimal Bayesian experimental design by the Induced Natural Selection Heuristic, on MPI.

The names in `__all__` here and in `insh_mpi.report` are public and keep working in later releases.
Every other module and name is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .errors import InputError, RunError
from .version import __version__

if TYPE_CHECKING:
    from .api import Study, evaluate, find_design, find_size, is_root, read_result
    from .assess.estimate import Estimate
    from .history.result import Result
    from .live.experiment import Experiment
    from .sizing.table import Sizes

__all__ = [
    "Estimate",
    "Experiment",
    "InputError",
    "Result",
    "RunError",
    "Sizes",
    "Study",
    "__version__",
    "evaluate",
    "find_design",
    "find_size",
    "is_root",
    "read_result",
]


def __getattr__(name: str) -> object:
    # Imported on demand, so that the command can limit BLAS threads before NumPy loads.
    if name not in __all__:
        raise AttributeError(f"module 'insh_mpi' has no attribute '{name}'")
    return getattr(import_module(".live.experiment" if name == "Experiment" else ".api", __name__), name)


def __dir__() -> list[str]:
    return __all__
