"""The joint prior, as a map from independent standard normal coordinates ("latent") to parameter values.

Parameters of interest come first, and the map is triangular, so the later coordinates can be redrawn alone to
sample the nuisance parameters given those of interest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, Ints
from ..inputs.columns import read_columns
from ..inputs.sources import Sources
from ..inputs.table import Table, fold, is_list, match_name
from ..seeds import Purpose, stream
from .distributions import Marginal, from_sample, read_marginal

MAX_PARAMETERS = 100
_MIN_ROWS = 20
_OWN_KEYS = ("correlations", "draws")


@dataclass
class Draws:
    """Parameter draws: `latent` is (draw, coordinate), and each of `values` is (draw, 1)."""

    latent: Floats
    values: dict[str, Floats]
    curves: Floats | None = None  # a costly model keeps what it solved for them here
    for_derivatives: bool = False  # so a model must not round
    rows: Ints | None = None  # of a model's stored draws, where they are those

    @staticmethod
    def of_rows(names: Sequence[str], rows: Floats) -> "Draws":
        """Values alone, from (draw, name)."""
        return Draws(np.empty((len(rows), 0)), dict(zip(names, rows.T[..., None].copy(), strict=True)))

    def __len__(self) -> int:
        return len(self.latent)

    def __getitem__(self, rows: slice | Ints) -> "Draws":
        return Draws(self.latent[rows], {name: value[rows] for name, value in self.values.items()})


class Prior:
    def __init__(self, table: Table, sources: Sources, wanted: Sequence[str], utility: Table) -> None:
        """`wanted` are the names that functions ask for: only those are taken from a file of draws."""
        given = {name: read_marginal(table, name) for name in table.values if fold(name) not in _OWN_KEYS}
        sample = _read_sample(table, sources, [name for name in wanted if match_name(name, given) is None])
        row_scores = {}
        for name, values in sample.items():
            if np.ptp(values) == 0:
                given[name] = float(values[0])
            else:
                given[name], row_scores[name] = from_sample(values)
        self.fixed = {name: value for name, value in given.items() if isinstance(value, float)}
        self._marginals: dict[str, Marginal] = {name: value for name, value in given.items() if callable(value)}
        uncertain = list(self._marginals)
        if not 1 <= len(uncertain) <= MAX_PARAMETERS:
            table.fail("", f"has {len(uncertain)} uncertain parameters. Give 1 to {MAX_PARAMETERS} a distribution.")
        chosen = [
            utility.as_name("interest", x, uncertain, "an uncertain parameter") for x in utility.items("interest")
        ]
        self.interest = list(dict.fromkeys(chosen)) or uncertain
        self.names = self.interest + [name for name in uncertain if name not in self.interest]
        self.size = len(self.names)
        self._row_columns = [index for index, name in enumerate(self.names) if name in row_scores]
        scores = np.array([row_scores[self.names[index]] for index in self._row_columns])
        self._mixing = self._read_mixing(table, scores)
        self._rows = np.empty((0, 0))
        if row_scores:
            self._rows = np.linalg.solve(self._mixing[np.ix_(self._row_columns, self._row_columns)], scores).T

    @property
    def all_names(self) -> list[str]:
        return [*self.names, *self.fixed]

    @property
    def row_count(self) -> int:
        """How many different rows a file of draws gave; 0 for a prior with a density."""
        return len(self._distinct_rows[0])

    @cached_property
    def _distinct_rows(self) -> tuple[Floats, Ints]:
        return np.unique(self._rows, axis=0, return_counts=True)

    @cached_property
    def bounded(self) -> Flags:
        """For each latent coordinate: whether it alone sets a parameter, and one that levels off at both ends."""
        ends = np.array([self._marginals[name](np.array([-4.0, -3.0, 3.0, 4.0])) for name in self.names])
        level = np.maximum(ends[:, 1] - ends[:, 0], ends[:, 3] - ends[:, 2]) < 0.02 * (ends[:, 2] - ends[:, 1])
        return level & (np.diag(self._mixing) == 1) & ((self._mixing != 0).sum(axis=0) == 1)

    def _read_mixing(self, table: Table, row_scores: Floats) -> Floats:
        correlation = np.eye(self.size)
        if len(row_scores) > 1:
            # Shrunk a little, because a fit often holds columns that are functions of each other.
            shrunk = (1 - 1e-6) * np.corrcoef(row_scores) + 1e-6 * np.eye(len(row_scores))
            correlation[np.ix_(self._row_columns, self._row_columns)] = shrunk
        free = [name for index, name in enumerate(self.names) if index not in self._row_columns]
        for entry in table.items("correlations"):
            if not is_list(entry) or len(entry) != 3 or entry[0] == entry[1]:
                table.fail("correlations", f'holds {entry!r}. Write [["first", "second", 0.5], ...].')
            pair = [table.as_name("correlations", name, free, "a parameter with a distribution") for name in entry[:2]]
            i, j = map(self.names.index, pair)
            correlation[i, j] = correlation[j, i] = table.as_number("correlations", entry[2], -1, 1)
        try:
            return np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            table.fail("correlations", "cannot all hold at once (the matrix is not positive definite). Weaken them.")

    def at(self, latent: Floats) -> Draws:
        scores = self._mixing @ latent.T
        values = {name: self._marginals[name](row)[:, None] for name, row in zip(self.names, scores, strict=True)}
        values |= {name: np.full((len(latent), 1), value) for name, value in self.fixed.items()}
        for value in values.values():
            value.flags.writeable = False  # they serve many designs, so a model must not edit them
        return Draws(latent, values)

    def draws(self, normal: Floats) -> Draws:
        """Prior draws from standard normal numbers. With a file of draws, they pick its rows."""
        if self.row_count:
            rows = (special.ndtr(normal[:, self._row_columns[0]]) * len(self._rows)).astype(np.intp)
            normal = normal.copy()
            normal[:, self._row_columns] = self._rows[np.minimum(rows, len(self._rows) - 1)]
        return self.at(normal)

    @property
    def is_rows(self) -> bool:
        """Whether a file of draws makes up the whole prior."""
        return self._rows.shape[1] == self.size

    @property
    def is_one_density(self) -> bool:
        return self.size == 1 and not self.row_count

    def weighted_rows(self) -> tuple[Draws, Floats]:
        """Each different row once, with its log weight. A Markov chain's repeats are not extra draws."""
        rows, counts = self._distinct_rows
        return self.at(rows), np.log(counts / counts.sum())

    def sample(self, count: int, rng: np.random.Generator) -> Draws:
        return self.draws(rng.standard_normal((count, self.size)))

    @cached_property
    def examples(self) -> Draws:
        """A few draws to try a model on."""
        return self.sample(3, stream(0, Purpose.CHECK, 6))

    def matrix(self, draws: Draws) -> Floats:
        return np.hstack([draws.values[name] for name in self.names])

    def describe(self) -> list[str]:
        """Each parameter's median and 95% range."""
        lines = []
        for name, marginal in self._marginals.items():
            lower, median, upper = marginal(special.ndtri(np.array([0.025, 0.5, 0.975])))
            lines.append(f"{name}: median {median:.4g}, 95% range {lower:.4g} to {upper:.4g}")
        return lines + [f"{name}: fixed at {value:g}" for name, value in self.fixed.items()]


def _read_sample(table: Table, sources: Sources, names: Sequence[str]) -> dict[str, Floats]:
    if "draws" not in table:
        return {}
    if not names:
        table.fail("draws", "is not used, because every parameter has its own entry. Remove one or the other.")
    name = str(table.get("draws"))
    columns = read_columns(sources.text(name, table.where("draws")), sources.shown(name), names, require_all=False)
    rows = len(next(iter(columns.values())))
    if rows < _MIN_ROWS:
        table.fail("draws", f"has {rows} rows. Give at least {_MIN_ROWS}, and thousands if you can.")
    return columns
