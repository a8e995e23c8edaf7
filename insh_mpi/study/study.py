"""A study: its tables, checked and built into a prior, a model, a goal and a design space."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..crew import Crew
from ..design.ruler import Ruler
from ..design.space import Space
from ..errors import InputError, RunError, suggestion
from ..inputs.capture import plain
from ..inputs.columns import read_columns
from ..inputs.draws import listed
from ..inputs.functions import UserFunction
from ..inputs.sources import Sources
from ..inputs.table import Table, fold, match_name, merged
from ..inputs.text import parse_toml, read_text
from ..inputs.vectors import whole_name
from ..model.costly.costly_model import CostlyModel
from ..model.costly.trajectories import Trajectories
from ..model.likelihood import FAMILY_KEYS, noise_parameters
from ..model.mean_model import MeanModel
from ..model.model import Model
from ..model.prior import Prior
from ..model.simulator import Simulator
from ..seeds import Purpose, stream
from .catalogue import locate
from .utility_table import UTILITY_KEYS, UtilityTable

_TABLES = ("description", "model", "prior", "design", "utility", "search", "presets")
_MEAN_KEYS = ("mean", *FAMILY_KEYS, "interpolate", "breaks", "vectorized")
_SIMULATOR_KEYS = ("simulate", "log_likelihood", "vectorized", "trajectory")
METHOD_KEYS = ("estimator", "samples", "inner_samples")
_FUNCTION_KEYS = ("mean", "simulate", "quantity", "function")
_PAPER_PRESET = {"search": {"strategy": "paper"}}


@dataclass(frozen=True)
class Recipe:
    """Everything from which a study is built."""

    name: str
    origin: str  # how messages refer to it
    tables: Mapping[str, Any]
    sources: Sources
    text: str = ""
    seed: int | None = None  # of the run it was taken from
    fingerprint: dict[str, Any] | None = None  # of that run's functions
    history: Path | None = None
    original: "Recipe | None" = None  # that run's own, where the fingerprint no longer applies to this one

    @staticmethod
    def read(study: str | Path) -> "Recipe":
        path = locate(study)
        text = read_text(path)
        origin = str(study) if str(study) == path.stem else str(path)
        name = (path.resolve().parent.name or "study") if path.stem == "study" else path.stem
        return Recipe(name, origin, parse_toml(text, origin), Sources(path.parent), text)

    def without_method(self) -> "Recipe":
        """A study taken from a history, freed of how that run searched and estimated. Any other is left as it is."""
        if self.seed is None:
            return self
        utility = {k: v for k, v in self.tables.get("utility", {}).items() if fold(k) not in METHOD_KEYS}
        return replace(self, tables={**self.tables, "search": {}, "utility": utility})

    def changed(self, preset: str | None = None, settings: Mapping[str, Any] | None = None) -> "Recipe":
        """With a preset, and then single settings, laid over the tables."""
        tables = self.tables
        if preset is not None:
            presets = Table(tables, self.origin).table("presets", {})
            if fold(preset) == "paper":
                tables = merged(tables, _PAPER_PRESET)
            elif preset not in presets:
                raise InputError(
                    f"{self.origin}: has no preset '{preset}'. {suggestion(preset, {'paper', *presets.values})}"
                )
            tables = merged(tables, presets.table(preset, {}).values)
        edited = set(settings or ()) - {"search.method"}
        origin = f"{self.origin} (with changed settings)" if edited else self.origin
        changed = replace(self, origin=origin, tables=merged(tables, settings or {}))
        if self.fingerprint and changed._signature() != self._signature():
            return replace(changed, fingerprint=None, original=self)
        return changed

    def _signature(self) -> list[Any]:
        """The functions and the names of their inputs. A fingerprint says nothing of others."""
        model, prior, design, utility = (Table(self.tables, self.origin).table(key, {}) for key in _TABLES[1:5])
        functions = [table.get(key, "") for table in (model, utility) for key in _FUNCTION_KEYS]
        return [*functions, *prior.values, *design.table("factors", {}).values]


class CheckedStudy:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.name = recipe, recipe.name
        self.table = Table(recipe.tables, recipe.origin).allow(*_TABLES)
        self.description = self.table.text("description", "")
        self.functions: list[UserFunction] = []
        self.ruler: Ruler | None = None  # see `posterior/detail.py`
        # Freeing one large block raises glibc's thresholds, so that it reuses memory for the arrays of each score
        # instead of mapping, and faulting in, new pages every time.
        np.empty(30 * 2**20, np.uint8)
        self.held_estimator: Any = None  # the last one that scored, whose draws the next design may share
        try:
            self._build(recipe.sources)
        except RunError as error:  # nothing has run yet, so the input is at fault
            raise InputError(str(error)) from error.__cause__
        self.model.crew = Crew(self)

    def _build(self, sources: Sources) -> None:
        utility = self.table.table("utility", {}).allow(*UTILITY_KEYS)
        self.space = Space(self.table.table("design"), sources)
        self.starts = self._read_starts(self.table.table("design"), sources)
        quantity = self._function(utility, "quantity")
        self.utility = UtilityTable(utility, quantity, self._function(utility, "function"))
        self.goal, self.model, self.has_model = self.utility.goal, Model(), self.utility.function is None
        if self.utility.function is not None:
            self._bind_custom(self.utility.function)
            return
        table = self.table.table("model").allow(*_MEAN_KEYS, *_SIMULATOR_KEYS)
        if ("mean" in table) == ("simulate" in table):
            table.fail("", 'needs one function. Give either mean = "model.py:name" or simulate = "model.py:name".')
        for key in table.values:
            if fold(key) not in (_MEAN_KEYS if "mean" in table else _SIMULATOR_KEYS):
                table.fail(key, f"does not go with model.{'mean' if 'mean' in table else 'simulate'}. Remove it.")
        mean, simulate, log_likelihood = (self._function(table, key) for key in ("mean", *_SIMULATOR_KEYS[:2]))
        self.noise_parameters = noise_parameters(table)
        self.prior = self._read_prior(sources, utility)
        names = [*self.space.names, *self.prior.all_names]
        if quantity:
            quantity.bind(self.prior.all_names)
        if mean:
            self.model = self._mean_model(table, mean.bind(names))
        elif simulate:
            functions = simulate.bind([*names, "rng"]), log_likelihood and log_likelihood.bind([*names, "data"])
            if table.flag("trajectory", False):
                self.model = Trajectories(table, *functions, self.prior, self.space, self.utility.samples)
            else:
                self.model = Simulator(table, *functions, self.prior, self.space, self.probes[0])

    def _mean_model(self, table: Table, mean: UserFunction) -> MeanModel:
        costly = table.flag("interpolate", False) or not table.flag("vectorized", True)
        if "breaks" in table and not table.flag("interpolate", costly):
            table.fail("breaks", "has no effect without interpolation. Add interpolate = true, or remove it.")
        return (CostlyModel if costly else MeanModel)(table, mean, self.prior, self.space, self.probes)

    def _function(self, table: Table, key: str) -> UserFunction | None:
        if key not in table:
            return None
        self.functions.append(UserFunction(table, key, self.recipe.sources))
        return self.functions[-1]

    def _bind_custom(self, function: UserFunction) -> None:
        for key in ("model", "prior"):
            if key in self.table:
                self.table.fail(key, "is not used when utility.function is given. Remove one of them.")
        function.bind(["design", "rng", *self.space.names])

    def _read_prior(self, sources: Sources, utility: Table) -> Prior:
        arguments = [name for function in self.functions for name in function.argument_names] + self.noise_parameters
        if "draws" in self.table.table("prior"):  # a column may be of interest though no function takes it
            arguments += [
                x for x in map(whole_name, map(str, utility.items("interest"))) if not match_name(x, arguments)
            ]
        wanted = [name for name in dict.fromkeys(arguments) if not match_name(name, [*self.space.names, "rng", "data"])]
        table = self.table.table("prior")
        for name in table.values:
            if name in (*self.space.names, "rng", "data"):
                table.fail(name, "has the name of a factor, or a reserved one (rng, data). Rename it.")
        # D- and A-optimality need a derivative at every row, so an exact 0 cannot be a case apart.
        return Prior(table, sources, wanted, utility, atoms=not self.goal.by_fisher_information)

    def _read_starts(self, table: Table, sources: Sources) -> Floats:
        starts = []
        for entry in table.items("starts"):
            origin = table.where("starts")
            if isinstance(entry, str | Path):
                origin = sources.shown(str(entry))
                design = self.design_from_csv(sources.text(str(entry), table.where("starts")), origin)
            else:
                design = self.design_from_values(entry, origin)
            if len(design) != self.space.points:
                raise InputError(f"{origin}: a start has {len(design)} points. Give it {self.space.points}.")
            starts.append(self.space.complete(self.space.project(self.space.free(design)[None]))[0])
        return np.array(starts).reshape(-1, self.space.points, len(self.space.factors))

    @property
    def parameter_count(self) -> int:
        return len(self.prior.interest) if self.has_model else 0

    @property
    def has_nuisance(self) -> bool:
        return self.has_model and len(self.prior.interest) < len(self.prior.names)

    @property
    def has_slopes(self) -> bool:
        """Whether the model has derivatives with respect to the design."""
        return self.model.pointwise and any(factor.smooth for factor in self.space.factors)

    @cached_property
    def probes(self) -> Floats:
        """A few allowed designs, to try the model on."""
        return self.space.random(12, stream(0, Purpose.CHECK), self.starts)

    def describe(self) -> list[str]:
        """What was made of the prior, and of the functions' defaults."""
        if not self.has_model:
            return []
        lines = [*self.prior.account, *(f"prior {line}" for line in self.prior.describe())]
        for function in self.functions:
            if replaced := function.defaults(used=False):
                lines.append(f"The study replaces the default of {function.key}: {listed(replaced)}.")
        return lines + self.defaults_used()

    def defaults_used(self) -> list[str]:
        return [
            f"The study gives no value for it, so {function.key} uses its default: {listed(used)}."
            for function in self.functions
            if (used := function.defaults(used=True))
        ]

    def design_from_csv(self, text: str, origin: str) -> Floats:
        units = {factor.name: factor.unit for factor in self.space.factors}
        columns = read_columns(text, origin, self.space.names, units=units)
        return self.space.checked(np.column_stack([columns[name] for name in self.space.names]), origin)

    def design_from_values(self, values: Any, origin: str) -> Floats:
        """From rows of numbers, a flat list for one factor, or columns by name."""
        names = self.space.names
        try:
            columns = hasattr(values, "keys")
            design = (
                np.column_stack([values[name] for name in names]).astype(float) if columns else np.array(values, float)
            )
        except (KeyError, TypeError, ValueError):
            design = np.empty(())
        design = design[:, None] if design.ndim == 1 else design
        if design.ndim != 2 or design.shape[1] != len(names) or not np.isfinite(design).all():
            raise InputError(f"{origin}: is not a design. Give one row a point, with finite {', '.join(names)}.")
        return self.space.checked(design, origin)

    def portable(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The tables in JSON's types, and the text of every file they refer to."""
        files = dict(self.recipe.sources.files)
        return plain({fold(key): value for key, value in self.recipe.tables.items()}, files), files
