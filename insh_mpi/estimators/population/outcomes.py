"""The probability of everything that one subject's counts can be, with the random effects integrated out."""

import numpy as np
from scipy import special

from ...arrays import Floats, blocks, transposed
from ...model.families import Binomial
from ...model.population.effects import RandomEffects
from ...model.population.subject import Subject
from ...posterior.marginal import Parameters, by_node, rows_of
from ...quasi_random import sobol

MOST_OUTCOMES = 1024
_BLOCK_VALUES = 2**15


class Nodes:
    """Random effects that every draw of the parameters shares, in opposite pairs, once for each class."""

    def __init__(self, effects: RandomEffects, count: int, rng: np.random.Generator) -> None:
        half = special.ndtri(sobol(max(1, count // 2), max(effects.size, 1), rng)[:, : effects.size])
        each = np.vstack([half, -half]) if effects.size else half[:1]
        if len(each) > 3 * effects.size > 0:  # with exactly the right covariance
            each = each @ np.linalg.inv(np.linalg.cholesky(each.T @ each / len(each))).T
        self.normal = np.tile(each, (effects.classes, 1))
        self.classes = np.arange(effects.classes).repeat(len(each))
        self._effects = effects
        self._each = len(each)

    def weights(self, parameters: Parameters) -> Floats:
        return self._effects.probabilities(parameters)[..., self.classes] / self._each


def probabilities_by_point(subject: Subject, parameters: Parameters, nodes: Nodes) -> list[Floats]:
    """For each independent part of the data, which is usually one observation: (outcome, draw, node)."""
    states = subject.states_at(by_node(parameters), nodes.normal, nodes.classes)
    parts = []
    for family, state in zip(subject.families, states, strict=True):
        for own in np.split(state, state.shape[-1] if family.separable else 1, axis=-1):
            if isinstance(family, Binomial) and family.trials == 1:
                parts.append(np.array([1 - own[0, ..., 0], own[0, ..., 0]]))
            else:
                parts.append(np.exp(family.log_likelihood(family.outcomes(own.shape[-1])[:, None, None], own[:, None])))
    return parts


def _joint(parts: list[Floats], first: Floats) -> Floats:
    whole = first[None]
    for part in parts:
        whole = (whole[:, None] * part).reshape(-1, *part.shape[1:])
    return whole


class Halves:
    """The sum over nodes of a product of two halves is a matrix product, which spares listing every outcome at each."""

    def __init__(self, parts: list[Floats], weights: Floats) -> None:
        self._first_parts = parts[: len(parts) // 2]
        self._second_parts = parts[len(parts) // 2 :]
        shape = parts[0].shape[1:]
        self._first = _joint(self._first_parts, np.broadcast_to(weights, shape))
        self._second = _joint(self._second_parts, np.ones(shape))

    def table(self) -> Floats:
        """(draw, outcome)."""
        product = self._first.transpose(1, 0, 2) @ self._second.transpose(1, 2, 0)
        return product.reshape(len(product), -1)

    def derivatives(self, sensitivity: Floats) -> list[Floats]:
        """Of sum(sensitivity × table), with respect to each part."""
        sensitivity = sensitivity.reshape(len(sensitivity), len(self._first), -1)
        of_first = _by_part(self._first_parts, self._first, sensitivity @ self._second.swapaxes(0, 1))
        of_second = _by_part(self._second_parts, self._second, transposed(sensitivity) @ self._first.swapaxes(0, 1))
        return of_first + of_second


def _by_part(parts: list[Floats], joint: Floats, gradient: Floats) -> list[Floats]:
    """The chain rule, from a gradient in the product of some parts, as (draw, outcome, node), to each of them."""
    terms = (gradient.swapaxes(0, 1) * joint).reshape(*map(len, parts), *joint.shape[1:])
    derivatives = []
    for axis, part in enumerate(parts):
        others = tuple(k for k in range(len(parts)) if k != axis)
        derivatives.append(terms.sum(axis=others) / np.maximum(part, 1e-300))
    return derivatives


def outcome_table(subject: Subject, parameters: Parameters, nodes: Nodes) -> Floats:
    """(draw, outcome). NaN where the model fails."""
    count = len(next(iter(parameters.values())))
    tables = []
    for rows in blocks(count, _BLOCK_VALUES // (len(nodes.classes) * sum(map(len, subject.rows)))):
        own = rows_of(parameters, rows)
        tables.append(Halves(probabilities_by_point(subject, own, nodes), nodes.weights(own)).table())
    return np.concatenate(tables)
