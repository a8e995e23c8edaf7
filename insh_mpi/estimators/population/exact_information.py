"""Utilities from the exact Fisher information: the covariance of one subject's score, times the number of subjects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import special

from ...arrays import Floats, blocks
from ...errors import UnusableOutputError
from ...inputs.draws import listed
from ...model.model import Model
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...model.prior import LATENT_STEP
from ...posterior.marginal import Marginal, rows_of
from ...posterior.proposals import Proposal
from ...quasi_random import sobol
from ...seeds import Purpose, stream
from ...study.study import Problem
from ..estimator import Correction, Pace, Score, Scoring
from ..laplace import Laplace
from .first_order import FirstOrder
from .outcomes import MOST_OUTCOMES, Nodes, outcome_table

if TYPE_CHECKING:
    from ..pilots import Pilots

PRIOR_DRAWS = 16  # of the prior, in one score
_SUBJECTS = {True: 2048, False: 512}  # simulated for each of them, by whether the design is a local one
_LEAST_SUBJECTS = 256
_SHRINKAGE_SUBJECTS = 512  # in each arm, over all draws
_NODES = (64, 128, 256, 512)
_SHARED_NODES = 16  # times as many, where all outcomes are listed
_BLOCK_VALUES = 2**16
_NOISY = 0.02  # the integral's noise, as a share of a score's variance
_SIGNIFICANT = 4.5  # standard errors by which the mean score may differ from 0
_NOTABLE_DIFFERENCE = 0.1  # relative difference between an exact and a first-order standard error


class ExactInformation(FirstOrder):
    """`samples` are simulated subjects for each arm and draw of the prior, and `inner` the nodes of each integral."""

    name, is_cheap, trial_share = "exact", False, 1 / 2
    fidelities: ClassVar[tuple[float, ...]] = (1 / 4, 1)
    usual_pace, analysis_share = Pace(resolution=0.005, share=1 / 2, steps=24), 1 / 8
    usual_sizes = (_LEAST_SUBJECTS, _NODES[0])

    def __init__(
        self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator, step: float = LATENT_STEP
    ) -> None:
        super().__init__(problem, replace(scoring, samples=PRIOR_DRAWS), points, rng)
        assert problem.population is not None
        self._effects, self._subjects = problem.population.effects, max(scoring.samples // 2 * 2, _LEAST_SUBJECTS)
        self._proposal = Proposal(self._effects.size, scoring.inner, 2, rng, refits=int(scoring.inner > _NODES[0]))
        self._nodes, self._seed = Nodes(self._effects, _SHARED_NODES * scoring.inner, rng), int(rng.integers(2**63))
        self._parameters = by_name(self._draws)
        self._steps = dict(zip(problem.prior.smooth_names, LATENT_STEP * self._scales.T, strict=True))
        self._by_half: Floats = np.empty(0)

    def _marginals(self, subject: Subject) -> Iterator[tuple[Marginal, dict[str, Floats]]]:
        """Of simulated subjects, draw after draw, with their steps."""
        size, count, rng = self._effects.size, self._subjects, np.random.default_rng(self._seed)
        numbers = np.vstack([sobol(count, size + subject.noise_size + 1, rng) for _ in self._latent])
        owners, normal = np.arange(len(self._latent)).repeat(count), special.ndtri(numbers[:, :size])
        parameters = rows_of(self._parameters, [], owners)[0]
        states = subject.states_at(parameters, normal, self._effects.pick_classes(parameters, numbers[:, -1]))
        failed = np.any([np.isnan(state).any(axis=(0, 2)) for state in states], axis=0)
        if (rows := subject.model.survivors(failed)) is not None:
            states, normal, owners = [state[:, rows] for state in states], normal[rows], owners[rows]
            parameters = rows_of(parameters, [], rows)[0]
        data = subject.simulate(states, numbers[:, size:-1])
        cells = self._proposal.nodes * self._effects.classes * sum(map(len, subject.rows))
        for part in blocks(len(owners), max(32, 2 * _BLOCK_VALUES // cells)):
            sets = np.arange(part.start, part.stop) // 3  # out of step with the powers of two in Sobol points
            marginal = Marginal(subject, *rows_of(parameters, data, part), normal[part], self._proposal, sets)
            yield marginal, rows_of(self._steps, [], owners[part])[0]

    def _scores(self, subject: Subject) -> Floats:
        """(draw, subject, one of two independent integrals, parameter)."""
        scores = np.concatenate([marginal.scores(steps, 2) for marginal, steps in self._marginals(subject)])
        return scores.reshape(len(self._latent), self._subjects, 2, -1) * self._scales[:, None, None]

    def _of_one_subject(self, subject: Subject) -> Floats:
        """(half of the subjects, draw, parameter, parameter)."""
        if subject.outcome_count <= MOST_OUTCOMES:
            moved = [self._parameters | {x: self._parameters[x] + step} for x, step in self._steps.items()]
            table, *others = (
                outcome_table(subject, parameters, self._nodes) for parameters in (self._parameters, *moved)
            )
            roots = 2 * np.stack([np.sqrt(other) - np.sqrt(table) for other in others], axis=1) / LATENT_STEP
            return np.stack(2 * [roots @ roots.swapaxes(1, 2)])
        # The product of two independent integrals holds none of their noise.
        scores = self._scores(subject)
        halves = (
            (scores - scores.mean(axis=1, keepdims=True)).reshape(len(scores), 2, -1, *scores.shape[2:]).swapaxes(0, 1)
        )
        products = halves[..., 0, :].swapaxes(2, 3) @ halves[..., 1, :] / halves.shape[2]
        return _positive((products + products.swapaxes(2, 3)) / 2)

    def _own_information(self, design: Floats, model: Model) -> Floats:
        known: dict[bytes, Floats] = {}
        self._by_half = np.zeros(1)
        for subject in self._linearised.subjects(design, model):
            if subject.key not in known:
                known[subject.key] = self._of_one_subject(subject)
            self._by_half = self._by_half + subject.count * known[subject.key]
        return self._by_half.mean(axis=0)

    def score(self, design: Floats) -> Score:
        """A function of an estimated matrix is biased by about as much as it changes on halving the subjects."""
        values = self.values(design, self._model)
        halves = np.array([self._values(self._in_latent(half)) for half in self._by_half])
        self._model.survivors(self._stencil.failed)
        usable, limit = ~self._stencil.failed, 0.25 * np.array([self._problem.goal.scale(value) for value in values])
        score = Score.mean_of((values + np.clip(values - halves.mean(axis=0), 0, limit))[usable])
        noise = np.minimum(np.abs(halves[0] - halves[1]) / 2, 4 * limit)[usable].mean()
        return score._replace(standard_error=max(score.standard_error, float(noise)))

    def _covariances_of_effects(self, design: Floats) -> list[Floats]:
        self._subjects = _SHRINKAGE_SUBJECTS // len(self._latent)
        shape = (len(self._latent), self._subjects, self._effects.size, self._effects.size)
        subjects = self._linearised.subjects(design, self._model)
        return [
            np.concatenate([x.covariances() for x, _ in self._marginals(subject)]).reshape(shape).mean(axis=1)
            for subject in subjects
        ]

    def faults(self, design: Floats) -> tuple[float, float]:
        """The worst of any parameter: the integrals' share of noise, and the mean score in standard errors."""
        noise, offset = 0.0, 0.0
        for subject in self._linearised.subjects(design, self._model):
            if subject.outcome_count > MOST_OUTCOMES:
                scores = self._scores(subject)
                first, second = np.moveaxis(scores, 2, 0).reshape(2, -1, scores.shape[-1])
                variances = np.var(first + second, axis=0) / 4 + 1e-6 * scores.var() + 1e-300
                noise = max(noise, float(np.max(np.mean((first - second) ** 2, axis=0) / 4 / variances)))
                offset = max(
                    offset, float(np.max(np.abs(np.mean(first + second, axis=0)) / 2 / np.sqrt(variances / len(first))))
                )
        return noise, offset

    def climber(self, points: Floats) -> None:
        return None

    @classmethod
    def table_model(cls, problem: Problem) -> Model:
        return problem.model

    @classmethod
    def for_tables(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Laplace:
        return cls(problem, scoring.scaled(1 if problem.prior.is_local else 1 / 2), len(design), rng)

    @classmethod
    def sized(cls, pilots: "Pilots") -> Scoring:
        """With ever more nodes, until the integrals are quiet and the mean score is 0."""
        problem, subjects = pilots.problem, _SUBJECTS[pilots.problem.prior.is_local]
        for nodes in _NODES:
            trial = cls(problem, Scoring(cls, subjects // 2, nodes), pilots.points, stream(0, Purpose.CHECK, 30))
            with np.errstate(all="ignore"):
                noise, offset = trial.faults(pilots.design)
            if noise < _NOISY and offset < _SIGNIFICANT:
                break
        return Scoring(cls, subjects, nodes)

    @classmethod
    def correction(cls, problem: Problem, scoring: Scoring, design: Floats) -> Correction:
        scoring = scoring.scaled(1 / 2)
        shift, error, notes = super().correction(problem, scoring, design)
        if shift == -np.inf:
            return Correction(shift, error, notes)
        exact, linear = (
            x.for_tables(problem, scoring, design, stream(0, Purpose.CHECK, 31)) for x in (cls, FirstOrder)
        )
        assert isinstance(exact, ExactInformation)
        _, offset = exact.faults(design)
        if offset > _SIGNIFICANT:
            uncertainty = offset / (exact._subjects * exact.draw_count) ** 0.5  # in sds of the score
            error = float(
                np.hypot(error, uncertainty * problem.prior.size * problem.goal.scale(exact.score(design).utility))
            )
            notes = [*notes, _MEAN_SCORE.format(offset)]
        return Correction(shift, error, [*notes, *_difference(problem, exact.sds(design), linear.sds(design))])

    @classmethod
    def distrust(cls, problem: Problem, effective: float) -> str | None:
        return None

    @classmethod
    def preferred(cls, pilots: object) -> bool:
        return True

    @classmethod
    def obstacle(cls, problem: Problem, points: int) -> str | None:
        return super().obstacle(problem, points) or (
            None if problem.goal.by_fisher_information else "serves D- and A-optimality only"
        )

    @classmethod
    def can_refine(cls, problem: Problem) -> bool:
        return False

    has_gradient = can_refine

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return max(min(inner, _NODES[0] // 2), inner // 2)

    @classmethod
    def spread_over_prior(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> float:
        return FirstOrder.spread_over_prior(problem, Scoring(FirstOrder, *FirstOrder.usual_sizes), design, rng)

    @classmethod
    def noisy(cls, problem: Problem, scoring: Scoring, datasets: int) -> Scoring:
        return replace(scoring.halved(), samples=datasets)

    @classmethod
    def memory(cls, problem: Problem, scoring: Scoring, points: int) -> int:
        each = problem.space.one_arm.points * problem.model.channels + 2 * problem.prior.size
        return 64 * (1 if problem.prior.is_local else PRIOR_DRAWS) * scoring.samples * each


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
    ratios = dict(zip(problem.prior.names, linear / exact, strict=False))
    if unseen := [name for name, ratio in ratios.items() if ratio == np.inf]:
        return [
            f"to first order this design cannot estimate {listed(unseen)}, so only the model's curvature tells of it."
        ]
    apart = sorted(
        (x for x in ratios if abs(ratios[x] - 1) > _NOTABLE_DIFFERENCE), key=lambda x: -abs(np.log(ratios[x]))
    )
    changes = [f"{name} by {ratios[name] - 1:+.0%}" for name in apart]
    return (
        [f"the first-order approximation, as in PopED, would misstate the error of {listed(changes)}."] if apart else []
    )
