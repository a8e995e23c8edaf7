"""Errors before and after, the evenly spread design, and how many are enough."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import (
    QUADRATIC_SDS,
    insh,
    linear_gain,
    linear_gaussian,
    normal,
    one_factor,
    posterior_covariance,
    quadratic,
)

from insh_mpi import InputError, Study, evaluate, find_size, read_result

X = [-1] * 5 + [0] * 2 + [1] * 5


@pytest.mark.parametrize(
    ("noise", "goal"), [(3, "information"), (0.01, "information"), (1, "squared_error"), (1, "d_optimal")]
)
def test_errors_and_the_even_design_match_their_closed_forms(noise, goal):
    def utility(x):
        return -np.trace(posterior_covariance(x, noise)) if goal == "squared_error" else linear_gain(x, noise)

    found, after = (
        evaluate(linear_gaussian(noise, goal=goal), X, repeats=2),
        np.diag(posterior_covariance(X, noise)) ** 0.5,
    )
    assert list(found.sd_before.values()) == pytest.approx(QUADRATIC_SDS, rel=0.01)
    assert list(found.sd_after.values()) == pytest.approx(after, rel=0.03)
    assert list(found.rse_percent.values()) == pytest.approx(100 * after, rel=0.03)
    even = min(range(3, 60), key=lambda n: abs(utility(np.linspace(-1, 1, n)) - utility(X)))
    assert abs(found.even_points - even) <= 1 and f"{found.even_points} evenly spaced" in found.even_comparison


def test_a_simulator_gets_errors_too_and_a_mean_of_zero_has_no_rse():
    model = {"simulate": lambda x, a, b, c, rng: rng.normal(quadratic(x, a, b, c), 1)}
    prior = {name: normal(name == "a", sd) for name, sd in zip("abc", QUADRATIC_SDS, strict=True)}
    prior = {name: entry | {"mean": float(entry["mean"])} for name, entry in prior.items()}
    found = evaluate(Study(model=model, prior=prior, design=one_factor(3)), [-1, 0, 1], repeats=1, samples=2048)
    assert list(found.sd_after.values()) == pytest.approx(np.diag(posterior_covariance([-1, 0, 1], 1)) ** 0.5, rel=0.06)
    assert np.isnan(list(found.rse_percent.values())).tolist() == [False, True, True]


def test_a_result_tells_its_errors_everywhere(cli, pk_run, monkeypatch):
    result, shown = read_result(pk_run), json.loads(cli("show", pk_run, "--json")[0])
    again = json.loads(cli("evaluate", "pk-15", pk_run, "--json", "--repeats", 1)[0])[0]
    assert shown["rse_percent"] == result.rse_percent == pytest.approx(again["rse_percent"])
    for text in (str(result), result._repr_html_(), cli("evaluate", "pk-15", pk_run, "--repeats", 1)[0]):
        assert "sd after" in text and "evenly spaced points" in text
    assert result.to_pandas()["time"].tolist() == result["time"].tolist()
    dataset = result.to_xarray()
    assert dataset.time.units == "h" and dataset.rse_percent.to_series().to_dict() == result.rse_percent
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_pandas()


def slope_study(**design):
    """The best design has every point at 2, so that n observations give an RSE of 100 / sqrt(n)."""
    model = {"mean": lambda x, b: b * x, "family": "normal", "additive_sd": 1}
    return Study(
        model=model, prior={"b": {"nominal": 0.5}}, design=one_factor(1, 0, 2) | design, utility={"goal": "d_optimal"}
    )


@pytest.mark.parametrize(
    ("design", "question", "smallest"),
    [
        ({}, {"points": range(1, 40), "rse_percent": 21}, 23),
        ({"arms": 2}, {"subjects": range(1, 5000), "rse_percent": 3}, 556),
        ({"arms": 2, "total_subjects": 2}, {"subjects": [4, 30, 90], "utility": np.log(4 * 29)}, 30),
        ({"subjects": [1, 3]}, {"subjects": [8, 16], "rse_percent": 20}, None),
    ],
)
@pytest.mark.costly(usually=1)
def test_the_smallest_size_that_meets_a_target(design, question, smallest):
    sizes = find_size(slope_study(**design), **question, settings={"search.effort": 0.1})
    assert sizes.smallest == smallest and len(sizes.results) < 12
    assert ("fewest" if smallest else "Try more") in str(sizes)


def test_the_size_command_runs_on_all_ranks_and_resumes(cli):
    Path("model.py").write_text("def line(x, b):\n    return b * x\n")
    Path("study.toml").write_text(
        'model = { mean = "model.py:line", family = "normal", additive_sd = 1, vectorized = false }\n'
        'prior = { b = { nominal = 0.5 } }\nutility = { goal = "d_optimal" }\n'
        "design = { points = 1, factors = { x = { lower = 0, upper = 2 } } }\n"
    )
    arguments = ("size", "study.toml", "--subjects", "10,30", "--rse", "20%", "--out", "sizes", "--json")
    first = insh(*arguments, ranks=2)
    assert json.loads(first.stdout)["smallest"] == 30 and first.stderr.count("The stand-in is") == 1
    assert json.loads(cli(*arguments)[0]) == json.loads(first.stdout)
    assert (
        Path("sizes/size.png").read_bytes().startswith(b"\x89PNG")
        and "rse_percent_b" in Path("sizes/size.csv").read_text()
    )
    assert read_result("sizes/subjects-30.nc").rse_percent["b"] == pytest.approx(100 / 30**0.5, rel=1e-3)


@pytest.mark.parametrize("goal", ["information", "squared_error", "d_optimal", "a_optimal", "e_optimal"])
def test_every_goal_takes_a_target_that_a_design_reaches(goal):
    study = linear_gaussian(0.2, points=3, goal=goal, samples=64)
    worse = evaluate(study, [-0.5, 0, 0.5], repeats=1).utility
    assert find_size(study, points=[3], utility=worse, settings={"search.effort": 0.1}).smallest == 3


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({}, "either points or subjects"),
        ({"points": range(9, 3)}, "is empty"),
        ({"points": [2, 5000]}, "past the limit"),
        ({"points": [2], "parameters": ["bb"]}, "Did you mean 'b'"),
        ({"points": [2], "rse_percent": -1}, "above 0"),
        ({"points": [2], "utility": 0.2, "settings": {"utility.goal": "a_optimal"}}, "below 0. Give -0.2"),
        ({"points": [2], "settings": {"design.arms": [{"points": 3}, {"x": [0, 1]}]}}, "all state their own points"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(question, message):
    with pytest.raises(InputError, match=message):
        find_size(slope_study(), **question)


@pytest.mark.filterwarnings("ignore:.*holds this run")
@pytest.mark.usefixtures("sketched_figures")
def test_a_size_within_its_error_of_the_target_is_too_close_to_call():
    question = {"points": [3, 12], "out": "sizes", "settings": {"search.effort": 0.1}}
    study = Study(
        model={"mean": lambda x, b: np.exp(-b * x), "family": "normal", "additive_sd": 0.2},
        prior={"b": normal(1, 0.3)},
        design=one_factor(3, 0, 2),
    )
    few = find_size(study, **question).results[3]
    for name, figure, error in (
        ("utility", few.utility, few.standard_error),
        ("rse_percent", few.rse_percent["b"], 0.1),
    ):
        for target in (figure - error, figure + error):
            assert "At 3, the figure is within" in find_size(study, **question, **{name: target}).answer
        assert "too close" not in find_size(study, **question, **{name: 1.2 * figure}).answer
    assert "too close" not in find_size(slope_study(), points=[24, 25], rse_percent=20.1).answer  # these are exact


def test_sizes_tell_the_notes_of_every_size():
    text = str(find_size(linear_gaussian(goal="d_optimal"), points=[1, 2, 6], utility=-100))
    assert "note, at 2: There are fewer observations (2)" in text
