"""Small studies that between them use every estimator, goal, search, kind of prior and kind of design."""

import numpy as np


def normal(mean, sd):
    return {"distribution": "normal", "mean": mean, "sd": sd}


def lognormal(median, log_sd):
    return {"distribution": "lognormal", "median": median, "log_sd": log_sd}


def times(points, **keys):
    return {"points": points, "factors": {"time": {"lower": 0.1, "upper": 8, **keys}}}


def decay(time, start, rate):
    return start * np.exp(-rate * time)


def dosed(time, dose, start, rate):
    return dose * decay(time, start, rate)


def failing(time, start, rate):
    return np.where(rate > 1.5, np.nan, decay(time, start, rate))


def shapes(time, start, rate, shape):
    return np.where(shape == 0, decay(time, start, rate), start / (1 + rate * time))


def level_and_effect(time, form, start, rate):
    level = decay(time, start * (1 + 0.3 * (form == "syrup")), rate)
    return level, level / (level + 3)


def simulate(time, start, rate, rng):
    return rng.normal(decay(time, start, rate), 1.0)


def log_likelihood(data, time, start, rate):
    return -0.5 * (data - decay(time, start, rate)) ** 2


def waves(time, beta):
    return sum(term * np.cos(k * time) for k, term in enumerate(beta))


def answer(time, start, rate):
    return 1 / (1 + np.exp(10 * rate * time / start - 1))


def area(start, rate):
    return start / rate


def blend(a, b, c, rng):
    return float(np.sum(a * b + 0.5 * b * c) + 0.01 * rng.standard_normal())


def is_short(time):
    return time.sum() < 9


DECAY = {"mean": decay, "family": "normal", "additive_sd": 1.0}
PRIOR = {"start": normal(10, 2), "rate": lognormal(0.4, 0.5)}
NOMINAL = {"start": {"nominal": 10}, "rate": {"nominal": 0.4}}
SHAPE = {"shape": {"distribution": "categorical", "values": [0, 1]}}
_SCORES = np.random.default_rng(1).standard_normal((2, 1500))
ROWS = {"draws": {"start": 10 + 2 * _SCORES[0], "rate": 0.4 * np.exp(0.3 * _SCORES[0] + 0.4 * _SCORES[1])}}
DATA = {"data": {"time": [0.5, 2.0, 5.0], "response": [8.1, 4.9, 1.0]}}
BETWEEN = {"rate": lognormal("typical", 0.3)}
POPULATION = {"start": normal(10, 2), "typical": lognormal(0.4, 0.3)}
LOCAL_POPULATION = {"start": {"nominal": 10}, "typical": {"nominal": 0.4}}
ARMS = {"points": 2, "arms": 2, "total_subjects": 9, "factors": times(2)["factors"]}
ARMS["factors"]["dose"] = {"lower": 0.5, "upper": 2, "per": "arm"}
RESPONSES = {"points": {"level": 2, "effect": 1}, "subjects": [2, 3], "factors": times(2, shared=True)["factors"]}
RESPONSES["factors"]["form"] = {"values": ["pill", "syrup"], "per": "arm"}
QUICK = {"effort": 0.3, "generations": 25}


def tables(model=DECAY, prior=PRIOR, design=None, search=QUICK, random=None, **utility):
    given = {"model": model, "prior": prior, "design": design or times(3), "search": search, "random": random}
    return given | {"utility": utility}


