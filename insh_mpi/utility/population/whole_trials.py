"""Posteriors of whole simulated trials: importance sampling over the parameters, and within it the random effects."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Floats, Ints, blocks, row_sums
from ...design.arms import SUBJECTS_COLUMN
from ...errors import UnusableOutputError
from ...kernels.pairs import Posteriors, summarise_logits
from ...model.population.population import by_name
from ...model.population.subject import Subject
from ...model.prior import LATENT_STEP, Draws
from ...posterior.marginal import Marginal, rows_of
from ...posterior.proposals import Proposal
from ...quasi_random import normals, uniforms
from ...seeds import Purpose, stream
from ...study.study import CheckedStudy
from ..estimator import Correction, Estimator, Score, Scoring
from ..readouts import Spreads, needs_chain_rule, readout_for
from .exact_information import ExactInformation
from .first_order import FirstOrder
from .linearised import Linearised, own_scales

if TYPE_CHECKING:
    from ..pilots import Pilots

_NODES = 32
_NEWTON_STEPS, _LONGEST_STEP = 3, 2.5  # the second in posterior sds for each root of a parameter
_BLOCK_VALUES = 2**17
_FEW_SUBJECTS = 3  # in all, for which no normal approximation is even tried
_CHECKED_SUBJECTS, _CHECKED_TRIALS, _CHECK_PARTS = 24, 16, 16
_WORTH_A_WARNING = 0.15  # nats


class _Arm:
    """One trial's subjects of one kind."""

    def __init__(self, subject: Subject, truth: dict[str, Floats], rng: np.random.Generator) -> None:
        self._subject, effects, count = subject, subject.effects, int(subject.count)
        self._truth = {name: values.repeat(count) for name, values in truth.items()}
        self._normal, numbers = (
            rng.standard_normal((count, effects.size)),
            uniforms((count, subject.noise_size + 1), rng),
        )
        states = subject.states_at(self._truth, self._normal, effects.pick_classes(self._truth, numbers[:, -1]))  # type: ignore[arg-type]
        if any(np.isnan(state).any() for state in states):
            raise UnusableOutputError(str(subject.model.failure))
        self._data = subject.simulate(states, numbers[:, :-1])

    def marginal(self, parameters: dict[str, Floats], proposal: Proposal) -> Marginal:
        """Of every subject under each of these parameters. A subject meets the same nodes under all."""
        count, draws = len(self._normal), len(next(iter(parameters.values())))
        who, own = np.tile(np.arange(count), draws), {name: values.repeat(count) for name, values in parameters.items()}
        truth, data = rows_of(self._truth, self._data, who)
        shift, matrix = self._subject.effects.holding(truth, own, len(who))
        start = np.clip(shift + (matrix @ self._normal[who, :, None])[..., 0], -5, 5)
        return Marginal(self._subject, own, data, start, proposal, who)


