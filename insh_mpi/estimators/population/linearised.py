"""The reduced first-order Fisher information, as in PopED: the model is linear in the random effects, about 0.

One subject's data are then normal with covariance V = L Lᵀ + diag(r). The parameters that move the typical subject's
mean get Gᵀ V⁻¹ G. The others get tr(V⁻¹ dV V⁻¹ dV) / 2, and the two groups are taken as uncorrelated.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats, central_pattern, has_nan, transposed
from ...errors import UnusableOutputError
from ...model.families import Family
from ...model.mean_model import MeanModel
from ...model.model import Model
from ...model.population.covariates import Nodes
from ...model.population.population import MixedPopulation, by_name
from ...model.population.subject import Subject, subjects_of
from ...model.prior import Draws
from ...posterior.differences import steps_of
from ...posterior.linearise import Stencil
from ...posterior.marginal import by_node
from ...problem.problem import Problem, per_problem

# In sds.
_CLASS_STEP = 1e-4
_LEAST_STEP = 2e-3
_COSTLY_STEP = 0.02  # the least through a costly model
_SECOND_STEP = 0.02
_ROUNDING = 1e-9  # of the largest derivative
_REMEMBERED = 12  # arms
_REMEMBERED_DRAWS = 512  # or as many as have this many draws between them
_LEAST_NOISE = 1e-14  # of the variance from random effects, beside which any less is lost in rounding
_MOST_SDS = 1e12
_LOST_IN_ROUNDING = (
    f"model.mean is over {_MOST_SDS:g} sds of the noise, so the random effects are lost in its rounding. "
    "Check the parameters' values, or centre factors that lie far from 0."
)


class Terms(NamedTuple):
    """Each is (draw, ..., observation). A draw is one of the parameters, in one stratum."""

    means: Floats  # G: (draw, parameter of the mean, observation)
    effects: Floats  # L
    noise: Floats  # r
    effect_derivatives: Floats  # (draw, parameter of the variance, effect, observation)
    noise_derivatives: Floats


def population_of(problem: Problem) -> MixedPopulation:
    assert isinstance(problem.population, MixedPopulation)
    return problem.population


def subjects_at(problem: Problem, design: Floats, model: Model) -> list[Subject]:
    assert isinstance(model, MeanModel)
    return subjects_of(population_of(problem), model, problem.space, design)


def subjects_by_pattern(problem: Problem, design: Floats, model: Model) -> list[Subject]:
    return [subject for arm in subjects_at(problem, design, model) for subject in arm.by_pattern()]


def own_scales(problem: Problem, draws: Draws) -> Floats:
    """(draw, parameter): about one prior sd, as it is near each draw."""
    stencil = Stencil(problem.prior, draws.latent)
    return np.linalg.norm(stencil.parameter_jacobian(problem.prior), axis=-1)


def model_step(problem: Problem, forward_steps: Floats | float) -> float:
    """Of a central difference through the model, in sds of its arguments. Rounding lengthens most forward steps."""
    return max(2 * float(np.median(forward_steps)), _COSTLY_STEP if problem.model.is_costly else _LEAST_STEP)


class Linearised:
    """The model is differenced in its own arguments only. The chain rule does the rest, without its rounding."""

    def __init__(
        self,
        problem: Problem,
        draws: Draws,
        step: float = 0.0,
        moves_mean: list[str] | None = None,
        nodes: Nodes | None = None,
    ) -> None:
        population = population_of(problem)
        effects = population.effects
        names = problem.prior.smooth_names
        self._problem = problem
        self._effects = effects
        # A stratum is a node of the covariates, with a class.
        nodes = nodes or problem.covariates_to_score
        self._nodes = nodes
        strata = len(nodes.weights) * effects.classes
        self._parameters = {name: values.repeat(strata) for name, values in by_name(draws).items()}
        self._parameters |= {name: x.repeat(effects.classes) for name, x in nodes.for_draws(len(draws)).items()}
        self._scales = dict(zip(names, own_scales(problem, draws).repeat(strata, axis=0).T, strict=True))
        self._count = len(draws) * strata
        self._classes = np.resize(np.arange(effects.classes), self._count)
        self._probabilities = np.broadcast_to(effects.probabilities(by_name(draws)), (len(draws), effects.classes))
        self._varied = [x for x in (*effects.names, *names) if x in population.arguments | population.noise]
        self._of_mean = parameters_of_the_mean(problem) if moves_mean is None else moves_mean
        self._of_variance = [name for name in names if name not in self._of_mean]
        self._order = np.argsort([names.index(name) for name in (*self._of_mean, *self._of_variance)])
        # The distributions are differenced over the same step, so that a longer one also shows their rounding.
        self._step = step or model_step(problem, steps_of(problem).lengths)
        self._centre, self._by_effect = self._inputs(self._parameters)
        derivatives = {name: self._derivatives(name) for name in names}
        self._by_mean = _stacked([derivatives[name][0] for name in self._of_mean], self._centre)
        self._by_inputs = _stacked([derivatives[name][0] for name in self._of_variance], self._centre)
        self._by_spreads = _stacked([derivatives[name][1] for name in self._of_variance], self._by_effect)
        sizes = np.sqrt((self._by_effect**2).sum(axis=1) + sum(x[0] ** 2 for x in derivatives.values()))
        self._spreads = np.where(sizes > 0, sizes, 1e-3 * np.abs(self._centre) + 1e-9)
        self._steps = self._step * self._spreads
        self._second_step = max(self._step, _SECOND_STEP)
        # A spread that the model itself applies, as in exp(omega * eta), needs the model's second derivatives.
        self._applied = [name for name in self._of_variance if name in population.arguments]
        self._values = self._stencil_values()
        self._draws = population.draws(self._values, self._shape, problem.model.is_costly)
        self._recent: dict[tuple[bytes, int], Terms] = {}  # most of a design's arms are as in the one before
        self._matrices: dict[tuple[bytes, int], Floats] = {}
        self._remembered = max(_REMEMBERED, _REMEMBERED_DRAWS // self._count)

    def _inputs(self, parameters: dict[str, Floats]) -> tuple[Floats, Floats]:
        """The model's, for the typical subject, as (draw, input); and their derivatives, as (draw, effect, input)."""
        wide = by_node(parameters)
        normal = self._step * central_pattern(self._effects.size)
        values = wide | self._effects.at(wide, normal, self._classes[:, None])
        inputs = np.stack([np.broadcast_to(values[name], (self._count, len(normal))) for name in self._varied], axis=-1)
        forth, back = np.split(inputs[:, 1:], 2, axis=1)
        return inputs[:, 0], (forth - back) / (2 * self._step)

    def _derivatives(self, name: str) -> list[Floats]:
        """Of `_inputs`, for one scale of a parameter."""
        step = self._step * self._scales[name]
        forth, back = (self._inputs(self._parameters | {name: self._parameters[name] + x}) for x in (step, -step))
        return [(after - before) / (2 * self._step) for after, before in zip(forth, back, strict=True)]

    def _stencil_values(self) -> dict[str, Floats]:
        """(draw, stencil, place). The first stencil is at the centre, and a pair follows for each applied spread."""
        centres = [self._centre]
        for name in self._applied:
            move = self._second_step * self._scales[name][:, None] * (np.array(self._varied) == name)
            centres += [self._centre + move, self._centre - move]
        pattern = central_pattern(len(self._varied))
        inputs = np.stack(centres, axis=1)[:, :, None] + (pattern * self._steps[:, None])[:, None]
        self._shape = inputs.shape[:3]
        wide = {name: values[:, None, None] for name, values in self._parameters.items()}
        own = self._effects.at(wide, np.zeros(self._effects.size), self._classes[:, None, None])
        return wide | own | dict(zip(self._varied, np.moveaxis(inputs, -1, 0), strict=True))

    def terms(self, subject: Subject) -> Terms:
        """NaN where the model fails."""
        if (key := (subject.key, id(subject.model))) not in self._recent:
            if len(self._recent) > self._remembered:
                self._recent.clear()
                self._matrices.clear()
            self._recent[key] = self._terms(subject)
        return self._recent[key]

    def _terms(self, subject: Subject) -> Terms:
        states = subject.states(subject.means_at(self._draws, self._shape), self._values)
        # Counts of a categorical response are as Poisson ones with its probabilities for means.
        states = [
            np.concatenate(y, -1)[None] if x.width > 1 else y for x, y in zip(subject.families, states, strict=True)
        ]
        means = np.concatenate([state[0] for state in states], axis=-1)
        size = len(self._varied)
        parts = [_noise(family, state[:, :, 0], size) for family, state in zip(subject.families, states, strict=True)]
        noise, noise_changes = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        if (np.abs(means[:, 0, 0]) > _MOST_SDS * np.sqrt(noise)).any():
            raise UnusableOutputError(_LOST_IN_ROUNDING)
        derivatives = (means[:, :, 1 : size + 1] - means[:, :, size + 1 :]) / (2 * self._steps[:, None, :, None])
        effect_derivatives = self._by_spreads @ derivatives[:, :1]
        for k, name in enumerate(self._applied):
            change = (derivatives[:, 2 * k + 1] - derivatives[:, 2 * k + 2]) / (2 * self._second_step)
            effect_derivatives[:, self._of_variance.index(name)] += self._by_effect @ change
        noise_derivatives = self._by_inputs @ (noise_changes / (2 * self._steps[..., None]))
        jacobian = derivatives[:, 0]
        return Terms(self._by_mean @ jacobian, self._by_effect @ jacobian, noise, effect_derivatives, noise_derivatives)

    def _weights(self, values: Floats) -> Floats:
        """(draw, stratum), from values that are NaN where the model fails. So are these, if it often does."""
        failed = has_nan(values.reshape(self._count // self._effects.classes, -1), 1)
        weights, lost = self._nodes.usable(failed)
        weights[lost] = np.nan
        return (weights[..., None] * self._probabilities[:, None]).reshape(len(weights), -1)

    def _over_strata(self, matrices: Floats) -> Floats:
        if self._count == len(self._probabilities):
            return matrices
        weights = self._weights(matrices)
        return np.einsum("kc,kcij->kij", weights, np.nan_to_num(matrices).reshape(*weights.shape, *matrices.shape[1:]))

    def _by_pattern(self, subject: Subject, terms: Terms) -> Floats:
        """(pattern, draw and stratum, parameter, parameter): of one subject."""
        if (key := (subject.key, id(subject.model))) not in self._matrices:
            self._matrices[key] = self._with_patterns(terms, subject.patterns()[0])
        return self._matrices[key]

    def _with_patterns(self, terms: Terms, kept: Flags) -> Floats:
        terms = _masked(terms, kept)
        split = len(self._of_mean)
        inverse, ratios = _inverse_and_ratios(terms)
        matrices = np.zeros((len(inverse), len(self._order), len(self._order)))
        matrices[:, :split, :split] = terms.means @ inverse @ transposed(terms.means)
        flat, turned = (x.reshape(*x.shape[:2], inverse[0].size) for x in (ratios, transposed(ratios)))
        matrices[:, split:, split:] = 0.5 * flat @ transposed(turned)
        return matrices.reshape(len(kept), self._count, *matrices.shape[1:])

    def information(self, subjects: list[Subject], terms: list[Terms]) -> Floats:
        """(draw, parameter, parameter), each parameter in `own_scales`. A subject's class is taken as known."""
        total = np.zeros((self._count, len(self._order), len(self._order)))
        for subject, own in zip(subjects, terms, strict=True):
            counts = subject.patterns()[1]
            total += (counts[:, None, None, None] * self._by_pattern(subject, own)).sum(axis=0)
        of_classes = sum(x.count for x in subjects) * self._of_classes()
        return self._over_strata(total[:, self._order][:, :, self._order]) + of_classes

    def of_design(self, design: Floats, model: Model) -> Floats:
        subjects = subjects_at(self._problem, design, model)
        return self.information(subjects, list(map(self.terms, subjects)))

    def _of_classes(self) -> Floats | float:
        """What one subject's class tells: Σ ∇p ∇pᵀ / p, over the classes' probabilities p."""
        classes = self._effects.classes
        if classes == 1:
            return 0.0
        moved = []
        for name, scale in self._scales.items():
            parameters = self._parameters | {name: self._parameters[name] + _CLASS_STEP * scale}
            moved.append(np.broadcast_to(self._effects.probabilities(parameters), (self._count, classes)))
        changes = np.stack(moved, axis=1)[:: classes * len(self._nodes.weights)] - self._probabilities[:, None]
        roots = changes / _CLASS_STEP / np.sqrt(self._probabilities[:, None])
        return roots @ transposed(roots)

    def _by_stratum(self, sensitivity: Floats, terms: Terms) -> Floats:
        """With the mean's parameters first."""
        order = np.argsort(self._order)
        weighted = sensitivity[:, None] * self._weights(terms.noise)[..., None, None]
        return weighted.reshape(-1, *sensitivity.shape[1:])[:, order][:, :, order]

    def pattern_values(self, subject: Subject, terms: Terms, sensitivity: Floats) -> Floats:
        """sum(sensitivity × one subject's information), for each pattern of dropout."""
        products = self._by_pattern(subject, terms) * self._by_stratum(sensitivity, terms)
        return np.nansum(products, axis=(1, 2, 3))

    def sensitivity_of_terms(self, subject: Subject, terms: Terms, sensitivity: Floats) -> Terms:
        """The derivatives of sum(sensitivity × the information of all its like)."""
        kept, counts = subject.patterns()
        each = np.concatenate(counts[:, None, None, None] * self._by_stratum(sensitivity, terms))
        parts = self._sensitivity_of(_masked(terms, kept), each)
        if len(kept) == 1:
            return parts
        return Terms(
            *(np.einsum("q...o,qo->...o", x.reshape(len(kept), self._count, *x.shape[1:]), kept) for x in parts)
        )

    def _sensitivity_of(self, terms: Terms, sensitivity: Floats) -> Terms:
        split = len(self._of_mean)
        inverse, ratios = _inverse_and_ratios(terms)
        solved = terms.means @ inverse
        of_means = 2 * sensitivity[:, :split, :split] @ solved
        of_changes = np.einsum("kab,kbij->kaij", sensitivity[:, split:, split:], ratios) @ inverse[:, None]
        of_covariance = -0.5 * transposed(solved) @ of_means - (of_changes @ transposed(ratios)).sum(axis=1)
        of_effects = 2 * (terms.effects @ of_covariance + (terms.effect_derivatives @ of_changes).sum(axis=1))
        of_derivatives = 2 * terms.effects[:, None] @ of_changes
        of_noise = np.einsum("kii->ki", of_covariance)
        of_noise_derivatives = np.einsum("kaii->kai", of_changes)
        return Terms(of_means, of_effects, of_noise, of_derivatives, of_noise_derivatives)

    def covariances_of_effects(self, terms: Terms) -> Floats:
        """After one subject's data, as standard normal numbers."""
        precision = (terms.effects / terms.noise[:, None]) @ transposed(terms.effects) + np.eye(terms.effects.shape[1])
        return self._over_strata(np.linalg.inv(precision))


def _masked(terms: Terms, kept: Flags) -> Terms:
    """For one pattern after another. An observation that is lost becomes noise that nothing moves."""
    if len(kept) == 1:
        return terms
    masked = Terms(*(np.concatenate([part * mask for mask in kept]) for part in terms))
    return masked._replace(noise=masked.noise + ~kept.repeat(len(terms.noise), axis=0))


def _stacked(parts: list[Floats], like: Floats) -> Floats:
    return np.stack(parts, axis=1) if parts else np.empty((len(like), 0, *like.shape[1:]))


def _noise(family: Family, state: Floats, size: int) -> tuple[Floats, Floats]:
    """The variance of normal data that would tell as much of the mean, and its changes across the stencil.

    Those changes tell as much as the family's own do, so that censoring can only lose information.
    """
    centre = state[:, :, :1]
    changes = np.zeros_like(state[:, :, : size + 1])
    changes[0, :, 0] = 1
    changes[1:, :, 1:] = state[1:, :, 1 : size + 1] - state[1:, :, size + 1 :]
    whitened = family.in_noise_sds(centre, changes)
    noise = np.maximum(whitened[0, :, :1], 1e-50) ** -2
    rises = -1 if family.discrete else 1  # a larger dispersion is less noise
    return noise[:, 0], rises * 2**0.5 * noise * whitened[1:, :, 1:].sum(axis=0)


def _inverse_and_ratios(terms: Terms) -> tuple[Floats, Floats]:
    """V⁻¹, and V⁻¹ dV for each parameter of the variance."""
    covariance = transposed(terms.effects) @ terms.effects
    variances = np.einsum("kii->ki", covariance)
    variances += np.maximum(terms.noise, _LEAST_NOISE * variances)
    halves = transposed(terms.effect_derivatives) @ terms.effects[:, None]
    changes = halves + transposed(halves)
    np.einsum("kaii->kai", changes)[:] += terms.noise_derivatives
    sizes = np.sqrt(variances)
    units = sizes[:, None] * sizes[..., None]
    inverse = np.linalg.inv(covariance / units) / units
    return inverse, inverse[:, None] @ changes


@per_problem
def parameters_of_the_mean(problem: Problem) -> list[str]:
    """Those that move the typical subject's mean, at some allowed design."""
    names = problem.prior.smooth_names
    trial = Linearised(problem, problem.prior.examples, moves_mean=names)
    taken = [name in population_of(problem).arguments for name in trial._varied]
    moves = np.asarray((np.abs(trial._by_mean) > 1e-6 * trial._spreads[:, None])[..., taken].any(axis=(0, 2)))
    if not problem.model.is_costly:  # an argument may only scale a random effect
        subjects = [x for probe in problem.probes for x in subjects_at(problem, probe, problem.model)]
        sizes = np.nan_to_num(np.concatenate([np.abs(trial.terms(x).means) for x in subjects], axis=-1))
        moves &= sizes.max(axis=(0, 2)) > _ROUNDING * sizes.max(initial=0)
    return [name for name, moved in zip(names, moves, strict=True) if moved]
