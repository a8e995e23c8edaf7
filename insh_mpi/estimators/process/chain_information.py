"""The exact Fisher information of reactions: Σ 4 ∇√p(y) ∇√p(y)ᵀ over each run's outcomes y, added over the runs."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Flags, Floats, transposed
from ...model.model import Model
from ...model.prior import Draws
from ...posterior.differences import steps_of
from ...posterior.linearise import Stencil, central_stencils
from ...problem.problem import Problem
from ...seeds import Purpose, stream
from ..estimator import Correction, Method, Scoring
from ..fisher import Fisher, classical_correction, local_or_usual
from ..fisher_prior import root_of
from ..information import Information, Matrices, OwnRoots
from ..pilots import Pilots
from ..sizes import Sizes
from .outcomes import Tree
from .runs import BRANCHES, LOST, Point, memo_of, process_of, runs_of, truncation_error

_NOTABLE_LOSS = 0.01  # nats
_MANY_RUNS = 50  # from which a posterior is taken to be near normal


class ChainInformation(Information):
    stretches = (1 / 4, 1 / 2, 1, 2)
    table_draws = 8

    def __init__(self, problem: Problem, stencil: Stencil, scoring: Scoring, rng: np.random.Generator) -> None:
        super().__init__(problem, stencil, scoring, rng)
        self._seed = int(rng.integers(2**63))

    def _tree(self, point: Point, steps: Floats) -> Tree:
        """Its draws are (direction, coordinate, centre): a step forwards and a step backwards."""
        prior = self.problem.prior
        model = process_of(self.problem)
        memo = memo_of(self.problem)
        name = self.stencil.centres.tobytes(), steps.tobytes(), point

        def planted() -> Tree:
            moves = steps[:, None] * np.eye(prior.size)[prior.discrete :]
            draws = prior.at((self.stencil.centres + np.vstack([moves, -moves])[:, None]).reshape(-1, prior.size))
            weights = np.full(len(draws), 1 / len(draws))
            return Tree(model.chain(point, draws, merges=True), weights, model.survey.horizon, memo, name)

        return memo.get(name, planted)

    def _of_one_run(self, tree: Tree, times: Floats, steps: Floats) -> tuple[Floats, float]:
        """Level by level, less what each level's parents had, so that thinning the tree costs little."""
        total = np.zeros((len(self.stencil.centres), len(steps), len(steps)))
        before = np.zeros((*total.shape[:2], 1))
        for level in tree.levels(times, BRANCHES, self._seed):
            roots = np.sqrt(level.likelihoods / (level.likelihoods @ tree.weights)[:, None], dtype=float)
            forwards, backwards = roots.T[tree.chain.node_of].reshape(2, len(steps), len(total), -1)
            gradients = (forwards - backwards).swapaxes(0, 1) / steps[:, None]
            total += gradients * level.masses @ transposed(gradients)
            total -= before * np.bincount(level.parents, level.masses, before.shape[2]) @ transposed(before)
            before = gradients
        return total, tree.kept(level)

    def summed(self, design: Floats, stretch: float = 1.0) -> tuple[Floats, float]:
        """In latent coordinates; and the probability that all runs stay within the listed states."""
        steps = stretch * np.broadcast_to(self.stencil.step, len(self.problem.prior.smooth_names))
        total: Floats = np.zeros(1)
        kept = 1.0
        for (point, times), count in runs_of(self.problem, design).items():
            information, share = self._of_one_run(self._tree(point, steps), np.array(times), steps)
            total = total + count * information
            kept *= share**count
        return total, kept

    def of(self, design: Floats, model: Model) -> Matrices:
        roots = _positive_root(self.summed(design)[0])
        return Matrices(roots @ transposed(roots), np.zeros(len(roots), bool))

    def own_roots(self, design: Floats, model: Model) -> OwnRoots:
        return partial(self._own_roots, design)

    def _own_roots(self, design: Floats, stretch: float) -> tuple[Floats, Flags]:
        _, jacobian = central_stencils(self.problem.prior, self.stencil.centres, stretch * self.stencil.step)
        roots = _positive_root(self.summed(design, stretch)[0])
        return np.linalg.solve(transposed(jacobian), roots), np.zeros(len(roots), bool)

    @staticmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        stencil = Stencil(problem.prior, draws.latent, step=steps_of(problem).lengths)
        information = ChainInformation(problem, stencil, CHAIN_INFORMATION.usual, stream(0, Purpose.CHECK, 61))
        return information._own_roots(design, 1.0)[0]


def _positive_root(matrices: Floats) -> Floats:
    """A thinned tree can leave a variance of 0 a little below that."""
    diagonals = np.einsum("kii->ki", matrices)
    acts = diagonals > 0
    return root_of(matrices * acts[:, None] * acts[..., None])


def _corrected(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    shift, error, notes = classical_correction(problem, scoring, design, utility)
    information = Fisher.for_tables(problem, scoring, design, stream(0, Purpose.CHECK, 27)).information
    assert isinstance(information, ChainInformation)
    lost = truncation_error(problem, information.summed(design)[1], utility)
    if lost > _NOTABLE_LOSS * problem.goal.scale(utility):
        notes = [*notes, LOST.format(f"{lost:.2g}")]
    return Correction(shift, math.hypot(error, lost), notes)


CHAIN_INFORMATION = Method(
    "exact",
    Fisher,
    Sizes((32,), fidelities=(1 / 8, 1 / 2), analysis=1 / 8, most_repeats=8, noisy=None),
    ChainInformation,
    sized=local_or_usual,
    correction=_corrected,
    least_error=2e-4,
)


def _has_many_runs(pilots: Pilots) -> bool:
    return runs_of(pilots.problem, pilots.design).total() >= _MANY_RUNS


CHAIN_LAPLACE = replace(
    CHAIN_INFORMATION,
    name="laplace",
    preferred=_has_many_runs,
    correction=None,
    warning="laplace takes each posterior to be normal, as it is after many runs. The standard error leaves that out.",
)
