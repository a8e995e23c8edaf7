"""Fields, stored ensembles and correlated noise, against closed forms and plain sums."""

import itertools
from collections import deque
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from scipy import special, stats
from support import lognormal, normal

from insh_mpi import InputError, Study, evaluate, find_design, find_size

SIZE = 120
NODES = np.linspace(0, 1, SIZE)
COVARIANCE = np.exp(-np.abs(NODES[:, None] - NODES) / 0.3)
SITES = np.random.default_rng(0).random(12).round(3)
SD = 0.3


def blur(x):
    return np.exp(-(((x[:, None] - NODES) / 0.05) ** 2)) / 10


def field_study(mean, vectorized=True, utility=None, covariance=COVARIANCE, model=None, **design):
    return Study(
        model={"mean": mean, "vectorized": vectorized, "family": "normal", "additive_sd": SD} | (model or {}),
        prior={"field": {"distribution": "normal", "mean": 1, "covariance": covariance}},
        design={"candidates": {"x": SITES}, "points": 3, "distinct": True} | design,
        utility=utility,
    )


def blurred(x, field):
    return field[..., 0].T @ blur(x).T


def after(x, noise=None):
    links = blur(np.array(x)) @ COVARIANCE
    noise = SD**2 * np.eye(len(x)) if noise is None else noise
    return COVARIANCE - links.T @ np.linalg.solve(links @ blur(np.array(x)).T + noise, links)


def log_det(matrix):
    return np.linalg.slogdet(matrix)[1]


FIELD_GOALS = {
    "gain": ({}, lambda c: (log_det(COVARIANCE) - log_det(c)) / 2),
    "one element": ({"interest": "field[7]"}, lambda c: -np.log(c[7, 7]) / 2),
    "variances": ({"goal": "a_optimal"}, lambda c: -np.trace(c)),
    "total": ({"goal": "squared_error", "quantity": lambda field: field.sum(axis=0)}, lambda c: -c.sum()),
}


@pytest.mark.parametrize("goal", FIELD_GOALS)
def test_a_linear_field_is_exact(goal):
    utility, value = FIELD_GOALS[goal]
    best = max(value(after(x)) for x in itertools.combinations(SITES, 3))
    result = find_design(field_study(blurred, utility=utility), settings={"search.effort": 0.25})
    assert (result.utility, result.standard_error) == (pytest.approx(best, rel=1e-7), 0)
    assert result.sd_after["field[50]"] == pytest.approx(after(result["x"])[50, 50] ** 0.5)
    assert 0.5 < result.efficiency_bound < 1
    poor = evaluate(field_study(blurred, utility=utility), SITES[:3])
    assert poor.efficiency_bound <= min(value(after(SITES[:3])) / best, best / value(after(SITES[:3])))


@pytest.mark.filterwarnings("ignore:.*cannot hold all of this model")
def test_a_slow_field_takes_one_solve_an_element_and_keeps_them():
    calls = deque()
    study = field_study(lambda x, field: calls.append(1) or blur(x) @ field, vectorized=False)
    result = find_design(study, out="run.nc", settings={"search.effort": 0.1})
    assert SIZE < len(calls) < SIZE + 25
    calls.clear()
    assert evaluate(study, "run.nc").utility == pytest.approx(result.utility)
    assert len(calls) < 8


def test_a_field_with_correlated_noise_and_subjects():
    def noise(x):
        return (SD**2 * np.exp(-0.5 * (np.subtract.outer(x, x) / 0.4) ** 2) + 0.1**2 * np.eye(3)) / 4

    gain = FIELD_GOALS["gain"][1]
    correlation = {"kernel": "gaussian", "over": "x", "length": 0.4, "nugget_sd": 0.1}
    result = find_design(field_study(blurred, model={"correlation": correlation}, subjects=4))
    assert result.utility == pytest.approx(max(gain(after(x, noise(x))) for x in itertools.combinations(SITES, 3)))


def gain_of_a_mixture(means, weights, sd):
    """Of one observation."""
    y = np.linspace(means.min() - 6 * sd, means.max() + 6 * sd, 2001)
    return special.entr(stats.norm.pdf(y[:, None], means, sd) @ weights).sum() * (y[1] - y[0]) - stats.norm.entropy(
        0, sd
    )


