"""Reading a model that is a table of runs: a stored ensemble, or a mean function of a field."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import PurePath

import numpy as np

from ..arrays import Floats
from ..design.space import Space
from ..inputs.candidates import MAX_CANDIDATES
from ..inputs.draw_arrays import CAPTURED_DRAWS, arrays_as_csv, holds_arrays
from ..inputs.draws import MIN_ROWS, is_weight_key, weights_among
from ..inputs.functions import UserFunction
from ..inputs.records import as_number, is_number
from ..inputs.sources import Sources
from ..inputs.stored_arrays import StoredArray, in_memory, stored_array, stored_arrays
from ..inputs.table import Table, fold, match_name
from ..inputs.vectors import MAX_PARAMETERS, element_name, whole_name
from ..model.ensemble.field import USUAL_RUNS, Field, NormalVector, Unknowns
from ..model.ensemble.stored import StoredEnsemble
from .covariances import MAX_FIELD
from .prior_table import read_interest, read_others

ENSEMBLE_KEYS = ("ensemble", "family", "additive_sd", "correlation")
_MAX_VALUES = 250_000_000  # runs × candidates


def read_stored(model: Table, sources: Sources) -> StoredArray:
    stored = stored_array(model, "ensemble", sources, axes=2)
    if len(stored.shape) != 2:
        model.fail("ensemble", f"has the shape {stored.shape}. Give (runs, candidates), flattening any other axes.")
    if math.prod(stored.shape) > _MAX_VALUES or not 1 <= stored.shape[1] <= MAX_CANDIDATES:
        limits = f"1 to {MAX_CANDIDATES:,} candidates, and at most {_MAX_VALUES:,} values"
        model.fail("ensemble", f"has the shape {stored.shape}. Give {limits}.")
    return stored


def _noise_sd(model: Table) -> float:
    model.choice("family", ["normal"], "normal")
    model.get("additive_sd", example="the sd of the noise")
    return model.numbers("additive_sd", positive=True)[0]


def _count_of_candidates(space: Space, table: Table) -> int:
    if space.one_arm.candidates is None:
        table.fail(
            "design.factors",
            f"must make a list of at most {MAX_CANDIDATES:,} points, to go with a field or an ensemble. "
            "Give design.candidates, or give each factor a step or values.",
        )
    return len(space.one_arm.candidates)


def _targets(utility: Table, names: list[str]) -> list[int]:
    places = {name: place for place, name in enumerate(names)}
    return [places[name] for name in read_interest(utility, names)] if "interest" in utility else []


def read_ensemble(table: Table, stored: StoredArray, space: Space, sources: Sources) -> StoredEnsemble:
    model = table.table("model")
    utility = table.table("utility", {})
    runs, columns = stored.shape
    if columns != (count := _count_of_candidates(space, table)):
        remedy = "Transpose it." if runs == count else "Give it one column for each, in their order."
        model.fail("ensemble", f"has {runs:,} runs of {columns:,} values, and there are {count:,} candidates. {remedy}")
    stored = _without_header_of_numbers(model, stored, space)
    if (runs := stored.shape[0]) < MIN_ROWS:
        model.fail("ensemble", f"has {runs} runs, as its rows. Give at least {MIN_ROWS}, and thousands if you can.")
    if "quantity" in utility:
        utility.fail("quantity", "cannot go with model.ensemble. Store it in prior.draws, and name it in interest.")
    prior = table.table("prior", {})
    values, weights = _without_weights(prior, _values_by_run(prior, utility, stored, sources))
    names = [name for label, array in values.items() for name in _names_in(label, array)]
    if "interest" in utility and not names:
        utility.fail("interest", 'names values of each run. Give them, as in prior.draws = "runs.npz".')
    if len(names) > MAX_FIELD:
        table.fail("prior.draws", f"gives {len(names):,} values a run, past the limit of {MAX_FIELD:,}. Give fewer.")
    stored = _in_order(model, stored, space)
    targets = _targets(utility, names)
    return StoredEnsemble(space, _noise_sd(model), names, targets, stored, list(values.values()), weights)


def _without_header_of_numbers(model: Table, stored: StoredArray, space: Space) -> StoredArray:
    """Such as the stations' numbers. It must neither pass for a run, nor disagree with the candidates' order."""
    assert space.one_arm.candidates is not None
    if not stored.is_text or stored.shape[0] < MIN_ROWS or not all(map(is_number, stored.column_names)):
        return stored
    table = stored.load()
    runs = table if stored.column_names else table[1:]
    first = np.array(list(map(as_number, stored.column_names))) if stored.column_names else table[0]
    could_be_a_run = np.isin(runs[0], first).all()
    alike = [
        (factor, column)
        for factor, column in zip(space.one_arm.candidates.factors, space.one_arm.candidates.table.T, strict=True)
        if not (factor.labels or could_be_a_run) and np.array_equal(np.sort(column), np.unique(first))
    ]
    if any(np.array_equal(column, first) for _, column in alike):
        return in_memory(stored.shown, runs)
    if alike:
        model.fail(
            "ensemble",
            f"starts with the values of {alike[0][0].name} in another order than the candidates'. "
            "Sort its columns alike, or remove that row if they already are.",
        )
    spread = np.ptp(runs, axis=0)
    is_far = (first < runs.min(axis=0) - spread) | (first > runs.max(axis=0) + spread)
    if not stored.column_names and is_far.mean() > 0.5:
        model.fail(
            "ensemble",
            "has a first row far from all other runs, as a header of numbers would be. "
            "Remove it, or if it is a run, put a header of names above it.",
        )
    return stored


def _in_order(model: Table, stored: StoredArray, space: Space) -> StoredArray:
    """A header that holds the candidates' names says which column is whose."""
    assert space.one_arm.candidates is not None
    places = {name: place for place, name in enumerate(stored.column_names)}
    for factor, column in zip(space.one_arm.candidates.factors, space.one_arm.candidates.table.T, strict=True):
        if len(factor.labels) == len(column) and 2 * len(places.keys() & set(factor.labels)) > len(column):
            if missing := [label for label in factor.labels if label not in places]:
                model.fail("ensemble", f"names the candidates in its header, but not {missing[0]!r}. Make them agree.")
            order = [places[factor.labels[int(value)]] for value in column]
            return StoredArray(stored.shown, stored.shape, partial(np.take, stored.load(), order, axis=1))
    return stored


