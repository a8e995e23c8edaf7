"""Reactions the slow way: dense matrix exponentials, every outcome, and Gauss–Hermite nodes. It shares no code."""

import itertools

import numpy as np
from scipy import linalg, special, stats


def generator(states, changes, rates):
    places = {state: k for k, state in enumerate(states)}
    matrix = np.zeros((len(states), len(states)))
    for state, row in zip(states, matrix, strict=True):
        for change, rate in zip(changes, rates(*state), strict=True):
            if rate:
                row[places[tuple(np.add(state, change))]] += rate
                row[places[state]] -= rate
    return matrix


def outcome_probabilities(states, changes, rates, start, seen, detection, times):
    """With one axis a time. `start` gives each state's probability, and `seen` its observed counts."""
    matrix = generator(states, changes, rates)
    present = np.array([seen(*state) for state in states])
    outcomes = np.array(list(itertools.product(*(range(most + 1) for most in present.max(axis=0)))))
    emission = stats.binom.pmf(outcomes[:, None], present, detection).prod(axis=2)
    joint = np.array([start.get(state, 0.0) for state in states])
    for gap in np.diff(times, prepend=0):
        joint = (joint @ linalg.expm(matrix * gap))[..., None, :] * emission
    return joint.sum(axis=-1)


def nodes(count, size):
    """Standard normal ones, as (node, coordinate), and their weights."""
    points, weights = special.roots_hermitenorm(count)
    grid = np.array(list(itertools.product(range(count), repeat=size)))
    return points[grid], weights[grid].prod(axis=1) / weights.sum() ** size


def independent(*tables):
    """The likelihoods of several runs' outcomes together, from each one's (node, ...)."""
    joint = np.ones((len(tables[0]), 1))
    for table in tables:
        joint = (joint[:, :, None] * table.reshape(len(table), 1, -1)).reshape(len(table), -1)
    return joint


def gain(likelihoods, weights):
    likelihoods = likelihoods.reshape(len(weights), -1)
    return special.entr(weights @ likelihoods).sum() - weights @ special.entr(likelihoods).sum(axis=1)


def expected_variance(likelihoods, weights, values):
    likelihoods = likelihoods.reshape(len(weights), -1)
    evidence = weights @ likelihoods
    return weights @ values**2 - (((weights * values) @ likelihoods) ** 2 / np.maximum(evidence, 1e-300)).sum()
