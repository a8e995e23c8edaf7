"""A design's utility with a standard error, from independent repeats."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..defaults import REPEATS
from ..errors import UnusableOutputError
from ..seeds import Purpose
from ..study.study import CheckedStudy
from ..utility.estimator import Scoring
from .batch import Batch, Work, repeated

_FEW_REPEATS = 4
_ROUNDING = 2e-6  # of the float32 kernel, relative to the utility


@dataclass(frozen=True)
class Estimate:
    """What `evaluate` returns."""

    utility: float
    standard_error: float
    estimator: str
    seconds: float  # the median for one repeat
    warnings: tuple[str, ...]


def estimate(
    study: CheckedStudy, design: Floats, scoring: Scoring, repeats: int = REPEATS, purpose: Purpose = Purpose.ESTIMATE
) -> Work[tuple[Estimate, Floats]]:
    """The estimate, and each repeat's utility."""
    batch = repeated(Batch(design[None], scoring, "estimate", purpose=purpose), repeats)
    scored = yield batch
    if scored.failure:
        raise UnusableOutputError(scored.failure)
    utility = float(scored.utility.mean())
    error = float(scored.utility.std(ddof=1)) if repeats > 1 else 0.0
    if repeats < _FEW_REPEATS:
        error = max(error, float(scored.standard_error.mean()))
    error /= np.sqrt(repeats)
    if scoring.inner >= 4 and scoring.estimator.halving_shows_bias:
        # Quasi-random noise is so small that the bias of a finite inner sample can matter. That bias is about the
        # change seen on halving the sample, so the change counts as error too.
        some = max(1, repeats // 4)
        halved = yield repeated(replace(batch, designs=design[None], scoring=scoring.scaled(inner=0.5)), some)
        change = np.nan_to_num(np.mean(halved.utility - scored.utility[:some]))
        error = float(np.linalg.norm([error, change, _ROUNDING * utility]))
    warning = scoring.estimator.distrust(study, float(np.median(scored.effective)))
    seconds, warnings = float(np.median(scored.seconds)), (warning,) if warning else ()
    return Estimate(utility, float(error), str(scoring), seconds, warnings), scored.utility
