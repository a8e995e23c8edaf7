"""The paper's INSH, and its rivals, do what their descriptions say."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import one_factor, variables

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.run.loading import read_recipe
from insh_mpi.run.plan import Plan
from insh_mpi.search.ace import probability_better
from insh_mpi.search.gaussian_process import predicted_means

# Tables S2 and S5 and section 4.2: initial designs, generations, designs a generation, first and last width.
PRESETS = {
    "death-1": (20, 8, 30, 0.1, 0.1),
    "death-2": (50, 10, 60, 0.1, 0.1),
    "death-3": (120, 16, 60, 0.1, 0.1),
    "death-4": (250, 20, 60, 0.1, 0.1),
    "death-6": (400, 30, 75, 0.1, 0.1),
    "death-8": (600, 50, 75, 0.1, 0.1),
    "pk-15": (1200, 60, 300, 0.2, 0.2),
    "logistic-6": (10_000, 120, 600, 0.2, 0.005),
    "logistic-10": (10_000, 132, 600, 0.2, 0.005),
    "logistic-24": (10_000, 240, 600, 0.2, 0.005),
    "logistic-48": (10_000, 360, 1200, 0.2, 0.0025),
}


@pytest.mark.parametrize("study", PRESETS)
def test_presets_are_the_papers(study):
    settings = Plan(read_recipe(study), "paper", None, {}, None).settings
    (size,) = {keep * offspring for keep, offspring in zip(settings.keep, settings.offspring, strict=True)}
    assert (settings.initial, settings.generations, size, settings.width[0], settings.width[-1]) == PRESETS[study]
    assert (settings.finalists, settings.final_repeats) == (20, 20)


def hill(design):
    return 10 - ((design.ravel() - [-0.4, 0.5]) ** 2).sum()


def search(function=hill, design=None, **settings):
    study = Study(design=design or one_factor(2), utility={"function": function, "samples": 1}, search=settings)
    return find_design(study, out="run.nc", overwrite=True)


def generations():
    """For each: its evaluations, and the parents of the next."""
    generation, parent = variables("run.nc", "generation", "parent")
    return [(np.flatnonzero(generation == w), parent[generation == w + 1]) for w in range(generation.max())]


def top(evaluations, utility, count):
    return set(evaluations[np.argsort(-utility[evaluations])[:count]])


def test_best_r_follow_the_schedule_and_the_best_so_far_rejoins():
    search(strategy="paper", initial=30, generations=12, keep=[6, 2], offspring=[2, 5], width=0.3)
    utility, selected = variables("run.nc", "utility", "selected")
    rejoined = 0
    for w, (own, parents) in enumerate(generations()):
        keep, offspring = (6, 2) if w < 6 else (2, 5)
        best = utility[: own[-1] + 1].argmax()
        assert set(parents) == top(own, utility, keep) | {best}
        assert set(np.bincount(parents)) - {0} == {offspring}
        assert set(own[selected[own] > 0]) == top(own, utility, keep)
        rejoined += best not in own
    assert rejoined


def test_previous_survivors_can_compete():
    search(strategy="paper", initial=30, generations=6, keep=5, offspring=2, width=0.3, acceptance="best_with_previous")
    (utility,) = variables("run.nc", "utility")
    for own, parents in generations():
        assert set(parents) == top(np.arange(own[-1] + 1), utility, 5)


def test_fraction_of_the_maximum():
    search(strategy="paper", initial=40, generations=3, offspring=2, width=0.3, acceptance="fraction", fraction=0.98)
    (utility,) = variables("run.nc", "utility")
    for own, parents in generations():
        assert set(parents) == {*own[utility[own] >= 0.98 * utility[own].max()], utility[: own[-1] + 1].argmax()}


def test_ties_are_all_kept_and_no_improvement_stops_the_search():
    result = search(lambda design: 1.0, strategy="paper", initial=12, generations=50, keep=3, offspring=1, patience=3)
    assert len(set(generations()[0][1])) == 12
    assert (result.generations, result.converged) == (4, True)


def test_starts_and_the_uniform_kernel():
    square = {"points": 3, "factors": {name: {"lower": -1, "upper": 1} for name in "uv"}}
    search(lambda design: 0.0, square, strategy="paper", start="boundary", initial=400, generations=1)
    assert (np.abs(variables("run.nc", "design")[0]) == 1).all(axis=(1, 2)).mean() == pytest.approx(0.5, abs=0.1)
    search(
        strategy="paper", start="grid", initial=15, generations=2, keep=1, offspring=300, kernel="uniform", width=0.1
    )
    design, parent = variables("run.nc", "design", "parent")
    assert sorted(map(tuple, design[:15, :, 0])) == list(
        itertools.combinations_with_replacement(np.linspace(-1, 1, 5), 2)
    )
    assert stats.kstest((design[15:] - design[parent[15:]]).ravel(), stats.uniform(-0.1, 0.2).cdf).pvalue > 0.001


@pytest.mark.parametrize("fresh", [False, True])
def test_draws_are_shared_unless_fresh_and_can_grow(fresh):
    settings = {"initial": 8, "generations": 4, "keep": 2, "offspring": 2, "samples": [2, 6], "fresh_draws": fresh}
    search(lambda rng: rng.random(), strategy="paper", **settings)
    utility, samples, generation = variables("run.nc", "utility", "samples", "generation")
    assert len(set(utility[:8])) == (8 if fresh else 1)
    assert samples.tolist() == np.where(generation < 2, 2, 6).tolist()


def test_the_recommendation_is_the_best_finalist_on_fresh_draws():
    search(lambda design, rng: hill(design) + rng.normal() * design[0, 0], strategy="paper", initial=50, generations=3)
    design, best, finalists, rescored, utility = variables(
        "run.nc", "design", "best_design", "finalist_evaluation", "finalist_utility", "utility"
    )
    assert rescored.shape == (20, 20)
    assert finalists.tolist() == np.argsort(-utility)[:20].tolist()
    assert rescored.mean(axis=1).argmax() > 0
    np.testing.assert_array_equal(best, design[finalists[rescored.mean(axis=1).argmax()]])


def test_ace_acceptance_is_the_two_sample_t_test():
    old, new = np.random.default_rng(0).normal([[0], [0.2]], 1, (2, 30))
    chance = probability_better(new.mean(), old.mean(), np.hypot(stats.sem(new), stats.sem(old)), 30)
    assert chance == pytest.approx(stats.ttest_ind(new, old, alternative="less").pvalue)


def test_ace_emulator_sees_through_noise():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 501)
    inputs = (np.arange(20) + rng.random(20)) / 20
    outputs = -((inputs - 0.62) ** 2) + rng.normal(0, 0.01, 20)
    assert grid[predicted_means(inputs, outputs, grid).argmax()] == pytest.approx(0.62, abs=0.04)


@pytest.mark.parametrize(
    ("curve", "noise", "most_lost"),
    [
        (lambda x: x, 1, 0.25),
        (lambda x: (2 * x - 1) ** 2, 0.7, 0.1),
        (lambda x: np.sin(9 * x) * (1 + x), 0.2, 0.03),
    ],
    ids=["slope", "bowl", "waves"],
)
def test_ace_emulator_follows_wiggles_only_where_they_are_real(curve, noise, most_lost):
    rng, grid, losses = np.random.default_rng(0), np.linspace(0, 1, 201), []
    for _ in range(200):
        inputs = (np.arange(20) + rng.random(20)) / 20
        proposal = grid[predicted_means(inputs, curve(inputs) + rng.normal(0, noise, 20), grid).argmax()]
        losses.append(curve(grid).max() - curve(proposal))
    assert np.mean(losses) < most_lost


def test_ace_runs_both_phases_but_only_the_first_where_points_keep_a_gap():
    def utility(design, rng):
        return np.linalg.slogdet(np.eye(2) * 1e-3 + np.vander(design.ravel(), 2).T @ np.vander(design.ravel(), 2))[
            1
        ] + rng.normal(0, 0.01)

    settings = {"method": "ace", "restarts": 2, "sweeps": 3, "rounds": 4, "final_samples": 1000, "final_repeats": 2}
    result = search(utility, one_factor(4), **settings)
    np.testing.assert_allclose(result["x"], [-1, -1, 1, 1], atol=0.02)
    assert result.evaluations == 2 * (1 + 3 * 4 * (20 + 2) + 4 * (4 + 5 + 2))
    assert (variables("run.nc", "replicated_point")[0] >= 0).sum() == 2 * 4 * 4
    assert search(utility, one_factor(4, min_gap=0.1), **settings).evaluations == 2 * (1 + 3 * 4 * (20 + 2))


@pytest.mark.usefixtures("values_only")
def test_ace_on_a_model():
    settings = {
        "restarts": 2,
        "sweeps": 3,
        "emulator_samples": 400,
        "test_samples": 3000,
        "final_samples": 3000,
        "final_repeats": 2,
    }
    result = find_design("pk-15", method="ace", settings={"search": settings, "design.points": 4})
    assert result.utility > evaluate("pk-15", [0.5, 2, 8, 24]).utility - 0.15


@pytest.mark.parametrize("offset", [0, -50])
@pytest.mark.costly(usually=1)
def test_mcmc_samples_in_proportion_to_the_utility_and_finds_its_mode(offset):
    def bump(design):
        return np.exp(-0.5 * ((design[0, 0] - 0.3) / 0.15) ** 2) + offset

    result = search(bump, one_factor(1), method="mcmc", chains=40, iterations=200, replicates=1)
    design, generation, parent = variables("run.nc", "design", "generation", "parent")
    states = design[parent[generation > 100]].ravel()
    assert np.quantile(states, [0.16, 0.5, 0.84]) == pytest.approx([0.15, 0.3, 0.45], abs=0.03)
    assert result["x"][0] == pytest.approx(0.3, abs=0.05)


def test_grid_scores_every_allowed_design_once():
    result = search(design=one_factor(2, step=0.1, min_gap=0.5), method="grid")
    levels = np.round(np.linspace(-1, 1, 21), 9)
    expected = [pair for pair in itertools.combinations(levels, 2) if pair[1] - pair[0] > 0.499]
    np.testing.assert_allclose(variables("run.nc", "design")[0][..., 0], expected, atol=1e-9)
    assert result["x"].tolist() == [-0.4, 0.5]


def test_grid_works_with_abc_and_refuses_what_is_too_large(tmp_path):
    settings = {"utility.estimator": "abc", "utility.samples": 5000, "search.levels": 12, "search.finalists": 2}
    assert 0.5 < find_design("death-1", method="grid", settings=settings)["time"][0] < 3
    with pytest.raises(InputError, match="the grid holds 64,684,950 designs"):
        find_design("death-4", method="grid", out="large.nc")
    assert not (tmp_path / "large.nc").exists()
