"""Trying the model on a few designs before any long work, so that mistakes show at once."""

from contextlib import suppress

import numpy as np

from ..arrays import Floats
from ..errors import InputError, OutOfRangeError, RunError, UnusableOutputError
from ..estimators.candidate_models import describe_candidates
from ..estimators.fisher_prior import known_precision, root_of
from ..inputs.draws import listed
from ..model.failures import RARE_SHARE, recording, too_common
from ..posterior.draws import Datasets
from ..posterior.linearise import Stencil
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from ..study.combinations import IDENTIFIABILITY, allows
from ..study.features import candidates_in
from .design_notes import unused_parameters
from .own_likelihood import rng_notes
from .power import require_testable
from .wrapped import wrapped_notes

_MANY_DRAWS = 8192


def preflight(problem: Problem, designs: Floats) -> list[str]:
    """Notes for the user."""
    design = require_working(problem, designs)
    try:
        require_testable(problem)
        return _notes(problem, design)
    except RunError as error:
        raise InputError(str(error)) from error.__cause__


def require_working(problem: Problem, designs: Floats) -> Floats:
    """The first design that works. NaN at some is left for the search to count; at all of them it is an error."""
    usable: list[Floats] = []
    failure = ""
    try:
        with recording() as record:
            for design in designs:
                if problem.model.solves_in_scores and usable:
                    break
                try:
                    _try_design(problem, design)
                    usable.append(design)
                except OutOfRangeError:
                    raise
                except UnusableOutputError as error:
                    failure = str(error)
        if not usable:
            raise InputError(failure)
        if record.lost and not problem.model.is_costly:
            _check_failures_are_rare(problem.individual, usable)
        return usable[0]
    except RunError as error:
        raise InputError(str(error)) from error.__cause__


def _try_design(problem: Problem, design: Floats) -> None:
    rng = stream(0, Purpose.CHECK, 3)
    count = problem.model.trial_draws
    data, _, truth = Datasets(problem.individual, count, len(design), rng, quasi=False, smooth=False).simulate(design)
    problem.goal.quantities(problem.prior.sample(count, rng))
    problem.model.check(design, truth, data)


def _check_failures_are_rare(problem: Problem, designs: list[Floats]) -> None:
    """A search that began with a few too many would end in an error much later."""
    for design in designs:
        with recording() as record, suppress(UnusableOutputError):
            Datasets(problem, _MANY_DRAWS, len(design), stream(0, Purpose.CHECK, 5), True, False).simulate(design)
        if record.lost <= RARE_SHARE * record.tried:
            return
    raise InputError(str(too_common(record.latest, int(record.lost), int(record.tried))))


def _notes(problem: Problem, design: Floats) -> list[str]:
    prior = problem.prior
    notes = [*problem.model.notes, *problem.notes, *rng_notes(problem), *wrapped_notes(problem)]
    if "draws" in problem.table.table("prior", {}):  # a column under another name is easily taken for a default
        notes += problem.defaults_used()
    if allows(problem, IDENTIFIABILITY) and problem.earlier is None and not problem.has_flat_prior:
        responses = len(problem.model.likelihood.families)
        count = len(prior.smooth_names)
        counts = problem.space.counts(design, responses)
        observations = len(design) * responses if counts is None else int(counts.sum())
        observations *= max(family.width for family in problem.model.likelihood.families)
        if observations < count:
            notes.append(
                f"There are fewer observations ({observations}) than parameters ({count}), "
                "so the data alone cannot identify them all and the design leans on the prior."
            )
    candidates = candidates_in(problem)
    notes += describe_candidates(candidates) if candidates else problem.goal.notes(prior)
    unused = unused_parameters(problem)
    if alone := [name for name in unused if name not in prior.dependent]:
        notes.append(f"The data cannot inform {listed(alone)}: no function takes it.")
    if tied := [name for name in unused if name in prior.dependent]:
        notes.append(f"No function takes {listed(tied)}, so the data inform it only through its correlations.")
    return notes


def require_enough_points(problem: Problem) -> None:
    """Where every design would be singular, for want of observations."""
    counts_all = problem.targets_all_parameters
    if not (problem.has_flat_prior and counts_all and allows(problem, IDENTIFIABILITY)):
        return
    added = known_precision(problem)
    points = problem.space.points
    stencil = Stencil(problem.prior, problem.prior.examples.latent)
    roots = stencil.linearise(problem.model, problem.probes[0]).roots
    # A channel that no parameter moves, such as a known sd, adds nothing.
    channels = int(roots.reshape(-1, problem.model.channels, points).any(axis=(0, 2)).sum())
    lacking = len(added.axes) - np.linalg.matrix_rank(root_of(added.of_prior + added.of_data))
    if points * max(channels, len(problem.model.likelihood.families)) < lacking:
        raise InputError(
            f"{problem.table.where('design.points')} gives {points} in all, which cannot estimate {lacking} parameters "
            "without a prior. Raise it, or fix some parameters."
        )
