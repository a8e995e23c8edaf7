"""What every estimator answers, and how a design is to be scored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..defaults import REPEATS
from ..model.failures import Failures, recording
from ..problem.problem import Problem
from .exchanges import Gains
from .pilots import Pilots
from .sizes import Cut, Pace, Sizes
from .weights import Additive

_COPIES = 6  # arrays alive at the peak, each with one float64 for every draw, point and channel
_FEWEST_REPEATS = 6
_REPEATS_AN_EFFORT = 4  # as many as it has ranks
_MANY_INNER = 4096  # past which a quarter of them serve to compare designs, and not half
_DATASETS_FOR_OUTCOMES = 1024  # in place of a list that would grow too long


class Score(NamedTuple):
    utility: float
    standard_error: float = math.nan  # as if the draws were independent: too large for quasi-random ones
    effective: float = math.inf  # harmonic mean of the effective draws behind each posterior
    gradient: Floats = np.empty(0)  # (point, factor), if it was asked for
    failures: Failures = Failures()
    bias: float = 0.0  # that it may have, as far as the estimator itself can tell
    sds: Floats = np.empty(0)  # the `expected_sds`, where they come at no cost

    @staticmethod
    def mean_of(values: Floats, effective: Floats | None = None) -> "Score":
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else 0.0
        return Score(float(values.mean()), float(error), np.inf if effective is None else 1 / np.mean(1 / effective))


class Correction(NamedTuple):
    """What a reported utility adds to the scores."""

    shift: float = 0.0
    error: float = 0.0
    notes: Sequence[str] = ()


@dataclass(frozen=True, repr=False)
class Method:
    """One way to estimate: an estimator with its parts, its sizes, and how far to trust it."""

    name: str  # as in utility.estimator, where several may share one
    estimator: type["Estimator"]
    sizes: Sizes
    parts: Any = None  # that its estimator takes
    sibling: "Method | None" = None  # that serves for what this one lacks, such as a gradient
    cheaper: "Method | None" = None  # that takes its place wherever many designs are scored
    preferred: Callable[[Pilots], bool] | None = None  # by `auto`, if no earlier one was; None for always
    sized: Callable[["Method", Pilots], "Scoring"] | None = None  # where the usual sizes will not do
    correction: Callable[[Problem, "Scoring", Floats, float], Correction] | None = None  # at a design and its score
    shrinkage: Callable[[Problem, "Scoring", Floats, np.random.Generator], dict[str, float]] | None = None
    lists_outcomes: bool = False  # it simulates no datasets
    needs_density: bool = False  # where the prior is a file of draws
    is_rough: bool = False  # even on the same draws, the scores of two nearby designs differ by chance
    is_a_bound: bool = False  # from below, by an amount that differs between designs of different sizes
    is_cheap: bool = False  # it needs the Fisher information alone, and so can screen thousands of designs
    halving_shows_bias: bool = True  # halving the inner draws changes the estimate by about its bias
    few_effective: int = 20  # draws behind a typical posterior, below which it is not to be trusted
    least_error: float = 0.0  # nats of bias that neither repeats nor halving can show
    warning: str = ""  # that comes with its figures
    bias_note: str = ""  # if its scores own to a notable `bias`, which fills the gap in this text

    def __repr__(self) -> str:
        """It tells methods apart, in the keys of stored scores."""
        return repr((self.name, self.estimator.__name__, self.parts, self.needs_density))

    @property
    def usual(self) -> "Scoring":
        return Scoring(self, *self.sizes.usual)

    def scoring(self, pilots: Pilots) -> "Scoring":
        """One repeat, large enough for the pilots' design."""
        return self.sized(self, pilots) if self.sized else self.usual

    def pace(self, problem: Problem) -> Pace:
        if self.sizes.chain_rule_pace and problem.goal.readout(problem.prior).terms > 1:
            return self.sizes.chain_rule_pace
        return self.sizes.pace


def never(pilots: Pilots) -> bool:
    return False


