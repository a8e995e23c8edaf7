"""The estimators, and the choice between them."""

from collections.abc import Iterable
from contextlib import suppress

from ..arrays import Floats
from ..errors import InputError, UnusableOutputError
from ..study.study import CheckedStudy
from .abc_histogram import HistogramAbc
from .abc_neighbours import NeighbourAbc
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
    study = pilots.study
    for estimator in ESTIMATORS:
        if not estimator.obstacle(study, pilots.points) and estimator.preferred(pilots):
            return estimator.sized(pilots)
    where = study.table.where("utility.goal")
    fisher = Laplace if study.population is None else FirstOrder
    raise InputError(f"{where} {fisher.obstacle(study, pilots.points)}. Choose information or squared_error.")


def choose_scoring(pilots: Pilots) -> Scoring:
    """The study's own estimator and sizes where it gives them, and ours where it does not."""
    study, name = pilots.study, pilots.study.utility.estimator
    if name == "auto":
        scoring = _automatic(pilots)
    else:
        named = [estimator for estimator in ESTIMATORS if estimator.name == name]
        named = [x for x in named if x.for_populations == (study.population is not None)] or named
        chosen = next((estimator for estimator in named if not estimator.obstacle(study, pilots.points)), named[-1])
        if problem := chosen.obstacle(study, pilots.points):
            raise InputError(f"{study.table.where('utility.estimator')} '{name}' {problem}. Use auto.")
        scoring = chosen.sized(pilots)
    return scoring.estimator.as_requested(study, scoring)


def trusted_scoring(pilots: Pilots) -> Scoring:
    """For every figure we report, whatever estimator the search was told to use. Only `first_order` reports its own."""
    reports_its_own = pilots.study.utility.estimator in ("auto", FirstOrder.name)
    return choose_scoring(pilots) if reports_its_own else _automatic(pilots)


def opening_scoring(study: CheckedStudy, designs: Iterable[Floats] = ()) -> Scoring:
    """For a search that has no good design yet to pilot on. It takes the first of these at which the model works."""
    for design in (*designs, *study.probes[:-1]):
        with suppress(UnusableOutputError):
            return choose_scoring(Pilots(study, design))
    return choose_scoring(Pilots(study, study.probes[-1]))


def cheap_scoring(study: CheckedStudy) -> Scoring | None:
    """For screening many designs, where the study allows it."""
    if study.has_model and study.prior.kept_levels and not study.goal.by_fisher_information:
        return None  # derivatives say nothing of a discrete parameter
    cheap = (x for x in ESTIMATORS if x.is_cheap and x.screen_samples and not x.obstacle(study, study.space.points))
    return next((Scoring(estimator, estimator.screen_size(study)) for estimator in cheap), None)


def plain_scoring(study: CheckedStudy, samples: int) -> Scoring:
    """For ACE, whose test needs independent draws: the nested estimator, unless the study names or needs another."""
    if study.utility.estimator == "auto" and not Nested.obstacle(study, study.space.points):
        return Scoring(Nested, samples, samples)
    scoring = opening_scoring(study)
    return scoring.with_samples(max(2, samples // scoring.estimator.draws_a_sample))
