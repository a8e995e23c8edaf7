"""The choice between the estimators that can serve a problem."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ..arrays import Floats, power_of_two
from ..errors import RunError, UnusableOutputError
from ..estimators.custom import CUSTOM
from ..estimators.ensemble.methods import GAUSSIAN
from ..estimators.estimator import Method, Scoring
from ..estimators.fisher import LAPLACE, Fisher
from ..estimators.linear import is_linear, may_be_linear
from ..estimators.pilots import Pilots
from ..estimators.population.first_order import FIRST_ORDER
from ..estimators.sums import NESTED
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from .combinations import CERTIFICATE, CHEAP_SCORE, ESTIMATORS, allows, obstacle
from .features import candidates_in, features_of

_SCREEN_VALUES = 1600  # draws × parameters; a sum over many parameters varies less between draws, and costs more
_LEAST_SCREEN = 16
_LINEAR_SCREEN = 2  # the fewest draws that give a standard error
_LINEARITY_POINTS = 64
_LINEARITY_DESIGNS = 2


def estimator_names() -> list[str]:
    return list(dict.fromkeys(method.name for method in ESTIMATORS))


def _serving(problem: Problem) -> list[Method]:
    return [method for method, row in ESTIMATORS.items() if allows(problem, row.never)]


def has_gradient(problem: Problem, method: Method) -> bool:
    return allows(problem, ESTIMATORS[method].gradient)


def has_exchanges(problem: Problem, method: Method) -> bool:
    return allows(problem, ESTIMATORS[method].exchanges)


def can_refine(problem: Problem, method: Method) -> bool:
    has_means = has_gradient(problem, method) or has_exchanges(problem, method)
    return has_means and len(problem.space.coordinates) > method.sizes.pace.few_coordinates


def _automatic(pilots: Pilots) -> Scoring:
    serving = _serving(pilots.problem)
    method = next((x for x in serving if x.preferred is None or x.preferred(pilots)), serving[-1])
    return method.scoring(pilots)


def _named(problem: Problem, name: str) -> Method:
    if serving := [method for method in _serving(problem) if method.name == name]:
        return serving[0]
    # Of the methods with that name, the one that comes nearest says what is in the way.
    rows = [row.never for method, row in ESTIMATORS.items() if method.name == name]
    nearest = min(rows, key=lambda never: len(features_of(problem).intersection(never)))
    others = dict.fromkeys(method.name for method in _serving(problem) if method != CUSTOM)
    problem.table.fail(
        "utility.estimator",
        f"'{name}' cannot serve a study with {obstacle(problem, nearest)}. Use auto, or one of: {', '.join(others)}.",
    )


def choose_scoring(pilots: Pilots) -> Scoring:
    """The study's own estimator and sizes where it gives them, and ours where it does not."""
    name = pilots.problem.request.estimator
    scoring = _automatic(pilots) if name == "auto" else _named(pilots.problem, name).scoring(pilots)
    return scoring.as_requested(pilots.problem)


def searching_scoring(pilots: Pilots) -> Scoring:
    """For scoring many designs. An estimator that the study names is taken as it is, however dear."""
    scoring = choose_scoring(pilots)
    return scoring.for_searching() if pilots.problem.request.estimator == "auto" else scoring


def trusted_scoring(pilots: Pilots) -> Scoring:
    """For every figure we report, whatever estimator the search was told to use. Only `first_order` reports its own."""
    reports_its_own = pilots.problem.request.estimator in ("auto", FIRST_ORDER.name)
    return choose_scoring(pilots) if reports_its_own else _automatic(pilots)


def opening_scoring(problem: Problem, designs: Iterable[Floats] = ()) -> Scoring:
    """For a search that has no good design yet to pilot on. It takes the first of these at which the model works."""
    for design in (*designs, *problem.probes[:-1]):
        with suppress(UnusableOutputError):
            return searching_scoring(Pilots(problem, design))
    return searching_scoring(Pilots(problem, problem.probes[-1]))


def cheap_scoring(problem: Problem) -> Scoring | None:
    """For screening many designs, where the problem allows it."""
    method = next((x for x in _serving(problem) if x.sizes.screen), None)
    if method is None or not allows(problem, CHEAP_SCORE):
        return None
    if not problem.prior.size:
        return method.usual
    if has_exchanges(problem, method) and _looks_linear(problem, method):
        return Scoring(method, _LINEAR_SCREEN)
    draws = max(_LEAST_SCREEN, power_of_two(_SCREEN_VALUES / problem.prior.size))
    return Scoring(method, problem.affordable(min(method.sizes.screen, draws)))


def _looks_linear(problem: Problem, method: Method) -> bool:
    """A parameter that has no effect at the probes may hide a peak that is not linear."""
    trial = Fisher(problem, Scoring(method, _LEAST_SCREEN), problem.space.points, stream(0, Purpose.CHECK, 35))
    roots = None
    if trial.adds_over_points:
        with suppress(RunError):
            roots = trial.shared_roots(problem.probes[: 1 + _LINEARITY_POINTS // problem.space.points])
    return roots is not None and bool(roots.any(axis=-1).all())


@per_problem
def exact_method(problem: Problem) -> Method | None:
    """One whose score is the goal itself, as a concave function of the information, with nothing simulated."""
    features = features_of(problem)
    if not allows(problem, CERTIFICATE) or not problem.model.takes_any_design:
        return None
    if "a field or an ensemble" in features:
        return GAUSSIAN
    if "a classical criterion" in features:
        is_named = problem.request.estimator == FIRST_ORDER.name
        method = _named(problem, FIRST_ORDER.name) if is_named else _serving(problem)[0]
        return None if method.parts.simulates_subjects else method
    if allows(problem, ESTIMATORS[LAPLACE].never) and may_be_linear(problem):
        with suppress(RunError):
            return LAPLACE if all(is_linear(Pilots(problem, x)) for x in problem.probes[:_LINEARITY_DESIGNS]) else None
    return None


def efficiency(problem: Problem, utilities: Floats, reference: float) -> Floats:
    """Candidate models differ in how fast their utilities grow with the sample, so their rates are averaged."""
    goal = problem.goal
    if not (candidates := candidates_in(problem)):
        return goal.efficiency(utilities, reference, problem.prior)
    with np.errstate(divide="ignore"):
        rates = [x.probability / np.log(goal.efficiency(utilities, reference, x.problem.prior)) for x in candidates]
        return np.exp(1 / np.sum(rates, axis=0))


def plain_scoring(problem: Problem, samples: int) -> Scoring:
    """For ACE, whose test needs independent draws: the nested estimator, unless the study names or needs another."""
    if problem.request.estimator == "auto" and NESTED in _serving(problem):
        return Scoring(NESTED, samples, samples)
    scoring = opening_scoring(problem)
    return scoring.with_samples(max(2, samples // scoring.method.sizes.draws_a_sample))