@dataclass(frozen=True)
class Scoring:
    method: Method
    samples: int  # simulated datasets; prior draws for laplace; calls for a user's utility
    inner: int = 0  # draws or nodes behind each posterior
    mode_starts: int = 2  # in the search for each posterior's other modes
    missed: float = 0.0  # share of a posterior that the draws miss, as a pilot showed

    def __str__(self) -> str:
        sizes = [self.inner] if self.method.lists_outcomes else [self.samples, self.inner]
        shown = " × ".join(f"{size:,}" for size in sizes if size)
        return f"{self.method.name}, {shown}" if shown else self.method.name

    @property
    def estimator(self) -> type["Estimator"]:
        return self.method.estimator

    def build(self, problem: Problem, points: int, rng: np.random.Generator) -> "Estimator":
        return self.estimator(problem, self, points, rng)

    def memory(self, problem: Problem, points: int) -> int:
        return self.estimator.memory(problem, self, points)

    def scaled(self, share: float) -> "Scoring":
        return replace(self, samples=max(1, int(self.samples * share)))

    def halved(self) -> "Scoring":
        """With half the work on each posterior."""
        return replace(self, inner=self.inner // 2, mode_starts=max(self.mode_starts // 2, min(self.mode_starts, 2)))

    def with_samples(self, samples: int) -> "Scoring":
        tied = self.method.sizes.inner_follows_samples and self.inner == self.samples
        return replace(self, samples=samples, inner=samples if tied else self.inner)

    def as_requested(self, problem: Problem) -> "Scoring":
        """With the study's own sizes, where it gives them."""
        request = problem.request
        samples = request.samples
        if self.method.cheaper and request.estimator == "auto":  # the study's number is then that of the cheaper one
            samples = samples * self.method.usual.samples // self.method.cheaper.usual.samples
        scoring = self.with_samples(samples or self.samples)
        inner = request.inner_samples or (self.method.lists_outcomes and request.samples) or scoring.inner
        if self.method.sizes.inner_are_prior_draws and not self.estimator.uses_density(problem, self.method):
            inner = int(min(inner, problem.prior.listed_count))
        return replace(scoring, inner=inner) if self.inner else scoring

    def within_request(self, problem: Problem) -> "Scoring":
        """No larger than the study's own sizes, where it gives them."""
        samples = min(self.samples, problem.request.samples or self.samples)
        return replace(self, samples=samples, inner=min(self.inner, problem.request.inner_samples or self.inner))

    def repeats(self, effort: float = 1.0) -> int:
        """Behind a stated value. Where each is very dear, a run that is asked to be quick makes fewer."""
        sizes = self.method.sizes
        wanted = max(_FEWEST_REPEATS, round(REPEATS * min(effort, 1))) if sizes.pace.share < 1 else REPEATS
        return min(wanted, sizes.most_repeats)

    def final_repeats(self, effort: float) -> int:
        """Behind the value that a search ends with. An effort that fills many ranks also buys a surer one."""
        return (
            self.repeats_for(round(_REPEATS_AN_EFFORT * effort))
            if effort * _REPEATS_AN_EFFORT > REPEATS
            else self.repeats(effort)
        )

    def repeats_for(self, asked: int) -> int:
        """Where a few do the work of the usual number, more are made only if more than that are asked for."""
        return max(min(asked, self.repeats()), asked * self.repeats() // REPEATS)

    def cut(self, cut: Cut) -> "Scoring":
        if cut.from_pairs and self.samples * self.inner <= cut.from_pairs:
            return self
        scoring = self.halved() if cut.halves_inner else self
        samples = max(cut.least_samples, int(min(self.samples * cut.share, cut.most_samples)))
        return replace(scoring, samples=samples, inner=int(min(scoring.inner, cut.most_inner)))

    def cut_unless_asked_for(self, cut: Cut, problem: Problem) -> "Scoring":
        """A size that the study sets is not cut, and nor is a complete list of the prior's values."""
        smaller = self.cut(cut)
        if problem.request.samples and not self.method.cheaper:
            smaller = replace(smaller, samples=self.samples)
        if problem.request.inner_samples or self.inner == problem.prior.listed_count:
            smaller = replace(smaller, inner=self.inner, mode_starts=self.mode_starts)
        return smaller

    def for_searching(self) -> "Scoring":
        cheaper = self.method.cheaper
        if cheaper is None:
            return self
        return Scoring(cheaper, max(2, self.samples * cheaper.usual.samples // self.method.usual.samples))

    def for_comparing(self, share: float) -> "Scoring":
        if self.method.cheaper:
            return self.for_searching().for_comparing(share)
        sizes = self.method.sizes
        inner = self.inner // (4 if self.inner > _MANY_INNER else 2)
        if sizes.inner_follows_share:
            inner = int(self.inner * min(share, 1 / 2))
        inner = int(min(max(inner, min(self.inner, sizes.least_inner)), sizes.most_inner))
        return replace(self.scaled(share), inner=inner, mode_starts=max(2, self.mode_starts // 4))

    def for_analysis(self) -> "Scoring":
        return self.for_comparing(self.method.sizes.analysis)

    def for_trials(self) -> "Scoring":
        return self.cut(self.method.sizes.trial)

    def simulating(self) -> "Scoring":
        """With simulated datasets in place of a list of outcomes."""
        if self.method.lists_outcomes and self.method.sibling:
            return replace(self, method=self.method.sibling)
        return self

    def for_any_size(self) -> "Scoring":
        """A quick score for designs that teach about as much, however many points they have."""
        quick = self.for_analysis()
        return quick if quick.simulating() is quick else replace(quick.simulating(), samples=_DATASETS_FOR_OUTCOMES)

    def noisy(self, datasets: int) -> "Scoring":
        """A score from a few simulated datasets, as Müller's sampler takes."""
        cut = self.method.sizes.noisy
        return replace(self.simulating(), samples=datasets).cut(cut) if cut else self


@dataclass(frozen=True, eq=False)
class DesignJob:
    """Work on one design, as a `Job` for the executor."""

    name: str  # in the keys of stored results
    work: Callable[[Problem, Scoring, Floats, Floats], tuple[Floats, str]]  # its last argument is the task
    scoring: Scoring
    design: Floats

    def key(self) -> bytes:
        return repr((self.name, self.scoring)).encode() + self.design.tobytes()

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        return self.work(problem, self.scoring, self.design, task)


class Estimator(ABC):
    """An instance holds its draws, so that every design it scores meets the same ones."""

    observed_share = 1.0  # of the samples, that a score averages over

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        self.problem = problem
        self.scoring = scoring
        self.points = points

    def score(self, design: Floats, gradient: bool = False) -> Score:
        """Only a method whose row in `study/combinations.py` says so has a `gradient`. Its utility may then be NaN."""
        with recording() as record:
            score = self._differentiated(design) if gradient else self._score(design)
        return score._replace(failures=record)

    @abstractmethod
    def _score(self, design: Floats) -> Score: ...

    def _differentiated(self, design: Floats) -> Score:
        raise NotImplementedError

    def for_steps(self, rng: np.random.Generator, rough: bool) -> Callable[[], "Estimator"]:
        """What gives an estimator for each gradient step of one refinement, or for its `rough` first steps."""
        return lambda: self

    def gains_among(self, points: Floats) -> Gains:
        """Only where its row in `study/combinations.py` has exchanges."""
        raise NotImplementedError

    def sum_over(self, points: Floats) -> Additive:
        """Its utility as one of counts at these points, where their information adds up."""
        raise NotImplementedError

    def holds_at(self, design: Floats) -> bool:
        """Whether what it assumes is true of this design, as far as it can tell."""
        return True

    @property
    def rests_on(self) -> str:
        """The sample behind its scores, in words. Empty if they are exact."""
        return f"{self.scoring.samples:,} draws"

    def on_fewest_draws(self, points: Floats) -> "Estimator":
        return self

    def softened(self) -> Iterator["Estimator"]:
        """Versions whose utility is no smaller, and easier to climb."""
        return iter(())

    @classmethod
    def uses_density(cls, problem: Problem, method: Method) -> bool:
        """Whether a density fitted to a file of draws takes the place of its rows."""
        return method.needs_density and problem.prior.row_count > 0

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        """The sd, over the prior, of the utility given the parameters. Over root n, it is the error of n rows."""
        score = scoring.build(problem, len(design), rng).score(design)
        return score.standard_error * (scoring.samples * cls.observed_share) ** 0.5

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        """Of the goal's `reported_values` after the experiment, from a small sample. Empty if it cannot tell.

        Their correlations may follow, row by row.
        """
        return np.empty(0)

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        """Bytes at the peak."""
        return bytes_of_draws(problem, scoring.samples + scoring.inner, points)

    @classmethod
    def warning(cls, problem: Problem, method: Method, effective: float) -> str:
        """Any that is due, given the typical number of effective draws behind a posterior."""
        if effective >= method.few_effective:
            return method.warning
        remedy = "Raise" if problem.request.estimator == "auto" else "Use the auto estimator, or raise"
        return (
            f"too few effective inner draws (typically {effective:.3g} a dataset), so the {method.name} estimate is "
            f"biased by more than its standard error shows. {remedy} utility.inner_samples."
        )

    @classmethod  # noqa: B027
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None:
        """So that the first timing holds no compilation."""


def bytes_of_draws(problem: Problem, count: int, points: int) -> int:
    return 8 * count * (_COPIES * problem.model.channels * points + 3 * problem.prior.size)
