"""The names that samplers give their columns, matched to a model's arguments."""

import ast
import math
import re
from collections.abc import Sequence
from contextlib import suppress

from ..errors import InputError
from .columns import columns_called
from .table import match_name
from .vectors import element_name

_INDEXED = re.compile(r"(.+?)(?:\[(.+)\]|\(([\d, ]+)\)|\.(\d+(?:\.\d+)*)\.?)")
_THETA = re.compile(r"(THETA)(\d+)", re.IGNORECASE)
_SYMMETRIC = ("OMEGA", "SIGMA")  # NONMEM and PsN write the lower triangle, and PsN only its blocks
_NUMBERING = re.compile(r"^\d+[.:)]? +")  # of a label in a control stream, as in "1. BASELINE"
_BOOKKEEPING = re.compile(
    r"|.*__|\.?(chain|draw|iter|iteration|sample|index|lp|lprior|deviance|log_?l|log_?lik(elihood)?|log_?post)"
    r"|log_lik\W.*|model|problem|subproblem|ofv|.*_(successful|run|warnings|time|errors|gradients|digits|boundary)"
    r"|mcmcobj|se(THETA|OMEGA|SIGMA).*|shrinkage_.*|EI\d+|hessian_reset|s_matrix_singular|condition_number|est_methods",
    re.IGNORECASE,
)


def _label(cell: str) -> str:
    """ArviZ writes ('posterior', 'theta[0]', 'a label'). Columns of its other groups get no label."""
    if cell.startswith("('"):
        with suppress(ValueError, SyntaxError):
            first, *rest = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell))  # np.int64(0)
            if not rest or first.endswith("]"):
                return first
            return str(rest[0]) if first == "posterior" else ""
    return cell


def _as_argument(label: str) -> str:
    return re.sub(r"\W+", "_", label).strip("_")


def described(cells: Sequence[str]) -> list[str]:
    """The parameters among some columns, each vector once."""
    labels = (label for label in map(_label, cells) if not _BOOKKEEPING.fullmatch(label))
    return list(dict.fromkeys(parts[1] if (parts := _INDEXED.fullmatch(label)) else label for label in labels))


def match_arguments(wanted: Sequence[str], cells: list[str], where: str) -> dict[str, list[int]]:
    """The columns of each wanted name, or of each of its elements. theta_1 also matches theta[1] and theta.1."""
    labels = [_label(cell) for cell in cells]
    # A single cell with spaces is a whole line, split at the wrong delimiter.
    words = [_as_argument(_NUMBERING.sub("", x)) if len(labels) > 1 or " " not in x else x for x in labels]
    scalars = columns_called(wanted, words)
    scalars |= columns_called(wanted, labels)
    vectors: dict[str, dict[int, list[str]]] = {}
    for column, label in enumerate(labels):
        if (parts := _INDEXED.fullmatch(label)) and not re.search(r"[;\t|\]]", label[:-1]):
            index = parts[4].split(".") if parts[4] else (parts[2] or parts[3]).split(",")
            vectors.setdefault(_as_argument(parts[1]), {})[column] = [item.strip() for item in index]
        elif parts := _THETA.fullmatch(label):
            vectors.setdefault(parts[1], {})[column] = [parts[2]]
    matched: dict[str, list[int]] = {}
    for name in wanted:
        if name in scalars:
            matched[name] = scalars[name]
        elif whole := match_name(name, vectors):
            matched |= _elements(name, vectors[whole], labels, where)
    return matched


def _elements(name: str, indices: dict[int, list[str]], labels: list[str], where: str) -> dict[str, list[int]]:
    """Numbered from 0, whether the file counts from 0 or 1 or has labels."""
    axes = [list(dict.fromkeys(items)) for items in zip(*indices.values(), strict=False)]
    first = labels[min(indices)]
    whole = all(len(index) == len(axes) for index in indices.values())
    whole &= math.prod(map(len, axes)) <= len(indices) or (first.startswith(_SYMMETRIC) and _is_triangle(indices))
    for axis in axes:
        if all(item.isdecimal() for item in axis):
            axis.sort(key=int)
            whole &= int(axis[0]) <= 1 and int(axis[-1]) - int(axis[0]) == len(axis) - 1
    if not whole:
        example = _as_argument(first).lower()
        raise InputError(f"{where} holds only some elements of {name}. Give each an argument, such as {example}.")
    positions = [{item: k for k, item in enumerate(axis)} for axis in axes]
    matched: dict[str, list[int]] = {}
    for column, index in indices.items():
        place = (position[item] for position, item in zip(positions, index, strict=True))
        matched.setdefault(element_name(name, place), []).append(column)
    return matched


def _is_triangle(indices: dict[int, list[str]]) -> bool:
    """With a whole diagonal, and no other column among its own: that would be an element with a label."""
    if not all(len(index) == 2 and "".join(index).isdecimal() and all(index) for index in indices.values()):
        return False
    pairs = {(int(row), int(column)) for row, column in indices.values()}
    has_diagonal = all((k, k) in pairs for pair in pairs for k in pair)
    is_unbroken = max(indices) - min(indices) == len(indices) - 1
    return has_diagonal and is_unbroken and all(row >= column for row, column in pairs)
