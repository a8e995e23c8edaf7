"""The utility of reactions as a sum over outcomes y and nodes θ, with exact transition probabilities.

One run's utility is summed level by level, as U = u(∅) + Σₖ E[u(y₁..yₖ) − u(y₁..yₖ₋₁)], where u is what the goal reads
from a posterior. Only those small differences then meet the noise of a thinned tree.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, blocks, distinct_rows, power_of_two
from ...errors import UnusableOutputError
from ...executor import executor
from ...goals.readout import Features, Moments
from ...kernels.pairs import Posteriors
from ...problem.problem import Problem, per_problem
from ...quasi_random import sobol
from ...seeds import Purpose, stream
from ..estimator import DesignJob, Estimator, Method, Score, Scoring
from ..pilots import Pilots
from ..sizes import Cut, Sizes
from .datasets import ONE_BY_ONE, Outcomes, log_likelihoods, outcomes_of
from .nodes import Nodes, is_a_grid, nodes_of
from .outcomes import Level, Tree
from .reader import BLOCK_VALUES, Reader
from .runs import BRANCHES, LOST, Point, Runs, memo_of, process_of, runs_of, truncation_error

_LEAST_BRANCHES = 64
_DATASETS = (2, 48)  # for each branch, where there are several runs: at least, and over the number of runs
_LEAST_LOG = -60
_ROUNDING = 1e-7  # nats
_FIRST_NODES = 16
_FIRST_AN_AXIS = 5
_MOST_FIRST_NODES = 512
_EFFECTIVE_AN_AXIS = 2.0  # nodes under a typical posterior, on a grid
_EFFECTIVE = 40  # and at Sobol points
_MOST_NODES = 2**15
_MOST_VALUES = 2**26  # in one array
_SETTLED = 0.003  # nats by which halving the nodes may change the value
_UNSETTLED = 0.05


@per_problem
def _nodes(problem: Problem, count: int) -> Nodes:
    return nodes_of(problem.prior, count, problem.goal.readout(problem.prior).terms > 1)


class _Sum(NamedTuple):
    mean: Floats  # of what is read from each posterior
    error: float
    effective: float
    kept: float


class ChainSum(Estimator):
    """`samples` are the branches that a level of the tree keeps, and `inner` the nodes."""

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        self._nodes = _nodes(problem, scoring.inner)
        self._memo = memo_of(problem)
        self._seed = int(rng.integers(2**63))
        self._numbers: dict[object, tuple[Ints, list[Floats]]] = {}
        self._features: Features | None = None
        readout = problem.goal.readout(problem.prior)
        self._read_as("goal", readout.features, lambda posteriors: readout.expected([posteriors]))
        self._by_groups = readout.terms > 1

    def _read_as(self, name: str, features: Features | None, read: Callable[[Posteriors], Floats]) -> None:
        self._purpose = name
        self._features = features
        self._read = read
        self._by_groups = False

    def _tree(self, point: Point) -> Tree:
        model = process_of(self.problem)
        name = self.scoring.inner, point

        def planted() -> Tree:
            chain = model.chain(point, self._nodes.draws, merges=True)
            return Tree(chain, self._nodes.weights, model.survey.horizon, self._memo, name)

        return self._memo.get(name, planted)

    def _reader(self, columns: Ints, width: int) -> Reader:
        def built() -> Reader:
            features = self._features(self._nodes.draws, np.empty(0)) if self._features else np.empty(0)
            return Reader(self._nodes, columns, width, features, self._by_groups)

        return self._memo.get((self._purpose, self.scoring.inner, columns.tobytes(), width), built)

    def _of_one_run(self, tree: Tree, times: Floats) -> _Sum:
        reader = self._reader(tree.chain.node_of, tree.chain.nodes)
        before = self._read(reader(np.ones((1, tree.chain.nodes), np.float32)))
        total = before[0]
        variance = 0.0
        for level in tree.levels(times, self.scoring.samples, self._seed):
            values = self._read(reader(level.likelihoods))
            changes = values - before[level.parents]
            total = total + level.masses @ changes
            variance += _thinning_variance(level, changes.reshape(len(changes), -1)[:, 0])
            before = values
        return _Sum(total, variance**0.5, 1 / reader.mean_square(level.likelihoods, level.masses), tree.kept(level))

    def _outcomes(self, point: Point, times: tuple[float, ...]) -> Outcomes:
        def listed() -> Outcomes:
            tree = self._tree(point)
            *_, level = tree.levels(np.array(times), self.scoring.samples, self._seed)
            return outcomes_of(tree, level, self._seed if thinning else 0)

        thinning = (self.scoring.samples, self._seed) if len(times) > 1 else ()
        return self._memo.get((self.scoring.inner, point, times, thinning), listed)

    def _datasets(self, runs: Runs) -> tuple[Ints, list[Floats]]:
        """The node behind each, and uniform numbers for each kind of run: one a subject, unless those are many."""
        widths = tuple(subjects if subjects <= ONE_BY_ONE else 0 for subjects in runs.values())
        count = self.scoring.samples * power_of_two(max(_DATASETS[0], _DATASETS[1] / runs.total()))
        if (count, widths) not in self._numbers:
            numbers = sobol(count, 1 + sum(widths), np.random.default_rng(self._seed))
            first, *rest = np.split(numbers[numbers[:, 0].argsort()], np.cumsum([1, *widths])[:-1], axis=1)
            self._numbers = {(count, widths): (np.searchsorted(self._nodes.weights.cumsum()[:-1], first[:, 0]), rest)}
        return self._numbers[count, widths]

    def _of_several_runs(self, runs: Runs) -> _Sum:
        lists = [self._outcomes(*run) for run in runs]
        node_of = np.column_stack([self._tree(point).chain.node_of for point, _ in runs])
        examples, columns = distinct_rows(node_of)
        reader = self._reader(columns, len(examples))
        truths, numbers = self._datasets(runs)
        rng = np.random.default_rng(self._seed)
        drawn = [
            own.drawn(rng, nodes, uniforms, subjects)
            for own, nodes, uniforms, subjects in zip(lists, node_of[truths].T, numbers, runs.values(), strict=True)
        ]
        datasets, inverse = distinct_rows(np.hstack(drawn))
        masses = np.bincount(inverse) / len(inverse)
        logs = [own.logs.take(nodes, axis=1) for own, nodes in zip(lists, node_of[examples].T, strict=True)]
        parts = []
        for part in blocks(len(datasets), max(128, BLOCK_VALUES // len(examples))):
            total = reduce(operator.iadd, map(partial(log_likelihoods, datasets[part]), logs, drawn, runs.values()))
            total -= total.max(axis=1, keepdims=True)
            likelihoods = np.exp(np.maximum(total, _LEAST_LOG, out=total))
            parts.append(self._read(reader(likelihoods, total)))
            if part.start == 0:
                effective = 1 / reader.mean_square(likelihoods, masses[part])
        values = np.concatenate(parts)
        mean = masses @ values
        error = np.sqrt(masses @ (values - mean) ** 2 / len(inverse)).max()
        kept = np.prod([own.kept**subjects for own, subjects in zip(lists, runs.values(), strict=True)])
        return _Sum(mean, float(error), effective, float(kept))

    def _expected(self, design: Floats) -> _Sum:
        runs = runs_of(self.problem, design)
        if runs.total() > 1:
            return self._of_several_runs(runs)
        ((point, times),) = runs
        return self._of_one_run(self._tree(point), np.array(times))

    def _score(self, design: Floats) -> Score:
        utility, error, effective, kept = self._expected(design)
        error = max(error, _ROUNDING * self.problem.goal.scale(float(utility)))
        return Score(float(utility), error, effective, bias=truncation_error(self.problem, kept, float(utility)))

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        moments = Moments(problem.goal.reported_values, problem.prior)
        trial = cls(problem, scoring.scaled(1 / 4), len(design), rng)
        trial._read_as("sds", moments, lambda posteriors: np.sqrt(moments.variances(posteriors)))
        return trial._expected(design).mean

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        utility = cls(problem, scoring.scaled(1 / 4), len(design), rng).score(design).utility
        return problem.goal.least_spread(utility, problem.prior) or problem.goal.scale(utility)

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        return 6 * 4 * _values_a_node(problem) * scoring.inner


def _thinning_variance(level: Level, changes: Floats) -> float:
    """As if the branches had been drawn independently."""
    masses = np.bincount(level.parents, level.masses)
    means = np.bincount(level.parents, level.masses * changes) / np.maximum(masses, 1e-300)
    return level.noise * float(masses @ (means - masses @ means) ** 2)


def _values_a_node(problem: Problem) -> int:
    survey = process_of(problem).survey
    assert survey.region is not None
    return survey.region.known.shape[1] * max(survey.vectors, 2 * len(process_of(problem).reactions.changes.T))


def _pilot(problem: Problem, scoring: Scoring, design: Floats, task: Floats) -> tuple[Floats, str]:
    """A task holds a number of nodes."""
    trial = replace(scoring, inner=int(task[0])).build(problem, len(design), stream(0, Purpose.CHECK, 60))
    try:
        return np.array(trial.score(design)[:3]), ""
    except UnusableOutputError as error:
        return np.empty(0), str(error)


def _enough_nodes(pilots: Pilots) -> tuple[int, bool]:
    """They are doubled until that changes little. And whether it came to that, within what can be afforded."""
    problem = pilots.problem
    prior = problem.prior
    most = min(_MOST_NODES, _MOST_VALUES / _values_a_node(problem))
    if prior.is_a_list:
        return int(prior.listed_count), prior.listed_count <= most
    job = DesignJob("nodes", _pilot, Scoring(CHAIN_SUM, BRANCHES // 2), pilots.design)
    count = max(_FIRST_NODES, power_of_two(min(_FIRST_AN_AXIS**prior.size, _MOST_FIRST_NODES, most / 4)))
    while True:
        # Two at a time, whatever the number of ranks. The first is known, after the first round.
        done = executor().run(problem, job, np.array([[count], [2.0 * count]]), "choosing the nodes")
        if failure := done[0].failure or done[1].failure:
            raise UnusableOutputError(failure)
        (before, its_error, _), (utility, error, effective) = (result.values for result in done)
        count *= 2
        unexplained = abs(utility - before) - 1.5 * math.hypot(its_error, error)
        nat = problem.goal.scale(utility)
        wanted = _EFFECTIVE_AN_AXIS ** (prior.size - prior.discrete) if is_a_grid(prior, count) else _EFFECTIVE
        if unexplained <= _SETTLED * nat and effective >= wanted:
            return count, True
        if 2 * count > most:
            return count, unexplained <= _UNSETTLED * nat


def _sized(method: Method, pilots: Pilots) -> Scoring:
    request = pilots.problem.request
    return Scoring(method, BRANCHES, request.inner_samples or _enough_nodes(pilots)[0])


def _nodes_resolve(pilots: Pilots) -> bool:
    return bool(pilots.problem.request.inner_samples) or _enough_nodes(pilots)[1]


CHAIN_SUM = Method(
    "exact",
    ChainSum,
    Sizes(
        fidelities=(1 / 4, 1),
        least_inner=_FIRST_NODES,
        most_repeats=6,
        finalists=Cut(halves_inner=True),
        inner_follows_share=True,
        trial=Cut(1 / 4),
        noisy=Cut(least_samples=_LEAST_BRANCHES, halves_inner=True),
    ),
    preferred=_nodes_resolve,
    sized=_sized,
    needs_density=True,
    few_effective=0,
    least_error=2e-4,
    bias_note=LOST,
)
