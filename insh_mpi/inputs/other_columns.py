"""Columns that are not read, but say that the rows mean something else than we would take them for."""

import re
from collections.abc import Mapping, Sequence

from ..errors import InputError
from .records import as_number, is_number

Columns = Mapping[str, Sequence[str]]

SUBJECT_COUNTS = re.compile(
    r"((n|no|num|number)[\W_]*(of[\W_]*)?(subj|patient|participant|animal)\w*)|subjects|(group|arm|sample)[\W_]*size",
    re.IGNORECASE,
)
_COUNTS = re.compile(rf"{SUBJECT_COUNTS.pattern}|n|subject|count|patients|participants|replicates|reps", re.IGNORECASE)
_SUBJECT_IDS = re.compile(r"id|(u?subj(ect)?|patient)[\W_]*(id)?", re.IGNORECASE)


def _numbers(cells: Sequence[str]) -> list[float]:
    """0 for any other cell, as NONMEM reads its dot."""
    return [as_number(x) if is_number(x) else 0.0 for x in cells]


def refuse_events(columns: Columns, places: Sequence[str], is_planned: bool) -> None:
    """A NONMEM dataset has rows for doses and other events among its observations."""
    by_name = {
        name.upper(): _numbers(cells) for name, cells in columns.items() if name.upper() in ("EVID", "AMT", "MDV")
    }
    if all(by_name.get("AMT", ())):  # on every row, it only says what dose was given
        by_name.pop("AMT", None)
    if "EVID" in by_name and is_planned:  # MDV then only says that a sample has no value yet
        by_name.pop("MDV", None)
    for name, values in by_name.items():
        for place, value in zip(places, values, strict=True):
            if value:
                raise InputError(
                    f"{place} has {name} = {value:g}, which in a NONMEM dataset marks a dose or another row that is "
                    f"no observation. Remove such rows or, if they are observations, the column {name}."
                )


def refuse_counts(columns: Columns, subjects: Sequence[float], origin: str) -> None:
    """`subjects` are those that each row is taken to have."""
    for name, cells in columns.items():
        numbers = _numbers(cells)
        if not _COUNTS.fullmatch(name) or not all(numbers) or numbers == list(subjects):
            continue
        is_numbering = sorted(numbers) == list(range(1, len(cells) + 1)) or (
            name.lower() == "subject" and set(numbers) == {1}
        )
        if SUBJECT_COUNTS.fullmatch(name) or not is_numbering:
            raise InputError(
                f"{origin}: has a column '{name}', which would be passed over. If it gives each arm's number of "
                "subjects, call it subjects, in a study with design.arms. Otherwise remove it."
            )


def refuse_several_subjects(columns: Columns, arms: Sequence[float], origin: str) -> None:
    """A name that no two rows share is a sample's, not a subject's."""
    for name, cells in columns.items():
        schedules = {(arm, cell) for arm, cell in zip(arms, cells, strict=True) if cell}
        if _SUBJECT_IDS.fullmatch(name) and len(set(arms)) < len(schedules) < sum(map(bool, cells)):
            raise InputError(
                f"{origin}: its column '{name}' has several subjects, whose rows would be taken for one schedule. "
                "Keep one subject's rows, or call that column arm and add a column subjects. Otherwise remove it."
            )
