"""The keys of [model] that name the responses' families. Each holds one value for all responses, or one for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..design.space import Space
from ..inputs.table import Table, fold
from ..seeds import Purpose, stream
from .families import Binomial, EventCounts, Family, Normal, Poisson
from .likelihood import Likelihood
from .multinomial import EventTime, Multinomial
from .negative_binomial import NegativeBinomial, UnknownDispersion
from .pooled_normal import Censored, PooledNormal
from .prior import Prior

_KEYS_OF_FAMILY = {
    "normal": ("additive_sd", "proportional_sd", "lower_limit"),
    "lognormal": ("log_sd", "lower_limit"),
    "bernoulli": (),
    "binomial": ("trials",),
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "event_counts": ("population",),
    "categorical": (),
    "time_to_event": (),
}
FAMILY_KEYS = ("family", *dict.fromkeys(key for keys in _KEYS_OF_FAMILY.values() for key in keys))
_NOISE_KEYS = ("additive_sd", "proportional_sd", "log_sd", "dispersion")
_DISPERSION_ROOM = 10  # beyond the range of its draws
_MOST_DISPERSION = 1e6  # where counts are as good as Poisson


def noise_parameters(table: Table) -> list[str]:
    """The names given in place of a number for an sd or a dispersion."""
    entries = [entry for key in _NOISE_KEYS for entry in table.items(key)]
    return [entry for entry in entries if isinstance(entry, str) and entry.isidentifier()]


def family_names(table: Table) -> list[str]:
    """As given, before they are checked."""
    return [fold(str(name)) for name in table.items("family")]


def read_likelihood(table: Table, widths: Sequence[int], prior: Prior, space: Space, alike: bool) -> Likelihood:
    """The mean gives so many arrays for each response. The data of subjects who are `alike` are pooled."""
    responses = len(widths)
    pooled = alike and space.has_layout
    table.get("family", example=" or ".join(f'"{name}"' for name in _KEYS_OF_FAMILY))
    readers = [_Response(table, response, responses, prior) for response in range(responses)]
    for key in FAMILY_KEYS[1:]:
        owners = [name for name, keys in _KEYS_OF_FAMILY.items() if key in keys]
        if key in table and not any(reader.name in owners for reader in readers):
            table.fail(key, f"belongs to the {' or '.join(owners)} family. Remove it, or change the family.")
    if space.responses and len(space.responses) != responses:
        named = len(space.responses)
        table.fail("mean", f"returns {responses} response(s), and design.points names {named}. Match them.")
    return Likelihood([reader.family(pooled, width) for reader, width in zip(readers, widths, strict=True)], pooled)


class _Response:
    def __init__(self, table: Table, response: int, responses: int, prior: Prior) -> None:
        self._table = table
        self._response = response
        self._responses = responses
        self._prior = prior
        self.name = table.as_choice("family", self._entry("family"), _KEYS_OF_FAMILY)

    def _entry(self, key: str, default: Any = None) -> Any:
        if default is None:
            self._table.get(key, example="a whole number" if key in ("trials", "population") else "a number")
        entries = self._table.items(key, default)
        if len(entries) not in (1, self._responses):
            self._table.fail(
                key,
                f"has {len(entries)} entries, but the mean function returns {self._responses} response(s). "
                "Return a tuple with one array a response, and give one entry for each or one for all.",
            )
        return entries[self._response % len(entries)]

    def _noise(self, key: str, default: float | None = None) -> float | str:
        value = self._entry(key, default)
        if value in noise_parameters(self._table):
            return self._table.as_name(key, value, self._prior.all_names, "a parameter of the prior")
        return self._table.as_number(key, value, least=0, positive=default is None)

    def family(self, pooled: bool, width: int) -> Family:
        if self.name == "time_to_event":
            return EventTime(width)
        if (self.name == "categorical") != (width > 1):
            self._table.fail(
                "mean",
                f"returns {width} array(s) for a {self.name} response. A categorical one takes a tuple with the "
                "probability of each of its outcomes, and any other one array.",
            )
        if self.name == "categorical":
            return Multinomial(width)
        if self.name in ("normal", "lognormal"):
            return self._normal(pooled)
        if self.name == "negative_binomial":
            return self._negative_binomial()
        if self.name == "event_counts":
            return EventCounts(self._table.as_count("population", self._entry("population")))
        if self.name == "binomial":
            return Binomial(self._table.as_count("trials", self._entry("trials")))
        return Poisson() if self.name == "poisson" else Binomial(1)

    def _normal(self, pooled: bool) -> Normal:
        logged = self.name == "lognormal"
        additive = self._noise("log_sd") if logged else self._noise("additive_sd", 0.0)
        proportional = 0.0 if logged else self._noise("proportional_sd", 0.0)
        if additive == proportional == 0:
            self._table.fail("additive_sd", "is missing or 0, so the data have no noise. Give it or proportional_sd.")
        limit = self._entry("lower_limit", False)
        if limit is False or limit == -np.inf or (logged and limit == 0):
            return (PooledNormal if pooled else Normal)(additive, proportional, logged)
        limit = self._table.as_number("lower_limit", limit, positive=logged)
        return Censored(additive, proportional, logged, limit, pooled)

    def _negative_binomial(self) -> NegativeBinomial:
        given = self._noise("dispersion")
        if not isinstance(given, str):
            return NegativeBinomial(given)
        values = self._prior.sample(4096, stream(0, Purpose.CHECK, 24)).values[given]
        if values.min() <= 0:
            self._table.fail("dispersion", f"is {given}, which can be {values.min():.3g}. Give it a positive prior.")
        if given in self._prior.fixed:
            return NegativeBinomial(self._prior.fixed[given])
        least = values.min() / _DISPERSION_ROOM
        most = min(values.max(), _MOST_DISPERSION) * _DISPERSION_ROOM
        return UnknownDispersion(float(np.median(values)), given, float(least), float(most))
