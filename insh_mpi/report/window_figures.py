"""Windows over the prior's response curves, their densities, and what schedules from them are worth."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import has_nan
from ..defaults import DEFAULT_SEED
from ..errors import UnusableOutputError
from ..history.result import with_unit
from .axes import FactorAxis
from .session import Session, StudyLike, open_session
from .style import GREY, Figures, canvas, colour, literal
from .window_table import Windows

_CURVES = 50


def window_figures(run: str | Path, found: Windows, *, study: StudyLike = None, seed: int = DEFAULT_SEED) -> Figures:
    with open_session(run, study, seed) as session:
        return draw_windows(session, found)


def draw_windows(session: Session, found: Windows) -> Figures:
    labels = [literal(with_unit(*pair)) for pair in zip(found.factors, found.units, strict=True)]
    title, points = f"{session.study.name}: sampling windows", len(found.design)
    height = float(np.clip(0.16 * points, 2.2, 9))
    if len(labels) == 1 and session.study.model.has_derivatives:
        figure, panels = canvas(title, 2, 1, (9, 3.6 + height), sharex=True, height_ratios=(3, height))
        FactorAxis.of_study(session.study, 0).apply(panels[0])
        _curves(panels[0], session, found)
        panels = panels[1:]
    else:
        figure, panels = canvas(title, 1, min(len(labels), 8), (10, 1.2 + height), sharey=True)
    for k, panel in enumerate(panels):
        numbers = np.arange(1, points + 1)
        FactorAxis.of_study(session.study, k).apply(panel, ticks=max(3, 6 // len(panels)))
        panel.hlines(
            numbers, found.lower[:, k], found.upper[:, k], color=colour(0), linewidth=min(5, 200 / points), alpha=0.6
        )
        panel.plot(found.design[:, k], numbers, "|", color="black", markersize=min(9, 250 / points))
        panel.set_xlabel(labels[k])
        panel.locator_params(axis="y", integer=True)
    panels[0].set_ylabel("point")
    return {"windows": figure, "window-densities": _densities(session, found, labels[0])}


def _curves(panel: Any, session: Session, found: Windows) -> None:
    factor = session.study.space.factors[0]
    grid = np.unique(np.r_[factor.snap(FactorAxis.of_study(session.study, 0).spread(200)), found.design[:, 0]])
    try:
        curves = session.study.model.means(grid[:, None], session.study.prior.sample(_CURVES, session.rng(20)))[0]
        session.study.model.survivors(has_nan(curves, 1))
    except UnusableOutputError:
        panel.text(0.5, 0.5, "the model fails on part of this range", ha="center", transform=panel.transAxes)
        return
    panel.plot(grid, curves.T, color=GREY, linewidth=0.5, alpha=0.6)
    aims = found.design[:, 0]
    spans = [aims - found.lower[:, 0], found.upper[:, 0] - aims]
    heights = np.interp(aims, grid, np.nanmedian(curves, axis=0))
    panel.errorbar(aims, heights, xerr=spans, fmt="o", color=colour(0), markersize=4, capsize=3)
    panel.set_ylabel(f"mean response, {_CURVES} prior draws")


def _densities(session: Session, found: Windows, label: str) -> Any:
    title = f"{session.study.name}: schedules drawn from the windows"
    figure, panels = canvas(title, 1, 2, (10, 4.2), width_ratios=(3, 2))
    FactorAxis.of_study(session.study, 0).apply(panels[0], ticks=5)
    for point, values in enumerate(found.schedules[:, :, 0].T):
        counts, edges = (
            np.histogram(values, np.linspace(values.min(), values.max(), 13))
            if np.ptp(values)
            else (np.ones(1), values[:1].repeat(2))
        )
        heights = point + 0.6 + 0.8 * counts / counts.max()
        panels[0].stairs(heights, edges, baseline=point + 0.6, fill=True, color=colour(0), linewidth=0.5)
    panels[0].set(xlabel=label, ylabel="point", title="density of each point")
    panels[0].locator_params(axis="y", integer=True)
    percents = 100 * found.efficiencies
    panels[1].hist(percents, bins=25, range=(percents.min() - 0.01, percents.max() + 0.01), color=colour(0))
    panels[1].axvline(100 * found.target, color=colour(1), linestyle="--", label=f"{100 * found.target:g}%")
    panels[1].set(xlabel="efficiency (% of the recommended design)", ylabel="schedules", title="what they keep")
    panels[1].legend(frameon=False)
    return figure
