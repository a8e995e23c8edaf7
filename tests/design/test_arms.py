"""Arms, subjects, responses with points of their own, named categories and mixtures."""

import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import checked, contents, insh, lognormal, normal

from insh_mpi import InputError, Study, evaluate, find_design, read_result, report
from insh_mpi.design.reading import design_from_values
from insh_mpi.design.shares import in_whole_numbers, with_sum
from insh_mpi.search.lattice import Lattice

SHARE = {"lower": 0, "upper": 1}
SLOPES = {"none": 0.0, "oats": 1.0, "=rye": -0.5}


def trend(time, dose, a, b, c):
    if np.ptp(dose):
        raise ValueError("the model gets one arm at a time")
    return a + b * time + c * dose * time


def trial(utility=None, factors=None, model=None, **design):
    factors = {"time": {"lower": 0, "upper": 2}, "dose": SHARE | {"per": "arm"}} | (factors or {})
    return Study(
        model=model or {"mean": trend, "family": "normal", "additive_sd": 2},
        prior=dict.fromkeys("abc", normal(1, 1)),
        design={"points": 2, "factors": factors} | design,
        utility=utility,
    )


def gain(rows, weights=1, noise=2):
    rows = np.array(rows, float)
    return 0.5 * np.linalg.slogdet(np.eye(rows.shape[1]) + (rows.T * weights) @ rows / noise**2)[1]


def trend_gain(design):
    time, dose = np.array(design["time"]), np.array(design["dose"])
    return gain(np.column_stack([np.ones(len(time)), time, dose * time]), np.array(design["subjects"]))


DESIGN = {"arm": [1, 1, 2, 2], "subjects": [3, 3, 5000, 5000], "time": [0, 1, 0.5, 2], "dose": [0.2, 0.2, 1, 1]}


@pytest.mark.usefixtures("values_only")
def test_subjects_weigh_their_arm_and_the_order_of_arms_is_nothing():
    study, found = trial(arms=2), evaluate(trial(arms=2), DESIGN, repeats=4)
    assert found.utility == pytest.approx(trend_gain(DESIGN), abs=0.01)
    swapped = {name: values[::-1] for name, values in DESIGN.items()} | {"arm": [4, 4, 9, 9]}
    assert evaluate(study, swapped, repeats=4).utility == found.utility


def random_design_table(rng):
    arms = int(rng.integers(1, 4))
    time = {"lower": 0, "upper": 2, "shared": rng.random() < 0.5, "min_gap": rng.choice([0, 0.3])}
    factors = {"time": time | ({"step": 0.1} if rng.random() < 0.3 else {})}
    factors["dose"] = SHARE | {"per": "arm", "shared": rng.random() < 0.2}
    factors["diet"] = {"values": list(SLOPES), "per": rng.choice(["point", "arm"]).item()}
    design = {"arms": arms, "points": 3 if rng.random() < 0.6 else {"pk": 3, "pd": 2}}
    design |= [{"subjects": 4}, {"subjects": rng.integers(1, 4, arms).tolist()}, {"total_subjects": 11}][
        rng.integers(3)
    ]
    if rng.random() < 0.5:
        factors |= {name: {"lower": 0.1, "upper": 0.7, "per": "arm"} for name in "pqr"}
        design["mixture"] = list("pqr")
    if rng.random() < 0.5:
        design["fixed"] = [{"time": 1} | ({"diet": "oats"} if factors["diet"]["per"] == "point" else {})]
    if rng.random() < 0.3:
        design["feasible"] = early
    return design | {
        "factors": {
            name: {k: v.item() if isinstance(v, np.generic) else v for k, v in x.items()} for name, x in factors.items()
        }
    }


def early(time):
    return time.min() < 0.9


def one_response(time, dose, diet, a, b, c):
    return trend(time, dose, a, b, c) + b * np.array([SLOPES[name] for name in diet])


def two_responses(time, dose, diet, a, b, c):
    return one_response(time, dose, diet, a, b, c), c * np.exp(-time)


