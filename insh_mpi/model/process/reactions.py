"""A process as the user describes it: its reactions and their rates, its start, and what is observed."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...design.schedule import Schedule
from ...errors import InputError, suggestion
from ...inputs.functions import UserFunction, at_draw, describe_inputs, draw_at
from ...inputs.table import Table, is_list, match_name
from ...inputs.vectors import whole_name
from ..prior import Prior

REACTION_KEYS = ("reactions", "rates", "initial", "observe", "detection", "destructive")
MOST_INDIVIDUALS = 10**12
_MOST_REACTIONS = 200
_ARROW = re.compile(r"-+>|→")
_TERM = re.compile(r"([0-9]{0,6})\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")
_ROUNDING = 1e-12  # a rate may lie this far below 0
_SUM_ERROR = 1e-6

Values = Mapping[str, Floats]  # each (draw, 1)
Setting = Mapping[str, Any]  # one value for each factor but the time


class Run(NamedTuple):
    """One realisation of the process, and when it is observed."""

    point: tuple[float, ...]  # its factors, with the time set to 0
    times: Floats  # in order
    rows: Ints  # of the points that it came from


def _terms(table: Table, key: str, text: str, side: str) -> Counter[str]:
    counts = Counter[str]()
    for term in [] if side.strip() in _NOTHING else side.split("+"):
        if not (match := _TERM.fullmatch(term.strip())):
            table.fail(key, f"holds '{text}', in which '{term.strip()}' is no species. Write terms such as S + 2 I.")
        counts[match[2]] += int(match[1] or 1)
    return counts


def _sides(table: Table, text: object) -> list[Counter[str]]:
    sides = _ARROW.split(text) if isinstance(text, str) and "<" not in text else []
    if len(sides) != 2:
        table.fail(
            "reactions",
            f'holds {text!r}. Give each one arrow, as in "S + I -> 2 I". The reverse is a reaction of its own.',
        )
    return [_terms(table, "reactions", str(text), side) for side in sides]


def species_named(table: Table) -> list[str]:
    """In the order of their first mention. Empty for a model without reactions."""
    names = [name for text in table.items("reactions") for side in _sides(table, text) for name in side]
    start = table.get("initial", None)
    return list(dict.fromkeys([*names, *(map(str, start) if isinstance(start, Mapping) else ())]))


def names_in_table(table: Table) -> list[str]:
    """Of the parameters or factors that stand in place of numbers."""
    start = table.get("initial", None)
    given = [table.get("detection", 1), *(start.values() if isinstance(start, Mapping) else ())]
    return [value for value in given if isinstance(value, str) and value.isidentifier()]


class Reactions:
    """Counts are (species, ...), and rates (reaction, ...)."""

    def __init__(self, table: Table, functions: Mapping[str, UserFunction], prior: Prior, space: Schedule) -> None:
        for key, example in (("rates", '"model.py:rates"'), ("initial", "{ S = 37, I = 3 }"), ("observe", '["I"]')):
            table.get(key, example=example)
        self._table = table
        self._space = space
        self._texts = table.items("reactions")
        if len(self._texts) > _MOST_REACTIONS:
            table.fail("reactions", f"has {len(self._texts):,}, past the limit. Give at most {_MOST_REACTIONS}.")
        self.species = species_named(table)
        sides = [_sides(table, text) for text in self._texts]
        self.changes = np.array([[after[x] - before[x] for before, after in sides] for x in self.species], float)
        self.clock = self._read_clock()
        names = [*(name for k, name in enumerate(space.names) if k != self.clock), *prior.all_names]
        for name in self.species:
            if name in (*map(whole_name, names), space.names[self.clock]):
                table.fail("reactions", f"has the species {name}, which is also a factor or a parameter. Rename one.")
        self._start_function = functions["initial"].bind(names) if "initial" in functions else None
        self._start_table = {} if self._start_function else self._read_start(names, sides)
        if match_name(space.names[self.clock], functions["rates"].argument_names):
            table.fail("rates", "takes the time, but rates must not change with it. Add a stage as a species instead.")
        # Unlike other names, a species keeps its case: r is more likely a forgotten parameter than the species R.
        arguments = functions["rates"].argument_names
        species = [name for name in self.species if name in arguments or not match_name(name, arguments)]
        self._rates = functions["rates"].bind([*species, *names])
        self._rates.array_remedy = "Species and parameters are arrays: use NumPy's functions, such as np.where."
        self.where = table.where("reactions")
        self.observed = [str(text).strip() for text in table.items("observe")]
        self.observing = np.array([self._read_observed(text) for text in self.observed])  # (response, species)
        self._detection = self._read_detection(prior)
        self.is_destructive = table.flag("destructive", False)

    def _read_clock(self) -> int:
        name = match_name("time", self._space.names)
        factor = self._space.factors[self._space.names.index(name)] if name else None
        if factor is None or factor.labels or factor.lower < 0:
            self._table.fail("reactions", "needs a factor called time, from 0 or later. Add it to [design.factors].")
        return self._space.names.index(factor.name)

    def _read_start(self, names: list[str], sides: list[list[Counter[str]]]) -> dict[str, float | str]:
        """Each species' count, or the factor or parameter that holds it."""
        table = self._table.table("initial")
        for text, (before, after) in zip(self._texts, sides, strict=True):
            if unknown := [name for name in (*before, *after) if name not in table.values]:
                self._table.fail(
                    "reactions",
                    f"holds '{text}', whose species {unknown[0]} is unknown. Add its count to model.initial, or "
                    f"correct it. {suggestion(unknown[0], table.values)}",
                )
        numeric = [name for name in names if name not in self._space.labels]
        return {
            name: table.as_name(name, value, numeric, "a factor or a parameter")
            if value in names_in_table(self._table)
            else table.as_count(name, value, 0, MOST_INDIVIDUALS)
            for name, value in table.values.items()
        }

    def _read_observed(self, text: str) -> list[int]:
        counts = Counter[str]()
        for name, count in _terms(self._table, "observe", text, text).items():
            counts[self._table.as_name("observe", name, self.species, "a species")] += count
        if not counts or self.observed.count(text) > 1:
            self._table.fail("observe", f"holds '{text}' twice or empty. Name each species that is counted, once.")
        return [counts[name] for name in self.species]

    def _read_detection(self, prior: Prior) -> float | str:
        given = self._table.get("detection", 1.0)
        if given in names_in_table(self._table):
            return self._table.as_name("detection", given, prior.all_names, "a parameter")
        return self._table.as_number("detection", given, most=1, positive=True)

    @property
    def named_parameters(self) -> list[str]:
        """Those that the table names, as opposed to a function."""
        return [name for name in (self._detection, *self._start_table.values()) if isinstance(name, str)]

    def runs(self, points: Floats) -> list[Run]:
        """Of one subject."""
        times = points[:, self.clock]
        settings = np.where(np.arange(points.shape[1]) == self.clock, 0.0, points)
        order = np.argsort(times, kind="stable")
        groups = order[:, None] if self.is_destructive else order[None]
        return [Run(tuple(settings[rows[0]].tolist()), times[rows], rows) for rows in groups]

    def setting(self, point: tuple[float, ...]) -> Setting:
        columns = enumerate(self._space.columns(np.array([point])).items())
        return {name: values[0] for k, (name, values) in columns if k != self.clock}

    def detection(self, values: Values) -> Floats:
        """For each draw, or one for all: the probability that an individual is seen."""
        if not isinstance(self._detection, str):
            return np.full(1, self._detection)
        probabilities = values[self._detection][:, 0]
        if len(wrong := probabilities[~((probabilities >= 0) & (probabilities <= 1))]):
            self._table.fail("detection", f"reaches {wrong[0]:.3g}. Give {self._detection} a prior within 0 and 1.")
        return probabilities

    def rates(self, setting: Setting, values: Values, counts: Floats) -> Floats:
        """(reaction, draw, state), unchecked. `counts` are (species, 1, state), or (species, draw, 1)."""
        by_name = dict(zip(self.species, counts.copy(), strict=True))
        if counts.shape[1] == 1:
            result = self._rates({**setting, **by_name}, values)
        else:
            result = self._rates(setting, {**values, **by_name})
        parts = result if isinstance(result, tuple | list) else [result]
        rates = np.empty((len(self._texts), len(next(iter(values.values()))), counts.shape[2]))
        if len(parts) != len(rates):
            raise InputError(
                f"{self._rates.where} returned {len(parts)} rate{'s' * (len(parts) != 1)} for {len(rates)} "
                f"reaction{'s' * (len(rates) > 1)}. Return a tuple with one for each, in their order."
            )
        for text, row, part in zip(self._texts, rates, map(self._rates.numbers, parts), strict=True):
            try:
                row[:] = part
            except ValueError:
                raise InputError(
                    f"{self._rates.where} returned the shape {part.shape} for '{text}', in place of {row.shape}. "
                    "Work each rate out from the arguments, element by element."
                ) from None
        return rates

    def faults(self, rates: Floats, counts: Floats) -> Flags:
        """Where a rate is negative or no number, or is positive though its reaction would leave a count below 0."""
        would_fall_short = (counts[:, None] + self.changes[..., None, None] < 0).any(axis=0)
        return ~((rates > -_ROUNDING) & (rates < np.inf)) | (would_fall_short & (rates > _ROUNDING))

    def place(self, setting: Setting, values: Values, draw: int, state: Floats) -> str:
        """The last line of a message about one state."""
        counts = dict(zip(self.species, state, strict=True))
        return f"\n  in the state {describe_inputs(counts)}, at {describe_inputs({**draw_at(values, draw), **setting})}"

    def named(self, reaction: int) -> str:
        return f"'{self._texts[reaction]}'"

    def refuse(self, reaction: int, rate: float, state: Floats, place: str) -> NoReturn:
        """For one of the `faults`."""
        start = f"{self._rates.where} gives {self.named(reaction)} the rate {rate:.6g}"
        if 0 < rate < np.inf:
            name = self.species[int(np.argmin(state + self.changes[:, reaction]))]
            raise InputError(f"{start}, which can take {name} below zero. Make that rate 0 in such a state.{place}")
        raise InputError(f"{start}, but a rate must be finite and not negative. Correct it or the prior.{place}")

    def starts(self, setting: Setting, values: Values) -> tuple[Floats, Floats]:
        """The probabilities, (start, draw), and the counts, (species, start, draw)."""
        if self._start_function:
            pairs = self._pairs(self._start_function(setting, values))
        else:
            inputs = {**setting, **values}
            pairs = [(1, {name: inputs.get(str(count), count) for name, count in self._start_table.items()})]
        shape = (len(next(iter(values.values()))), 1)
        try:
            rows = [[probability, *(counts[name] for name in self.species)] for probability, counts in pairs]
            table = np.array([[np.broadcast_to(x, shape)[:, 0] for x in row] for row in rows], float).swapaxes(0, 1)
        except (TypeError, ValueError):
            self._table.fail("initial", "must give one number a draw for each probability and count. Correct it.")
        self._check_starts(table[0], table[1:], setting, values)
        return table[0] / table[0].sum(axis=0), table[1:]

    def _pairs(self, result: Any) -> list[tuple[Any, Mapping[str, Any]]]:
        """One table of counts is a sure start. Counts without names are in the order of the species' first mention."""
        given = [(1, result)] if isinstance(result, Mapping) else list(result) if np.iterable(result) else []
        if not given or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in given):
            self._table.fail("initial", 'must return (probability, counts) pairs, such as [(1.0, {"S": 9, "I": 1})].')
        pairs = []
        for probability, counts in given:
            if is_list(counts) and len(counts) == len(self.species):
                counts = dict(zip(self.species, counts, strict=True))
            if not isinstance(counts, Mapping) or set(counts) != set(self.species):
                shown = ", ".join(map(str, counts)) if isinstance(counts, Mapping) else f"{counts!r:.40}"
                species = ", ".join(self.species)
                self._table.fail("initial", f"returned counts for {shown}. Give one for each species: {species}.")
            pairs.append((probability, counts))
        return pairs

    def _check_starts(self, probabilities: Floats, counts: Floats, setting: Setting, values: Values) -> None:
        is_count = (counts >= 0) & (counts <= MOST_INDIVIDUALS) & (counts == np.round(counts))
        for start, draw in np.argwhere(~is_count.all(axis=0) & (probabilities != 0))[:1]:
            place = self.place(setting, values, draw, counts[:, start, draw])
            self._table.fail("initial", f"must give whole counts, from 0 to {MOST_INDIVIDUALS:.0e}.{place}")
        totals = probabilities.sum(axis=0)
        for draw in np.flatnonzero(~(np.abs(totals - 1) < _SUM_ERROR) | (probabilities < 0).any(axis=0))[:1]:
            place = at_draw(values, draw, setting)
            found = f"sum to {totals[draw]:.7g}, the least being {probabilities[:, draw].min():.3g}"
            self._table.fail("initial", f"gives probabilities that {found}. Make them sum to 1, none below 0.{place}")
