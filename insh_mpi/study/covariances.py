"""Entries of [prior] that give a normal vector by its covariance."""

import itertools
from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..inputs.sources import Sources
from ..inputs.stored_arrays import stored_array
from ..inputs.table import Table, fold
from ..inputs.vectors import element_name
from ..model.distributions import Entry, read_entry
from ..model.ensemble.field import NormalVector

MAX_FIELD = 5000
_ROUNDING = 2e-6  # of a correlation in a file
_NO_VARIANCE = 1e-12  # of the largest eigenvalue
_DEFINITE = 1e-5  # the least share of an element's sd that the earlier ones may leave


class Vectors(NamedTuple):
    """As a prior takes them, where they are small enough for one."""

    entries: dict[str, Entry]
    correlations: list[tuple[str, str, float]]


def read_vectors(prior: Table, sources: Sources) -> dict[str, NormalVector]:
    names = [name for name, entry in prior.values.items() if _has_covariance(name, entry)]
    return {name: _read_vector(prior.table(name), sources) for name in names}


def _has_covariance(name: str, entry: object) -> bool:
    keys = {fold(str(key)) for key in entry} if isinstance(entry, Mapping) else set()
    return "covariance" in keys and ("distribution" in keys or fold(name) not in ("draws", "data", "information"))


def _read_vector(table: Table, sources: Sources) -> NormalVector:
    table.allow("distribution", "mean", "covariance").choice("distribution", ["normal"])
    stored = stored_array(table, "covariance", sources, axes=2)
    if len(stored.shape) != 2 or stored.shape[0] != stored.shape[1] or not 1 <= stored.shape[0] <= MAX_FIELD:
        table.fail("covariance", f"has the shape {stored.shape}. Give a square matrix of at most {MAX_FIELD:,} rows.")
    size = stored.shape[0]
    if isinstance(table.get("mean", example="0"), str | PurePath):
        mean = stored_array(table, "mean", sources, axes=1).load().ravel()
    else:
        mean = np.array(table.numbers("mean"))
    if len(mean) not in (1, size):
        table.fail("mean", f"has {len(mean):,} values, and the covariance {size:,} rows. Give one, or one for each.")
    return NormalVector(np.broadcast_to(mean, size), _root(stored.load(), table))


def _root(covariance: Floats, table: Table) -> Floats:
    """With a column for each direction in which the vector varies."""
    variances = np.diag(covariance)
    if variances.min() < 0 or not variances.any():
        table.fail(
            "covariance", f"has the variance {variances.min():.3g} in row {variances.argmin()}, from 0. Correct it."
        )
    sds = np.sqrt(np.where(variances > 0, variances, variances.max()))
    scaled = covariance / sds / sds[:, None]
    gaps = np.abs(scaled - scaled.T)
    if gaps.max() > _ROUNDING:
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        values = f"[{i}, {j}] is {covariance[i, j]:.6g} and [{j}, {i}] is {covariance[j, i]:.6g}"
        table.fail("covariance", f"is not symmetric: {values}. Give the whole matrix, not a triangle or a factor.")
    try:
        root = np.linalg.cholesky(scaled)
        if np.diag(root).min() > _DEFINITE:
            return sds[:, None] * root
    except np.linalg.LinAlgError:
        pass
    spectrum, axes = np.linalg.eigh(scaled)
    if spectrum[0] < -_ROUNDING * len(scaled) ** 0.5:
        table.fail(
            "covariance",
            f"is not positive semi-definite: its correlations have the eigenvalue {spectrum[0]:.3g}. "
            "Check its formula, or save it with more digits.",
        )
    kept = spectrum > _NO_VARIANCE * spectrum[-1]
    return sds[:, None] * axes[:, kept] * np.sqrt(spectrum[kept])


def is_singular(vector: NormalVector) -> bool:
    return vector.root.shape[1] < len(vector.mean) or bool(np.triu(vector.root, 1).any())


def as_scalars(name: str, vector: NormalVector, origin: str) -> Vectors:
    sds = np.linalg.norm(vector.root, axis=1)
    entry = {"distribution": "normal", "mean": vector.mean.tolist(), "sd": sds.tolist()}
    matrix = vector.root @ vector.root.T / sds / sds[:, None]
    pairs = itertools.combinations(range(len(sds)), 2)
    correlations = [(element_name(name, [i]), element_name(name, [j]), matrix[i, j]) for i, j in pairs if matrix[i, j]]
    return Vectors(read_entry(Table({name: entry}, origin, "prior"), name), correlations)
