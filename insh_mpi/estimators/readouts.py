"""Goals that are read from posterior means: squared error, and the information on a choice between models."""

import numpy as np
from scipy import special

from ..arrays import Floats
from ..inputs.vectors import element_name, whole_name
from ..kernels.pairs import Posteriors
from ..model.prior import Draws
from ..study.study import Problem

_MOST_CLASSES = 256
QUANTITY = "quantity"


class SquaredError:
    """The goal's quantities and their squares, centred so that variances survive float32."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._centre = problem, problem.utility.targets(problem.prior, problem.prior.centre)

    def _targets(self, draws: Draws) -> Floats:
        return self._problem.utility.targets(self._problem.prior, draws) - self._centre

    def __call__(self, draws: Draws, state: Floats) -> Floats:
        values = self._targets(draws)
        return np.hstack([values, values**2])

    def expected(self, posteriors: Posteriors) -> Floats:
        means, squares = np.split(posteriors.means, 2, axis=1)
        return -np.maximum(squares - means**2, 0).sum(axis=1)

    def realised(self, posteriors: Posteriors, truth: Draws) -> Floats:
        return -((np.split(posteriors.means, 2, axis=1)[0] - self._targets(truth)) ** 2).sum(axis=1)


class Choice:
    """The exact entropy of the prior's classes less the posterior's, which can never pass the first."""

    def __init__(self, problem: Problem) -> None:
        self._prior, self._probabilities = problem.prior, problem.prior.class_probabilities

    def __call__(self, draws: Draws, state: Floats) -> Floats:
        return np.eye(len(self._probabilities))[self._prior.classes(draws.latent)]

    def expected(self, posteriors: Posteriors) -> Floats:
        probabilities = posteriors.means / posteriors.means.sum(axis=1, keepdims=True)
        return self._prior.class_entropy - special.entr(probabilities).sum(axis=1)

    def realised(self, posteriors: Posteriors, truth: Draws) -> Floats:
        classes = self._prior.classes(truth.latent)
        return np.log(np.maximum(posteriors.means[np.arange(len(truth)), classes], 1e-6) / self._probabilities[classes])


def is_a_choice(problem: Problem) -> bool:
    prior = problem.prior
    few = np.prod(prior.level_counts[: prior.kept_levels], dtype=float) <= _MOST_CLASSES
    return problem.goal.is_information and prior.is_a_choice and bool(few)


def readout_for(problem: Problem) -> SquaredError | Choice | None:
    if problem.goal.sums_variances:
        return SquaredError(problem)
    return Choice(problem) if is_a_choice(problem) else None


def needs_chain_rule(problem: Problem) -> bool:
    """The gain on the parameters of interest is then the whole gain less that on the rest."""
    return problem.has_nuisance and problem.goal.is_information and not is_a_choice(problem)


def reported_values(problem: Problem, draws: Draws) -> Floats:
    """(draw, name): all parameters, then the goal's quantities."""
    values = problem.prior.matrix(draws)
    return np.hstack([values, problem.utility.targets(problem.prior, draws)]) if problem.utility.quantity else values


def reported_names(problem: Problem, count: int) -> list[str]:
    names = problem.prior.names
    stem = "utility.quantity" if any(whole_name(name) == QUANTITY for name in names) else QUANTITY
    quantities = count - len(names)
    return [*names, *(stem if quantities == 1 else element_name(stem, [k]) for k in range(quantities))]


class Spreads:
    """The reported values and their squares, about their centre."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._centre = problem, reported_values(problem, problem.prior.centre)

    def __call__(self, draws: Draws, state: Floats) -> Floats:
        values = reported_values(self._problem, draws) - self._centre
        return np.hstack([values, values**2])

    @staticmethod
    def sds(posteriors: Posteriors) -> Floats:
        means, squares = np.split(posteriors.means, 2, axis=1)
        return np.sqrt(np.maximum(squares - means**2, 0))
