"""What a design's data leave unknown, and whether their likelihood holds."""

import numpy as np

from ..arrays import Floats
from ..errors import RunError
from ..inputs.draws import listed
from ..posterior.linearise import Stencil
from ..seeds import Purpose, stream
from ..study.study import CheckedStudy
from .fisher_prior import has_flat_prior
from .own_likelihood import likelihood_notes

_DRAWS, _MANY_DRAWS = 16, 4096
_NO_CHANGE = 1e-8  # in sds of the noise
_SINGULAR = 1e-5  # of the largest singular value, once every parameter's slopes have length 1
_INVOLVED = 0.05


def design_notes(study: CheckedStudy, design: Floats) -> list[str]:
    try:
        notes = likelihood_notes(study, design)
        if not study.model.fresh_draws_are_cheap or study.population:
            return notes
        silent = _silent(study, design)
        # Earlier points may tell them apart, and without a prior the estimate itself says what is singular.
        confounded = [] if study.earlier or has_flat_prior(study) else _confounded(study, design)
    except RunError:  # the estimate reports a model that fails
        return []
    if silent:
        notes.append(f"The data of this design cannot inform {listed(silent)}: there the model does not depend on it.")
    if confounded:
        notes.append(
            f"This design leaves {listed(confounded)} unidentified: some change in them together leaves the data as "
            "they are, so only the prior tells them apart."
        )
    return notes


def unused_parameters(study: CheckedStudy) -> list[str]:
    used = {name for function in study.functions for name in function.used_names} | set(study.noise_parameters)
    used |= study.population.effects.parameters if study.population else set()
    return [name for name in study.prior.names if name not in used]


def _silent(study: CheckedStudy, design: Floats) -> list[str]:
    """Those that are independent of the others, and can be drawn afresh without any change in the model's output.

    A derivative would not do: it is 0 for a parameter that acts in steps.
    """
    prior, model = study.prior, study.model
    suspects = [name for name in prior.names if name not in prior.dependent and name not in unused_parameters(study)]
    for count in (_DRAWS, max(_DRAWS, min(_MANY_DRAWS, 2**20 // len(design)))):
        draws = prior.sample(count, stream(0, Purpose.CHECK, 4))
        state = model.state(design, prior.at(draws.latent)) if suspects else np.empty(0)
        for name in list(suspects):
            latent = draws.latent.copy()
            for place in prior.places_of(name):  # evenly, so that rare values count too
                is_level = place < prior.discrete
                latent[:, place] = (
                    np.arange(count) % prior.level_counts[place] if is_level else np.linspace(-5, 5, count)
                )
            change = model.likelihood_at(design).in_noise_sds(state, model.state(design, prior.at(latent)) - state)
            if (np.abs(change) > _NO_CHANGE).any():
                suspects.remove(name)
    return suspects


def _confounded(study: CheckedStudy, design: Floats) -> list[str]:
    """Those in a direction in which the Fisher information is singular at every draw."""
    prior = study.prior
    if not 2 <= len(prior.smooth_names) <= len(design) * study.model.channels:
        return []
    latent = prior.sample(_DRAWS, stream(0, Purpose.CHECK, 4)).latent
    forwards, backwards = (Stencil(prior, latent, step=step) for step in (1e-3, -1e-3))
    roots = (forwards.linearise(study.model, design)[1] + backwards.linearise(study.model, design)[1]) / 2
    slopes = sum(x.parameter_slopes(prior) for x in (forwards, backwards)) / 2
    involved = np.zeros((len(latent), len(prior.smooth_names)), bool)
    for draw, (root, slope) in enumerate(zip(roots, np.asarray(slopes), strict=True)):
        varies = slope.any(axis=1)
        sizes = np.linalg.norm(slope[varies], axis=1, keepdims=True)
        own = np.linalg.lstsq((slope[varies] / sizes).T, root, rcond=None)[0]  # along each parameter alone
        lengths = np.linalg.norm(own, axis=1)
        acts = lengths > max(_NO_CHANGE, 1e-6 * lengths.max(initial=0))
        if acts.any():
            directions, values, _ = np.linalg.svd(own[acts] / lengths[acts, None], full_matrices=False)
            flat = directions[:, values < _SINGULAR * values[0]]
            involved[draw, np.flatnonzero(varies)[acts]] = np.linalg.norm(flat, axis=1) > _INVOLVED
    return [name for name, share in zip(prior.smooth_names, involved.mean(axis=0), strict=True) if share > 0.9]
