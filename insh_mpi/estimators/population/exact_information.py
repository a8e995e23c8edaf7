"""The exact Fisher information of one subject: the covariance of the score, with the random effects integrated out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, blocks, transposed
from ...errors import UnusableOutputError
from ...inputs.draws import listed
from ...model.failures import survivors
from ...model.model import Model
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...posterior.linearise import Stencil
from ...posterior.marginal import Data, Marginal, Parameters, data_rows, rows_of
from ...posterior.proposals import Proposal
from ...problem.problem import Problem
from ...quasi_random import sobol
from ...seeds import Purpose, stream
from ..estimator import Correction, Method, Scoring
from ..fisher import Fisher, classical_correction
from ..gradients import gradient_by_arm
from ..information import Matrices, OwnRoots
from ..pilots import Pilots
from ..sizes import Cut, Pace, Sizes
from .first_order import FIRST_ORDER
from .linearised import population_of, subjects_at, subjects_by_pattern
from .outcomes import MOST_OUTCOMES, Nodes, outcome_table
from .subject_information import SubjectInformation, shrinkage

_PRIOR_DRAWS = 16  # of the prior, in one score
_FEWEST_PRIOR_DRAWS = 2
_SUBJECTS = {True: 2048, False: 512}  # simulated for each of them, by whether the design is a local one
_LEAST_SUBJECTS = 256  # however a search cuts them, unless the study itself asks for fewer
_SUBJECTS_A_PARAMETER = 16  # below which halving no longer shows the bias of a determinant
_SHRINKAGE_SUBJECTS = 512  # in each arm, over all draws
_NODES = (64, 128, 256, 512)
_SHARED_NODES = 16  # times as many, where all outcomes are listed
_BLOCK_VALUES = 2**16
_NOISY = 0.02  # the integral's noise, as a share of a score's variance
_SIGNIFICANT = 4.5  # standard errors by which the mean score may differ from 0
_RESOLVED = 12.0  # standard errors of the integrals' noise; information under a third of that counts as none
_NOTABLE_DIFFERENCE = 0.1  # relative difference between an exact and a first-order standard error
_LIKELIHOOD_STEP = 0.05  # the typical change in a subject's log-likelihood, in a derivative
_LONGEST_STEP = 0.3  # of a parameter, in its scale


class _Simulated(NamedTuple):
    """Some subjects of one arm."""

    marginal: Marginal
    parameters: Parameters  # with each one's covariates
    steps: Parameters
    data_at: Callable[[Subject], Data]  # theirs, with the same luck at other points


def _data_at(parameters: Parameters, normal: Floats, classes: Ints, noise: Floats, subject: Subject) -> Data:
    return subject.simulate(subject.states_at(parameters, normal, classes), noise)


class ExactInformation(SubjectInformation):
    """`samples` are simulated subjects for each arm and draw of the prior, and `inner` the nodes of each integral."""

    simulates_subjects = True
    stretches = (1 / 2, 1 / 2, 1)

    def __init__(self, problem: Problem, stencil: Stencil, scoring: Scoring, rng: np.random.Generator) -> None:
        super().__init__(problem, stencil, scoring, rng)
        self._effects = population_of(problem).effects
        least = min(_LEAST_SUBJECTS, problem.request.samples or _LEAST_SUBJECTS)
        least = max(least, min(_LEAST_SUBJECTS, _SUBJECTS_A_PARAMETER * len(problem.prior.smooth_names)))
        self.subjects = max(scoring.samples, least) // 2 * 2
        self._proposal = Proposal(self._effects.size, scoring.inner, 2, rng, refits=int(scoring.inner > _NODES[0]))
        self._nodes = Nodes(self._effects, _SHARED_NODES * scoring.inner, rng)
        self._seed = int(rng.integers(2**63))
        self._parameters = by_name(self.draws)
        self._steps = dict(zip(problem.prior.smooth_names, (stencil.step * self._scales).T, strict=True))
        self._keeps_subjects = False
        self._latest = dict[bytes, list[tuple[_Simulated, Floats]]]()  # each arm's, with their scores

    @staticmethod
    def for_a_step(scoring: Scoring) -> Scoring:
        return replace(scoring, samples=min(scoring.samples, _LEAST_SUBJECTS))

    @staticmethod
    def prior_draws(problem: Problem, scoring: Scoring) -> int:
        """A study that asks for very few subjects gets fewer draws too, since its subjects cannot shrink as far."""
        share = min(1, (problem.request.samples or _LEAST_SUBJECTS) / _LEAST_SUBJECTS)
        return max(_FEWEST_PRIOR_DRAWS, int(share * _PRIOR_DRAWS))

    @staticmethod
    def reported_model(problem: Problem) -> Model:
        return problem.model

    def _marginals(self, subject: Subject, count: int) -> Iterator[_Simulated]:
        """Draw after draw."""
        size = self._effects.size
        rng = np.random.default_rng(self._seed)
        covariates = self.problem.population.covariates
        first = int(bool(covariates.names))
        numbers = np.vstack([sobol(count, first + size + subject.noise_size + 1, rng) for _ in range(len(self.draws))])
        recorded = covariates.at(numbers[:, 0])
        numbers = numbers[:, first:]
        owners = np.arange(len(self.draws)).repeat(count)
        normal = special.ndtri(numbers[:, :size])
        parameters = rows_of(self._parameters, owners) | recorded
        classes = np.broadcast_to(self._effects.pick_classes(parameters, numbers[:, -1]), len(owners))
        states = subject.states_at(parameters, normal, classes)
        failed = np.any([np.isnan(state).any(axis=(0, 2)) for state in states], axis=0)
        if (rows := survivors(failed)) is not None:
            states = [state[:, rows] for state in states]
            normal = normal[rows]
            owners = owners[rows]
            parameters = rows_of(parameters, rows)
            classes = classes[rows]
        data = subject.simulate(states, numbers[:, size:-1])
        cells = self._proposal.nodes * self._effects.classes * len(subject.observation_rows)
        for part in blocks(len(owners), max(32, 2 * _BLOCK_VALUES // cells)):
            sets = np.arange(part.start, part.stop) // 3  # out of step with the powers of two in Sobol points
            own = rows_of(parameters, part)
            marginal = Marginal(subject, own, data_rows(data, part), normal[part], self._proposal, sets)
            data_at = partial(_data_at, own, normal[part], classes[part], numbers[part, size:-1])
            yield _Simulated(marginal, own, rows_of(self._steps, owners[part]), data_at)

    def _scores(self, subject: Subject) -> Floats:
        """(draw, subject, one of two independent integrals, parameter)."""
        parts = []
        self._latest[subject.key] = kept = []
        for some in self._marginals(subject, self.subjects):
            parts.append(some.marginal.scores(some.steps, 2))
            if self._keeps_subjects:
                kept.append((some, parts[-1] * self._scales))
        return np.concatenate(parts).reshape(len(self.draws), self.subjects, 2, -1) * self._scales[:, None, None]

    def _lists_outcomes(self, subject: Subject) -> bool:
        return subject.outcome_count <= MOST_OUTCOMES and not self.problem.population.covariates.names

    def _of_one_subject(self, subject: Subject) -> Floats:
        """(3, draw, parameter, parameter): from each half of the subjects, and the least that they could resolve."""
        if self._lists_outcomes(subject):
            table = outcome_table(subject, self._parameters, self._nodes)
            moved = [self._parameters | {x: self._parameters[x] + step} for x, step in self._steps.items()]
            others = [outcome_table(subject, parameters, self._nodes) for parameters in moved]
            roots = 2 * np.stack([np.sqrt(other) - np.sqrt(table) for other in others], axis=1)
            roots /= np.reshape(self.stencil.step, (-1, 1))
            information = roots @ roots.swapaxes(1, 2)
            return np.stack([information, information, np.zeros_like(information)])
        # The product of two independent integrals holds none of their noise.
        scores = self._scores(subject)
        centred = scores - scores.mean(axis=1, keepdims=True)
        halves = centred.reshape(len(scores), 2, -1, *scores.shape[2:]).swapaxes(0, 1)
        products = halves[..., 0, :].swapaxes(2, 3) @ halves[..., 1, :] / halves.shape[2]
        # Where there is no information, that product still scatters, by their noise's variance over root n.
        differences = scores[:, :, 0] - scores[:, :, 1]
        noise = differences.swapaxes(1, 2) @ differences / (2 * self.subjects)
        least = _RESOLVED * noise / self.subjects**0.5
        return np.concatenate([_positive((products + products.swapaxes(2, 3)) / 2), least[None]])

    def _of_all_subjects(self, design: Floats, model: Model) -> Floats:
        known: dict[bytes, Floats] = {}
        self._latest.clear()
        total: Floats = np.zeros(1)
        for subject in subjects_by_pattern(self.problem, design, model):
            if subject.key not in known:
                known[subject.key] = self._of_one_subject(subject)
            total = total + subject.count * known[subject.key]
        return total

    def of(self, design: Floats, model: Model) -> Matrices:
        halves = self._of_all_subjects(design, model)[:2]
        return self._matrices(halves.mean(axis=0))._replace(halves=list(map(self._in_latent, halves)))

    def with_gradient(self, design: Floats, model: Model) -> Matrices:
        self._keeps_subjects = True
        matrices = self.of(design, model)
        self._keeps_subjects = False
        return matrices._replace(gradient=partial(self._gradient, design, model))

    def _gradient(self, design: Floats, model: Model, in_latent: Floats) -> Floats:
        """At nominal values θ. With S the utility's gradient in the information, a subject's score s adds sᵀ S s.

        That changes by 2 aᵀ ds, for a = S s. And aᵀ s = (L(θ + ε a) − L(θ)) / ε, where L is the log-likelihood.
        """
        (sensitivity,) = self._to_own @ in_latent @ transposed(self._to_own)
        subjects = subjects_at(self.problem, design, model)
        changes = {key: [self._changes(*part, sensitivity) for part in parts] for key, parts in self._latest.items()}

        def change(arm: int, moved: Subject) -> Floats:
            subject = subjects[arm]
            return 2 * subject.count / self.subjects * np.sum([of(moved) for of in changes[subject.key]], axis=0)

        return gradient_by_arm(self.problem, design, subjects, change)

    def _changes(self, some: _Simulated, scores: Floats, sensitivity: Floats) -> Callable[[Subject], Floats]:
        """What gives Σ aᵀ ds by observation. The two groups of nodes keep the noise of a apart from that of ds."""
        directions = scores[:, 0] @ sensitivity
        usual = _LIKELIHOOD_STEP / (np.sqrt(np.mean((directions * scores[:, 0]).sum(axis=1) ** 2)) + 1e-300)
        lengths = np.minimum(usual, _LONGEST_STEP / (np.abs(directions).max(axis=1) + 1e-300))
        moves = dict(
            zip(self.problem.prior.smooth_names, (lengths[:, None] * directions * self._scales).T, strict=True)
        )
        nominal = dict(some.parameters)
        here = some.marginal.changes_by_observation(nominal)
        there = some.marginal.changes_by_observation(nominal | {name: nominal[name] + x for name, x in moves.items()})

        def summed(moved: Subject) -> Floats:
            data = some.data_at(moved)
            return (1 / lengths) @ (there(moved, data) - here(moved, data))

        return summed

    def own_roots(self, design: Floats, model: Model) -> OwnRoots:
        """The integrals' noise matters more than any step. So at the last stretch, that noise is added instead."""
        first, second, noise = self._of_all_subjects(design, model)
        return lambda stretch: self._in_own_units((first + second) / 2 + (stretch >= 1) * noise)

    def covariances_of_effects(self, subject: Subject) -> Floats:
        count = _SHRINKAGE_SUBJECTS // len(self.draws)
        covariances = np.concatenate([marginal.covariances() for marginal, *_ in self._marginals(subject, count)])
        return covariances.reshape(len(self.draws), count, self._effects.size, self._effects.size).mean(axis=1)

    @np.errstate(all="ignore")
    def faults(self, design: Floats) -> tuple[float, float]:
        """The worst of any parameter: the integrals' share of noise, and the mean score in standard errors."""
        noise = 0.0
        offset = 0.0
        for subject in subjects_at(self.problem, design, self.problem.model):
            if not self._lists_outcomes(subject):
                scores = self._scores(subject)
                first, second = np.moveaxis(scores, 2, 0).reshape(2, -1, scores.shape[-1])
                variances = np.var(first + second, axis=0) / 4 + 1e-6 * scores.var() + 1e-300
                noise = max(noise, float(np.max(np.mean((first - second) ** 2, axis=0) / 4 / variances)))
                in_errors = np.abs(np.mean(first + second, axis=0)) / 2 / np.sqrt(variances / len(first))
                offset = max(offset, float(np.max(in_errors)))
        return noise, offset

    @staticmethod
    def memory(problem: Problem, scoring: Scoring, points: int) -> int:
        each = problem.space.one_arm.points * problem.model.channels + 2 * problem.prior.size
        return 64 * (1 if problem.prior.is_local else _PRIOR_DRAWS) * scoring.samples * each


