"""The features that a study can have, as axes, and a small study for any one value of each.

A new feature is one more entry of AXES. If the documents say that it cannot go with another, add that to
INCOMPATIBLE in test_crossings.py. The values' names make up the tests' ids, so no two may be the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support import checked, lognormal

from insh_mpi import InputError, Study, find_size, report

SEARCH = {"effort": 0.1, "generations": 4, "finalists": 2, "final_repeats": 2}
SAMPLES = {"samples": 64, "inner_samples": 64}
POPULATION_SAMPLES = {"samples": 16, "inner_samples": 32}  # 64 whole trials would be their usual number
TIMES = [0.5, 1.5, 3.0, 6.0]  # as many as the most parameters: start, rate, noise and spread
TIME = {"lower": 0.5, "upper": 8}
SD, LOG_SD, TRIALS, DISPERSION, POPULATION, LIMIT = 0.7, 0.2, 6, 5, 12, 1.5


def mean_through(link):
    # Whatever a study lacks keeps a default that has no effect. With **keywords, spreads would be arguments too.
    def mean(time, start, rate, shape=0, own=1, kind=0, dose=1, form="pill", a=0, b=0, age=1):
        speed = rate * own * (1 - 0.4 * kind) / age
        height = start * dose * (1 + 0.3 * (form == "syrup")) * (1 + a * b)
        signal = height * np.where(shape == 0, np.exp(-speed * time), 1 / (1 + speed * time))
        return link(signal)

    return mean


# Families. Each is also written out by hand, for the simulators and the earlier data.


def level(value):
    return value


def chance(value):
    return value / (value + 3)


def chance_so_far(value):
    return 3 / (value + 3)


def three_grades(value):
    high = chance(value)
    return (1 - high) ** 2, 2 * high * (1 - high), high**2


def draw_grade(rng, mean, noise):
    return rng.binomial(2, np.sqrt(mean[2]))


def log_grade(data, mean, noise):
    return special.xlogy(data, np.sqrt(mean[2])) + special.xlogy(2 - data, np.sqrt(mean[0]))


def level_and_count(value):
    return value, 1 + value / 2


def draw_normal(rng, mean, noise):
    return rng.normal(mean, SD)


def log_normal(data, mean, noise):
    return -0.5 * ((data - mean) / SD) ** 2


def draw_proportional(rng, mean, noise):
    return rng.normal(mean, noise * mean)


def log_proportional(data, mean, noise):
    return -0.5 * ((data / mean - 1) / noise) ** 2 - np.log(noise * mean)


def draw_lognormal(rng, mean, noise):
    return rng.lognormal(np.log(mean), LOG_SD)


def log_lognormal(data, mean, noise):
    return -0.5 * (np.log(data / mean) / LOG_SD) ** 2


def draw_bernoulli(rng, mean, noise):
    return rng.binomial(1, mean)


def log_bernoulli(data, mean, noise):
    return special.xlogy(data, mean) + special.xlogy(1 - data, 1 - mean)


def draw_binomial(rng, mean, noise):
    return rng.binomial(TRIALS, mean)


def log_binomial(data, mean, noise):
    return special.xlogy(data, mean) + special.xlogy(TRIALS - data, 1 - mean)


def draw_poisson(rng, mean, noise):
    return rng.poisson(mean)


def log_poisson(data, mean, noise):
    return special.xlogy(data, mean) - mean


def draw_negative_binomial(rng, mean, noise):
    return rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean))


def log_negative_binomial(data, mean, noise):
    return special.xlogy(data, mean) - (data + DISPERSION) * np.log(DISPERSION + mean)


def interval_chances(mean):
    so_far = np.maximum.accumulate(mean, axis=-1)  # a second factor could make it fall
    return np.diff(so_far, prepend=0, append=1)


def draw_events(rng, mean, noise):
    counts = rng.multinomial(POPULATION, interval_chances(mean))
    return counts.cumsum(axis=-1)[..., :-1]


def log_events(data, mean, noise):
    counts = np.diff(data, prepend=0, append=POPULATION)
    return special.xlogy(counts, interval_chances(mean))


def draw_both(rng, mean, noise):
    return draw_normal(rng, mean[0], noise), draw_poisson(rng, mean[1], noise)


def log_both(data, mean, noise):
    return log_normal(data[..., 0, :], mean[0], noise) + log_poisson(data[..., 1, :], mean[1], noise)


@dataclass
class Draft:
    """A study's tables while the axes fill them in, and what later axes need to know of earlier ones."""

    model: dict = field(default_factory=dict)
    prior: dict = field(default_factory=dict)
    random: dict = field(default_factory=dict)
    covariates: dict = field(default_factory=dict)
    design: dict = field(default_factory=lambda: {"points": len(TIMES), "factors": {"time": TIME}})
    utility: dict = field(default_factory=dict)
    typical: dict = field(default_factory=lambda: {"start": 10.0, "rate": 0.4})  # of each estimated parameter
    example: dict = field(default_factory=lambda: {"time": TIMES})  # an allowed design, by column
    link: Callable = level  # from the signal to the mean
    draw: Callable = draw_normal
    log_density: Callable = log_normal

    def study(self):
        tables = {"model": self.model, "prior": self.prior, "random": self.random, "covariates": self.covariates}
        given = {name: table for name, table in tables.items() if table}
        samples = POPULATION_SAMPLES if self.random else SAMPLES
        design = {key: x for key, x in self.design.items() if key != "factors" or "candidates" not in self.design}
        return Study(**given, design=design, utility=self.utility | samples, search=SEARCH)