SCORES = np.linspace(-5, 5, 801)
MASSES = special.softmax(-0.5 * SCORES**2)


def test_a_field_that_is_not_linear_is_found_out():
    row = blur(SITES[:1])[0]
    truth = gain_of_a_mixture(np.exp(row.sum() + (row @ COVARIANCE @ row) ** 0.5 * SCORES), MASSES, SD)
    found = evaluate(field_study(lambda x, field: np.exp(blurred(x, field))), SITES[:1])
    assert abs(found.utility - truth) < 3 * found.standard_error < 0.15
    assert found.efficiency_bound is None


def test_a_small_covariance_is_an_ordinary_prior():
    matrix = np.array([[1, 0.6], [0.6, 4]])
    study = Study(
        model={"mean": lambda x, beta: beta[0] + beta[1] * x, "family": "normal", "additive_sd": SD},
        prior={"beta": {"distribution": "normal", "mean": [0, 1], "covariance": matrix}},
        design={"points": 1, "factors": {"x": {"lower": 0, "upper": 1}}},
    )
    assert evaluate(study, [1], repeats=4).utility == pytest.approx(np.log1p(matrix.sum() / SD**2) / 2, abs=2e-3)


def spoilt(row, column, value):
    matrix = COVARIANCE.copy()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.tril(COVARIANCE), r"is not symmetric: \[\d+, \d+\] is 0 and"),
        (spoilt([0, 1], [1, 0], -0.9), "is not positive semi-definite"),
        (spoilt(3, 3, -1), "has the variance -1 in row 3"),
        (spoilt(3, 4, np.nan), r"missing or infinite value at \[3, 4\]"),
        (COVARIANCE[1:], r"has the shape \(119, 120\)"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(covariance, message):
    with pytest.raises(InputError, match=f"prior.field.covariance.* {message}"):
        field_study(blurred, covariance=covariance)


def stored(ensemble, sd=SD, prior=None, utility=None, **design):
    model = {"ensemble": ensemble, "family": "normal", "additive_sd": sd}
    return Study(model=model, prior=prior, design={"points": 2} | design, utility=utility)


RUNS = np.random.default_rng(1).standard_normal((40, 5)).round(4)


def as_text(delimiter, header="", first="", decimal="."):
    rows = (first.format(k + 1) + delimiter.join(map(str, row)).replace(".", decimal) for k, row in enumerate(RUNS))
    Path("runs.csv").write_text(header + "\n".join(rows))
    return "runs.csv"


def as_netcdf():
    with netCDF4.Dataset("runs.nc", "w") as dataset:
        dataset.createDimension("run", 40)
        dataset.createDimension("site", 5)
        dataset.createVariable("obs", "f8", ("run", "site"))[:] = RUNS
    return "runs.nc"


@pytest.mark.parametrize(
    "save",
    [
        lambda: np.save("runs.npy", RUNS) or "runs.npy",
        lambda: np.savez_compressed("runs.npz", obs=RUNS, other=RUNS.T) or "runs.npz:obs",
        as_netcdf,
        lambda: as_text(" "),
        lambda: as_text(",", "0,1,2,3,4\n"),
        lambda: as_text(",", ",0,1,2,3,4\n", "{},"),
        lambda: as_text(";", "Runs of May\na;b;c;d;e\n", decimal=","),
        lambda: as_text(" ", '"V1" "V2" "V3" "V4" "V5"\n', '"{}" '),
        lambda: as_text("\t", "run\ta\tb\tc\td\te\n", "r{}\t"),
    ],
)
def test_an_ensemble_is_read_as_people_save_it(save):
    assert evaluate(stored(save()), [0, 4]).utility == evaluate(stored(RUNS), [0, 4]).utility


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stored(RUNS.T, candidates={"x": np.arange(5)}), "has 5 runs of 40 values.* Transpose it"),
        (lambda: stored(RUNS, candidates={"x": np.arange(6)}), "there are 6 candidates"),
        (lambda: stored(as_text(",", "a,b,c,d,e\n#DIV/0!,1,1,1,1\n")), "line 2: '#DIV/0!' is not a number"),
        (lambda: stored(as_text(",", "a,b,c,d,e,f\n")), "its header has 6 cells, and its rows 5"),
        (lambda: stored(RUNS[None]), "Give .runs, candidates."),
        (lambda: stored(RUNS[:10]), "Give at least 20"),
        (lambda: stored(RUNS, prior={"draws": {"a": np.arange(39)}}), "a row for each of the 40 runs"),
        (lambda: stored(RUNS, utility={"interest": "a"}), "utility.interest names values of each run"),
        (lambda: stored(RUNS, utility={"goal": "d_optimal"}), "Choose information"),
        (lambda: stored(RUNS, points=6, distinct=True), "there are 5 distinct candidates"),
        (lambda: stored(np.savez("r.npz", a=RUNS, b=RUNS) or "r.npz"), "must name one array"),
        (lambda: stored(Path("r.npy").write_text("no") and "r.npy"), "r.npy: is damaged"),
    ],
)
def test_an_ensemble_that_cannot_serve_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_history_notices_that_its_ensemble_has_changed():
    np.save("runs.npy", RUNS)
    result = find_design(stored("runs.npy"), out="run.nc")
    assert evaluate("run.nc", "run.nc").utility == pytest.approx(result.utility)
    np.save("runs.npy", 2 * RUNS)
    with pytest.raises(InputError, match="has changed since the run"):
        evaluate("run.nc", "run.nc")


