"""prior.information: an earlier study's Fisher information, brought to this study's parameters and their scales."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..estimators.fisher_prior import root_of
from ..inputs.draws import listed
from ..inputs.matrices import (
    NONMEM_NAME,
    NamedMatrix,
    as_information,
    estimates_beside,
    is_information_key,
    read_matrix,
    typed_matrix,
)
from ..inputs.sources import Sources
from ..inputs.table import Table, match_name
from ..model.prior import Prior

_KEYS = ("file", "matrix", "parameters", "covariance", "names", "variances")
_NAME_THEM = 'Say which is which: information = { file = "...", names = { THETA1 = "cl", "OMEGA(1,1)" = "om_cl" } }.'
# An estimate that is further than both from the study's value belongs to another parameter.
_FAR_IN_ERRORS = 4
_FAR = 0.25  # as a share


class Given(NamedTuple):
    roots: Floats | None = None  # R, whose R Rᵀ it is in the continuous parameters
    notes: Sequence[str] = ()


def _entry(prior: Table, key: str) -> Table:
    given = prior.get(key)
    if hasattr(given, "columns"):  # a data frame
        given = {"parameters": list(given.columns), "matrix": given.to_numpy()}
    elif not hasattr(given, "keys"):
        given = {"file" if isinstance(given, str | PurePath) else "matrix": given}
    table = Table(given, prior.origin, "prior.information").allow(*_KEYS)
    if ("file" in table) == ("matrix" in table):
        table.fail("", "needs either a file or a matrix. Give one of them.")
    return table


def _read(table: Table, sources: Sources, estimated: list[str], known: list[str]) -> tuple[NamedMatrix, str]:
    if "matrix" in table:
        names = list(map(str, table.items("parameters", estimated)))
        matrix = typed_matrix(table, "matrix", table.get("matrix"), names)
        return as_information(matrix, table.flag("covariance", False), table.where()), table.where()
    name = str(table.get("file"))
    origin = sources.shown(name)
    suffix = PurePath(name).suffix.lower()
    if suffix in (".cor", ".ext", ".lst"):
        raise InputError(f"{origin}: is not NONMEM's information or covariance matrix. Give the .coi or .cov file.")
    matrix = read_matrix(sources.text(name, table.where()), origin, known)
    return as_information(matrix, table.flag("covariance", suffix == ".cov"), origin), origin


def _by_order(rows: list[str], estimated: list[str], spreads: Sequence[str], noise: Sequence[str]) -> dict[str, str]:
    """NONMEM's THETAs, OMEGAs and one SIGMA, as [prior] and [random] have them. Empty unless their numbers match."""
    own = {
        "THETA": [name for name in estimated if name not in (*spreads, *noise)],
        "OMEGA": [name for name in spreads if name in estimated],
        "SIGMA": [name for name in estimated if name in noise and name not in spreads],
    }
    theirs = {kind: [row for row in rows if row.startswith(kind)] for kind in own}
    is_diagonal = all((parts := NONMEM_NAME.fullmatch(row)) and parts[2] == parts[3] for row in rows)
    if not is_diagonal or len(own["SIGMA"]) > 1 or any(len(own[kind]) != len(theirs[kind]) for kind in own):
        return {}
    return {row: name for kind in own for row, name in zip(theirs[kind], own[kind], strict=True)}


