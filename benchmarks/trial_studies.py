"""Trials with known answers. Each is the tables of a study file, with a given design and what is known of it.

The figures come from PopED 0.7's published examples, from DoseFinding 1.4, from Bauer, Hooker and Mentré (2021), and
from plain calculations that do not use this package. Log determinants take spreads as sds.
"""

import json
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from insh_mpi.inputs.table import merged

GRID = [0.5, 1, 2, 6, 24, 36, 72, 120]
DOSES = [0, 10, 25, 50, 100, 150]
FIRST_ORDER = {"goal": "d_optimal", "estimator": "first_order"}


class Trial(NamedTuple):
    tables: dict
    design: dict | None = None  # by column
    utility: float | None = None  # of that design
    rse: tuple = ()  # in per cent, in the order of [prior]
    power: float | None = None
    best: float | None = None  # utility


def nominal(**values: float) -> dict:
    return {name: {"nominal": value} for name, value in values.items()}


def lognormal(*names: str) -> dict:
    return {name: {"distribution": "lognormal", "median": f"tv_{name}", "log_sd": f"om_{name}"} for name in names}


def model(name: str, family: str = "normal", **keys: object) -> dict:
    return {"mean": f"trial_studies:{name}", "family": family, **keys}


def in_arms(*arms: dict) -> dict:
    """Columns, from each arm's values."""
    parts = [np.broadcast_arrays(number, *map(np.atleast_1d, arm.values())) for number, arm in enumerate(arms, 1)]
    return {name: np.concatenate([part[k] for part in parts]).tolist() for k, name in enumerate(["arm", *arms[0]])}


def oral(time, dose, cl, v, ka):
    k = cl / v
    return dose * ka / (v * (ka - k)) * (np.exp(-k * time) - np.exp(-ka * time))


def bolus_by_weight(time, wt, cl, v, power_cl, power_v):
    size = wt / 70
    volume = v * size**power_v
    return 1000 * size / volume * np.exp(-cl * size**power_cl / volume * time)


