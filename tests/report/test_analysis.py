import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import (
    PUBLISHED,
    ROOT,
    SMALL_PAPER_RUN,
    checked,
    linear_gain,
    linear_gaussian,
    lognormal,
    normal,
    one_factor,
    posterior_covariance,
    variables,
)
from test_constraints import assert_allowed, random_design_table, study_with

from insh_mpi import Study, evaluate, find_design, report
from insh_mpi.report.inference import simulate_inference

NOISE = 0.8


@pytest.fixture(scope="module")
def linear_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "linear.nc"
    find_design(linear_gaussian(NOISE, samples=256), settings={"design.factors.x.min_gap": 0.1}, out=path)
    return path


def true_efficiencies(lower, upper, design):
    """Of schedules drawn by plain rejection, from the closed form."""
    schedules = np.random.default_rng(0).uniform(lower, upper, (60_000, len(lower)))
    schedules = schedules[(np.diff(schedules) >= 0.1).all(axis=1)][:2000]
    return np.array([linear_gain(x, NOISE) for x in schedules]) / linear_gain(design, NOISE)


def test_windows_keep_the_promised_share_and_are_not_needlessly_narrow(cli, linear_run):
    target = 0.98
    found = json.loads(cli("windows", linear_run, "--efficiency", target, "--json")[0])
    truth = true_efficiencies(found["lower"], found["upper"], found["design"])
    assert np.mean(truth >= target) >= 0.95
    assert 1 - np.quantile(truth, 0.05) > 0.7 * (1 - target)
    assert found["efficiency"] == pytest.approx(truth.mean(), abs=0.1 * (1 - target))


@pytest.mark.usefixtures("values_only")
def test_windows_leave_room_on_both_sides_where_the_cheap_score_has_another_optimum():
    def decay(x, a, rate):
        return a * np.exp(-rate * x)

    study = Study(
        model={"mean": decay, "family": "normal", "additive_sd": 0.3},
        prior={"a": normal(1, 0.1), "rate": lognormal(1, 1)},
        design=one_factor(1, 0.01, 12),
        utility={"goal": "squared_error", "samples": 512},
    )
    find_design(study, out="run.nc")
    found = report.windows("run.nc", efficiency=0.998)
    places = (found.design - found.lower) / (found.upper - found.lower)
    assert ((places > 0.2) & (places < 0.8)).all()
    assert found.share_on_target >= 0.95


def test_own_windows_are_scored_and_impossible_ones_refused(cli, linear_run):
    lower = np.array([-1, -0.9, -0.3, -0.2, 0.6, 0.7])
    np.savetxt("mine.csv", np.c_[lower, lower + 0.3][::-1], delimiter=",", header="Lower,Upper", comments="")
    found = report.windows(linear_run, given="mine.csv")
    assert found.efficiency == pytest.approx(
        true_efficiencies(lower, lower + 0.3, variables(linear_run, "best_design")[0]).mean(), abs=0.002
    )
    Path("again.csv").write_text(cli("windows", linear_run, "--given", "mine.csv", "--csv")[0])
    np.testing.assert_array_equal(report.windows(linear_run, given="again.csv").upper, found.upper)
    Path("mine.csv").write_text("lower,upper\n" + "0,0.2\n" * 6)
    assert "window 4" in cli("windows", linear_run, "--given", "mine.csv", status=2)[1]


def test_the_papers_windows_are_the_ranges_of_the_top_designs(cli):
    cli("run", *SMALL_PAPER_RUN, "--set", "design.points=5", "--out", "run.nc")
    design, utility = variables("run.nc", "design", "utility")
    top = design[np.argsort(-utility)[:8]]
    found = report.windows("run.nc", top=8)
    np.testing.assert_array_equal([found.lower, found.upper], [top.min(axis=0), top.max(axis=0)])
    assert (found.schedules[:, None] == top).any(axis=1).all()
    assert (np.diff(found.schedules[..., 0]) >= 0.25 - 1e-9).all()
    assert len(np.unique(found.schedules, axis=0)) > 100
    assert re.search(r"\d:\d\d to \d+:\d\d", str(found))
    near = design[utility >= 0.99 * utility.max()]
    np.testing.assert_array_equal(report.windows("run.nc", within=0.99).upper, near.max(axis=0))


@pytest.mark.costly(usually=3)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("values_only")
def test_schedules_from_windows_keep_every_constraint(seed):
    table = random_design_table(np.random.default_rng(seed + 100))
    study = study_with(table, {"generations": 6, "effort": 0.3})
    find_design(study, out="run.nc")
    for rule in ({"efficiency": 0.9}, {"top": 5}):
        found = report.windows("run.nc", study=study, **rule)
        assert_allowed(found.schedules, table)
        assert ("design.feasible" in str(found)) == ("feasible" in table and (found.lower < found.upper).any())
        assert ((found.lower <= found.schedules) & (found.schedules <= found.upper + 1e-12)).all()


