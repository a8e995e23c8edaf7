"""What every estimator answers, and how a design is to be scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ..arrays import Floats, power_of_two
from ..study.study import Problem

if TYPE_CHECKING:
    from .laplace import Laplace
    from .pilots import Pilots

_COPIES = 6  # arrays alive at the peak, each with one float64 for every draw, point and channel
_SCREEN_VALUES, _LEAST_SCREEN = 1600, 16  # draws × parameters, and draws
Gradient = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Scoring:
    estimator: type["Estimator"]
    samples: int  # simulated datasets; prior draws for laplace; calls for a user's utility
    inner: int = 0  # draws or nodes behind each posterior
    mode_starts: int = 2  # starts in the search for each posterior's other modes
    missed: float = 0.0  # share of a posterior that the draws miss, as a pilot showed

    def build(self, problem: Problem, points: int, rng: np.random.Generator) -> "Estimator":
        return self.estimator(problem, self, points, rng)

    def scaled(self, share: float) -> "Scoring":
        return replace(self, samples=max(1, int(self.samples * share)))

    def halved(self) -> "Scoring":
        """With half the work on each posterior."""
        return replace(self, inner=self.inner // 2, mode_starts=max(self.mode_starts // 2, min(self.mode_starts, 2)))

    def with_samples(self, samples: int) -> "Scoring":
        tied = self.estimator.inner_follows_samples and self.inner == self.samples
        return replace(self, samples=samples, inner=samples if tied else self.inner)

    def __str__(self) -> str:
        sizes = [self.inner] if self.estimator.lists_outcomes else [self.samples, self.inner]
        shown = " × ".join(f"{size:,}" for size in sizes if size)
        return f"{self.estimator.name}, {shown}" if shown else self.estimator.name


def unless_asked_for(problem: Problem, full: Scoring, smaller: Scoring) -> Scoring:
    """A size that the study sets is not cut, and nor is a complete list of the prior's values."""
    if problem.utility.samples:
        smaller = replace(smaller, samples=full.samples)
    if problem.utility.inner_samples or full.inner == problem.prior.listed_count:
        smaller = replace(smaller, inner=full.inner, mode_starts=full.mode_starts)
    return smaller


class Score(NamedTuple):
    utility: float
    standard_error: float  # as if the draws were independent: too large for quasi-random ones
    effective: float = np.inf  # harmonic mean of the effective draws behind each posterior

    @staticmethod
    def mean_of(values: Floats, effective: Floats | None = None) -> "Score":
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else 0.0
        return Score(float(values.mean()), float(error), np.inf if effective is None else 1 / np.mean(1 / effective))


class Correction(NamedTuple):
    """What a reported utility adds to the scores."""

    shift: float = 0.0
    error: float = 0.0
    notes: Sequence[str] = ()


class Pace(NamedTuple):
    """How the default search goes about a score."""

    resolution: float = 0.0  # nats below which it would only chase noise
    share: float = 1.0  # of the usual starts and offspring, where each score is very dear
    steps: int = 60  # in one refinement; noisy gradients need many
    can_confirm: bool = True  # the cheap score's choice; not where its noise hides how far that is from the best


