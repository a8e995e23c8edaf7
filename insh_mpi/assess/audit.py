"""What an emulator does to one design's utility, measured on the real model.

The same experiments are simulated with both. The emulator's posterior then serves as the proposal for the real one,
so a few solves an experiment show how the two differ. D- and A-optimality compare Fisher information instead.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Flags, Floats
from ..errors import UnusableOutputError
from ..estimators.estimator import Score, Scoring
from ..estimators.fisher import CLASSICAL, Fisher
from ..estimators.population.first_order import FIRST_ORDER
from ..estimators.stand_in_check import ROUGH_STAND_IN, rough_stand_in
from ..executor import Arrays, executor
from ..goals.goal import FisherGoal
from ..goals.squared_error import SquaredError
from ..model.failures import failures
from ..model.model import Model
from ..model.population.population import MixedPopulation
from ..posterior.draws import Datasets
from ..posterior.own_draws import OwnDraws
from ..problem.problem import Problem
from ..seeds import Purpose, stream

# Experiments, draws from each posterior, and the error in nats that makes the next, larger check needless.
_LEVELS = ((64, 3, 0.005), (128, 5, 0.05), (256, 15, 0.0))
_PROPOSALS = 256
_WIDE_GAP = 1.0  # nats between the bounds, past which the upper one says nothing


class Audit(NamedTuple):
    shift: float  # the real model's utility less the emulator's
    error: float
    lost: float = 0.0  # share of the prior at which the real model fails at this design, as far as the check shows
    warnings: tuple[str, ...] = ()


def audit(problem: Problem, design: Floats, utility: float) -> Audit:
    """`utility` is the emulator's. The check has draws of its own, so that one serves every seed."""
    real = problem.model.real()
    if real is None:
        return Audit(0.0, 0.0)
    nat = problem.goal.scale(utility)
    is_mixed = isinstance(problem.population, MixedPopulation)
    if is_mixed and problem.request.estimator != FIRST_ORDER.name:
        # What the stand-in does to the information on one subject's own values counts as error.
        own = audit(problem.individual, design, 1.0)
        return own._replace(shift=0.0, error=nat * float(np.hypot(own.shift, own.error)))
    if problem.prior.is_local:  # its criterion is worked out on the real model
        return Audit(0.0, 0.0)

    def measure() -> Arrays:
        for level, (experiments, draws, enough) in enumerate(_LEVELS):
            rng = stream(0, Purpose.CHECK, 13, level)
            if is_mixed or isinstance(problem.goal, FisherGoal):
                scoring = Scoring(FIRST_ORDER if is_mixed else CLASSICAL, experiments)
                parts, gap, lost = _fisher_changes(problem, real, design, scoring, rng)
            else:
                parts, gap, lost = _posterior_changes(problem, real, design, experiments, draws, rng)
            changes = parts.sum(axis=0)
            shift = changes.mean()
            uncertainty = gap / 2 if gap < _WIDE_GAP else gap
            # A correction is only ever partly made, because few draws stand for each posterior.
            unmade = np.abs(parts.mean(axis=1)).sum() / 2
            error = np.linalg.norm([Score.mean_of(changes).standard_error, uncertainty * nat, unmade])
            if error <= enough * nat:
                break
        return {"shift": np.array(shift), "error": np.array(error), "lost": np.array(lost)}

    # The check of one subject's own values, in nats, is not that of the population's goal.
    found = executor().remember(f"audit {problem.goal.name} {is_mixed} {design.tobytes().hex()}", measure)
    shift, error, lost = (float(found[name]) for name in ("shift", "error", "lost"))
    warnings = (rough_stand_in(problem.goal, shift, error),) if error > ROUGH_STAND_IN * nat else ()
    return Audit(shift, error, lost, warnings)


def _lost_share(failed: Flags) -> float:
    lost = float(failed.mean()) if failed.sum() > 1 else 0.0  # one failure says little of the share
    if lost > 0.2:
        raise UnusableOutputError(f"the model fails at this design, though not on its grid: {failures().latest}")
    return lost


def _fisher_changes(
    problem: Problem, real: Model, design: Floats, scoring: Scoring, rng: np.random.Generator
) -> tuple[Floats, float, float]:
    """As `_posterior_changes`, in one part and without a gap."""
    fisher = Fisher(problem, scoring, len(design), rng).with_step(scoring.method.parts.coarse_step)
    changes = fisher.values(design, real) - fisher.values(design, problem.model)
    failed = np.isnan(changes)
    return changes[None, ~failed], 0.0, _lost_share(failed)


def _posterior_changes(
    problem: Problem, real: Model, design: Floats, experiments: int, count: int, rng: np.random.Generator
) -> tuple[Floats, float, float]:
    """(part, experiment): changes that add up to the utility's; the nats between two bounds; and the share lost."""
    prior = problem.prior
    datasets = Datasets(problem, experiments, len(design), rng, quasi=True, smooth=True)
    data, state, truth = datasets.simulate(design)
    # By the chain rule, the change for the parameters of interest is the whole change less that for the rest.
    is_a_loss = isinstance(problem.goal, SquaredError)
    kinds = [False, True] if prior.has_nuisance and not is_a_loss else [False]
    engines = [OwnDraws(problem, nuisance, _PROPOSALS, 2, experiments, rng) for nuisance in kinds]
    samples = [engine.resampled(design, data, truth, count, rng) for engine in engines]
    draws = prior.at(np.concatenate([truth.latent[:, None], *samples], axis=1).reshape(-1, prior.size))
    real_state = real.state(design, draws)
    at_truth = real_state[:, :: len(draws) // experiments]
    usable = ~np.isnan(at_truth[0, :, 0])
    lost = _lost_share(~usable)
    real_data = datasets.data_at(design, truth, np.where(np.isnan(at_truth), state, at_truth))
    ratios = real.log_likelihood(design, real_data, draws, real_state)
    ratios -= problem.model.log_likelihood(design, data, draws, problem.model.state(design, draws))
    ratios = np.where(np.isnan(ratios), ratios[:, :1], ratios)[usable]  # a failed draw shows no difference
    own = ratios[:, :1]
    others = np.split(ratios[:, 1:], len(kinds), axis=1)
    upper = [own[:, 0] - _log_mean_exp(part) for part in others]
    lower = [own[:, 0] - _log_mean_exp(np.hstack([own, part])) for part in others]
    gap = float(np.abs(np.mean(np.subtract(upper, lower), axis=1)).sum())
    if is_a_loss:
        targets = problem.goal.targets(prior, draws).reshape(len(usable), ratios.shape[1], -1)
        return _loss_changes(targets[usable], ratios)[None], gap, lost
    changes = np.add(lower, upper) / 2 if gap < _WIDE_GAP else np.array(lower)
    return changes * np.array([[1], [-1]])[: len(kinds)], gap, lost


def _loss_changes(targets: Floats, ratios: Floats) -> Floats:
    def variance(weights: Floats) -> Floats:
        offsets = targets - weights[:, None] @ targets
        return np.einsum("ij,ijk->i", weights, offsets**2) / np.maximum(1 - (weights**2).sum(axis=1), 1e-3)

    return variance(np.full_like(ratios, 1 / ratios.shape[1])) - variance(special.softmax(ratios, axis=1))


def _log_mean_exp(values: Floats) -> Floats:
    return special.logsumexp(values, axis=1) - np.log(values.shape[1])
