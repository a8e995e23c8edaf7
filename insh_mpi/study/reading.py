"""Reading a study's tables into the parts of a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..design.list_table import Needs
from ..design.listed import labels_of
from ..design.reading import design_from_csv, design_from_values, read_space
from ..errors import InputError, RunError
from ..estimators.population.first_order import FIRST_ORDER
from ..goals.goal import FisherGoal
from ..inputs.draws import Sample
from ..inputs.earlier import Results, is_data_key, read_results
from ..inputs.functions import UserFunction
from ..inputs.sources import Sources
from ..inputs.table import Table, fold, match_name
from ..inputs.vectors import MAX_PARAMETERS, whole_name
from ..model.correlation import read_correlation
from ..model.costly.costly_model import CostlyModel
from ..model.costly.trajectories import Trajectories
from ..model.earlier_data import EarlierData
from ..model.event_times import EventTimes
from ..model.family_table import FAMILY_KEYS, noise_parameters
from ..model.mean_model import MeanModel
from ..model.model import Model
from ..model.own_utility import OwnUtility
from ..model.population.covariates import Covariates
from ..model.population.dropout import read_dropout
from ..model.population.effects import RandomEffects
from ..model.population.population import MixedPopulation, Population
from ..model.population.variables import names_in
from ..model.prior import Prior
from ..model.process.models import Process, Survey, process_model
from ..model.process.reactions import REACTION_KEYS, Reactions, names_in_table, species_named
from ..model.simulator import Simulator
from ..problem.problem import Problem
from ..problem.recipe import TABLES, Recipe
from ..seeds import Purpose, stream
from .combinations import check_conflicts
from .covariances import is_singular, read_vectors
from .earlier_information import read_information
from .ensemble_table import ENSEMBLE_KEYS, captured_values, read_ensemble, read_field, read_stored
from .features import declared_features, model_features
from .prior_table import read_covariates, read_prior
from .utility_table import UTILITY_KEYS, read_goal, read_request, read_test

_MEAN_KEYS = ("mean", *FAMILY_KEYS, "interpolate", "breaks", "vectorized", "dropout", "correlation")
_SIMULATOR_KEYS = ("simulate", "log_likelihood", "vectorized", "trajectory")
_MODEL_KEYS = {"mean": _MEAN_KEYS, "simulate": _SIMULATOR_KEYS, "reactions": REACTION_KEYS, "ensemble": ENSEMBLE_KEYS}
_FUNCTIONS = {"utility": ("quantity", "function"), "model": ("mean", "simulate", "log_likelihood", "rates", "initial")}
_PROBES = 12
_FEW_ELEMENTS = 12


def read_problem(recipe: Recipe) -> Problem:
    # Freeing one large block raises glibc's thresholds, so that it reuses memory for the arrays of each score
    # instead of mapping, and faulting in, new pages every time.
    np.empty(30 * 2**20, np.uint8)
    try:
        return _Reader(recipe).problem()
    except RunError as error:  # nothing has run yet, so the input is at fault
        raise InputError(str(error)) from error.__cause__


class _Reader:
    """It reads the parts that need no model, and checks them against each other before it builds one."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._table = table = Table(recipe.tables, recipe.origin).allow(*TABLES)
        table.text("description", "")
        self._utility = table.table("utility", {}).allow(*UTILITY_KEYS)
        self._model = self._model_table()
        self._functions = {
            key: UserFunction(table.table(name), key, recipe.sources)
            for name, keys in _FUNCTIONS.items()
            for key in keys
            if key in table.table(name, {}) and not (key == "initial" and isinstance(self._model.get(key), Mapping))
        }
        self._stored = read_stored(self._model, recipe.sources) if "ensemble" in self._model else None
        self.space = read_space(table.table("design"), recipe.sources, self._needs())
        self._starts = self._read_starts(table.table("design"), recipe.sources)
        self.space = self.space.knowing(self._starts)
        self._responses: Sequence[str] = self.space.responses  # their names, in a file of results
        self._goal = read_goal(self._utility, self._functions.get("quantity"))
        self._request = read_request(self._utility)
        self._noise = noise_parameters(self._model)
        self._named = self._noise + names_in_table(self._model)
        covariates, self._account = self._read_covariates()
        self._recorded = Population(covariates, read_dropout(self._model, self.space.one_arm))
        self._vectors = read_vectors(table.table("prior", {}), recipe.sources)
        self._prior, self._sample = self._read_prior()
        if covariates.names:
            self._prior = replace(self._prior, covariates=covariates.example())
        if self._prior.names:
            self._goal = replace(self._goal, test=read_test(self._utility, self._goal, self._prior))
        self._features = declared_features(table, self.space, self._prior, self._goal, self._request)
        check_conflicts(self._features, table)
        self._probes = self.space.random(_PROBES, stream(0, Purpose.CHECK))

    def problem(self) -> Problem:
        if self._is_a_table_of_runs:  # which holds any quantity itself
            self._goal = replace(self._goal, quantity=None)
        if self._goal.quantity:
            self._goal.quantity.bind(self._prior.all_names)
        with self._sample.shared_blame():
            model, population = self._read_model()
        model = model.correlated(read_correlation(self._model, self.space))
        entries = self._table.table("prior", {})
        given = read_information(entries, self._recipe.sources, self._prior, population.spreads, self._noise)
        return Problem(
            recipe=self._recipe,
            functions=list(self._functions.values()),
            space=self.space,
            starts=self._starts,
            probes=self._probes,
            goal=self._goal,
            request=self._request,
            model=model,
            prior=self._prior,
            first_prior=self._prior,
            population=population,
            earlier=self._read_earlier(model),
            noise_parameters=self._noise,
            named_parameters=self._named,
            given_roots=given.roots,
            account=[*self._sample.account, *self._account],
            notes=[*self._sample.notes, *given.notes],
            captured=self._sample.captured,
        )

    def _model_table(self) -> Table:
        if "function" in self._utility:
            for key in ("model", "prior", "random", "covariates"):
                if key in self._table:
                    self._table.fail(key, "is not used when utility.function is given. Remove one of them.")
            return self._table.table("model", {})
        table = self._table.table("model").allow(*_MEAN_KEYS, *_SIMULATOR_KEYS, *REACTION_KEYS, *ENSEMBLE_KEYS)
        forms = [form for form in _MODEL_KEYS if form in table]
        if len(forms) != 1:
            table.fail("", 'needs one function. Give mean = "model.py:name", or else simulate, reactions or ensemble.')
        for key in table.values:
            if fold(key) not in _MODEL_KEYS[forms[0]]:
                table.fail(key, f"does not go with model.{forms[0]}. Remove it.")
        return table

    def _needs(self) -> Needs:
        arguments = [name for function in self._functions.values() for name in function.argument_names]
        arguments += map(str, self._model.table("correlation", {}).items("over"))
        return Needs("mean" in self._model, arguments, self._stored.shape[1] if self._stored else 0)

    @cached_property
    def _is_a_table_of_runs(self) -> bool:
        """A vector is a field if a prior cannot hold it, or if that spares the solves of a stand-in."""
        size = sum(len(vector.mean) for vector in self._vectors.values())
        is_costly = self.space.is_listed and "mean" in self._model and not self._model.flag("vectorized", True)
        most = _FEW_ELEMENTS if is_costly and not isinstance(self._goal, FisherGoal) else MAX_PARAMETERS
        return bool(self._stored) or size > most or any(map(is_singular, self._vectors.values()))

    def _read_covariates(self) -> tuple[Covariates, list[str]]:
        table = self._table.table("covariates", {})
        others = [name for key in ("prior", "random") for name in self._table.table(key, {}).values]
        others += [*self.space.one_arm.names, "rng", "data"]
        for name in table.values:
            if fold(name) not in ("draws", "correlations") and match_name(name, others):
                table.fail(name, "has the name of a factor, a parameter or a random effect. Rename it.")
        arguments = self._functions["mean"].argument_names if "mean" in self._functions else []
        if "covariates" in self._table and not arguments:
            return Covariates(), []  # the table of combinations refuses it
        return read_covariates(table, self._recipe.sources, [x for x in arguments if not match_name(x, others)])

    def _bind_mean(self, names: Sequence[str]) -> None:
        mean = self._functions["mean"].bind([*names, *self._prior.covariates])
        for name in set(self._prior.covariates) - mean.used_names:
            self._table.fail(f"covariates.{name}", "is not an argument of model.mean. Add it there, or remove it.")

    def _read_prior(self) -> tuple[Prior, Sample]:
        if "function" in self._utility:
            return Prior({}), Sample()
        if self._is_a_table_of_runs:
            return Prior({}), Sample(captured=captured_values(self._table.table("prior", {})))
        table = self._table.table("prior")
        arguments = [name for function in self._functions.values() for name in function.argument_names] + self._named
        if "draws" in table:  # a column may be of interest though no function takes it
            interest = (whole_name(str(name)) for name in self._utility.items("interest"))
            arguments += [name for name in interest if not match_name(name, arguments)]
        random = self._table.table("random", {}).values
        reserved = [*self.space.one_arm.names, "rng", "data"]
        species = species_named(self._model)
        names = [name for name in dict.fromkeys([*arguments, *names_in(random)]) if name not in species]
        others = [*random, *reserved, *map(whole_name, self._recorded.covariates.names)]
        wanted = [name for name in names if not match_name(name, others)]
        for name in table.values:
            if name in reserved and not is_data_key(table, name):
                table.fail(name, "has the name of a factor, or a reserved one (rng, data). Rename it.")
        # A classical criterion needs a derivative at every row, so an exact 0 cannot be a case apart.
        atoms = not isinstance(self._goal, FisherGoal)
        return read_prior(table, self._recipe.sources, wanted, self._utility, atoms, self._vectors)

    def _read_model(self) -> tuple[Model, Population]:
        functions = self._functions
        names = [*self.space.one_arm.names, *self._prior.all_names]
        if "function" in functions:
            return OwnUtility(functions["function"], self.space), Population()
        if self._stored:
            return read_ensemble(self._table, self._stored, self.space, self._recipe.sources), Population()
        if self._is_a_table_of_runs:
            return read_field(
                self._table, self._vectors, self.space, functions, self._request.inner_samples
            ), Population()
        if "random" in self._table:
            population = self._read_population(functions["mean"], names)
            return self._mean_model(population.individual, False, population.is_near), population
        if "mean" in functions:
            self._bind_mean(names)
            return self._mean_model(self._prior, True, False), self._leaving_at_points()
        if "reactions" in self._model:
            return self._process(), Population()
        simulate = functions["simulate"].bind([*names, "rng"])
        log_likelihood = functions["log_likelihood"].bind([*names, "data"]) if "log_likelihood" in functions else None
        common = self._model, simulate, log_likelihood, self._prior, self.space
        if self._model.flag("trajectory", False):
            return Trajectories(*common, self._request.samples), Population()
        return Simulator(*common, self._probes[0]), Population()

    def _process(self) -> Process:
        reactions = Reactions(self._model, self._functions, self._prior, self.space.one_arm)
        self._named = reactions.named_parameters
        self._responses = reactions.observed
        earlier = np.vstack([self.space.one_arm.lower, *(file.points for file in self._results)])
        survey = Survey(reactions, self._prior, self.space, self._probes, earlier)
        needs_information = bool(self._features & {"a classical criterion", "utility.test"})
        wants_exact = bool(self._results) or self._request.estimator == "exact" or needs_information
        samples = None if "a design off one grid of times" in self._features else self._request.samples
        model = process_model(self._model, reactions, self._prior, self.space, survey, wants_exact, samples)
        check_conflicts(self._features | model_features(model), self._table)
        return model

    def _mean_model(self, prior: Prior, alike: bool, tangent: bool) -> MeanModel:
        table = self._model
        costly = "a costly model" in self._features
        if "breaks" in table and not table.flag("interpolate", costly):
            table.fail("breaks", "has no effect without interpolation. Add interpolate = true, or remove it.")
        common = table, self._functions["mean"], prior, self.space, self._probes, alike
        if "times to an event" in self._features:
            is_fine = alike and "a classical criterion" in self._features
            model: MeanModel = EventTimes(*common, self._recorded.dropout, is_fine)
        else:
            model = CostlyModel(*common, tangent) if costly else MeanModel(*common)
        if not costly:
            model.first_solve()
        return model

    def _read_population(self, mean: UserFunction, names: list[str]) -> MixedPopulation:
        table = self._table.table("random")
        for name in table.values:
            if match_name(name, [*map(whole_name, names), "rng", "data"]):
                table.fail(name, "has the name of a factor or of a parameter of the prior. Rename it.")
        effects = RandomEffects(table, self._prior)
        self._bind_mean([*names, *effects.names])
        noise = [name for name in (*effects.names, *self._prior.all_names) if match_name(name, self._noise)]
        for name in effects.names:
            if name not in (*mean.used_names, *noise):
                remedy = "Add it to the arguments of model.mean, or remove it."
                table.fail(whole_name(name), f"is taken by no function. {remedy}")
        first_order = self._request.estimator == FIRST_ORDER.name
        one_curve = len(self.space.one_arm.factors) == 1
        return MixedPopulation(
            self._prior, effects, mean.used_names, noise, first_order, one_curve, self._leaving_at_points()
        )

    def _leaving_at_points(self) -> Population:
        """Where a time to an event is seen, leaving is one of the model's own outcomes."""
        return Population(self._recorded.covariates) if "times to an event" in self._features else self._recorded

    @cached_property
    def _results(self) -> list[Results]:
        space = self.space.one_arm
        units = {factor.name: factor.unit for factor in space.factors}
        unused = labels_of(space, self._functions.values())
        table = self._table.table("prior", {})
        return read_results(table, self._recipe.sources, units, space.labels, self._responses, unused)

    def _read_earlier(self, model: Model) -> EarlierData | None:
        if not self._results:
            return None
        earlier = EarlierData(self._results, self.space.one_arm, model, self._table.table("prior").where("data"))
        if not model.is_costly:
            earlier.check()
        return earlier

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