class Estimator:
    """An instance holds its draws, so that every design it scores meets the same ones."""

    name: ClassVar[str]
    usual_sizes: ClassVar[tuple[int, ...]]  # where no pilot is needed to tell
    needs_derivatives = False
    needs_density = False  # where the prior is a file of draws
    is_rough = False  # even on the same draws, the scores of two nearby designs differ by chance
    is_cheap = False  # it needs the Fisher information alone, and so can screen thousands of designs
    screen_samples = 128  # if it is; 0 where it only values designs
    uses_fisher_information = False
    for_populations = False  # it serves studies with [random], and only those
    lists_outcomes = False  # it simulates no datasets
    inner_follows_samples = False
    halving_shows_bias = True  # halving the inner draws changes the estimate by about its bias
    few_effective = 20  # draws behind a typical posterior, below which it is not to be trusted
    least_error = 0.0  # nats of bias that neither repeats nor halving can show
    least_final_samples = 0
    usual_pace = Pace()
    observed_share = 1.0  # of the samples, that a score averages over
    draws_a_sample = 1  # what one sample is worth, where a method asks for a number of draws
    # Shares of the full number of samples. Designs on the same draws need fewer to be told apart than to be valued.
    fidelities: ClassVar[tuple[float, ...]] = (1 / 4, 1)  # in the stages of a search; with a gradient, the last only
    trial_share = 1 / 4  # of a stage's own samples, in a first look at single moves
    analysis_share = 1 / 4  # in windows and surfaces

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None: ...

    def score(self, design: Floats) -> Score:
        raise NotImplementedError

    def gradient_source(self, rng: np.random.Generator, rough: bool = False) -> Gradient:
        """The derivatives for one refinement, or `rough` ones for its first steps. Only where `has_gradient`."""
        raise NotImplementedError

    def climber(self, points: Floats) -> "Laplace | None":
        """An estimator that can exchange a design's points for any of these, and has exact gradients."""
        return None

    @classmethod
    def can_refine(cls, problem: Problem) -> bool:
        return cls.has_gradient(problem)

    @classmethod
    def screen_size(cls, problem: Problem) -> int:
        """Its prior draws as a cheap score. A sum over many parameters varies less between draws, and costs more."""
        return min(cls.screen_samples, max(_LEAST_SCREEN, power_of_two(_SCREEN_VALUES / problem.prior.size)))

    @classmethod
    def pace(cls, problem: Problem) -> Pace:
        return cls.usual_pace

    @classmethod
    def uses_density(cls, problem: Problem) -> bool:
        """Whether a density fitted to a file of draws takes the place of its rows."""
        return cls.needs_density and problem.prior.row_count > 0

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        """The sd, over the prior, of the utility given the parameters. Over root n, it is the error of n rows."""
        score = scoring.build(problem, len(design), rng).score(design)
        return score.standard_error * (scoring.samples * cls.observed_share) ** 0.5

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        """Of `readouts.reported_values` after the experiment, from a small sample. Empty if it cannot tell."""
        return np.empty(0)

    @classmethod
    def for_any_size(cls, problem: Problem, scoring: Scoring) -> Scoring:
        """A quick score for designs of about the same worth, however many points they have."""
        return cls.cheaper(scoring, cls.analysis_share)

    @classmethod
    def correction(cls, problem: Problem, scoring: Scoring, design: Floats) -> Correction:
        return Correction()

    @classmethod
    def shrinkage(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        """For each continuous random effect: the share of its variance that a subject's own data leave."""
        return np.empty(0)

    @classmethod
    def has_gradient(cls, problem: Problem) -> bool:
        return False

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        """Why it cannot serve this study, if it cannot."""
        if cls.for_populations != (problem.population is not None):
            return "needs a [random] table" if cls.for_populations else "cannot integrate random effects out"
        if cls.needs_derivatives and not problem.model.has_derivatives:
            return "needs model.mean and a family"
        if problem.goal.by_fisher_information and not cls.uses_fisher_information:
            return f"cannot estimate {problem.goal.name}, which is defined by the Fisher information"
        return None if problem.has_model else "does not apply to utility.function"

    @classmethod
    def preferred(cls, pilots: "Pilots") -> bool:
        """Whether `auto` should take it, given that it can serve and that no earlier one was taken."""
        return True

    @classmethod
    def sized(cls, pilots: "Pilots") -> Scoring:
        """One repeat, large enough for the pilots' design."""
        return Scoring(cls, *cls.usual_sizes)

    @classmethod
    def as_requested(cls, problem: Problem, scoring: Scoring) -> Scoring:
        """With the study's own sizes, where it gives them."""
        scoring = scoring.with_samples(problem.utility.samples or scoring.samples)
        return replace(scoring, inner=problem.utility.inner_samples or scoring.inner) if scoring.inner else scoring

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        """Enough to compare designs, which share most of the bias."""
        return inner // 4 if inner > 4096 else inner // 2

    @classmethod
    def cheaper(cls, scoring: Scoring, share: float) -> Scoring:
        return replace(
            scoring.scaled(share), inner=cls.fewer_inner(scoring.inner), mode_starts=max(2, scoring.mode_starts // 4)
        )

    @classmethod
    def for_trials(cls, scoring: Scoring) -> Scoring:
        """For a first look at many designs that differ in one point."""
        return scoring.scaled(cls.trial_share)

    @classmethod
    def for_a_run(cls, problem: Problem, scoring: Scoring) -> Scoring:
        """One repeat of the figure that a search ends with."""
        return scoring

    @classmethod
    def noisy(cls, problem: Problem, scoring: Scoring, datasets: int) -> Scoring:
        """A score from a few simulated datasets, as Müller's sampler takes."""
        return replace(scoring, estimator=cls, samples=datasets, inner=min(scoring.inner, 2048))

    @classmethod
    def for_finalists(cls, problem: Problem, scoring: Scoring) -> Scoring:
        return scoring

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        """Bytes at the peak."""
        return (
            8 * (scoring.samples + scoring.inner) * (_COPIES * problem.model.channels * points + 3 * problem.prior.size)
        )

    @classmethod
    def distrust(cls, problem: Problem, effective: float) -> str | None:
        """A warning, given the typical number of effective draws behind a posterior."""
        if effective < cls.few_effective:
            remedy = "Raise" if problem.utility.estimator == "auto" else "Use the auto estimator, or raise"
            return (
                f"too few effective inner draws (typically {effective:.3g} a dataset), so the {cls.name} estimate is "
                f"biased by more than its standard error shows. {remedy} utility.inner_samples."
            )
        return None

    @classmethod
    def load_kernels(cls, problem: Problem, scoring: Scoring) -> None:
        """So that the first timing holds no compilation."""