def _without_weights(prior: Table, values: dict[str, StoredArray]) -> tuple[dict[str, StoredArray], Floats | None]:
    if sheet := values.get(""):
        table = sheet.load()
        values = {name: in_memory(sheet.shown, x) for name, x in zip(sheet.column_names, table.T, strict=True)}
    columns = {name: x.load for name, x in values.items() if len(x.shape) == 1}
    if (found := weights_among(prior, columns)) is None:
        return values, None
    name, weights = found
    return {label: array for label, array in values.items() if label != name}, weights


def captured_values(prior: Table) -> dict[str, str]:
    """Those of the runs, as the file that a history keeps, if they were given in Python."""
    given = prior.get("draws", None)
    return {CAPTURED_DRAWS: arrays_as_csv(given, prior.where("draws"))} if holds_arrays(given) else {}


def _values_by_run(prior: Table, utility: Table, stored: StoredArray, sources: Sources) -> dict[str, StoredArray]:
    """A wide array is left out, unless it is of interest."""
    for key in prior.values:
        if fold(key) != "draws" and not is_weight_key(prior, key):
            prior.fail(key, "is not used, because the runs of model.ensemble are the prior. Remove it.")
    if "draws" not in prior:
        return {}
    given = prior.get("draws")
    if captured := captured_values(prior):
        arrays = stored_arrays(CAPTURED_DRAWS, Sources(None, captured), prior.where("draws"))
    elif isinstance(given, str | PurePath):
        arrays = stored_arrays(str(given), sources, prior.where("draws"))
    else:
        prior.fail("draws", "must be a file's name or, in Python, a data frame or a dict of arrays.")
    wanted = [whole_name(str(name)) for name in utility.items("interest")]
    by_run = {name: x for name, x in arrays.items() if x.shape[:1] == stored.shape[:1] and x.shown != stored.shown}
    if not by_run:
        shapes = ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items())
        prior.fail("draws", f"needs a row for each of the {stored.shape[0]:,} runs. It has {shapes}.")
    if "" in by_run and not by_run[""].column_names:
        prior.fail("draws", "names no values. Give a CSV file with a header, or an npz or netCDF file.")
    is_narrow = {name: not name or math.prod(x.shape[1:]) <= MAX_PARAMETERS for name, x in by_run.items()}
    return {name: x for name, x in by_run.items() if is_narrow[name] or match_name(name, wanted)}


def _names_in(name: str, array: StoredArray) -> list[str]:
    return [element_name(name, k) if k else name for k in np.ndindex(array.shape[1:])]


def read_field(
    table: Table, fields: Mapping[str, NormalVector], space: Space, functions: Mapping[str, UserFunction], runs: int
) -> Field:
    model = table.table("model")
    for key in ("interpolate", "breaks"):
        if key in model:
            model.fail(key, "has no effect on a field, which is solved at every candidate. Remove it.")
    unknowns = Unknowns(fields, read_others(table.table("prior"), fields))
    runs = max(runs, MIN_ROWS) if runs else USUAL_RUNS
    if max(unknowns.size, runs) * (count := _count_of_candidates(space, table)) > _MAX_VALUES:
        table.fail("design", f"has {count:,} candidates, too many to hold the field's solves at. Give fewer.")
    mean = functions["mean"].bind([*space.one_arm.names, *unknowns.arguments])
    quantity = functions["quantity"].bind(unknowns.arguments) if "quantity" in functions else None
    targets = _targets(table.table("utility", {}), unknowns.names)
    vectorized = model.flag("vectorized", True)
    field = Field(space, _noise_sd(model), unknowns, targets, mean, quantity, vectorized, runs)
    if vectorized:
        field.first_solve()
    return field
