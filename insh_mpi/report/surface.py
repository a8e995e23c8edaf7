"""The utility over the first two coordinates, with every design that the search scored."""

from pathlib import Path

import numpy as np

from ..defaults import DEFAULT_SEED
from ..design.schedule import in_order
from ..design.stored import aligned
from ..errors import InputError
from ..estimators.estimator import Scoring
from ..study.choice import searching_scoring
from .axes import FactorAxis
from .convergence import coordinate_label
from .session import Session, StudyLike, in_a_session, utility_label
from .style import Figures, canvas, colour

_MOST_SAMPLES = 5000


def surface_figures(run: str | Path, *, levels: int = 40, study: StudyLike = None, seed: int = DEFAULT_SEED) -> Figures:
    """Scored with the run's own estimator, on `levels` values of each coordinate. The others stay at their best."""
    if not 3 <= levels <= 1000:
        raise InputError(f"levels is {levels}. Give 3 to 1,000.")

    def draw(session: Session) -> Figures:
        own = session.problem.request.estimator != "auto"
        return draw_surface(session, levels, searching_scoring(session.pilots) if own else session.quick_scoring)

    return in_a_session(run, study, seed, draw)


def draw_surface(session: Session, levels: int, scoring: Scoring) -> Figures:
    history = session.history
    best = session.design
    space = session.problem.space
    if space.has_ties or space.mixture:
        raise InputError(f"{history.path}: has no utility surface, because its arms or shares tie its coordinates.")
    if space.is_listed:
        raise InputError(f"{history.path}: has no utility surface, because its points come from a list.")
    shown = min(2, best.size)
    columns = [coordinate % len(space.factors) for coordinate in range(shown)]
    scales = [FactorAxis.of_study(session.problem, k) for k in columns]
    axes = [np.unique(space.factors[k].snap(scale.spread(levels))) for k, scale in zip(columns, scales, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    designs = np.tile(best.ravel(), (grid[..., 0].size, 1))
    designs[:, :shown] = grid.reshape(-1, shown)
    ordered = designs[:, 0] <= designs[:, shown - 1] if len(space.factors) == 1 else np.ones(len(designs), bool)
    designs = in_order(designs.reshape(-1, *best.shape))
    feasible = ordered & np.array([space.allows(design) for design in designs])
    surface = np.full(len(designs), np.nan)
    if feasible.any():
        surface[feasible] = session.dispatcher.utilities(designs[feasible], scoring, 0, failures_allowed=True)
    rows = slice(0, history.count, -(-history.count // _MOST_SAMPLES))
    samples = aligned(history.designs(rows), best, 0).reshape(-1, best.size)
    scores = history["utility"][rows]
    figure, panels = canvas(f"{session.problem.name}: utility surface", 1, 2, (10, 4.6), sharex=True, sharey=True)
    for side, scale in zip("xy", scales, strict=False):
        scale.apply(panels[0], side, ticks=4)
    if shown == 1:
        panels[0].plot(axes[0], surface, color=colour(0))
        panels[1].scatter(samples[:, 0], scores, s=8, color=colour(0))
    else:
        # Most of the colour range goes to the top half, where the choice is made.
        limits = {"vmin": np.nanquantile(surface, 0.3), "vmax": np.nanmax(surface), "cmap": "viridis"}
        heights = surface.reshape(grid.shape[:2])
        mesh = panels[0].pcolormesh(*axes, heights, shading="nearest", rasterized=True, **limits)
        order = np.argsort(scores)
        panels[1].scatter(*samples[order, :2].T, c=scores[order], s=12, linewidth=0, **limits)
        figure.colorbar(mesh, ax=panels, label=utility_label(history), extend="min")
        for panel in panels:
            panel.plot(*best.flat[:2], "x", color=colour(1), markersize=9, markeredgewidth=2, label="recommended")
        panels[0].legend(frameon=False, loc="lower right")
    panels[0].set_ylabel(coordinate_label(history, 1) if shown > 1 else utility_label(history))
    panels[0].set_title(f"on a grid ({scoring.method.name})")
    panels[1].set_title("designs the search scored")
    for panel in panels:
        panel.set_xlabel(coordinate_label(history, 0))
    return {"surface": figure}
