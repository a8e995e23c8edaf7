"""The [search] table: which algorithm runs, and how."""

from typing import Any

from ..defaults import METHODS
from ..inputs.table import Table, fold

LEAST_EFFORT = 0.1
_MAX_DESIGNS = 1_000_000


class Settings:
    effort = 1.0

    def __init__(self, table: Table, finalists: int, repeats: int) -> None:
        self.finalists = table.count("finalists", finalists, most=1000)
        self.final_repeats = table.count("final_repeats", repeats, most=1000)
        self.final_samples = table.count("final_samples", 0, least=2, most=1e7)  # 0: as the estimator has by default


class AdaptiveSettings(Settings):
    def __init__(self, table: Table) -> None:
        self.effort = table.number("effort", 1.0, least=LEAST_EFFORT, most=1000)
        self.persistence = table.number("persistence", 0.0, least=0.1, most=1000) if "persistence" in table else 0.0
        self.generations = table.count("generations", 1000)
        super().__init__(table, 6, max(2, round(4 * self.effort**0.5)))


class PaperSettings(Settings):
    """A tuple is a schedule: its entries share the generations equally."""

    def __init__(self, table: Table) -> None:
        def counts(key: str, default: tuple[int, ...], least: int = 1) -> tuple[int, ...]:
            return tuple(table.as_count(key, value, least, _MAX_DESIGNS) for value in table.items(key, default))

        super().__init__(table, 20, 20)
        self.start = table.choice("start", ("random", "grid", "boundary"), "random")
        self.initial = table.count("initial", 1200, most=_MAX_DESIGNS)
        self.generations = table.count("generations", 60)
        self.patience = table.count("patience", 0, least=0)
        self.acceptance = table.choice("acceptance", ("best", "best_with_previous", "fraction"), "best")
        self.keep = keep = counts("keep", (150, 75, 50, 25, 10))
        self.fraction = table.numbers("fraction", 0.95, most=1, positive=True)
        self.offspring = offspring = counts("offspring", (2, 4, 6, 12, 30))
        self.kernel = table.choice("kernel", ("normal", "uniform"), "normal")
        self.width = table.numbers("width", positive=True)  # empty: a share of each factor's range
        self.samples = counts("samples", (), least=2)  # empty: utility.samples throughout
        self.fresh_draws = table.flag("fresh_draws", False)
        parts = range(len(keep) * len(offspring))
        if max(keep[part // len(offspring)] * offspring[part // len(keep)] for part in parts) > _MAX_DESIGNS:
            table.fail("keep", f"times search.offspring is past the limit of {_MAX_DESIGNS:,} designs a generation.")


class AceSettings(Settings):
    def __init__(self, table: Table) -> None:
        super().__init__(table, 20, 20)
        self.restarts = table.count("restarts", 20, most=10_000)
        self.sweeps = table.count("sweeps", 20, least=0)
        self.rounds = table.count("rounds", 100, least=0)
        self.candidates = table.count("candidates", 20, least=4, most=200)
        self.emulator_samples = table.count("emulator_samples", 1000, least=2, most=1e7)
        self.test_samples = table.count("test_samples", 20_000, least=2, most=1e7)


class McmcSettings(Settings):
    def __init__(self, table: Table) -> None:
        super().__init__(table, 10, 8)
        self.chains = table.count("chains", 64, most=100_000)
        self.iterations = table.count("iterations", 400, least=2)
        self.replicates = table.count("replicates", 32, most=10_000)
        self.width = table.numbers("width", positive=True)[:1]


class GridSettings(Settings):
    def __init__(self, table: Table) -> None:
        super().__init__(table, 20, 8)
        self.levels = table.count("levels", 0, least=2, most=1e6)
        self.max_designs = table.count("max_designs", 200_000)


_KINDS: dict[str, Any] = {"adaptive": AdaptiveSettings, "paper": PaperSettings}
_KINDS |= {"ace": AceSettings, "mcmc": McmcSettings, "grid": GridSettings}
SEARCH_KEYS = ("method", "strategy", *{key: 0 for kind in _KINDS.values() for key in vars(kind(Table({}, "")))})


def read_settings(table: Table) -> tuple[str, Settings, list[str]]:
    """The algorithm's name, its settings, and the keys given that it does not use."""
    method = table.allow(*SEARCH_KEYS).choice("method", METHODS, "insh")
    strategy = table.choice("strategy", ("adaptive", "paper"), "adaptive")
    algorithm = strategy if method == "insh" else method
    settings = _KINDS[algorithm](table)
    unused = [key for key in table.values if fold(key) not in ("method", "strategy", *vars(settings))]
    return algorithm, settings, unused
