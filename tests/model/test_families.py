"""Each family, with and without subjects, against sums and integrals written out with scipy.stats."""

import numpy as np
import pytest
from scipy import special, stats
from support import checked, lognormal, normal, one_factor

from insh_mpi import InputError, Study, evaluate
from insh_mpi.model.negative_binomial import _on_dispersion
from insh_mpi.model.pooled_normal import _by_moments

X = np.array([0.3, 1.0])


def growth(x, a):
    return np.exp(a * x)


def chance(x, a):
    return special.expit(a * x)


def died(x, a):
    return 1 - np.exp(-np.exp(a) * x)


class Below:
    """Values under the limit are recorded as the limit."""

    def __init__(self, whole, limit):
        self.whole, self.limit = whole, limit

    def rvs(self, **options):
        return np.maximum(self.whole.rvs(**options), self.limit)

    def logpdf(self, y):
        return np.where(y <= self.limit, self.whole.logcdf(self.limit), self.whole.logpdf(y))


def counts(mean, dispersion):
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


# The keys, and one observation's distribution given its mean and the noise parameter s.
FAMILIES = {
    "normal": ({"family": "normal", "additive_sd": "s"}, stats.norm),
    "proportional": ({"family": "normal", "proportional_sd": 0.6}, lambda m, s: stats.norm(m, 0.6 * m)),
    "lognormal": ({"family": "lognormal", "log_sd": "s"}, lambda m, s: stats.lognorm(s, scale=m)),
    "limit": ({"family": "normal", "additive_sd": "s", "lower_limit": 1.3}, lambda m, s: Below(stats.norm(m, s), 1.3)),
    "log limit": (
        {"family": "lognormal", "log_sd": "s", "lower_limit": 1.3},
        lambda m, s: Below(stats.lognorm(s, scale=m), 1.3),
    ),
    "poisson": ({"family": "poisson"}, lambda m, s: stats.poisson(m)),
    "binomial": ({"family": "binomial", "trials": 3, "mean": chance}, lambda m, s: stats.binom(3, m)),
    "dispersion": ({"family": "negative_binomial", "dispersion": 0.7}, lambda m, s: counts(m, 0.7)),
    "unknown dispersion": ({"family": "negative_binomial", "dispersion": "s"}, counts),
}
CASES = [(name, n) for name in FAMILIES for n in (1, 9) if (name, n) != ("unknown dispersion", 9)]


def study_of(name, subjects, prior=None, **utility):
    return Study(
        model={"mean": growth} | FAMILIES[name][0],
        prior=prior or {"a": normal(0.3, 0.6), "s": lognormal(0.8, 0.4)},
        design=one_factor(2, 0, 1) | ({"subjects": subjects} if subjects > 1 else {}),
        utility=utility,
    )


def log_density(name, y, a, s):
    distribution = FAMILIES[name][1](FAMILIES[name][0].get("mean", growth)(X, a), s)
    return (getattr(distribution, "logpmf", None) or distribution.logpdf)(y)


def simulated(name, a, s, shape, rng):
    return FAMILIES[name][1](FAMILIES[name][0].get("mean", growth)(X, a), s).rvs(size=shape, random_state=rng)


def brute_force(name, subjects, count=1200):
    """Every subject is simulated, and every posterior is a sum over a grid."""
    rng, nodes = np.random.default_rng(1), np.linspace(-4.2, 4.2, 29)
    first, second = (x.reshape(-1, 1, 1) for x in np.meshgrid(nodes, nodes[::2]))
    prior = special.softmax(-0.5 * (first**2 + second**2).ravel())
    scores = special.ndtri(stats.qmc.Halton(2, rng=rng).random(count)).T[..., None, None]
    data = simulated(name, 0.3 + 0.6 * scores[0], 0.8 * np.exp(0.4 * scores[1]), (count, subjects, 2), rng)
    fits = np.array(
        [
            log_density(name, data, 0.3 + 0.6 * u, 0.8 * np.exp(0.4 * v)).sum((1, 2))
            for u, v in zip(first, second, strict=True)
        ]
    )
    after = special.softmax(fits.T + np.log(prior), axis=1)
    gains, values = special.rel_entr(after, prior).sum(axis=1), 0.3 + 0.6 * first.ravel()
    return gains.mean(), gains.std() / count**0.5, np.sqrt(after @ values**2 - (after @ values) ** 2).mean()


@pytest.mark.parametrize(("name", "subjects"), CASES)
@pytest.mark.costly(usually=3)
def test_gain_and_sd_match_brute_force(name, subjects):
    gain, error, sd = brute_force(name, subjects)
    for estimator in ("quasi", "importance"):
        found = evaluate(study_of(name, subjects), X, estimator=estimator, repeats=2, samples=1024)
        assert found.utility == pytest.approx(gain, abs=3 * error + 0.02)
        assert found.sd_after["a"] == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize(("name", "subjects"), CASES)
