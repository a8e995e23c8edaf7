"""The [prior] and [covariates] tables."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..inputs.draws import Sample, is_weight_key, read_sample
from ..inputs.earlier import is_data_key
from ..inputs.matrices import is_information_key
from ..inputs.patients import is_patients_key, read_patients
from ..inputs.sources import Sources
from ..inputs.table import Table, fold, is_list
from ..inputs.vectors import MAX_PARAMETERS, elements
from ..model.distributions import Entry, Nominal, read_entry
from ..model.ensemble.field import NormalVector
from ..model.fitted.rows import Rows
from ..model.population.covariates import Covariates, covariates_of
from ..model.prior import Column, Prior
from .covariances import as_scalars

_FEWEST_INDEPENDENT = 5
_OWN_KEYS = ("correlations", "draws")
_KEYS_BY_VALUE = (is_weight_key, is_data_key, is_information_key)  # whose names a parameter may have too


def read_prior(
    table: Table,
    sources: Sources,
    wanted: Sequence[str],
    utility: Table,
    atoms: bool,
    vectors: Mapping[str, NormalVector],
) -> tuple[Prior, Sample]:
    """And any file of draws, from which only the `wanted` names are taken."""
    entries: dict[str, Entry | Column] = {}
    correlations = []
    for name in table.values:
        if name in vectors:
            own = as_scalars(name, vectors[name], table.origin)
            entries |= own.entries
            correlations += own.correlations
        elif fold(name) not in _OWN_KEYS and not any(test(table, name) for test in _KEYS_BY_VALUE):
            entries |= read_entry(table, name)
    sample = read_sample(table, sources, [name for name in wanted if not elements(name, entries)[0]])
    for name, values in sample.columns.items():
        entries[name] = Column() if np.ptp(values) else float(values[0])
    uncertain = [name for name, entry in entries.items() if not isinstance(entry, float)]
    if not 1 <= len(uncertain) <= MAX_PARAMETERS:
        table.fail("", f"has {len(uncertain)} uncertain parameters. Give 1 to {MAX_PARAMETERS} a distribution.")
    interest = read_interest(utility, uncertain)
    columns = {name: sample.columns[name] for name in (*interest, *uncertain) if name in sample.columns}
    rows = Rows(columns, sample.weights, interest, atoms) if columns else None
    if rows and rows.smooth_names and rows.effective_size < _FEWEST_INDEPENDENT:
        table.fail("draws", f"repeats itself so much that it is worth {rows.effective_size:.1f} rows. Sample longer.")
    if rows and rows.may_be_resampled:
        sample.notes.append(
            f"prior.draws has only {len(rows.matrix)} different rows, which are taken as all that is possible. "
            "If they were resampled from a fit, the standard error is far too small: give more draws."
        )
    return _joined(table, entries, interest, rows, correlations), sample


def read_covariates(table: Table, sources: Sources, wanted: Sequence[str]) -> tuple[Covariates, list[str]]:
    """And an account of any file, from which only the `wanted` names are taken."""
    entries: dict[str, Entry | Column] = {}
    for name in table.values:
        if fold(name) != "correlations" and not is_patients_key(table, name):
            if isinstance(table.get(name), str):
                table.fail(name, 'must be a distribution. For a file of patients, write draws = "patients.csv".')
            entries |= read_entry(table, name)
    for name, entry in entries.items():
        if isinstance(entry, Nominal):
            table.fail(name, "is recorded, not estimated. Give it a distribution, or move it to [prior].")
    patients, account = read_patients(table, sources, [name for name in wanted if not elements(name, entries)[0]])
    if not entries and not patients:
        return Covariates(), []
    return covariates_of(_joined(table, entries, (), None), patients), account


def read_others(table: Table, fields: Collection[str]) -> Prior:
    """The parameters beside these fields."""
    entries: dict[str, Entry | Column] = {}
    for name in table.values:
        if fold(name) == "draws":
            table.fail(name, "cannot go with a field. Solve the model at your draws, and give model.ensemble.")
        if name not in fields and fold(name) != "correlations":
            entries |= read_entry(table, name)
    for name, entry in entries.items():
        if isinstance(entry, Nominal):
            table.fail(name, "is nominal, which cannot go with a field. Give it a distribution or a number.")
    return _joined(table, entries, (), None)


def _joined(
    table: Table,
    entries: dict[str, Entry | Column],
    interest: Sequence[str],
    rows: Rows | None,
    known: Sequence[tuple[str, str, float]] = (),
) -> Prior:
    joinable = [name for name, entry in entries.items() if callable(entry) and not isinstance(entry, Nominal)]
    correlations = [_read_correlation(table, entry, joinable) for entry in table.items("correlations")]
    try:
        return Prior(entries, interest, rows, [*known, *correlations])
    except np.linalg.LinAlgError:
        table.fail("correlations", "cannot all hold at once (the matrix is not positive definite). Weaken them.")


def _read_correlation(table: Table, entry: Any, names: list[str]) -> tuple[str, str, float]:
    if not is_list(entry) or len(entry) != 3 or entry[0] == entry[1]:
        table.fail("correlations", f'holds {entry!r}. Write [["first", "second", 0.5], ...].')
    kind = "a parameter with a continuous distribution"
    first, second = (table.as_name("correlations", name, names, kind) for name in entry[:2])
    return first, second, table.as_number("correlations", entry[2], -1, 1)


def read_interest(utility: Table, uncertain: list[str]) -> list[str]:
    chosen = []
    for entry in utility.items("interest"):
        kept = [name for name in elements(str(entry), uncertain)[0] if name in uncertain]
        chosen += kept or [utility.as_name("interest", entry, uncertain, "an uncertain parameter")]
    return list(dict.fromkeys(chosen)) or uncertain
