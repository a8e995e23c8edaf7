"""Utilities from the first-order information. By default they only screen designs."""

import copy
from typing import ClassVar

import numpy as np

from ...arrays import Floats, has_nan
from ...model.model import Model
from ...model.population.population import by_name
from ...model.prior import LATENT_STEP
from ...posterior.linearise import pointwise_gradient
from ...posterior.scan import warp_of
from ...study.study import Problem
from ..estimability import Information, root_of
from ..estimator import Pace, Scoring
from ..laplace import Laplace
from .linearised import Linearised, Terms, own_scales


class FirstOrder(Laplace):
    name, for_populations = "first_order", True
    usual_sizes: ClassVar[tuple[int, ...]] = (512,)
    fidelities: ClassVar[tuple[float, ...]] = (1 / 4,)
    screen_samples, exchanges_points = 32, False

    def __init__(
        self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator, step: float = LATENT_STEP
    ) -> None:
        super().__init__(problem, scoring, points, rng)
        prior = problem.prior
        self._draws = prior.at(self._latent)
        self._scales, self._linearised = own_scales(problem, self._draws), Linearised(problem, self._draws)
        self._to_own = self._stencil.parameter_jacobian(prior) / self._scales[..., None]

    def climber(self, points: Floats) -> "Laplace | None":
        return copy.copy(self) if self._model.pointwise else None

    def _own_information(self, design: Floats, model: Model) -> Floats:
        """With the parameters in `own_scales`; NaN where the model fails."""
        return self._linearised.of_design(design, model)

    def _in_latent(self, information: Floats) -> Floats:
        self._stencil.failed = has_nan(information, (1, 2))
        precision = self._to_own.swapaxes(1, 2) @ np.nan_to_num(information) @ self._to_own
        np.einsum("kii->ki", precision)[:] *= 1 + 1e-13  # so that rounding cannot make it singular
        return precision + (np.eye(precision.shape[-1]) if self._prior_change is None else self._prior_change)

    def _precision_at(self, design: Floats, model: Model) -> Floats:
        return self._in_latent(self._own_information(design, model))

    def value_and_gradient(self, design: Floats) -> tuple[float, Floats]:
        linearised, space = self._linearised, self._problem.space
        subjects = linearised.subjects(design, self._model)
        terms = list(map(linearised.terms, subjects))
        precision = self._in_latent(linearised.information(subjects, terms))
        value = self._mean_value(precision)
        sensitivity = self._to_own @ self._sensitivity(precision) @ self._to_own.swapaxes(1, 2) / len(precision)
        derivatives = [
            linearised.sensitivity_of_terms(own, subject.count * sensitivity)
            for subject, own in zip(subjects, terms, strict=True)
        ]

        def change(moved: Floats) -> Floats:
            by_point = np.zeros(len(design))
            arms = zip(space.arms_of(design), subjects, terms, derivatives, strict=True)
            for rows, subject, before, derivative in arms:
                after = linearised.terms(subject.moved_to(moved[rows]))
                np.add.at(
                    by_point,
                    rows.start + np.concatenate(subject.rows),
                    _change_by_observation(before, after, derivative),
                )
            return by_point

        return value, pointwise_gradient(space, warp_of(self._problem), design, np.zeros(len(design)), change)

    def gradient(self, design: Floats) -> Floats:
        return self.value_and_gradient(design)[1]

    @classmethod
    def table_model(cls, problem: Problem) -> Model:
        return (problem.prior.is_local and problem.model.real()) or problem.model

    def information(self, design: Floats, model: Model) -> tuple[Information, Floats]:
        own = self._own_information(design, model)
        values = self._values(self._in_latent(own))
        roots = root_of(np.nan_to_num(own)) / self._scales[..., None]
        return Information(self._problem, self._draws, roots, ~self._stencil.failed), values

    def _covariances_of_effects(self, design: Floats) -> list[Floats]:
        """For each arm."""
        subjects = self._linearised.subjects(design, self.table_model(self._problem))
        return [self._linearised.covariances_of_effects(self._linearised.terms(subject)) for subject in subjects]

    @classmethod
    def shrinkage(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        """The share of each random effect's variance that a subject's own data leave, over all subjects."""
        assert problem.population is not None
        trial = cls.for_tables(problem, scoring, design, rng)
        assert isinstance(trial, FirstOrder)
        counts = [subject.count for subject in trial._linearised.subjects(design, problem.model)]
        covariances = np.average(trial._covariances_of_effects(design), axis=0, weights=counts)
        mixing = problem.population.effects.mixing(by_name(trial._draws))
        return np.nanmean(np.einsum("kii->ki", mixing @ covariances @ mixing.swapaxes(-1, -2)), axis=0)

    @classmethod
    def distrust(cls, problem: Problem, effective: float) -> str | None:
        return (
            "first_order linearises the model in its random effects, and the standard error leaves that error out. "
            "Check the design with the auto estimator."
        )

    @classmethod
    def preferred(cls, pilots: object) -> bool:
        return False

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        each = problem.space.one_arm.points * problem.model.channels
        return (
            64
            * (1 if problem.prior.is_local else scoring.samples)
            * (problem.prior.size + 2)
            * each
            * (each + problem.prior.size)
        )


class FirstOrderScreen(FirstOrder):
    """Where an exact score follows, this one's finer differences mean nothing."""

    usual_pace = Pace(resolution=0.04, share=1 / 2, steps=12)

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        return "only screens" if problem.utility.estimator == cls.name else super().obstacle(problem, points)


def _change_by_observation(before: Terms, after: Terms, derivatives: Terms) -> Floats:
    products = ((new - old) * derivative for old, new, derivative in zip(before, after, derivatives, strict=True))
    return sum((np.nansum(product, axis=tuple(range(product.ndim - 1))) for product in products), np.zeros(1))
