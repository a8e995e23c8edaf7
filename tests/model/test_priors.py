"""Discrete, vector and fitted priors, against sums and closed forms."""

import numpy as np
import pytest
from scipy import special, stats
from support import checked, normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.report import windows


def study_of(mean, prior, sd, points=1, model=None, **utility):
    model = model or {"mean": mean, "family": "normal", "additive_sd": sd}
    return Study(model=model, prior=prior, design=one_factor(points), utility=utility)


def categorical(values, probabilities):
    return {"distribution": "categorical", "values": values, "probabilities": probabilities}


def mixture_entropy(chances, means, sds):
    y = np.linspace(np.min(means - 9 * sds), np.max(means + 9 * sds), 40_001)
    return special.entr(stats.norm.pdf(y[:, None], means, sds) @ chances).sum() * (y[1] - y[0])


def gain_on_class(chances, means, sds):
    return mixture_entropy(chances, means, sds) - chances @ stats.norm.entropy(0, sds * np.ones(len(means)))


def assert_covers(estimate, truth, most_error):
    assert abs(estimate.utility - truth) < 3 * estimate.standard_error + 1e-4
    assert estimate.standard_error < most_error


def test_rows_reach_the_model_unchanged():
    rng, seen = np.random.default_rng(0), []
    columns = {
        "a": rng.normal(1, 0.1, 500),
        "count": rng.poisson(20, 500),
        "b": rng.gamma(2, 1, 500) * (rng.random(500) < 0.7),
    }

    def mean(x, a, count, b):
        seen.append(np.hstack([a, count, b]))
        return (a + count / 10 + b) * x

    study = checked(study_of(mean, {"draws": columns}, 1))
    rows = set(map(tuple, np.column_stack(list(columns.values()))))
    assert set(map(tuple, study.prior.matrix(study.prior.sample(4000, rng)))) <= rows
    evaluate(study_of(mean, {"draws": columns}, 0.01), [1], samples=32, repeats=1)
    _, counts, amounts = np.vstack(seen).T  # under the fitted density, too
    assert set(counts) <= set(columns["count"])
    assert amounts.min() == 0
    assert 0.1 < np.mean(amounts == 0) < 0.6


@pytest.mark.parametrize("sd", [0.01, 0.6])
@pytest.mark.parametrize("how", ["categorical", "rows", "scipy"])
def test_a_discrete_prior_is_summed_over(how, sd):
    values, chances = np.array([0, 1, 2]), np.array([0.64, 0.32, 0.04])
    prior = {
        "categorical": {"k": categorical(values.tolist(), chances.tolist())},
        "rows": {"draws": {"k": np.repeat(values, [64, 32, 4])}},
        "scipy": {"k": stats.binom(2, 0.2)},
    }[how]
    estimate = evaluate(study_of(lambda x, k: np.array([0, 1, 3])[k.astype(int)] * x, prior, sd), [1], repeats=8)
    assert_covers(estimate, gain_on_class(chances, np.array([0, 1, 3]), sd), 0.001)
    assert estimate.utility <= special.entr(chances).sum() + 1e-12
    assert not estimate.warnings


def either(x, which, a):
    return x * np.where(which == 0, a, 1 + a / 3)


@pytest.mark.parametrize(
    ("sd", "estimator", "form"),
    [
        (0.3, "auto", "mean"),
        (1e-4, "auto", "mean"),
        (0.05, "importance", "own"),
        (0.3, "auto", "costly"),
        (0.3, "abc", "own"),
    ],
)
@pytest.mark.usefixtures("values_only")
def test_choosing_between_models(sd, estimator, form):
    prior, chances = {"which": categorical([0, 1], [0.3, 0.7]), "a": normal(0, 1)}, np.array([0.3, 0.7])
    model = {
        "own": {
            "simulate": lambda x, which, a, rng: rng.normal(either(x, which, a), sd),
            "log_likelihood": lambda data, x, which, a: -0.5 * ((data - either(x, which, a)) / sd) ** 2,
        },
        "costly": {"mean": either, "family": "normal", "additive_sd": sd, "vectorized": False},
    }.get(form)
    estimate = evaluate(
        study_of(either, prior, sd, model=model, interest=["which"]), [1], estimator=estimator, repeats=8
    )
    truth = gain_on_class(chances, np.arange(2), np.hypot([1, 1 / 3], sd))
    if estimator == "abc":
        assert truth - 0.03 < estimate.utility < truth + 0.01
    else:
        assert_covers(estimate, truth, 0.02)


