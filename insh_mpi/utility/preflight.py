"""Trying the model on a few designs before any long work, so that mistakes show at once."""

from contextlib import suppress

import numpy as np

from ..arrays import Floats
from ..errors import InputError, OutOfRangeError, RunError, UnusableOutputError
from ..model.failures import RARE_SHARE, too_common
from ..posterior.draws import Datasets
from ..posterior.linearise import Stencil
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .custom import Custom
from .estimator import Scoring

_DRAWS, _MANY_DRAWS = 256, 8192
_UNINFORMED = 1e-8


def preflight(study: CheckedStudy, designs: Floats) -> list[str]:
    """Notes for the user. NaN at some of the designs is left for the search to count; at all of them it is an error."""
    usable: list[Floats] = []
    failure = ""
    try:
        for design in designs:
            if study.model.solves_in_scores and usable:
                break
            try:
                _try_design(study, design)
                usable.append(design)
            except UnusableOutputError as error:
                if isinstance(error, OutOfRangeError):
                    raise
                failure = str(error)
        if not usable:
            raise InputError(failure)
        _check_failures_are_rare(study, usable)
        return _notes(study, usable[:4])
    except RunError as error:
        raise InputError(str(error)) from error.__cause__


def _try_design(study: CheckedStudy, design: Floats) -> None:
    rng = stream(0, Purpose.CHECK, 3)
    if not study.has_model:
        Scoring(Custom, 1).build(study, len(design), rng).score(design)
        return
    datasets = Datasets(study, _DRAWS, len(design), rng, quasi=False, smooth=False)
    data, _, truth = datasets.simulate(design)
    study.utility.targets(study.prior, truth)
    study.model.check(design, truth, data)


def _check_failures_are_rare(study: CheckedStudy, designs: list[Floats]) -> None:
    """A search that began with a few too many would end in an error much later."""
    model = study.model
    for design in designs:
        if model.is_costly or not model.tally[0]:
            return
        model.tally[:] = 0
        with suppress(UnusableOutputError):
            Datasets(study, _MANY_DRAWS, len(design), stream(0, Purpose.CHECK, 5), True, False).simulate(design)
        lost, tried, _ = model.tally.astype(int).tolist()
        if lost <= RARE_SHARE * tried:
            return
    assert model.failure is not None
    raise InputError(str(too_common(model.failure, lost, tried)))


def _notes(study: CheckedStudy, designs: list[Floats]) -> list[str]:
    model = study.model
    notes = list(model.notes)
    if not study.has_model:
        return notes
    prior = study.prior
    used = {name for function in study.functions for name in function.used_names} | set(study.noise_parameters)
    uninformed = [name for name in prior.names if name not in used]
    if model.has_derivatives:
        stencil = Stencil(prior, prior.sample(16, stream(0, Purpose.CHECK, 4)).latent)
        information = np.max([np.abs(stencil.linearise(model, x)[1]).max(axis=(0, 2)) for x in designs], axis=0)
        uninformed = [name for k, name in enumerate(prior.names) if information[k] < _UNINFORMED or name not in used]
        observations = len(designs[0]) * len(model.likelihood.families)
        if observations < prior.size:
            notes.append(
                f"There are fewer observations ({observations}) than parameters ({prior.size}), "
                "so the data alone cannot identify them all and the design leans on the prior."
            )
    if uninformed:
        notes.append(f"The data cannot inform {', '.join(uninformed)}: the model's output does not depend on it.")
    return notes
