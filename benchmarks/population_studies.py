"""Population problems from the examples of PopED 0.7.0 and acebayes 1.10, with their start designs.

Their variances are written here as sds. `in_variances` turns our log determinant into theirs.
"""

import itertools
import math

import numpy as np


def nominal(**values):
    return {name: {"nominal": value} for name, value in values.items()}


def lognormal_effects(typical, variances):
    """The entries of [prior] and of [random]."""
    prior = nominal(**{f"typical_{x}": value for x, value in typical.items()})
    prior |= nominal(**{f"omega_{x}": variance**0.5 for x, variance in variances.items()})
    return prior, {x: {"distribution": "lognormal", "median": f"typical_{x}", "log_sd": f"omega_{x}"} for x in typical}


def population(mean, typical, variances, noise, design, known=None, **utility):
    prior, random = lognormal_effects(typical, variances)
    return {
        "model": {"mean": mean, "family": "normal", **noise},
        "prior": prior | (known or {}),
        "random": random,
        "design": design,
        "utility": {"goal": "d_optimal", **utility},
    }


def in_variances(tables, log_determinant):
    sds = [x["nominal"] for name, x in tables["prior"].items() if name.startswith(("omega", "sigma"))]
    return log_determinant - 2 * sum(math.log(2 * sd) for sd in sds)


def oral(time, cl, v, ka):
    k = cl / v
    return 70 * ka / (v * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))


def warfarin(additive):
    noise = {"proportional_sd": "sigma_prop"} | ({"additive_sd": "sigma_add"} if additive else {})
    sigmas = nominal(sigma_prop=0.1) | (nominal(sigma_add=0.5) if additive else {})
    design = {"points": 8, "subjects": 32, "factors": {"time": {"lower": 1e-5, "upper": 120}}}
    return population(oral, {"cl": 0.15, "v": 8, "ka": 1}, {"cl": 0.07, "v": 0.02, "ka": 0.6}, noise, design, sigmas)


def uncertain_warfarin():
    tables, variance = warfarin(additive=True), math.log(1.01)
    for name in ("typical_cl", "typical_v", "typical_ka"):
        median = tables["prior"][name]["nominal"] * math.exp(-variance / 2)
        tables["prior"][name] = {"distribution": "lognormal", "median": median, "log_sd": variance**0.5}
    tables["utility"]["prior_information"] = False
    return tables


def repeated_doses(time, dose, v, ka, cl):
    doses, since = np.floor(time / 24) + 1, time % 24

    def remaining(rate):
        return np.exp(-rate * since) * (1 - np.exp(-doses * rate * 24)) / (1 - np.exp(-rate * 24))

    return dose * 0.9 * ka / (v * (ka - cl / v)) * (remaining(cl / v) - remaining(ka))


def two_are_late(time):
    return (time >= 240).sum() == 2


def two_arms():
    time = {"lower": 1e-5, "upper": 248, "periods": [[1e-5, 10], [240, 248]], "shared": True}
    design = {
        "points": 5,
        "arms": 2,
        "subjects": 20,
        "factors": {"time": time, "dose": {"lower": 0, "upper": 200, "per": "arm"}},
    }
    design["feasible"] = two_are_late
    noise = {"proportional_sd": "sigma_prop", "additive_sd": 5e-6**0.5}
    typical, variances = {"v": 72.8, "ka": 0.25, "cl": 3.75}, {"v": 0.09, "ka": 0.09, "cl": 0.0625}
    return population(repeated_doses, typical, variances, noise, design, nominal(sigma_prop=0.2))


def concentration_and_effect(time, dose, cl, v, e0, emax, ec50):
    concentration = dose / v * np.exp(-cl * time / v)
    return concentration, e0 + emax * concentration / (ec50 + concentration)


def pk_and_pd():
    factors = {"time": {"lower": 0, "upper": 5, "shared": True}, "dose": {"lower": 0, "upper": 10, "per": "arm"}}
    design = {"points": {"pk": 4, "pd": 4}, "arms": 3, "subjects": 20, "factors": factors}
    noise = {"proportional_sd": ["sigma_prop", 0], "additive_sd": [0, "sigma_add"]}
    typical, variances = {"cl": 0.5, "v": 0.2, "e0": 1, "ec50": 1}, {"cl": 0.09, "v": 0.09, "e0": 0.04, "ec50": 0.09}
    others = nominal(emax=1, sigma_prop=0.15**0.5, sigma_add=0.015**0.5)
    return population(concentration_and_effect, typical, variances, noise, design, others)


