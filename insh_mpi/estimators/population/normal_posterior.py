"""Information and squared error for many subjects, whose posterior is nearly normal."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...seeds import Purpose, stream
from ...study.study import Problem
from ..estimator import Correction, Score, Scoring
from .exact_information import PRIOR_DRAWS, ExactInformation
from .first_order import FirstOrder
from .whole_trials import WholeTrials

_CHECKED_SUBJECTS, _CHECK_PARTS = 24, 16
_WARNING_THRESHOLD = 0.15  # nats
_FEW_EFFECTIVE = (
    "too few effective inner draws (typically {:.3g} a dataset) lie behind the whole trials that correct this value, "
    "so it is biased by more than its standard error shows."
)
_FAR_FROM_NORMAL = (
    "these posteriors are far from normal. The value includes a correction of {:+.2f} nats from whole trials, but "
    'designs were compared without it. To compare them on such trials, slowly, set utility.estimator = "importance".'
)


@dataclass(frozen=True, eq=False)
class _Check:
    """For a few trials: the utility less its normal approximation at the same parameters; then the effective draws."""

    scoring: Scoring
    design: Floats

    def key(self) -> bytes:
        return repr(("trials", self.scoring)).encode() + self.design.tobytes()

    def run(self, problem: Problem, task: Floats) -> tuple[Floats, str]:
        def rng() -> np.random.Generator:  # both draw their parameters first, and so get the same
            return stream(0, Purpose.CHECK, 32, int(task[0]))

        points = len(self.design)
        with np.errstate(all="ignore"):
            trials = WholeTrials(problem, Scoring(WholeTrials, PRIOR_DRAWS, WholeTrials.usual_sizes[1]), points, rng())
            values, effective = trials.values(self.design)
            normal = NormalPosterior(problem, self.scoring, points, rng()).values(self.design, problem.model)
        return np.r_[values - normal[trials.usable], np.median(effective)], ""


class NormalPosterior(ExactInformation):
    """Whole trials measure how far the posterior is from normal, and the reported value adds that."""

    name, fidelities = "laplace", (1 / 2,)

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        return FirstOrder.obstacle(problem, points)

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        if problem.goal.by_fisher_information or problem.space.subjects_in(design) > _CHECKED_SUBJECTS:
            return super().expected_sds(problem, scoring, design, rng)
        return WholeTrials.expected_sds(
            problem, Scoring(WholeTrials, *WholeTrials.usual_sizes).scaled(1 / 2), design, rng
        )

    @classmethod
    def correction(cls, problem: Problem, scoring: Scoring, design: Floats) -> Correction:
        found = _, error, notes = super().correction(problem, scoring, design)
        if problem.goal.by_fisher_information:
            return found
        smaller, subjects = design.copy(), problem.space.subjects_in(design)
        if subjects > _CHECKED_SUBJECTS:
            fewer = np.ceil(problem.space.subjects_of(design) * _CHECKED_SUBJECTS / subjects - 1e-9)
            smaller = problem.space.with_subjects(design, fewer)
        share, parts = problem.space.subjects_in(smaller) / subjects, np.arange(float(_CHECK_PARTS))[:, None]
        done = problem.model.executor.run(_Check(scoring.scaled(1 / 2), smaller), parts, "simulating whole trials")
        changes = np.array([np.nanmean(result.values[:-1]) for result in done])
        # The difference fades with the number of subjects, at a rate between the root and the first power.
        least, most = (share**power for power in ((2, 1) if problem.goal.sums_variances else (1, 0.5)))
        change = Score.mean_of(changes)
        shift = change.utility * (least + most) / 2
        error = float(np.linalg.norm([error, change.standard_error * most, change.utility * (most - least) / 2]))
        if (effective := np.median([result.values[-1] for result in done])) < WholeTrials.few_effective:
            notes = [*notes, _FEW_EFFECTIVE.format(effective)]
        if problem.goal.is_information and abs(shift) > _WARNING_THRESHOLD:
            notes = [*notes, _FAR_FROM_NORMAL.format(shift)]
        return Correction(shift, error, notes)