@pytest.mark.parametrize("goal", ["information", "squared_error"])
@pytest.mark.parametrize(("runs", "rank"), [(1500, 8), (60, 8), (40, 300)])
def test_the_stated_value_of_a_linear_ensemble_is_honest_however_few_its_runs(runs, rank, goal):
    rng = np.random.default_rng(runs)
    loadings = rng.standard_normal((rank, 400)) / rank**0.5
    weights = rng.standard_normal(rank)
    normals = rng.standard_normal((runs, rank))
    utility = {"goal": goal} | ({"interest": "forecast"} if goal == "squared_error" else {})
    study = stored(normals @ loadings, prior={"draws": {"forecast": normals @ weights}}, utility=utility, points=6)
    result = find_design(study, settings={"search.effort": 0.1})
    chosen = loadings[:, result["candidate"].astype(int)] / SD
    precision = np.eye(rank) + chosen @ chosen.T
    truth = log_det(precision) / 2 if goal == "information" else -weights @ np.linalg.solve(precision, weights)
    assert abs(result.utility - truth) < 3 * result.standard_error < abs(truth) * (0.06 if runs > 1000 else 1.5)
    assert ("too few" in " ".join(result.notes)) == (runs < 1000)


def test_runs_that_are_not_normal_are_summed_over():
    scores = np.random.default_rng(2).standard_normal((1024, 1))
    curves = [lambda z: 3 * np.sign(z), lambda z: 1.5 * z, lambda z: 0.5 * z]
    truths = [gain_of_a_mixture(curve(SCORES + 1e-9), MASSES, SD) for curve in curves]
    study = stored(np.hstack([curve(scores) for curve in curves]), points=1)
    for candidate, truth in enumerate(truths):
        found = evaluate(study, [candidate])
        assert abs(found.utility - truth) < 3 * found.standard_error < 0.15
    assert find_design(study)["candidate"] == [1]  # covariances would take the first


def test_the_gain_on_some_values_of_runs_that_are_not_normal_is_bracketed():
    first, second = np.random.default_rng(4).standard_normal((2, 1000))
    study = stored(np.c_[first, np.sign(second)], prior={"draws": {"a": np.exp(first)}}, utility={"interest": "a"})
    found = evaluate(study, [0, 1])
    assert abs(found.utility - np.log1p(SD**-2) / 2) < 1.2 * found.standard_error < 0.6


def test_runs_that_can_tell_nothing_give_a_wide_error_and_say_so():
    rng = np.random.default_rng(3)
    found = evaluate(stored(np.exp(rng.standard_normal((200, 4))), sd=0.05, points=4), range(4))
    truth = 4 * gain_of_a_mixture(
        np.exp(np.linspace(-4, 3.5, 3001)), special.softmax(-(np.linspace(-4, 3.5, 3001) ** 2) / 2), 0.05
    )
    assert abs(found.utility - truth) < found.standard_error
    assert any("lies between" in warning for warning in found.warnings)


def test_sizes_of_an_ensemble():
    study = stored(RUNS, prior={"draws": {"level": 5 + RUNS[:, 0]}}, utility={"goal": "squared_error"})
    assert find_size(study, points=[1, 4, 9], rse_percent=3.5).smallest == 4


KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-r * r / 2),
    **{
        name: lambda r, nu=nu: np.where(
            r > 0, 2 ** (1 - nu) / special.gamma(nu) * (z := (2 * nu) ** 0.5 * r + 1e-30) ** nu * special.kv(nu, z), 1
        )
        for name, nu in (("matern32", 1.5), ("matern52", 2.5))
    },
}


def noisy(kernel, mean, prior, design, utility=None, **keys):
    correlation = {"kernel": kernel, "over": ["t"], "length": 2} | keys
    model = {"mean": mean, "family": "normal", "additive_sd": SD, "correlation": correlation}
    return Study(model=model, prior=prior, design=design, utility=utility)


@pytest.mark.parametrize("kernel", KERNELS)
def test_correlated_noise_against_enumeration(kernel):
    def gain(t):
        noise = SD**2 * KERNELS[kernel](np.abs(np.subtract.outer(t, t)) / 2) + 0.1**2 * np.eye(3)
        return (log_det(noise + 1 + np.outer(np.sin(t), np.sin(t))) - log_det(noise)) / 2

    design = {"points": 3, "factors": {"t": {"lower": 0, "upper": 6, "step": 0.5}}}
    prior = {"a": normal(0, 1), "b": normal(0, 1)}
    result = find_design(noisy(kernel, lambda t, a, b: a + b * np.sin(t), prior, design, nugget_sd=0.1))
    best = max(map(gain, itertools.combinations_with_replacement(np.arange(13) / 2, 3)))
    assert result.utility == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("vectorized", [True, False])
def test_correlated_noise_is_within_an_arm_and_a_repeat_adds_nothing(vectorized):
    design = {"points": 3, "arms": 2, "subjects": 5, "factors": {"t": {"lower": 0, "upper": 6}}}
    study = noisy("exponential", lambda t, k: np.exp(-k * t), {"k": {"nominal": 0.5}}, design, {"goal": "d_optimal"})
    t = np.array([1.0, 3.0])
    slopes = t * np.exp(-0.5 * t)
    one = slopes @ np.linalg.solve(SD**2 * np.exp(-np.abs(np.subtract.outer(t, t)) / 2), slopes)
    given = {"arm": [1, 1, 1, 2, 2, 2], "t": [1, 1, 3, 1, 3, 3]}
    found = evaluate(study, given, settings={"model.vectorized": vectorized})
    assert found.utility == pytest.approx(np.log(10 * one), abs=2e-3)


def test_correlated_noise_in_a_model_that_is_not_linear():
    t = np.array([0.5, 1.0, 2.0])
    root = np.linalg.cholesky(SD**2 * np.exp(-np.abs(np.subtract.outer(t, t)) / 2))
    means = np.exp(-np.exp(0.8 * SCORES[::4, None]) * t) * 3
    masses = special.softmax(-0.5 * SCORES[::4] ** 2)
    rng = np.random.default_rng(0)
    data = rng.choice(means, 10_000, p=masses) + rng.standard_normal((10_000, 3)) @ root.T
    residuals = (data[:, None] - means) @ np.linalg.inv(root).T
    truth = special.rel_entr(special.softmax(np.log(masses) - (residuals**2).sum(axis=-1) / 2, axis=1), masses).sum(
        axis=1
    )
    design = {"points": 3, "factors": {"t": {"lower": 0, "upper": 6}}}
    found = evaluate(
        noisy("exponential", lambda t, k: 3 * np.exp(-k * t), {"k": lognormal(1, 0.8)}, design), t, repeats=4
    )
    assert found.utility == pytest.approx(truth.mean(), abs=4 * stats.sem(truth))


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("direction", [np.ones(SIZE), np.eye(SIZE)[17], -np.eye(SIZE)[0]])
@pytest.mark.costly(usually=2)
def test_a_threshold_in_the_tail_of_a_field_is_not_taken_for_linear(direction, vectorized):
    def mean(x, field):
        score = np.tensordot(direction, field - 1, 1) / np.linalg.norm(direction)
        return 0 * x + 30 * np.maximum(score - 2.2, 0)

    truth = gain_of_a_mixture(30 * np.maximum(SCORES - 2.2, 0), MASSES, SD)
    found = evaluate(field_study(mean, vectorized, covariance=np.eye(SIZE)), SITES[:1], repeats=2)
    assert abs(found.utility - truth) < 3 * found.standard_error < truth


