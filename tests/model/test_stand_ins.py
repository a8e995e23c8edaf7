"""A costly model gives, from few solves, what its closed form gives from many."""

import numpy as np
import pytest
from scipy import special
from scipy.integrate import odeint, solve_ivp
from support import ROOT, checked, lognormal, normal

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.model import network
from insh_mpi.model.costly import building

TIMES = np.array([0.1, 0.7, 3, 9, 23.7, 24, 24.3, 34])
DAY = {"time": {"lower": 0, "upper": 24}}
DECAY = {"start": lognormal(10, 0.3), "rate": lognormal(0.3, 0.3)}
NOISE = {"family": "normal", "additive_sd": 0.3}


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


def decay(time, start, rate):
    return start * np.exp(-rate * time)


def both(mean, prior=DECAY, factors=DAY, noise=NOISE, points=4, **utility):
    """The same study twice: marked as costly, and not."""
    design = {"points": points, "factors": factors}
    models = ({"mean": mean, **noise, "vectorized": vectorized} for vectorized in (False, True))
    return [Study(model=model, prior=prior, design=design, utility=utility) for model in models]


def prepared(study):
    model = checked(study).model
    return model.prepared(model.prepare())


def assert_same_value(studies, design, tolerance):
    costly, cheap = (evaluate(study, design, repeats=4) for study in studies)
    assert costly.utility == pytest.approx(cheap.utility, abs=tolerance)
    return costly


@pytest.mark.usefixtures("values_only")
def test_the_ode_example_gives_the_gain_of_its_closed_form():
    path, closed = ROOT / "examples" / "two_compartment", {"model.mean": two_compartments, "model.vectorized": True}
    assert evaluate(path, TIMES, repeats=2).utility == pytest.approx(
        evaluate(path, TIMES, repeats=2, settings=closed).utility, abs=0.005
    )


def test_the_sbml_example_solves_its_equations():
    pytest.importorskip("roadrunner")
    study, times = checked(ROOT / "examples" / "sbml"), np.array([0, 0.5, 3, 24])

    def rates(y, _, transcription, mrna_decay, translation, protein_decay, threshold):
        made = transcription / (1 + (y[1] / threshold) ** 2)
        return made - mrna_decay * y[0], translation * y[0] - protein_decay * y[1]

    draw = study.prior.examples[:1]
    expected = odeint(rates, [0, 0], times, args=tuple(value.item() for value in draw.values.values()))
    np.testing.assert_allclose(study.model.output(times[:, None], draw)[:, 0].T, expected, rtol=1e-3, atol=1e-6)


def dosed(time, start, rate, at=12):
    return decay(time, start, rate) + (time >= at) * decay(np.abs(time - at), start, rate)


