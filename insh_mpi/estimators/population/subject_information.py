"""The Fisher information of subjects who differ: one subject's in each arm, times their number."""

from abc import abstractmethod

import numpy as np

from ...arrays import Flags, Floats, has_nan, transposed
from ...inputs.draws import listed
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...model.prior import Draws
from ...posterior.linearise import Stencil
from ...problem.problem import Problem
from ..estimability import root_of
from ..estimator import Correction, Scoring
from ..fisher import Fisher
from ..information import Information, Matrices
from .linearised import Linearised, own_scales, population_of, subjects_at

_FROM_THE_ERROR = 2**0.5  # ratio of two sds, past which the matrix's own error has set them, and not the data
_UNRESOLVED = (
    "the Fisher information is singular to within its own error, so the data cannot estimate {}. "
    "It needs more distinct points, or one of them fixed or given a prior."
)


class SubjectInformation(Information):
    def __init__(self, problem: Problem, stencil: Stencil, scoring: Scoring, rng: np.random.Generator) -> None:
        super().__init__(problem, stencil, scoring, rng)
        self.draws = problem.prior.at(stencil.centres)
        self._scales = own_scales(problem, self.draws)
        self._to_own = stencil.parameter_jacobian(problem.prior) / self._scales[..., None]

    def _in_latent(self, own: Floats) -> Floats:
        return transposed(self._to_own) @ np.nan_to_num(own) @ self._to_own

    def _matrices(self, own: Floats) -> Matrices:
        """From the information with the parameters in `own_scales`, which is NaN where the model fails."""
        failed = has_nan(own, (1, 2))

        def own_roots() -> tuple[Floats, Flags]:
            return root_of(np.nan_to_num(own)) / self._scales[..., None], failed

        return Matrices(self._in_latent(own), failed, own_roots)

    @abstractmethod
    def with_errors(self, design: Floats) -> list[Matrices]:
        """As it is reported; then with a small error of the kind that its method makes, and with a larger one."""

    @abstractmethod
    def covariances_of_effects(self, subject: Subject) -> Floats:
        """For each draw: after one subject's data, as standard normal numbers."""

    @staticmethod
    def roughly(problem: Problem, draws: Draws, design: Floats) -> Floats:
        scales = own_scales(problem, draws)
        own = np.nan_to_num(Linearised(problem, draws).of_design(design, problem.model))
        return own / scales[:, None] / scales[..., None]


class SubjectFisher(Fisher):
    """Noise and finite steps keep these matrices from being singular. An sd that rests on such errors is infinite."""

    def sds(self, design: Floats) -> Floats:
        assert isinstance(self.information, SubjectInformation)
        if not self.problem.has_flat_prior:
            return super().sds(design)
        sds, with_small, with_large = map(self._classical_sds, self.information.with_errors(design))
        return np.where(with_small > _FROM_THE_ERROR * with_large, np.inf, sds)


def singular_correction(problem: Problem, sds: Floats, utility: float) -> Correction | None:
    """Where one of the goal's targets has an infinite sd."""
    prior = problem.prior
    targets = sds[len(prior.names) :] if problem.goal.quantity else sds[: len(prior.interest)]
    if not np.isinf(targets).any():
        return None
    lost = [name for name, sd in zip(prior.names, sds, strict=False) if sd == np.inf]
    return Correction(problem.goal.at_singular - utility, np.nan, [_UNRESOLVED.format(listed(lost) or "the quantity")])


def shrinkage(problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> dict[str, float]:
    """The percentage of each random effect's variance that a subject's own data leave, over all subjects."""
    information = Fisher.for_tables(problem, scoring, design, rng).information
    assert isinstance(information, SubjectInformation)
    subjects = subjects_at(problem, design, information.reported_model(problem))
    each = [information.covariances_of_effects(subject) for subject in subjects]
    covariances = np.average(each, axis=0, weights=[subject.count for subject in subjects])
    effects = population_of(problem).effects
    mixing = effects.mixing(by_name(information.draws))
    shares = np.nanmean(np.einsum("kii->ki", mixing @ covariances @ transposed(mixing)), axis=0)
    return {variable.name: 100 * float(share) for variable, share in zip(effects.smooth, shares, strict=True)}