_MEAN_SCORE = (
    "the mean score is {:.1f} standard errors from 0, so the integral over the random effects misses something, "
    "such as a second mode. The standard error allows for that. Raise utility.inner_samples."
)


def _positive(matrices: Floats) -> Floats:
    """Without the negative eigenvalues that noise leaves where there is no information."""
    if np.isnan(matrices).any():
        raise UnusableOutputError("the score of a simulated subject is not a number. Check the model's scale.")
    sizes = np.sqrt(np.abs(np.einsum("...ii->...i", matrices))) + 1e-150
    units = sizes[..., None] * sizes[..., None, :]
    values, directions = np.linalg.eigh(matrices / units)
    return (directions * np.maximum(values, 0)[..., None, :]) @ directions.swapaxes(-1, -2) * units


def _difference(problem: Problem, exact: Floats, linear: Floats) -> list[str]:
    ratios = {name: a / b for name, a, b in zip(problem.prior.names, linear, exact, strict=False) if b < np.inf}
    if unseen := [name for name, ratio in ratios.items() if ratio == np.inf]:
        return [
            f"to first order this design cannot estimate {listed(unseen)}, so only the model's curvature tells of it."
        ]
    apart = [name for name, ratio in ratios.items() if abs(ratio - 1) > _NOTABLE_DIFFERENCE]
    if not apart:
        return []
    apart.sort(key=lambda name: -abs(np.log(ratios[name])))
    changes = [f"{name} by {ratios[name] - 1:+.0%}" for name in apart]
    return [f"the first-order approximation, as in PopED, would misstate the error of {listed(changes)}."]


