"""Runs and designs, scored on the same fresh draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from ..assess.estimate import estimate
from ..defaults import DEFAULT_SEED
from ..errors import InputError
from ..goals import GOALS
from ..history.reader import is_history, read_result
from ..history.tables import percent, text_table, with_error, with_unit
from ..inputs.columns import csv_text
from ..search.batch import drive
from ..seeds import Purpose
from .session import Session, StudyLike, in_a_session
from .window_table import NO_EFFICIENCY


@dataclass(frozen=True)
class Entry:
    """`difference` and `efficiency` are relative to the first entry. A design CSV has no costs."""

    design: str
    points: int
    utility: float
    standard_error: float
    difference: float
    difference_lower: float  # a 95% interval from the paired repeats
    difference_upper: float
    efficiency: float  # NaN where a ratio means nothing
    evaluations: int | None
    seconds: float | None
    core_seconds: float | None


@dataclass(frozen=True, eq=False)
class Comparison:
    entries: tuple[Entry, ...]
    goal: str
    warnings: tuple[str, ...]

    def summary(self) -> list[dict[str, Any]]:
        """What `insh compare --json` prints."""
        return [dict(vars(entry)) for entry in self.entries]

    def csv(self) -> str:
        return csv_text([vars(self.entries[0]), *(vars(entry).values() for entry in self.entries)])

    def _rows(self) -> list[list[str]]:
        utility = with_unit("utility", GOALS[self.goal].unit)
        rows = [["design", "points", utility, "difference (95% interval)", "efficiency"]]
        rows[0] += ["evaluations", "seconds", "core-seconds"]
        for entry in self.entries:
            interval = f"{entry.difference:+.3g} ({entry.difference_lower:+.3g} to {entry.difference_upper:+.3g})"
            costs = [(entry.evaluations, ","), (entry.seconds, ",.1f"), (entry.core_seconds, ",.1f")]
            spent = ["-" if value is None else format(value, form) for value, form in costs]
            gain = [with_error(entry.utility, entry.standard_error), "reference" if len(rows) == 1 else interval]
            rows.append([entry.design, str(entry.points), *gain, percent(entry.efficiency, 2), *spent])
        return rows

    def __str__(self) -> str:
        return "\n".join([text_table(self._rows()), *(f"warning: {warning}" for warning in self.warnings)])


def compare(
    run: str | Path, *others: str | Path, study: StudyLike = None, seed: int = DEFAULT_SEED, comm: Any = None
) -> Comparison:
    """Score a run's design and `others` (histories or design CSVs, of any size) under the run's study."""
    return in_a_session(run, study, seed, lambda session: compare_designs(session, others), comm)


def compare_designs(session: Session, others: Sequence[str | Path]) -> Comparison:
    entries: list[Entry] = []
    warnings = []
    reference = None
    first_error = 0.0
    repeats = session.scoring.repeats(session.effort)
    paths = [session.history.path, *others]
    for (name, design), path in zip(session.named_designs(others).items(), paths, strict=True):
        work = estimate(session.problem, design, session.scoring_for(design), repeats, Purpose.ANALYSIS)
        value, (utilities, common_error, _) = drive(work, session.dispatcher.score)
        if repeats == 1:
            common_error = value.standard_error
        if reference is None:
            if value.utility == -np.inf:
                raise InputError(f"{path}: cannot be analysed, because {value.warnings[0]}")
            reference = utilities
            first_error = common_error
        difference = float(np.mean(utilities - reference))
        result = read_result(path) if is_history(Path(path)) else None
        margin = 0.0
        if repeats > 1 and difference > -np.inf:
            margin = float(special.stdtrit(repeats - 1, 0.975) * np.std(utilities - reference, ddof=1) / repeats**0.5)
        if entries:  # each design's check against the real model has an error of its own
            margin = float(np.hypot(margin, 2 * np.hypot(common_error, first_error)))
        interval = difference - margin, difference + margin
        share = float(session.efficiency(np.array(value.utility), float(reference.mean())))
        costs = (result.evaluations, result.seconds, result.core_seconds) if result else (None, None, None)
        entry = Entry(name, len(design), value.utility, value.standard_error, difference, *interval, share, *costs)
        entries.append(entry)
        warnings += [f"{name}: {warning}" for warning in value.warnings]
        if np.isnan(share):
            warnings.append(f"{name}: {NO_EFFICIENCY} Compare by the difference.")
    return Comparison(tuple(entries), session.problem.goal.name, tuple(warnings))