def assert_allowed(columns, table):
    """By the table's own words, without the package."""
    arms = [
        {name: values[columns["arm"] == arm] for name, values in columns.items()} for arm in range(1, table["arms"] + 1)
    ]
    sizes = [int(arm["subjects"][0]) for arm in arms]
    assert all(np.ptp(arm["subjects"]) == 0 for arm in arms) and min(sizes) >= 1
    assert sum(sizes) == 11 if "total_subjects" in table else sizes == np.resize(table["subjects"], len(arms)).tolist()
    counts = table["points"] if isinstance(table["points"], dict) else {"": table["points"]}
    for name, factor in table["factors"].items():
        assert factor.get("per") != "arm" or all(len(set(arm[name])) == 1 for arm in arms)
        assert not factor.get("shared") or all(sorted(arm[name]) == sorted(arms[0][name]) for arm in arms)
    for arm, (response, count) in itertools.product(arms, counts.items()):
        times = np.sort(arm["time"][arm["measured"] == response] if response else arm["time"])
        assert len(times) == count and times[0] >= 0 and times[-1] <= 2
        assert (np.diff(times) >= table["factors"]["time"]["min_gap"] - 1e-9).all()
        assert "fixed" not in table or 1 in times
        assert "feasible" not in table or early(arm["time"])
    if "mixture" in table:
        shares = np.array([columns[name] for name in "pqr"])
        assert shares.sum(axis=0) == pytest.approx(1) and shares.min() >= 0.1 and shares.max() <= 0.7


SEARCHES = [
    {"generations": 6, "effort": 0.3},
    {"strategy": "paper", "initial": 12, "generations": 3, "keep": 3, "offspring": 3, "start": "boundary"},
    {"method": "ace", "restarts": 1, "sweeps": 1, "candidates": 4, "emulator_samples": 4, "test_samples": 4},
    {"method": "mcmc", "chains": 4, "iterations": 8},
]


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.costly(usually=2)
@pytest.mark.usefixtures("values_only")
def test_every_design_that_a_search_scores_is_allowed(seed):
    table = random_design_table(np.random.default_rng(seed))
    mean = two_responses if isinstance(table["points"], dict) else one_response
    study = Study(
        model={"mean": mean, "family": "normal", "additive_sd": 2},
        prior={name: {"nominal": 1} for name in "abc"},
        design=table,
        utility={"goal": "d_optimal"},
        search=SEARCHES[seed % len(SEARCHES)] | {"final_samples": 4, "effort": 0.25},
    )
    result, space = find_design(study, out="run.nc", seed=seed), checked(study).space
    for design in xarray.load_dataset("run.nc").design.values:
        assert_allowed(space.columns(design), table)
        assert design_from_values(space, design[::-1], "") == pytest.approx(design, abs=1e-12)
    if result.utility > -np.inf and seed % 2:
        found = report.windows("run.nc", **({"top": 4} if seed % 4 == 1 else {}))
        table["factors"] = {name: factor | {"shared": False} for name, factor in table["factors"].items()}
        for schedule in found.schedules[:20]:
            assert_allowed(space.columns(schedule), table)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("shared", [False, True])
def test_the_default_search_and_the_grid_find_the_best_of_all_trials(shared):
    factors = {"time": {"values": [0, 1, 2], "shared": shared}, "dose": {"values": [0, 1], "per": "arm"}}
    study, gains = trial({"goal": "d_optimal"}, factors, arms=2, total_subjects=7), {}
    for n, times, doses in itertools.product(
        range(1, 7), itertools.product(range(3), repeat=4), [(0, 0), (0, 1), (1, 1)]
    ):
        if not shared or sorted(times[:2]) == sorted(times[2:]):
            arms = frozenset([(n, doses[0], *sorted(times[:2])), (7 - n, doses[1], *sorted(times[2:]))])
            gains[arms] = 2 * trend_gain(
                {"time": times, "dose": np.repeat(doses, 2), "subjects": np.repeat([n, 7 - n], 2)}
            )
    assert sum(map(len, Lattice(checked(study).space, 0).designs())) == len(gains)
    for method in ("insh", "grid"):
        result = find_design(study, method=method, settings={"utility.samples": 4})
        assert 2 * trend_gain(result) == pytest.approx(max(gains.values()))


def infusion(time, length, ke, v):
    level = 100 / (length[0] * ke * v) * (1 - np.exp(-ke * np.minimum(time, length[0])))
    return level * np.exp(-ke * np.maximum(time - length[0], 0))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_one_setting_for_the_whole_study(vectorized):
    study = Study(
        model={"mean": infusion, "family": "normal", "additive_sd": 0.3, "vectorized": vectorized},
        prior={"ke": lognormal(0.12, 0.3), "v": lognormal(10, 0.2)},
        design={
            "points": 4,
            "factors": {"length": {"lower": 0.5, "upper": 6, "per": "arm"}, "time": {"lower": 0, "upper": 24}},
        },
    )
    result = find_design(study, settings={"search.effort": 0.25})
    assert result.factors == ("length", "time") and np.ptp(result["length"]) == 0
    assert result.utility > 3.775


