"""Every crossing of features gives a finite answer or a refusal, and `run` and `evaluate` agree on which.

One row is run by its id, as in `pytest tests/test_crossings.py -k poisson-arms`.
"""

import csv
import random
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from crossings import AXES, draft_of, id_of

from insh_mpi import InputError, evaluate, find_design

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES_A_KEY = r"^study: (model|prior|random|covariates|design|utility|search)\b"


def all_but(axis, *values):
    return set(AXES[axis]) - set(values)


MEANS = {"mean", "slow", "float32"}
SIMULATORS = {"likelihood", "simulator", "trajectory"}
PROCESSES = {"reactions", "destructive", "many_states"}
FISHER_GOALS = {"d_opt", "d_no_prior", "a_quantity", "a_interest", "e_opt", "d_compound", "power"}
NOMINAL = {"nominal", "part_nominal", "candidates"}
COVARIATES = {"covariate", "patients"}
RUNS = {"ensemble", "field"}
RANDOM = all_but("random", "alike")

# A row must be refused if it has one of the values given for each axis of an entry. Every other row must work.
INCOMPATIBLE = {
    "only measurements are censored": {
        "censoring": {"limit"},
        "family": all_but("family", "normal", "proportional", "lognormal", "two"),
    },
    "events need one list of times": {
        "family": {"events", "event_time"},
        "design": {"category", "mixture", "by_response"},
        "form": MEANS,
    },
    "a nominal value serves only Fisher goals": {
        "prior": NOMINAL,
        "goal": all_but("goal", *FISHER_GOALS),
    },
    "Fisher goals need a continuous parameter": {"prior": {"discrete"}, "goal": FISHER_GOALS | {"tested"}},
    "first_order needs a continuous parameter": {"prior": {"discrete"}, "random": {"fo_random", "fo_classes"}},
    "earlier subjects must be fitted elsewhere": {"random": RANDOM, "earlier": {"data"}},
    "a simulator has no Fisher information": {"form": SIMULATORS, "goal": FISHER_GOALS | {"tested"}},
    "a simulator draws its own subjects": {"form": SIMULATORS, "random": RANDOM},
    "a simulator censors its own data": {"form": SIMULATORS, "censoring": {"limit"}},
    "a simulator returns one block": {"form": SIMULATORS, "design": {"by_response"}},
    "earlier data need a likelihood": {"form": {"simulator", "trajectory"}, "earlier": {"data"}},
    "a trajectory has one arm and one factor": {
        "form": {"trajectory"},
        "design": {"arms", "total", "category", "mixture", "held", "budget"},
    },
    "reactions take no family": {"form": PROCESSES, "family": all_but("family", "normal")},
    "reactions are not censored": {"form": PROCESSES, "censoring": {"limit"}},
    "reactions draw their own subjects": {"form": PROCESSES, "random": RANDOM},
    "reactions are observed whole": {"form": PROCESSES, "design": {"by_response"}},
    "a followed run has one setting": {"form": {"reactions", "many_states"}, "design": {"category", "mixture"}},
    "simulated reactions have no Fisher information": {"form": {"many_states"}, "goal": FISHER_GOALS | {"tested"}},
    "simulated reactions have no likelihood": {"form": {"many_states"}, "earlier": {"data"}},
    "earlier runs need distributions": {"form": PROCESSES, "earlier": {"data"}, "prior": NOMINAL},
    "earlier runs need a prior": {"form": PROCESSES, "earlier": {"data"}, "goal": {"d_no_prior", "power", "tested"}},
    "event times need a quick model": {"family": {"event_time"}, "form": {"slow"}},
    "event times are fitted elsewhere": {"family": {"event_time"}, "form": MEANS, "earlier": {"data"}},
    "covariates and dropout need a mean": {
        "recorded": all_but("recorded", "complete"),
        "form": all_but("form", *MEANS),
    },
    "covariates serve Fisher goals": {"recorded": COVARIATES, "goal": all_but("goal", *FISHER_GOALS)},
    "dropout between points serves Fisher goals": {
        "recorded": {"dropout"},
        "family": all_but("family", "event_time"),
        "goal": all_but("goal", *FISHER_GOALS),
    },
    "earlier data have no covariates": {"recorded": COVARIATES, "earlier": {"data"}},
    "a stand-in has covariates only in a population": {"recorded": COVARIATES, "form": {"slow"}, "random": {"alike"}},
    "an earlier matrix serves Fisher goals": {"earlier": {"matrix"}, "goal": all_but("goal", *FISHER_GOALS)},
    "an earlier matrix is of one model": {"earlier": {"matrix"}, "prior": {"candidates"}, "form": {"mean", "float32"}},
    "an earlier matrix is of one flat model": {
        "earlier": {"matrix"},
        "prior": {"indicator"},
        "goal": {"d_no_prior", "power"},
        "form": {"mean", "float32"},
    },
    "correlated noise is normal": {"censoring": {"ar_noise"}, "family": all_but("family", "normal", "lognormal")},
    "correlated noise needs a mean or runs": {"censoring": {"ar_noise"}, "form": all_but("form", *MEANS, *RUNS)},
    "correlated noise has one response": {"censoring": {"ar_noise"}, "design": {"by_response"}},
    "correlated noise has subjects alike": {"censoring": {"ar_noise"}, "random": RANDOM},
    "correlated noise has no earlier data": {"censoring": {"ar_noise"}, "earlier": {"data"}},
    "correlated noise has no dropout": {"censoring": {"ar_noise"}, "recorded": {"dropout"}},
    "runs have one response": {"form": RUNS, "design": {"by_response"}},
    "runs are not censored": {"form": RUNS, "censoring": {"limit"}},
    "runs serve gains and variances": {"form": RUNS, "goal": FISHER_GOALS - {"a_quantity", "a_interest"} | {"tested"}},
    "stored runs are the prior": {
        "form": {"ensemble"},
        "prior": all_but("prior", "distributions", "draws", "resampled"),
    },
    "stored runs have no quantity": {"form": {"ensemble"}, "goal": {"loss_quantity", "a_quantity"}},
    "a field stands beside distributions": {"form": {"field"}, "prior": NOMINAL | {"draws", "resampled"}},
    **{
        f"runs take no {axis}": {"form": RUNS, axis: set(list(AXES[axis])[1:])}
        for axis in ("family", "random", "earlier")
    },
    **{
        f"a utility function takes no {axis}": {"form": {"function"}, axis: set(list(AXES[axis])[1:])}
        for axis in ("family", "prior", "goal", "random", "censoring", "earlier")
    },
}


