"""The power of a study's test at one design, whatever its goal, and whether the normal approximation holds there."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..design.layout import MAX_SUBJECTS
from ..estimators.estimator import DesignJob, Score, Scoring
from ..estimators.pilots import Pilots
from ..executor import executor
from ..goals.hypothesis import QUANTITY, Test
from ..goals.power import Power
from ..history.assessment import Assessment
from ..problem.problem import Problem, per_problem
from ..seeds import Purpose, stream
from ..study.choice import trusted_scoring
from ..study.combinations import SIMULATED_TESTS, allows, check_prepared
from ..study.features import candidates_in
from .contrasts import contrast_powers
from .simulated_tests import simulated_power

_REPEATS = 4
_NOTABLE = 0.03  # difference in power
_SIGNIFICANT = 3  # standard errors
_CHI_NODES = special.ndtr(np.linspace(-4, 4, 33))
_DOUBTFUL = "The normal approximation to the power is doubtful here: "


@per_problem
def _for_power(problem: Problem) -> Problem:
    """The same study with that goal."""
    test = problem.goal.test
    assert test is not None
    goal = Power(problem.goal.quantity if test.parameter == QUANTITY else None, test=test)
    own = replace(problem, goal=goal)
    check_prepared(own)
    return own


def require_testable(problem: Problem) -> None:
    """Whatever the goal, so that no refusal waits for the end of a search."""
    if problem.goal.test and problem.goal.test.parameter:
        candidates_in(_for_power(problem))


def _scored(problem: Problem, scoring: Scoring, design: Floats, task: Floats) -> tuple[Floats, str]:
    with np.errstate(all="ignore"):
        estimator = scoring.build(_for_power(problem), len(design), stream(0, Purpose.CHECK, 65, int(task[0])))
        return np.array([estimator.score(resized(problem, design, size)).utility for size in task[1:]]), ""


def resized(problem: Problem, design: Floats, ratio: float) -> Floats:
    """With so many times the subjects, in the arms that state no size of their own. If all do, in all."""
    space = problem.space
    if ratio == 1:
        return design
    is_held = np.array(space.has_own_size or [False])
    is_held = (is_held & ~is_held.all())[(np.array(space.arm_numbers(design)) - 1) % len(is_held)]
    return space.with_subjects(design, space.subjects_of(design) * np.where(is_held, 1, ratio))


def powers_at(problem: Problem, design: Floats, ratios: Floats) -> tuple[Floats, float]:
    """At the design, and then `resized` by each ratio; and the standard error of the first."""
    test = problem.goal.test
    assert test is not None
    if not test.parameter:
        candidates = candidates_in(problem)
        each = [contrast_powers(candidates, resized(problem, design, x), test.alpha) for x in (1, *ratios)]
        return np.array(each) @ [x.probability for x in candidates], 0.0
    own = _for_power(problem)
    scoring = trusted_scoring(Pilots(own, design))
    repeats = 1 if own.prior.is_local and scoring.method.is_cheap else _REPEATS
    tasks = np.column_stack([np.arange(repeats), np.tile(np.r_[1, ratios], (repeats, 1))])
    done = executor().run(problem, DesignJob("power", _scored, scoring, design), tasks, "working out the power")
    table = np.array([result.values for result in done])
    score = Score.mean_of(table[:, 0])
    assert scoring.method.correction is not None
    shift, error, _ = scoring.method.correction(own, scoring, design, score.utility)
    if math.isnan(error):  # the tested parameter cannot be estimated
        return np.zeros(1 + len(ratios)), 0.0
    return np.clip(np.r_[score.utility + shift, table[:, 1:].mean(axis=0)], 0, 1), math.hypot(
        error, score.standard_error
    )


def _with_estimated_variance(test: Test, power: float, freedom: int) -> float:
    """That of a t test, where the z test on the nearer side has this power: its mean over the estimated error."""
    distance = special.ndtri(np.clip(power, 1e-12, 1 - 1e-12)) + test.critical
    critical = special.stdtrit(freedom, special.ndtr(test.critical))
    ratios = np.sqrt(special.chdtri(freedom, _CHI_NODES) / freedom)
    return float(np.average(special.ndtr(distance - critical * ratios), weights=np.gradient(_CHI_NODES)))


def _doubts(problem: Problem, design: Floats, power: float) -> list[str]:
    """Where no trials are simulated."""
    test = problem.goal.test
    assert test is not None
    variances = {*problem.population.spreads, *problem.noise_parameters} & set(problem.prior.names)
    if test.parameter in variances:
        return [f"{_DOUBTFUL}{test.parameter} is a spread, whose estimate is skewed. Simulate the trial and its fit."]
    units = problem.space.subjects_in(design) if problem.population.spreads else problem.space.subjects_of(design).sum()
    freedom = max(1, int(units) - len(set(problem.prior.smooth_names) - variances))
    if variances and power - (with_t := _with_estimated_variance(test, power, freedom)) > _NOTABLE:
        return [f"{_DOUBTFUL}a t test on {freedom} degrees of freedom would have a power of about {with_t:.0%}."]
    return []


@per_problem
def _powers(problem: Problem, values: bytes) -> tuple[Assessment, list[str]]:
    design = np.frombuffer(values).reshape(-1, len(problem.space.factors))
    test = problem.goal.test
    assert test is not None
    unlimited = np.full(int(problem.space.has_arms), MAX_SUBJECTS / problem.space.subjects_of(design).max())
    (power, *limits), error = powers_at(problem, design, unlimited)
    is_assurance = len(problem.prior.nominal) < len(problem.prior.names)
    statement = f"Power of {test}{', on average over the prior' * is_assurance}: {100 * power:.1f}"
    statement += f" ± {100 * error:.1f}%." if error >= 5e-4 else "%."
    own = _for_power(problem) if test.parameter else problem
    simulated = None
    if test.parameter and power > 0 and allows(own, SIMULATED_TESTS):
        simulated = simulated_power(own, design, stream(0, Purpose.CHECK, 66))
    notes = []
    if simulated:
        found = f"{simulated.trials:,} simulated trials, fitted by maximum likelihood, gave {simulated.power:.1%}."
        statement += f" {found}"
        if abs(simulated.power - power) > max(_NOTABLE, _SIGNIFICANT * math.hypot(simulated.standard_error, error)):
            notes.append(f"{_DOUBTFUL}it gives {power:.1%}, and {found}")
    elif power > 0:
        notes = _doubts(problem, design, power)
    if not test.parameter:
        candidates = candidates_in(problem)
        each = zip(candidates, contrast_powers(candidates, design, test.alpha), strict=True)
        statement += f" By model: {'; '.join(f'{share:.1%} where {x.name}' for x, share in each)}."
    limit = float(max(power, *limits)) if limits else None
    return Assessment(
        power=float(power), power_standard_error=error, power_statement=statement, power_limit=limit
    ), notes


def powers_of(problem: Problem, design: Floats) -> tuple[Assessment, list[str]]:
    """Its fields on the power, and any doubts about them."""
    if not problem.goal.test:
        return Assessment(), []
    return _powers(problem, np.ascontiguousarray(design, float).tobytes())
