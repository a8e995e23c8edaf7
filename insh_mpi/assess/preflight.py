"""Trying the model on a few designs before any long work, so that mistakes show at once."""

from contextlib import suppress

from ..arrays import Floats
from ..errors import InputError, OutOfRangeError, RunError, UnusableOutputError
from ..estimators.custom import Custom
from ..estimators.estimator import Scoring
from ..estimators.fisher_prior import has_flat_prior
from ..inputs.draws import listed
from ..model.failures import RARE_SHARE, too_common
from ..posterior.draws import Datasets
from ..seeds import Purpose, stream
from ..study.study import Problem
from .design_notes import unused_parameters

_DRAWS, _MANY_DRAWS = 256, 8192


def preflight(problem: Problem, designs: Floats) -> list[str]:
    """Notes for the user. NaN at some of the designs is left for the search to count; at all of them it is an error."""
    usable: list[Floats] = []
    failure = ""
    try:
        for design in designs:
            if problem.model.solves_in_scores and usable:
                break
            try:
                _try_design(problem, design)
                usable.append(design)
            except UnusableOutputError as error:
                if isinstance(error, OutOfRangeError):
                    raise
                failure = str(error)
        if not usable:
            raise InputError(failure)
        _check_failures_are_rare(problem.individual, usable)
        return _notes(problem, usable[0])
    except RunError as error:
        raise InputError(str(error)) from error.__cause__


def _try_design(problem: Problem, design: Floats) -> None:
    rng = stream(0, Purpose.CHECK, 3)
    if not problem.has_model:
        Scoring(Custom, 1).build(problem, len(design), rng).score(design)
        return
    datasets = Datasets(problem.individual, _DRAWS, len(design), rng, quasi=False, smooth=False)
    data, _, truth = datasets.simulate(design)
    problem.utility.targets(problem.prior, truth if problem.population is None else problem.prior.sample(_DRAWS, rng))
    problem.model.check(design, truth, data)


def _check_failures_are_rare(problem: Problem, designs: list[Floats]) -> None:
    """A search that began with a few too many would end in an error much later."""
    model = problem.model
    for design in designs:
        if model.is_costly or not model.tally[0]:
            return
        model.tally[:] = 0
        with suppress(UnusableOutputError):
            Datasets(problem, _MANY_DRAWS, len(design), stream(0, Purpose.CHECK, 5), True, False).simulate(design)
        lost, tried, _ = model.tally.astype(int).tolist()
        if lost <= RARE_SHARE * tried:
            return
    assert model.failure is not None
    raise InputError(str(too_common(model.failure, lost, tried)))


def _notes(problem: Problem, design: Floats) -> list[str]:
    notes = list(problem.model.notes)
    if not problem.has_model:
        return notes
    prior = problem.prior
    notes += [*prior.notes, *map(str, problem.update.get("notes", ()))]
    if "draws" in problem.table.table("prior"):  # a column under another name is easily taken for a default
        notes += problem.defaults_used()
    if (
        problem.model.has_derivatives
        and problem.earlier is None
        and problem.population is None
        and not has_flat_prior(problem)
    ):
        responses, count = len(problem.model.likelihood.families), len(prior.smooth_names)
        counts = problem.space.counts(design, responses)
        observations = len(design) * responses if counts is None else int(counts.sum())
        if observations < count:
            notes.append(
                f"There are fewer observations ({observations}) than parameters ({count}), "
                "so the data alone cannot identify them all and the design leans on the prior."
            )
    if problem.goal.by_fisher_information and (discrete := [x for x in prior.interest if x not in prior.smooth_names]):
        notes.append(f"{problem.goal.name} needs derivatives, so it takes the discrete {listed(discrete)} as known.")
    unused = unused_parameters(problem)
    if alone := [name for name in unused if name not in prior.dependent]:
        notes.append(f"The data cannot inform {listed(alone)}: no function takes it.")
    if tied := [name for name in unused if name in prior.dependent]:
        notes.append(f"No function takes {listed(tied)}, so the data inform it only through its correlations.")
    return notes
