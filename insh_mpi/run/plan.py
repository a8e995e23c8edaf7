"""A run's whole definition: the study, the search and the seed."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from ..defaults import DEFAULT_SEED
from ..inputs.table import Table
from ..problem.fingerprint import fingerprint
from ..problem.recipe import Recipe
from ..search.settings import read_settings
from ..seeds import checked_seed
from .loading import build_study


class Plan:
    def __init__(
        self, recipe: Recipe, preset: str | None, method: str | None, settings: Mapping[str, Any], seed: int | None
    ) -> None:
        self._arguments = recipe, preset, method, settings, seed
        self.seed = checked_seed(next(x for x in (seed, recipe.seed, DEFAULT_SEED) if x is not None))
        if preset or (method and recipe.seed is not None and method != recipe.tables["search"]["method"]):
            recipe = recipe.without_method()
        changed = recipe.changed(preset, {**settings, **({"search.method": method} if method else {})})
        self.problem = build_study(changed)
        self.problem.space.require_permitted()
        self._search = self.problem.table.table("search", {})
        self._tables, self.files = self.problem.portable()
        unused = self._read_search(self._search)
        # A preset's keys were not the user's choice, so there is no need to mention them.
        self.unused_keys = [key for key in unused if preset is None or f"search.{key}" in settings]
        self.label = {"adaptive": "insh", "paper": "insh as published"}.get(self.algorithm, self.algorithm)
        self.effort_from_ranks = False

    def with_settings(self, more: Mapping[str, Any]) -> "Plan":
        recipe, preset, method, settings, seed = self._arguments
        return Plan(recipe, preset, method, {**settings, **more}, seed)

    def _read_search(self, table: Table) -> list[str]:
        self.algorithm, self.settings, unused = read_settings(table)
        insh = self.algorithm in ("adaptive", "paper")
        search = {"method": "insh", "strategy": self.algorithm} if insh else {"method": self.algorithm}
        search |= {key: value for key, value in vars(self.settings).items() if value or key in ("sweeps", "rounds")}
        self.resolved: dict[str, Any] = json.loads(json.dumps(self._tables | {"search": search, "seed": self.seed}))
        return unused

    @property
    def search(self) -> dict[str, Any]:
        return {key: self.resolved[key] for key in ("search", "seed")}

    def take_effort(self, keys: Mapping[str, float]) -> None:
        """One that suits some number of ranks. It yields to the user's own, and a costly model keeps its ranks busy."""
        if self.algorithm == "adaptive" and "effort" not in self._search and not self.problem.model.is_costly:
            self._read_search(Table({**keys, **self._search.values}, self._search.origin, "search"))
            self.effort_from_ranks = True

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """On demand, because it calls the user's functions and only rank 0 needs it."""
        return fingerprint(self.problem)