def viral_load(time, ka, ke, vd, ec50, n, delta, c):
    from scipy.integrate import odeint

    p, d, e, s = 100, 0.001, 1e-7, 20000

    def slopes(y, t, infusion):
        depot, amount, target, infected, virus = y.tolist()
        level = max(amount / vd, 0) ** n
        made = p * (1 - level / (level + ec50**n)) * infected
        infections = e * target * virus
        return (
            infusion - ka * depot,
            ka * depot - ke * amount,
            s - infections - d * target,
            infections - delta * infected,
            made - c * virus,
        )

    spare = s * e * p - d * c * delta
    state, states = (
        [0, 0, c * delta / (p * e), spare / (p * delta * e), spare / (c * delta * e)],
        np.empty((len(time), 5)),
    )
    edges = [0, 1, 7, 8, 14, 15, 21, 22, 28]
    for start, stop in itertools.pairwise(edges):
        inside = (start <= time) & (time <= stop)
        path = odeint(slopes, state, [start, *time[inside], stop], (180 * (start % 7 == 0),), rtol=1e-9, atol=1e-12)
        states[inside], state = path[1:-1], path[-1]
    return states[:, 1] / vd, np.log10(states[:, 4])


def hepatitis():
    typical = {"ka": 0.8, "ke": 0.15, "vd": 100, "ec50": 0.12, "n": 2, "delta": 0.2, "c": 7}
    design = {"points": 12, "subjects": 30, "factors": {"time": {"lower": 0, "upper": 28}}}
    noise, sigmas = {"additive_sd": ["sigma_pk", "sigma_pd"], "vectorized": False}, nominal(sigma_pk=0.2, sigma_pd=0.2)
    return population(viral_load, typical, dict.fromkeys(typical, 0.25), noise, design, sigmas)


def bolus_level(time, cl, v):
    return 100 / v * np.exp(-cl * time / v)


def bolus():
    design = {"points": 2, "subjects": 100, "factors": {"time": {"lower": 0, "upper": 48}}}
    noise = {"proportional_sd": 0.2, "additive_sd": 0.1}
    return population(bolus_level, {"cl": 1, "v": 10}, {"cl": 0.5, "v": 0.5}, noise, design)


def success(time, b0, b1, eta):
    return 1 / (1 + np.exp(-(b0 + b1 * time + eta)))


def binary_trial():
    return {
        "model": {"mean": success, "family": "bernoulli"},
        "prior": nominal(b0=-2, b1=3, omega=2),
        "random": {"eta": {"distribution": "normal", "mean": 0, "sd": "omega"}},
        "design": {"points": 4, "subjects": 100, "factors": {"time": {"lower": 0, "upper": 1}}},
        "utility": {"goal": "d_optimal"},
    }


def in_a_group(x1, x2, x3, x4, beta, reach, share):
    slopes = beta + reach * share
    return 1 / (1 + np.exp(-(slopes[0] + slopes[1] * x1 + slopes[2] * x2 + slopes[3] * x3 + slopes[4] * x4)))


def hierarchical_logistic(runs):
    return {
        "model": {"mean": in_a_group, "family": "bernoulli"},
        "prior": {"beta": {"distribution": "uniform", "lower": [-3, 4, 5, -6, -2.5], "upper": [3, 10, 11, 0, 3.5]}},
        "random": {
            "reach": {"distribution": "beta", "alpha": 1, "beta": 2, "upper": [3, 3, 3, 1, 1]},
            "share": {"distribution": "uniform", "lower": -1, "upper": [1] * 5},
        },
        "design": {
            "points": 6,
            "arms": runs // 6,
            "factors": {f"x{k}": {"lower": -1, "upper": 1} for k in range(1, 5)},
        },
    }


WARFARIN_START = {"time": [0.5, 1, 2, 6, 24, 36, 72, 120]}
STARTS = {
    "a": (warfarin(additive=False), WARFARIN_START),
    "a2": (warfarin(additive=True), WARFARIN_START),
    "b": (two_arms(), {"arm": [1] * 5 + [2] * 5, "time": [1, 2, 8, 240, 245] * 2, "dose": [20] * 5 + [40] * 5}),
    "c": (
        pk_and_pd(),
        {
            "arm": np.repeat([1, 2, 3], 8),
            "measured": (["pk"] * 4 + ["pd"] * 4) * 3,
            "time": [0.33, 0.66, 0.9, 5, 0.1, 1, 2, 5] * 3,
            "dose": np.repeat([0, 1, 2], 8),
        },
    ),
    "d": (hepatitis(), {"time": [0, 0.25, 0.5, 1, 2, 3, 4, 7, 10, 14, 21, 28]}),
    "e": (uncertain_warfarin(), WARFARIN_START),
    "bolus": (bolus(), {"time": [1, 36]}),
    "binary": (binary_trial(), {"time": [0, 1 / 3, 2 / 3, 1]}),
}
