"""Whatever the constraints, every design proposed, scored or recommended keeps them all."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import checked, normal, one_factor, variables

from insh_mpi import InputError, Study, find_design
from insh_mpi.search.perturbation import Kernel

QUICK = {
    "adaptive": {"generations": 8, "effort": 0.3},
    "paper": {"strategy": "paper", "initial": 20, "generations": 3, "keep": 4, "offspring": 3, "start": "boundary"},
    "grid start": {
        "strategy": "paper",
        "initial": 20,
        "generations": 2,
        "keep": 4,
        "start": "grid",
        "kernel": "uniform",
    },
    "ace": {"method": "ace", "restarts": 2, "sweeps": 1, "rounds": 2, "emulator_samples": 30, "test_samples": 50},
    "mcmc": {"method": "mcmc", "chains": 4, "iterations": 8, "replicates": 4},
}


def random_design_table(rng):
    points = int(rng.integers(2, 7))
    factors = {"x": {"lower": 0, "upper": 12}, "z": {"lower": -1, "upper": 1}}
    if rng.random() < 0.6:
        factors["x"]["min_gap"] = float(rng.choice([0.3, 0.5, 1]))
    if rng.random() < 0.4:
        factors["x"]["periods"] = [[0, 2], [4.25, 5], [8, 14]]
    style = rng.integers(3)
    if style == 1:
        factors["x"]["step"] = float(rng.choice([0.1, 0.25, 1]))
    elif style == 2:
        factors["z"] = {"values": [-1, 0, 0.3, 1]}
    table = {"points": points, "factors": factors}
    if rng.random() < 0.4:
        table["fixed"] = [{"x": int(rng.choice([0, 1, 9])), "z": 1}]
    if rng.random() < 0.4:
        table["feasible"] = (lambda x, z: x + 6 * z <= 15) if rng.random() < 0.5 else (lambda x: x.sum() <= 6 * len(x))
    return table


def assert_allowed(designs, table):
    """Written apart from the product's own checks."""
    assert designs.shape[1] == table["points"]
    for values, factor in zip(np.moveaxis(designs, -1, 0), table["factors"].values(), strict=True):
        if "values" in factor:
            assert np.isin(values, factor["values"]).all()
            continue
        assert ((values >= factor["lower"]) & (values <= factor["upper"])).all()
        assert (np.diff(np.sort(values)) >= factor.get("min_gap", 0) - 1e-9).all()
        assert np.any([(values >= a) & (values <= b) for a, b in factor.get("periods", [[-99, 99]])], axis=0).all()
        if "step" in factor:
            np.testing.assert_allclose(values / factor["step"], np.rint(values / factor["step"]), atol=1e-9)
    for point in table.get("fixed", []):
        assert (designs == [point["x"], point["z"]]).all(axis=-1).any(axis=-1).all()
    if rule := table.get("feasible"):
        assert all(np.all(rule(*design.T[: rule.__code__.co_argcount])) for design in designs)


def study_with(table, search):
    return Study(
        model={
            "mean": lambda x, z, a, b, c: a * np.exp(-0.1 * x) + b * z + c * x * z / 9,
            "family": "normal",
            "additive_sd": 2,
        },
        prior={name: normal(0, 1) for name in "abc"},
        design=table,
        utility={"samples": 32, "inner_samples": 64},
        search={"final_repeats": 1, "final_samples": 32, "finalists": 2, **search},
    )


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("method", QUICK)
@pytest.mark.costly(usually=11)
@pytest.mark.usefixtures("values_only")
def test_every_design_in_a_history_is_allowed(method, seed):
    table = random_design_table(np.random.default_rng([seed, len(method)]))
    find_design(study_with(table, QUICK[method]), seed=seed, out="run.nc")
    designs, best = variables("run.nc", "design", "best_design")
    assert_allowed(np.concatenate([designs, best[None]]), table)


@pytest.mark.parametrize("seed", range(60))
def test_repair_makes_anything_allowed_and_leaves_allowed_designs_alone(seed):
    rng = np.random.default_rng(seed)
    table = random_design_table(rng)
    space = checked(study_with(table, {})).space
    parents = space.random(20, rng)
    free = space.free(parents)
    assert_allowed(parents, table)
    assert_allowed(space.repair(free, free + rng.normal(0, 8, free.shape)), table)
    np.testing.assert_allclose(space.repair(free, free), parents, atol=1e-12)