def breaks(row, rule):
    return all(row.get(axis) in values for axis, values in rule.items())


def pairs_in(row):
    return set(combinations(sorted(row.items()), 2))


def all_pairs():
    values = sorted((axis, value) for axis in AXES for value in AXES[axis])
    return [(first, second) for first, second in combinations(values, 2) if first[0] != second[0]]


def choices(row, axis, rules):
    """The values of an axis that break no rule, beside those of a partial row."""
    barred = set()
    for rule in rules:
        if axis in rule and all(row.get(other) in rule[other] for other in rule if other != axis):
            barred |= rule[axis]
    return [value for value in AXES[axis] if value not in barred]


def completed(row, rules, uncovered, rng):
    """A whole row that breaks no rule, chosen greedily for its uncovered pairs. None if there is none."""
    if any(breaks(row, rule) for rule in rules):
        return None
    left = {axis: choices(row, axis, rules) for axis in AXES if axis not in row}
    if not left:
        return row
    # The narrowest axis comes first, so that a dead end shows at once.
    axis = min(left, key=lambda name: len(left[name]) / len(AXES[name]))

    def merit(value):
        gain = sum(tuple(sorted([(axis, value), item])) in uncovered for item in row.items())
        return gain + rng.random()

    for value in sorted(left[axis], key=merit, reverse=True):
        if whole := completed(row | {axis: value}, rules, uncovered, rng):
            return whole
    return None


def covering(uncovered, rules, rng):
    """Rows that break no rule, for as many of the pairs as can be had. Those are taken out of `uncovered`."""
    rows = []
    for pair in sorted(sorted(uncovered), key=lambda pair: -len(AXES[pair[0][0]]) * len(AXES[pair[1][0]])):
        if pair in uncovered and (row := completed(dict(pair), rules, uncovered, rng)):
            rows.append(row)
            uncovered -= pairs_in(row)
    return rows


