"""Stochastic processes with known best designs, as reactions and as bare simulators.

The gains are sums over all outcomes with exact transition probabilities, made without this package. The SI and
model-choice problems are of the kinds in Cook, Gibson and Gilligan (2008) and Dehideniya, Drovandi and McGree (2018).
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from insh_mpi import Study
from insh_mpi.studies.pk.model import concentration

CHALLENGE = Path(__file__).resolve().parents[1] / "examples" / "challenge"


class Known(NamedTuple):
    study: object
    design: object
    gain: float
    tolerance: float = 0.003
    seconds: float = 10


def lognormal(median, log_sd):
    return {"distribution": "lognormal", "median": float(median), "log_sd": log_sd}


def times(points, step, limit, **keys):
    return {"points": points, "factors": {"time": {"lower": step, "upper": limit, "step": step}}, **keys}


def si_rates(S, I, b1, b2):
    return (b1 + b2 * I) * S


def either_rates(S, I, spreads, b, b1, b2):
    return np.where(spreads == 1, b1 + b2 * I, b) * S


def sir_rates(S, I, R, beta, gamma):
    return beta * S * I / (S + I + R), gamma * I


def gene_rates(Off, On, M, on, off, make):
    return on * Off, off * On, make * On, M


def predator_rates(X, Y, c1, c2, c3):
    goes_on = (X > 0) & (X < 2000)
    return c1 * X * goes_on, c2 * X * Y * goes_on, c3 * Y * goes_on


INFECTION = {"reactions": ["S -> I"], "initial": {"S": 50, "I": 0}, "observe": ["I"]}


def si(points):
    prior = {"b1": lognormal(np.exp(-3.6), 0.32), "b2": lognormal(np.exp(-4.5), 0.4)}
    return Study(model=INFECTION | {"rates": si_rates}, prior=prior, design=times(points, 0.25, 30))


def choice(points):
    prior = {
        "spreads": {"distribution": "categorical", "values": [0, 1]},
        "b": lognormal(np.exp(-0.48), 0.3),
        "b1": lognormal(np.exp(-1.1), 0.4),
        "b2": lognormal(np.exp(-4.5), 0.63),
    }
    model = INFECTION | {"rates": either_rates}
    return Study(model=model, prior=prior, design=times(points, 0.1, 10), utility={"interest": ["spreads"]})


def sir(people=40, cases=3, log_sd=0.3, points=3, days=25, **keys):
    initial = {"S": people - cases, "I": cases, "R": 0}
    model = {"reactions": ["S + I -> 2 I", "I -> R"], "rates": sir_rates, "initial": initial, "observe": ["I"], **keys}
    prior = {"beta": lognormal(1, log_sd), "gamma": lognormal(0.3, log_sd)}
    return Study(model=model, prior=prior, design=times(points, 1, days))


def gene():
    model = {
        "reactions": ["Off -> On", "On -> Off", "On -> On + M", "M ->"],
        "rates": gene_rates,
        "initial": {"Off": 1, "On": 0, "M": 0},
        "observe": ["M"],
        "destructive": True,
    }
    prior = {"on": lognormal(0.5, 0.5), "off": lognormal(0.5, 0.5), "make": lognormal(20, 0.3)}
    return Study(model=model, prior=prior, design=times(3, 0.25, 8, subjects=30))


def predators():
    model = {"reactions": ["X -> 2 X", "X + Y -> 2 Y", "Y ->"], "rates": predator_rates, "observe": ["X"]}
    prior = {"c1": lognormal(1, 0.3), "c2": lognormal(0.005, 0.3), "c3": lognormal(0.6, 0.3)}
    return Study(model=model | {"initial": {"X": 50, "Y": 100}}, prior=prior, design=times(8, 0.5, 15))


PENS = {"arm": [1, 1, 2, 2, 3, 3], "dose": [3, 3, 3.5, 3.5, 4.5, 4.5], "time": [0.5, 6, 0.5, 6, 0.5, 5]}
# Each study is built when it is asked for.
EXACT = {
    "SI, 1 time": Known(lambda: si(1), [9.25], 0.6086),
    "SI, 2 times": Known(lambda: si(2), [4.25, 9.5], 0.8079),
    "SI, 4 times": Known(lambda: si(4), [2.5, 5.5, 8.75, 13.5], 0.9675),
    "SIR": Known(sir, [3, 7, 14], 0.8199),
    "SIR, half seen": Known(lambda: sir(detection=0.5), [3, 7, 13], 0.5826),
    "SIR, wide prior": Known(lambda: sir(cases=1, log_sd=0.7), [2, 6, 15], 1.276, 0.01),
    "choice, 1 time": Known(lambda: choice(1), [0.4], 0.1082),
    "choice, 2 times": Known(lambda: choice(2), [0.7, 4], 0.2130),
    "choice, 4 times": Known(lambda: choice(4), [0.4, 1.1, 3.2, 6], 0.2583),
    "gene": Known(gene, [5, 5, 5], 3.553, 0.01, 30),
    "challenge": Known(lambda: Study.load(CHALLENGE), PENS, 1.5593),
}


def noisy_concentration(time, ke, ka, volume, rng):
    mean = concentration(time, ke, ka, volume)
    return rng.normal(mean, np.sqrt(0.1 + 0.01 * mean**2))


def deaths(time, rate, rng):
    shares = np.diff(-np.expm1(-rate * time), prepend=0, append=1, axis=1)
    return rng.multinomial(50, shares).cumsum(axis=1)[:, :-1]


def transcripts(time, on, off, make, rng):
    """Given the spells in which a cell's gene is on, its count is Poisson."""
    shape = (len(on), len(time))
    start = rng.standard_exponential(shape) / on
    exposure = np.zeros(shape)
    while (start < time).any():
        end = start + rng.standard_exponential(shape) / off
        exposure += np.exp(np.minimum(end - time, 0)) - np.exp(np.minimum(start - time, 0))
        start = end + rng.standard_exponential(shape) / on
    return rng.poisson(make * exposure)