def _exact(fisher: Fisher) -> ExactInformation:
    assert isinstance(fisher.information, ExactInformation)
    return fisher.information


def _sized(method: Method, pilots: Pilots) -> Scoring:
    """With ever more nodes, until the integrals are quiet and the mean score is 0."""
    request = pilots.problem.request
    subjects = request.samples or _SUBJECTS[pilots.problem.prior.is_local]
    if request.inner_samples:
        return Scoring(method, subjects, request.inner_samples)
    for nodes in _NODES:
        scoring = Scoring(method, subjects // 2, nodes)
        trial = Fisher(pilots.problem, scoring, pilots.points, stream(0, Purpose.CHECK, 30))
        noise, offset = _exact(trial).faults(pilots.design)
        if noise < _NOISY and offset < _SIGNIFICANT:
            break
    return Scoring(method, subjects, nodes)


def checked_correction(problem: Problem, scoring: Scoring, design: Floats, utility: float) -> Correction:
    """A true score has a mean of 0, which checks the integrals."""
    scoring = scoring.scaled(1 / 2)
    shift, error, notes = classical_correction(problem, scoring, design, utility)
    if math.isnan(error):  # the design is singular
        return Correction(shift, error, notes)
    exact = Fisher.for_tables(problem, scoring, design, stream(0, Purpose.CHECK, 31))
    linear = Fisher.for_tables(problem, replace(scoring, method=FIRST_ORDER), design, stream(0, Purpose.CHECK, 31))
    _, offset = _exact(exact).faults(design)
    if offset > _SIGNIFICANT:
        in_sds = offset / (_exact(exact).subjects * exact.draw_count) ** 0.5
        error = math.hypot(error, in_sds * problem.prior.size * problem.goal.scale(utility))
        notes = [*notes, _MEAN_SCORE.format(offset)]
    return Correction(shift, error, [*notes, *_difference(problem, exact.errors(design)[0], linear.errors(design)[0])])


def exact_shrinkage(problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> dict[str, float]:
    """For the estimators that simulate whole trials."""
    return shrinkage(problem, Scoring(EXACT_INFORMATION, _LEAST_SUBJECTS, _NODES[0]), design, rng)


EXACT_INFORMATION = Method(
    "exact",
    Fisher,
    Sizes(
        analysis=1 / 8,
        least_inner=_NODES[0] // 2,
        trial=Cut(1 / 2),
        noisy=Cut(halves_inner=True),
        pace=Pace(resolution=0.005, share=1 / 2, steps=24),
    ),
    ExactInformation,
    sibling=FIRST_ORDER,
    sized=_sized,
    correction=checked_correction,
    shrinkage=shrinkage,
)
# With a gradient. Its steps average over fresh subjects, so they end nearer the best than any one score can tell.
EXACT_INFORMATION_LOCAL = replace(
    EXACT_INFORMATION,
    sizes=EXACT_INFORMATION.sizes._replace(pace=Pace(resolution=0.015, share=1 / 2, steps=24, trusts_starts=True)),
)
