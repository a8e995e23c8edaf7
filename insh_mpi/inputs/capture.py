"""A study built in Python, rewritten as plain values and source text that a history can hold."""

import ast
import dis
import functools
import inspect
import re
import types
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats
from .draw_arrays import CAPTURED_DRAWS, arrays_as_csv, holds_arrays, is_a_distribution
from .table import fold, is_list

SCORES = np.linspace(-7, 7, 2801)  # standard normal ones, at which a distribution is tabulated
NOT_KEPT = ", so the history could not keep it. In Python, pass the study itself as study="
LARGE_ARRAY = "an array with the checksum "
_MOST_KEPT = 100_000  # values
_TABLES = {
    "prior.data": "captured_data.csv",
    "covariates.draws": "captured_patients.csv",
    "design.candidates": "captured_candidates.csv",
}


def plain(value: Any, files: dict[str, str], key: str = "", path: str = "") -> Any:
    """`value` in JSON's types. A function becomes a reference to a module that is added to `files`."""
    if path == "prior.draws" and holds_arrays(value):
        return CAPTURED_DRAWS  # written as they were read, which depends on the model's arguments
    if path in _TABLES and holds_arrays(value) and not is_a_distribution(value):
        files[_TABLES[path]] = arrays_as_csv(value, path)
        return _TABLES[path]
    if (path == "model.ensemble" or fold(key) == "covariance") and hasattr(value, "shape"):
        array = np.ascontiguousarray(value, float)
        return array.tolist() if array.size <= _MOST_KEPT else f"{LARGE_ARRAY}{zlib.crc32(array.data):08x}"
    if isinstance(value, Mapping):
        items = {str(name): item for name, item in value.items()}
        return {name: plain(item, files, name, f"{fold(key)}.{fold(name)}") for name, item in items.items()}
    if is_list(value):
        return [plain(item, files, key) for item in value]
    if is_scipy_distribution(value):
        return plain(scipy_table(value), files)
    if callable(value):
        files[f"captured_{key}.py"] = _module_source(value, f"_{key}")
        return f"captured_{key}.py:_{key}"
    if isinstance(value, np.generic | np.ndarray):
        return value.item()
    if isinstance(value, PurePath):
        return str(value)
    if hasattr(value, "to_dict"):  # a data frame
        return plain(value.to_dict("list"), files, key)
    return value if isinstance(value, str | int | float | None) else str(value)


def captured_function(name: str) -> str:
    """The key of the function that this file was made from; empty for any other file."""
    return match[1] if (match := re.fullmatch(r"captured_(.+)\.py", name)) else ""


def is_scipy_distribution(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("dist", "args", "kwds")) or _is_a_random_variable(value)


def _is_a_random_variable(value: Any) -> bool:
    """Of SciPy's newer kind, such as stats.Normal(mu=0, sigma=1), with one value for each parameter."""
    return hasattr(value, "iccdf") and not isinstance(value, type) and np.ndim(value.median()) == 0


def scipy_table(frozen: Any) -> dict[str, Any]:
    """A distribution that scipy.stats cannot rebuild from its name, such as a histogram, is kept as a table."""
    from scipy import stats

    if _is_a_random_variable(frozen):
        if frozen.pdf(frozen.median()) == np.inf:  # as SciPy has it for a discrete one
            return _discrete_table(frozen, frozen.icdf, frozen.iccdf, is_listed=False)
        if isinstance(frozen, stats.Normal):
            return {"distribution": "normal", "mean": float(frozen.mean()), "sd": float(frozen.standard_deviation())}
        return {"distribution": "quantiles", "values": at_scores(frozen.icdf, frozen.iccdf).tolist()}
    if isinstance(frozen.dist, stats.rv_discrete):
        return _discrete_table(frozen, frozen.ppf, frozen.isf, hasattr(frozen.dist, "xk"))
    if type(frozen.dist) not in [type(getattr(stats, frozen.dist.name, None))]:
        return {"distribution": "quantiles", "values": at_scores(frozen.ppf, frozen.isf).tolist()}
    shapes = [shape.strip() for shape in (frozen.dist.shapes or "").split(",") if shape]
    arguments = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    return {"distribution": "scipy", "name": frozen.dist.name, "arguments": arguments | frozen.kwds}


def at_scores(lower_tail: Callable[[Floats], Floats], upper_tail: Callable[[Floats], Floats]) -> Floats:
    """A distribution's quantiles at SCORES."""
    tail = special.ndtr(-np.abs(SCORES))
    return np.where(SCORES < 0, lower_tail(tail), upper_tail(tail))


