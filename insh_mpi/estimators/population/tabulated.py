"""For counts with few possible outcomes a subject: a nested sum over tables of their probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Floats, blocks, has_nan, power_of_two
from ...errors import UnusableOutputError
from ...goals.readout import Features, Moments
from ...kernels.pairs import Posteriors, summarise_blocks
from ...model.counts import binomial_quantile
from ...model.failures import survivors
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...problem.problem import Problem
from ...quasi_random import normals, sobol
from ...seeds import Purpose, stream
from ..estimator import Estimator, Method, Score, Scoring
from ..gradients import gradient_by_arm
from ..pilots import Pilots
from ..sizes import Cut, Pace, Sizes
from .exact_information import exact_shrinkage
from .linearised import population_of, subjects_at
from .outcomes import MOST_OUTCOMES, Halves, Nodes, outcome_table, probabilities_by_point

_PILOT = (1024, 16)  # draws and nodes
_WANTED_EFFECTIVE = 60
_LEAST_EFFECTIVE = 15
_MOST_DRAWS = 2**13
_NODES = 64
_STEP_SIZES = (512, 16)
_STEP_TRIALS = 128
_MOST_TRIALS = 2048
_TINY = 1e-30


class Tabulated(Estimator):
    """`samples` are prior draws, the first of which also give the simulated trials. `inner` are nodes."""

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        self._readout = problem.goal.readout(problem.prior)
        count = max(scoring.samples, 64)
        self._draws = problem.prior.draws(normals(count, problem.prior.size, rng, quasi=True), smooth=True)
        self._parameters = by_name(self._draws)
        self._nodes = Nodes(population_of(problem).effects, scoring.inner, rng)
        self._trials = min(count, _MOST_TRIALS)
        self._seed = int(rng.integers(2**63))
        self._known: dict[bytes, Floats] = {}  # the last design's tables, most of which the next one shares

    def _subjects(self, design: Floats) -> list[Subject]:
        subjects = subjects_at(self.problem, design, self.problem.model)
        if max(subject.outcome_count for subject in subjects) > MOST_OUTCOMES:
            raise UnusableOutputError(
                f"a subject has more than {MOST_OUTCOMES:,} possible outcomes. Use the auto estimator."
            )
        return subjects

    def _tables(self, subjects: list[Subject]) -> list[Floats]:
        known = self._known
        for subject in subjects:
            if subject.key not in known:
                known[subject.key] = outcome_table(subject, self._parameters, self._nodes)
        tables = [known[subject.key] for subject in subjects]
        self._known = dict(list(known.items())[-2 * len(subjects) :]) | {x.key: known[x.key] for x in subjects}
        rows = survivors(has_nan(np.array([table[:, 0] for table in tables]), 0))
        self._rows = np.arange(len(self._draws)) if rows is None else rows
        return [np.maximum(table[self._rows], _TINY) for table in tables]

    def _counts(self, subjects: list[Subject], tables: list[Floats], trials: int) -> tuple[list[Floats], Floats]:
        """For each arm: how many subjects have each outcome, as (trial, outcome); and its first subject's outcome."""
        rng = np.random.default_rng(self._seed)
        numbers = sobol(trials, self.problem.prior.size + len(tables), rng)
        counts = []
        firsts = []
        for subject, table, uniform in zip(subjects, tables, numbers.T[self.problem.prior.size :], strict=True):
            probabilities = table[:trials] / table[:trials].sum(axis=1, keepdims=True)
            firsts.append((probabilities.cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1))
            others = _multinomial(subject.count - 1, probabilities, rng)
            counts.append(np.eye(probabilities.shape[1])[firsts[-1]] + others)
        return counts, np.array(firsts)

    def _posteriors(self, design: Floats, features: Features | None) -> list[Posteriors]:
        """Each trial's, without the draw that it came from and with it. Their biases are opposite."""
        subjects = self._subjects(design)
        tables = self._tables(subjects)
        counts = np.hstack(self._counts(subjects, tables, self._trials)[0])
        exact: Any = np.float32 if sum(subject.count for subject in subjects) < 100 else np.float64
        counts = counts.astype(exact)
        logs = np.log(np.hstack(tables)).astype(exact)
        draws = self._draws[self._rows]
        entropy_terms = draws.log_density() - draws.log_density().mean() + np.log(len(draws))
        values = features(draws, np.empty(0)) if features else np.empty((len(draws), 0))

        def logits(part: slice) -> Floats:
            fits = counts[part] @ logs.T
            fits[np.arange(len(fits)), np.arange(part.start, part.stop)] = -1e30
            return fits

        others = summarise_blocks(self._trials, logits, entropy_terms.astype(exact), values)
        own = np.einsum("ij,ij->i", counts, logs[: self._trials])
        truth = Posteriors(own, entropy_terms[: self._trials], np.ones(self._trials), values[: self._trials])
        both = Posteriors.pooled([others, truth])
        share = np.exp(own - both.log_evidence)[:, None]
        both.means = (1 - share) * others.means + share * truth.means
        return [others, both]

    def _score(self, design: Floats) -> Score:
        pair = self._posteriors(design, self._readout.features)
        values = [self._readout.expected([x]) for x in pair]
        return Score.mean_of(np.mean(values, axis=0).astype(float), pair[0].effective.astype(float))

    def _differentiated(self, design: Floats) -> Score:
        """Of the gain: each subject's outcome is summed over, given all the others."""
        subjects = self._subjects(design)
        tables = self._tables(subjects)
        trials = min(_STEP_TRIALS, self._trials)
        counts, firsts = self._counts(subjects, tables, trials)
        logs = [np.log(table) for table in tables]
        fits = sum(count @ log.T for count, log in zip(counts, logs, strict=True))
        truths = by_name(self._draws[self._rows[:trials]])
        parts = []
        derivatives = []
        for subject, table, log, first in zip(subjects, tables, logs, firsts, strict=True):
            rest = fits - log[:, first].T
            weights = np.exp(rest - rest.max(axis=1, keepdims=True))
            sensitivity = log[:trials] - np.log(weights @ table / weights.sum(axis=1, keepdims=True))
            parts.append(probabilities_by_point(subject, truths, self._nodes))
            halves = Halves(parts[-1], self._nodes.weights(truths))
            derivatives.append(halves.derivatives(subject.count * sensitivity / trials))

        def change(arm: int, moved: Subject) -> Floats:
            steps = zip(parts[arm], probabilities_by_point(moved, truths, self._nodes), derivatives[arm], strict=True)
            return np.array([np.vdot(new - old, derivative) for old, new, derivative in steps])

        return Score(np.nan, gradient=gradient_by_arm(self.problem, design, subjects, change))

    def for_steps(self, rng: np.random.Generator, rough: bool) -> Callable[[], Estimator]:
        return lambda: Scoring(TABULATED, *_STEP_SIZES).build(self.problem, self.points, rng)

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        trial = cls(problem, scoring.for_comparing(1 / 2), len(design), rng)
        moments = Moments(problem.goal.reported_values, problem.prior)
        trial._trials = min(trial._trials, 256)
        return np.sqrt(moments.variances(trial._posteriors(design, moments)[1])).mean(axis=0)

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        arms = len(problem.space.arms_of(problem.probes[0]))
        each = problem.space.one_arm.points
        return int(48 * scoring.samples * arms * min(problem.model.likelihood.outcome_count(each), MOST_OUTCOMES))


