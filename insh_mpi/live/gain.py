"""What the results have taught: the divergence of the posterior from the prior, in nats."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, blocks, row_sums, stratified
from ..model.fitted.mixture import Mixture
from ..model.prior import Draws, Prior
from ..posterior.particles import fitted_mixture
from .belief import Belief

_COMPONENTS = 12
_FITTING_STEPS = 25
_FITTED = 4096
_FEWEST_ROWS = 8  # of one class, for each coordinate, that a density is fitted to
_PRIOR_SHARE = 1e-3  # of a fitted density, so that no draw finds it empty
_PROPOSED = 4096
_PROPOSAL_COMPONENTS = 24
_CONTRASTS_AT_ONCE = 2**16
_NEGLIGIBLE = 30  # nats below the truth's log-likelihood


def _normal_log_density(points: Floats) -> Floats:
    return -0.5 * (row_sums(points**2) + points.shape[1] * math.log(2 * math.pi))


def _classes(prior: Prior, draws: Draws) -> Ints:
    return prior.classes(draws.latent) if prior.kept_levels else np.zeros(len(draws), int)


def _scores(prior: Prior, draws: Draws) -> Floats:
    return draws.latent[:, prior.discrete : prior.first_nuisance]


def _marginal_log_ratio(belief: Belief, rows: slice, at: Draws, rng: np.random.Generator) -> Floats:
    """Of the belief's density to the prior's, for the parameters of interest. It is fitted to these of its draws."""
    prior = belief.prior
    wanted = _classes(prior, at)
    shares = np.bincount(_classes(prior, belief.draws), belief.weights, len(prior.class_probabilities))
    ratios = np.log(np.maximum(shares[wanted] / prior.class_probabilities[wanted], 1e-300 if belief.is_exact else 1e-6))
    if prior.is_a_choice:
        return ratios
    known = belief.draws[rows]
    picked = known[stratified(belief.weights[rows], _FITTED, rng)]
    for level in np.unique(wanted):
        own = _scores(prior, picked)[_classes(prior, picked) == level]
        if len(np.unique(own[:, 0])) > _FEWEST_ROWS * own.shape[1]:
            scores = _scores(prior, at)[wanted == level]
            fitted = fitted_mixture(own, rng, _COMPONENTS, _FITTING_STEPS).shares(scores)[1] - _normal_log_density(
                scores
            )
            ratios[wanted == level] += np.logaddexp(math.log1p(-_PRIOR_SHARE) + fitted, math.log(_PRIOR_SHARE))
    return ratios


def gain(belief: Belief, rng: np.random.Generator) -> float:
    """On the parameters of interest, beyond what `prior.data` taught."""
    joint = max(float(belief.weights @ belief.fits) - belief.particles.log_evidence, 0.0)
    if belief.origin is None or not belief.prior.has_nuisance:
        return joint
    half = len(belief.draws) // 2
    rows = slice(None) if belief.prior.is_a_choice else slice(half, None)  # no draw is judged by its own fit
    ratios = _marginal_log_ratio(belief, slice(half), belief.draws[rows], rng)
    if belief.earlier:
        ratios -= _marginal_log_ratio(belief.origin, slice(None), belief.draws[rows], rng)
    return float(np.clip(np.average(ratios, weights=belief.weights[rows]), 0, joint))


class Bounds(NamedTuple):
    """Of one simulated experiment. Their means over many lie below and above the expected gain."""

    lower: float
    upper: float
    control: float  # a variate whose mean is 0, and which carries much of their noise


def _control(scores: Floats, weights: Floats) -> float:
    return float(weights @ row_sums(scores**2) - scores.shape[1]) / 2


def _proposal(belief: Belief, rng: np.random.Generator) -> Mixture:
    points = belief.particles.resampled(_FITTED // 2, rng).points
    fit = fitted_mixture(points, rng, _PROPOSAL_COMPONENTS, _FITTING_STEPS // 5)
    size = points.shape[1]
    standard = Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    return fit.widened(1 + 0.3 / size).beside(fit.widened(1 + 3 / size), 0.2).beside(standard, 0.1)


def total_gain(belief: Belief, truth: Floats, rng: np.random.Generator) -> tuple[Bounds, Floats]:
    """And the squared errors of the belief's means. Both come by importance sampling from a fit to the particles.

    With the `truth` among the draws, which is the standard normal point that made the results, the bound is a lower
    one, and without it an upper one (Foster and others 2020). Averaging over which draw might be the truth takes
    most noise out of both, and adds no bias, whatever the particles' faults.
    """
    prior = belief.prior
    if belief.is_exact:
        draws = belief.draws
        weights = belief.weights
        lower = upper = float(weights @ belief.fits) - belief.particles.log_evidence
    else:
        proposal = _proposal(belief, rng)
        points = np.vstack([truth, proposal.sample(_PROPOSED, rng)])
        draws = belief.draws_at(points)
        fits = np.maximum(belief.record.log_likelihood(draws), -1e300)
        logs = fits + _normal_log_density(points) - proposal.shares(points)[1]
        weights = special.softmax(logs)
        lower = weights @ fits - special.logsumexp(logs) + math.log(len(logs))
        upper = weights @ fits - special.logsumexp(logs[1:]) + math.log(len(logs) - 1)
    rows = np.flatnonzero(weights)
    draws = draws[rows]
    weights = weights[rows]
    if prior.has_nuisance:  # any density gives a lower bound (Barber and Agakov 2003)
        lower = float(weights @ _marginal_log_ratio(belief, slice(None), draws, rng))
        upper = math.nan
    errors = weights @ (belief.problem.goal.reported_values(prior, draws) - belief.moments[0]) ** 2
    return Bounds(lower, upper, _control(_scores(prior, draws), weights)), errors


def contrastive_gain(belief: Belief, truth: Floats, contrasts: int, rng: np.random.Generator) -> Bounds:
    """The same from the prior's own draws, for all parameters: sPCE (Foster and others 2021). It has no upper one."""
    draws = belief.draws_at(truth)
    fits = [belief.record.log_likelihood(draws)]
    scores = [draws.latent]
    for part in blocks(contrasts, _CONTRASTS_AT_ONCE):
        draws = belief.draws_at(rng.standard_normal((part.stop - part.start, truth.shape[1])))
        own = belief.record.log_likelihood(draws)
        counts = own > fits[0] - _NEGLIGIBLE
        fits.append(own[counts])
        scores.append(draws.latent[counts])
    logs = np.concatenate(fits)
    weights = special.softmax(logs)
    lower = weights @ logs - special.logsumexp(logs) + math.log(contrasts + 1)
    return Bounds(lower, math.nan, _control(np.vstack(scores)[:, belief.prior.discrete :], weights))