@pytest.mark.parametrize("sd", [0.3, 1e-3])
@pytest.mark.parametrize("interest", [["a"], ["a", "which"]])
def test_a_discrete_parameter_beside_a_continuous_one(interest, sd):
    """Given a, the data still vary with `which`, by a gap of two noise sds."""
    prior, chances = {"which": categorical([0, 1], [0.3, 0.7]), "a": normal(0, 1)}, np.array([0.3, 0.7])
    means = np.array([0, 2 * sd])
    left = mixture_entropy(chances, means, sd) if len(interest) == 1 else stats.norm.entropy(0, sd)
    estimate = evaluate(
        study_of(lambda x, which, a: (a + 2 * sd * which) * x, prior, sd, interest=interest), [1], repeats=8
    )
    assert_covers(estimate, mixture_entropy(chances, means, np.hypot(1, sd)) - left, 0.01)


def test_a_discrete_column_that_is_nuisance_keeps_its_tie_to_the_parameter_of_interest():
    rng = np.random.default_rng(1)
    which = rng.integers(2, size=4000)
    draws = {"which": which, "a": rng.normal(6 * which, 1)}
    estimate = evaluate(
        study_of(lambda x, which, a: which * x + 0 * a, {"draws": draws}, 0.1, interest=["a"]), [1], repeats=4
    )
    assert_covers(estimate, gain_on_class(np.full(2, 0.5), np.array([0, 6]), 1.0), 0.03)


def test_vectors():
    prior = {"beta": {"distribution": "normal", "mean": 0, "sd": [1, 2, 3]}, "shift": [0, 1]}
    terms = np.vander([-1, 0.5, 1], 3, increasing=True) * [1, 2, 3]
    covariance = np.linalg.inv(np.eye(3) + terms.T @ terms)

    def mean(x, beta, shift):
        return beta[0] + beta[1] * x + beta[2] * x**2 + shift[1]

    for interest, kept in ((["beta"], slice(3)), (["beta[1]"], slice(1, 2))):
        truth = -0.5 * np.linalg.slogdet(covariance[kept, kept])[1]
        assert_covers(evaluate(study_of(mean, prior, 1, 3, interest=interest), [-1, 0.5, 1], repeats=4), truth, 0.01)
    costly = {"mean": mean, "family": "normal", "additive_sd": 1, "vectorized": False}
    estimate = evaluate(study_of(None, prior, 1, 3, costly), [-1, 0.5, 1], repeats=4)
    assert_covers(estimate, -0.5 * np.linalg.slogdet(covariance)[1], 0.01)


def shaped(name, rng, count=3000):
    """Draws, and the entropy of their distribution."""
    u, v = rng.standard_normal((2, count))
    base = np.log(2 * np.pi * np.e)
    if name == "banana":
        return u, np.sin(2 * u) + u**2 + 0.1 * v, base + np.log(0.1)
    if name == "funnel":
        return u, np.exp(0.7 * u) * v, base
    if name == "four modes":
        return u + 12 * rng.integers(2, size=count), v + 12 * rng.integers(2, size=count), base + np.log(4)
    return rng.random(count), rng.exponential(size=count), 1.0


@pytest.mark.parametrize("name", ["banana", "funnel", "four modes", "edges"])
@pytest.mark.costly(usually=1)
def test_sharp_posteriors_follow_the_shape_of_the_rows(name):
    """With so little noise, the gain is the prior's entropy less the noise's."""
    a, b, entropy = shaped(name, np.random.default_rng(2))
    study = study_of(lambda x, a, b: a * (1 - x) + b * x, {"draws": {"a": a, "b": b}}, 1e-3, 2)
    estimate = evaluate(study, [0, 1], samples=128, repeats=4)
    assert_covers(estimate, entropy - np.log(2 * np.pi * np.e * 1e-6), 0.06)
    assert "a density fitted to them" in " ".join(estimate.warnings)


@pytest.mark.usefixtures("values_only")
def test_detail_that_the_density_misses_is_in_the_error():
    rng = np.random.default_rng(3)
    a, b = rng.integers(12, size=(2, 3000)) + 0.05 * rng.standard_normal((2, 3000))
    estimate = evaluate(
        study_of(lambda x, a, b: a * (1 - x) + b * x, {"draws": {"a": a, "b": b}}, 1e-3, 2),
        [0, 1],
        samples=32,
        repeats=1,
    )
    assert_covers(estimate, np.log(144) + 2 * np.log(50), 5)
    assert "leaves this value uncertain" in " ".join(estimate.warnings)


