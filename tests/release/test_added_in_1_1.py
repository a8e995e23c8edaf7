"""What 1.1.0 added, as a user's program calls it. Later releases may add to it, and must pass this."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from support import normal, one_factor

import insh_mpi
from insh_mpi import Sizes, Study, evaluate, find_design, find_size, is_root

ERRORS = ("means", "sd_before", "sd_after", "rse_percent", "shrinkage_percent", "even_points", "even_comparison")
LINE = {"mean": lambda x, slope: slope * x, "family": "normal", "additive_sd": 1}
LOCAL = {"prior": {"slope": {"nominal": 2}}, "utility": {"goal": "d_optimal"}}
AT_ONE = one_factor(1, 0, 1)


def test_names():
    assert {"Sizes", "find_size"} <= set(insh_mpi.__all__)
    for function in (find_design, find_size, is_root):
        assert inspect.signature(function).parameters["comm"].default is None


def test_sizes():
    study = Study(model=LINE, design=AT_ONE, **LOCAL)
    options = {"parameters": ["slope"], "seed": 2, "out": "sizes", "settings": {}, "overwrite": True, "comm": None}
    sizes = find_size(study, points=[1, 4], rse_percent=30, **options)
    assert isinstance(sizes, Sizes)
    assert (sizes.smallest, sizes.varied, list(sizes.results)) == (4, "points", [1, 4])
    assert sizes.summary()["answer"] == sizes.answer
    assert sizes.csv() == Path("sizes/size.csv").read_text()
    assert list(sizes.figures()) == ["size"]
    assert find_size(study, subjects=range(1, 4), utility=np.log(1.5)).smallest == 2


def test_errors_and_arms():
    factors = {"x": {"lower": 0, "upper": 1, "shared": True}, "side": {"values": ["left", "right"], "per": "arm"}}
    study = Study(model=LINE, design={"points": 1, "arms": 2, "total_subjects": 4, "factors": factors}, **LOCAL)
    result = find_design(study)
    assert (result.labels, result.layout_columns, len(result.digits)) == ({"side": ("left", "right")}, 2, 4)
    assert result.to_pandas()["subjects"].sum() == result.to_xarray()["subjects"].sum() == 4
    for found in (result, evaluate(study, result, repeats=2)):
        assert all(hasattr(found, name) for name in ERRORS)
        assert (found.sd_after["slope"], found.rse_percent["slope"]) == pytest.approx((0.5, 25), rel=1e-3)


@pytest.mark.parametrize(
    ("tables", "information"),
    [
        ({"model": {"mean": LINE["mean"], "family": "lognormal", "log_sd": 0.1}}, 25),
        ({"model": {"mean": LINE["mean"], "family": "negative_binomial", "dispersion": 2}}, 1 / 4),
        ({"model": LINE | {"lower_limit": -20}}, 1),
        ({"design": AT_ONE | {"subjects": 3}}, 3),
        ({"prior": {"slope": {"nominal": 2}, "data": {"x": [2.0], "response": [4.0]}}}, 5),
        ({"prior": {"slope": normal(2, 0.1)}, "utility": {"goal": "d_optimal", "prior_information": False}}, 1),
        (
            {
                "model": LINE | {"mean": lambda x, own: own * x},
                "random": {"own": normal("slope", 1)},
                "utility": {"goal": "d_optimal", "estimator": "first_order"},
            },
            1 / 2,
        ),
    ],
)
def test_keys_by_the_information_of_one_point(tables, information):
    study = Study(**{"model": LINE, "design": AT_ONE, **LOCAL, **tables})
    assert evaluate(study, {"x": [1]}, repeats=2).utility == pytest.approx(np.log(information), abs=0.002)


@pytest.mark.parametrize(
    "prior",
    [
        {"slope": {"distribution": "categorical", "values": [0, 100], "probabilities": [0.25, 0.75]}},
        {"draws": {"slope": [0, 100] * 20, "share": [1, 3] * 20}, "weights": "share"},
        {"draws": {"slope": [0, 100] * 20, "share": np.log([1, 3] * 20)}, "log_weights": "share"},
    ],
)
def test_keys_of_a_discrete_prior(prior):
    entropy = -0.25 * np.log(0.25) - 0.75 * np.log(0.75)
    found = evaluate(Study(model=LINE, prior=prior, design=AT_ONE), [1], repeats=2)
    assert found.utility == pytest.approx(entropy, abs=0.005)


def test_vectors_mixtures_and_points_by_response():
    shares = {name: {"lower": 0, "upper": 1} for name in "ab"}
    study = Study(
        model=LINE | {"mean": lambda a, b, beta: (beta[0] * a, beta[1] * b)},
        prior={"beta": normal(0, [1, 2])},
        design={"points": {"first": 1, "second": 1}, "mixture": ["a", "b"], "factors": shares},
        utility={"goal": "d_optimal"},
    )
    result = find_design(study)
    assert result["measured"].tolist() == ["first", "second"]
    assert result["a"] == pytest.approx([1, 0], abs=1e-3)


def test_trajectories():
    model = {"simulate": lambda x, slope, rng: rng.normal(slope * x, 1), "trajectory": True}
    study = Study(model=model, prior={"slope": normal(0, 1)}, design=one_factor(1, 0, 1, step=0.5))
    assert evaluate(study, [1], repeats=2).utility == pytest.approx(np.log(2) / 2, abs=0.05)


def test_commands(cli):
    cli("run", "death-1", "--fill-ranks", "--out", "run.nc")
    assert set(ERRORS) <= set(json.loads(cli("show", "run.nc", "--json")[0]))
    common = ("size", "death-1", "--points", "1", "--seed", 2, "--out", "sizes", "--set", "search.effort=0.5")
    assert json.loads(cli(*common, "--utility", 0.1, "--overwrite", "--json")[0])["smallest"] == 1
    assert cli(*common, "--rse", 50, "--parameter", "rate", "--csv")[0].startswith("size,utility,standard_error")
