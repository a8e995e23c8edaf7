"""Posteriors of whole simulated trials: importance sampling over the parameters, and within it the random effects."""

import numpy as np

from ...arrays import Flags, Floats, Ints, blocks, row_sums
from ...errors import UnusableOutputError
from ...goals.readout import Features, Moments
from ...kernels.pairs import Posteriors, summarise_logits
from ...model.failures import failures, survivors
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...model.prior import LATENT_STEP, Draws
from ...posterior.marginal import Marginal, rows_of
from ...posterior.proposals import Proposal
from ...problem.problem import Problem
from ...quasi_random import normals, uniforms
from ..estimator import Estimator, Method, Score, Scoring
from ..pilots import Pilots
from ..sizes import Cut, Pace, Sizes
from .exact_information import exact_shrinkage
from .linearised import Linearised, own_scales, population_of, subjects_at

_NODES = 32
_NEWTON_STEPS, _LONGEST_STEP = 3, 2.5  # the second in posterior sds for each root of a parameter
_DAMPING = 0.8  # since the curvature is only approximate
_BLOCK_VALUES = 2**17
_FEW_SUBJECTS = 3  # in all, for which no normal approximation is even tried


class _Arm:
    """One trial's subjects of one kind."""

    def __init__(self, subject: Subject, truth: dict[str, Floats], rng: np.random.Generator) -> None:
        self._subject, effects, count = subject, subject.effects, int(subject.count)
        self._truth = {name: values.repeat(count) for name, values in truth.items()}
        self._normal = rng.standard_normal((count, effects.size))
        numbers = uniforms((count, subject.noise_size + 1), rng)
        states = subject.states_at(self._truth, self._normal, effects.pick_classes(self._truth, numbers[:, -1]))
        if any(np.isnan(state).any() for state in states):
            raise UnusableOutputError(str(failures().latest))
        self._data = subject.simulate(states, numbers[:, :-1])

    def score(self, parameters: dict[str, Floats], steps: dict[str, float], proposal: Proposal) -> Floats:
        """Of all the subjects together, at one set of parameters."""
        each = {name: np.full(len(self._normal), step) for name, step in steps.items()}
        return self._marginal(parameters, proposal).scores(each, 1).sum(axis=(0, 1))

    def log_likelihood(self, draws: Draws, proposal: Proposal) -> Floats:
        values = len(self._normal) * proposal.nodes * sum(map(len, self._subject.rows))
        parts = (self._marginal(by_name(draws[part]), proposal) for part in blocks(len(draws), _BLOCK_VALUES // values))
        return row_sums(np.concatenate([part.log_likelihood() for part in parts]).reshape(len(draws), -1))

    def _marginal(self, parameters: dict[str, Floats], proposal: Proposal) -> Marginal:
        """Of every subject under each of these parameters. A subject meets the same nodes under all."""
        count, draws = len(self._normal), len(next(iter(parameters.values())))
        who, own = np.tile(np.arange(count), draws), {name: values.repeat(count) for name, values in parameters.items()}
        truth, data = rows_of(self._truth, self._data, who)
        shift, matrix = self._subject.effects.holding(truth, own, len(who))
        start = np.clip(shift + (matrix @ self._normal[who, :, None])[..., 0], -5, 5)
        return Marginal(self._subject, own, data, start, proposal, who)


class WholeTrials(Estimator):
    """It works on the normal numbers behind the prior, so any prior serves. Its cost grows with the subjects."""

    def __init__(self, problem: Problem, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        super().__init__(problem, scoring, points, rng)
        prior = problem.prior
        self._readout = problem.goal.readout(prior)
        self.normal, self._seed = normals(scoring.samples, prior.size, rng, quasi=True), int(rng.integers(2**63))
        self._nodes = Proposal(population_of(problem).effects.size, _NODES, 1, rng)
        rest = np.r_[prior.kept_levels : prior.discrete, prior.first_nuisance : prior.size]
        self._free = [np.arange(prior.size), rest][: self._readout.terms]
        self._proposals = [Proposal(len(free), scoring.inner, 1, rng) for free in self._free]
        self._truths = self._at(self.normal)
        self._linearised, self._scales = Linearised(problem, self._truths), own_scales(problem, self._truths)

    def _at(self, normal: Floats) -> Draws:
        return self.problem.prior.draws(np.clip(normal, -6, 6), smooth=True)

    def _derivatives(self, normal: Floats) -> Floats:
        """(parameter, coordinate). A discrete coordinate has none."""
        prior = self.problem.prior
        values = prior.matrix(
            self._at(normal + np.vstack([0 * normal, LATENT_STEP * np.eye(prior.size)])), prior.smooth_names
        )
        return ((values[1:] - values[0]) / LATENT_STEP).T * (np.arange(prior.size) >= prior.discrete)

    def _mode(self, trial: int, arms: list[_Arm], information: Floats, free: Ints) -> tuple[Floats, Floats]:
        """A few steps of Fisher scoring from the truth, with the first-order information as the curvature."""
        normal, scales, names = self.normal[trial].copy(), self._scales[trial], self.problem.prior.smooth_names
        steps, precision = dict(zip(names, LATENT_STEP * scales, strict=True)), np.eye(len(free))
        for _ in range(_NEWTON_STEPS):
            derivatives, parameters = (
                self._derivatives(normal)[:, free] / scales[:, None],
                by_name(self._at(normal[None])),
            )
            score = np.sum([arm.score(parameters, steps, self._nodes) for arm in arms], axis=0) * scales
            precision = derivatives.T @ information @ derivatives + np.eye(len(free))
            step = np.linalg.solve(precision, derivatives.T @ score - normal[free])
            length = np.sqrt(step @ precision @ step / len(free))
            normal[free] += _DAMPING * step / max(1, length / _LONGEST_STEP)
        return normal, precision

    def _posterior(
        self, trial: int, arms: list[_Arm], information: Floats, kind: int, features: Features | None
    ) -> Posteriors:
        free = self._free[kind]
        mode = np.zeros_like(self.normal[trial])
        precision: Floats = np.eye(len(free))
        if self.problem.prior.has_continuous:
            mode, precision = self._mode(trial, arms, information, free)
        nodes, log_weights = self._proposals[kind].around(mode[None, free], precision[None], np.array([trial]))
        normal = np.tile(self.normal[trial], (nodes.shape[1], 1))
        normal[:, free] = nodes[0]
        draws = self._at(normal)
        logits = log_weights + np.sum([arm.log_likelihood(draws, self._nodes) for arm in arms], axis=0)
        entropy_terms = 0.5 * (len(free) - row_sums(nodes**2)) - log_weights
        return summarise_logits(logits, entropy_terms, features(draws, np.empty(0)) if features else None)

    def posteriors(self, design: Floats, features: Features | None, kinds: int) -> tuple[list[Posteriors], Flags]:
        """Of all parameters; and, as a second kind, of the nuisance ones given the rest. And which trials ran."""
        subjects = subjects_at(self.problem, design, self.problem.model)
        information = np.nan_to_num(self._linearised.of_design(design, self.problem.model))
        found, failed = [], np.zeros(len(self.normal), bool)
        for trial in range(len(self.normal)):
            rng, truth = np.random.default_rng([self._seed, trial]), by_name(self._truths[trial : trial + 1])
            try:
                arms = [_Arm(subject, truth, rng) for subject in subjects]
            except UnusableOutputError:
                failed[trial] = True
                continue
            found.append([self._posterior(trial, arms, information[trial], kind, features) for kind in range(kinds)])

        survivors(failed)
        return [Posteriors.joined(list(parts)) for parts in zip(*found, strict=True)], ~failed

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
