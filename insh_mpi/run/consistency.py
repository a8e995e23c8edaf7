"""Whether two plans are the same: a history's and a new run's, or two ranks'."""

import hashlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..executor import Done
from ..history.reader import History
from ..inputs.capture import captured_function
from ..problem.fingerprint import changed_functions, differing, outputs_at
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from ..version import __version__
from .plan import Plan
from .world import OWN_COMM

UNTOUCHED = "It was left untouched. Choose another --out, or replace it with --overwrite."
_UNUSED = ("description", "presets")
_OF_RANK_0_ALONE = ("search", "seed")  # the other ranks only score
_ORDERED_TABLES = ("prior", "random", "design.factors")
_MOST_LISTED = 5
_TRIAL_POINTS = 192
_TRIAL_DESIGNS = 64
_MOST_CHARACTERS = 200  # of two values that are both shown
_ROUNDING = 1e-9  # of settings that a script works out, on another kind of processor


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{path}.{key}" if path else key)
    elif not path.startswith(_UNUSED):
        yield path, value


def _equal(first: Any, second: Any, rounding: float) -> bool:
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return all(_equal(*pair, rounding) for pair in zip(first, second, strict=True))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=rounding)
    return bool(first == second)


def _changed_settings(first: Any, second: Any, wording: str, vaguely: str, rounding: float = 0.0) -> list[str]:
    """`wording` takes the two values."""
    ones = dict(_flattened(first))
    others = dict(_flattened(second))
    changes = []
    for key in ones | others:
        one = ones.get(key, "not set")
        other = others.get(key, "not set")
        if not _equal(one, other, rounding):
            is_short = len(f"{one}{other}") < _MOST_CHARACTERS
            changes.append(f"{key} {wording.format(one, other) if is_short else vaguely}")
    return changes or [
        f"the entries of {table} are in another order"
        for table in _ORDERED_TABLES
        if _entries(ones, table) != _entries(others, table)
    ]


def _entries(keys: Mapping[str, Any], table: str) -> list[str]:
    return list(dict.fromkeys(key[len(table) + 1 :].split(".")[0] for key in keys if key.startswith(table)))


def _changed_files(first: Mapping[str, str], second: Mapping[str, str]) -> list[str]:
    return [name for name in {**first, **second} if first.get(name) != second.get(name)]


def _listed(items: Sequence[str]) -> str:
    more = f"; and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return "; ".join(items[:_MOST_LISTED]) + more


def check_same_run(history: History, plan: Plan) -> None:
    changes = _changed_settings(history.settings, plan.resolved, "was {} and is now {}", "has changed")
    changes += [f"{name} has changed" for name in _changed_files(history.files, plan.files)]
    if not changes and history.fingerprint:
        changed = changed_functions(plan.problem, history.fingerprint, random_too=True)
        changes = [f"{key} now returns other values, so something that it uses has changed" for key in changed]
    if changes:
        raise InputError(f"{history.path}: holds a different run: {_listed(changes)}. {UNTOUCHED}")


@dataclass(frozen=True)
class Held:
    """What one rank holds, small enough to send."""

    host: str
    study: dict[str, Any]
    search: dict[str, Any]
    digests: dict[str, str]  # of its files
    outputs: dict[str, list[float]]
    failures: dict[str, str]

    @staticmethod
    def of(plan: Plan) -> "Held":
        digests = {name: hashlib.sha256(text.encode(errors="replace")).hexdigest() for name, text in plan.files.items()}
        # Each node may have its copy of a file in a folder of its own.
        problem = {key: _without_folders(x, digests) for key, x in plan.resolved.items() if key not in _OF_RANK_0_ALONE}
        return Held(
            os.uname().nodename,
            problem | {"the version of insh-mpi": __version__},
            {key: plan.resolved[key] for key in _OF_RANK_0_ALONE},
            {_without_folders(name, digests): digest for name, digest in digests.items()},
            *outputs_at(plan.problem, _trial_designs(plan.problem)),
        )


def _trial_designs(problem: Problem) -> Floats:
    """Copies may differ in a small part of a factor's range, so a cheap model is tried at many points."""
    is_cheap = problem.model.has_derivatives and not problem.model.is_costly
    count = min(_TRIAL_POINTS // problem.space.points, _TRIAL_DESIGNS) if is_cheap else 0
    if count <= len(problem.probes):
        return problem.probes[: max(1, count)]
    return problem.space.random(count, stream(0, Purpose.CHECK, 36))


def _without_folders(value: Any, files: Mapping[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _without_folders(item, files) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item, files) for item in value]
    if isinstance(value, str) and PurePath(value).is_absolute() and {value, value.rpartition(":")[0]} & set(files):
        return PurePath(value).name
    return value


def check_same_on_all_ranks(plan: Plan, own: Held, others: Sequence[Held]) -> list[str]:
    """Refuses ranks whose scores could differ from rank 0's. Returns notes on differences that leave them alike."""
    faults = {rank: found for rank, held in enumerate(others, 1) if (found := _differences(plan, own, held))}
    if faults:
        rank = min(faults)
        count = len(faults)
        more = f" {count} ranks in all differ from rank 0." if count > 1 else ""
        raise InputError(
            f"{plan.problem.recipe.origin}: rank {rank} on {others[rank - 1].host} holds another study than rank 0 on "
            f"{own.host}: {_listed(faults[rank])}.{more} Give every rank the same files and values. {OWN_COMM}"
        )
    notes = {}
    for rank, held in reversed(list(enumerate(others, 1))):
        if unused := _changed_settings(held.search, own.search, "is {} there and {} on rank 0", "differs"):
            notes["search"] = f"Rank {rank} asked for another search: {_listed(unused)}. All follow rank 0. {OWN_COMM}"
        if code := _changed_files(held.digests, own.digests):
            keys = ", ".join(map(captured_function, code))
            notes["code"] = (
                f"The function for {keys} uses other values or code on rank {rank} than on rank 0. No trial showed a "
                f"difference in what it returns, so the run goes on, and is right only if there is none. {OWN_COMM}"
            )
    return list(notes.values())


def _differences(plan: Plan, own: Held, held: Held) -> list[str]:
    found = _changed_settings(held.study, own.study, "is {} there and {} on rank 0", "differs", _ROUNDING)
    # A script's function may name its rank, as for a scratch folder, so it is judged by its outputs.
    found += [f"{name} differs" for name in _changed_files(held.digests, own.digests) if not captured_function(name)]
    return found or [
        held.failures.get(key) or f"{key} returns other values, so something that it uses differs"
        for key in differing(own.outputs, held.outputs)
        if key in plan.fingerprint["outputs"]
    ]


@dataclass(frozen=True, eq=False)
class OutputsAt:
    """A job with one task a rank. A search seeks out any place where one rank's copy of a model promises more."""

    design: Floats
    function: str  # its key in the study

    def key(self) -> bytes:
        return repr(("outputs", self.function)).encode() + self.design.tobytes()

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        return np.array(outputs_at(problem, self.design[None])[0][self.function]), ""

    def check(self, origin: str, by_rank: Sequence[Done]) -> None:
        for rank, done in enumerate(by_rank):
            if differing({self.function: by_rank[0].values.tolist()}, {self.function: done.values.tolist()}):
                raise InputError(
                    f"{origin}: at the design found, {self.function} returns other values on rank {rank} than on rank "
                    "0, so something that it uses differs, and the search mixed two studies. Give every rank the same "
                    f"files and values, and start again with --overwrite. {OWN_COMM}"
                )
