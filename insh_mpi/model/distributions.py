"""One parameter's prior, as an increasing map from a standard normal score to its value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats
from ..inputs.capture import is_scipy_distribution, scipy_table
from ..inputs.table import Table, fold

Marginal = Callable[[Floats], Floats]

_SCORES = np.linspace(-7, 7, 2801)
_FAR_SCORE = 40.0
_AMBIGUOUS = {"variance", "var", "sigma", "mu", "scale", "loc", "std", "mean", "sd", "log_variance", "meanlog", "sdlog"}


class Interpolated:
    """A map known at evenly spaced scores: straight between them, and beyond the ends."""

    def __init__(self, scores: Floats, values: Floats) -> None:
        self.scores, self.values, self._rises = scores, values, np.diff(values)

    def __call__(self, score: Floats) -> Floats:
        position = (score - self.scores[0]) / (self.scores[1] - self.scores[0])
        knot = np.clip(position.astype(np.intp), 0, len(self._rises) - 1)
        return self.values[knot] + (position - knot) * self._rises[knot]


def from_sample(values: Floats) -> tuple[Marginal, Floats]:
    """A smooth map through a sample's quantiles, and the score of each of its values."""
    # Its tails run past the sample, so it is built on a scale that keeps rates positive and shares below 1.
    forth, back = (np.log, np.exp) if values.min() > 0 else (np.positive, np.positive)
    if 0 < values.min() <= values.max() < 1:
        forth, back = special.logit, special.expit
    scaled, distinct = forth(values), len(np.unique(values))
    edge = max(1.0, -special.ndtri(min(0.5, 5 / distinct)))
    scores = np.linspace(-edge, edge, int(np.clip(distinct ** (1 / 3), 3, 25)))
    quantiles = np.array(np.quantile(scaled, special.ndtr(scores)))
    quantiles += 1e-9 * np.ptp(scaled) * np.linspace(0, 1, len(scores))  # ties would make it impossible to invert
    curve, knots = Interpolated(scores, quantiles), np.r_[-_FAR_SCORE, scores, _FAR_SCORE]
    return (lambda score: back(curve(score))), np.interp(scaled, curve(knots), knots)


def _from_quantiles(lower_tail: Marginal, upper_tail: Marginal) -> Marginal:
    tail = special.ndtr(-np.abs(_SCORES))
    curve = Interpolated(_SCORES, np.where(_SCORES < 0, lower_tail(tail), upper_tail(tail)))
    return lambda score: curve(np.clip(score, _SCORES[0], _SCORES[-1]))


def _bounds(table: Table, *defaults: float) -> tuple[float, float]:
    lower, upper = table.number("lower", *defaults[:1]), table.number("upper", *defaults[1:])
    if upper <= lower:
        table.fail("upper", f"is {upper:g}. Give a number above lower ({lower:g}).")
    return lower, upper


def _normal(table: Table) -> Marginal:
    mean, sd = table.number("mean"), table.number("sd", positive=True)
    return lambda score: mean + sd * score


def _lognormal(table: Table) -> Marginal:
    median, log_sd = table.number("median", positive=True), table.number("log_sd", positive=True, most=50)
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
    alpha, beta = table.number("alpha", positive=True), table.number("beta", positive=True)
    lower, upper = _bounds(table, 0.0, 1.0)
    return _from_quantiles(
        lambda tail: lower + (upper - lower) * special.betaincinv(alpha, beta, tail),
        lambda tail: upper - (upper - lower) * special.betaincinv(beta, alpha, tail),
    )


def _scipy(table: Table, frozen: Any = None) -> Marginal:
    from scipy import stats

    family = frozen.dist if frozen else getattr(stats, table.text("name"), None)
    if not isinstance(family, stats.rv_continuous):
        table.fail("name", "is not a continuous distribution of scipy.stats. For a discrete prior, use prior.draws.")
    try:
        frozen = frozen or family(**table.table("arguments", {}).values)
        valid = math.isfinite(frozen.median())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        table.fail("arguments", f"do not fit scipy.stats.{family.name}. See its documentation for their ranges.")
    return _from_quantiles(frozen.ppf, frozen.isf)


_DISTRIBUTIONS: dict[str, tuple[Callable[[Table], Marginal | float], tuple[str, ...]]] = {
    "normal": (_normal, ("mean", "sd")),
    "lognormal": (_lognormal, ("median", "log_sd")),
    "uniform": (_uniform, ("lower", "upper")),
    "gamma": (_gamma, ("shape", "rate", "scale")),
    "beta": (_beta, ("alpha", "beta", "lower", "upper")),
    "fixed": (lambda table: table.number("value"), ("value",)),
    "scipy": (_scipy, ("name", "arguments")),
}


def read_marginal(prior: Table, name: str) -> Marginal | float:
    """The parameter's map, or its value if it is fixed."""
    value = prior.get(name)
    if is_scipy_distribution(value):
        return _scipy(Table(scipy_table(value), prior.origin, f"prior.{name}"), value)
    if isinstance(value, int | float | np.number):
        return prior.number(name)
    if hasattr(value, "rvs") or hasattr(value, "icdf"):
        prior.fail(name, "is not a frozen scipy.stats distribution of one variable. Write, say, stats.norm(0, 1).")
    table = prior.table(name)
    kind = table.choice("distribution", _DISTRIBUTIONS)
    read, keys = _DISTRIBUTIONS[kind]
    for key in table.values:
        if fold(key) in _AMBIGUOUS - set(keys):
            hint = " An sd is the square root of a variance." if kind.endswith("normal") else ""
            table.fail(key, f"is not a key of the {kind} distribution. Give {' and '.join(keys[:2])}.{hint}")
    return read(table.allow("distribution", *keys))
