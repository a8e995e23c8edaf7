"""One parameter's prior: an increasing map from a standard normal score to its value, or a list of values."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats, Ints
from ..inputs.capture import SCORES, at_scores, is_scipy_distribution, scipy_table
from ..inputs.table import Table, fold, is_list
from ..inputs.vectors import element_name

Marginal = Callable[[Floats], Floats]

_AMBIGUOUS = {"variance", "var", "sigma", "mu", "scale", "loc", "std", "mean", "sd", "log_variance", "meanlog", "sdlog"}
_MAX_LEVELS = 10_000
_QUADRATURE_SCORES = np.linspace(-10, 10, 161)
_QUADRATURE_WEIGHTS = special.softmax(-0.5 * _QUADRATURE_SCORES**2)
_NOMINAL_SCALE = 0.1  # of the value
_LISTS_FOR_ONE = ("categorical", "quantiles")  # distributions whose keys hold a list even for a scalar


class Categorical(NamedTuple):
    values: Floats
    probabilities: Floats

    def at(self, levels: Floats) -> Floats:
        return self.values[levels.astype(np.intp)]


@dataclass(frozen=True)
class Nominal:
    """A parameter that is planned for at one value. `scale` is a first guess at a change that is small."""

    value: float
    scale: float

    def __call__(self, score: Floats) -> Floats:
        return self.value + self.scale * score


def _nominal(table: Table) -> Nominal:
    value = table.number("nominal")
    return Nominal(value, _NOMINAL_SCALE * (abs(value) or 1.0))


Entry = Marginal | Categorical | float


def pick(probabilities: Floats, score: Floats) -> Ints:
    """Positions drawn with these probabilities, from standard normal numbers."""
    return np.minimum(np.searchsorted(np.cumsum(probabilities), special.ndtr(score)), len(probabilities) - 1)


class Interpolated:
    """A map known at evenly spaced scores: straight between them, and beyond the ends."""

    def __init__(self, scores: Floats, values: Floats) -> None:
        self.scores = scores
        self.values = values
        self._rises = np.diff(values)

    def __call__(self, score: Floats) -> Floats:
        position = (score - self.scores[0]) / (self.scores[1] - self.scores[0])
        knot = np.clip(np.fmin(position, len(self._rises)).astype(np.intp), 0, len(self._rises) - 1)
        return self.values[knot] + (position - knot) * self._rises[knot]


def _tabulated(quantiles: Floats) -> Marginal:
    curve = Interpolated(SCORES, quantiles)
    return lambda score: curve(np.clip(score, SCORES[0], SCORES[-1]))


def _from_quantiles(lower_tail: Marginal, upper_tail: Marginal) -> Marginal:
    return _tabulated(at_scores(lower_tail, upper_tail))


def _quantiles(table: Table) -> Marginal:
    """How a history keeps a distribution that was made in Python."""
    values = np.array(table.numbers("values"))
    if len(values) != len(SCORES):
        table.fail("distribution", "is for histories only. Give the prior as draws, or by another distribution.")
    return _tabulated(values)


def _categorical(table: Table) -> Categorical | float:
    table.get("values", example="[0, 1, 2]")
    if any(isinstance(value, str) for value in table.items("values")):
        table.fail("values", "must be numbers. Number the alternatives, as in [0, 1, 2].")
    values = np.array(table.numbers("values"))
    probabilities = np.array(table.numbers("probabilities", [1 / len(values)] * len(values), least=0))
    if len(np.unique(values)) < len(values) or len(values) > _MAX_LEVELS:
        table.fail("values", f"must all differ, and be at most {_MAX_LEVELS:,}. Give each once.")
    if len(probabilities) != len(values):
        table.fail("probabilities", f"has {len(probabilities)} entries for {len(values)} values. Give one for each.")
    if abs(probabilities.sum() - 1) > 0.011:
        table.fail("probabilities", f"add up to {probabilities.sum():g}. Make them add up to 1.")
    values = values[probabilities > 0]
    probabilities = probabilities[probabilities > 0]
    return Categorical(values, probabilities / probabilities.sum()) if len(values) > 1 else float(values[0])


def _bounds(table: Table, *defaults: float) -> tuple[float, float]:
    lower = table.number("lower", *defaults[:1])
    upper = table.number("upper", *defaults[1:])
    if upper <= lower:
        table.fail("upper", f"is {upper:g}. Give a number above lower ({lower:g}).")
    return lower, upper


def _normal(table: Table) -> Marginal:
    mean = table.number("mean")
    sd = table.number("sd", positive=True)
    return lambda score: mean + sd * score


def _lognormal(table: Table) -> Marginal:
    median = table.number("median", positive=True)
    log_sd = table.number("log_sd", positive=True, most=50)
    return lambda score: median * np.exp(log_sd * score)


def _uniform(table: Table) -> Marginal:
    lower, upper = _bounds(table)
    return lambda score: lower + (upper - lower) * special.ndtr(score)


def _gamma(table: Table) -> Marginal:
    if ("rate" in table) == ("scale" in table):
        table.fail("", "needs either rate or scale (1 / rate). Give exactly one of them.")
    shape = table.number("shape", positive=True)
    scale = table.number("scale", positive=True) if "scale" in table else 1 / table.number("rate", positive=True)
    return _from_quantiles(
        lambda tail: scale * special.gammaincinv(shape, tail), lambda tail: scale * special.gammainccinv(shape, tail)
    )


def _beta(table: Table) -> Marginal:
    alpha = table.number("alpha", positive=True)
    beta = table.number("beta", positive=True)
    lower, upper = _bounds(table, 0.0, 1.0)
    return _from_quantiles(
        lambda tail: lower + (upper - lower) * special.betaincinv(alpha, beta, tail),
        lambda tail: upper - (upper - lower) * special.betaincinv(beta, alpha, tail),
    )


def _scipy(table: Table) -> Entry:
    from scipy import stats

    family = getattr(stats, table.text("name"), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        table.fail("name", "is not a distribution of one variable in scipy.stats. Check its spelling.")
    try:
        frozen = family(**table.table("arguments", {}).values)
        valid = math.isfinite(frozen.median())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        table.fail("arguments", f"do not fit scipy.stats.{family.name}. See its documentation for their ranges.")
    if isinstance(family, stats.rv_discrete):
        return _categorical(Table(scipy_table(frozen), table.origin, table.path))
    return _from_quantiles(frozen.ppf, frozen.isf)


_DISTRIBUTIONS: dict[str, tuple[Callable[[Table], Entry], tuple[str, ...]]] = {
    "normal": (_normal, ("mean", "sd")),
    "lognormal": (_lognormal, ("median", "log_sd")),
    "uniform": (_uniform, ("lower", "upper")),
    "gamma": (_gamma, ("shape", "rate", "scale")),
    "beta": (_beta, ("alpha", "beta", "lower", "upper")),
    "categorical": (_categorical, ("values", "probabilities")),
    "fixed": (lambda table: table.number("value"), ("value",)),
    "scipy": (_scipy, ("name", "arguments")),
    "quantiles": (_quantiles, ("values",)),
}


def read_entry(prior: Table, name: str) -> dict[str, Entry]:
    """The parameter's prior or, for a vector, each element's. A fixed one has its value."""
    value = prior.get(name)
    if is_scipy_distribution(value):
        value = scipy_table(value)
    elif isinstance(value, int | float | np.number):
        return {name: prior.number(name)}
    elif is_list(value):
        return {element_name(name, [k]): number for k, number in enumerate(prior.numbers(name))}
    elif isinstance(value, str):
        example = '{ distribution = "normal", mean = 0, sd = 1 }'
        prior.fail(name, f"is {value!r}. Give a number without quotes, or a table such as {example}.")
    elif hasattr(value, "rvs") or hasattr(value, "icdf"):
        prior.fail(name, "is not a frozen scipy.stats distribution of one variable. Write, say, stats.norm(0, 1).")
    table = Table(value, prior.origin, f"{prior.path}.{name}")
    kind = "nominal" if "nominal" in table else table.choice("distribution", _DISTRIBUTIONS)
    if kind == "nominal" and len(table.values) > 1:
        table.fail("nominal", "takes the place of a distribution. Give it alone, or remove it.")
    read, keys = _DISTRIBUTIONS.get(kind, (_nominal, ("nominal",)))
    for key in table.values:
        if fold(key) in _AMBIGUOUS - set(keys):
            hint = " An sd is the square root of a variance." if kind.endswith("normal") else ""
            table.fail(key, f"is not a key of the {kind} distribution. Give {' and '.join(keys[:2])}.{hint}")
    lengths = _lengths(table.allow("distribution", *keys).values)
    if kind in _LISTS_FOR_ONE or not lengths:
        return {name: read(table)}
    if len(lengths) > 1 or 0 in lengths:
        table.fail("", "has lists that are empty or differ in length. Give each key one value, or one an element.")
    names = [element_name(name, [k]) for k in range(lengths.pop())]
    return {x: read(Table(element(table.values, k), prior.origin, f"{prior.path}.{x}")) for k, x in enumerate(names)}


def _lengths(value: Any) -> set[int]:
    if isinstance(value, Mapping):
        return {length for item in value.values() for length in _lengths(item)}
    return {len(value)} if is_list(value) else set()


def element(value: Any, position: int) -> Any:
    if isinstance(value, Mapping):
        return {key: element(item, position) for key, item in value.items()}
    return value[position] if is_list(value) else value


def marginal_mean(marginal: Marginal) -> float:
    return float(_QUADRATURE_WEIGHTS @ marginal(_QUADRATURE_SCORES))


def copula_covariance(first: Marginal, second: Marginal, correlation: float) -> float:
    """Cov(f(z), g(r z + √(1 − r²) w)) for independent standard normal z and w, by the trapezoid rule.

    Draws would miss the far tail that holds most of a wide lognormal's variance.
    """
    weights = _QUADRATURE_WEIGHTS
    scores = correlation * _QUADRATURE_SCORES[:, None] + (1 - correlation**2) ** 0.5 * _QUADRATURE_SCORES
    values = first(_QUADRATURE_SCORES)
    expected = second(scores.ravel()).reshape(scores.shape) @ weights
    return float(weights @ ((values - weights @ values) * (expected - weights @ expected)))
