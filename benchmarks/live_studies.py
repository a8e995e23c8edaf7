"""The field's tasks for live experiments, and the examples of three tools.

The tasks' settings are those of DAD (Foster and others 2021) and RL-BOED (Blau and others 2022).
"""

import math

import numpy as np
from scipy import special, stats

from insh_mpi import Study

STANDARD = {"distribution": "normal", "mean": 0, "sd": 1}
CLIP = math.log(2**22 - 1)  # of a rating's logit


def uniform(lower, upper):
    return {"distribution": "uniform", "lower": lower, "upper": upper}


def lognormal(median, log_sd):
    return {"distribution": "lognormal", "median": median, "log_sd": log_sd}


def one_of(values):
    return {"distribution": "categorical", "values": list(values)}


def box(names, lower, upper):
    return {"points": 1, "factors": {name: {"lower": lower, "upper": upper} for name in names}}


def two_sources(x, y, x1, y1, x2, y2):
    return np.log(0.1 + 1 / (1e-4 + (x - x1) ** 2 + (y - y1) ** 2) + 1 / (1e-4 + (x - x2) ** 2 + (y - y2) ** 2))


def location():
    return Study(
        model={"mean": two_sources, "family": "normal", "additive_sd": 0.5},
        prior=dict.fromkeys(("x1", "y1", "x2", "y2"), STANDARD),
        design=box("xy", -4, 4),
    )


def source(x, y, x1, y1):
    return np.log(0.1 + 1 / (1e-4 + (x - x1) ** 2 + (y - y1) ** 2))


def one_source():
    return Study(
        model={"mean": source, "family": "normal", "additive_sd": 0.5},
        prior=dict.fromkeys(("x1", "y1"), uniform(0, 1)),
        design=box("xy", 0, 1),
    )


def preference(a1, a2, a3, b1, b2, b3, rho, first, split, u):
    """The mean and the sd of a rating's logit. The three weights are Dirichlet(1, 1, 1), by breaking a stick."""
    second = (1 - first) * split
    third = 1 - first - second
    a, b = (
        (first * x**rho + second * y**rho + third * z**rho) ** (1 / rho) for x, y, z in ((a1, a2, a3), (b1, b2, b3))
    )
    return u * (a - b), 0.005 * u * (1 + np.sqrt((a1 - b1) ** 2 + (a2 - b2) ** 2 + (a3 - b3) ** 2))


def rating(rng, **values):
    mean, sd = preference(**values)
    return np.clip(rng.normal(mean, sd), -CLIP, CLIP)


def rating_log_likelihood(data, **values):
    mean, sd = preference(**values)
    errors = (data - mean) / sd
    terms = -0.5 * errors**2 - np.log(sd)
    is_clipped = np.broadcast_to(np.abs(data) >= CLIP, terms.shape)
    terms[is_clipped] = special.log_ndtr((-np.sign(data) * errors)[is_clipped])
    return terms


def baskets():
    return Study(
        model={"simulate": rating, "log_likelihood": rating_log_likelihood},
        prior={"rho": uniform(0.01, 1), "first": stats.beta(1, 2), "split": uniform(0, 1), "u": lognormal(math.e, 3)},
        design=box(("a1", "a2", "a3", "b1", "b2", "b3"), 0.01, 100),
    )


def takes_it_now(reward, delay, k, spread):
    return 0.01 + 0.98 * special.ndtr((reward - 100 / (1 + k * delay)) / spread)


def discounting():
    factors = {"reward": {"lower": 0, "upper": 100}, "delay": {"lower": math.exp(-3), "upper": math.exp(13)}}
    return Study(
        model={"mean": takes_it_now, "family": "bernoulli"},
        prior={"k": lognormal(math.exp(-4.25), 1.5), "spread": stats.halfnorm(0.001, 2)},
        design={"points": 1, "factors": factors},
    )


def concentration(time, ke, ka, volume):
    return 400 / volume * ka / (ka - ke) * (np.exp(-ke * time) - np.exp(-ka * time))


def pk():
    return Study(
        model={"mean": concentration, "family": "normal", "additive_sd": 0.1**0.5, "proportional_sd": 0.1},
        prior={name: lognormal(median, 0.05**0.5) for name, median in (("ke", 0.1), ("ka", 1), ("volume", 20))},
        design=box(["time"], 0, 24),
    )


def dip(x, centre, width, depth):
    return 1 - depth / (1 + ((x - centre) / width) ** 2)


def dip_study():
    return Study(
        model={"mean": dip, "family": "normal", "additive_sd": 0.1},
        prior={"centre": uniform(1, 9), "width": lognormal(0.4, 0.3), "depth": uniform(0.5, 1)},
        design=box("x", 0, 10),
    )
