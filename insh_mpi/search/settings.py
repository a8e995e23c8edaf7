"""The [search] table: which algorithm runs, and how."""

from dataclasses import dataclass, fields
from typing import Any

from ..defaults import METHODS
from ..inputs.table import Table, fold

_MAX_DESIGNS = 1_000_000


@dataclass(frozen=True)
class Settings:
    finalists: int
    final_repeats: int
    final_samples: int  # 0: as the estimator has by default


@dataclass(frozen=True)
class AdaptiveSettings(Settings):
    effort: float
    generations: int


@dataclass(frozen=True)
class PaperSettings(Settings):
    """A tuple is a schedule: its entries share the generations equally."""

    start: str
    initial: int
    generations: int
    patience: int
    acceptance: str
    keep: tuple[int, ...]
    fraction: tuple[float, ...]
    offspring: tuple[int, ...]
    kernel: str
    width: tuple[float, ...]  # empty: a share of each factor's range
    samples: tuple[int, ...]  # empty: utility.samples throughout
    fresh_draws: bool


@dataclass(frozen=True)
class AceSettings(Settings):
    restarts: int
    sweeps: int
    rounds: int
    candidates: int
    emulator_samples: int
    test_samples: int


@dataclass(frozen=True)
class McmcSettings(Settings):
    chains: int
    iterations: int
    replicates: int
    width: tuple[float, ...]


@dataclass(frozen=True)
class GridSettings(Settings):
    levels: int
    max_designs: int


def _adaptive(table: Table) -> AdaptiveSettings:
    effort = table.number("effort", 1.0, least=0.1, most=1000)
    return AdaptiveSettings(*_final(table, 6, max(2, round(4 * effort**0.5))), effort, table.count("generations", 1000))


def _paper(table: Table) -> PaperSettings:
    def counts(key: str, default: tuple[int, ...], least: int = 1) -> tuple[int, ...]:
        return tuple(table.as_count(key, value, least, _MAX_DESIGNS) for value in table.items(key, default))

    settings = PaperSettings(
        *_final(table, 20, 20),
        table.choice("start", ("random", "grid", "boundary"), "random"),
        table.count("initial", 1200, most=_MAX_DESIGNS),
        table.count("generations", 60),
        table.count("patience", 0, least=0),
        table.choice("acceptance", ("best", "best_with_previous", "fraction"), "best"),
        counts("keep", (150, 75, 50, 25, 10)),
        tuple(table.as_number("fraction", value, most=1, positive=True) for value in table.items("fraction", 0.95)),
        counts("offspring", (2, 4, 6, 12, 30)),
        table.choice("kernel", ("normal", "uniform"), "normal"),
        _widths(table),
        counts("samples", (), least=2),
        table.flag("fresh_draws", False),
    )
    keep, offspring = settings.keep, settings.offspring
    parts = range(len(keep) * len(offspring))
    if max(keep[part // len(offspring)] * offspring[part // len(keep)] for part in parts) > _MAX_DESIGNS:
        table.fail("keep", f"times search.offspring is past the limit of {_MAX_DESIGNS:,} designs a generation.")
    return settings


def _ace(table: Table) -> AceSettings:
    return AceSettings(
        *_final(table, 20, 20),
        table.count("restarts", 20, most=10_000),
        table.count("sweeps", 20, least=0),
        table.count("rounds", 100, least=0),
        table.count("candidates", 20, least=4, most=200),
        table.count("emulator_samples", 1000, least=2, most=1e7),
        table.count("test_samples", 20_000, least=2, most=1e7),
    )


def _mcmc(table: Table) -> McmcSettings:
    return McmcSettings(
        *_final(table, 10, 8),
        table.count("chains", 64, most=100_000),
        table.count("iterations", 400, least=2),
        table.count("replicates", 32, most=10_000),
        _widths(table)[:1],
    )


def _grid(table: Table) -> GridSettings:
    return GridSettings(
        *_final(table, 20, 8), table.count("levels", 0, least=2, most=1e6), table.count("max_designs", 200_000)
    )


def _widths(table: Table) -> tuple[float, ...]:
    return tuple(table.as_number("width", value, positive=True) for value in table.items("width"))


def _final(table: Table, finalists: int, repeats: int) -> tuple[int, int, int]:
    return (
        table.count("finalists", finalists, most=1000),
        table.count("final_repeats", repeats, most=1000),
        table.count("final_samples", 0, least=2, most=1e7),
    )


_READERS: dict[str, Any] = {"adaptive": _adaptive, "paper": _paper, "ace": _ace, "mcmc": _mcmc, "grid": _grid}
_KINDS = (AdaptiveSettings, PaperSettings, AceSettings, McmcSettings, GridSettings)
SEARCH_KEYS = ("method", "strategy", *dict.fromkeys(field.name for kind in _KINDS for field in fields(kind)))


def read_settings(table: Table) -> tuple[str, Settings, list[str]]:
    """The algorithm's name, its settings, and the keys given that it does not use."""
    table.allow(*SEARCH_KEYS)
    method, strategy = (
        table.choice("method", METHODS, "insh"),
        table.choice("strategy", ("adaptive", "paper"), "adaptive"),
    )
    algorithm = strategy if method == "insh" else method
    settings = _READERS[algorithm](table)
    unused = [key for key in table.values if fold(key) not in ("method", "strategy", *vars(settings))]
    return algorithm, settings, unused