def _multinomial(total: float, probabilities: Floats, rng: np.random.Generator) -> Floats:
    """By quantiles, so that nearby designs get nearly the same counts."""
    counts = np.zeros_like(probabilities)
    left = np.full(len(probabilities), total)
    rest = np.cumsum(probabilities[:, ::-1], axis=1)[:, ::-1]
    for outcome in (part.start for part in blocks(probabilities.shape[1] * (total > 0), 1)):
        conditional = np.minimum(probabilities[:, outcome] / rest[:, outcome], 1)
        counts[:, outcome] = binomial_quantile(rng.random(len(left)), left, conditional)
        left -= counts[:, outcome]
    return counts


def _draws_needed(pilots: Pilots, effective: float) -> float:
    trial = Scoring(TABULATED, *_PILOT).build(pilots.problem, pilots.points, stream(0, Purpose.CHECK, 33))
    return _PILOT[0] * effective / max(trial.score(pilots.design).effective - 1, 1e-3)


def _draws_resolve(pilots: Pilots) -> bool:
    try:
        return _draws_needed(pilots, _LEAST_EFFECTIVE) <= _MOST_DRAWS
    except UnusableOutputError:
        return False


def _sized(method: Method, pilots: Pilots) -> Scoring:
    return Scoring(method, power_of_two(np.clip(_draws_needed(pilots, _WANTED_EFFECTIVE), 4096, _MOST_DRAWS)), _NODES)


TABULATED = Method(
    "quasi",
    Tabulated,
    Sizes(
        fidelities=(1 / 4,),
        analysis=1 / 8,
        least_inner=32,
        trial=Cut(1 / 2),
        finalists=Cut(1 / 4, halves_inner=True),
        noisy=Cut(least_samples=_STEP_SIZES[0], most_samples=_STEP_SIZES[0], most_inner=_STEP_SIZES[1]),
        pace=Pace(resolution=0.015, share=1 / 4, steps=45, can_confirm=False),
    ),
    preferred=_draws_resolve,
    sized=_sized,
    shrinkage=exact_shrinkage,
    needs_density=True,
    few_effective=10,
)