def nothing(*_):
    pass


def family(name, link, draw, log_density, typical=None, **keys):
    def apply(draft):
        draft.model |= {"family": name, **keys}
        draft.typical |= typical or {}
        draft.link = link
        draft.draw = draw
        draft.log_density = log_density

    return apply


# Designs.


def design(factors=None, example=None, **keys):
    def apply(draft):
        draft.design |= keys
        draft.design["factors"] |= factors or {}
        draft.example |= example or {}

    return apply


def is_short(time):
    return time.sum() < 16


def is_not_at_night(time):
    return (time <= 3) | (time >= 6)


def in_halves(first, second):
    return [first] * len(TIMES) + [second] * len(TIMES)


TWO_ARMS = {"arm": in_halves(1, 2), "time": TIMES * 2}
SHARE = {"lower": 0, "upper": 1}


def points_by_response(draft):
    draft.design["points"] = {"first": len(TIMES), "second": len(TIMES)}
    draft.example = {"measured": in_halves("first", "second"), "time": TIMES * 2}
    if draft.link is level_and_count:
        return
    # A family of one response is measured twice over, so that every family meets this design.
    one_link = draft.link
    one_draw = draft.draw

    def two_links(value):
        return one_link(value), one_link(value / 2)

    def two_draws(rng, mean, noise):
        return tuple(one_draw(rng, part, noise) for part in mean)

    draft.link = two_links
    draft.draw = two_draws


# Random effects.


def random_effects(classes=False, **utility):
    def apply(draft):
        draft.typical["spread"] = 0.3
        draft.random["own"] = lognormal(1, "spread")
        if classes:
            draft.random["kind"] = {"distribution": "categorical", "values": [0, 1], "probabilities": [0.7, 0.3]}
        draft.utility |= utility

    return apply


# Priors.


def distributions(draft):
    draft.prior |= {name: lognormal(value, 0.25) for name, value in draft.typical.items()}


def correlated(draft):
    distributions(draft)
    draft.prior["correlations"] = [["start", "rate", 0.5]]


def nominal(draft):
    draft.prior |= {name: {"nominal": value} for name, value in draft.typical.items()}


def part_nominal(draft):
    distributions(draft)
    draft.prior["rate"] = {"nominal": draft.typical["rate"]}


def with_indicator(draft):
    distributions(draft)
    draft.prior["shape"] = {"distribution": "categorical", "values": [0, 1]}


def candidates(draft):
    nominal(draft)
    draft.prior["shape"] = {"distribution": "categorical", "values": [0, 1], "probabilities": [0.7, 0.3]}


def discrete(draft):
    for name, value in draft.typical.items():
        draft.prior[name] = {"distribution": "categorical", "values": [0.7 * value, value, 1.4 * value]}


def rows_of_draws(draft):
    rng = np.random.default_rng(1)
    draft.prior["draws"] = {name: value * rng.lognormal(0, 0.25, 400) for name, value in draft.typical.items()}


def resampled_draws(draft):
    rows_of_draws(draft)
    picks = np.random.default_rng(1).integers(100, size=400)
    draft.prior["draws"] = {name: values[picks] for name, values in draft.prior["draws"].items()}


# Goals, censoring and earlier data.