def _jacobian(table: Table, names: dict[str, str], prior: Prior) -> tuple[Floats, Floats]:
    """The rows' values, and their derivatives in the parameters: each is a product of sds and a correlation."""
    values = dict(zip(prior.smooth_names, prior.means(), strict=True)) | prior.fixed
    variances = [table.as_name("variances", x, list(names), "a row of the matrix") for x in table.items("variances")]
    products = []
    for row, name in names.items():
        parts = NONMEM_NAME.fullmatch(row)
        if parts and parts[2] != parts[3]:
            diagonal = [f"{parts[1]}({k},{k})" for k in (parts[2], parts[3])]
            if not all(x in names for x in diagonal):
                table.fail("names", f"has {row}, which needs {' and '.join(diagonal)} too. Add them.")
            products.append([name, *(names[x] for x in diagonal)])
        else:
            products.append([name] * (2 if row in variances or (parts and parts[1]) else 1))
    jacobian = np.zeros((len(names), len(prior.smooth_names)))
    for derivatives, product in zip(jacobian, products, strict=True):
        for place, name in enumerate(product):
            if name in prior.smooth_names:
                others = product[:place] + product[place + 1 :]
                derivatives[prior.smooth_names.index(name)] += np.prod([values[x] for x in others])
    return np.array([np.prod([values[x] for x in product]) for product in products]), jacobian


def _marginal(information: Floats, kept: list[int]) -> Floats:
    """The others were estimated too, which costs these some of their precision: the Schur complement."""
    rest = [k for k in range(len(information)) if k not in kept]
    sizes = np.sqrt(np.diag(information))
    scaled = information / np.outer(sizes, sizes)
    cross = scaled[np.ix_(kept, rest)]
    lost = cross @ np.linalg.pinv(scaled[np.ix_(rest, rest)], hermitian=True) @ cross.T
    return (scaled[np.ix_(kept, kept)] - lost) * np.outer(sizes[kept], sizes[kept])


def read_information(
    entries: Table, sources: Sources, prior: Prior, spreads: Sequence[str], noise: Sequence[str]
) -> Given:
    """`spreads` are the random effects' sds, in order, and `noise` the family's parameters."""
    key = next((key for key in entries.values if is_information_key(entries, key)), None)
    if key is None:
        return Given()
    table = _entry(entries, key)
    estimated = [name for name in prior.in_given_order if name in prior.smooth_names]
    own = [*estimated, *prior.fixed]
    stated = table.table("names", {})
    matrix, origin = _read(table, sources, estimated, [*own, *stated.values])
    names = {row: name for row in matrix.names if (name := match_name(row, own))}
    for row, name in stated.values.items():
        row = stated.as_name("", row, matrix.names, "an estimated row of the matrix")
        names[row] = stated.as_name(row, name, own, "a continuous parameter of the prior")
    is_by_order = not names
    names = names or _by_order(matrix.names, estimated, spreads, [x for x in own if match_name(x, noise)])
    if not names:
        raise InputError(f"{origin}: has {listed(matrix.names)}, and the study {listed(estimated)}. {_NAME_THEM}")
    if len(set(names.values())) < len(names):
        table.fail("names", "gives two rows to one parameter. Give each its own.")

    information = _marginal(matrix.values, [matrix.names.index(row) for row in names])
    values, jacobian = _jacobian(table, names, prior)
    estimates = estimates_beside(str(table.get("file")), sources) if is_by_order and "file" in table else {}
    errors = np.sqrt(np.diag(np.linalg.pinv(information, hermitian=True)))
    for (row, name), value, error in zip(names.items(), values, errors, strict=True):
        if abs(estimates.get(row, value) - value) > max(_FAR_IN_ERRORS * error, _FAR * abs(value)):
            raise InputError(
                f"{origin}: by their order, {row} would be {name}. But its estimate is {estimates[row]:.4g}, where "
                f"the study has {value:.4g}. {_NAME_THEM}"
            )
    notes = []
    if is_by_order and not estimates:
        pairs = ", ".join(f"{row} as {name}" for row, name in names.items())
        notes.append(f"prior.information is matched by order, which nothing here can check: {pairs}.")
    if others := [row for row in matrix.names if row not in names]:
        note = f"prior.information also has {listed(others)}, taken as that study's own unknowns."
        if missing := [name for name in estimated if name not in names.values()]:
            note += f" It has no row for {listed(missing)}. If one is among those, pair them in its names."
        notes.append(note)
    return Given(jacobian.T @ root_of(information), notes)