@pytest.mark.usefixtures("values_only")
def test_each_response_counts_only_at_its_own_points():
    def both(time, a, b):
        return a * time, a + b * time

    study = Study(
        model={"mean": both, "family": "normal", "additive_sd": [0.5, 2]},
        prior=dict.fromkeys("ab", normal(0, 1)),
        design={"points": {"pk": 1, "pd": 2}, "factors": {"time": {"lower": 0, "upper": 2}}},
    )
    found = evaluate(study, {"measured": ["pd", "pk", "pd"], "time": [0.5, 1, 2]}, repeats=4)
    assert found.utility == pytest.approx(gain([[1 / 0.5, 0], [1 / 2, 0.5 / 2], [1 / 2, 2 / 2]], noise=1), abs=0.003)


@pytest.mark.parametrize("likelihood", [True, False])
def test_a_simulator_runs_for_each_subject(likelihood):
    def simulate(time, dose, a, b, c, rng):
        return rng.normal(trend(time, dose, a, b, c), 2)

    def log_likelihood(data, time, dose, a, b, c):
        return -((data - trend(time, dose, a, b, c)) ** 2) / 8

    model = {"simulate": simulate} | ({"log_likelihood": log_likelihood} if likelihood else {})
    design = DESIGN | {"subjects": [1, 1, 3, 3]}
    found = evaluate(trial(model=model, arms=2, subjects=2), design, repeats=2, samples=256 if likelihood else 2048)
    assert found.utility == pytest.approx(trend_gain(design), abs=0.06)


def scheffe(a, b, c, beta):
    return sum(weight * term for weight, term in zip(beta, (a, b, c, a * b, a * c, b * c), strict=True))


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize(("least", "step"), [(0, None), (0.1, None), (0, 0.25)])
def test_a_mixture_reaches_the_simplex_lattice(least, step):
    """Kiefer (1961): the corners and the midpoints of the edges, also of a smaller simplex."""
    factors = dict.fromkeys("abc", {"lower": least, "upper": 1} | ({"step": step} if step else {}))
    study = Study(
        model={"mean": scheffe, "family": "normal", "additive_sd": 1},
        prior={"beta": {"nominal": [1] * 6}},
        design={"points": 6, "factors": factors, "mixture": list("abc")},
        utility={"goal": "d_optimal"},
    )
    lattice = least + (1 - 3 * least) * np.array(
        [np.eye(3)[[i, j]].mean(axis=0) for i in range(3) for j in range(i + 1)]
    )
    result = find_design(study)
    assert result.design.sum(axis=1) == pytest.approx(1)
    assert result.utility == pytest.approx(
        2 * np.linalg.slogdet([scheffe(*lattice.T, x) for x in np.eye(6)])[1], abs=2e-3
    )
    with pytest.raises(InputError, match=r"a \+ b \+ c is 1.5"):
        evaluate(study, [[0.5, 0.5, 0.5]])


@pytest.mark.parametrize("seed", range(10))
def test_values_come_to_their_sum_by_the_shortest_way(seed):
    rng = np.random.default_rng(seed)
    values, lower, upper = rng.normal(2, 4, (50, 4)), rng.integers(0, 2, 4), rng.integers(3, 9, 4)
    moved = with_sum(values, lower, upper, 10)
    others = with_sum(rng.normal(2, 4, (200, 1, 4)), lower, upper, 10)
    assert moved.sum(axis=1) == pytest.approx(10) and (moved >= lower).all() and (moved <= upper).all()
    assert (((values - moved) ** 2).sum(axis=-1) <= ((values - others) ** 2).sum(axis=-1) + 1e-9).all()
    assert (in_whole_numbers(moved).sum(axis=1) == 10).all() and np.abs(in_whole_numbers(moved) - moved).max() < 1


STUDY = """
[model]
mean = "model.py:gain"
family = "normal"
additive_sd = 1
[prior]
effect = { distribution = "normal", mean = 1, sd = [1, 2, 3] }
[design]
points = 2
arms = 3
total_subjects = 12
[design.factors]
week = { lower = 1, upper = 8, min_gap = 2, shared = true }
diet = { values = ["none", "<oats>", "=rye"], per = "arm" }
[utility]
goal = "a_optimal"
samples = 8
"""
MODEL = """
def gain(week, diet, effect):
    return week * (effect[0] + effect[1] * (diet == "<oats>") + effect[2] * (diet == "=rye"))
"""