def daily(time, dose, cl, v, ka, child=0, ped_cl=1):
    def sum_of_doses(rate):
        return np.expm1(-(time // 24 + 1) * rate * 24) / np.expm1(-rate * 24) * np.exp(-rate * (time % 24))

    k = cl * ped_cl**child / v
    return 0.9 * dose / v * ka / (ka - k) * (sum_of_doses(k) - sum_of_doses(ka))


def on_occasions(time, dose, cl, v, ka, kappa):
    """Clearance changes at 144 h. What is in the body by then leaves at the new rate."""
    before, after = cl * np.exp(kappa[0]), cl * np.exp(kappa[1])
    change = np.nextafter(144, 0)
    carried = daily(change, dose, before, v, ka) - daily(change, dose, after, v, ka)
    later = daily(time, dose, after, v, ka) + carried * np.exp(-after / v * (time - 144))
    return np.where(time < 144, daily(time, dose, before, v, ka), later) / 0.9


def crossover(time, period, first, cl, v, ka, beta, occasion_cl, occasion_v, occasion_ka):
    def now(effects):
        return np.exp(np.where(period == 1, effects[0], effects[1]))

    is_test = period == first
    return oral(time, 30, cl * now(occasion_cl) * np.exp(beta * is_test), v * now(occasion_v), ka * now(occasion_ka))


def warfarin(time, cl, v, ka):
    return oral(time, 70, cl, v, ka)


def dose_response(dose, shape, e0, slope, emax, ed50, top, mid, hill):
    sigmoid = top * dose**hill / (mid**hill + dose**hill)
    return e0 + np.where(shape == 0, slope * dose, np.where(shape == 1, emax * dose / (ed50 + dose), sigmoid))


def emax_curve(dose, e0, emax, ed50):
    return e0 + emax * dose / (ed50 + dose)


def dose_for_effect(emax, ed50):
    return 0.2 * ed50 / (emax - 0.2)


def target_dose(shape, slope, emax, ed50, top, mid, hill):
    sigmoid = mid * (0.2 / (top - 0.2)) ** (1 / hill)
    return np.where(shape == 0, 0.2 / slope, np.where(shape == 1, dose_for_effect(emax, ed50), sigmoid))


def weibull(time, treated, rate, beta, shape=1):
    return -np.expm1(-((rate * time) ** shape) * np.exp(beta * treated))


def grades(dose, a1, a2, a3, emax, ed50):
    first, second, third = (special.expit(a - emax * dose / (ed50 + dose)) for a in (a1, a2, a3))
    return first, second - first, third - second, 1 - third


def _weights() -> dict:
    tables = {
        "model": model("bolus_by_weight", proportional_sd="prop", additive_sd=0.0015**0.5),
        "prior": nominal(
            tv_cl=3.8, tv_v=20, power_cl=0.75, power_v=1, om_cl=0.05**0.5, om_v=0.05**0.5, prop=0.015**0.5
        ),
        "random": lognormal("cl", "v"),
        "covariates": {"wt": {"distribution": "normal", "mean": 70, "sd": 10}},
        "design": {"points": 6, "subjects": 50, "factors": {"time": {"lower": 0, "upper": 24}}},
        "utility": FIRST_ORDER,
    }
    times = {
        "values": [0.25, 0.5, 1, 2, 3, *range(4, 25, 2)],
        "min_gap": 0.1,
        "point_bounds": [[0, 1], [0, 24], [0, 24]],
    }
    children = tables | {
        "covariates": {"wt": {"distribution": "lognormal", "median": 20, "log_sd": 0.4}},
        "design": {"points": 3, "subjects": 40, "factors": {"time": times}},
    }
    adult_errors = (3.256, 3.326, 29.500, 22.610, 10.514, 10.978, 5.034)
    child_errors = (12.261, 12.992, 12.452, 9.880, 12.315, 13.947, 11.027)
    return {
        "weights of adults": Trial(tables, {"time": [1, 2, 4, 6, 8, 24]}, 36.09730, adult_errors),
        "weights of children": Trial(children, {"time": [1, 4, 12]}, 36.54073, child_errors, best=36.84084),
    }


def _daily_doses() -> dict:
    typical = {"tv_v": 72.8, "tv_ka": 0.25, "tv_cl": 3.75}
    spreads = {"om_v": 0.3, "om_ka": 0.3, "om_cl": 0.25}
    times = {"lower": 0, "upper": 248, "shared": True, "point_bounds": 3 * [[0, 10]] + 2 * [[240, 248]]}
    arms = [{"dose": 20, "subjects": 20}, {"dose": 40, "subjects": 20}]
    tables = {
        "model": model("daily", proportional_sd="prop", additive_sd=5e-6**0.5),
        "prior": nominal(**typical, **spreads, prop=0.2),
        "random": lognormal("v", "ka", "cl"),
        "design": {"points": 5, "arms": arms, "factors": {"time": times}},
        "utility": FIRST_ORDER,
    }
    given = in_arms(*({"dose": arm["dose"], "time": [1, 2, 8, 240, 245]} for arm in arms))
    adults = [arm | {"child": 0, "time": [1, 8, 10, 240, 245]} for arm in arms]
    hours = {"values": [1, 2, 4, 6, 8, 10, 240, 244, 248], "min_gap": 1}
    cohorts = tables | {
        "model": model("daily", proportional_sd=0.2, additive_sd=5e-6**0.5),
        "prior": nominal(**typical, ped_cl=0.8, **spreads),
        "design": {"points": 4, "subjects": 6, "arms": [*adults, {"dose": 40, "child": 1}], "factors": {"time": hours}},
        "utility": FIRST_ORDER | {"test": {"parameter": "ped_cl", "null": 1}},
    }
    pooled = in_arms(*adults, {"dose": 40, "subjects": 6, "child": 1, "time": [1, 2, 6, 240]})
    to_sds = 2 * math.log(0.6 * 0.6 * 0.5)
    errors = (6.381388, 8.222819, 4.354761, 12.591940, 31.808871 / 2, 52.858399 / 2, 25.601551 / 2)
    occasions = tables | {
        "model": model("on_occasions", proportional_sd=0.2, additive_sd=5e-6**0.5),
        "prior": nominal(**typical, **spreads, gamma=0.3),
        "random": tables["random"] | {"kappa": {"distribution": "normal", "mean": [0, 0], "sd": "gamma"}},
    }
    return {
        "occasions": Trial(occasions, given, 27.34751, (8.817, 10.672, 6.225, 21.458, 31.442, 53.219, 39.710)),
        "held doses": Trial(tables, given, 34.0468, best=40.5277 - 5.2622),
        "held doses, whole hours": Trial(merged(tables, {"design.factors.time.step": 1}), best=40.3782 - 5.2622),
        "children after adults": Trial(cohorts, pooled, 34.96368 + to_sds, errors, 0.5101851, 35.13719 + to_sds),
    }


def _crossovers() -> dict:
    names = ("cl", "v", "ka")
    spreads = {f"om_{name}": 0.3 for name in names} | {f"gamma_{name}": 0.15 for name in names}
    occasions = {f"occasion_{x}": {"distribution": "normal", "mean": [0, 0], "sd": f"gamma_{x}"} for x in names}
    schedule = {"period": 4 * [1] + 4 * [2], "time": 2 * [0.5, 2, 6, 8]}
    tables = {
        "model": model("crossover", proportional_sd="prop", additive_sd=0.1),
        "prior": nominal(tv_cl=2, tv_v=3.5, tv_ka=1, beta=math.log(1.1), **spreads, prop=0.1),
        "random": lognormal(*names) | occasions,
        "design": {"subjects": 20, "arms": [{"first": first, **schedule} for first in (1, 2)]},
        "utility": FIRST_ORDER | {"test": {"parameter": "beta"}},
    }
    given = in_arms(*tables["design"]["arms"])
    equivalence = merged(tables, {"utility.test.equivalence": [-math.log(1.25), math.log(1.25)]})
    return {
        "crossover": Trial(tables, given, 66.07933, power=0.7222, best=66.07933),
        "crossover for equivalence": Trial(equivalence, given, 66.07933, power=0.9620),
    }


def _dose_finding() -> dict:
    """The criteria are for weights that add up to 1, so a subject has 300 times the variance of the mean of all."""
    parameters = nominal(e0=0, slope=0.4 / 150, emax=0.466667, ed50=25, top=0.414815, mid=50, hill=3)
    tables = {
        "model": model("dose_response", additive_sd=300**0.5),
        "prior": {"shape": {"distribution": "categorical", "values": [0, 1, 2]}} | parameters,
        "design": {"points": 1, "total_subjects": 300, "arms": [{"dose": dose} for dose in DOSES]},
        "utility": {"goal": "d_optimal"},
    }
    equal = in_arms(*({"dose": dose, "subjects": 50} for dose in DOSES))
    targeted = merged(tables, {"utility.quantity": "trial_studies:target_dose"})
    compound = merged(targeted, {"utility.standardised": True, "utility.quantity_weight": 0.5})
    tested = merged(tables, {"model.additive_sd": 1, "utility.test.contrasts": True})

    def at_least(subjects: int) -> dict:
        return merged(targeted, {"design.arms": [{"dose": dose, "min_subjects": subjects} for dose in DOSES]})

    one_model = {
        "model": model("emax_curve", additive_sd=1000**0.5),
        "prior": nominal(e0=0, emax=0.66667, ed50=25),
        "design": {"points": 1, "arms": 3, "total_subjects": 1000, "factors": {"dose": {"lower": 0, "upper": 150}}},
        "utility": {"goal": "d_optimal", "quantity": "trial_studies:dose_for_effect"},
    }
    return {
        "one model's target dose": Trial(one_model, best=-9.87303),  # of the weights of Dette and others (2008)
        "three models": Trial(tables, equal, -10.3459, best=-10.0756),
        "three models, standardised": Trial(
            merged(tables, {"utility.standardised": True}), equal, -2.357, best=-2.24902
        ),
        "target dose": Trial(targeted, equal, -12.4170, best=-12.1461),
        "target dose and parameters": Trial(compound, equal, -7.38702, best=-7.21649),
        "target dose, a tenth on each": Trial(at_least(30), best=-12.2404),
        "target dose, after 20 on each": Trial(at_least(20), best=-12.201),
        "multiple contrasts": Trial(tested, equal, power=(0.661 + 0.643 + 0.798) / 3),
    }


def _outcomes() -> dict:
    events = {
        "model": model("weibull", "time_to_event"),
        "prior": nominal(rate=0.1, beta=math.log(0.6)),
        "design": {"total_subjects": 200, "arms": [{"treated": x, "time": [12]} for x in (0, 1)]},
        "utility": {"goal": "power", "test": {"parameter": "beta"}},
    }
    halves = in_arms(*({"treated": x, "time": 12, "subjects": 100} for x in (0, 1)))
    shaped = events | {"prior": nominal(rate=0.1, shape=1.5, beta=math.log(0.6)), "utility": {"goal": "d_optimal"}}
    leaving = {"model.dropout": {"over": "time", "rate": 0.02}}
    graded = {
        "model": model("grades", "categorical"),
        "prior": nominal(a1=-1, a2=0, a3=1.5, emax=2, ed50=25),
        "design": {"points": 1, "total_subjects": 300, "arms": [{"dose": dose} for dose in DOSES]},
        "utility": {"goal": "d_optimal"},
    }
    equal = in_arms(*({"dose": dose, "subjects": 50} for dose in DOSES))
    grade_errors = (26.650, math.nan, 27.005 / 1.5, 41.503 / 2, 1806.6 / 25)

    def best_power(error: float, share: float) -> float:
        """From the standard error of equal arms, and the best share on control."""
        ratio = error * (2 * (share**2 + (1 - share) ** 2)) ** -0.5
        return float(special.ndtr(-math.log(0.6) / ratio - 1.959964))

    return {
        "events": Trial(events, halves, 0.79355, power=0.79355, best=best_power(0.183831, 0.46150)),
        "events with dropout": Trial(
            merged(events, leaving), halves, power=0.75297, best=best_power(0.193215, 0.46037)
        ),
        "Weibull": Trial(shaped, halves, 17.96806, (7.804, 11.8818 / 1.5, 17.9234 / 0.510826)),
        "Weibull with dropout": Trial(
            merged(shaped, leaving), halves, 17.64791, (8.305, 12.3287 / 1.5, 19.0673 / 0.510826)
        ),
        "grades": Trial(graded, equal, 8.63456, grade_errors, best=9.31101),
    }


def _warfarin() -> dict:
    tables = {
        "model": model("warfarin", proportional_sd="prop", additive_sd=0.5),
        "prior": nominal(tv_cl=0.15, tv_v=8, tv_ka=1, om_cl=0.07**0.5, om_v=0.02**0.5, om_ka=0.6**0.5, prop=0.1),
        "random": lognormal("cl", "v", "ka"),
        "design": {"points": 4, "subjects": 32, "factors": {"time": {"values": GRID, "min_gap": 0.1}}},
        "utility": FIRST_ORDER,
    }

    def leaving(rate: float) -> dict:
        return merged(tables, {"model.dropout": {"over": "time", "rate": rate}})

    def within(**keys: object) -> dict:
        return tables | {"design": {"points": 8, "factors": tables["design"]["factors"], **keys}}

    whole = {"time": GRID}
    variances = {"om_cl": 0.0640423, "om_v": 0.0118257, "om_ka": 0.803996, "prop": 0.0105953}
    fitted = {"tv_cl": 0.148828, "tv_v": 8.53898, "tv_ka": 0.913463} | {name: x**0.5 for name, x in variances.items()}
    second = merged(
        tables, {"model.additive_sd": 0, "prior": nominal(**fitted), "design": {"points": 3, "arms": [whole, {}]}}
    )
    anywhere = {"points": 3, "subjects": 32, "factors": {"time": {"lower": 0.01, "upper": 200}}}
    free = merged(tables | {"design": anywhere}, {"model.additive_sd": 0.001**0.5})
    to_sds = math.log(4**4 * 0.07 * 0.02 * 0.6 * 0.01)
    return {
        "three free times": Trial(free, {"time": [1, 4, 8]}, 39.51821 + to_sds, best=47.533 + to_sds),
        "dropout at 0.01": Trial(
            leaving(0.01), whole, 42.35812, (6.260, 3.221, 14.410, 19.169, 20.020, 13.486, 12.688), best=40.0836
        ),
        "dropout at 0.02": Trial(
            leaving(0.02), whole, 41.19938, (7.537, 3.378, 14.540, 24.033, 21.227, 13.570, 13.629), best=39.1994
        ),
        "a second cohort": Trial(second, best=56.64344 - 6.40602),
        "a budget": Trial(within(budget={"total": 600, "subject": 10, "point": 1}), whole, 43.9750, best=44.2112),
        "a budget for two arms": Trial(within(budget={"total": 600, "subject": 1, "point": 1}, arms=2), best=50.97943),
    }


TRIALS = _weights() | _daily_doses() | _crossovers() | _dose_finding() | _outcomes() | _warfarin()


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def study_text(name: str) -> str:
    return "".join(f"{key} = {as_toml(table)}\n" for key, table in TRIALS[name].tables.items())