@pytest.mark.parametrize("step", [{}, {"step": 0.25}])
def test_no_window_spans_a_closed_period(step):
    design = one_factor(1, 0, 10, periods=[[0, 4], [5, 10]], **step)
    find_design(Study(design=design, utility={"function": lambda x: 100 - (x[0] - 3.5) ** 2}), out="run.nc")
    assert report.windows("run.nc", efficiency=0.9).upper[0, 0] == 4


def test_compare_gives_paired_differences_also_between_sizes(cli, linear_run):
    others = {"even.csv": np.linspace(-1, 1, 6), "more.csv": np.linspace(-1, 1, 15)}
    for name, x in others.items():
        np.savetxt(name, x, header="x", comments="")
    own, *rows = json.loads(cli("compare", linear_run, *others, "--json")[0])
    best = linear_gain(variables(linear_run, "best_design")[0], NOISE)
    assert own["evaluations"] > 0
    for row, x in zip(rows, others.values(), strict=True):
        assert row["difference_lower"] - 0.002 < linear_gain(x, NOISE) - best < row["difference_upper"] + 0.002
        assert row["difference_upper"] - row["difference_lower"] < 0.01
        assert row["efficiency"] == pytest.approx(linear_gain(x, NOISE) / best, abs=0.001)
        assert (row["points"], row["seconds"]) == (len(x), None)


def test_metropolis_hastings_finds_the_true_posterior():
    x = np.linspace(-1, 1, 6)[:, None]
    sds, errors = simulate_inference(checked(linear_gaussian(NOISE)), x, 200, 3000, np.random.default_rng(0))
    expected = np.sqrt(np.diag(posterior_covariance(x, NOISE)))
    np.testing.assert_allclose(sds.mean(axis=0), expected, rtol=0.02)
    np.testing.assert_allclose(errors.std(axis=0), expected, rtol=0.2)


def test_report_is_self_contained_and_keeps_text_as_text(cli):
    cli("init", "death-2", "<b>&")
    study = Path("<b>&/study.toml")
    study.write_text(study.read_text().replace("min_gap = 0.05", 'min_gap = 0.05, unit = "<script>$\\\\frac$"'))
    cli("run", study, "--out", "run.nc")
    cli("report", "run.nc", PUBLISHED / "death-2.cook.csv", "--out", "out", "--format", "pdf")
    page = Path("out/index.html").read_text()
    assert "<script>" not in page
    assert "<h1>&lt;b&gt;&amp;</h1>" in page
    assert all(source.startswith("data:image/png") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.index("0.1710") < page.index("Converged") < page.index("earliest") < page.index("<img")
    assert Path("out/surface.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.usefixtures("sketched_figures")
def test_report_on_an_unfinished_run_of_a_users_own_utility():
    factors = {name: {"lower": 0, "upper": 1} for name in "uv"}
    study = Study(design={"points": 2, "factors": factors}, utility={"function": lambda u, v: -1 - u.var() - v.sum()})
    find_design(study, out="run.nc", walltime=0)
    assert "Unfinished" in report.write_report("run.nc", out="out").read_text()


def test_equal_time_settings_cut_ace_down(pk_run):
    settings = report.equal_time_settings(pk_run)
    assert settings["fewer-sweeps"]["search.sweeps"] < 20 == settings["smaller-B"]["search.sweeps"]
    assert settings["smaller-B"]["search.test_samples"] < 20_000 == settings["fewer-sweeps"]["search.test_samples"]


@pytest.fixture(scope="module")
def death_run(tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "death-1.paper.nc"
    find_design("death-1", preset="paper", settings={"utility.samples": 3000, "search.final_repeats": 2}, out=path)
    return path


@pytest.mark.parametrize(
    ("script", "arguments", "figure"),
    [
        ("convergence", (), "utility"),
        ("windows", ("--top", "5"), "windows"),
        ("ace_comparison", ("--equal-time",), "cost"),
        ("utility_surface", ("--levels", "8"), "surface"),
        ("inference", ("--samples", "200"), "inference"),
    ],
)
@pytest.mark.costly(usually=1)
def test_analysis_scripts(death_run, script, arguments, figure):
    subprocess.run([sys.executable, ROOT / "analysis" / f"{script}.py", death_run, *arguments], check=True)
    assert Path(f"figures/{figure}.png").stat().st_size > 10_000


def test_paper_tables(death_run):
    subprocess.run([sys.executable, ROOT / "analysis" / "paper.py", death_run.parent, "--quick"], check=True)
    tables = (death_run.parent / "tables.md").read_text()
    assert f"| death-1 | 0.13881 | {evaluate('death-1', death_run).utility:.5f}" in tables
    assert tables.count("not run") == 1  # the default search; the paper has no ACE run of a death study
    assert "Nested estimates" not in tables
