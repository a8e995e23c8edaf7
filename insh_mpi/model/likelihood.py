"""The families of a model's responses, joined. States are (channel, ..., point), data (response, ..., point)."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inputs.table import Table
from .families import Binomial, EventCounts, Family, Normal, Poisson

_KEYS_OF_FAMILY = {
    "normal": ("additive_sd", "proportional_sd"),
    "bernoulli": (),
    "binomial": ("trials",),
    "poisson": (),
    "event_counts": ("population",),
}
FAMILY_KEYS = ("family", *(key for keys in _KEYS_OF_FAMILY.values() for key in keys))


def _joined(parts: list[Floats], axis: int) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)


class Likelihood:
    def __init__(self, families: Sequence[Family]) -> None:
        self.families = list(families)
        ends = np.cumsum([family.channels for family in families])
        self._channels = [slice(end - family.channels, end) for family, end in zip(families, ends, strict=True)]
        self.channels = int(ends[-1])
        self.discrete = all(family.discrete for family in families)
        # Of the one group whose events are counted, if that is all the data.
        self.population = getattr(families[0], "population", 0) if len(families) == 1 else 0
        self.separable = all(family.separable for family in families)

    def parts(self, state: Floats) -> Iterator[tuple[Family, Floats]]:
        return ((family, state[channels]) for family, channels in zip(self.families, self._channels, strict=True))

    def _with(self, state: Floats, per_response: Any) -> Iterator[tuple[Family, Floats, Floats]]:
        return ((family, part, item) for (family, part), item in zip(self.parts(state), per_response, strict=True))

    def fill(self, state: Floats, means: Sequence[Floats], values: Mapping[str, Floats]) -> None:
        for family, part, mean in self._with(state, means):
            family.fill(part, mean, values)

    def simulate(self, state: Floats, noise: Sequence[Floats]) -> Floats:
        return np.stack([family.simulate(part, numbers) for family, part, numbers in self._with(state, noise)])

    def centred(self, data: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The data brought near 0 where that changes nothing but rounding, and the same shift for states."""
        origins = [family.origin(y) for family, y in zip(self.families, data, strict=True)]
        if all(origin is None for origin in origins):
            return data, lambda state: state
        data, shifts = data.copy(), np.zeros((self.channels, 1, data.shape[-1]))
        for y, channels, origin in zip(data, self._channels, origins, strict=True):
            if origin is not None:
                y -= origin
                shifts[channels.start] = origin
        return data, lambda state: state - shifts

    def statistics(self, data: Floats) -> Floats:
        return _joined([family.statistics(y) for family, y in zip(self.families, data, strict=True)], -1)

    def log_base(self, data: Floats) -> Floats:
        return np.sum([family.log_base(y) for family, y in zip(self.families, data, strict=True)], axis=0)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        coefficients, offsets = zip(*(family.natural(part) for family, part in self.parts(state)), strict=True)
        return _joined(list(coefficients), -1), np.sum(offsets, axis=0)

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        return np.sum([family.log_likelihood(y, part) for family, part, y in self._with(state, data)], axis=0)

    def root_information(self, state: Floats) -> Floats:
        return _joined([family.root_information(part) for family, part in self.parts(state)], 0)

    def residuals(self, data: Floats, state: Floats) -> Floats:
        return _joined([family.residuals(y, part) for family, part, y in self._with(state, data)], 0)

    def probes(self, state: Floats) -> Floats:
        return _joined([family.probes(part) for family, part in self.parts(state)], -1)

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        widths = [family.probes(part[:, :1]).shape[-1] for family, part in self.parts(state)]
        pieces = np.split(means, np.cumsum(widths)[:-1], axis=-1)
        responses = zip(self._with(state, data), pieces, strict=True)
        return _joined([family.sensitivity(y, part, piece) for (family, part, y), piece in responses], 0)

    def outcome_count(self, points: int) -> float:
        return math.prod(min(family.outcome_count(points), 1e18) for family in self.families)

    def outcomes(self, points: int) -> Floats:
        each = [family.outcomes(points) for family in self.families]
        choices = np.indices([len(listed) for listed in each]).reshape(len(each), -1)
        return np.stack([listed[choice] for listed, choice in zip(each, choices, strict=True)])


def noise_parameters(table: Table) -> list[str]:
    """The names given in place of a number for an sd."""
    entries = [entry for key in _KEYS_OF_FAMILY["normal"] for entry in table.items(key)]
    return [entry for entry in entries if isinstance(entry, str) and entry.isidentifier()]


def read_likelihood(table: Table, responses: int, parameters: Sequence[str]) -> Likelihood:
    """Each key holds one value for all responses, or a list with one for each."""

    def entry(key: str, response: int, default: Any = None) -> Any:
        entries = table.items(key, default)
        if len(entries) not in (1, responses):
            table.fail(
                key,
                f"has {len(entries)} entries, but the mean function returns {responses} response(s). "
                "Return a tuple with one array a response, and give one entry for each or one for all.",
            )
        return entries[response % len(entries)]

    def sd(key: str, response: int) -> float | str:
        value = entry(key, response, 0.0)
        if value in noise_parameters(table):
            return table.as_name(key, value, parameters, "a parameter of the prior")
        return table.as_number(key, value, least=0)

    def count(key: str, response: int) -> int:
        table.get(key, example="a whole number")
        return table.as_count(key, entry(key, response))

    def family(name: str, response: int) -> Family:
        if name == "normal":
            normal = Normal(sd("additive_sd", response), sd("proportional_sd", response))
            if normal.additive_sd == normal.proportional_sd == 0:
                table.fail("additive_sd", "is missing or 0, so the data have no noise. Give it or proportional_sd.")
            return normal
        if name == "event_counts":
            return EventCounts(count("population", response))
        return Poisson() if name == "poisson" else Binomial(count("trials", response) if name == "binomial" else 1)

    table.get("family", example=" or ".join(f'"{name}"' for name in _KEYS_OF_FAMILY))
    names = [table.as_choice("family", entry("family", response), _KEYS_OF_FAMILY) for response in range(responses)]
    for name, keys in _KEYS_OF_FAMILY.items():
        for key in keys:
            if key in table and name not in names:
                table.fail(key, f"belongs to the {name} family. Remove it, or change the family.")
    return Likelihood([family(name, response) for response, name in enumerate(names)])
