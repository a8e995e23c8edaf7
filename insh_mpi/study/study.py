"""A study: its tables, checked and built into a prior, a model, a goal and a design space."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..design.layout import ARM_KEYS
from ..design.reading import design_from_csv, design_from_values, read_space
from ..design.warp import Warp
from ..errors import InputError, RunError, suggestion
from ..executor import Arrays, Executor
from ..inputs.capture import plain
from ..inputs.draws import listed
from ..inputs.earlier import is_data_key, read_results
from ..inputs.functions import UserFunction
from ..inputs.sources import Sources
from ..inputs.table import Table, fold, match_name, merged
from ..inputs.text import parse_toml, read_text
from ..inputs.vectors import whole_name
from ..model.costly.costly_model import CostlyModel
from ..model.costly.trajectories import Trajectories
from ..model.earlier_data import EarlierData
from ..model.family_table import FAMILY_KEYS, noise_parameters
from ..model.mean_model import MeanModel
from ..model.model import Model
from ..model.nominal_steps import fit_nominal_scales
from ..model.population.effects import RandomEffects
from ..model.population.population import Population
from ..model.population.variables import names_in
from ..model.prior import Prior
from ..model.simulator import Simulator
from ..seeds import Purpose, stream
from .catalogue import locate
from .utility_table import UTILITY_KEYS, UtilityTable

_TABLES = ("description", "model", "prior", "design", "utility", "search", "presets", "random")
_MEAN_KEYS = ("mean", *FAMILY_KEYS, "interpolate", "breaks", "vectorized")
_SIMULATOR_KEYS = ("simulate", "log_likelihood", "vectorized", "trajectory")
METHOD_KEYS = ("estimator", "samples", "inner_samples")
_FUNCTION_KEYS = ("mean", "simulate", "quantity", "function")
_NOMINAL_PROBES = 4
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
        names = [name for name in prior.values if not is_data_key(prior, name)]
        names += Table(self.tables, self.origin).table("random", {}).values
        return [
            *functions,
            *names,
            *(key for key in ARM_KEYS if key in design),
            isinstance(design.get("points", 0), Mapping),
            *design.table("factors", {}).values,
        ]


class Problem:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.name = recipe, recipe.name
        self.table = Table(recipe.tables, recipe.origin).allow(*_TABLES)
        self.description = self.table.text("description", "")
        self.functions: list[UserFunction] = []
        self.population: Population | None = None
        self.individual = self  # with [random]: the study of one subject's own values, on which the model is tried
        self.moves_mean: list[str] | None = None  # see `utility/population/linearised.py`
        self.earlier: EarlierData | None = None
        self.update: Arrays = {}  # see `posterior/updating.py`
        self._first_prior: list[str] = []
        self.warp: Warp | None = None  # see `posterior/detail.py`
        # Freeing one large block raises glibc's thresholds, so that it reuses memory for the arrays of each score
        # instead of mapping, and faulting in, new pages every time.
        np.empty(30 * 2**20, np.uint8)
        self.held_estimator: Any = None  # the last one that scored, whose draws the next design may share
        try:
            self._build(recipe.sources)
        except RunError as error:  # nothing has run yet, so the input is at fault
            raise InputError(str(error)) from error.__cause__
        self.model.executor = Executor(self)

    def _build(self, sources: Sources) -> None:
        utility = self.table.table("utility", {}).allow(*UTILITY_KEYS)
        self.space = read_space(self.table.table("design"), sources)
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
        names = [*self.space.one_arm.names, *self.prior.all_names]
        if quantity:
            quantity.bind(self.prior.all_names)
        if "random" in self.table:
            self._build_population(table, mean, names)
        elif mean:
            self.model = self._mean_model(table, mean.bind(names))
        elif simulate:
            functions = simulate.bind([*names, "rng"]), log_likelihood and log_likelihood.bind([*names, "data"])
            if table.flag("trajectory", False):
                self.model = Trajectories(table, *functions, self.prior, self.space, self.utility.samples)
            else:
                self.model = Simulator(table, *functions, self.prior, self.space, self.probes[0])
        self.utility.check_nominal(self.prior)
        if not self.model.is_costly and self.population is None:
            fit_nominal_scales(self.prior, self.model, self.probes[:_NOMINAL_PROBES])
        self.earlier = self._read_earlier(self.table.table("prior"), sources)

    def _build_population(self, table: Table, mean: UserFunction | None, names: list[str]) -> None:
        random, prior = self.table.table("random"), self.table.table("prior")
        if mean is None:
            random.fail(
                "", "needs model.mean and a family. A simulator can draw each subject's values itself, from rng."
            )
        if any(is_data_key(prior, key) for key in prior.values):
            prior.fail("data", "cannot go with [random]. Fit the earlier subjects yourself, and give prior.draws.")
        for name in random.values:
            if match_name(name, [*map(whole_name, names), "rng", "data"]):
                random.fail(name, "has the name of a factor or of a parameter of the prior. Rename it.")
        effects = RandomEffects(random, self.prior)
        mean.bind([*names, *effects.names])
        noise = [name for name in (*effects.names, *self.prior.all_names) if match_name(name, self.noise_parameters)]
        if unused := [name for name in effects.names if name not in (*mean.used_names, *noise)]:
            random.fail(
                whole_name(unused[0]), "is taken by no function. Add it to the arguments of model.mean, or remove it."
            )
        # A tangent along one factor needs the model only near the typical subject.
        one_curve = len(self.space.one_arm.factors) == 1 and effects.classes == 1
        near = self.utility.estimator == "first_order" and self.prior.is_local and one_curve
        self.population = Population(random, self.prior, effects, mean.used_names, noise, near)
        self.model = self._mean_model(table, mean)
        if isinstance(self.model, CostlyModel):
            self.model.tangent_suffices = near
        one = self.individual = copy.copy(self)
        one.prior, one.utility = self.population.individual, UtilityTable(Table({}, table.origin), None, None)
        one.individual, one.population, one.goal = one, None, one.utility.goal

    def _read_earlier(self, table: Table, sources: Sources) -> EarlierData | None:
        space = self.space.one_arm
        units = {factor.name: factor.unit for factor in space.factors}
        if not (files := read_results(table, sources, units, space.labels, self.space.responses)):
            return None
        earlier = EarlierData(files, space, self.model, table.where("data"))
        if not self.model.is_costly:
            earlier.check()
        return earlier

    def adopt_stand_in(self, prepared: Arrays) -> None:
        self.model.adopt(prepared)

    def adopt_update(self, prepared: Arrays) -> None:
        """Of the prior, by earlier data."""
        self.update, self._first_prior = prepared, self.prior.describe()
        if len(prepared["unlinked"]):
            self.prior.update(prepared["unlinked"], prepared["weights"], float(prepared["worth"]))

    def _mean_model(self, table: Table, mean: UserFunction) -> MeanModel:
        costly = table.flag("interpolate", False) or not table.flag("vectorized", True)
        if "breaks" in table and not table.flag("interpolate", costly):
            table.fail("breaks", "has no effect without interpolation. Add interpolate = true, or remove it.")
        prior = self.prior if self.population is None else self.population.individual
        return (CostlyModel if costly else MeanModel)(
            table, mean, prior, self.space, self.probes, self.population is None
        )

    def _function(self, table: Table, key: str) -> UserFunction | None:
        if key not in table:
            return None
        self.functions.append(UserFunction(table, key, self.recipe.sources))
        return self.functions[-1]

    def _bind_custom(self, function: UserFunction) -> None:
        for key in ("model", "prior", "random"):
            if key in self.table:
                self.table.fail(key, "is not used when utility.function is given. Remove one of them.")
        function.bind(["design", "rng", *self.space.names])

    def _read_prior(self, sources: Sources, utility: Table) -> Prior:
        arguments = [name for function in self.functions for name in function.argument_names] + self.noise_parameters
        if "draws" in self.table.table("prior"):  # a column may be of interest though no function takes it
            arguments += [
                x for x in map(whole_name, map(str, utility.items("interest"))) if not match_name(x, arguments)
            ]
        random = self.table.table("random", {})
        arguments = [name for name in (*arguments, *names_in(random.values)) if not match_name(name, random.values)]
        reserved = [*self.space.one_arm.names, "rng", "data"]
        wanted = [name for name in dict.fromkeys(arguments) if not match_name(name, reserved)]
        table = self.table.table("prior")
        for name in table.values:
            if name in reserved and not is_data_key(table, name):
                table.fail(name, "has the name of a factor, or a reserved one (rng, data). Rename it.")
        # D- and A-optimality need a derivative at every row, so an exact 0 cannot be a case apart.
        return Prior(table, sources, wanted, utility, atoms=not self.goal.by_fisher_information)

    def _read_starts(self, table: Table, sources: Sources) -> Floats:
        starts = []
        for entry in table.items("starts"):
            origin = table.where("starts")
            if isinstance(entry, str | Path):
                origin = sources.shown(str(entry))
                design = design_from_csv(self.space, sources.text(str(entry), table.where("starts")), origin)
            else:
                design = design_from_values(self.space, entry, origin)
            if not self.space.has_own_shape(design):
                wanted = "those of [design]" if self.space.has_layout else self.space.points
                raise InputError(f"{origin}: a start has {self.space.size_of(design)}. Give it {wanted}.")
            starts.append(self.space.complete(self.space.project(self.space.free(design)[None]))[0])
        return np.array(starts).reshape(-1, self.space.points, len(self.space.factors))

    @property
    def parameter_count(self) -> int:
        return len(self.prior.interest) if self.has_model else 0

    @property
    def has_nuisance(self) -> bool:
        return self.has_model and len(self.prior.interest) < len(self.prior.names)

    @property
    def is_differentiable(self) -> bool:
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
        lines = [*self.prior.account, *(f"prior {line}" for line in self._first_prior or self.prior.describe())]
        lines += self.describe_random()
        for function in self.functions:
            if replaced := function.defaults(used=False):
                lines.append(f"The study replaces the default of {function.key}: {listed(replaced)}.")
        return lines + self.defaults_used()

    def describe_random(self) -> list[str]:
        if self.population is None:
            return []
        typical = {name: value.item() for name, value in self.prior.centre.values.items()}
        return [f"random {line}" for line in self.population.effects.describe(typical)]

    def describe_update(self) -> list[str]:
        if self.earlier is None:
            return []
        count = f"{self.earlier.count:,} earlier observation{'s' * (self.earlier.count > 1)}"
        missing = f" ({self.earlier.missing:,} missing)" if self.earlier.missing else ""
        return [f"The next points add to {count}{missing}.", *(f"updated {line}" for line in self.prior.describe())]

    def defaults_used(self) -> list[str]:
        return [
            f"The study gives no value for it, so {function.key} uses its default: {listed(used)}."
            for function in self.functions
            if (used := function.defaults(used=True))
        ]

    def portable(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The tables in JSON's types, and the text of every file they refer to."""
        files = dict(self.recipe.sources.files)
        return plain({fold(key): value for key, value in self.recipe.tables.items()}, files), files
