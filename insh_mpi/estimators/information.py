"""The Fisher information of a design: a sum over its units, which are points or subjects' schedules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, transposed
from ..model.model import Model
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
        return (problem.prior.size + 1) * bytes_of_draws(problem, scoring.samples, points)


class Pointwise(Information):
    """Σ Jᵀ W J over the points, with J the Jacobian of a point's state and W its family's information."""

    def roots(self, points: Floats) -> Floats:
        return self.stencil.linearise(self.problem.model, points).roots

    def of(self, design: Floats, model: Model) -> Matrices:
        _, roots, failed = self.stencil.linearise(model, design)
        gradient = partial(self._gradient, design, roots)
        return Matrices(roots @ transposed(roots), failed, gradient)

    def own_roots(self, design: Floats, model: Model) -> OwnRoots:
        return partial(self._central_roots, design, model)

    def _central_roots(self, design: Floats, model: Model, stretch: float) -> tuple[Floats, Flags]:
        stencils, jacobian = central_stencils(self.problem.prior, self.stencil.centres, stretch * self.stencil.step)
        forwards, backwards = (stencil.linearise(model, design) for stencil in stencils)
        roots = (forwards.roots + backwards.roots) / 2
        return np.linalg.solve(transposed(jacobian), roots), forwards.failed | backwards.failed

    def _gradient(self, design: Floats, roots: Floats, sensitivity: Floats) -> Floats:
        """A point adds r rᵀ to the information, and so rᵀ S r to a utility whose gradient in it is S."""

        def added(at: Floats, points: int) -> Floats:
            return np.einsum("spk,spk->k", sensitivity @ at, at).reshape(-1, points).sum(axis=0) / len(at)

        before = added(roots, len(design))
        return pointwise_gradient(self.problem, design, lambda x: added(self.roots(x), len(x)), before, stacks=True)

    @staticmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        stencil = Stencil(problem.prior, draws.latent, step=steps_of(problem).lengths)
        return stencil.own_roots(problem.prior, stencil.linearise(problem.model, design).roots)