def goal(**keys):
    def apply(draft):
        draft.utility |= keys

    return apply


def area(start, rate):
    return start / rate


def censored(draft):
    draft.model["lower_limit"] = [LIMIT, False] if draft.link is level_and_count else LIMIT


def correlated_noise(draft):
    draft.model["correlation"] = {"kernel": "matern32", "over": "time", "length": 1, "nugget_sd": 0.1}


def earlier_data(draft):
    """One subject's results, at the typical parameters."""
    factors = {name: np.array(draft.example[name][: len(TIMES)]) for name in draft.design["factors"]}
    mean = mean_through(draft.link)(**factors, start=draft.typical["start"], rate=draft.typical["rate"])
    seen = draft.draw(np.random.default_rng(2), mean, draft.typical.get("noise"))
    if "measured" in draft.example:
        names = draft.design["points"]
    elif isinstance(seen, tuple):
        names = ["response_1", "response_2"]
    else:
        names = ["response"]
    draft.prior["data"] = factors | dict(zip(names, np.atleast_2d(seen), strict=True))


def earlier_matrix(draft):
    draft.prior["information"] = {"parameters": ["start", "rate"], "matrix": [[1, 0.5], [0.5, 100]]}


def covariate(entries):
    def apply(draft):
        draft.covariates |= entries

    return apply


def dropout(draft):
    draft.model["dropout"] = {"over": "time", "rate": 0.05}


# Forms of the model. Their functions use only other functions and numbers, so that a history can keep them.


def mean_model(**keys):
    def apply(draft):
        draft.model |= {"mean": mean_through(draft.link), **keys}

    return apply


def in_float32(draft):
    exact = draft.link

    def rounded(value):
        return exact(value.astype(np.float32))

    draft.model["mean"] = mean_through(rounded)


def simulator(likelihood=False, **keys):
    def apply(draft):
        mean = mean_through(draft.link)
        draw = draft.draw
        log_density = draft.log_density

        def simulate(time, start, rate, rng, noise=None, **others):
            return draw(rng, mean(time, start, rate, **others), noise)

        def log_likelihood(data, time, start, rate, noise=None, **others):
            return log_density(data, mean(time, start, rate, **others), noise)

        # The functions stand for the family, but not for censoring.
        draft.model = {
            key: value for key, value in draft.model.items() if key in ("lower_limit", "dropout", "correlation")
        }
        draft.model |= {"simulate": simulate, **keys}
        if likelihood:
            draft.model["log_likelihood"] = log_likelihood

    return apply


def trajectory(draft):
    simulator(trajectory=True)(draft)
    factors = draft.design["factors"]
    factors["time"] = factors["time"] | {"step": 0.5}  # it needs a list of times


def decay_rates(X, rate, shape=0, form="pill"):
    return rate * X * (1 + shape) * (1 + 0.3 * (form == "syrup"))


def with_counters(X, rate, shape=0, form="pill"):
    return decay_rates(X, rate, shape, form), 3, 3, 3


def binomial_start(start, dose=1, a=0, b=0):
    p = chance(start * dose * (1 + a * b))
    return [(special.comb(5, k) * p**k * (1 - p) ** (5 - k), {"X": k}) for k in range(6)]


def start_with_counters(start, dose=1, a=0, b=0):
    return [(p, counts | dict.fromkeys("ABC", 0)) for p, counts in binomial_start(start, dose, a, b)]


def reactions(**keys):
    def apply(draft):
        """They replace the plainest family. Any other is left in, to be refused."""
        if draft.model == {"family": "normal", "additive_sd": SD}:
            draft.model = {}
        draft.model |= {"reactions": ["X ->"], "rates": decay_rates, "initial": binomial_start, "observe": "X"} | keys
        if "response" in draft.prior.get("data", {}):
            draft.prior["data"]["response"] = [3, 2, 1, 0]

    return apply


def on_a_grid(draft):
    """Its points, by column."""
    factors = draft.design["factors"]
    if "candidates" in draft.design:
        return draft.design["candidates"]
    levels = {}
    for name, entry in factors.items():
        if "values" not in entry:
            factors[name] = entry = entry | {"step": 0.25 if name in "ab" else 0.5}
        levels[name] = entry.get("values") or np.arange(entry["lower"], entry["upper"] + 0.1, entry["step"])
    return {name: x.ravel() for name, x in zip(levels, np.meshgrid(*levels.values(), indexing="ij"), strict=True)}