def breaking_only(rule, uncovered, rng):
    """Another fault in the same row would hide that this one is let through."""
    others = [other for other in INCOMPATIBLE.values() if other is not rule]
    starts = (dict(zip(rule, values, strict=True)) for values in product(*map(sorted, rule.values())))
    return next(filter(None, (completed(start, others, uncovered, rng) for start in starts)))


def covering_array(seed):
    """The rows that must work, and those that must be refused."""
    rng = random.Random(seed)
    uncovered = set(all_pairs())
    working = covering(uncovered, list(INCOMPATIBLE.values()), rng)
    refused = [breaking_only(rule, uncovered, rng) for rule in INCOMPATIBLE.values()]
    uncovered -= set().union(*map(pairs_in, refused))
    refused += covering(uncovered, [], rng)
    return working, refused


WORKING, REFUSED = covering_array(seed=1)


def write_design(columns, path):
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))


@pytest.mark.costly(usually=4)
@pytest.mark.parametrize("row", WORKING, ids=id_of)
@pytest.mark.usefixtures("sketched_figures")
def test_a_crossing_gives_a_finite_answer(row):
    draft = draft_of(row)
    study = draft.study()
    history = Path("run.nc")
    example = Path("example.csv")
    write_design(draft.example, example)

    estimate = evaluate(study, example, repeats=2)
    # One event's time tells next to nothing of a random effect's spread, and a few simulated subjects may show that.
    is_hopeless = row["family"] == "event_time" and any("cannot estimate spread" in x for x in estimate.warnings)
    assert is_hopeless or np.isfinite([estimate.utility, estimate.standard_error]).all(), estimate.warnings

    result = find_design(study, seed=1, out=history)
    assert result.finished
    assert np.isfinite([result.utility, result.standard_error]).all(), result.notes

    command = AXES["command"][row["command"]]
    numbers = command(study, history, example)
    assert np.isfinite(numbers).all()


@pytest.mark.parametrize("row", REFUSED, ids=id_of)
def test_an_incompatible_crossing_is_refused(row):
    draft = draft_of(row)
    with pytest.raises(InputError, match=NAMES_A_KEY):
        evaluate(draft.study(), draft.example, repeats=2)
    with pytest.raises(InputError, match=NAMES_A_KEY):
        find_design(draft.study(), seed=1)


def test_every_pair_is_covered():
    assert set().union(*map(pairs_in, WORKING + REFUSED)) == set(all_pairs())


def test_every_pair_that_can_work_is_in_a_row_that_must():
    # By brute force over all rows, so as not to rest on the search that made the array.
    def rules_on(axis, value):
        return tuple(value in rule.get(axis, ()) for rule in INCOMPATIBLE.values())

    # One value stands for all those that the same rules name.
    kept = {axis: {rules_on(axis, value): value for value in values} for axis, values in AXES.items()}
    places = {axis: [list(kept[axis]).index(rules_on(axis, value)) for value in AXES[axis]] for axis in AXES}
    works = np.ones([len(values) for values in kept.values()], bool)
    for rule in INCOMPATIBLE.values():
        works[np.ix_(*([x in rule.get(axis, [x]) for x in kept[axis].values()] for axis in AXES))] = False
    for (i, first), (j, second) in combinations(enumerate(AXES), 2):
        others = tuple(set(range(len(AXES))) - {i, j})
        possible = works.any(axis=others)[np.ix_(places[first], places[second])].ravel()
        pairs = product(AXES[first], AXES[second])
        expected = {pair for pair, can_work in zip(pairs, possible, strict=True) if can_work}
        assert {(row[first], row[second]) for row in WORKING} == expected


def test_each_incompatibility_has_a_row_of_its_own():
    def faults(row):
        return [name for name, rule in INCOMPATIBLE.items() if breaks(row, rule)]

    assert not any(map(faults, WORKING))
    assert all(map(faults, REFUSED))
    for name, rule in INCOMPATIBLE.items():
        assert all(values <= set(AXES[axis]) for axis, values in rule.items()), name
        assert [name] in map(faults, REFUSED)
