"""For counts with few possible outcomes a subject: a nested sum over tables of their probabilities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Floats, blocks, has_nan, power_of_two
from ...errors import UnusableOutputError
from ...kernels.pairs import Posteriors, summarise_blocks
from ...model.counts import binomial_quantile
from ...model.mean_model import MeanModel
from ...model.population.population import by_name
from ...model.population.subject import Subject, subjects_of
from ...posterior.linearise import pointwise_gradient
from ...posterior.scan import warp_of
from ...posterior.shared_draws import Features
from ...quasi_random import normals, sobol
from ...seeds import Purpose, stream
from ...study.study import Problem
from ..estimator import Gradient, Pace, Score, Scoring, unless_asked_for
from ..readouts import Spreads, needs_chain_rule, readout_for
from .outcomes import MOST_OUTCOMES, Halves, Nodes, outcome_table, probabilities_by_point
from .simulated_trials import SimulatedTrials

if TYPE_CHECKING:
    from ..pilots import Pilots

_PILOT = (1024, 16)  # draws and nodes
_WANTED_EFFECTIVE, _LEAST_EFFECTIVE, _MOST_DRAWS = 60, 15, 2**13
_NODES = 64
_STEP_SIZES = (512, 16)
_STEP_TRIALS = 128
_MOST_TRIALS = 2048
_TINY = 1e-30


class Tabulated(SimulatedTrials):
    """`samples` are prior draws, the first of which also give the simulated trials. `inner` are nodes."""

    name = "quasi"
    fidelities, analysis_share, few_effective = (1 / 4,), 1 / 8, 10
    usual_pace = Pace(resolution=0.015, share=1 / 4, steps=45, can_confirm=False)

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        assert problem.population is not None
        self._problem, self._readout, count = problem, readout_for(problem), max(scoring.samples, 64)
        self._draws = problem.prior.draws(normals(count, problem.prior.size, rng, quasi=True), smooth=True)
        self._parameters, self._nodes = by_name(self._draws), Nodes(problem.population.effects, scoring.inner, rng)
        self._trials, self._seed = min(count, _MOST_TRIALS), int(rng.integers(2**63))
        self._known: dict[bytes, Floats] = {}  # the last design's tables, most of which the next one shares

    def _subjects(self, design: Floats) -> list[Subject]:
        problem = self._problem
        assert problem.population is not None and isinstance(problem.model, MeanModel)
        subjects = subjects_of(problem.population, problem.model, problem.space, design)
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
        rows = self._problem.model.survivors(has_nan(np.array([table[:, 0] for table in tables]), 0))
        self._rows = np.arange(len(self._draws)) if rows is None else rows
        return [np.maximum(table[self._rows], _TINY) for table in tables]

    def _counts(self, subjects: list[Subject], tables: list[Floats], trials: int) -> tuple[list[Floats], Floats]:
        """For each arm: how many subjects have each outcome, as (trial, outcome); and its first subject's outcome."""
        rng = np.random.default_rng(self._seed)
        numbers, counts, firsts = sobol(trials, self._problem.prior.size + len(tables), rng), [], []
        for subject, table, uniform in zip(subjects, tables, numbers.T[self._problem.prior.size :], strict=True):
            probabilities = table[:trials] / table[:trials].sum(axis=1, keepdims=True)
            firsts.append((probabilities.cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1))
            counts.append(
                np.eye(probabilities.shape[1])[firsts[-1]] + _multinomial(subject.count - 1, probabilities, rng)
            )
        return counts, np.array(firsts)

    def _posteriors(self, design: Floats, features: Features | None) -> list[Posteriors]:
        """Each trial's, without the draw that it came from and with it. Their biases are opposite."""
        subjects = self._subjects(design)
        tables = self._tables(subjects)
        counts = np.hstack(self._counts(subjects, tables, self._trials)[0])
        exact: Any = np.float32 if sum(subject.count for subject in subjects) < 100 else np.float64
        counts, logs, draws = counts.astype(exact), np.log(np.hstack(tables)).astype(exact), self._draws[self._rows]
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

    def score(self, design: Floats) -> Score:
        pair = self._posteriors(design, self._readout)
        values = [self._readout.expected(x) if self._readout else x.gain for x in pair]
        return Score.mean_of(np.mean(values, axis=0).astype(float), pair[0].effective.astype(float))

    def gradient(self, design: Floats) -> Floats:
        """Of the gain: each subject's outcome is summed over, given all the others."""
        subjects, space = self._subjects(design), self._problem.space
        tables, trials = self._tables(subjects), min(_STEP_TRIALS, self._trials)
        counts, firsts = self._counts(subjects, tables, trials)
        logs = [np.log(table) for table in tables]
        fits = sum(count @ log.T for count, log in zip(counts, logs, strict=True))
        truths, parts, derivatives = by_name(self._draws[self._rows[:trials]]), [], []
        for subject, table, log, first in zip(subjects, tables, logs, firsts, strict=True):
            rest = fits - log[:, first].T
            weights = np.exp(rest - rest.max(axis=1, keepdims=True))
            sensitivity = log[:trials] - np.log(weights @ table / weights.sum(axis=1, keepdims=True))
            parts.append(probabilities_by_point(subject, truths, self._nodes))
            derivatives.append(
                Halves(parts[-1], self._nodes.weights(truths)).derivatives(subject.count * sensitivity / trials)
            )

        def change(moved: Floats) -> Floats:
            by_point = np.zeros(len(design))
            for rows, subject, before, derivative in zip(
                space.arms_of(design), subjects, parts, derivatives, strict=True
            ):
                after = probabilities_by_point(subject.moved_to(moved[rows]), truths, self._nodes)
                changes = [np.vdot(new - old, own) for old, new, own in zip(before, after, derivative, strict=True)]
                np.add.at(by_point, rows.start + np.concatenate(subject.rows), changes)
            return by_point

        return pointwise_gradient(space, warp_of(self._problem), design, np.zeros(len(design)), change)

    def gradient_source(self, rng: np.random.Generator, rough: bool = False) -> Gradient:
        return lambda design: Tabulated(self._problem, Scoring(Tabulated, *_STEP_SIZES), len(design), rng).gradient(
            design
        )

    @classmethod
    def has_gradient(cls, problem: Problem) -> bool:
        return problem.is_differentiable and problem.goal.is_information and not problem.has_nuisance

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        trial, spreads = cls(problem, cls.cheaper(scoring, 1 / 2), len(design), rng), Spreads(problem)
        trial._trials = min(trial._trials, 256)
        return spreads.sds(trial._posteriors(design, spreads)[1]).mean(axis=0)

    @classmethod
    def _draws_needed(cls, pilots: "Pilots", effective: float) -> float:
        trial = cls(pilots.problem, Scoring(cls, *_PILOT), pilots.points, stream(0, Purpose.CHECK, 33))
        return _PILOT[0] * effective / max(trial.score(pilots.design).effective - 1, 1e-3)

    @classmethod
    def preferred(cls, pilots: "Pilots") -> bool:
        try:
            return cls._draws_needed(pilots, _LEAST_EFFECTIVE) <= _MOST_DRAWS
        except UnusableOutputError:
            return False

    @classmethod
    def sized(cls, pilots: "Pilots") -> Scoring:
        return Scoring(
            cls, power_of_two(np.clip(cls._draws_needed(pilots, _WANTED_EFFECTIVE), 4096, _MOST_DRAWS)), _NODES
        )

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        if fault := super().obstacle(problem, points):
            return fault
        if not problem.model.likelihood.discrete or needs_chain_rule(problem):
            return "needs counts with few possible outcomes, and no nuisance parameters"
        return None

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return max(min(inner, 32), inner // 2)

    @classmethod
    def for_finalists(cls, problem: Problem, scoring: Scoring) -> Scoring:
        return unless_asked_for(problem, scoring, scoring.halved().scaled(1 / 4))

    @classmethod
    def noisy(cls, problem: Problem, scoring: Scoring, datasets: int) -> Scoring:
        return Scoring(cls, *_STEP_SIZES)

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        arms, each = len(problem.space.arms_of(problem.probes[0])), problem.space.one_arm.points
        return int(48 * scoring.samples * arms * min(problem.model.likelihood.outcome_count(each), MOST_OUTCOMES))


def _multinomial(total: float, probabilities: Floats, rng: np.random.Generator) -> Floats:
    """By quantiles, so that nearby designs get nearly the same counts."""
    counts, left = np.zeros_like(probabilities), np.full(len(probabilities), total)
    rest = np.cumsum(probabilities[:, ::-1], axis=1)[:, ::-1]
    for outcome in (part.start for part in blocks(probabilities.shape[1] * (total > 0), 1)):
        counts[:, outcome] = binomial_quantile(
            rng.random(len(left)), left, np.minimum(probabilities[:, outcome] / rest[:, outcome], 1)
        )
        left -= counts[:, outcome]
    return counts
