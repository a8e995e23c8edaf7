"""The entries of [random]. Each is a distribution, some of whose keys may name parameters of the prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...arrays import Floats
from ...inputs.capture import scipy_table
from ...inputs.table import Table, fold, is_list
from ...inputs.vectors import element_name, elements, whole_name
from ..distributions import Categorical, Marginal, element, read_entry

Values = Mapping[str, Any]  # of parameters, as arrays that broadcast together

_TEXT_KEYS = ("distribution", "name")
_POSITIVE_KEYS = ("sd", "median", "log_sd", "shape", "rate", "scale", "alpha", "beta", "probabilities")
_GAUSSIAN_KEYS = {"normal": ("mean", "sd"), "lognormal": ("median", "log_sd")}


def _gamma(keys: Values, score: Floats) -> Floats:
    tail = special.ndtr(-np.abs(score))
    scale = keys["scale"] if "scale" in keys else 1 / keys["rate"]
    shape = keys["shape"]
    return scale * np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))


def _between(keys: Values, share: Floats) -> Floats:
    return keys.get("lower", 0.0) + (keys.get("upper", 1.0) - keys.get("lower", 0.0)) * share


def _scipy(keys: Values, score: Floats) -> Floats:
    from scipy import stats

    return getattr(stats, keys["name"]).ppf(special.ndtr(np.clip(score, -7, 7)), **keys.get("arguments", {}))


_QUANTILES: dict[str, Callable[[Values, Floats], Floats]] = {
    "normal": lambda keys, score: keys["mean"] + keys["sd"] * score,
    "lognormal": lambda keys, score: keys["median"] * np.exp(keys["log_sd"] * score),
    "uniform": lambda keys, score: _between(keys, special.ndtr(score)),
    "gamma": _gamma,
    "beta": lambda keys, score: _between(keys, special.betaincinv(keys["alpha"], keys["beta"], special.ndtr(score))),
    "scipy": _scipy,
}


@dataclass(frozen=True)
class Named:
    name: str


def _filled(keys: Any, parameters: Values) -> Any:
    if isinstance(keys, Named):
        return parameters[keys.name]
    if isinstance(keys, Mapping):
        return {key: _filled(value, parameters) for key, value in keys.items()}
    return [_filled(value, parameters) for value in keys] if isinstance(keys, list) else keys


def _parameters_in(keys: Any) -> set[str]:
    if isinstance(keys, Named):
        return {keys.name}
    items = keys.values() if isinstance(keys, Mapping) else keys if isinstance(keys, list) else ()
    return {name for item in items for name in _parameters_in(item)}


def names_in(table: Values) -> list[str]:
    """Those that [random] gives in place of numbers, before they are checked."""
    names = []
    for key, value in table.items():
        if fold(key) == "correlations" and is_list(value):
            value = [entry[-1] for entry in value if is_list(entry) and len(entry)]
        if isinstance(value, Mapping):
            names += names_in(value)
        elif fold(key) not in _TEXT_KEYS:
            names += [whole_name(x) for x in (value if is_list(value) else [value]) if isinstance(x, str)]
    return names


class Variable:
    def __init__(self, table: Table, name: str, keys: dict[str, Any], typical: Values) -> None:
        self.name = name
        self._keys = keys
        self.parameters = _parameters_in(keys)
        entry = read_entry(Table({name: _filled(keys, typical)}, table.origin, table.path), name)[name]
        self.kind = fold(keys["distribution"]) if "distribution" in keys else "nominal"
        if self.kind == "nominal" or isinstance(entry, float):
            table.fail(name, "does not vary between subjects. Give it a distribution, or move it to [prior].")
        if self.kind == "scipy" and isinstance(entry, Categorical) and self.parameters:
            table.fail(name, "is discrete and names a parameter. Write it as categorical.")
        self.categories = entry if isinstance(entry, Categorical) else None
        self._marginal: Marginal | None = None if self.parameters or isinstance(entry, Categorical) else entry
        self.is_gaussian = self.kind in _GAUSSIAN_KEYS
        self.spreads = _parameters_in(keys.get(_GAUSSIAN_KEYS[self.kind][1])) if self.is_gaussian else set()

    def at(self, parameters: Values, score: Floats) -> Floats:
        if self._marginal is not None:
            return self._marginal(score)
        return _QUANTILES[self.kind](_filled(self._keys, parameters), score)

    def centre_and_sd(self, parameters: Values) -> tuple[Any, Any]:
        """Of a Gaussian variable, or of its logarithm."""
        centre, sd = (_filled(self._keys[key], parameters) for key in _GAUSSIAN_KEYS[self.kind])
        return (np.log(centre) if self.kind == "lognormal" else centre), sd

    def levels(self, parameters: Values) -> tuple[list[Any], list[Any]]:
        """A categorical variable's values and their probabilities. Named probabilities are scaled to add up to 1."""
        assert self.categories is not None
        if not self.parameters:
            return list(self.categories.values), list(self.categories.probabilities)
        keys = _filled(self._keys, parameters)
        weights = keys.get("probabilities", [1.0] * len(keys["values"]))
        return keys["values"], [weight / sum(weights) for weight in weights]


def read_variables(table: Table, name: str, fixed: Values, draws: Mapping[str, Floats]) -> list[Variable]:
    """One, or one for each element of a vector. `draws` are of the prior's uncertain parameters."""
    value = table.get(name)
    if not isinstance(value, Mapping):  # a scipy.stats distribution, or a mistake
        entry = read_entry(table, name)
        if len(entry) != 1 or isinstance(entry[next(iter(entry))], float):
            table.fail(name, "does not vary between subjects. Give it a distribution, or move it to [prior].")
        value = scipy_table(value)
    entry_table = Table(value, table.origin, f"{table.path}.{name}")
    known = [*draws, *fixed]

    def resolved(key: str, item: Any) -> Any:
        if isinstance(item, Mapping):
            return {inner: resolved(inner, part) for inner, part in item.items()}
        if is_list(item):
            return [resolved(key, part) for part in item]
        if not isinstance(item, str) or key in _TEXT_KEYS or not item[:1].isidentifier():
            return item
        if not whole_name(item).isidentifier():
            entry_table.fail(key, f"is {item!r}. Give a number or one name, and apply covariates in the model.")
        if len(parts := elements(item, known)[0]) > 1:
            return resolved(key, parts)
        parameter = entry_table.as_name(key, item, known, "a parameter of the prior")
        if parameter in draws and key in _POSITIVE_KEYS and draws[parameter].min() <= 0:
            least = draws[parameter].min()
            entry_table.fail(key, f"is {parameter}, which can be {least:.3g}. Give it a positive prior.")
        return fixed.get(parameter, Named(parameter))

    keys = {fold(key): resolved(fold(key), item) for key, item in entry_table.values.items()}
    typical = {parameter: float(np.median(values)) for parameter, values in draws.items()}
    if fold(str(keys.get("distribution"))) == "categorical" and _parameters_in(keys.get("probabilities")):
        total = sum(_filled(keys["probabilities"], typical))
        if abs(total - 1) > 0.011:
            entry_table.fail("probabilities", f"typically add up to {total:g}. Make them add up to 1 there.")
    names = list(read_entry(Table({name: _filled(keys, typical)}, table.origin, table.path), name))
    if names == [name]:
        return [Variable(table, name, keys, typical)]
    return [Variable(table, element_name(name, [k]), element(keys, k), typical) for k in range(len(names))]
