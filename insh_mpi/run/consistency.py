"""Whether two plans are the same: a history's and a new run's, or two ranks'."""

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..history.reader import History
from ..inputs.capture import captured_function
from ..problem.fingerprint import changed_functions, differing, fingerprint, function_keys, outputs_at
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from ..version import __version__
from .plan import Plan
from .world import OWN_COMM

UNTOUCHED = "It was left untouched. Choose another --out, or replace it with --overwrite."
_UNUSED = ("description", "presets")
_ORDERED_TABLES = ("prior", "random", "design.factors")
_MOST_LISTED = 5
_TRIAL_POINTS = 192
_TRIAL_DESIGNS = 64
_MOST_CHARACTERS = 200  # of two values that are both shown
_ROUNDING = 1e-9  # of settings that a script works out, on another kind of processor


class AnotherRunError(InputError):
    """The history that is to be resumed is not this plan's."""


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
        raise AnotherRunError(f"{history.path}: holds a different run: {_listed(changes)}. {UNTOUCHED}")


@dataclass(frozen=True)
class Held:
    """What one rank holds, small enough to send."""

    host: str
    study: dict[str, Any]
    search: dict[str, Any]  # and its seed, which only rank 0 uses
    digests: dict[str, str]  # of its files
    outputs: dict[str, list[float]]
    failures: dict[str, str]

    @staticmethod
    def of(problem: Problem, search: dict[str, Any]) -> "Held":
        """A costly model is not solved for this. The dispatcher compares its copies."""
        tables, files = problem.portable()
        digests = {name: hashlib.sha256(text.encode(errors="replace")).hexdigest() for name, text in files.items()}
        # Each node may have its copy of a file in a folder of its own.
        study = {
            key: _without_folders(x, digests) for key, x in json.loads(json.dumps(tables)).items() if key != "search"
        }
        keys = [key for key in function_keys(problem) if key != problem.model.key or not problem.model.is_costly]
        return Held(
            os.uname().nodename,
            study | {"the version of insh-mpi": __version__},
            search,
            {_without_folders(name, digests): digest for name, digest in digests.items()},
            *outputs_at(problem, _trial_designs(problem), keys),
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


def another_study(problem: Problem, who: str, differences: Sequence[str], count: int = 1) -> InputError:
    more = f" {count} ranks in all differ from rank 0." if count > 1 else ""
    return InputError(
        f"{problem.recipe.origin}: {who} holds another study than rank 0 on {os.uname().nodename}: "
        f"{_listed(differences)}.{more} Give every rank the same files and values. {OWN_COMM}"
    )


def other_values(key: str) -> str:
    return f"{key} returns other values, so something that it uses differs"


def check_same_on_all_ranks(problem: Problem, own: Held, others: Sequence[Held]) -> list[str]:
    """Refuses ranks whose scores could differ from rank 0's. Returns notes on differences that leave them alike."""
    faults = {rank: found for rank, held in enumerate(others, 1) if (found := _differences(problem, own, held))}
    if faults:
        rank = min(faults)
        raise another_study(problem, f"rank {rank} on {others[rank - 1].host}", faults[rank], len(faults))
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


def _differences(problem: Problem, own: Held, held: Held) -> list[str]:
    found = _changed_settings(held.study, own.study, "is {} there and {} on rank 0", "differs", _ROUNDING)
    # A script's function may name its rank, as for a scratch folder, so it is judged by its outputs.
    found += [f"{name} differs" for name in _changed_files(held.digests, own.digests) if not captured_function(name)]
    keys = [] if found else differing(own.outputs, held.outputs)
    repeatable = fingerprint(problem)["outputs"] if keys else ()
    return found or [held.failures.get(key) or other_values(key) for key in keys if key in repeatable]


@dataclass(frozen=True, eq=False)
class OutputsAt:
    """Of the model, as a job with one task a rank."""

    design: Floats

    def key(self) -> bytes:
        return b"outputs" + self.design.tobytes()

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        key = problem.model.key
        outputs, failures = outputs_at(problem, self.design[None], [key])
        return np.array(outputs[key]), failures.get(key, "")


def mixed_studies(problem: Problem, rank: int) -> InputError:
    return InputError(
        f"{problem.recipe.origin}: at the design found, {problem.model.key} returns other values on rank {rank} than "
        "on rank 0, so something that it uses differs, and the search mixed two studies. Give every rank the same "
        f"files and values, and start again with --overwrite. {OWN_COMM}"
    )
