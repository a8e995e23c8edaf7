"""What a design's data leave unknown, and whether their likelihood holds."""

import numpy as np

from ..arrays import Floats
from ..design.allocation import ROUNDING
from ..errors import RunError
from ..inputs.draws import listed
from ..posterior.differences import steps_of
from ..posterior.linearise import central_stencils
from ..problem.problem import Problem
from ..seeds import Purpose, stream
from ..study.combinations import IDENTIFIABILITY, allows
from .own_likelihood import likelihood_notes
from .power import powers_of

_DRAWS = 16
_MANY_DRAWS = 4096
_NO_CHANGE = 1e-8  # in sds of the noise
_SINGULAR_RANGE = (1e-11, 1e-5)  # of the largest singular value, once every parameter's derivatives have length 1
_INVOLVED = 0.05


def design_notes(problem: Problem, design: Floats) -> list[str]:
    notes = list(powers_of(problem, design)[1])
    budget = problem.space.budget
    if budget and (cost := problem.space.cost_of(design) or 0.0) > budget.total * (1 + ROUNDING):
        notes.append(f"This design costs {cost:,.10g}, and the budget is {budget.total:,.10g}.")
    try:
        notes += likelihood_notes(problem, design) + problem.model.design_notes(design)
        if problem.model.solves_in_scores or not allows(problem, IDENTIFIABILITY):
            return notes
        silent = _silent(problem, design)
        # Earlier points may tell them apart, and without a prior the estimate itself says what is singular.
        confounded = [] if problem.earlier or problem.has_flat_prior else _confounded(problem, design)
    except RunError:  # the estimate reports a model that fails
        return notes
    if silent:
        notes.append(f"The data of this design cannot inform {listed(silent)}: there the model does not depend on it.")
    if confounded:
        notes.append(
            f"This design leaves {listed(confounded)} unidentified: some change in them together leaves the data as "
            "they are, so only the prior tells them apart."
        )
    return notes


def unused_parameters(problem: Problem) -> list[str]:
    used = {name for function in problem.functions for name in function.used_names} | set(problem.named_parameters)
    used.update(problem.population.parameters)
    return [name for name in problem.prior.names if name not in used]


def _silent(problem: Problem, design: Floats) -> list[str]:
    """Those that are independent of the others, and can be drawn afresh without any change in the model's output.

    A derivative would not do: it is 0 for a parameter that acts in steps.
    """
    prior = problem.prior
    model = problem.model
    suspects = [name for name in prior.names if name not in prior.dependent and name not in unused_parameters(problem)]
    for count in (_DRAWS, max(_DRAWS, min(_MANY_DRAWS, 2**20 // len(design)))):
        draws = prior.sample(count, stream(0, Purpose.CHECK, 4))
        state = model.state(design, prior.at(draws.latent)) if suspects else np.empty(0)
        for name in list(suspects):
            latent = draws.latent.copy()
            for place in prior.places_of(name):  # evenly, so that rare values count too
                if place < prior.discrete:
                    latent[:, place] = np.arange(count) % prior.level_counts[place]
                else:
                    latent[:, place] = np.linspace(-5, 5, count)
            change = model.likelihood_at(design).in_noise_sds(state, model.state(design, prior.at(latent)) - state)
            if (np.abs(change) > _NO_CHANGE).any():
                suspects.remove(name)
    return suspects


def _confounded(problem: Problem, design: Floats) -> list[str]:
    """Those in a direction in which the Fisher information is singular at every draw."""
    prior = problem.prior
    if not 2 <= len(prior.smooth_names) <= len(design) * problem.model.channels:
        return []
    latent = prior.sample(_DRAWS, stream(0, Purpose.CHECK, 4)).latent
    steps = steps_of(problem)
    singular = steps.resolution(*_SINGULAR_RANGE)
    stencils, derivatives = central_stencils(prior, latent, steps.lengths)
    roots = np.mean([stencil.linearise(problem.model, design).roots for stencil in stencils], axis=0)
    involved = np.zeros((len(latent), len(prior.smooth_names)), bool)
    for draw, (root, derivative) in enumerate(zip(roots, derivatives, strict=True)):
        varies = derivative.any(axis=1)
        sizes = np.linalg.norm(derivative[varies], axis=1, keepdims=True)
        own = np.linalg.lstsq((derivative[varies] / sizes).T, root, rcond=None)[0]  # along each parameter alone
        lengths = np.linalg.norm(own, axis=1)
        acts = lengths > max(_NO_CHANGE, 1e-6 * lengths.max(initial=0))
        if acts.any():
            directions, values, _ = np.linalg.svd(own[acts] / lengths[acts, None], full_matrices=False)
            flat = directions[:, values < singular * values[0]]
            involved[draw, np.flatnonzero(varies)[acts]] = np.linalg.norm(flat, axis=1) > _INVOLVED
    return [name for name, share in zip(prior.smooth_names, involved.mean(axis=0), strict=True) if share > 0.9]
