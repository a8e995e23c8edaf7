"""The Fisher information of a design: a sum over its units, which are points or subjects' schedules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, transposed
from ..model.model import Model
from ..model.population.covariates import Nodes
from ..model.prior import Draws
from ..posterior.differences import steps_of
from ..posterior.linearise import Stencil, central_stencils
from ..problem.problem import Problem
from .estimator import Scoring, bytes_of_draws
from .gradients import pointwise_gradient

OwnRoots = Callable[[float], tuple[Floats, Flags]]


class Matrices(NamedTuple):
    """One design's information at each draw."""

    latent: Floats  # (draw, coordinate, coordinate); 0 where the model failed
    failed: Flags
    gradient: Callable[[Floats], Floats] | None = None  # in the design, from that of a utility in these matrices
    halves: Sequence[Floats] = ()  # two independent estimates, if it was simulated


class Information(ABC):
    """At the draws of a stencil."""

    simulates_subjects = False  # so a score's samples count those, and not draws of the prior
    # Of its steps, for a reported value. Doubling a step would often double its rounding error too, and so hide it.
    stretches: Sequence[float] = tuple(1.97**power for power in range(-4, 6))
    table_draws = 64  # of the prior, behind a table of errors
    coarse_step = 0.3  # prior sds: well clear of a solver's own error, and of the digits that a program prints

    def __init__(self, problem: Problem, stencil: Stencil, scoring: Scoring, rng: np.random.Generator) -> None:
        self.problem = problem
        self.stencil = stencil

    @abstractmethod
    def of(self, design: Floats, model: Model) -> Matrices: ...

    def with_gradient(self, design: Floats, model: Model) -> Matrices:
        """As `of`, for a kind whose gradient needs more to be kept."""
        return self.of(design, model)

    @staticmethod
    def for_a_step(scoring: Scoring) -> Scoring:
        """Where it is simulated: the sizes behind one noisy gradient."""
        return scoring

    @abstractmethod
    def own_roots(self, design: Floats, model: Model) -> OwnRoots:
        """R, whose R Rᵀ it is in the parameters' own units, and the failures: for any multiple of the steps."""

    @staticmethod
    @abstractmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        """R for each draw, whose R Rᵀ it is in the parameters' own units."""

    @staticmethod
    def prior_draws(problem: Problem, scoring: Scoring) -> int:
        return scoring.samples

    @staticmethod
    def reported_model(problem: Problem) -> Model:
        """At nominal values, the few solves of a derivative can be made on the real model."""
        return (problem.prior.is_local and problem.model.real()) or problem.model

    @staticmethod
    def memory(problem: Problem, scoring: Scoring, points: int) -> int:
        nodes = len(problem.covariates_to_score.weights)
        return nodes * (problem.prior.size + 1) * bytes_of_draws(problem, scoring.samples, points)


class _OverCovariates:
    """A stencil whose every point meets each node of the covariates."""

    def __init__(self, problem: Problem, stencil: Stencil, nodes: Nodes) -> None:
        self._problem = problem
        self._nodes = nodes
        self._stencil = stencil
        if nodes.values:
            self._stencil = Stencil(problem.prior, stencil.centres.repeat(len(nodes.weights), 0), step=stencil.step)
            draws = self._stencil.draws
            draws.values |= {name: x[:, None] for name, x in nodes.for_draws(len(draws) // len(nodes.weights)).items()}

    def roots(self, model: Model, design: Floats) -> tuple[Floats, Flags]:
        """As a stencil's, with a run of channels for each node. A point counts by the share of subjects who give it."""
        _, roots, failed = self._stencil.linearise(model, design)
        size = roots.shape[1]
        if self._nodes.values:
            weights, failed = self._nodes.usable(failed)
            roots = roots.reshape(*weights.shape, size, -1) * np.sqrt(weights * ~failed[:, None])[..., None, None]
            roots = roots.swapaxes(1, 2).reshape(len(weights), size, -1)
        dropout = self._problem.population.dropout
        if dropout.rate:
            staying = dropout.staying(self._problem.space.factor_values(design)[:, dropout.over])
            roots = roots * np.tile(np.sqrt(staying), roots.shape[2] // len(design))
        return roots, failed


class Pointwise(Information):
    """Σ Jᵀ W J over the points, with J the Jacobian of a point's state and W its family's information."""

    @cached_property
    def _scored(self) -> _OverCovariates:
        return _OverCovariates(self.problem, self.stencil, self.problem.covariates_to_score)

    def roots(self, points: Floats) -> Floats:
        """Of each on its own."""
        return self._scored.roots(self._independent, points)[0]

    @cached_property
    def _independent(self) -> Model:
        return self.problem.model.correlated(None)

    def of(self, design: Floats, model: Model) -> Matrices:
        roots, failed = self._scored.roots(model, design)
        gradient = partial(self._gradient, design, roots)
        return Matrices(roots @ transposed(roots), failed, gradient)

    def own_roots(self, design: Floats, model: Model) -> OwnRoots:
        return partial(self._central_roots, design, model)

    def _central_roots(self, design: Floats, model: Model, stretch: float) -> tuple[Floats, Flags]:
        problem = self.problem
        nodes = problem.covariates_to_report(stretch)
        stencils, jacobian = central_stencils(problem.prior, self.stencil.centres, stretch * self.stencil.step)
        roots, failed = zip(*(_OverCovariates(problem, x, nodes).roots(model, design) for x in stencils), strict=True)
        return np.linalg.solve(transposed(jacobian), (roots[0] + roots[1]) / 2), failed[0] | failed[1]

    def _gradient(self, design: Floats, roots: Floats, sensitivity: Floats) -> Floats:
        """A point adds r rᵀ to the information, and so rᵀ S r to a utility whose gradient in it is S."""

        def added(at: Floats, points: int) -> Floats:
            return np.einsum("spk,spk->k", sensitivity @ at, at).reshape(-1, points).sum(axis=0) / len(at)

        before = added(roots, len(design))
        return pointwise_gradient(self.problem, design, lambda x: added(self.roots(x), len(x)), before, stacks=True)

    @staticmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        stencil = Stencil(problem.prior, draws.latent, step=steps_of(problem).lengths)
        nodes = problem.covariates_to_score
        return stencil.own_roots(
            problem.prior, _OverCovariates(problem, stencil, nodes).roots(problem.model, design)[0]
        )
