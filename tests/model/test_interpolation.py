import numpy as np
import pytest
from support import ROOT, checked, lognormal

from insh_mpi import InputError, Study, evaluate, find_design

TIMES = np.array([0.1, 0.7, 3, 9, 23.7, 24, 24.3, 34])


def two_compartments(time, clearance, central, flow, peripheral):
    """The closed form of examples/two_compartment."""
    out, back = flow / central, flow / peripheral
    total = clearance / central + out + back
    root = np.sqrt(total**2 - 4 * back * clearance / central)
    fast, slow = (total + root) / 2, (total - root) / 2
    since = [np.where(time >= dose, time - dose, np.inf) for dose in (0, 12, 24)]
    return (
        sum((fast - back) * np.exp(-fast * t) + (back - slow) * np.exp(-slow * t) for t in since) * 100 / central / root
    )


def test_interpolated_ode_gives_the_gain_of_its_closed_form():
    path = ROOT / "examples" / "two_compartment"
    closed = Study.load(path)
    closed._recipe = closed._recipe.changed(None, {"model.mean": two_compartments})
    tables = closed._recipe.tables["model"]
    del tables["interpolate"], tables["breaks"]
    assert checked(path).model.interpolation.emulated
    assert evaluate(path, TIMES, repeats=4).utility == pytest.approx(
        evaluate(closed, TIMES, repeats=4).utility, abs=0.002
    )


def dosed(log_sd, **model):
    return Study(
        model={"mean": two_compartments, "family": "normal", "additive_sd": 0.1, "interpolate": True, **model},
        prior={
            "clearance": lognormal(4, log_sd),
            "central": lognormal(15, log_sd),
            "flow": lognormal(6, log_sd),
            "peripheral": 30,
        },
        design={"points": 8, "factors": {"time": {"lower": 0, "upper": 36}}},
    )


@pytest.mark.parametrize(("log_sd", "emulated"), [(0.2, True), (1.0, False)])
def test_error_is_small_beside_the_noise_also_at_dose_times(log_sd, emulated):
    study = checked(dosed(log_sd, breaks=[12, 24]))
    assert study.model.interpolation.emulated == emulated
    rng = np.random.default_rng(5)
    times, draws = np.sort(np.r_[0, 11.9999, 12, 24, 36, rng.uniform(0, 36, 50)]), study.prior.sample(200, rng)
    errors = study.model.means(times[:, None], draws)[0] - two_compartments(times, **draws.values)
    assert np.sqrt((errors**2).mean(axis=0)).max() < 0.02 * 0.1


def test_each_draw_is_solved_once_whatever_the_number_of_designs():
    solved = []

    def counted(time, clearance, central, flow, peripheral):
        solved.append(len(clearance))
        return two_compartments(time, clearance, central, flow, peripheral)

    study = checked(dosed(1.0, breaks=[12, 24], mean=counted))
    draws = study.prior.sample(3000, np.random.default_rng(0))
    assert not study.model.fresh_draws_are_cheap
    solved.clear()
    for shift in (0, 0.5, 1):
        study.model.state(TIMES[:, None] + shift, draws)
    assert sum(solved) == 3000


def test_a_missing_dose_time_is_found():
    with pytest.raises(InputError, match=r"model\.breaks may lack a time near 24"):
        evaluate(dosed(0.2, breaks=[12, 20.3]), TIMES)


@pytest.mark.parametrize("model", [{"breaks": [12, 24]}, {"interpolate": False}])
def test_jumps_are_found_to_the_last_digit(model):
    assert checked(dosed(0.2, **model)).model.jumps[:, 1].tolist() == [12, 24]
    assert not checked("pk-15").model.jumps.size


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_search_finds_a_narrow_peak_just_after_a_jump(seed):
    def mean(time, slow, fast):
        return slow * np.sin(time / 12) + fast * (time >= 17) * np.exp(-4 * np.abs(time - 17))

    study = Study(
        model={"mean": mean, "family": "normal", "additive_sd": 0.1},
        prior={"slow": lognormal(1, 0.3), "fast": lognormal(1, 0.3)},
        design={"points": 2, "factors": {"time": {"lower": 0, "upper": 36}}},
    )
    assert 17 in find_design(study, seed=seed)["time"]