@pytest.mark.parametrize("name", ["four modes", "banana"])
def test_a_rows_latent_coordinates_lead_back_to_it(name):
    a, b, _ = shaped(name, np.random.default_rng(4), 600)
    columns = {"a": a, "k": (a > 0) * 1, "b": np.where(b > np.quantile(b, 0.2), b, 0)}
    for interest in (["a"], ["b", "k"]):
        prior = checked(study_of(lambda x, a, b, k: a + b + k * x, {"draws": columns}, 1, interest=interest)).prior
        rows = prior.listed()[0]
        assert prior.matrix(prior.at(rows.latent)) == pytest.approx(prior.matrix(rows), abs=1e-6)


def test_a_slow_chain_counts_for_fewer_rows():
    chain = np.zeros(4000)
    for step, noise in enumerate(np.random.default_rng(5).standard_normal(3999)):
        chain[step + 1] = 0.9 * chain[step] + 0.19**0.5 * noise
    prior = checked(study_of(lambda x, a: a * x, {"draws": {"a": chain}}, 1)).prior
    assert prior.rows.effective_size == pytest.approx(4000 * 0.1 / 1.9, rel=0.25)


class Tilted(stats.rv_continuous):
    def _ppf(self, level):
        return level**self.power


def made_in_python(kind, size):
    if kind == "histogram":
        return {"a": stats.rv_histogram(([1, 2, 1], size * np.arange(4)), density=False)()}
    if kind == "subclass":
        own = type("Own", (Tilted,), {"power": size})
        return {"a": own(a=0, b=1, name="norm")()}
    return {"draws": {"a": size * np.linspace(0, 1, 100)}}


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("kind", ["histogram", "subclass", "arrays"])
@pytest.mark.usefixtures("values_only")
def test_another_prior_is_another_run_and_its_history_rebuilds_it(kind):
    first, second = (study_of(lambda x, a: a * x, made_in_python(kind, size), 0.5) for size in (1, 2))
    result = find_design(first, out="run.nc")
    with pytest.raises(InputError, match="holds a different run") as refusal:
        find_design(second, out="run.nc")
    assert len(str(refusal.value)) < 400
    assert evaluate("run.nc", result).utility == evaluate(first, result).utility
    assert windows("run.nc").efficiency > 0.99


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (categorical([0, 1], [0.5, 0.6]), "add up to 1.1"),
        (categorical([0, 1], [1]), "1 entries for 2 values"),
        (categorical(["u", "v"], [0.5, 0.5]), "must be numbers"),
        (categorical([1, 1], [0.5, 0.5]), "must all differ"),
        (normal([0, 1], [1, 2, 3]), "differ in length"),
        (normal(0, [1, -2]), r"a\[1\].sd is -2"),
    ],
)
def test_bad_entries(entry, message):
    with pytest.raises(InputError, match=message):
        study_of(lambda x, a: a * x, {"a": entry}, 1)


@pytest.mark.parametrize("goal", ["information", "squared_error", "d_optimal", "a_optimal"])
def test_the_error_is_what_other_rows_would_change(goal):
    """Each goal is a closed form of the rows' variance, whose relative sd is the root of 2 / rows."""
    rows = special.ndtri((np.random.default_rng(6).permutation(400) + 0.5) / 400)
    estimate = evaluate(study_of(lambda x, a: a * x, {"draws": {"a": rows}}, 1, goal=goal), [1], repeats=2)
    slope = {"information": 1 / 4, "squared_error": 1 / 4, "d_optimal": 1 / 2, "a_optimal": 1 / 4}[goal]
    assert estimate.standard_error == pytest.approx(slope * (2 / 400) ** 0.5, rel=0.35)


def test_a_column_of_interest_need_not_be_an_argument():
    a, noise = np.random.default_rng(7).standard_normal((2, 2000))
    estimate = evaluate(
        study_of(lambda x, a: a * x, {"draws": {"a": a, "b": a + noise}}, 1, interest=["b"]), [1], repeats=2
    )
    assert_covers(estimate, -0.5 * np.log(1 - 1 / 4), 0.02)
