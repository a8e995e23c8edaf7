"""The paper's nested Monte Carlo: independent draws, as many inner as outer, and the plain log ratio."""

from .quasi import RowByRow
from .simulated import SimulatedPosteriors

PAPER_SAMPLES = 20_000


class Nested(SimulatedPosteriors):
    """`auto` never comes to it: wherever it can serve, an earlier estimator does."""

    name, usual_sizes = "nested", (PAPER_SAMPLES, PAPER_SAMPLES)
    inner_follows_samples, steps_by = True, RowByRow
    least_final_samples = PAPER_SAMPLES
    quasi_random = halving_shows_bias = False
