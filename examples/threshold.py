"""A hearing test that chooses each tone's level after the last answer, and stops when the threshold is known.

Run it twice: the second time, it goes on from its log.
"""

import numpy as np
from scipy import special, stats

import insh_mpi


def hears(level, threshold, spread, lapse):
    return lapse / 2 + (1 - lapse) * special.ndtr((level - threshold) / spread)


study = insh_mpi.Study(
    model={"mean": hears, "family": "bernoulli"},
    prior={"threshold": stats.norm(30, 20), "spread": stats.lognorm(0.4, scale=4), "lapse": stats.beta(1, 30)},
    design={"points": 1, "factors": {"level": {"lower": -10, "upper": 90, "step": 1, "unit": "dB"}}},
    utility={"interest": ["threshold"]},
)

listener = np.random.default_rng(1)  # in place of a person, whose threshold is 47 dB

with insh_mpi.Experiment(study, log="hearing.csv") as live:
    while live.sd["threshold"] > 1.2 and live.steps < 100:
        tone = live.ask()
        live.tell(tone, listener.random() < hears(tone["level"], 47, 4, 0.02))
    low, high = np.quantile(live.draws["threshold"], [0.025, 0.975])
    print(f"After {live.steps} tones: {live.mean['threshold']:.1f} dB, and between {low:.1f} and {high:.1f} at 95%.")
