"""The paper's nested Monte Carlo: independent draws, as many inner as outer, and the plain log ratio."""

from ..arrays import Floats
from ..posterior.shared_draws import Posteriors
from ..study.study import CheckedStudy
from .estimator import Scoring
from .pilots import Pilots
from .quasi import Quasi

PAPER_SAMPLES = 20_000


class Nested(Quasi):
    name = "nested"
    inner_follows_samples = True
    quasi_random = halving_shows_bias = False

    def _gains(self, design: Floats, data: Floats, state: Floats, whole: Posteriors, rest: Posteriors | None) -> Floats:
        if rest:
            return rest.log_evidence - whole.log_evidence
        return self._model.log_likelihood(design, data, self._datasets.draws, state)[:, 0] - whole.log_evidence

    @classmethod
    def preferred(cls, pilots: Pilots) -> bool:
        return False

    @classmethod
    def sized(cls, pilots: Pilots) -> Scoring:
        return Scoring(cls, PAPER_SAMPLES, PAPER_SAMPLES)

    @classmethod
    def for_finalists(cls, study: CheckedStudy, scoring: Scoring) -> Scoring:
        return scoring.with_samples(max(scoring.samples, PAPER_SAMPLES))
