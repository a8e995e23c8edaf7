"""Whether the model and the first prior can explain the results so far. If not, the next batch rests on a wrong fit."""

import numpy as np
from scipy import special

from ..arrays import Floats, blocks
from ..inputs.draws import listed
from ..model.earlier_data import BLOCK_VALUES, EarlierData, Series
from ..model.pooled_normal import Censored
from ..model.prior import Draws, Prior
from ..problem.problem import Problem
from ..quasi_random import uniforms

_REPLICATES = 2048  # simulated datasets, over all draws
_RARE = 0.002  # probability of so poor a fit under the model
_FAR_SCORE = 3.7  # in a parameter's first prior
_TREND = 3.5  # standard errors by which neighbouring residuals agree
_SELDOM_CENSORED = 0.05
_REMEDY = "The updated ranges may be far too narrow, and the next points misplaced."


def misfit_notes(problem: Problem, earlier: EarlierData, draws: Draws, rng: np.random.Generator) -> list[str]:
    """`draws` are from the posterior. At nominal values nothing was fitted, so nothing is judged."""
    if problem.prior.nominal:
        return []
    notes = []
    if problem.model.has_derivatives:
        series = list(earlier.series(draws[: max(1, BLOCK_VALUES // earlier.count)]))
        if _predictive_p_value(series, rng) < _RARE:
            residuals = np.abs(np.hstack([_residuals(x) for x in series]))
            size = residual_size(series)
            worst = [place for x in series for place in x.places][residuals.argmax()]
            notes.append(
                f"The model fits prior.data badly: its residuals are {size:.2g} times the stated noise, and largest "
                f"at {worst}. {_REMEDY} Check the model, its noise and the data's units."
            )
        elif trend(series) > _TREND:
            notes.append(f"The model fits prior.data badly: it lies above or below them in long runs. {_REMEDY}")
    if far := far_parameters(problem.prior, draws):
        notes.append(
            f"prior.data pushes {listed(far)} far into the tail of its prior, or against a bound. "
            "Check the data's units, or widen that prior."
        )
    return notes


def far_parameters(prior: Prior, draws: Draws) -> list[str]:
    """Those whose posterior, of which these are draws, lies far in the prior's tail."""
    scores = zip(prior.names, prior.unlinked(draws).mean(axis=0), strict=True)
    return [name for name, score in scores if prior.has_score(name) and abs(score) > _FAR_SCORE]


def _predictive_p_value(series: list[Series], rng: np.random.Generator) -> float:
    """A posterior predictive p-value, for the sum of squared residuals."""
    count = series[0].state.shape[1]
    rows = np.resize(np.arange(count), _REPLICATES)
    excess = np.zeros(_REPLICATES)
    for family, data, state, _ in series:
        excess += (family.residuals(data, state)[0] ** 2).sum(axis=-1)[rows]
        for part in blocks(_REPLICATES, BLOCK_VALUES // state.shape[-1]):
            some = state[:, rows[part]]
            noise = family.noise(uniforms((some.shape[1], family.noise_size * state.shape[-1]), rng))
            excess[part] -= (family.residuals(family.simulate(some, noise), some)[0] ** 2).sum(axis=-1)
    return float(np.mean(excess <= 0))


def _residuals(series: Series) -> Floats:
    return series.family.residuals(series.data, series.state)[0].mean(axis=0)


def residual_size(series: list[Series]) -> float:
    """Their root mean square, in sds of the noise."""
    return float(np.sqrt(np.mean(np.hstack([_residuals(x) for x in series]) ** 2)))


def trend(series: list[Series]) -> float:
    """An uncertain sd grows to hide a wrong curve, but leaves neighbouring residuals alike. Ranks bear any family."""
    products = []
    for one in series:
        if not one.family.discrete:
            residuals = _residuals(one)
            ranks = np.abs(residuals).argsort().argsort()
            scores = np.sign(residuals) * special.ndtri(0.5 + (ranks + 0.5) / len(residuals) / 2)
            seen = one.data[-1, 0] > 0 if one.family.rows > 1 else np.ones(len(scores), bool)
            if isinstance(one.family, Censored):  # near the limit, the values that are seen all lie high
                seen &= one.family.share_below(one.state).mean(axis=0) < _SELDOM_CENSORED
            products.append((scores[1:] * scores[:-1])[seen[1:] & seen[:-1]])
    together = np.concatenate([np.zeros(1), *products])
    return float(together.sum() / np.sqrt(len(together)))
