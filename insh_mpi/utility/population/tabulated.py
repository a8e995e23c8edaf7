"""For counts with few possible outcomes a subject: a nested sum over tables of their chances, at shared prior draws."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Floats, blocks, has_nan, power_of_two
from ...errors import UnusableOutputError
from ...kernels.pairs import Posteriors, summarise_blocks
from ...model.counts import binomial_quantile
from ...model.mean_model import MeanModel
from ...model.population.population import by_name
from ...model.population.subject import Subject, subjects_of
from ...posterior.detail import ruler_of
from ...posterior.linearise import pointwise_slopes
from ...posterior.shared_draws import Features
from ...quasi_random import normals, sobol
from ...seeds import Purpose, stream
from ...study.study import CheckedStudy
from ..estimator import Gradient, Pace, Score, Scoring
from ..readouts import Spreads, needs_chain_rule, readout_for
from .outcomes import MOST_OUTCOMES, Halves, Nodes, chances_by_point, outcome_table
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
    rung_shares, analysis_share, few_effective = (1 / 4,), 1 / 8, 10
    usual_pace = Pace(resolution=0.015, share=1 / 4, steps=45, can_confirm=False)

    def __init__(self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        assert study.population is not None
        self._study, self._readout, count = study, readout_for(study), max(scoring.samples, 64)
        self._draws = study.prior.draws(normals(count, study.prior.size, rng, quasi=True), smooth=True)
        self._parameters, self._nodes = by_name(self._draws), Nodes(study.population.effects, scoring.inner, rng)
        self._trials, self._seed = min(count, _MOST_TRIALS), int(rng.integers(2**63))
        self._known: dict[bytes, Floats] = {}  # the last design's tables, most of which the next one shares

    def _subjects(self, design: Floats) -> list[Subject]:
        study = self._study
        assert study.population is not None and isinstance(study.model, MeanModel)
        subjects = subjects_of(study.population, study.model, study.space, design)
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
        rows = self._study.model.survivors(has_nan(np.array([table[:, 0] for table in tables]), 0))
        self._rows = np.arange(len(self._draws)) if rows is None else rows
        return [np.maximum(table[self._rows], _TINY) for table in tables]

    def _counts(self, subjects: list[Subject], tables: list[Floats], trials: int) -> tuple[list[Floats], Floats]:
        """For each arm: how many subjects have each outcome, as (trial, outcome); and its first subject's outcome."""
        rng = np.random.default_rng(self._seed)
        numbers, counts, firsts = sobol(trials, self._study.prior.size + len(tables), rng), [], []
        for subject, table, uniform in zip(subjects, tables, numbers.T[self._study.prior.size :], strict=True):
            chances = table[:trials] / table[:trials].sum(axis=1, keepdims=True)
            firsts.append((chances.cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1))
            counts.append(np.eye(chances.shape[1])[firsts[-1]] + _multinomial(subject.count - 1, chances, rng))
        return counts, np.array(firsts)

    def _posteriors(self, design: Floats, features: Features | None) -> list[Posteriors]:
        """Each trial's, without the draw that it came from and with it. Their biases are opposite."""
        subjects = self._subjects(design)
        tables = self._tables(subjects)
        counts = np.hstack(self._counts(subjects, tables, self._trials)[0])
        exact: Any = np.float32 if sum(subject.count for subject in subjects) < 100 else np.float64
        counts, logs, draws = counts.astype(exact), np.log(np.hstack(tables)).astype(exact), self._draws[self._rows]
        marks = draws.log_density() - draws.log_density().mean() + np.log(len(draws))
        values = features(draws, np.empty(0)) if features else np.empty((len(draws), 0))

        def logits(part: slice) -> Floats:
            fits = counts[part] @ logs.T
            fits[np.arange(len(fits)), np.arange(part.start, part.stop)] = -1e30
            return fits

        others = summarise_blocks(self._trials, logits, marks.astype(exact), values)
        own = np.einsum("ij,ij->i", counts, logs[: self._trials])
        truth = Posteriors(own, marks[: self._trials], np.ones(self._trials), values[: self._trials])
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
        subjects, space = self._subjects(design), self._study.space
        tables, trials = self._tables(subjects), min(_STEP_TRIALS, self._trials)
        counts, firsts = self._counts(subjects, tables, trials)
        logs = [np.log(table) for table in tables]
        fits = sum(count @ log.T for count, log in zip(counts, logs, strict=True))
        truths, parts, slopes = by_name(self._draws[self._rows[:trials]]), [], []
        for subject, table, log, first in zip(subjects, tables, logs, firsts, strict=True):
            rest = fits - log[:, first].T
            weights = np.exp(rest - rest.max(axis=1, keepdims=True))
            worth = log[:trials] - np.log(weights @ table / weights.sum(axis=1, keepdims=True))
            parts.append(chances_by_point(subject, truths, self._nodes))
            slopes.append(Halves(parts[-1], self._nodes.weights(truths)).slopes(subject.count * worth / trials))

        def change(moved: Floats) -> Floats:
            by_point = np.zeros(len(design))
            for rows, subject, before, slope in zip(space.arms_of(design), subjects, parts, slopes, strict=True):
                after = chances_by_point(subject.moved_to(moved[rows]), truths, self._nodes)
                changes = [np.vdot(new - old, own) for old, new, own in zip(before, after, slope, strict=True)]
                np.add.at(by_point, rows.start + np.concatenate(subject.rows), changes)
            return by_point

        return pointwise_slopes(space, ruler_of(self._study), design, np.zeros(len(design)), change)

    def gradient_source(self, rng: np.random.Generator, rough: bool = False) -> Gradient:
        return lambda design: Tabulated(self._study, Scoring(Tabulated, *_STEP_SIZES), len(design), rng).gradient(
            design
        )

    @classmethod
    def has_gradient(cls, study: CheckedStudy) -> bool:
        return study.has_slopes and study.goal.is_information and not study.has_nuisance

    @classmethod
    def expected_sds(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        trial, spreads = cls(study, cls.cheaper(scoring, 1 / 2), len(design), rng), Spreads(study)
        trial._trials = min(trial._trials, 256)
        return spreads.sds(trial._posteriors(design, spreads)[1]).mean(axis=0)

    @classmethod
    def _draws_needed(cls, pilots: "Pilots", effective: float) -> float:
        trial = cls(pilots.study, Scoring(cls, *_PILOT), pilots.points, stream(0, Purpose.CHECK, 33))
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
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        if problem := super().obstacle(study, points):
            return problem
        if not study.model.likelihood.discrete or needs_chain_rule(study):
            return "needs counts with few possible outcomes, and no nuisance parameters"
        return None

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return max(min(inner, 32), inner // 4)

    @classmethod
    def for_finalists(cls, study: CheckedStudy, scoring: Scoring) -> Scoring:
        return replace(scoring.scaled(1 / 4), inner=scoring.inner // 2)

    @classmethod
    def noisy(cls, study: CheckedStudy, scoring: Scoring, datasets: int) -> Scoring:
        return Scoring(cls, *_STEP_SIZES)

    @classmethod
    def memory(cls, study: CheckedStudy, scoring: Scoring, points: int) -> int:
        arms, each = len(study.space.arms_of(study.probes[0])), study.space.one_arm.points
        return int(48 * scoring.samples * arms * min(study.model.likelihood.outcome_count(each), MOST_OUTCOMES))


def _multinomial(total: float, chances: Floats, rng: np.random.Generator) -> Floats:
    """By quantiles, so that nearby designs get nearly the same counts."""
    counts, left = np.zeros_like(chances), np.full(len(chances), total)
    rest = np.cumsum(chances[:, ::-1], axis=1)[:, ::-1]
    for outcome in (part.start for part in blocks(chances.shape[1] * (total > 0), 1)):
        counts[:, outcome] = binomial_quantile(
            rng.random(len(left)), left, np.minimum(chances[:, outcome] / rest[:, outcome], 1)
        )
        left -= counts[:, outcome]
    return counts
