"""A rehearsal's figures equal closed forms, on any number of ranks."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import insh

MODEL = """
def line(x, a, b):
    return a + b * x
def above(x, a):
    return 1.0 * (x > a)
"""
LINE = """
model = { mean = "model.py:line", family = "normal", additive_sd = 0.1 }
prior = { a = { distribution = "normal", mean = 0, sd = 1 }, b = { distribution = "normal", mean = 0, sd = 2 } }
design = { points = 9, factors = { x = { values = [-1, 0, 1] } } }
"""
HALVING = """
model = { mean = "model.py:above", family = "bernoulli" }
prior = { a = { distribution = "categorical", values = [0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5] } }
design = { points = 1, factors = { x = { lower = 0, upper = 8, step = 1 } } }
"""


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    for name, text in {"model.py": MODEL, "line.toml": LINE, "halving.toml": HALVING, "ends.csv": "x\n-1\n1\n"}.items():
        Path(name).write_text(text)


@pytest.mark.usefixtures("sketched_figures")
def test_a_linear_model_gains_nothing_by_adapting(cli):
    options = "--steps", 2, "--experiments", 24, "--spce-draws", 50, "--fixed", "ends.csv", "--json"
    found = json.loads(cli("rehearse", "line.toml", *options)[0])
    for way in (found["adaptive"], found["fixed"]):
        assert way["gain"] == pytest.approx(np.log(201 * 801) / 2, abs=3 * way["standard_error"] + 0.005)
        assert way["standard_error"] < 0.02
        assert way["gain_upper_bound"] == pytest.approx(way["gain"], abs=0.01)
        assert way["rmse"]["a"] == pytest.approx(201**-0.5, abs=3 * way["rmse_standard_error"]["a"] + 2e-4)
        assert way["rmse_standard_error"]["a"] < 0.001
        assert way["spce_at_cap"]
        assert np.log(51) - 0.4 < way["spce"] < np.log(51) + 3 * way["spce_standard_error"]
    assert found["random"]["gain"] < found["fixed"]["gain"] - 0.5
    assert "is at its cap" in found["notes"][0]
    assert [path.name for path in Path("line-rehearsal").glob("*.*") if path.name[0] != "."] == ["rehearsal.png"]


@pytest.mark.usefixtures("sketched_figures")
def test_the_gain_is_on_what_is_of_interest(cli):
    options = "--steps", 2, "--experiments", 20, "--fixed", "ends.csv", "--set", "utility.interest=a", "--json"
    found = json.loads(cli("rehearse", "line.toml", *options)[0])
    assert found["fixed"]["gain"] == pytest.approx(np.log(201) / 2, abs=0.03)
    assert found["fixed"]["spce"] == pytest.approx(np.log(201 * 801) / 2, abs=0.3)


def test_halving_beats_any_fixed_design_on_any_number_of_ranks(cli):
    options = "rehearse", "halving.toml", "--steps", 3, "--experiments", 12
    found = json.loads(insh(*options, "--json", ranks=2).stdout)
    assert found["adaptive"]["gain"] == pytest.approx(np.log(8))
    assert found["adaptive"]["rmse"]["a"] < 1e-6
    assert found["fixed"]["gain"] == pytest.approx(np.log(4))
    assert not found["adaptive"]["spce_at_cap"]
    assert Path("halving-rehearsal/fixed.csv").read_text() == "x\n2.0\n4.0\n6.0\n"
    out = cli(*options)[0]
    assert "Adapting gains 0.693" in out
    assert f"{found['random']['gain']:.2f} ±" in out


@pytest.mark.parametrize(
    "options", [("--steps", 0), ("--steps", 3, "--fixed", "ends.csv"), ("--steps", 2, "--experiments", 1)]
)
def test_bad_options_are_refused_at_once(cli, options):
    assert str(options[-2]) in cli("rehearse", "line.toml", *options, status=2)[1]
    assert not Path("line-rehearsal").exists()
