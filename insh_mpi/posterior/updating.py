"""The prior's update by the results so far, which is worked out once and then handed to every rank."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Floats, systematic, transposed
from ..errors import InputError
from ..executor import Arrays
from ..model.earlier_data import EarlierData
from ..model.failures import failures, recording
from ..model.prior import Draws, Prior
from ..problem.problem import Problem
from ..quasi_random import normals
from ..seeds import Purpose, stream
from .differences import steps_of
from .distant_modes import distant_modes
from .linearise import central_stencils
from .misfit import misfit_notes
from .sure_moves import Effort, Sampler

_EFFORT = Effort(4096, 0.5, 0.3, 3)
_COSTLY_EFFORT = Effort(512, 0.3, 0.7, 6)
_COPIES = 4  # of each listed row, so that its columns are seen to be discrete
_CHECKED_DRAWS = 256
_FEWEST_DRAWS = 32  # behind the earlier points' mean information
_INFORMATION_VALUES = 2**22  # draws × observations × parameters, which bounds them from above
_COSTLY_STEP = 0.05  # prior sds: well clear of a solver's own error
_FEW_INDEPENDENT = 0.15  # share of the rows, below which the particles have hardly moved


def updated(problem: Problem) -> Arrays:
    """The same for every seed, so that runs and analyses of one study share their prior."""
    assert problem.earlier is not None
    problem.model.first_solve()
    problem.earlier.check()
    with recording():
        return _updated(problem, problem.earlier)


def conditioned(problem: Problem, update: Arrays) -> Problem:
    """The problem whose prior is the posterior that `updated` found."""
    prior = problem.prior
    if not prior.is_local:
        prior = prior.conditioned(update["unlinked"], update["weights"], float(update["effective_size"]))
    notes = [*problem.notes, *map(str, update["notes"])]
    model = problem.model.with_prior(prior)
    return replace(problem, prior=prior, model=model, earlier_roots=update.get("roots"), notes=notes)


def _updated(problem: Problem, earlier: EarlierData) -> Arrays:
    prior = problem.prior
    rng = stream(0, Purpose.CHECK, 25)
    notes = list[str]()
    weights: Floats
    if prior.is_local:
        draws = prior.centre
        weights = np.ones(1)
        effective_size = np.inf
    elif prior.is_a_list:
        draws, weights = _on_every_value(problem, earlier)
        effective_size = np.inf
    else:
        draws, weights, effective_size, notes = _by_tempering(problem, earlier, rng)
    some = draws[rng.choice(len(draws), _CHECKED_DRAWS, p=weights / weights.sum())] if len(draws) > 1 else draws
    notes = [*earlier.notes(), *notes, *misfit_notes(problem, earlier, some, rng)]
    arrays = {"unlinked": prior.unlinked(draws)[: 0 if prior.is_local else None], "weights": weights}
    _require_something_to_learn(problem, arrays["unlinked"])
    needs_roots = problem.has_flat_prior or problem.goal.test
    if needs_roots and problem.model.is_costly:
        arrays["roots"] = _roots(problem, earlier, some[:_FEWEST_DRAWS], np.ones(min(len(some), _FEWEST_DRAWS)))
    elif needs_roots:
        arrays["roots"] = _roots(problem, earlier, *_affordable(prior, earlier, draws, weights))

    return arrays | {"effective_size": np.array(effective_size), "notes": np.array(notes, str)}


def require_possible(earlier: EarlierData, fits: Floats) -> None:
    if not (fits > -np.inf).any():
        usual = (
            "Look for a misplaced column, a count above what can be reached, a mean of 0 without additive_sd, "
            "or runs that share one arm."
        )
        cause = failures().example or usual
        raise InputError(f"{earlier.where} is impossible at every draw of the prior that was tried. {cause}")


def _require_something_to_learn(problem: Problem, unlinked: Floats) -> None:
    interest = problem.prior.interest
    if len(unlinked) and not np.ptp(unlinked[:, : len(interest)], axis=0).any() and not problem.prior.nominal:
        where = problem.table.where("prior.data")
        settled = ", ".join(interest)
        raise InputError(f"{where} already settles {settled}, so no more is needed. Or change utility.interest.")


def _on_every_value(problem: Problem, earlier: EarlierData) -> tuple[Draws, Floats]:
    draws, log_weights = problem.prior.listed()
    fits = earlier.log_likelihood(draws)
    require_possible(earlier, fits)
    weights = special.softmax(log_weights + fits)
    rows = np.flatnonzero(weights > 1e-12).repeat(_COPIES)
    return draws[rows], weights[rows]


def _by_tempering(
    problem: Problem, earlier: EarlierData, rng: np.random.Generator
) -> tuple[Draws, Floats, float, list[str]]:
    prior = problem.prior
    effort = _COSTLY_EFFORT if earlier.is_costly else _EFFORT
    start = normals(max(effort.particles, 2 * 8 * prior.size), prior.size, rng, quasi=True)
    sampler = Sampler(lambda normal: earlier.log_likelihood(prior.draws(normal, smooth=True)), start, rng)
    require_possible(earlier, sampler.start.terms)
    points, effective_size = sampler.sample(effort, distant_modes(problem, earlier, rng))
    notes = []
    if effective_size < _FEW_INDEPENDENT * len(points):
        notes.append(
            "The posterior of prior.data is hard to sample, so the updated prior may be off by more than the standard "
            "error shows. Check the updated ranges, or fit the data yourself and give prior.draws."
        )
    if prior.rows and prior.row_count:
        effective_size = 1 / (1 / effective_size + 1 / prior.rows.effective_size)
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    order = rng.permutation(len(distinct))
    return prior.draws(distinct[order], smooth=True), counts[order].astype(float), effective_size, notes


def _roots(problem: Problem, earlier: EarlierData, draws: Draws, weights: Floats) -> Floats:
    """R, whose R Rᵀ is the earlier points' mean Fisher information, on the parameters' own scale."""
    prior = problem.prior
    step = _COSTLY_STEP if problem.model.is_costly else float(np.median(steps_of(problem).lengths))
    stencils, _ = central_stencils(prior, draws.latent, step)
    # The errors of the two directions cancel in the mean of their information.
    each = [x.own_roots(prior, earlier.linearised(x.draws, len(draws), float(x.step))[1]) for x in stencils]
    own = np.concatenate(each, axis=-1)
    weighted = transposed(own) * np.sqrt(weights / (2 * weights.sum()))[:, None, None]
    return np.asarray(np.linalg.qr(weighted.reshape(-1, own.shape[1]), mode="r")).T


def _affordable(prior: Prior, earlier: EarlierData, draws: Draws, weights: Floats) -> tuple[Draws, Floats]:
    count = max(_FEWEST_DRAWS, _INFORMATION_VALUES // (max(earlier.count, prior.size) * (prior.size + 1)))
    if len(draws) <= count:
        return draws, weights
    return draws[systematic(weights, count)], np.ones(count)
