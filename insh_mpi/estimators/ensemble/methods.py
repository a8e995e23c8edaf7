"""The two estimators of a table of runs. Whichever scores a design, `judging.py` gives the value that is stated."""

import numpy as np

from ...arrays import Floats
from ...problem.problem import Problem, per_problem
from ..estimator import Correction, Estimator, Method, Score, Scoring
from ..exchanges import Gains
from ..pilots import Pilots
from ..sizes import Pace, Sizes
from ..weights import Additive
from . import pairs
from .gaussian import Gaussian, gaussian_of, model_of, wants_gain, with_targets
from .judging import MOST_RUNS, judged, sds_after, shuffled, shuffled_families, signals_at

_SCORED_TARGETS = 32  # principal components
_SCORED_RUNS = 2048


@per_problem
def _gaussian(problem: Problem) -> Gaussian:
    return gaussian_of(with_targets(problem), wants_gain(problem))


class ByCovariances(Estimator):
    def _score(self, design: Floats) -> Score:
        model = model_of(self.problem)
        return Score(_gaussian(self.problem).utility(model.rows_of(design), model.whitening(design)), 0.0)

    def _among(self, points: Floats) -> Gaussian:
        """The whole one keeps what it has worked out."""
        model = model_of(self.problem)
        rows = model.rows_of(points)
        whole = _gaussian(self.problem)
        return whole if np.array_equal(rows, np.arange(len(model.candidates))) else whole.among(rows)

    def gains_among(self, points: Floats) -> Gains:
        return self._among(points).gains_with(model_of(self.problem), points)

    def sum_over(self, points: Floats) -> Additive:
        return self._among(points)

    def holds_at(self, design: Floats) -> bool:
        return not model_of(self.problem).runs.number or judged(self.problem, design).is_normal

    @property
    def rests_on(self) -> str:
        runs = model_of(self.problem).runs.number
        return f"the covariances of {runs:,} runs" if runs else ""

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return sds_after(problem, design, by_runs=False)

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        return 32 * points * (len(model_of(problem).runs.means) + MOST_RUNS)


@per_problem
def _scored_targets(problem: Problem) -> tuple[Floats, float]:
    """(run, component), and the variance of the others, which a score takes as never learnt."""
    runs = with_targets(problem)
    axes, sizes, _ = np.linalg.svd(runs.values, full_matrices=False)
    leading = (axes * sizes)[:, :_SCORED_TARGETS]
    return shuffled(runs, leading)[:_SCORED_RUNS], float((sizes[_SCORED_TARGETS:] ** 2).sum())


class RunByRun(ByCovariances):
    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        self._seed = int(rng.integers(2**63))
        self._order = rng.permutation(min(model_of(problem).runs.number, _SCORED_RUNS))

    def _noise(self, design: Floats) -> Floats:
        """A candidate keeps its own, so that two designs differ only by the points in which they do."""
        rows = model_of(self.problem).rows_of(design).tolist()
        count = min(self.scoring.samples, len(self._order))
        seeds = ([self._seed, row, rows[:place].count(row)] for place, row in enumerate(rows))
        return np.column_stack([np.random.default_rng(seed).standard_normal(count) for seed in seeds])

    def _score(self, design: Floats) -> Score:
        signals = signals_at(self.problem, design)[self._order]
        if wants_gain(self.problem):
            return Score.mean_of(pairs.expected_gains(signals, self._noise(design)))
        targets, others = _scored_targets(self.problem)
        families = shuffled_families(model_of(self.problem).runs)[self._order]
        errors = pairs.squared_errors(signals, self._noise(design), targets[self._order], families)
        return Score.mean_of(-others - np.mean(errors, axis=0).sum(axis=1))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return sds_after(problem, design, by_runs=True)


def _correction(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    if not model_of(problem).runs.number:
        return Correction()
    value, notes, _, _ = judged(problem, design)
    return Correction(value.utility - utility, value.error, notes)


def _needs_runs(pilots: Pilots) -> bool:
    return model_of(pilots.problem).runs.number > 0 and judged(pilots.problem, pilots.design).needs_runs


def _sized(method: Method, pilots: Pilots) -> Scoring:
    problem = pilots.problem
    if not model_of(problem).runs.number or (wants_gain(problem) and model_of(problem).targets):
        problem.table.fail(
            "utility.estimator", "'ensemble' cannot serve a linear field, or a gain on some values. Use auto."
        )
    return method.usual


GAUSSIAN = Method(
    "gaussian",
    ByCovariances,
    Sizes((1,), screen=1, fidelities=(1,), most_repeats=1),
    correction=_correction,
    lists_outcomes=True,
    is_cheap=True,
)
RUN_BY_RUN = Method(
    "ensemble",
    RunByRun,
    Sizes((_SCORED_RUNS,), fidelities=(1 / 2,), most_repeats=4, pace=Pace(resolution=0.005, share=1 / 2)),
    preferred=_needs_runs,
    sized=_sized,
    correction=_correction,
)
