"""A design's points are matched to the recommended design's, also where that has one value of a factor."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from insh_mpi import report
from insh_mpi.design.stored import aligned

STUDY = """
[model]
mean = "model.py:mean"
family = "normal"
additive_sd = 0.3
[prior]
a = {{ nominal = 2 }}
k = {{ nominal = 0.3 }}
oats = {oats}
[design]
points = 3
{arms}
[design.factors]
time = {{ lower = 0.5, upper = 8 }}
diet = {{ values = ["none", "oats"], per = "{per}" }}
[utility]
goal = "d_optimal"
[search]
effort = 0.1
"""
MODEL = """
import numpy as np
def mean(time, diet, a, k, oats):
    return a * (1 + oats * (diet == "oats")) * np.exp(-k * time)
"""
CASES = {
    "arms of one category": {"arms": "arms = 2", "per": "arm", "oats": "0.5"},
    "arms of different categories": {"arms": "arms = 2", "per": "arm", "oats": "{ nominal = 0.5 }"},
    "points of different categories": {"arms": "arms = 2", "per": "point", "oats": "{ nominal = 0.5 }"},
    "points of one category": {"arms": "", "per": "point", "oats": "0.5"},
    "one category for the study": {"arms": "", "per": "arm", "oats": "0.5"},
}


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(("in_reference", "in_designs"), list(itertools.product([0, 1, [0, 0, 1]], repeat=2)))
def test_points_are_matched_whichever_of_them_share_a_value(in_reference, in_designs, count):
    reference = np.column_stack([[1.0, 5.0, 9.0], np.broadcast_to(in_reference, 3)])
    design = np.column_stack([[1.5, 4.0, 8.0], np.broadcast_to(in_designs, 3)])
    rng = np.random.default_rng(0)
    shuffled = np.array([rng.permutation(design) for _ in range(count)])
    assert (aligned(shuffled, reference, 0) == design).all()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("sketched_figures")
def test_designs_with_categories_get_their_report(cli, case):
    Path("study.toml").write_text(STUDY.format(**CASES[case]))
    Path("model.py").write_text(MODEL)
    cli("run", "study.toml", "--out", "run.nc", "--set", "search.effort=0.5")
    cli("report", "run.nc", "--out", "report")
    assert Path("report/coordinates.png").exists()
    found = report.windows("run.nc", top=20)
    assert (found.schedules[..., -1] == found.design[:, -1]).all()  # the table gives a category no window
