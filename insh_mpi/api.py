"""The Python interface. `insh_mpi` exports these names."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .assess.estimate import Estimate
from .defaults import DEFAULT_SEED, REPEATS
from .errors import InputError
from .history.reader import read_result
from .history.result import Result
from .run.analysis import analyse
from .run.dispatcher import Dispatcher
from .run.evaluation import evaluate_designs, read_design, study_to_evaluate
from .run.loading import Study, read_recipe
from .run.loop import Launch
from .run.observer import Observer
from .run.plan import Plan
from .run.stopping import Stop, parse_duration
from .run.world import join
from .sizing.budget import run_study
from .sizing.size_search import Question, SizeSearch
from .sizing.table import Sizes

__all__ = [
    "Estimate",
    "Result",
    "Sizes",
    "Study",
    "evaluate",
    "find_design",
    "find_size",
    "is_root",
    "read_result",
]


def find_design(
    study: Study | str | Path,
    *,
    seed: int | None = None,
    out: str | Path | None = None,
    preset: str | None = None,
    method: str | None = None,
    settings: Mapping[str, Any] | None = None,
    walltime: float | str | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Result:
    """Search for the best design, as `insh run` does. Under mpirun, call it on every rank: all get the result.

    `out` keeps the history, and resumes it if it is unfinished. `settings` are dotted study keys, as for `--set`.
    `walltime` is in seconds, or text such as "2:00:00". A run that it or a signal stops has `finished` false.
    `comm` is an mpi4py communicator whose ranks do this search, in place of all that were started.
    """
    seconds = parse_duration(walltime) if isinstance(walltime, str) else walltime
    launch = Launch(lambda _: None if out is None else Path(out), overwrite, seconds)

    def make_plan() -> Plan:
        return Plan(read_recipe(study), preset, method, settings or {}, seed)

    result = run_study(make_plan, launch, join(comm), Observer(), Stop())
    if result is None:
        raise KeyboardInterrupt("stopped before the first generation was complete")
    return result


def find_size(
    study: Study | str | Path,
    *,
    points: Sequence[int] | None = None,
    subjects: Sequence[int] | None = None,
    rse_percent: float | None = None,
    utility: float | None = None,
    power: float | None = None,
    parameters: Sequence[str] = (),
    seed: int | None = None,
    out: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Sizes:
    """Search at several sizes, as `insh size` does. Under mpirun, call it on every rank.

    Every size in a list is searched. A `range` is sampled, then narrowed down to the smallest that meets the target.
    `out` is a folder for the histories, the table and the figure. `comm` is as for `find_design`.
    """
    question = Question(study, points, subjects, rse_percent, utility, parameters, settings or {}, seed, power)
    sizes = SizeSearch(question, join(comm), Observer(), Stop()).run(None if out is None else Path(out), overwrite)
    if sizes is None:
        raise KeyboardInterrupt("stopped before every size was searched")
    return sizes


def evaluate(
    study: Study | str | Path,
    design: Any,
    *,
    estimator: str | None = None,
    samples: int | None = None,
    repeats: int = REPEATS,
    seed: int = DEFAULT_SEED,
    settings: Mapping[str, Any] | None = None,
    comm: Any = None,
) -> Estimate:
    """One design's utility. It is rows of numbers, columns by name, a Result, or the path of a CSV or a history.

    The calling process works alone, unless all ranks of `comm` call it with that communicator.
    """

    def work(dispatcher: Dispatcher) -> Estimate:
        return evaluate_designs(dispatcher, [read_design(dispatcher.problem, design)], repeats, [design])[0]

    read = partial(study_to_evaluate, study, estimator, samples, settings or {})
    return analyse(comm, read, work, seed, comm and f"{repeats} repeats of {getattr(design, 'design', design)}")


def is_root(comm: Any = None) -> bool:
    """True on rank 0, of `comm` if that is given, and without mpirun. Use it to print once."""
    if comm is not None:
        return join(comm).rank == 0
    try:
        return join().rank == 0
    except InputError:
        return True