def test_fisher_information_is_the_variance_of_the_score(name, subjects):
    y, step = simulated(name, 0.3, 0.8, (200_000, 2), np.random.default_rng(2)), 1e-5
    scores = [
        (log_density(name, y, 0.3 + u, 0.8 + v) - log_density(name, y, 0.3, 0.8)).sum(1) / step
        for u, v in step * np.eye(2)
    ]
    estimated = 1 + ("s" in FAMILIES[name][0].values())
    information = subjects * np.cov(scores)[:estimated, :estimated]
    prior = {"a": {"nominal": 0.3}, "s": {"nominal": 0.8} if estimated == 2 else 0.8}
    found = evaluate(study_of(name, subjects, prior, goal="d_optimal"), X, repeats=1)
    assert list(found.sd_after.values()) == pytest.approx(np.diag(np.linalg.inv(information)) ** 0.5, rel=0.02)
    assert found.utility == pytest.approx(np.linalg.slogdet(information)[1], abs=0.05)


@pytest.mark.parametrize(("name", "subjects"), CASES)
def test_the_pair_kernel_and_the_residuals_follow_the_likelihood(name, subjects):
    study, rng = checked(study_of(name, subjects)), np.random.default_rng(3)
    design, draws = study.probes[0], study.prior.sample(4000, rng)
    likelihood, state = study.model.likelihood_at(design), study.model.state(design, draws)
    data = likelihood.simulate(state, likelihood.noise(rng.random((len(draws), 2 * likelihood.noise_size))))
    coefficients, offsets = likelihood.natural(state[:, ::-1])
    by_pairs = (likelihood.statistics(data) * coefficients).sum(axis=1) + offsets + likelihood.log_base(data)
    assert by_pairs == pytest.approx(likelihood.log_likelihood(data, state[:, ::-1]), abs=1e-4)
    change = 1e-6 * rng.standard_normal((len(state), len(draws), 1)) * state
    rise = likelihood.log_likelihood(data, state + change) - likelihood.log_likelihood(data, state)
    residuals = likelihood.residuals(data, state)
    assert (residuals * likelihood.in_noise_sds(state, change)).sum(axis=(0, 2)) == pytest.approx(
        rise, rel=0.01, abs=1e-8
    )
    assert abs(residuals.mean()) < 0.04 and residuals.var() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.01, 0.1), (3, 0.05), (5, 2), (2000, 0.5), (4, 300), (900, 40)])
def test_information_on_the_dispersion(mean, dispersion):
    y = np.arange(200_000)
    score = special.digamma(y + dispersion) - special.digamma(dispersion) - np.log1p(mean / dispersion)
    score += (mean - y) / (mean + dispersion)
    expected = counts(mean, dispersion).pmf(y) @ score**2
    assert _on_dispersion(np.array(float(mean)), np.array(float(dispersion))) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("limit", [-30, -1, 0.5, 2.5])
def test_many_values_above_a_limit_keep_their_moments(limit):
    rng, count = np.random.default_rng(4), 100_000
    values = -special.ndtri(rng.random((count, 8)) * special.ndtr(-limit))
    real = np.array([values.mean(axis=1), 8 * values.var(axis=1)])
    ours = np.array(_by_moments(np.full(count, limit), np.full(count, 8), rng.standard_normal((2, count))))
    assert ours.mean(axis=1) == pytest.approx(real.mean(axis=1), rel=0.01, abs=0.005)
    assert ours.std(axis=1) == pytest.approx(real.std(axis=1), rel=0.02)
    assert np.corrcoef(ours)[0, 1] == pytest.approx(np.corrcoef(real)[0, 1], abs=0.05)


def test_each_arm_counts_the_events_of_its_own_population():
    def study(population, **design):
        model = {"mean": died, "family": "event_counts", "population": population}
        return Study(model=model, prior={"a": normal(0, 0.5)}, design=one_factor(2, 0, 3) | design)

    two_arms = evaluate(study(2, arms=2, subjects=[1, 3]), {"arm": [1, 1, 2, 2], "x": [0.5, 1.5] * 2}, repeats=4)
    assert two_arms.utility == pytest.approx(evaluate(study(8), [0.5, 1.5], repeats=2).utility, abs=0.004)


@pytest.mark.parametrize(
    ("model", "design", "message"),
    [
        ({"family": "lognormal"}, {}, "log_sd is missing"),
        ({"family": "lognormal", "log_sd": 0.1, "additive_sd": 1}, {}, "belongs to the normal family"),
        ({"family": "poisson", "lower_limit": 1}, {}, "belongs to the normal or lognormal"),
        ({"family": "lognormal", "log_sd": 0.1, "lower_limit": -1}, {}, "above 0"),
        ({"family": "negative_binomial", "dispersion": 0}, {}, "above 0"),
        ({"family": "negative_binomial", "dispersion": "a"}, {}, "positive prior"),
        ({"family": "negative_binomial", "dispersion": "s"}, {"subjects": 2}, "cannot be pooled"),
    ],
)
def test_keys_that_cannot_work_are_refused(model, design, message):
    with pytest.raises(InputError, match=message):
        Study(
            model={"mean": growth} | model,
            prior={"a": normal(0, 1), "s": lognormal(1, 1)},
            design=one_factor(2) | design,
        )