def chain(rng):
    runs = rng.standard_normal((1500, 3))
    for k in range(1, len(runs)):
        runs[k] = 0.97 * runs[k - 1] + (1 - 0.97**2) ** 0.5 * runs[k]
    return runs


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: np.repeat(rng.standard_normal((150, 3)), 10, axis=0),
        lambda rng: rng.standard_normal((150, 3))[rng.integers(150, size=1500)],
        chain,
    ],
)
def test_runs_that_are_not_independent_count_as_fewer(make):
    found = evaluate(stored(make(np.random.default_rng(5)), sd=0.05, points=3), range(3), repeats=2)
    assert abs(found.utility - 1.5 * np.log(401)) < 3 * found.standard_error < 3
    assert any("independent groups" in warning for warning in found.warnings)


def test_a_likely_outcome_is_no_copy():
    rng = np.random.default_rng(6)
    runs = np.where(rng.random((1000, 1)) < 0.8, 0.37291, 9 + 0.01 * rng.standard_normal((1000, 1)))
    found = evaluate(stored(runs, points=1), [0], repeats=2)
    assert abs(found.utility - stats.entropy([0.8, 0.2])) < 3 * found.standard_error < 0.1


@pytest.mark.parametrize(
    ("column", "keys", "variance"),
    [("log_weights", {}, 1 / 4), ("mass", {"log_weights": "mass"}, 1 / 4), ("log_weights", {"weights": False}, 1)],
)
def test_the_weights_of_runs_count(column, keys, variance):
    z = np.random.default_rng(7).standard_normal(1500)
    study = stored(z[:, None], prior={"draws": {"z": z, column: -1.5 * z**2}} | keys, points=1)
    found = evaluate(study, [0], repeats=2)
    assert abs(found.utility - np.log1p(variance / SD**2) / 2) < 3 * found.standard_error < 0.1


@pytest.mark.parametrize(("points", "runs", "seed"), [(2, 60, 0), (3, 100, 1), (3, 100, 2), (5, 200, 3)])
def test_the_error_covers_what_few_runs_hide(points, runs, seed):
    truth = points * gain_of_a_mixture(np.linspace(0, 1, 1001), np.full(1001, 1 / 1001), 0.01)
    study = stored(np.random.default_rng(seed).random((runs, points)), sd=0.01, points=points)
    found = evaluate(study, range(points), repeats=2)
    assert abs(found.utility - truth) < 2.5 * found.standard_error


def test_a_header_of_the_candidates_names_puts_the_columns_in_order():
    named = stored(as_text(",", "e,a,b,d,c\n"), candidates={"site": list("abcde")})
    assert evaluate(named, {"site": ["a", "e"]}).utility == pytest.approx(
        evaluate(stored(RUNS[:, [1, 2, 4, 3, 0]]), [0, 4]).utility
    )
    with pytest.raises(InputError, match="in its header, but not 'f'"):
        stored("runs.csv", candidates={"site": list("abcdf")})


def test_a_value_that_never_varies_is_refused():
    with pytest.raises(InputError, match="interest, is the same in every run"):
        evaluate(stored(RUNS, prior={"draws": {"a": np.ones(40)}}, utility={"interest": "a"}), [0, 1])


@pytest.mark.parametrize("ids", [[101, 205, 330, 17, 9], [0.5, 1, 2, 4, 8], [1, 2, 3, 4, 5]])
def test_a_header_of_numbers_is_never_a_run_nor_read_in_another_order(ids):
    file = as_text(",", ",".join(map(str, ids)) + "\n")
    found = evaluate(stored(file, candidates={"site": ids}), {"site": [ids[0], ids[4]]})
    assert found.utility == pytest.approx(evaluate(stored(RUNS), [0, 4]).utility)
    with pytest.raises(InputError, match="values of site in another order"):
        stored(file, candidates={"site": ids[::-1]})


def test_a_first_row_far_from_the_runs_is_refused_unless_a_header_is_above_it():
    with pytest.raises(InputError, match="as a header of numbers would be"):
        stored(as_text(",", "101,205,330,17,9\n"))
    stored(as_text(",", "a,b,c,d,e\n101,205,330,17,9\n"))
