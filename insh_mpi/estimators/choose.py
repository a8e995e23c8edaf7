"""The estimators, and the choice between them."""

from collections.abc import Iterable
from contextlib import suppress

from ..arrays import Floats
from ..errors import InputError, UnusableOutputError
from ..study.study import Problem
from .abc.histogram import HistogramAbc
from .abc.neighbours import NeighbourAbc
from .custom import Custom
from .estimator import Scoring
from .exact import Exact
from .importance import Importance
from .laplace import Laplace
from .linear import Linear
from .nested import Nested
from .pilots import Pilots
from .population.exact_information import ExactInformation
from .population.first_order import FirstOrder, FirstOrderScreen
from .population.normal_posterior import NormalPosterior
from .population.tabulated import Tabulated
from .population.whole_trials import WholeTrials
from .quadrature import Quadrature
from .quasi import Quasi, RowByRow

# `auto` takes the first that can serve the study and is preferred for the design.
ESTIMATORS = (
    *(Linear, Exact, RowByRow, Quadrature, Quasi, Importance, Laplace, Nested, HistogramAbc, NeighbourAbc, Custom),
    *(Tabulated, WholeTrials, ExactInformation, NormalPosterior, FirstOrderScreen, FirstOrder),
)


def estimator_names() -> list[str]:
    return list(dict.fromkeys(estimator.name for estimator in ESTIMATORS))


def _automatic(pilots: Pilots) -> Scoring:
    problem = pilots.problem
    for estimator in ESTIMATORS:
        if not estimator.obstacle(problem, pilots.points) and estimator.preferred(pilots):
            return estimator.sized(pilots)
    where = problem.table.where("utility.goal")
    fisher = Laplace if problem.population is None else FirstOrder
    raise InputError(f"{where} {fisher.obstacle(problem, pilots.points)}. Choose information or squared_error.")


def choose_scoring(pilots: Pilots) -> Scoring:
    """The study's own estimator and sizes where it gives them, and ours where it does not."""
    problem, name = pilots.problem, pilots.problem.utility.estimator
    if name == "auto":
        scoring = _automatic(pilots)
    else:
        named = [estimator for estimator in ESTIMATORS if estimator.name == name]
        named = [x for x in named if x.for_populations == (problem.population is not None)] or named
        chosen = next((estimator for estimator in named if not estimator.obstacle(problem, pilots.points)), named[-1])
        if fault := chosen.obstacle(problem, pilots.points):
            raise InputError(f"{problem.table.where('utility.estimator')} '{name}' {fault}. Use auto.")
        scoring = chosen.sized(pilots)
    return scoring.estimator.as_requested(problem, scoring)


def trusted_scoring(pilots: Pilots) -> Scoring:
    """For every figure we report, whatever estimator the search was told to use. Only `first_order` reports its own."""
    reports_its_own = pilots.problem.utility.estimator in ("auto", FirstOrder.name)
    return choose_scoring(pilots) if reports_its_own else _automatic(pilots)


def opening_scoring(problem: Problem, designs: Iterable[Floats] = ()) -> Scoring:
    """For a search that has no good design yet to pilot on. It takes the first of these at which the model works."""
    for design in (*designs, *problem.probes[:-1]):
        with suppress(UnusableOutputError):
            return choose_scoring(Pilots(problem, design))
    return choose_scoring(Pilots(problem, problem.probes[-1]))


def cheap_scoring(problem: Problem) -> Scoring | None:
    """For screening many designs, where the study allows it."""
    if problem.has_model and problem.prior.kept_levels and not problem.goal.by_fisher_information:
        return None  # derivatives say nothing of a discrete parameter
    cheap = (x for x in ESTIMATORS if x.is_cheap and x.screen_samples and not x.obstacle(problem, problem.space.points))
    return next((Scoring(estimator, estimator.screen_size(problem)) for estimator in cheap), None)


def plain_scoring(problem: Problem, samples: int) -> Scoring:
    """For ACE, whose test needs independent draws: the nested estimator, unless the study names or needs another."""
    if problem.utility.estimator == "auto" and not Nested.obstacle(problem, problem.space.points):
        return Scoring(Nested, samples, samples)
    scoring = opening_scoring(problem)
    return scoring.with_samples(max(2, samples // scoring.estimator.draws_a_sample))
