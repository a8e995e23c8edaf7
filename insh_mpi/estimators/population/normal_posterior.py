"""Information and squared error for many subjects, whose posterior is nearly normal."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...executor import executor
from ...problem.problem import Problem
from ...seeds import Purpose, stream
from ..estimator import Correction, DesignJob, Score, Scoring
from ..fisher import Fisher
from .exact_information import EXACT_INFORMATION, ExactInformation, checked_correction
from .whole_trials import WHOLE_TRIALS, WholeTrials

_CHECKED_SUBJECTS = 24
_CHECK_TRIALS = 256
_FEWEST_TRIALS = 64  # so that their parts give a standard error
_TRIALS_A_PART = 16  # or fewer, where a study asks for very few samples
_WARNING_THRESHOLD = 0.15  # nats
_FEW_EFFECTIVE = (
    "too few effective inner draws (typically {:.3g} a dataset) lie behind the whole trials that correct this value, "
    "so it is biased by more than its standard error shows."
)
_FAR_FROM_NORMAL = (
    "these posteriors are far from normal. The value includes a correction of {} from whole trials, but "
    'designs were compared without it. To compare them on such trials, slowly, set utility.estimator = "importance".'
)


def _few_trials(problem: Problem, scoring: Scoring) -> Scoring:
    """One for each draw of the prior behind a score, and so fewer where a study asks for very few samples."""
    return WHOLE_TRIALS.usual.within_request(problem).with_samples(ExactInformation.prior_draws(problem, scoring))


def _check(problem: Problem, scoring: Scoring, design: Floats, task: Floats) -> tuple[Floats, str]:
    """For a few trials: the utility less its normal approximation at the same parameters; then the effective draws."""

    def rng() -> np.random.Generator:  # both draw their parameters first, and so get the same
        return stream(0, Purpose.CHECK, 32, int(task[0]))

    with np.errstate(all="ignore"):
        trials = WholeTrials(problem, _few_trials(problem, scoring), len(design), rng())
        values, effective, usable = trials.values(design)
        normal = NormalPosterior(problem, scoring, len(design), rng()).values(design, problem.model)
    return np.r_[values - normal[usable], np.median(effective)], ""


class NormalPosterior(Fisher):
    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        if problem.space.subjects_in(design) > _CHECKED_SUBJECTS:
            return super().expected_sds(problem, scoring, design, rng)
        return WholeTrials.expected_sds(problem, _few_trials(problem, scoring).scaled(2), design, rng)


def _by_whole_trials(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    """They measure how far the posterior is from normal, and the reported value adds that."""
    _, error, notes = checked_correction(problem, scoring, design, utility)
    smaller = design.copy()
    subjects = problem.space.subjects_in(design)
    if subjects > _CHECKED_SUBJECTS:
        fewer = np.ceil(problem.space.subjects_of(design) * _CHECKED_SUBJECTS / subjects - 1e-9)
        smaller = problem.space.with_subjects(design, fewer)
    job = DesignJob("trials", _check, scoring.scaled(1 / 2), smaller)
    trials = min(_CHECK_TRIALS, max(problem.request.samples or _CHECK_TRIALS, _FEWEST_TRIALS))
    parts = trials // _TRIALS_A_PART
    done = executor().run(problem, job, np.arange(float(parts))[:, None], "simulating whole trials")
    change = Score.mean_of(np.array([np.nanmean(result.values[:-1]) for result in done]))
    # The difference fades with the number of subjects: for a gain, at a rate between the root and the first power.
    share = problem.space.subjects_in(smaller) / subjects
    least = share ** (1 + problem.goal.order)
    most = share ** ((1 + problem.goal.order) / 2)
    shift = change.utility * (least + most) / 2
    error = float(np.linalg.norm([error, change.standard_error * most, change.utility * (most - least) / 2]))
    if (effective := np.median([result.values[-1] for result in done])) < WHOLE_TRIALS.few_effective:
        notes = [*notes, _FEW_EFFECTIVE.format(effective)]
    if abs(shift) > _WARNING_THRESHOLD * problem.goal.scale(utility):
        notes = [*notes, _FAR_FROM_NORMAL.format(f"{shift:+.2g} {problem.goal.unit}".strip())]
    return Correction(shift, error, notes)


POPULATION_LAPLACE = replace(
    EXACT_INFORMATION, name="laplace", sizes=EXACT_INFORMATION.sizes._replace(fidelities=(1 / 2,))
)
NORMAL_POSTERIOR = replace(POPULATION_LAPLACE, estimator=NormalPosterior, correction=_by_whole_trials)
