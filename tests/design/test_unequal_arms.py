"""A space whose arms have different numbers of points. No study can state one yet, so these are built directly."""

import itertools

import numpy as np
import pytest

from insh_mpi import InputError
from insh_mpi.design.allocation import Allocation
from insh_mpi.design.factor import read_factor
from insh_mpi.design.layout import Layout
from insh_mpi.design.schedule import Schedule
from insh_mpi.design.space import Space
from insh_mpi.design.warp import Warp, from_bounds
from insh_mpi.inputs.table import Table
from insh_mpi.search.arm_moves import move_between_arms, reallocated, swept
from insh_mpi.search.lattice import Lattice
from insh_mpi.search.perturbation import Kernel

TOTAL = 11
GAP = 0.3
SEEDS = range(30)


def factor(name, **entry):
    return read_factor(Table(entry, "test"), name)


def split(total, arms):
    return Allocation(total, np.ones(arms), np.ones(arms), np.ones(arms, bool))


class Trial:
    """Random arms in time and dose, and a check of their designs that does without the package."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        arms = int(rng.integers(2, 5))
        responses = ("pk", "pd") if rng.random() < 0.4 else ()
        self.points = rng.integers(2, 4, (arms, len(responses) or 1))
        self.points[rng.integers(arms), 0] = 5
        self.has_fixed = rng.random(self.points.shape) < 0.4
        self.sizes = None if rng.random() < 0.5 else rng.integers(1, 3, arms).tolist()
        self.shares_dose = bool(rng.random() < 0.3)
        factors = [
            factor("time", lower=0, upper=3, min_gap=GAP),
            factor("dose", lower=0, upper=1, per="arm", shared=self.shares_dose),
        ]
        schedules = [
            [
                Schedule(factors, n, fixed=np.array([[1.0, 0.0]]) if fixed else None)
                for n, fixed in zip(*arm, strict=True)
            ]
            for arm in zip(self.points.tolist(), self.has_fixed, strict=True)
        ]
        layout = Layout(tuple(self.sizes or [np.nan] * arms), 0, responses, None if self.sizes else split(TOTAL, arms))
        self.space = Space(layout, schedules)
        self.free = self.space.scatter(6, rng)

    def assert_allowed(self, free):
        for design in self.space.complete(np.reshape(free, (-1, *self.free.shape[1:]))):
            arms = [design[design[:, 0] == number] for number in range(1, len(self.points) + 1)]
            sizes = [arm[0, 1] for arm in arms]
            assert sizes == self.sizes if self.sizes else sum(sizes) == TOTAL and min(sizes) >= 1
            assert not any(np.ptp(arm[:, [1, -1]], axis=0).any() for arm in arms)
            assert not (self.shares_dose and np.ptp(design[:, -1]))
            assert (design[:, -2:] >= 0).all() and (design[:, -2:] <= [3, 1]).all()
            for (number, response), count in np.ndenumerate(self.points):
                arm = arms[number]
                times = arm[arm[:, 2] == response, -2] if self.space.responses else arm[:, -2]
                assert len(times) == count and (np.diff(times) >= GAP - 1e-9).all()
                assert 1 in times or not self.has_fixed[number, response]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_operation_keeps_each_arm_its_own_points(seed):
    trial = Trial(seed)
    space, free, rng = trial.space, trial.free, trial.rng
    trial.assert_allowed(free)
    trial.assert_allowed(space.project(free + rng.normal(0, 2, free.shape)))
    trial.assert_allowed(space.free(Kernel("normal", space.ranges / 5).perturb(space, space.complete(free), rng)))
    for point, k in space.coordinates:
        value = space.values_for(free[0], point, k).spread(rng.random(1))[0]
        changed = space.with_value(free[0], point, k, value)
        assert changed[point, k] == value
        trial.assert_allowed(changed)
    doses = 1 if trial.shares_dose else len(trial.points)
    sizes = 0 if trial.sizes else len(trial.points)
    assert len(space.coordinates) == trial.points.sum() - trial.has_fixed.sum() + doses + sizes


@pytest.mark.parametrize("seed", SEEDS)
def test_a_design_comes_back_from_its_free_part_and_from_a_user(seed):
    trial = Trial(seed)
    space = trial.space
    designs = space.complete(trial.free)
    assert (space.complete(space.free(designs)) == designs).all()
    for design in designs:
        assert space.has_own_shape(design)
        assert (space.checked(trial.rng.permutation(design), "given") == design).all()
    for number, _ in np.argwhere(trial.has_fixed) + 1:
        lacking = designs[0][(designs[0][:, 0] != number) | (designs[0][:, -2] != 1)]
        with pytest.raises(InputError, match=f"arm {number}.*lacks the fixed point"):
            space.checked(lacking, "given")


@pytest.mark.parametrize("seed", SEEDS)
def test_only_interchangeable_arms_are_reordered(seed):
    trial = Trial(seed)
    space, free = trial.space, trial.free[0]
    trial.assert_allowed(free)  # each place still has its own numbers of points
    for one, other in itertools.combinations(range(len(trial.points)), 2):
        alike = all((x[one] == x[other]).all() for x in (trial.points, trial.has_fixed))
        assert (space.arm_kinds[one] == space.arm_kinds[other]) == alike
        if alike and (not trial.sizes or trial.sizes[one] == trial.sizes[other]):
            swapped = free.copy()
            swapped[np.r_[space.arms[one], space.arms[other]], 1:] = free[np.r_[space.arms[other], space.arms[one]], 1:]
            assert (space.complete(swapped) == space.complete(free)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tie_follows_its_changed_copy_and_shares_its_gradient(seed):
    trial = Trial(seed)
    space, free, rng = trial.space, trial.free[0], trial.rng
    point = rng.integers(len(free))
    moved = free.copy()
    moved[point, -1] = 0.123
    follows = trial.shares_dose | (free[:, 0] == free[point, 0])
    assert (space.tied(moved, free)[:, -1] == np.where(follows, 0.123, free[:, -1])).all()

    order = np.lexsort(space.with_fixed(free).T[::-1])
    whole_gradient = rng.normal(size=(space.points, len(space.factors)))
    gradient = space.free_gradient(whole_gradient, np.argsort(order)[: len(free)])
    step = space.tied(free + rng.normal(size=free.shape)) - free
    step[:, : space.layout_columns] = 0
    whole_step = (space.with_fixed(free + step) - space.with_fixed(free))[order]
    assert (gradient * step).sum() == pytest.approx((whole_gradient * whole_step).sum())
    assert space.tied(free + gradient)[:, -1] == pytest.approx((free + gradient)[:, -1])


@pytest.mark.parametrize("seed", SEEDS)
def test_moves_between_arms_stay_allowed(seed):
    trial = Trial(seed)
    space, free, rng = trial.space, trial.free[0], trial.rng
    for _ in range(60):
        proposal = free.copy()
        if move_between_arms(space, proposal, 0.2, rng):
            trial.assert_allowed(space.free(space.repair(free[None], proposal[None])))
    warp = Warp([from_bounds(x) for x in space.factors], scanned=True)
    dosed = swept(space, warp, free, False, lambda x: x[:, -1].sum(), rng)
    trial.assert_allowed(dosed)
    assert (dosed[:, -1] == 1).all()
    if not trial.sizes:
        resized = reallocated(space, free, lambda sizes: sizes[-1])
        trial.assert_allowed(resized)
        assert resized[-1, 1] == TOTAL - len(trial.points) + 1


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("total", [0, 5])
def test_the_lattice_lists_each_design_once(total, shared):
    factors = [factor("time", values=[0, 1]), factor("dose", values=[0, 1], per="arm", shared=shared)]
    points = (1, 2, 1)
    space = Space(
        Layout((np.nan if total else 1,) * 3, allocation=split(total, 3) if total else None),
        [[Schedule(factors, count)] for count in points],
    )
    splits = [x for x in itertools.product(range(1, 4), repeat=3) if sum(x) == (total or 3)]
    schedules = [itertools.combinations_with_replacement((0, 1), count) for count in points]
    expected = set()
    for sizes, doses, *times in itertools.product(splits, itertools.product((0, 1), repeat=3), *schedules):
        if not shared or len(set(doses)) == 1:
            expected.add(tuple(sorted(zip(sizes, doses, times, strict=True))))
    designs = np.concatenate(list(Lattice(space, 0).designs()))
    arms = ([design[rows] for rows in space.arms_of(design)] for design in designs)
    found = [tuple(sorted((arm[0, 1], arm[0, 3], tuple(arm[:, 2])) for arm in each)) for each in arms]
    assert sorted(found) == sorted(expected)


def test_unequal_arms_cannot_share_their_points():
    factors = [factor("time", lower=0, upper=3, shared=True)]
    with pytest.raises(ValueError, match="same schedules"):
        Space(Layout((1, 1)), [[Schedule(factors, 2)], [Schedule(factors, 3)]])