PAPER = {"search.initial": 30, "search.generations": 3, "search.keep": 4, "search.offspring": 3}
PAPER |= {"search.finalists": 3, "search.final_repeats": 2, "search.final_samples": 1000, "utility.samples": 1000}
ACE = {"method": "ace", "restarts": 2, "sweeps": 1, "rounds": 2, "emulator_samples": 100, "test_samples": 300}
ACE |= {"final_samples": 300, "final_repeats": 2}
# A built-in study with the options of `find_design`, or the arguments of `Study`.
STUDIES = {
    "all outcomes": ("death-1", {}),
    "quadrature": ("death-4", {}),
    "gaps": ("pk-15", {}),
    "yes or no": ("logistic-6", {"settings": {"search.effort": 0.2}}),
    "nested": ("pk-15", {"preset": "paper", "settings": PAPER}),
    "histograms": ("death-2", {"preset": "paper", "settings": PAPER}),
    "first order": ("warfarin", {"settings": {"utility.estimator": "first_order", "search.effort": 0.3}}),
    "simulator": tables({"simulate": simulate}, design=times(2), samples=1024),
    "simulator's loss": tables({"simulate": simulate}, design=times(1), goal="squared_error", samples=1024),
    "own likelihood": tables({"simulate": simulate, "log_likelihood": log_likelihood}, design=times(1), samples=128),
    "trajectory": tables({"simulate": simulate, "trajectory": True}, design=times(2, step=1.0), samples=1024),
    "own utility": {
        "design": {"points": 2, "mixture": list("abc"), "factors": {x: {"lower": 0, "upper": 1} for x in "abc"}},
        "utility": {"function": blend},
        "search": QUICK,
    },
    "arms": tables(DECAY | {"mean": dosed}, NOMINAL, ARMS, goal="d_optimal", interest="rate"),
    "responses": tables(DECAY | {"mean": level_and_effect, "additive_sd": [1, 0.1]}, design=RESPONSES),
    "quantity": tables(prior=NOMINAL, goal="a_optimal", quantity=area),
    "rule": tables(design=times(3) | {"feasible": is_short, "fixed": [1.0]}, goal="a_optimal"),
    "rows": tables(DECAY | {"additive_sd": 3}, ROWS, times(2)),
    "rows' density": tables(DECAY | {"additive_sd": 0.05}, ROWS, times(2)),
    "rows, D-optimal": tables(prior=ROWS, goal="d_optimal"),
    "model choice": tables(DECAY | {"mean": shapes}, PRIOR | SHAPE, times(2), interest="shape", samples=256),
    "nuisance": tables(design=times(4), interest="rate", samples=256),
    "censored loss": tables(DECAY | {"lower_limit": 1.5}, design=times(2), goal="squared_error", samples=512),
    "failing draws": tables({"mean": failing, "family": "poisson"}, design=times(2), samples=512),
    "earlier data": tables(prior=PRIOR | DATA, design=times(2), goal="d_optimal", prior_information=False),
    "stand-in": tables(DECAY | {"vectorized": False}, PRIOR | DATA, times(2), samples=512),
    "stand-in's loss": tables(DECAY | {"interpolate": True}, design=times(2), goal="squared_error", samples=512),
    "linear": tables(DECAY | {"mean": waves}, {"beta": normal([0] * 13, 1)}, times(6)),
    "exact information": tables(
        DECAY | {"vectorized": False}, LOCAL_POPULATION, times(2) | {"subjects": 20}, random=BETWEEN, goal="d_optimal"
    ),
    "tangent": tables(
        DECAY | {"vectorized": False}, LOCAL_POPULATION, random=BETWEEN, goal="a_optimal", estimator="first_order"
    ),
    "many subjects": tables(
        prior=POPULATION, design=times(1) | {"subjects": 8}, search=QUICK | {"generations": 8}, random=BETWEEN
    ),
    "whole trials": tables(
        prior=POPULATION, design=times(1), search={"effort": 0.1, "generations": 3}, random=BETWEEN, samples=8
    ),
    "tabulated": tables(
        {"mean": answer, "family": "bernoulli"}, POPULATION, times(2) | {"subjects": 4}, random=BETWEEN, samples=512
    ),
    "ace": tables(design=times(2), search=ACE),
    "mcmc": tables(DECAY | {"mean": dosed}, design=ARMS, search={"method": "mcmc", "chains": 4, "iterations": 6}),
    "grid": tables(
        DECAY | {"mean": dosed}, NOMINAL, ARMS | {"points": 1}, {"method": "grid", "levels": 3}, goal="d_optimal"
    ),
}
