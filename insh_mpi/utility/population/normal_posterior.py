"""Information and squared error for many subjects, whose posterior is nearly normal."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...design.arms import SUBJECTS_COLUMN
from ...seeds import Purpose, stream
from ...study.study import CheckedStudy
from ..estimator import Correction, Score, Scoring
from .exact_information import PRIOR_DRAWS, ExactInformation
from .first_order import FirstOrder
from .whole_trials import WholeTrials

_CHECKED_SUBJECTS, _CHECK_PARTS = 24, 16
_WORTH_A_WARNING = 0.15  # nats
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

    def run(self, study: CheckedStudy, task: Floats) -> tuple[Floats, str]:
        def rng() -> np.random.Generator:  # both draw their parameters first, and so get the same
            return stream(0, Purpose.CHECK, 32, int(task[0]))

        points = len(self.design)
        with np.errstate(all="ignore"):
            trials = WholeTrials(study, Scoring(WholeTrials, PRIOR_DRAWS, WholeTrials.usual_sizes[1]), points, rng())
            values, effective = trials.values(self.design)
            normal = NormalPosterior(study, self.scoring, points, rng()).values(self.design, study.model)
        return np.r_[values - normal[trials.usable], np.median(effective)], ""


class NormalPosterior(ExactInformation):
    """Whole trials measure how far the posterior is from normal, and the reported value adds that."""

    name, rung_shares = "laplace", (1 / 2,)

    @classmethod
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        return FirstOrder.obstacle(study, points)

    @classmethod
    def expected_sds(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        if study.goal.by_fisher_information or study.space.subjects_in(design) > _CHECKED_SUBJECTS:
            return super().expected_sds(study, scoring, design, rng)
        return WholeTrials.expected_sds(
            study, Scoring(WholeTrials, *WholeTrials.usual_sizes).scaled(1 / 2), design, rng
        )

    @classmethod
    def correction(cls, study: CheckedStudy, scoring: Scoring, design: Floats) -> Correction:
        found = _, error, notes = super().correction(study, scoring, design)
        if study.goal.by_fisher_information:
            return found
        smaller, subjects = design.copy(), study.space.subjects_in(design)
        if subjects > _CHECKED_SUBJECTS:
            smaller[:, SUBJECTS_COLUMN] = np.ceil(design[:, SUBJECTS_COLUMN] * _CHECKED_SUBJECTS / subjects - 1e-9)
        share, parts = study.space.subjects_in(smaller) / subjects, np.arange(float(_CHECK_PARTS))[:, None]
        done = study.model.crew.run(_Check(scoring.scaled(1 / 2), smaller), parts, "simulating whole trials")
        changes = np.array([np.nanmean(result.values[:-1]) for result in done])
        # The difference fades with the number of subjects, at a rate between the root and the first power.
        least, most = (share**power for power in ((2, 1) if study.goal.sums_variances else (1, 0.5)))
        change = Score.mean_of(changes)
        shift = change.utility * (least + most) / 2
        error = float(np.linalg.norm([error, change.standard_error * most, change.utility * (most - least) / 2]))
        if (effective := np.median([result.values[-1] for result in done])) < WholeTrials.few_effective:
            notes = [*notes, _FEW_EFFECTIVE.format(effective)]
        if study.goal.is_information and abs(shift) > _WORTH_A_WARNING:
            notes = [*notes, _FAR_FROM_NORMAL.format(shift)]
        return Correction(shift, error, notes)