def test_names_and_arms_go_through_every_file(cli):
    Path("study.toml").write_text(STUDY)
    Path("model.py").write_text(MODEL)
    insh("run", "study.toml", "--out", "run.nc", ranks=2)
    cli("run", "study.toml", "--out", "resumed.nc", "--walltime", "0", status=75)
    assert "<oats>" in cli("run", "study.toml", "--out", "resumed.nc")[0]
    assert contents("resumed.nc") == contents("run.nc")
    result, text = read_result("run.nc"), cli("show", "run.nc", "--csv")[0]
    assert result["diet"].tolist() == ["none", "none", "<oats>", "<oats>", "=rye", "=rye"]
    assert result["week"] == pytest.approx([6, 8] * 3) and result["subjects"][0] > result["subjects"][2]
    header, *rows = csv.reader(text.splitlines())
    assert header == ["arm", "subjects", "week", "diet"] and rows[-1][::3] == ["3", "'=rye"]
    assert json.loads(cli("show", "run.nc", "--json")[0])["design"][0][3] == "none"
    Path("design.csv").write_text(
        text.replace("\n1,", "\nplacebo,").replace("\n2,", "\nlow,").replace("\n3,", "\nhigh,")
    )
    assert evaluate("study.toml", "design.csv").utility == pytest.approx(result.utility)
    history = xarray.load_dataset("run.nc")
    assert history.best_design.arm.values.tolist() == [1, 1, 2, 2, 3, 3]
    assert history.best_label.sel(factor="diet").values.tolist() == result["diet"].tolist()
    assert history.level_label.sel(factor="diet").values.tolist() == ["none", "<oats>", "=rye"]
    Path("windows.csv").write_text(report.windows("run.nc").csv())
    assert report.windows("run.nc", given="windows.csv").efficiency > 0.99
    assert "<oats>" not in result._repr_html_() and "&lt;oats&gt;" in result._repr_html_()


def test_a_released_study_may_use_the_new_names_for_its_own():
    def line(arm, subjects, response, weight):
        return response * arm + weight * subjects

    study = Study(
        model={"mean": line, "family": "normal", "additive_sd": 2},
        prior={"response": normal(0, 1), "weight": normal(0, 1), "Data": 3},
        design={"points": 1, "factors": {"arm": SHARE, "subjects": {"lower": 0, "upper": 9}}},
    )
    Path("design.csv").write_text("arm,subjects\n0.5,7\n")
    assert evaluate(study, "design.csv", repeats=2).utility == pytest.approx(gain([[0.5, 7]]), abs=0.01)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"arms": 3, "subjects": [1, 2]}, "2 entries for 3 arms"),
        ({"arms": 3, "total_subjects": 2}, "at least 3"),
        ({"subjects": 3, "total_subjects": 9}, "Keep one"),
        ({"arms": 1001}, "in all arms together"),
        ({"arms": 2, "factors": {"Arm": SHARE}}, "Rename it"),
        ({"fixed": [{"time": 0, "dose": 1}]}, "not a factor of points"),
        ({"points": {"pk": 2, "pd": 2}}, "design.points names 2"),
        ({"mixture": ["time", "dose"]}, "differ in per"),
        ({"factors": {"dose": SHARE | {"per": "arm", "min_gap": 0.1}}}, "holds within an arm"),
        ({"factors": {"dose": {"values": ["low", 3]}}}, "all numbers or all names"),
        ({"mixture": ["p", "q"], "factors": dict.fromkeys("pq", SHARE | {"lower": 0.6})}, "cannot sum to 1"),
        ({"mixture": ["p", "q"], "factors": dict.fromkeys("pq", SHARE | {"step": 0.3})}, "same step"),
    ],
)
def test_a_design_table_that_cannot_work_is_refused(design, message):
    with pytest.raises(InputError, match=message):
        trial(**design)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dose": [0.2, 0.3, 1, 1]}, "several values in one arm"),
        ({"subjects": [3, 4, 5, 5]}, "one whole number of subjects"),
        ({"time": [0, 0.1, 0, 0.1]}, "arm 1.*min_gap"),
        ({}, "differs between the arms"),
    ],
)
def test_a_design_that_breaks_its_arms_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        evaluate(
            trial(arms=2, factors={"time": {"lower": 0, "upper": 2, "min_gap": 0.4, "shared": True}}), DESIGN | change
        )


def test_arms_are_not_dropped_silently():
    Path("design.csv").write_text("arm,subjects,time,dose\n1,20,1,1\n")
    with pytest.raises(InputError, match="the study has none"):
        evaluate(trial(), "design.csv")
