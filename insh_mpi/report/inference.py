"""What a design gives in use (the paper's Appendix C): posteriors of simulated experiments, by Metropolis–Hastings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import Floats, row_sums
from ..defaults import DEFAULT_SEED
from ..errors import InputError
from ..posterior.draws import Datasets
from ..posterior.fisher_scoring import with_unit_prior
from ..posterior.linearise import Stencil
from ..problem.problem import Problem
from ..study.combinations import POSTERIOR_SAMPLES, obstacle
from .session import Session, StudyLike, in_a_session
from .style import GREY, Figures, boxes, canvas, colour, literal

_ACCEPTANCE = 0.3
_REACH = 6.0
_MOST_PARAMETERS = 8


def inference_figures(
    run: str | Path,
    *others: str | Path,
    experiments: int = 100,
    samples: int = 100_000,
    study: StudyLike = None,
    seed: int = DEFAULT_SEED,
) -> Figures:
    """Posterior sd and the bias of the MAP estimate, for each design. A tenth of `samples` more is burnt in."""
    if experiments < 2 or samples < 10:
        raise InputError("inference needs at least 2 experiments and 10 samples.")

    def draw(session: Session) -> Figures:
        if feature := obstacle(session.problem, POSTERIOR_SAMPLES):
            raise InputError(
                f"{run}: its study has {feature}. Posterior samples need a likelihood, a distribution "
                "for every parameter, and subjects who are alike."
            )
        return draw_inference(session, others, experiments, samples)

    return in_a_session(run, study, seed, draw)


def simulate_inference(
    problem: Problem, design: Floats, experiments: int, samples: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Posterior sd, and MAP less truth, each (experiment, parameter). All experiments' chains step together.

    The chains run on the parameters' normal scores, so for a lognormal prior the MAP is that of the logarithm.
    """
    model = problem.model
    prior = problem.prior
    datasets = Datasets(problem, experiments, len(design), rng, quasi=False, smooth=True)
    data, _, draws = datasets.simulate(design)
    latent = draws.latent.copy()
    first = prior.discrete
    free = prior.size - prior.discrete
    shapes = np.tile(np.eye(free), (experiments, 1, 1))
    if model.has_derivatives:
        precisions = with_unit_prior(Stencil(prior, latent).linearise(model, design).roots)
        shapes = np.linalg.cholesky(np.linalg.inv(precisions))

    def log_posterior(points: Floats) -> tuple[Floats, Floats]:
        draws = prior.at(np.hstack([points[:, :first], np.clip(points[:, first:], -_REACH, _REACH)]))
        fit = model.log_likelihood(design, data, draws, model.state(design, draws))[:, 0]
        return fit + row_sums(draws.log_probabilities) - 0.5 * row_sums(points[:, first:] ** 2), prior.matrix(draws)

    log_density, truth = log_posterior(latent)
    errors = np.zeros_like(truth)
    scales = np.full(experiments, 2.38 / prior.size**0.5)
    top = np.full(experiments, -np.inf)
    top_errors = errors.copy()
    total = errors.copy()
    squares = errors.copy()
    for step in range(-(samples // 10), samples):
        proposal = latent.copy()
        changes_level = first and step % 2
        if changes_level:
            coordinate = rng.integers(first)
            proposal[:, coordinate] = rng.integers(prior.level_counts[coordinate], size=experiments)
        else:
            proposal[:, first:] += scales[:, None] * (shapes @ rng.standard_normal((experiments, free, 1)))[..., 0]
        proposed, values = log_posterior(proposal)
        moves = -rng.exponential(size=experiments) < proposed - log_density
        latent[moves] = proposal[moves]
        log_density[moves] = proposed[moves]
        errors[moves] = (values - truth)[moves]
        if step < 0:
            scales *= 1 if changes_level else np.exp(0.05 * (moves - _ACCEPTANCE))
            continue
        higher = log_density > top
        top[higher] = log_density[higher]
        top_errors[higher] = errors[higher]
        total += errors
        squares += errors**2
    return np.sqrt(np.maximum(squares / samples - (total / samples) ** 2, 0)), top_errors


def draw_inference(session: Session, others: Sequence[str | Path], experiments: int, samples: int) -> Figures:
    problem = session.problem
    designs = session.named_designs(others)
    outcomes = [
        simulate_inference(problem, design, experiments, samples, session.rng(30)) for design in designs.values()
    ]
    names = problem.prior.names[:_MOST_PARAMETERS]
    title = f"{problem.name}: {experiments} simulated experiments, {samples:,} posterior samples each"
    figure, panels = canvas(title, 2, len(names), (10, 5.6), sharex=True)
    prior_sds = problem.prior.matrix(problem.prior.sample(20_000, session.rng(31))).std(axis=0)
    colours = [colour(index) for index in range(len(designs))]
    for row, label in enumerate(("posterior sd", "MAP estimate less the truth")):
        for column, name in enumerate(names):
            panel = panels[row * len(names) + column]
            values = [outcome[row][:, column] for outcome in outcomes]
            boxes(panel, np.arange(len(designs), dtype=float), values, colours, 0.6)
            title = f"{name}\nprior sd {prior_sds[column]:.2g}"
            panel.axhline(0, color=GREY, linewidth=0.7)
            panel.set(xticks=[], xlim=(-0.8, len(designs) - 0.2), title="" if row else literal(title))
        panels[row * len(names)].set_ylabel(label)
    handles = [panels[0].plot([], [], "s", color=shade)[0] for shade in colours]
    figure.legend(handles, [literal(name) for name in designs], loc="outside lower center", ncols=3, frameon=False)
    return {"inference": figure}
