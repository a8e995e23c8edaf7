"""The families of a model's responses, joined. States are (channel, ..., point), and data (row, ..., point)."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from .families import Family


def joined(parts: list[Floats], axis: int) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)


def _runs(lengths: list[int]) -> list[slice]:
    return [slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths).tolist(), strict=True)]


class Likelihood:
    def __init__(self, families: Sequence[Family], pooled: bool) -> None:
        """If `pooled`, a design says how many subjects give each observation."""
        self.families = list(families)
        self.outputs = [family for family in families for _ in range(family.width)]  # of each array of the mean
        self._outputs = _runs([x.width for x in families])
        self._pooled = pooled
        self._channels = _runs([x.channels for x in families])
        self._rows = _runs([x.rows for x in families])
        self.channels = self._channels[-1].stop
        self.noise_size = sum(family.noise_size for family in families)
        self.discrete = all(family.discrete for family in families)
        # Of the one group whose events are counted, if that is all the data.
        self.population = getattr(families[0], "population", 0) if len(families) == 1 and not pooled else 0
        self.separable = all(family.separable for family in families)
        self.has_sensitivity = all(family.has_sensitivity for family in families)

    def of(self, counts: Floats, firsts: Flags) -> "Likelihood":
        """For one design: see `Family.of`."""
        bound = copy.copy(self)
        bound.families = [family.of(subjects, firsts) for family, subjects in zip(self.families, counts, strict=True)]
        return bound

    def parts(self, state: Floats) -> Iterator[tuple[Family, Floats]]:
        return ((family, state[channels]) for family, channels in zip(self.families, self._channels, strict=True))

    def _with(self, state: Floats, per_response: Any) -> Iterator[tuple[Family, Floats, Floats]]:
        return ((family, part, item) for (family, part), item in zip(self.parts(state), per_response, strict=True))

    def _split(self, data: Floats) -> list[Floats]:
        return [data[rows if rows.stop - rows.start > 1 else rows.start] for rows in self._rows]

    def by_response(self, means: Sequence[Floats]) -> Sequence[Floats]:
        """The mean function's arrays, with those of one response stacked."""
        if len(means) == len(self.families):
            return means
        return [means[run.start] if run.stop - run.start == 1 else np.array(means[run]) for run in self._outputs]

    def fill(self, state: Floats, means: Sequence[Floats], values: Mapping[str, Floats]) -> None:
        for family, part, mean in self._with(state, self.by_response(means)):
            # Any allowed mean will do where the response is not measured.
            family.fill(part, np.where(family.subjects, mean, 0 * mean + 0.5) if self._pooled else mean, values)

    def noise(self, uniform: Floats) -> list[Floats]:
        points = uniform.shape[1] // self.noise_size
        columns = _runs([points * family.noise_size for family in self.families])
        return [family.noise(uniform[:, part]) for family, part in zip(self.families, columns, strict=True)]

    def simulate(self, state: Floats, noise: Sequence[Floats]) -> Floats:
        parts = [family.simulate(part, numbers) for family, part, numbers in self._with(state, noise)]
        return np.concatenate([part.reshape(-1, *state.shape[1:]) for part in parts])

    def reported(self, data: Floats) -> Floats:
        """(response, ..., point): one subject's data as a user would give them."""
        return np.array([family.reported(y) for family, y in zip(self.families, self._split(data), strict=True)])

    def listed_data(self, most: int) -> Floats | None:
        """(row, outcome): all that one subject can give at one point, unless those are more than `most`."""
        each = [values for family in self.families if (values := family.possible_values()) is not None]
        if len(each) < len(self.families) or math.prod(map(len, each)) > most:
            return None
        grids = np.meshgrid(*each)
        return np.vstack([family.observed(grid.ravel()) for family, grid in zip(self.families, grids, strict=True)])

    def centred(self, data: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The data brought near 0 where that changes nothing but rounding, and the same shift for states."""
        origins = [family.origin(data[rows.start]) for family, rows in zip(self.families, self._rows, strict=True)]
        if all(origin is None for origin in origins):
            return data, lambda state: state
        shifts = np.zeros((self.channels, 1, data.shape[-1]))
        data = data.copy()
        for rows, channels, origin in zip(self._rows, self._channels, origins, strict=True):
            if origin is not None:
                data[rows.start] -= origin
                shifts[channels.start] = origin
        return data, lambda state: state - shifts

    def statistics(self, data: Floats) -> Floats:
        return joined([family.statistics(y) for family, y in zip(self.families, self._split(data), strict=True)], -1)

    def log_base(self, data: Floats) -> Floats:
        return np.sum([family.log_base(y) for family, y in zip(self.families, self._split(data), strict=True)], axis=0)

    def natural(self, state: Floats) -> tuple[Floats, Floats]:
        coefficients, offsets = zip(*(family.natural(part) for family, part in self.parts(state)), strict=True)
        return joined(list(coefficients), -1), np.sum(offsets, axis=0)

    def log_likelihood(self, data: Floats, state: Floats) -> Floats:
        terms = [family.log_likelihood(y, part) for family, part, y in self._with(state, self._split(data))]
        return np.sum(terms, axis=0)

    def in_noise_sds(self, state: Floats, changes: Floats) -> Floats:
        own = [part for _, part in self.parts(changes)]
        return joined([family.in_noise_sds(part, change) for family, part, change in self._with(state, own)], 0)

    def residuals(self, data: Floats, state: Floats) -> Floats:
        return joined([family.residuals(y, part) for family, part, y in self._with(state, self._split(data))], 0)

    def probes(self, state: Floats) -> Floats:
        return joined([family.probes(part) for family, part in self.parts(state)], -1)

    def sensitivity(self, data: Floats, state: Floats, means: Floats) -> Floats:
        widths = [family.probes(part[:, :1]).shape[-1] for family, part in self.parts(state)]
        pieces = np.split(means, np.cumsum(widths)[:-1], axis=-1)
        responses = zip(self._with(state, self._split(data)), pieces, strict=True)
        return joined([family.sensitivity(y, part, piece) for (family, part, y), piece in responses], 0)

    def outcome_count(self, points: int) -> float:
        return math.inf if self._pooled else math.prod(min(x.outcome_count(points), 1e18) for x in self.families)

    def outcomes(self, points: int) -> Floats:
        each = [family.outcomes(points) for family in self.families]
        choices = np.indices([len(listed) for listed in each]).reshape(len(each), -1)
        return np.stack([listed[choice] for listed, choice in zip(each, choices, strict=True)])
