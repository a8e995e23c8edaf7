"""The Fisher information of a design: a sum over its units, which are points or subjects' schedules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, transposed
from ..model.model import Model
from ..model.prior import LATENT_STEP, Draws
from ..posterior.linearise import Stencil, central_stencils
from ..problem.problem import Problem
from .estimator import Scoring, bytes_of_draws
from .gradients import pointwise_gradient


class Matrices(NamedTuple):
    """One design's information at each draw."""

    latent: Floats  # (draw, coordinate, coordinate); 0 where the model failed
    failed: Flags
    own_roots: Callable[[], tuple[Floats, Flags]]  # R, whose R Rᵀ it is in the parameters' own units; and failures
    gradient: Callable[[Floats], Floats] | None = None  # in the design, from that of a utility in these matrices
    halves: Sequence[Floats] = ()  # two independent estimates, if it was simulated


class Information(ABC):
    """At the draws of a stencil."""

    simulates_subjects = False  # so a score's samples count those, and not draws of the prior
    coarse_step = LATENT_STEP  # of a derivative on a real solver

    def __init__(self, problem: Problem, stencil: Stencil, scoring: Scoring, rng: np.random.Generator) -> None:
        self.problem = problem
        self.stencil = stencil

    @abstractmethod
    def of(self, design: Floats, model: Model) -> Matrices: ...

    @staticmethod
    @abstractmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        """For each draw, in the parameters' own units."""

    @staticmethod
    def prior_draws(problem: Problem, scoring: Scoring) -> int:
        return scoring.samples

    @staticmethod
    def reported_model(problem: Problem) -> Model:
        return problem.model

    @staticmethod
    def memory(problem: Problem, scoring: Scoring, points: int) -> int:
        return (problem.prior.size + 1) * bytes_of_draws(problem, scoring.samples, points)


class Pointwise(Information):
    """Σ Jᵀ W J over the points, with J the Jacobian of a point's state and W its family's information."""

    coarse_step = 0.05  # prior sds: well clear of a solver's own error

    def roots(self, points: Floats) -> Floats:
        return self.stencil.linearise(self.problem.model, points).roots

    def of(self, design: Floats, model: Model) -> Matrices:
        _, roots, failed = self.stencil.linearise(model, design)
        gradient = partial(self._gradient, design, roots)
        return Matrices(roots @ transposed(roots), failed, partial(self._own_roots, design), gradient)

    def _own_roots(self, design: Floats) -> tuple[Floats, Flags]:
        stencils, jacobian = central_stencils(self.problem.prior, self.stencil.centres)
        forwards, backwards = (stencil.linearise(self.problem.model, design) for stencil in stencils)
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
        stencil = Stencil(problem.prior, draws.latent)
        return stencil.own_information(problem.prior, stencil.linearise(problem.model, design).roots)