def ensemble(draft):
    """It replaces the plainest prior. Any other is left in, to be refused unless it is draws."""
    if draft.prior == {name: lognormal(value, 0.25) for name, value in draft.typical.items()}:
        draft.prior = {}
        rows_of_draws(draft)
    runs = np.random.default_rng(3).lognormal(0, 1, (2, 400, 1)) * [[[10]], [[0.4]]]
    np.save("runs.npy", mean_through(level)(**on_a_grid(draft), start=runs[0], rate=runs[1]))
    draft.model["ensemble"] = "runs.npy"  # a history keeps no large array from Python


def with_a_field(draft):
    mean = mean_through(draft.link)

    def with_ripples(time, start, rate, field, **others):
        return mean(time, start + field[0] * np.sin(time), rate, **others)

    on_a_grid(draft)
    draft.model["mean"] = with_ripples
    draft.prior["field"] = {"distribution": "normal", "mean": 0, "covariance": np.eye(101)}


def spread_of_times(time, rng):
    return 1 + np.std(time) + rng.normal(0, 0.01)


def own_utility(draft):
    """It replaces the plainest model and prior. Any other is left in, to be refused."""
    draft.utility["function"] = spread_of_times
    if draft.model == {"family": "normal", "additive_sd": SD}:
        draft.model = {}
    if draft.prior == {name: lognormal(value, 0.25) for name, value in draft.typical.items()}:
        draft.prior = {}


# Commands. Each takes the study, its finished history and a design file, and returns the numbers that must be finite.


def no_command(study, history, other):
    return []


def windows(study, history, other):
    found = report.windows(history)
    return [*found.efficiencies, *found.lower.ravel(), *found.upper.ravel()]


def compare(study, history, other):
    entries = report.compare(history, other).entries
    return [value for entry in entries for value in (entry.utility, entry.standard_error, entry.efficiency)]


def write_report(study, history, other):
    page = report.write_report(history, out=Path(history).with_name("report"))
    assert page.stat().st_size
    return []


def size(study, history, other):
    design = study._recipe.tables["design"]
    if "budget" in design:
        with pytest.raises(InputError, match="chooses the size itself"):
            find_size(study, points=[2, 3])
        return []
    model = study._recipe.tables.get("model", {})
    has_bounds = "point_bounds" in design.get("factors", {}).get("time", {})
    is_simulated = "simulate" in model or "reactions" in model
    keeps_points = is_simulated and isinstance(design.get("arms"), list)  # its arms need equally many
    varied = "subjects" if keeps_points or has_bounds else "points"
    if varied == "subjects" and "trajectory" in model:
        with pytest.raises(InputError, match="needs a design without arms"):
            find_size(study, subjects=[2, 3])
        return []
    target = -1e-9 if checked(study).goal.is_a_loss else 1
    sizes = find_size(study, **{varied: [len(TIMES), len(TIMES) + 1]}, utility=target)
    return [value for result in sizes.results.values() for value in (result.utility, result.standard_error)]


