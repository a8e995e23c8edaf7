"""What three batches of 5 samples, each planned on the results so far, gain over 15 planned at once.

Each trial draws true parameters from a wide prior, and simulates both plans. A plan's gain is how much more probable
its data make the truth, worked out here on a grid. Run it as `python examples/batches.py 40`, for 40 trials.
"""

import sys

import numpy as np
from scipy import special, stats

import insh_mpi

NOISE = 0.5
PRIOR = {"start": stats.norm(10, 2), "rate": stats.lognorm(1.5, scale=0.3)}  # the rate is known to a factor of 20


def signal(time, start, rate):
    return start * np.exp(-rate * time)


def planned(points, times=(), responses=()):
    earlier = {"data": {"time": times, "response": responses}} if len(times) else {}
    study = insh_mpi.Study(
        model={"mean": signal, "family": "normal", "additive_sd": NOISE},
        prior=PRIOR | earlier,
        design={"points": points, "factors": {"time": {"lower": 0, "upper": 100}}},
        search={"effort": 0.3},
    )
    return insh_mpi.find_design(study)["time"]


def gain(times, responses):
    """The prior's entropy less the posterior's, in the parameters' normal scores."""
    scores = np.linspace(-5, 5, 801), np.linspace(-5, 5, 4001)
    start, rate = np.ix_(*(prior.ppf(stats.norm.cdf(x)) for prior, x in zip(PRIOR.values(), scores, strict=True)))
    before = -0.5 * np.add.outer(scores[0] ** 2, scores[1] ** 2)
    misfit = sum((response - signal(time, start, rate)) ** 2 for time, response in zip(times, responses, strict=True))
    return stats.entropy(special.softmax(before).ravel()) - stats.entropy(
        special.softmax(before - misfit / (2 * NOISE**2)).ravel()
    )


def trial(level, at_once, first, rng):
    truth = PRIOR["start"].rvs(random_state=rng), PRIOR["rate"].ppf(level)
    noise, times = NOISE * rng.standard_normal(15), first
    while len(times) < len(noise):
        times = np.r_[times, planned(5, times, signal(times, *truth) + noise[: len(times)])]
    return [gain(x, signal(x, *truth) + noise) for x in (at_once, times)]


if __name__ == "__main__":
    count, rng = int(sys.argv[1]) if len(sys.argv) > 1 else 10, np.random.default_rng(1)
    plans = planned(15), planned(5)
    gains = np.array([trial((k + 0.5) / count, *plans, rng) for k in range(count)])
    if insh_mpi.is_root():
        print(f"15 at once: {gains[:, 0].mean():.2f} nats. Three batches of 5: {gains[:, 1].mean():.2f} nats.")
        print(f"The batches gain {np.diff(gains).mean():.2f} ± {stats.sem(np.diff(gains).ravel()):.2f} nats more.")
