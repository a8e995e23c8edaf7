"""The methods that are double sums, and the pilots by which `auto` chooses and sizes them."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats, power_of_two
from ..errors import InputError, UnusableOutputError
from ..executor import do, executor
from ..kernels.pairs import Posteriors
from ..model.prior import MOST_LISTED
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from .double_sum import DoubleSum, Inner, SumParts
from .estimator import DesignJob, Method, Scoring
from .pilots import Pilots
from .saturation import saturation_note
from .sizes import Cut, Pace, Sizes

PAPER_SAMPLES = 20_000
MAX_SAMPLES = 2**13  # no estimator takes more unasked
MAX_INNER = 2**17
_MAX_INNER_VALUES = 2**22  # draws × points × channels
_COMPARING_INNER = 2**14  # designs that are compared share most of the bias
_PILOT_PARTS = 8  # whatever the number of ranks, which must not change a result
_PILOT_DRAWS = 16384
_WANTED_EFFECTIVE = 100
_ENOUGH_EFFECTIVE = 30
_WANTED_ROWS = 50
_WANTED_ERROR = 0.005  # of one repeat, were its draws independent
_WANTED_NODES = 8  # under a typical posterior
_MAX_NODES = 8192
_FEW_OUTCOMES = 4096
_MAX_OUTCOMES = 2**20
_EFFORTS = ((2, 128), (8, 256), (32, 1024))  # of importance sampling: starts and draws
_WANTED_AROUND_MODES = 50  # effective draws
_TOLERATED_MISS = 0.02  # share of the posterior that the draws may leave out
_LITTLE_MISSED = 0.01
_NEAR_NORMAL = 0.4  # share of importance draws that are effective
_MOST_WITHOUT_DERIVATIVES = 30  # parameters; a quadratic through them takes their square in likelihoods


def _pilot(problem: Problem, scoring: Scoring, design: Floats, task: Floats) -> tuple[Floats, str]:
    """A task holds its part, and the number of parts."""
    try:
        trial = DoubleSum(problem, scoring, len(design), stream(0, Purpose.CHECK, 2), compiled=False)
        posteriors = trial.pilot(design, int(task[0]), int(task[1]))
    except UnusableOutputError as error:
        return np.empty(0), str(error)
    columns = np.column_stack(list(vars(posteriors).values()))
    return np.r_[len(columns), columns.ravel()], ""


def _piloted(pilots: Pilots, method: Method, inner: int, mode_starts: int = 2) -> Posteriors:
    problem = pilots.problem
    scoring = Scoring(method, pilots.datasets, inner, mode_starts)
    if scoring not in pilots.done:
        job = DesignJob("pilot", _pilot, scoring, pilots.design)
        # Run here, it hands its solves to the ranks. A few listed draws cannot be cut into parts.
        if problem.model.solves_in_scores or problem.prior.listed_count < _PILOT_PARTS:
            done = [do(job, problem, np.array([0.0, 1.0]))]
        else:
            tasks = np.column_stack([np.arange(_PILOT_PARTS), np.full(_PILOT_PARTS, _PILOT_PARTS)])
            done = executor().run(problem, job, tasks, "choosing an estimator")
        if failure := next((result.failure for result in done if result.failure), ""):
            raise UnusableOutputError(failure)
        tables = (result.values[1:].reshape(int(result.values[0]), -1) for result in done)
        parts = [Posteriors(x[:, 0], x[:, 1], x[:, 2], x[:, 3:]) for x in tables]
        pilots.done[scoring] = Posteriors.joined(parts) if method == IMPORTANCE else Posteriors.pooled(parts)
    return pilots.done[scoring]


def _effective(pilots: Pilots, method: Method, inner: int, mode_starts: int = 2) -> float:
    return float(1 / np.mean(1 / _piloted(pilots, method, inner, mode_starts).effective))


def has_modes_to_find(problem: Problem) -> bool:
    affordable = problem.model.has_derivatives or problem.prior.size <= _MOST_WITHOUT_DERIVATIVES
    return problem.prior.has_continuous and affordable


def _size_importance(method: Method, pilots: Pilots) -> Scoring:
    """With ever more starts and draws, until they cover the posteriors."""
    for starts, inner in _EFFORTS[:1] if pilots.problem.model.solves_in_scores else _EFFORTS:
        missed = max(0.0, float(_piloted(pilots, method, inner, starts).means.mean()))
        if missed <= _TOLERATED_MISS:
            break
    wanted = power_of_two(inner * _WANTED_AROUND_MODES / _effective(pilots, method, inner, starts))
    inner = min(1024, max(inner, wanted))
    return Scoring(method, 512 if starts * inner < 2048 else 256, inner, starts, missed)


def _size_grid(method: Method, pilots: Pilots) -> Scoring:
    nodes = 128
    while nodes < _MAX_NODES and _effective(pilots, QUADRATURE, nodes) < _WANTED_NODES:
        nodes *= 2
    return Scoring(method, 4096 if pilots.problem.model.has_derivatives else 1024, nodes)


def _grid_resolves(pilots: Pilots) -> bool:
    return _size_grid(QUADRATURE, pilots).inner < _MAX_NODES


def _most_inner(pilots: Pilots) -> int:
    model = pilots.problem.model
    if not model.has_derivatives:
        return 2**13  # a user's log-likelihood costs far more a pair than the kernel
    if not model.fresh_draws_are_cheap:
        return 2**14
    return min(MAX_INNER, power_of_two(_MAX_INNER_VALUES / (pilots.points * model.channels)))


def _size_shared(method: Method, pilots: Pilots) -> Scoring:
    problem = pilots.problem
    fast = problem.model.has_derivatives
    most = _most_inner(pilots)
    draws = min(_PILOT_DRAWS, most)
    on_density = DoubleSum.uses_density(problem, method)
    piloted = QUASI if on_density or not problem.prior.row_count else ROW_BY_ROW
    wanted = power_of_two(2 * draws * _WANTED_EFFECTIVE / _effective(pilots, piloted, draws))
    least = 4096 if fast else 1024
    inner = min(most, max(wanted, _PILOT_DRAWS if method.lists_outcomes else least))
    if not on_density and problem.prior.listed_count <= (MOST_LISTED if fast else most):
        inner = int(problem.prior.listed_count)
    if not fast or problem.goal.readout(problem.prior).terms > 1:
        return Scoring(method, 1024, inner)
    noise = _piloted(pilots, piloted, draws).gain.std()
    return Scoring(method, power_of_two(np.clip((noise / _WANTED_ERROR) ** 2, 2048, MAX_SAMPLES)), inner)


def at_effort(problem: Problem, scoring: Scoring, effort: float, effective: float) -> Scoring:
    """Where a dear likelihood left too few `effective` draws, their bias is most of the error. Effort buys more."""
    is_capped = not (problem.model.has_derivatives or problem.model.is_costly or problem.request.inner_samples)
    if not (scoring.method == QUASI and is_capped and effective < _WANTED_EFFECTIVE and effort > 1):
        return scoring
    return replace(scoring, inner=min(MAX_INNER, power_of_two(effort * scoring.inner)))


def _shared_draws_resolve(pilots: Pilots) -> bool:
    """Well enough, or importance sampling does no better."""
    model = pilots.problem.model
    if not has_modes_to_find(pilots.problem):
        return True
    if pilots.problem.prior.size == 1 and model.has_derivatives:
        return False  # even a fine grid was too coarse
    most = _most_inner(pilots)
    draws = min(_PILOT_DRAWS, most)
    effective = _effective(pilots, QUASI, draws)
    if not model.has_derivatives:
        return effective >= _WANTED_EFFECTIVE * 4 or not _importance_does_better(pilots, effective)
    if effective >= _WANTED_EFFECTIVE:
        return True
    if effective < 4 or effective * most / draws < (_ENOUGH_EFFECTIVE if model.fresh_draws_are_cheap else 8):
        return False
    if not model.fresh_draws_are_cheap or model.likelihood.discrete:
        return True
    return not _importance_does_better(pilots, effective * most / draws)


def _importance_does_better(pilots: Pilots, effective: float) -> bool:
    starts, draws = _EFFORTS[0]
    try:
        own = _effective(pilots, IMPORTANCE, draws, starts)
    except UnusableOutputError:  # it reaches further into the prior's tails
        return False
    if effective < _ENOUGH_EFFECTIVE:
        return own > effective / 2  # it can still be given more draws
    missed = _piloted(pilots, IMPORTANCE, draws, starts).means.mean()
    return own > _NEAR_NORMAL * draws and missed < _LITTLE_MISSED  # as good, and cheaper


def _rows_resolve(pilots: Pilots) -> bool:
    problem = pilots.problem
    prior = problem.prior
    if not prior.row_count or DoubleSum.uses_density(problem, ROW_BY_ROW):
        return False
    # More inner draws than rows would only repeat them.
    most = MOST_LISTED if problem.model.has_derivatives else _most_inner(pilots)
    draws = prior.listed_count if prior.listed_count <= most else min(prior.row_count, most)
    return _effective(pilots, ROW_BY_ROW, int(draws)) >= _WANTED_ROWS


def _has_few_outcomes(pilots: Pilots) -> bool:
    return pilots.problem.model.likelihood.outcome_count(pilots.points) <= _FEW_OUTCOMES


def _size_exact(method: Method, pilots: Pilots) -> Scoring:
    if pilots.problem.model.likelihood.outcome_count(pilots.points) > _MAX_OUTCOMES:
        where = pilots.problem.table.where("utility.estimator")
        raise InputError(f"{where} 'exact' needs data with at most {_MAX_OUTCOMES:,} possible outcomes. Use auto.")
    assert method.sibling is not None
    assert method.sibling.sized is not None
    return method.sibling.sized(method, pilots)


# The chain rule's second term is dear, so it is averaged over few datasets.
_SIZES = Sizes(pace=Pace(few_coordinates=3), chain_rule_pace=Pace(resolution=0.005, share=0.6, few_coordinates=3))
IMPORTANCE = Method(
    "importance",
    DoubleSum,
    _SIZES._replace(
        fidelities=(1 / 8, 1 / 2), analysis=1 / 2, finalists=Cut(1 / 2, halves_inner=True), result=Cut(1 / 2)
    ),
    SumParts(Inner.MODES, step_sizes=(128, 32), rough_step_sizes=(32, 32)),
    sized=_size_importance,
    correction=saturation_note,
    needs_density=True,
    least_error=1e-4,
)
QUADRATURE = Method(
    "quadrature",
    DoubleSum,
    _SIZES._replace(fidelities=(1 / 8, 1 / 2), least_inner=math.inf),
    SumParts(Inner.GRID, step_sizes=(512, _MAX_NODES), rough_step_sizes=(128, _MAX_NODES)),
    preferred=_grid_resolves,
    sized=_size_grid,
    needs_density=True,
    few_effective=3,
)
_SHARED = _SIZES._replace(
    least_inner=512,
    most_inner=_COMPARING_INNER,
    trial=Cut(1 / 4, most_samples=1024, most_inner=4096),
    finalists=Cut(most_inner=_COMPARING_INNER),
    # The largest sizes would take a third of a run, for an error far below what tells designs apart.
    result=Cut(1 / 2, most_inner=MAX_INNER // 2, from_pairs=2**27),
    inner_are_prior_draws=True,
)
# On the rows of a file of draws themselves, and on a density fitted to them.
ROW_BY_ROW = Method(
    "quasi",
    DoubleSum,
    _SHARED,
    SumParts(Inner.PRIOR),
    preferred=_rows_resolve,
    sized=_size_shared,
    correction=saturation_note,
)
QUASI = replace(ROW_BY_ROW, preferred=_shared_draws_resolve, needs_density=True)
EXACT = Method(
    "exact",
    DoubleSum,
    _SIZES._replace(fidelities=(1,), least_inner=4096, trial=Cut(most_inner=1024), inner_are_prior_draws=True),
    SumParts(Inner.PRIOR, step_sizes=(512, 1024)),  # so few outcomes cannot teach enough to need more
    sibling=ROW_BY_ROW,
    preferred=_has_few_outcomes,
    sized=_size_exact,
    correction=saturation_note,
    lists_outcomes=True,
    few_effective=3,
)
EXACT_ON_A_GRID = replace(EXACT, parts=EXACT.parts._replace(inner=Inner.GRID), sibling=QUADRATURE)
# The paper's: independent draws, as many inner as outer. Wherever it can serve, `auto` takes an earlier one.
NESTED = Method(
    "nested",
    DoubleSum,
    _SIZES._replace(
        usual=(PAPER_SAMPLES, PAPER_SAMPLES), inner_follows_samples=True, least_final_samples=PAPER_SAMPLES
    ),
    SumParts(Inner.PRIOR, quasi_random=False),
    sibling=ROW_BY_ROW,
    correction=saturation_note,
    halving_shows_bias=False,
)
