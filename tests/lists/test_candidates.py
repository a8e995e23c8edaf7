"""Candidates as people save them, and what every search and command does with a list."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from support import checked, contents, insh, lognormal, normal, variables

from insh_mpi import InputError, Study, evaluate, find_design, read_result, report
from insh_mpi.search.list_moves import list_moves
from insh_mpi.search.moves import Context

NAMES = ["Mill pond", "=cmd()", "B&<b>", "007", "Ré", "north, upper", "G"]
X = np.array([0.1, 0.9, 0.5, 0.25, 0.75, 0.3, 0.6])
Y = np.array([0.2, 0.1, 0.95, 0.6, 0.7, 0.35, 0.45])
PRIOR = {name: normal(0, 1) for name in "abc"}


def plane(x, y, a, b, c):
    return a + b * x + c * y


def gain(rows):
    regressors = np.c_[np.ones(len(X)), X, Y][list(rows)] / 0.2
    return 0.5 * np.linalg.slogdet(np.eye(3) + regressors.T @ regressors)[1]


def wells(candidates=None, **design):
    candidates = {"well": NAMES, "x": X, "y": Y} if candidates is None else candidates
    model = {"mean": plane, "family": "normal", "additive_sd": 0.2}
    return Study(model=model, prior=PRIOR, design={"candidates": candidates, "points": 4, "distinct": True} | design)


def saved(header, delimiter=",", decimal=".", first=lambda row: [], before="", encoding="utf-8"):
    numbers = ([f"{value}".replace(".", decimal) for value in point] for point in zip(X, Y, strict=True))
    rows = [[*first(row), f'"{NAMES[row]}"', *point] for row, point in enumerate(numbers)]
    Path("wells.csv").write_bytes((before + "\r\n".join(map(delimiter.join, [header, *rows]))).encode(encoding))
    return "wells.csv"


@pytest.mark.parametrize(
    "style",
    [
        {"header": ["well", "x", "y"], "encoding": "utf-8-sig"},
        {"header": ["well", "X (km)", "Y (km)"], "delimiter": ";", "decimal": ",", "encoding": "cp1252"},
        {"header": ["well", "x", "y"], "delimiter": "\t", "encoding": "utf-16", "before": "Wells of the survey\n\n"},
        {"header": ["", "well", "x", "y"], "first": lambda row: [str(row)]},
        {"header": ['"well"', '"x"', '"y"'], "delimiter": " ", "first": lambda row: [f'"{row + 1}"']},
        {"header": ["well", "x", "y"], "before": "# exported\nWells,,\n"},
    ],
)
def test_a_file_is_read_as_people_save_it(style):
    space = checked(wells(saved(**style))).space
    assert space.labels == {"well": tuple(NAMES)}
    assert space.one_arm.candidates.table.tolist() == np.c_[np.arange(len(X)), X, Y].tolist()


@pytest.mark.parametrize("late", ["0.5,0.25,0.5", "0.5,#N/A,0.5"])
def test_a_long_file_is_read_to_its_end(late):
    rows = [f"{k},{k / 1000},{k % 7}" for k in range(1, 500)]
    Path("long.csv").write_text("\n".join(["id,x,y", *rows, late]))
    if "#" in late:
        with pytest.raises(InputError, match=r"long\.csv: line 501, column x"):
            wells("long.csv")
    else:
        assert checked(wells("long.csv")).space.one_arm.candidates.table[[0, -1], 1].tolist() == [0.001, 0.25]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"points": 8}, "design.points is 8, and there are 7 distinct"),
        ({"candidates": {"x": [0, 0, 1, 1], "y": [0, 0, 1, 1]}}, "there are 2 distinct"),
        ({"factors": {"x": {"lower": 0, "upper": 1}}}, "design.factors.x can only give a unit"),
        ({"fixed": ["Nowhere"]}, "design.fixed.well names 'Nowhere'"),
        ({"fixed": ["G", {"x": 0.6}]}, "comes twice"),
        ({"arms": [{"x": 0.1}]}, "cannot go with arms that state a factor"),
        ({"candidates": [[0, 1], [1, 0]]}, "design.candidates must be"),
    ],
)
def test_a_list_that_cannot_serve_is_refused(design, message):
    with pytest.raises(InputError, match=message):
        wells(**design)


def test_any_columns_that_identify_the_points_make_a_design():
    rows = [0, 1, 2, 4]
    names = [NAMES[row] for row in rows]
    for design in ({"well": names}, {"x": X[rows] + 1e-9, "y": Y[rows]}, names, np.c_[rows, X[rows], Y[rows]]):
        assert evaluate(wells(), design).utility == pytest.approx(gain(rows), abs=1e-5)
    for design, message in [
        ({"x": [0.1], "y": [0.1]}, "is not among the candidates"),
        ({"well": ["G"], "x": [0.1]}, "is not among the candidates"),
        (["G", "G"], "comes twice"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(wells(), design)
    with pytest.raises(InputError, match="fits 2 candidates"):
        evaluate(wells({"x": [0, 0, 1], "y": [0, 1, 1]}, points=2), {"x": [0]})


@pytest.mark.parametrize("distinct", [True, False])
@pytest.mark.parametrize("fixed", [[], ["G"]])
def test_the_search_finds_the_best_that_enumeration_does(distinct, fixed):
    choices = itertools.combinations if distinct else itertools.combinations_with_replacement
    best = max(gain(rows) for rows in choices(range(7), 5) if not fixed or 6 in rows)
    result = find_design(wells(points=5, distinct=distinct, **({"fixed": fixed} if fixed else {})))
    assert result.utility == pytest.approx(best, abs=1e-5)
    assert gain(map(NAMES.index, result["well"])) == pytest.approx(best)


@pytest.mark.parametrize(
    "search",
    [
        {"effort": 0.25},
        {"strategy": "paper", "initial": 20, "generations": 3, "keep": 4, "offspring": 3, "final_samples": 8},
        {"method": "mcmc", "chains": 4, "iterations": 5, "replicates": 2, "final_samples": 8},
    ],
    ids=str,
)
def test_every_design_scored_is_of_distinct_candidates_that_the_rule_allows(search):
    study = wells(feasible=lambda x: x.sum() < 2, arms=2, subjects=2, points=3)
    find_design(study, settings={"search": search}, out="run.nc")
    for arm in variables("run.nc", "design")[0][..., 2:].reshape(-1, 3, 3):
        rows = arm[:, 0].astype(int)
        assert len(set(rows)) == 3
        assert arm[:, 1:].tolist() == np.c_[X, Y][rows].tolist()
        assert X[rows].sum() < 2


def test_distinct_points_on_a_grid():
    design = {"points": 5, "distinct": True, "factors": {name: {"values": [-1, 0, 1]} for name in "xy"}}
    model = {"mean": plane, "family": "normal", "additive_sd": 1}
    result = find_design(Study(model=model, prior=PRIOR, design=design))
    assert sorted(np.abs(result.design).sum(axis=1)) == [1, 2, 2, 2, 2]
    with pytest.raises(InputError, match=r"design\.distinct needs"):
        Study(model=model, prior=PRIOR, design=design | {"factors": {name: {"lower": 0, "upper": 1} for name in "xy"}})


def test_neighbours_respond_alike_whatever_their_numbers():
    times = np.random.default_rng(0).permutation(200) / 20
    model = {"mean": lambda site, rate: np.exp(-rate * times[site.astype(int)]), "family": "normal", "additive_sd": 1}
    design = {"candidates": {"site": np.arange(200)}, "points": 1}
    problem = checked(Study(model=model, prior={"rate": lognormal(0.1, 0.2)}, design=design))
    move = next(iter(list_moves(problem)))
    context = Context(problem.space.one_arm, None, np.random.default_rng(1), None, None, None)
    start = np.abs(times - 2).argmin()
    ends = np.full((100, 1, 1), float(start))
    for free in ends:
        move(free, context)
    assert np.median(np.abs(times[ends.astype(int)] - 2)) < 0.3
    assert (ends != start).all()


def test_a_slow_model_is_solved_at_all_candidates_at_once():
    sizes = []

    def decay(x, y, rate):
        sizes.append(len(x))
        return np.exp(-rate * x) * (1 + y)

    tables = {"prior": {"rate": lognormal(1, 0.5)}, "design": {"candidates": {"x": X, "y": Y}, "points": 2}}
    model = {"mean": decay, "family": "normal", "additive_sd": 0.1}
    design = np.c_[X, Y][[2, 4]]
    slow = evaluate(Study(model=model | {"vectorized": False}, **tables), design, repeats=4)
    assert len(sizes) < 700
    assert sizes.count(len(X)) >= 256
    assert slow.utility == pytest.approx(evaluate(Study(model=model, **tables), design, repeats=4).utility, abs=0.01)


@pytest.mark.usefixtures("sketched_figures")
def test_labels_reach_every_output_as_text_on_any_number_of_ranks(cli):
    Path("model.py").write_text("def plane(x, y, a, b, c):\n    return a + b * x + c * y\n")
    prior = "".join(f'{name} = {{ distribution = "normal", mean = 0, sd = 1 }}\n' for name in "abc")
    Path("wells.toml").write_text(
        f'[model]\nmean = "model.py:plane"\nfamily = "normal"\nadditive_sd = 0.2\n[prior]\n{prior}'
        f'[design]\ncandidates = "{saved(["well", "x", "y"])}"\npoints = 4\ndistinct = true\n'
    )
    insh("run", "wells.toml", "--out", "two.nc", ranks=2)
    find_design("wells.toml", out="one.nc")
    assert contents("one.nc") == contents("two.nc")
    Path("wells.csv").unlink()
    assert read_result("two.nc")["well"].tolist() == ["Mill pond", "=cmd()", "B&<b>", "Ré"]
    page = report.write_report("two.nc", out="report").read_text()
    assert "B&amp;&lt;b&gt;" in page
    assert "B&<b>" not in page
    assert "'=cmd()" in Path("report/design.csv").read_text()
    assert {"map.png", "sensitivity.png"} <= {path.name for path in Path("report").iterdir()}
    (value,) = json.loads(cli("evaluate", "two.nc", "report/design.csv", "--json")[0])
    assert value["utility"] == pytest.approx(gain([0, 1, 2, 4]), abs=1e-5)
    assert 0.9 < value["efficiency_bound"] < 1


def test_many_categories_reach_an_orthogonal_array():
    def main_effects(b, **factors):
        return b[0] + sum(b[1 + 2 * k + j] * (factors[f"f{k}"] == "BC"[j]) for k in range(7) for j in range(2))

    factors = {f"f{k}": {"values": list("ABC")} for k in range(7)}
    model = {"mean": main_effects, "family": "normal", "additive_sd": 1}
    design = {"points": 36, "factors": factors}
    study = Study(model=model, prior={"b": {"nominal": [1] * 15}}, design=design, utility={"goal": "d_optimal"})
    orthogonal = 15 * np.log(36) + 7 * np.log(1 / 27)
    result = find_design(study)
    assert 0.97 < result.efficiency_bound <= np.exp((result.utility - orthogonal) / 15) <= 1 + 1e-6


def test_a_utility_of_unordered_levels_gets_exchanges_from_many_starts():
    places = np.random.default_rng(3).random((150, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)

    def perimeter(site):
        a, b, c = site.astype(int)
        return distances[a, b] * distances[b, c] * distances[a, c]

    design = {"points": 3, "factors": {"site": {"lower": 0, "upper": 149, "step": 1, "min_gap": 1}}}
    result = find_design(Study(utility={"function": perimeter, "samples": 2}, design=design, search={"effort": 0.2}))
    assert result.utility == pytest.approx((distances[:, :, None] * distances * distances[:, None]).max())


def test_a_budget_chooses_how_many_candidates():
    def best(points):
        regressors = (
            np.c_[np.ones(len(X)), X, Y][list(rows)] / 0.2 for rows in itertools.combinations(range(7), points)
        )
        return max(np.linalg.slogdet(np.eye(3) + 30 // (2 + points) * x.T @ x)[1] / 2 for x in regressors)

    result = find_design(wells(points=5, budget={"total": 30, "subject": 2, "point": 1}))
    assert result.utility == pytest.approx(max(map(best, range(1, 6))), abs=2e-3)


def test_arms_on_a_list_may_have_their_own_sizes():
    def value(first, second):
        regressors = np.c_[np.ones(len(X)), X, Y][[*first, *second]] * np.sqrt([[5], [2], [2]]) / 0.2
        return np.linalg.slogdet(np.eye(3) + regressors.T @ regressors)[1] / 2

    best = max(value([k], pair) for k in range(7) for pair in itertools.combinations(range(7), 2))
    result = find_design(wells(arms=[{"subjects": 5, "points": 1}, {"subjects": 2, "points": 2}]))
    assert result.utility == pytest.approx(best, abs=2e-3)