def bare_pk():
    prior = {name: lognormal(median, 0.05**0.5) for name, median in {"ke": 0.1, "ka": 1, "volume": 20}.items()}
    design = {"points": 15, "factors": {"time": {"lower": 0, "upper": 24, "min_gap": 0.25}}}
    return Study(model={"simulate": noisy_concentration}, prior=prior, design=design)


def bare_death():
    return Study(model={"simulate": deaths}, prior={"rate": lognormal(np.exp(-0.005), 0.1)}, design=times(4, 0.05, 10))


def bare_gene():
    prior = {"on": lognormal(0.5, 0.5), "off": lognormal(0.5, 0.5), "make": lognormal(20, 0.3)}
    return Study(model={"simulate": transcripts}, prior=prior, design=times(3, 0.25, 8, subjects=30))


PK_TIMES = np.concatenate([first + 0.25 * np.arange(count) for first, count in ((0.23, 4), (4.39, 5), (20.1, 6))])
# Here the gain is the least that a bound should reach.
BOUNDS = {
    "PK": Known(bare_pk, PK_TIMES, 4.48),
    "gene": Known(bare_gene, [1.75, 7, 8], 3.35),
    "big SIR, 8 days": Known(lambda: sir(1000, 10, points=8, days=40), [2, 4, 6, 8, 11, 15, 22, 32], 3.65),
    "big SIR, 40 days": Known(lambda: sir(1000, 10, points=8, days=40), list(range(1, 41)), 3.65),
    "predators": Known(predators, [1.5, 2.5, 3.5, 5, 6.5, 8, 10, 12.5], 4.10),
}
# A bare simulator, its twin with a likelihood, and the true gain that its search should reach.
SEARCHES = {"death-4": (bare_death, lambda: "death-4", 0.188), "gene": (bare_gene, gene, 3.52)}
