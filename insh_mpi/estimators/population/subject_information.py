"""The Fisher information of subjects who differ: one subject's in each arm, times their number."""

from abc import abstractmethod

import numpy as np

from ...arrays import Flags, Floats, has_nan, transposed
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...model.prior import Draws
from ...posterior.linearise import Stencil
from ...problem.problem import Problem
from ..estimator import Scoring
from ..fisher import Fisher
from ..fisher_prior import root_of
from ..information import Information, Matrices
from .linearised import Linearised, own_scales, population_of, subjects_by_pattern


class SubjectInformation(Information):
    coarse_step = 0.08

    def __init__(self, problem: Problem, stencil: Stencil, scoring: Scoring, rng: np.random.Generator) -> None:
        super().__init__(problem, stencil, scoring, rng)
        self.draws = problem.prior.at(stencil.centres)
        self._scales = own_scales(problem, self.draws)
        self._to_own = stencil.parameter_jacobian(problem.prior) / self._scales[..., None]

    def _in_latent(self, own: Floats) -> Floats:
        return transposed(self._to_own) @ np.nan_to_num(own) @ self._to_own

    def _matrices(self, own: Floats) -> Matrices:
        """From the information with the parameters in `own_scales`, which is NaN where the model fails."""
        return Matrices(self._in_latent(own), has_nan(own, (1, 2)))

    def _in_own_units(self, own: Floats) -> tuple[Floats, Flags]:
        return root_of(np.nan_to_num(own)) / self._scales[..., None], has_nan(own, (1, 2))

    @abstractmethod
    def covariances_of_effects(self, subject: Subject) -> Floats:
        """For each draw: after one subject's data, as standard normal numbers."""

    @staticmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        own = np.nan_to_num(Linearised(problem, draws).of_design(design, problem.model))
        return root_of(own) / own_scales(problem, draws)[..., None]


def shrinkage(problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> dict[str, float]:
    """The percentage of each random effect's variance that a subject's own data leave, over all subjects."""
    information = Fisher.for_tables(problem, scoring, design, rng).information
    assert isinstance(information, SubjectInformation)
    subjects = subjects_by_pattern(problem, design, information.reported_model(problem))
    each = [information.covariances_of_effects(subject) for subject in subjects]
    covariances = np.average(each, axis=0, weights=[subject.count for subject in subjects])
    effects = population_of(problem).effects
    mixing = effects.mixing(by_name(information.draws))
    shares = np.nanmean(np.einsum("kii->ki", mixing @ covariances @ transposed(mixing)), axis=0)
    return {variable.name: 100 * float(share) for variable, share in zip(effects.smooth, shares, strict=True)}