def _discrete_table(frozen: Any, lower_tail: Any, upper_tail: Any, is_listed: bool) -> dict[str, Any]:
    """Unless its values are listed, they are whole numbers."""
    values = np.unique(at_scores(lower_tail, upper_tail)[np.abs(SCORES) < 6])
    if values.ndim == 1 and np.isfinite(values).all() and not is_listed and np.ptp(values) < 1e6:
        values = np.arange(values[0], values[-1] + 1)
    values = values[frozen.pmf(values) > 0]
    return {"distribution": "categorical", "values": values.tolist(), "probabilities": frozen.pmf(values).tolist()}


def _module_source(function: Any, name: str) -> str:
    """A module that defines `name` as the function, after everything it uses."""
    return "\n".join(["import functools, numpy, pathlib", *_definitions(name, function, {}), ""])


def _definitions(name: str, value: Any, seen: dict[str, Any]) -> Iterator[str]:
    if name in seen:
        if seen[name] is not value:
            yield _missing(name, value, "has two meanings")
        return
    seen[name] = value
    home = getattr(value, "__module__", None)
    label = getattr(value, "__name__", "")
    if isinstance(value, types.ModuleType):
        yield f"import {value.__name__} as {name}"
    elif isinstance(value, np.ufunc):
        yield f"from {'numpy' if hasattr(np, label) else 'scipy.special'} import {label} as {name}"
    elif callable(value) and label.isidentifier() and str(home).split(".")[0] in ("numpy", "scipy", "math"):
        yield f"from {home} import {label} as {name}"
    elif isinstance(value, functools.partial):
        for part in ("func", "args", "keywords"):
            yield from _definitions(f"{name}_{part}", getattr(value, part), seen)
        yield f"{name} = functools.partial({name}_func, *{name}_args, **{name}_keywords)"
    elif inspect.isfunction(value) and (node := _syntax(value)):
        for used, item in _names_used(value).items():
            yield from _definitions(used, item, seen)
        source = ast.unparse(node)
        yield f"{name} = {source}" if isinstance(node, ast.Lambda) else f"{source}\n{name} = {label}"
        for kind in ("__defaults__", "__kwdefaults__"):
            if defaults := getattr(value, kind):
                yield from _definitions(f"{name}{kind}", defaults, seen)
                yield f"{name}.{kind} = {name}{kind}"
    else:
        try:
            yield f"{name} = {_expression(value)}"
        except TypeError:
            yield _missing(name, value, "has no source")


def _missing(name: str, value: Any, reason: str) -> str:
    return f"raise ImportError('{name} ({type(value).__name__}) {reason}{NOT_KEPT}')"


def _expression(value: Any) -> str:
    """Source text for plain data."""
    if isinstance(value, np.ndarray | np.generic):
        return f"numpy.array({_expression(value.tolist())})[()]"
    if type(value) is dict:
        return f"dict({_expression(list(value.items()))})"
    if type(value) in (list, tuple):
        return f"{type(value).__name__}([{', '.join(map(_expression, value))}])"
    if isinstance(value, PurePath):
        return f"pathlib.Path({str(value)!r})"
    if type(value) is float and not np.isfinite(value):
        return f"float('{value}')"
    if value is None or type(value) in (bool, int, float, str, range):
        return repr(value)
    raise TypeError(type(value))


def _syntax(function: types.FunctionType) -> ast.FunctionDef | ast.Lambda | None:
    """The function's definition, without annotations and defaults: those name things it does not use."""
    try:
        tree = ast.parse("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError):
        return None
    code = function.__code__
    # Where its instructions came from, which tells apart two lambdas on one line.
    spans: list[Any] = [((line, column), (last, end)) for line, last, column, end in code.co_positions() if end]
    nodes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and node.lineno == code.co_firstlineno
        and all(
            (node.lineno, node.col_offset) <= start and end <= (node.end_lineno, node.end_col_offset)
            for start, end in spans
        )
    ]
    if len(nodes) != 1:
        return None
    node = nodes[0]
    node.args.defaults = []
    node.args.kw_defaults = [None] * len(node.args.kwonlyargs)
    for argument in (*node.args.args, *node.args.kwonlyargs):
        argument.annotation = None
    if isinstance(node, ast.FunctionDef):
        node.returns = None
    return node


def _names_used(function: types.FunctionType) -> dict[str, Any]:
    def loaded(code: types.CodeType) -> Iterator[str]:
        yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
        for inner in filter(inspect.iscode, code.co_consts):
            yield from loaded(inner)

    used = {name: function.__globals__[name] for name in loaded(function.__code__) if name in function.__globals__}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return used | {name: cell.cell_contents for name, cell in cells}
