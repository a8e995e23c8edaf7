"""The effective sample size of a fit's rows, against the scatter of their mean over many replications."""

import numpy as np
import pytest
from scipy import signal, stats
from support import checked, one_factor

from insh_mpi import InputError, Study
from insh_mpi.model.fitted.rows import Rows

REPLICATIONS = 400


def effective_size(matrix, weights=None, atoms=True):
    columns = {f"p{k}": column for k, column in enumerate(matrix.T)}
    return Rows(columns, np.ones(len(matrix)) if weights is None else weights, list(columns), atoms).effective_size


def chains(rng, correlation, steps, count=1):
    """(step, chain, parameter), standard normal."""
    noise = rng.standard_normal((steps, count, 2))
    noise[1:] *= (1 - correlation**2) ** 0.5
    return signal.lfilter([1], [1, -correlation], noise, axis=0)


def resampled(rng):
    return rng.standard_normal((50, 2))[rng.integers(50, size=2000)]


def rejecting(rng):
    return chains(rng, 0.6, 400)[:, 0].repeat(rng.geometric(0.2, 400), axis=0)


SAMPLERS = {
    "resampled": resampled,
    "resampled, one column": lambda rng: resampled(rng)[:, :1],
    "resampled and sorted": lambda rng: np.sort(resampled(rng).view(complex), axis=0).view(float),
    "resampled unevenly": lambda rng: rng.standard_normal((300, 2))[rng.geometric(0.03, 2000) % 300],
    "each row ten times": lambda rng: rng.standard_normal((200, 2)).repeat(10, axis=0),
    "pasted twice": lambda rng: np.tile(rng.standard_normal((500, 2)), (2, 1)),
    "a chain with rejections": rejecting,
    "walkers in turn": lambda rng: chains(rng, 0.9, 200, 24).reshape(-1, 2),
    "rounded": lambda rng: rng.standard_normal((2000, 1)).round(2),
    "half at zero": lambda rng: rng.standard_normal((2000, 2)) * rng.integers(2, size=(2000, 1)),
    "at a bound": lambda rng: np.maximum(rng.standard_normal((2000, 1)), -1 / 3),
    "frequencies": lambda rng: rng.choice([1 / 3, np.e, np.pi], (2000, 1)),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_it_predicts_the_scatter_of_a_mean(sampler):
    rng = np.random.default_rng(1)
    samples = [SAMPLERS[sampler](rng) for _ in range(REPLICATIONS)]
    true = np.concatenate(samples)[:, 0].var() / np.var([sample[:, 0].mean() for sample in samples])
    stated = np.median([effective_size(sample) for sample in samples[:5]])
    assert stated == pytest.approx(true, rel=0.25)


def test_copies_count_as_weights_do():
    rng = np.random.default_rng(2)
    distinct = chains(rng, 0.5, 500)[:, 0]
    counts = rng.geometric(0.3, 500)
    assert effective_size(distinct.repeat(counts, axis=0)) == pytest.approx(effective_size(distinct, counts), rel=1e-9)
    weights = rng.exponential(size=4000)
    assert effective_size(rng.standard_normal((4000, 2)), weights) == pytest.approx(2000, rel=0.1)


def test_sobol_points_are_not_taken_for_walkers():
    assert effective_size(stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(1024))) > 900


def test_rows_that_are_nearly_all_one_draw_are_refused():
    a, b = np.random.default_rng(3).standard_normal((50, 2)).repeat([950] + [1] * 49, axis=0).T
    model = {"mean": lambda x, a, b: a + b * x, "family": "normal", "additive_sd": 1}
    with pytest.raises(InputError, match=r"worth 1\.1 rows"):
        Study(model=model, prior={"draws": {"a": a, "b": b}}, design=one_factor(1))


@pytest.mark.parametrize(("digits", "notes"), [(2, 0), (6, 1)])
def test_a_few_sampled_values_do_not_pass_for_a_table_in_silence(digits, notes):
    values = np.random.default_rng(4).standard_normal(8).round(digits).repeat(100)
    model = {"mean": lambda x, a: a * x, "family": "normal", "additive_sd": 1}
    problem = checked(Study(model=model, prior={"draws": {"a": values}}, design=one_factor(1)))
    assert sum("only 8 different rows" in note for note in problem.notes) == notes
