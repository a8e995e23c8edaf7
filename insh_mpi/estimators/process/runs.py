"""A design of reactions as independent runs, and the solves that its scores share."""

from collections import Counter

from ...arrays import Floats
from ...errors import UnusableOutputError
from ...model.process.models import MarkovProcess
from ...problem.problem import Problem, per_problem
from .outcomes import Memo

BRANCHES = 1024  # that a level of a run's tree keeps
LOST = "the counts can grow past the states that are listed, which leaves this value uncertain by {}."
_NATS_A_LOST_RUN = 5  # as for a draw that fails
_MOST_LOST = 0.1

Point = tuple[float, ...]
Runs = Counter[tuple[Point, tuple[float, ...]]]  # how many there are with each setting and times


def process_of(problem: Problem) -> MarkovProcess:
    assert isinstance(problem.model, MarkovProcess)
    return problem.model


def runs_of(problem: Problem, design: Floats) -> Runs:
    model = process_of(problem)
    runs = Runs()
    for points, subjects in model.arms(design):
        for run in model.reactions.runs(points):
            runs[run.point, tuple(run.times.tolist())] += subjects
    return runs


@per_problem
def memo_of(problem: Problem) -> Memo:
    return Memo()


def truncation_error(problem: Problem, kept: float, utility: float) -> float:
    """From the probability that all runs stay within the listed states."""
    if 1 - kept > _MOST_LOST:
        raise UnusableOutputError(
            f"{process_of(problem).reactions.where} leave the listed states with probability {1 - kept:.2g} at this "
            'design. Narrow the factors or the prior, or set utility.estimator = "neural" to simulate them.'
        )
    return _NATS_A_LOST_RUN * max(1 - kept, 0) * problem.goal.scale(utility)
