"""The parts of a study, put together. Preparing a problem returns a new one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ..arrays import Floats
from ..design.space import Space
from ..executor import Arrays
from ..goals.goal import Goal
from ..goals.information import InformationGain
from ..inputs.capture import plain
from ..inputs.draws import listed
from ..inputs.functions import UserFunction
from ..inputs.table import Table, fold
from ..model.earlier_data import EarlierData
from ..model.failures import recording
from ..model.model import Model
from ..model.population.covariates import Nodes
from ..model.population.population import Population
from ..model.prior import Prior
from .recipe import Recipe
from .request import Request

T = TypeVar("T")
_WIDE = 96  # numbers for one draw at one point
_FEWEST_DRAWS = 16


@dataclass(frozen=True, eq=False)
class Problem:
    recipe: Recipe
    functions: Sequence[UserFunction]
    space: Space
    starts: Floats
    probes: Floats  # a few designs to try the model on, which are allowed unless none can be found
    goal: Goal
    request: Request
    model: Model
    prior: Prior
    first_prior: Prior  # before any earlier data
    population: Population = field(default_factory=Population)
    earlier: EarlierData | None = None
    earlier_roots: Floats | None = None  # R, whose R Rᵀ is its Fisher information, where the prior does not hold that
    given_roots: Floats | None = None  # the same for prior.information
    noise_parameters: Sequence[str] = ()
    named_parameters: Sequence[str] = ()  # those, and any others that [model] names in place of a number
    account: Sequence[str] = ()  # of how the prior was read
    notes: Sequence[str] = ()
    captured: dict[str, str] = field(default_factory=dict)  # draws that came as arrays, as a file's text

    @property
    def name(self) -> str:
        return self.recipe.name

    @property
    def table(self) -> Table:
        return Table(self.recipe.tables, self.recipe.origin)

    @property
    def has_flat_prior(self) -> bool:
        """Whether some parameter gets no precision from its prior."""
        return bool(self.prior.nominal) or not self.goal.prior_information

    @property
    def targets_all_parameters(self) -> bool:
        """Otherwise a design may serve the goal although its information is singular."""
        return not (self.goal.quantity or self.goal.test or self.prior.has_nuisance)

    @cached_property
    def individual(self) -> "Problem":
        """That of learning one subject's own values, on which the model is tried."""
        prior = self.model.prior
        return replace(self, prior=prior, first_prior=prior, goal=InformationGain(), population=Population())

    def affordable(self, draws: int) -> int:
        """So many of the prior, or fewer where each has very many outcomes or nodes of the covariates."""
        width = self.model.channels * len(self.covariates_to_score.weights)
        return min(draws, max(_FEWEST_DRAWS, draws >> (width // _WIDE).bit_length()))

    @cached_property
    def covariates_to_score(self) -> Nodes:
        return self.population.covariates.for_scores(self.prior.is_local)

    def covariates_to_report(self, stretch: float) -> Nodes:
        return self.population.covariates.for_reports(self.prior.is_local, stretch, self.model.channels)

    def with_prior(self, prior: Prior) -> "Problem":
        """Before any earlier data."""
        population = self.population.with_prior(prior)
        model = self.model.with_prior(population.prior_of_the_model(prior))
        return replace(self, prior=prior, first_prior=prior, population=population, model=model)

    def with_stand_in(self, prepared: Arrays) -> "Problem":
        return replace(self, model=self.model.prepared(prepared))

    def describe(self) -> list[str]:
        """What was made of the prior, and of the functions' defaults."""
        lines = [*self.account, *(f"prior {line}" for line in self.first_prior.describe()), *self.population.describe()]
        for function in self.functions:
            if replaced := function.defaults(used=False):
                lines.append(f"The study replaces the default of {function.key}: {listed(replaced)}.")
        return lines + self.defaults_used()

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
        files = self.recipe.sources.files | self.captured
        return plain({fold(key): value for key, value in self.recipe.tables.items()}, files), files


def per_problem(function: Callable[..., T]) -> Callable[..., T]:
    """For what follows from a problem and any further arguments: worked out once, and forgotten with the problem."""
    known: WeakKeyDictionary[Problem, dict[object, T]] = WeakKeyDictionary()

    @wraps(function)
    def remembered(problem: Problem, *arguments: object) -> T:
        results = known.setdefault(problem, {})
        if arguments not in results:
            with recording():  # its trials are at designs that nobody asked about
                results[arguments] = function(problem, *arguments)
        return results[arguments]

    return remembered
