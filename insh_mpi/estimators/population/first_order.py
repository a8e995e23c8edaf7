"""The first-order information of `linearised.py`, with its gradient. By default it only screens designs."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Flags, Floats, transposed
from ...inputs.draws import listed
from ...model.model import Model
from ...model.population.subject import Subject
from ...problem.problem import Problem
from ..estimator import Correction, Scoring, never
from ..fisher import CLASSICAL, classical_correction
from ..gradients import gradient_by_arm
from ..information import Matrices, OwnRoots
from ..sizes import Pace
from .linearised import Linearised, Terms, model_step, population_of, subjects_at
from .subject_information import SubjectInformation, shrinkage


class FirstOrder(SubjectInformation):
    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self.problem, self.draws, model_step(self.problem, self.stencil.step))

    def of(self, design: Floats, model: Model) -> Matrices:
        subjects = subjects_at(self.problem, design, model)
        terms = list(map(self._linearised.terms, subjects))
        matrices = self._matrices(self._linearised.information(subjects, terms))
        return matrices._replace(gradient=partial(self._gradient, design, subjects, terms))

    def own_roots(self, design: Floats, model: Model) -> OwnRoots:
        return partial(self._stretched, design, model)

    def _stretched(self, design: Floats, model: Model, stretch: float) -> tuple[Floats, Flags]:
        problem = self.problem
        nodes = problem.covariates_to_report(stretch)
        linearised = Linearised(problem, self.draws, stretch * model_step(problem, self.stencil.step), nodes=nodes)
        return self._in_own_units(linearised.of_design(design, model))

    def _gradient(self, design: Floats, subjects: list[Subject], terms: list[Terms], in_latent: Floats) -> Floats:
        sensitivity = self._to_own @ in_latent @ transposed(self._to_own) / len(in_latent)
        derivatives = [
            self._linearised.sensitivity_of_terms(subject, own, sensitivity)
            for subject, own in zip(subjects, terms, strict=True)
        ]

        def change(arm: int, moved: Subject) -> Floats:
            return _change_by_observation(terms[arm], self._linearised.terms(moved), derivatives[arm])

        gradient = gradient_by_arm(self.problem, design, subjects, change)
        for subject, own in zip(subjects, terms, strict=True):
            if self.problem.population.dropout.rate:
                values = self._linearised.pattern_values(subject, own, sensitivity)
                self.problem.space.factor_values(gradient[subject.arm_rows])[:] += subject.dropout_gradient(values)
        return gradient

    def covariances_of_effects(self, subject: Subject) -> Floats:
        return self._linearised.covariances_of_effects(self._linearised.terms(subject))

    @staticmethod
    def memory(problem: Problem, scoring: Scoring, points: int) -> int:
        prior = problem.prior
        each = problem.space.one_arm.points * problem.model.channels
        copies = len(problem.covariates_to_score.weights)
        copies *= problem.space.one_arm.points if problem.population.dropout.rate else 1
        return 64 * copies * (1 if prior.is_local else scoring.samples) * (prior.size + 2) * each * (each + prior.size)


def _change_by_observation(before: Terms, after: Terms, derivatives: Terms) -> Floats:
    products = ((new - old) * derivative for old, new, derivative in zip(before, after, derivatives, strict=True))
    return sum((np.nansum(product, axis=tuple(range(product.ndim - 1))) for product in products), np.zeros(1))


def _correction(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    correction = classical_correction(problem, scoring, design, utility)
    if not (names := population_of(problem).effects.categorical_names):
        return correction
    note = (
        f"first_order takes each subject's {listed(names)} as seen, though a random effect is hidden. Unless the data "
        "show it clearly, the errors are far too small. The auto estimator takes it as hidden."
    )
    return correction._replace(notes=[*correction.notes, note])


FIRST_ORDER = replace(
    CLASSICAL,
    name="first_order",
    sizes=CLASSICAL.sizes._replace(usual=(512,), screen=32, fidelities=(1 / 4,)),
    parts=FirstOrder,
    preferred=never,
    correction=_correction,
    shrinkage=shrinkage,
    warning="first_order linearises the model in its random effects, and the standard error leaves that error out. "
    "Check the design with the auto estimator.",
)
# Where an exact score follows, this one's finer differences mean nothing.
_SCREEN_PACE = Pace(resolution=0.04, share=1 / 2, steps=12)
FIRST_ORDER_SCREEN = replace(FIRST_ORDER, sizes=FIRST_ORDER.sizes._replace(pace=_SCREEN_PACE))