def space_of(design):
    return checked(Study(design=design, utility={"function": lambda design: 0.0})).space


@pytest.mark.parametrize(
    ("lower", "upper", "step", "count"), [(0.1, 0.3, 0.2, 2), (0.05, 10, 0.05, 200), (0, 0.7, 0.1, 8)]
)
def test_rounding_loses_no_level(lower, upper, step, count):
    levels = space_of(one_factor(1, lower, upper, step=step)).factors[0].starts
    assert (len(levels), levels[-1]) == (count, upper)


def test_projection_is_the_nearest_allowed_design():
    space, rng = space_of(one_factor(6, 0, 4, min_gap=0.5)), np.random.default_rng(0)
    for wanted in np.sort(rng.normal(2, 2, (10, 6))):
        nearest = optimize.minimize(
            lambda x, wanted=wanted: ((x - wanted) ** 2).sum(),
            np.linspace(0, 4, 6),
            bounds=[(0, 4)] * 6,
            constraints={"type": "ineq", "fun": lambda x: np.diff(x) - 0.5},
            tol=1e-12,
        )
        np.testing.assert_allclose(space.project(wanted[None, :, None]).ravel(), nearest.x, atol=1e-4)


@pytest.mark.parametrize("shape", ["normal", "uniform"])
def test_kernel_ends_when_every_gap_is_tight(shape):
    space, rng = space_of(one_factor(97, 0, 24, min_gap=0.25)), np.random.default_rng(0)
    children = Kernel(shape, np.array([0.2])).perturb(space, space.random(50, rng), rng)
    np.testing.assert_allclose(children[..., 0], np.tile(np.linspace(0, 24, 97), (50, 1)), atol=1e-9)


def test_kernel_has_the_distribution_that_rejection_gives():
    space, rng = space_of(one_factor(4, 0, 24, min_gap=0.25)), np.random.default_rng(0)
    parent = np.array([0.1, 0.35, 0.6, 0.9])
    ours = Kernel("normal", np.array([0.2])).perturb(space, np.tile(parent[:, None], (4000, 1, 1)), rng)[..., 0]
    plain = rng.normal(parent, 0.2, (200_000, 4))
    plain = plain[(plain[:, 0] >= 0) & (np.diff(plain) >= 0.25).all(axis=1)]
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(ours.T, plain.T, strict=True)) > 0.001


def test_a_rule_that_random_designs_never_meet_is_still_met():
    factors = {name: {"lower": 0, "upper": 1} for name in "xz"}
    space = space_of({"points": 40, "factors": factors, "feasible": lambda x, z: bool((x + z <= 1).all())})
    designs = space.random(10, np.random.default_rng(0))
    assert (designs.sum(axis=-1) <= 1).all()
    assert designs[-1].std(axis=0).min() > 0.1


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (one_factor(100, 0, 24, min_gap=0.25), "leaves room for 97 points, not 100"),
        (one_factor(5, 0, 24, min_gap=1, periods=[[0, 1], [5, 6.5]]), "leaves room for 4 points"),
        (one_factor(3, 0, 2, min_gap=1) | {"fixed": [0.5]}, "leaves room for 2 points"),
        (one_factor(3, 0, 2) | {"fixed": [7]}, "design.fixed breaks a constraint"),
        (one_factor(2, 0, 2) | {"fixed": [0, 1]}, "counts the 2 fixed points"),
        (one_factor(2, 0, 2, periods=[[3, 4]]), "leave no allowed value"),
        (one_factor(2, 0, 2, min_gap=1) | {"starts": [[0, 0.5]]}, "closer than min_gap"),
        (one_factor(2, 0, 2) | {"feasible": lambda x: False}, "refused all"),
    ],
)
def test_constraints_that_cannot_be_met(design, message):
    with pytest.raises(InputError, match=message):
        find_design(Study(design=design, utility={"function": lambda design: 0.0}))
