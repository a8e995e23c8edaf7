"""Each parameter's sd before and after an experiment."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import UnusableOutputError
from ..history.worth import Worth
from ..quasi_random import normals
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .estimator import Scoring
from .readouts import reported_names, reported_values

_PRIOR_DRAWS = 2**14
_PARTS = 4  # whatever the number of ranks
_NO_SIZE = 2e-3  # prior sds, within which a mean counts as 0


@dataclass(frozen=True, eq=False)
class _Sds:
    scoring: Scoring
    design: Floats

    def key(self) -> bytes:
        return repr(("sds", self.scoring)).encode() + self.design.tobytes()

    def run(self, study: CheckedStudy, task: Floats) -> tuple[Floats, str]:
        rng = stream(0, Purpose.ESTIMATE, int(task[0]), 1)
        try:
            with np.errstate(all="ignore"):
                return self.scoring.estimator.expected_sds(study, self.scoring, self.design, rng), ""
        except (UnusableOutputError, np.linalg.LinAlgError):  # the estimate reports a model that fails
            return np.empty(0), ""


def errors_after(study: CheckedStudy, design: Floats, scoring: Scoring) -> Worth:
    prior = study.prior
    parts = np.arange(1.0 if prior.is_local and scoring.estimator.is_cheap else _PARTS)[:, None]
    done = [
        x.values for x in study.model.crew.run(_Sds(scoring, design), parts, "working out the errors") if len(x.values)
    ]
    if not done:
        return Worth()
    values = reported_values(study, prior.draws(normals(_PRIOR_DRAWS, prior.size, np.random.default_rng(0), True)))
    varies = np.ptp(values, axis=0) > 0
    before = np.where(varies, values.std(axis=0), np.nan)
    means = np.where(varies, values.mean(axis=0), values[0])
    means[np.abs(means) < _NO_SIZE * before] = 0
    after = np.mean(done, axis=0)
    rse = 100 * after / np.where(means == 0, np.nan, np.abs(means))
    names = reported_names(study, len(means))
    order = [*map(names.index, prior.in_given_order), *range(len(prior.names), len(names))]

    def named(numbers: Floats) -> dict[str, float]:
        return {names[k]: float(numbers[k]) for k in order}

    worth = Worth(means=named(means), sd_before=named(before), sd_after=named(after), rse_percent=named(rse))
    if study.population is None:
        return worth
    with np.errstate(all="ignore"):
        shares = scoring.estimator.shrinkage(study, scoring, design, stream(0, Purpose.ESTIMATE, 0, 2))
    effects = (variable.name for variable in study.population.effects.smooth)
    return replace(worth, shrinkage_percent=dict(zip(effects, (100 * shares).tolist(), strict=False)))