# The axes are applied in this order. The first value of each is the plainest, and ids leave it out.
AXES = {
    "family": {
        "normal": family("normal", level, draw_normal, log_normal, additive_sd=SD),
        "proportional": family(
            "normal", level, draw_proportional, log_proportional, {"noise": 0.15}, proportional_sd="noise"
        ),
        "lognormal": family("lognormal", level, draw_lognormal, log_lognormal, log_sd=LOG_SD),
        "bernoulli": family("bernoulli", chance, draw_bernoulli, log_bernoulli),
        "binomial": family("binomial", chance, draw_binomial, log_binomial, trials=TRIALS),
        "poisson": family("poisson", level, draw_poisson, log_poisson),
        "negbin": family(
            "negative_binomial", level, draw_negative_binomial, log_negative_binomial, dispersion=DISPERSION
        ),
        "events": family("event_counts", chance_so_far, draw_events, log_events, population=POPULATION),
        "grades": family("categorical", three_grades, draw_grade, log_grade),
        "event_time": family("time_to_event", chance_so_far, draw_events, log_events),
        "two": family(["normal", "poisson"], level_and_count, draw_both, log_both, additive_sd=SD),
    },
    "design": {
        "plain": nothing,
        "gap": design({"time": TIME | {"min_gap": 0.5}}, fixed=TIMES[:1]),
        "stepped": design({"time": TIME | {"step": 0.5}}),
        "arms": design(
            {"dose": {"lower": 0.5, "upper": 2, "per": "arm"}},
            TWO_ARMS | {"dose": in_halves(1.0, 2.0)},
            arms=2,
            subjects=3,
        ),
        "total": design(example=TWO_ARMS | {"subjects": in_halves(2, 3)}, arms=2, total_subjects=5),
        "category": design({"form": {"values": ["pill", "syrup"]}}, {"form": ["pill", "syrup"] * 2}),
        "mixture": design(
            {"a": SHARE, "b": SHARE}, {"a": [0.5, 0.25, 1, 0.75], "b": [0.5, 0.75, 0, 0.25]}, mixture=["a", "b"]
        ),
        "rule": design(feasible=is_short),
        "point_rule": design(feasible=is_not_at_night),
        "by_response": points_by_response,
        "held": design(
            {"dose": {"lower": 0.5, "upper": 2}},
            TWO_ARMS | {"dose": in_halves(1.0, 2.0), "subjects": in_halves(2, 3)},
            arms=[{"dose": 1, "time": TIMES, "subjects": 2}, {"dose": 2}],
            subjects=3,
        ),
        "bounds": design({"time": TIME | {"point_bounds": [[0.5, 1], [1, 8], [2, 4], [5, 8]]}}),
        "budget": design(budget={"total": 15, "subject": 1, "point": 1}),
        "listed": design(candidates={"time": np.array([8, *TIMES, 1, 4.5, 2])}, distinct=True),
    },
    "random": {
        "alike": nothing,
        "random": random_effects(),
        "classes": random_effects(classes=True),
        "fo_random": random_effects(estimator="first_order"),
        "fo_classes": random_effects(classes=True, estimator="first_order"),
    },
    "prior": {
        "distributions": distributions,
        "correlated": correlated,
        "nominal": nominal,
        "part_nominal": part_nominal,
        "indicator": with_indicator,
        "candidates": candidates,
        "discrete": discrete,
        "draws": rows_of_draws,
        "resampled": resampled_draws,
    },
    "goal": {
        "info": nothing,
        "info_interest": goal(interest=["rate"]),
        "loss": goal(goal="squared_error"),
        "loss_quantity": goal(goal="squared_error", quantity=area),
        "d_opt": goal(goal="d_optimal"),
        "d_no_prior": goal(goal="d_optimal", prior_information=False),
        "a_quantity": goal(goal="a_optimal", quantity=area),
        "a_interest": goal(goal="a_optimal", interest=["rate"]),
        "e_opt": goal(goal="e_optimal"),
        "d_compound": goal(goal="d_optimal", quantity=area, quantity_weight=0.5, standardised=True),
        "power": goal(goal="power", test={"parameter": "rate", "null": 0.1}),
        "tested": goal(test={"parameter": "start", "equivalence": [2, 20]}),
    },
    "censoring": {"uncensored": nothing, "limit": censored, "ar_noise": correlated_noise},
    "earlier": {"first_batch": nothing, "data": earlier_data, "matrix": earlier_matrix},
    "recorded": {
        "complete": nothing,
        "covariate": covariate({"age": lognormal(1, 0.3)}),
        "patients": covariate({"draws": {"age": [0.7, 0.9, 1.0, 1.2, 1.6]}}),
        "dropout": dropout,
    },
    "form": {
        "mean": mean_model(),
        "slow": mean_model(vectorized=False),
        "float32": in_float32,
        "likelihood": simulator(likelihood=True),
        "simulator": simulator(),
        "trajectory": trajectory,
        "function": own_utility,
        "ensemble": ensemble,
        "field": with_a_field,
        "reactions": reactions(),
        "destructive": reactions(destructive=True, detection=0.8),
        "many_states": reactions(
            reactions=["X ->", "-> A", "-> B", "-> C"], rates=with_counters, initial=start_with_counters
        ),
    },
    "command": {"run": no_command, "windows": windows, "compare": compare, "report": write_report, "size": size},
}


def draft_of(row):
    """A row names one value of each axis."""
    draft = Draft()
    for axis, values in AXES.items():
        if axis != "command":
            values[row[axis]](draft)
    return draft


def id_of(row):
    unusual = [row[axis] for axis, values in AXES.items() if row[axis] != next(iter(values))]
    return "-".join(unusual) or "plainest"
