"""The paper's nested Monte Carlo: independent draws, as many inner as outer, and the plain log ratio."""

from ..arrays import Floats
from ..kernels.pairs import Posteriors
from ..study.study import CheckedStudy
from .estimator import Scoring
from .quasi import Quasi
from .simulated import SimulatedPosteriors

PAPER_SAMPLES = 20_000


class Nested(SimulatedPosteriors):
    """`auto` never comes to it: wherever it can serve, an earlier estimator does."""

    name, usual_sizes = "nested", (PAPER_SAMPLES, PAPER_SAMPLES)
    inner_follows_samples, steps_by = True, Quasi
    quasi_random = halving_shows_bias = False

    def _gains(self, design: Floats, data: Floats, state: Floats, whole: Posteriors, rest: Posteriors | None) -> Floats:
        if rest:
            return rest.log_evidence - whole.log_evidence
        return self._model.log_likelihood(design, data, self._datasets.draws, state)[:, 0] - whole.log_evidence

    @classmethod
    def for_finalists(cls, study: CheckedStudy, scoring: Scoring) -> Scoring:
        return scoring.with_samples(max(scoring.samples, PAPER_SAMPLES))