class WholeTrials(Estimator):
    """It works on the normal numbers behind the prior, so any prior serves. Its cost grows with the subjects."""

    name, usual_sizes, for_populations, needs_derivatives, needs_density = "importance", (64, 128), True, True, True
    rung_shares, trial_share, analysis_share, few_effective = (1 / 2,), 1 / 2, 1 / 2, 8
    resolution, search_share = 0.02, 1 / 4

    def __init__(self, study: CheckedStudy, scoring: Scoring, points: int, rng: np.random.Generator) -> None:
        assert study.population is not None
        self._study, prior = study, study.prior
        self.normal, self._seed = normals(scoring.samples, prior.size, rng, quasi=True), int(rng.integers(2**63))
        self._nodes = Proposal(study.population.effects.size, _NODES, 1, rng)
        rest = np.r_[prior.kept_levels : prior.discrete, prior.first_nuisance : prior.size]
        self._free = [np.arange(prior.size), *([rest] if needs_chain_rule(study) else [])]
        self._proposals = [Proposal(len(free), scoring.inner, 1, rng) for free in self._free]
        self._truths = self._at(self.normal)
        self._linearised, self._scales = Linearised(study, self._truths), own_scales(study, self._truths)

    def _at(self, normal: Floats) -> Draws:
        return self._study.prior.draws(np.clip(normal, -6, 6), smooth=True)

    def _slopes(self, normal: Floats) -> Floats:
        """(parameter, coordinate). A discrete coordinate has none."""
        prior = self._study.prior
        values = prior.matrix(
            self._at(normal + np.vstack([0 * normal, LATENT_STEP * np.eye(prior.size)])), prior.smooth_names
        )
        return ((values[1:] - values[0]) / LATENT_STEP).T * (np.arange(prior.size) >= prior.discrete)

    def _mode(self, trial: int, arms: list[_Arm], information: Floats, free: Ints) -> tuple[Floats, Floats]:
        """A few steps of Fisher scoring from the truth, with the first-order information as the curvature."""
        normal, scales, names = self.normal[trial].copy(), self._scales[trial], self._study.prior.smooth_names
        for _ in range(_NEWTON_STEPS):
            slopes, parameters = self._slopes(normal)[:, free] / scales[:, None], by_name(self._at(normal[None]))
            scores = np.concatenate(
                [
                    arm.marginal(parameters, self._nodes).scores(
                        {
                            x: np.full(int(arm._subject.count), LATENT_STEP * scale)
                            for x, scale in zip(names, scales, strict=True)
                        },
                        1,
                    )[:, 0]
                    for arm in arms
                ]
            )
            precision = slopes.T @ information @ slopes + np.eye(len(free))
            step = np.linalg.solve(precision, slopes.T @ (scores.sum(axis=0) * scales) - normal[free])
            normal[free] += step * min(1, _LONGEST_STEP * np.sqrt(len(free) / (step @ precision @ step + 1e-300))) * 0.8
        return normal, precision

    def _posterior(self, trial: int, arms: list[_Arm], information: Floats, kind: int, features: object) -> Posteriors:
        free = self._free[kind]
        mode, precision = (
            self._mode(trial, arms, information, free)
            if self._study.prior.has_continuous
            else (0 * self.normal[trial], np.eye(len(free)))
        )
        nodes, log_weights = self._proposals[kind].around(mode[None, free], precision[None], np.array([trial]))
        normal = np.tile(self.normal[trial], (nodes.shape[1], 1))
        normal[:, free] = nodes[0]
        draws, logits = self._at(normal), log_weights.copy()
        for arm in arms:
            cells = int(arm._subject.count) * _NODES * sum(map(len, arm._subject.rows))
            for part in blocks(len(draws), _BLOCK_VALUES // cells):
                fits = arm.marginal(by_name(draws[part]), self._nodes).log_likelihood()
                logits[0, part] += row_sums(fits.reshape(part.stop - part.start, -1))
        marks = 0.5 * (len(free) - row_sums(nodes**2)) - log_weights
        return summarise_logits(logits, marks, features(draws, np.empty(0)) if callable(features) else None)

    def posteriors(self, design: Floats, features: object, kinds: int) -> list[Posteriors]:
        """Of all parameters; and, as a second kind, of the nuisance ones given the rest."""
        subjects = self._linearised.subjects(design, self._study.model)
        information = np.nan_to_num(self._linearised.of_design(design, self._study.model))
        found, failed = [], np.zeros(len(self.normal), bool)
        for trial in range(len(self.normal)):
            rng, truth = np.random.default_rng([self._seed, trial]), by_name(self._truths[trial : trial + 1])
            try:
                arms = [_Arm(subject, truth, rng) for subject in subjects]
            except UnusableOutputError:
                failed[trial] = True
                continue
            found.append([self._posterior(trial, arms, information[trial], kind, features) for kind in range(kinds)])
        self.usable = ~failed
        self._study.model.survivors(failed)
        return [Posteriors.joined(list(parts)) for parts in zip(*found, strict=True)]

    def values(self, design: Floats) -> tuple[Floats, Floats]:
        """Each trial's utility, and its effective draws."""
        readout = readout_for(self._study)
        whole, *rest = self.posteriors(design, readout, len(self._free))
        if readout:
            return readout.expected(whole), whole.effective
        return whole.gain - sum(part.gain for part in rest), whole.effective

    def score(self, design: Floats) -> Score:
        return Score.mean_of(*self.values(design))

    @classmethod
    def expected_sds(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        spreads = Spreads(study)
        return spreads.sds(cls(study, scoring, len(design), rng).posteriors(design, spreads, 1)[0]).mean(axis=0)

    @classmethod
    def preferred(cls, pilots: "Pilots") -> bool:
        return bool(pilots.study.prior.discrete) or _subjects_in(pilots.study, pilots.design) <= _FEW_SUBJECTS

    @classmethod
    def shrinkage(cls, study: CheckedStudy, scoring: Scoring, design: Floats, rng: np.random.Generator) -> Floats:
        return ExactInformation.shrinkage(study, Scoring(ExactInformation, *ExactInformation.usual_sizes), design, rng)

    @classmethod
    def fewer_inner(cls, inner: int) -> int:
        return inner // 2

    @classmethod
    def noisy(cls, study: CheckedStudy, scoring: Scoring, datasets: int) -> Scoring:
        return replace(scoring, samples=min(datasets, 8))


def _subjects_in(study: CheckedStudy, design: Floats) -> float:
    return (
        sum(design[rows.start, SUBJECTS_COLUMN] for rows in study.space.arms_of(design))
        if "subjects" in study.space.names[: study.space.first]
        else 1.0
    )


@dataclass(frozen=True, eq=False)
class _Check:
    """For a few trials: the utility less its normal approximation at the same parameters; then the effective draws."""

    scoring: Scoring
    design: Floats

    def key(self) -> bytes:
        return repr(("trials", self.scoring)).encode() + self.design.tobytes()

    def run(self, study: CheckedStudy, task: Floats) -> tuple[Floats, str]:
        def rng() -> np.random.Generator:  # both draw their parameters first, and so get the same
            return stream(0, Purpose.CHECK, 32, int(task[0]))

        points = len(self.design)
        with np.errstate(all="ignore"):
            trials = WholeTrials(
                study, Scoring(WholeTrials, _CHECKED_TRIALS, WholeTrials.usual_sizes[1]), points, rng()
            )
            values, effective = trials.values(self.design)
            normal = NormalPosterior(study, self.scoring, points, rng()).values(self.design, study.model)
        return np.r_[values - normal[trials.usable], np.median(effective)], ""


class NormalPosterior(ExactInformation):
    """With many subjects the posterior is nearly normal. Whole trials measure the difference, which is added."""

    name, rung_shares = "laplace", (1 / 2,)

    @classmethod
    def obstacle(cls, study: CheckedStudy, points: int) -> str | None:
        return FirstOrder.obstacle(study, points)

    @classmethod
    def correction(cls, study: CheckedStudy, scoring: Scoring, design: Floats) -> Correction:
        found = _, error, notes = super().correction(study, scoring, design)
        if study.goal.by_fisher_information:
            return found
        smaller, subjects = design.copy(), _subjects_in(study, design)
        if subjects > _CHECKED_SUBJECTS:
            smaller[:, SUBJECTS_COLUMN] = np.ceil(design[:, SUBJECTS_COLUMN] * _CHECKED_SUBJECTS / subjects - 1e-9)
        share, parts = _subjects_in(study, smaller) / subjects, np.arange(float(_CHECK_PARTS))[:, None]
        done = study.model.crew.run(_Check(scoring.scaled(1 / 2), smaller), parts, "simulating whole trials")
        changes = np.array([np.nanmean(result.values[:-1]) for result in done])
        # The difference fades with the number of subjects, at a rate between the root and the first power.
        least, most = (share**power for power in ((2, 1) if study.goal.sums_variances else (1, 0.5)))
        change = Score.mean_of(changes)
        shift = change.utility * (least + most) / 2
        error = float(np.linalg.norm([error, change.standard_error * most, change.utility * (most - least) / 2]))
        if doubt := WholeTrials.distrust(study, float(np.median([result.values[-1] for result in done]))):
            notes = [*notes, doubt.replace(" Raise utility.inner_samples.", "")]
        if study.goal.is_information and abs(shift) > _WORTH_A_WARNING:
            notes = [*notes, _FAR_FROM_NORMAL.format(shift)]
        return Correction(shift, error, notes)


_FAR_FROM_NORMAL = (
    "these posteriors are far from normal. The value includes a correction of {:+.2f} nats from whole trials, but "
    'designs were compared without it. To compare them on such trials, slowly, set utility.estimator = "importance".'
)
