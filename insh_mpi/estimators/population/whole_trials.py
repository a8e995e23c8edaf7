"""Posteriors of whole simulated trials: importance sampling over the parameters, and within it the random effects."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ...arrays import Flags, Floats, Ints, blocks, row_sums, transposed
from ...goals.readout import Features, Moments
from ...kernels.pairs import Posteriors, summarise_logits
from ...model.failures import survivors
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...model.prior import LATENT_STEP, Draws
from ...posterior.marginal import Marginal, data_rows, rows_of
from ...posterior.proposals import Proposal
from ...problem.problem import Problem
from ...quasi_random import normals, uniforms
from ..estimator import Estimator, Method, Score, Scoring
from ..pilots import Pilots
from ..sizes import Cut, Pace, Sizes
from .exact_information import exact_shrinkage
from .linearised import Linearised, own_scales, population_of, subjects_at

_NODES = 32
_NEWTON_STEPS = 3
_LONGEST_STEP = 2.5  # in posterior sds for each root of a parameter
_DAMPING = 0.8  # since the curvature is only approximate
_BLOCK_VALUES = 2**17
_FEW_SUBJECTS = 3  # in all, for which no normal approximation is even tried


class _Arm:
    """The simulated subjects of one kind, with a row each, trial after trial."""

    def __init__(self, subject: Subject, truths: Draws, seed: tuple[int, int]) -> None:
        self._subject = subject
        self._count = int(subject.count)
        self._truth = {name: values.repeat(self._count) for name, values in by_name(truths).items()}
        effects = subject.effects
        # Drawn subject by subject, so that those of a smaller arm are the first of a larger one.
        shape = (self._count, len(truths), effects.size + subject.noise_size + 1)
        numbers = uniforms(shape, np.random.default_rng(seed)).swapaxes(0, 1).reshape(-1, shape[2])
        self._normal = special.ndtri(numbers[:, : effects.size])
        states = subject.states_at(self._truth, self._normal, effects.pick_classes(self._truth, numbers[:, -1]))
        failed = np.any([np.isnan(state).any(axis=(0, 2)) for state in states], axis=0)
        self.failed = failed.reshape(len(truths), -1).any(axis=1)
        # A trial that failed is never read. It borrows a state that can be simulated from.
        rows = np.where(failed, failed.argmin(), np.arange(len(failed)))
        if not failed.all():
            self._data = subject.simulate([state[:, rows] for state in states], numbers[:, effects.size : -1])

    def scores(self, draws: Draws, trials: Ints, steps: dict[str, Floats], proposal: Proposal) -> Floats:
        """(draw, parameter): for all the subjects of the trial beside each draw."""
        scores = []
        for part, marginal in self._marginals(draws, trials, proposal):
            scores.append(marginal.scores({name: step[part].repeat(self._count) for name, step in steps.items()}, 1))
        return np.concatenate(scores).reshape(len(draws), self._count, -1).sum(axis=1)

    def log_likelihood(self, draws: Draws, trials: Ints, proposal: Proposal) -> Floats:
        """Of each draw, for the data of the trial beside it."""
        parts = [marginal.log_likelihood() for _, marginal in self._marginals(draws, trials, proposal)]
        return row_sums(np.concatenate(parts).reshape(len(draws), -1))

    def _marginals(self, draws: Draws, trials: Ints, proposal: Proposal) -> Iterator[tuple[slice, Marginal]]:
        """Of every subject of a trial under its draw, in blocks. A subject meets the same nodes under all draws."""
        values = self._count * proposal.nodes * sum(map(len, self._subject.rows))
        for part in blocks(len(draws), _BLOCK_VALUES // values):
            own = {name: values.repeat(self._count) for name, values in by_name(draws[part]).items()}
            rows = (trials[part, None] * self._count + np.arange(self._count)).ravel()
            shift, matrix = self._subject.effects.holding(rows_of(self._truth, rows), own, len(rows))
            start = np.clip(shift + (matrix @ self._normal[rows, :, None])[..., 0], -5, 5)
            yield part, Marginal(self._subject, own, data_rows(self._data, rows), start, proposal, rows % self._count)


class WholeTrials(Estimator):
    """It works on the normal numbers behind the prior, so any prior serves. Its cost grows with the subjects."""

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        prior = problem.prior
        self._readout = problem.goal.readout(prior)
        self.normal = normals(scoring.samples, prior.size, rng, quasi=True)
        self._seed = int(rng.integers(2**63))
        self._nodes = Proposal(population_of(problem).effects.size, _NODES, 1, rng)
        rest = np.r_[prior.kept_levels : prior.discrete, prior.first_nuisance : prior.size]
        self._free = [np.arange(prior.size), rest][: self._readout.terms]
        self._proposals = [Proposal(len(free), scoring.inner, 1, rng) for free in self._free]
        self._truths = self._at(self.normal)
        self._linearised = Linearised(problem, self._truths)
        self._scales = own_scales(problem, self._truths)

    def _at(self, normal: Floats) -> Draws:
        return self.problem.prior.draws(np.clip(normal, -6, 6), smooth=True)

    def _derivatives(self, normal: Floats) -> Floats:
        """(trial, parameter, coordinate). A discrete coordinate has none."""
        prior = self.problem.prior
        moved = normal[:, None] + LATENT_STEP * np.vstack([np.zeros(prior.size), np.eye(prior.size)])
        values = prior.matrix(self._at(moved.reshape(-1, prior.size)), prior.smooth_names).reshape(*moved.shape[:2], -1)
        return transposed((values[:, 1:] - values[:, :1]) / LATENT_STEP) * (np.arange(prior.size) >= prior.discrete)

    def _modes(self, trials: Ints, arms: list[_Arm], design: Floats, free: Ints) -> tuple[Floats, Floats]:
        """A few steps of Fisher scoring from the truth, with the first-order information as the curvature."""
        normal = self.normal[trials]
        precisions = np.tile(np.eye(len(free)), (len(trials), 1, 1))
        if not self.problem.prior.has_continuous:
            return np.zeros_like(normal), precisions
        information = np.nan_to_num(self._linearised.of_design(design, self.problem.model))[trials]
        scales = self._scales[trials]
        steps = dict(zip(self.problem.prior.smooth_names, LATENT_STEP * scales.T, strict=True))
        for _ in range(_NEWTON_STEPS):
            derivatives = self._derivatives(normal)[..., free] / scales[..., None]
            draws = self._at(normal)
            scores = scales * np.sum([arm.scores(draws, trials, steps, self._nodes) for arm in arms], axis=0)
            precisions = transposed(derivatives) @ information @ derivatives + np.eye(len(free))
            gradients = np.einsum("tpc,tp->tc", derivatives, scores) - normal[:, free]
            moves = np.linalg.solve(precisions, gradients[..., None])[..., 0]
            lengths = np.sqrt(row_sums(moves * gradients) / len(free))
            normal[:, free] += _DAMPING * moves / np.maximum(1, lengths / _LONGEST_STEP)[:, None]
        return normal, precisions

    def _posteriors(
        self, trials: Ints, arms: list[_Arm], design: Floats, kind: int, features: Features | None
    ) -> Posteriors:
        free = self._free[kind]
        modes, precisions = self._modes(trials, arms, design, free)
        nodes, log_weights = self._proposals[kind].around(modes[:, free], precisions, trials)
        each = nodes.shape[1]
        normal = self.normal[trials].repeat(each, axis=0)
        normal[:, free] = nodes.reshape(len(normal), -1)
        draws = self._at(normal)
        fits = np.sum([arm.log_likelihood(draws, trials.repeat(each), self._nodes) for arm in arms], axis=0)
        entropy_terms = 0.5 * (len(free) - row_sums(nodes**2)) - log_weights
        values = features(draws, np.empty(0)).reshape(len(trials), each, -1) if features else None
        return summarise_logits(log_weights + fits.reshape(-1, each), entropy_terms, values)

    def posteriors(self, design: Floats, features: Features | None, kinds: int) -> tuple[list[Posteriors], Flags]:
        """Of all parameters; and, as a second kind, of the nuisance ones given the rest. And which trials ran."""
        subjects = subjects_at(self.problem, design, self.problem.model)
        arms = [_Arm(subject, self._truths, (self._seed, k)) for k, subject in enumerate(subjects)]
        failed = np.any([arm.failed for arm in arms], axis=0)
        survivors(failed)
        trials = np.flatnonzero(~failed)
        return [self._posteriors(trials, arms, design, kind, features) for kind in range(kinds)], ~failed

    def values(self, design: Floats) -> tuple[Floats, Floats, Flags]:
        """Each trial's utility and its effective draws, and which trials ran."""
        parts, usable = self.posteriors(design, self._readout.features, self._readout.terms)
        return self._readout.expected(parts), parts[0].effective, usable

    def _score(self, design: Floats) -> Score:
        return Score.mean_of(*self.values(design)[:2])

    @classmethod
    def expected_sds(cls, problem: Problem, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        moments = Moments(problem.goal.reported_values, problem.prior)
        (whole,), _ = cls(problem, scoring, len(design), rng).posteriors(design, moments, 1)
        return np.sqrt(moments.variances(whole)).mean(axis=0)


def _is_far_from_normal(pilots: Pilots) -> bool:
    return bool(pilots.problem.prior.discrete) or pilots.problem.space.subjects_in(pilots.design) <= _FEW_SUBJECTS


WHOLE_TRIALS = Method(
    "importance",
    WholeTrials,
    Sizes(
        (64, 128),
        fidelities=(1 / 2,),
        analysis=1 / 2,
        trial=Cut(1 / 2),
        noisy=Cut(most_samples=8),
        pace=Pace(resolution=0.02, share=1 / 4),
    ),
    preferred=_is_far_from_normal,
    shrinkage=exact_shrinkage,
    needs_density=True,
    few_effective=8,
)