SHAPES = {
    "a jump": (dosed, [12 - 1e-3, 12, 12.001]),
    "a jump at an odd time": (lambda time, start, rate: dosed(time, start, rate, 2 * np.pi), [6.282, 6.2835]),
    "a fast start": (lambda time, start, rate: decay(time, start, rate) * -np.expm1(-1e5 * time), [0, 1e-6, 2e-5]),
    "a spike that is soon over": (lambda time, start, rate: 1e5 * time * decay(1e5 * time, start, rate), [1e-5, 4e-5]),
    "a bend": (lambda time, start, rate: decay(np.abs(time - 1.7), start, rate), [1.69, 1.7, 1.75]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_detail_is_found_without_being_told(shape):
    mean, special_times = SHAPES[shape]
    model, rng = prepared(both(mean)[0]), np.random.default_rng(5)
    times, draws = np.sort(np.r_[special_times, 24, rng.uniform(0, 24, 50)]), model.prior.sample(200, rng)
    errors = model.means(times[:, None], draws)[0] - mean(times, **draws.values)
    assert model.fresh_draws_are_cheap
    assert np.sqrt((errors**2).mean(axis=0)).max() < 0.05 * NOISE["additive_sd"]


@pytest.mark.parametrize("model", [{"interpolate": True}, {"interpolate": True, "breaks": [12]}, {}])
def test_jumps_are_found_to_the_last_digit(model):
    study = Study(model={"mean": dosed, **NOISE, **model}, prior=DECAY, design={"points": 3, "factors": DAY})
    assert prepared(study).jumps[:, 1].tolist() == [12]
    assert not checked("pk-15").model.jumps.size


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.costly(usually=1)
def test_the_search_finds_a_narrow_peak_just_after_a_jump(seed):
    def mean(time, slow, fast):
        return slow * np.sin(time / 12) + fast * (time >= 17) * np.exp(-4 * np.abs(time - 17))

    study = Study(
        model={"mean": mean, "family": "normal", "additive_sd": 0.1},
        prior={"slow": lognormal(1, 0.3), "fast": lognormal(1, 0.3)},
        design={"points": 2, "factors": {"time": {"lower": 0, "upper": 36}}},
    )
    assert 17 in find_design(study, seed=seed)["time"]


def chance(time, start, rate):
    return -np.expm1(-rate * time * start / 10)


@pytest.mark.costly(usually=4)
@pytest.mark.parametrize(
    ("mean", "noise"),
    [
        (decay, {"family": "normal", "proportional_sd": 0.2}),
        (decay, {"family": "normal", "additive_sd": 1e-3}),
        (decay, {"family": "poisson"}),
        (chance, {"family": "bernoulli"}),
        (chance, {"family": "binomial", "trials": 30}),
        (chance, {"family": "event_counts", "population": 30}),
        (lambda **x: (decay(**x), chance(**x)), {"family": ["normal", "bernoulli"], "additive_sd": 0.3}),
    ],
)
@pytest.mark.usefixtures("values_only")
def test_every_family(mean, noise):
    assert_same_value(
        both(lambda time, start, rate: mean(time=time, start=start, rate=rate), noise=noise), [0.5, 2, 2, 9], 0.01
    )


@pytest.mark.usefixtures("values_only")
def test_other_factors_also_over_decades_and_when_time_is_not_first():
    def mean(dose, time, start, rate):
        return decay(time, start, rate) * dose / (dose + 1e-6)

    factors = {"dose": {"lower": 1e-9, "upper": 1e-3}, **DAY}
    design = [[1e-6, 0], [1e-3, 3], [1e-3, 1], [2e-5, 5]]
    costly, cheap = (evaluate(study, design, repeats=4, samples=512) for study in both(mean, factors=factors))
    assert abs(costly.utility - cheap.utility) < 2.5 * costly.standard_error < 0.04


def test_a_network_learns_what_a_polynomial_cannot():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((1500, 2))
    targets = np.abs(inputs[:, :1] - 0.5 * inputs[:, 1:]) - 0.9
    features = network.features(network.train(inputs[:1000], targets[:1000], 400, rng), inputs)
    features = np.c_[features, np.ones(1500)]
    fitted = features[1000:] @ np.linalg.lstsq(features[:1000], targets[:1000], rcond=1e-6)[0]
    assert np.abs(fitted - targets[1000:]).mean() < 0.01


@pytest.fixture
def poor_emulator(monkeypatch):
    """A straight line in the parameters, whatever the judge says."""
    monkeypatch.setattr("insh_mpi.model.costly.emulator._MAX_DEGREE", 1)
    monkeypatch.setattr(building, "_GOOD", np.inf)
    monkeypatch.setattr(building.Builder, "_error", lambda *_: 0.0)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize(
    "utility", [{}, {"interest": "rate"}, {"goal": "squared_error"}, {"goal": "d_optimal"}, {"goal": "a_optimal"}]
)
@pytest.mark.usefixtures("values_only")
def test_the_check_on_the_real_model_covers_a_poor_emulators_error(poor_emulator, monkeypatch, utility):
    studies = both(decay, prior={"start": lognormal(10, 0.5), "rate": lognormal(0.3, 0.5)}, **utility)
    costly, cheap = (evaluate(study, [0, 4, 9, 9], repeats=4) for study in studies)
    half_a_nat = checked(studies[1]).goal.scale(cheap.utility) / 2
    assert abs(costly.utility - cheap.utility) < min(2.5 * costly.standard_error, half_a_nat)
    assert costly.standard_error < half_a_nat
    monkeypatch.setattr("insh_mpi.model.costly.costly_model.CostlyModel.real", lambda _: None)
    unchecked = evaluate(studies[0], [0, 4, 9, 9], repeats=4)
    assert abs(unchecked.utility - cheap.utility) > 5 * unchecked.standard_error
    assert "only roughly" in " ".join(costly.warnings)


def test_without_an_emulator_each_draw_is_solved_once_whatever_the_number_of_designs(monkeypatch):
    monkeypatch.setattr(building.Builder, "_error", lambda *_: np.inf)
    monkeypatch.setattr(building, "_MOST_CURVES", 256)
    solved = []
    model = prepared(both(lambda time, start, rate: solved.append(1) or dosed(time, start, rate))[0])
    draws = model.prior.sample(300, np.random.default_rng(0))
    solved.clear()
    for times in (TIMES[:5], TIMES[:5] + 0.2):
        state = model.state(times[:, None], draws)
        np.testing.assert_allclose(state[0], dosed(times, **draws.values), atol=0.01)
    assert len(solved) == 300
    assert "No emulator" in model.notes[0]


def coupled(time, start, rate):
    return decay(np.diff(time, prepend=0), start, rate)


def only_four(time, start, rate):
    return decay(time.reshape(4), start, rate)


@pytest.mark.parametrize("mean", [coupled, only_four])
def test_a_model_that_no_curve_describes_is_solved_itself(mean):
    studies = both(mean, estimator="nested", samples=200)
    assert "No stand-in" in assert_same_value(studies, [1, 2, 2, 9], 1e-6).warnings[-1]


def test_a_design_fails_where_the_model_is_undefined_and_others_do_not():
    studies = both(lambda time, start, rate: decay(time, start, rate) * time / time)
    assert prepared(studies[0]).fresh_draws_are_cheap
    assert_same_value(studies, [0.01, 1, 3, 3], 0.005)
    with pytest.raises(InputError, match="returned nan"):
        evaluate(studies[0], [0, 1, 3, 3])


@pytest.mark.costly(usually=2)
@pytest.mark.parametrize("model", [{}, {"vectorized": False}, {"vectorized": False, "interpolate": False}])
@pytest.mark.usefixtures("values_only")
def test_a_solver_gets_each_time_once_and_in_order(model):
    def mean(time, start, rate):
        solution = solve_ivp(lambda _, y: -np.ravel(rate) * y, (0, time[-1] + 1), np.ravel(start), t_eval=time)
        return solution.y if np.ndim(start) else solution.y[0]

    study = Study(model={"mean": mean, **NOISE, **model}, prior=DECAY, design={"points": 4, "factors": DAY})
    ours, closed = (
        evaluate(x, [0, 0, 3, 3], estimator="laplace", samples=16, repeats=2) for x in (study, both(decay)[1])
    )
    assert ours.utility == pytest.approx(closed.utility, abs=0.01)


def failing(share, how):
    """A straight line with a known gain, which fails for the largest values of a parameter that it does not need."""

    def mean(x, a, b):
        fails = b > special.ndtri(1 - share)
        if how == "raises" and fails:
            raise RuntimeError("the solver gave up")
        return np.where(fails, np.nan, a * x)

    def simulate(x, a, b, rng):
        return mean(x, a, b) + rng.normal(0, 0.5, np.broadcast(a, x).shape)

    model = {"mean": mean, "family": "normal", "additive_sd": 0.5, "vectorized": how == "nan"}
    if how in ("simulator", "trajectory"):
        model = {"simulate": simulate, "trajectory": how == "trajectory"}
    design = {"points": 2, "factors": {"x": {"values": [0, 1, 2]}}}
    return Study(model=model, prior={"a": normal(0, 1), "b": normal(0, 1)}, design=design, utility={"interest": "a"})


@pytest.mark.parametrize(
    ("how", "estimator"),
    [
        *(("nan", x) for x in ("quasi", "importance", "laplace")),
        *((x, "auto") for x in ("raises", "simulator", "trajectory")),
    ],
)
@pytest.mark.usefixtures("values_only")
def test_a_rare_failure_costs_its_draw_and_a_common_one_is_an_error(how, estimator):
    estimate = evaluate(failing(0.008, how), [1, 2], estimator=estimator, repeats=4)
    assert estimate.utility == pytest.approx(0.5 * np.log(21), abs=min(0.04, 2 * estimate.standard_error))
    share = float(" ".join(estimate.warnings).partition("fails on ")[2].partition("%")[0])
    assert share == pytest.approx(0.8, abs=0.5)
    with pytest.raises(InputError, match=r"draws failed, and at most 2% may"):
        evaluate(failing(0.15, how), [1, 2], estimator=estimator)


def test_quadrature_leaves_out_a_far_tail_that_fails():
    model = {"mean": lambda x, a: np.where(a > 3.5, np.nan, a * x), "family": "normal", "additive_sd": 0.5}
    study = Study(
        model=model, prior={"a": normal(0, 1)}, design={"points": 1, "factors": {"x": {"lower": 0, "upper": 1}}}
    )
    assert evaluate(study, [1]).utility == pytest.approx(0.5 * np.log(5), abs=0.003)


def walk(day, drift, rng):
    """Its position on the last day holds all that there is to know."""
    steps = rng.normal(drift, 1, (len(drift), 10) if np.ndim(drift) else 10)
    return steps.cumsum(axis=-1)[..., day.astype(int) - 1]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("values_only")
def test_trajectories_are_simulated_once_and_their_error_covers_the_truth(vectorized):
    simulated = []

    def counted(day, drift, rng):
        simulated.append(np.size(drift))
        return walk(day, drift, rng)

    study = Study(
        model={"simulate": counted, "trajectory": True, "vectorized": vectorized},
        prior={"drift": normal(0, 1)},
        design={"points": 1, "factors": {"day": {"lower": 1, "upper": 10, "step": 1}}},
        utility={"samples": 2048},
    )
    result = find_design(study, settings={"search.effort": 0.25, "search.finalists": 2})
    assert result["day"].tolist() == [10]
    assert abs(result.utility - 0.5 * np.log(11)) < 3 * result.standard_error < 0.06
    assert sum(simulated) < 16_000


def test_trajectories_need_a_list_of_times():
    with pytest.raises(InputError, match=r"model\.trajectory needs .* step"):
        Study(
            model={"simulate": walk, "trajectory": True},
            prior={"drift": normal(0, 1)},
            design={"points": 1, "factors": {"day": DAY["time"]}},
        )


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("order", [("time", "heat"), ("heat", "time")])
def test_time_increases_without_repeats_beside_another_factor(order):
    def mean(time, heat, start, rate):
        assert (np.diff(time) > 0).all()
        return decay(time * heat, start, rate)

    factors = {name: {"time": DAY["time"], "heat": {"lower": 0.5, "upper": 2}}[name] for name in order}
    costly = Study(
        model={"mean": mean, **NOISE, "vectorized": False}, prior=DECAY, design={"points": 4, "factors": factors}
    )
    cheap = both(lambda time, heat, start, rate: decay(time * heat, start, rate), factors=factors)[1]
    assert_same_value([costly, cheap], {"time": [3, 1, 3, 3], "heat": [0.5, 2, 1, 1]}, 0.02)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.costly(usually=1)
def test_a_search_stays_clear_of_settings_at_which_the_model_often_fails(vectorized):
    def mean(time, heat, start, rate):
        return np.where(rate * np.exp(heat) > 1.5, np.nan, (2 + heat) * (start + 10 * rate * time) / 10)

    factors = {"time": {"lower": 0, "upper": 0.5}, "heat": {"lower": -1, "upper": 1.25}}
    result = find_design(both(mean, factors=factors, points=2)[vectorized], settings={"search.generations": 12})
    failing_share = special.ndtr((result["heat"].max() - np.log(1.5 / 0.3)) / 0.3)
    assert result.finished
    assert failing_share < 0.02 or result.standard_error > failing_share
