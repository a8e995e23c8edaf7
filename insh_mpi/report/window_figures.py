"""Windows over the prior's response curves or sample paths, their densities, and what schedules from them keep."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import has_nan
from ..defaults import DEFAULT_SEED
from ..errors import UnusableOutputError
from ..history.tables import with_unit
from ..inputs.functions import describe_inputs
from ..model.failures import survivors
from .axes import FactorAxis
from .session import Session, StudyLike, in_a_session
from .style import COLOURS, GREY, Figures, canvas, colour, literal
from .window_table import Windows

_CURVES = 50
_MOST_PANELS = 12


def window_figures(run: str | Path, found: Windows, *, study: StudyLike = None, seed: int = DEFAULT_SEED) -> Figures:
    return in_a_session(run, study, seed, lambda session: draw_windows(session, found))


def draw_windows(session: Session, found: Windows) -> Figures:
    space = session.problem.space
    labels = [literal(with_unit(*x)) for x in zip(found.factors, found.units, strict=True)]
    title = f"{session.problem.name}: sampling windows"
    points = len(found.design)
    columns = space.factor_columns
    varied = [k for k in columns if not space.per_arm[k]]
    height = float(np.clip(0.16 * points, 2.2, 9))
    figures = {}
    has_curves = len(varied) == 1 and not space.factors[varied[0]].labels
    responses = _responses(session, found) if has_curves else []
    if responses and len(labels) == 1:
        figure, panels = canvas(title, 2, 1, (9, 3.6 + height), sharex=True, height_ratios=(3, height))
        _curves(panels[0], session, found, slice(0, points), 0)
        panels = panels[1:]
    else:
        figure, panels = canvas(title, 1, min(len(columns), 8), (10, 1.2 + height), sharey=True)
        if responses:
            figures["arms"] = _arms(session, found, varied[0], labels[varied[0]], responses)
    for k, panel in zip(columns, panels, strict=False):
        FactorAxis.of_study(session.problem, k).apply(panel, ticks=max(3, 6 // len(panels)))
        for index, rows in enumerate(space.schedules_of(found.design)):
            numbers = np.arange(rows.start, rows.stop) + 1
            style = {"linewidth": min(5, 200 / points), "alpha": 0.6}
            name = literal(space.unit_name(found.design[rows.start]))
            panel.hlines(numbers, found.lower[rows, k], found.upper[rows, k], color=colour(index), label=name, **style)
            panel.plot(found.design[rows, k], numbers, "|", color="black", markersize=min(9, 250 / points))
        panel.set_xlabel(labels[k])
        panel.locator_params(axis="y", integer=True)
    panels[0].set_ylabel("point")
    if 1 < len(space.schedules_of(found.design)) <= len(COLOURS):
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if not np.isnan(found.efficiency):
        k = (varied or columns)[0]
        figures["window-densities"] = _densities(session, found, k, labels[k])
    return {"windows": figure, **figures}


def _responses(session: Session, found: Windows) -> list[str]:
    """A name for each that the model can draw."""
    problem = session.problem
    if problem.model.has_derivatives:
        families = problem.model.likelihood.families
        if problem.model.has_spare_points or all(family.width == 1 for family in families):
            return [f"response {number + 1}" for number in range(len(families))]
        return [
            f"response {number + 1}" + f", outcome {outcome}" * (family.width > 1)
            for number, family in enumerate(families)
            for outcome in range(family.width)
        ]
    first = found.design[problem.space.schedules_of(found.design)[0]]
    curves, names = problem.model.curves(first, problem.prior.examples, session.rng(21))
    return list(names) or [f"response {number + 1}" for number in range(len(curves))]


def _arms(session: Session, found: Windows, k: int, label: str, names: list[str]) -> Any:
    space = session.problem.space
    responses = range(1 if space.responses else len(names))
    schedules = list(itertools.product(space.schedules_of(found.design), responses))[:_MOST_PANELS]
    kinds = len(space.responses) or len(responses)
    across = min(kinds if kinds > 1 else min(len(schedules), 2), 4)
    down = -(-len(schedules) // across)
    title = f"{session.problem.name}: each schedule over its curves"
    figure, panels = canvas(title, down, across, (10, 0.8 + 2.6 * down), sharey="col" if kinds > 1 else True)
    for panel, (rows, response) in zip(panels, schedules, strict=False):
        _curves(panel, session, found, rows, k, response)
        which = names[response] * (len(responses) > 1)
        point = found.design[rows.start]
        settings = {name: x for j, (name, x) in enumerate(space.columns(point[None]).items()) if space.per_arm[j]}
        parts = [space.unit_name(point), describe_inputs(settings), which]
        panel.set_title(literal("; ".join(filter(None, parts))), fontsize=10)
        panel.set_xlabel(label)
    for panel in panels[len(schedules) :]:
        panel.set_visible(False)
    return figure


def _curves(panel: Any, session: Session, found: Windows, rows: slice, k: int, response: int = 0) -> None:
    problem = session.problem
    axis = FactorAxis.of_study(problem, k)
    aims = found.design[rows, k]
    axis.apply(panel)
    grid = np.unique(np.r_[problem.space.factors[k].snap(axis.spread(200)), aims])
    design = np.tile(found.design[rows.start], (len(grid), 1))
    design[:, k] = grid
    if problem.space.responses:
        response = sum(x.width for x in problem.model.likelihood.families[: problem.space.response_of(design[0])])
    draws, label = problem.population.examples(problem.prior, _CURVES, session.rng(20))
    try:
        each, names = problem.model.curves(design, draws, session.rng(21))
        curves = each[response]
        survivors(has_nan(curves, 1))
    except (UnusableOutputError, IndexError):  # a simulator may take only so many points
        panel.text(0.5, 0.5, "the model fails on part of this range", ha="center", transform=panel.transAxes)
        return
    if not problem.model.has_derivatives:
        label = literal(f"{names[response] if names else 'data'} in {len(curves)} simulated runs")
    panel.plot(grid, curves.T, color=GREY, linewidth=0.5 if len(draws) > 1 else 1.5, alpha=0.6)
    spans = [aims - found.lower[rows, k], found.upper[rows, k] - aims]
    heights = np.interp(aims, grid, np.nanmedian(curves, axis=0))
    panel.errorbar(aims, heights, xerr=spans, fmt="o", color=colour(0), markersize=4, capsize=3)
    rounded = aims.round(3 - int(np.log10(np.ptp(grid) or 1)))
    for aim, first, count in zip(*np.unique(rounded, return_index=True, return_counts=True), strict=True):
        if count > 1:
            place = aim, heights[first]
            panel.annotate(f"×{count}", place, (0, 7), textcoords="offset points", ha="center", fontsize=8)
    panel.set_ylabel(label)


def _densities(session: Session, found: Windows, k: int, label: str) -> Any:
    title = f"{session.problem.name}: schedules drawn from the windows"
    figure, panels = canvas(title, 1, 2, (10, 4.2), width_ratios=(3, 2))
    FactorAxis.of_study(session.problem, k).apply(panels[0], ticks=5)
    for point, values in enumerate(found.schedules[:, :, k].T):
        if np.ptp(values):
            edges = np.linspace(values.min(), values.max(), 1 + min(12, len(np.unique(values))))
        else:
            edges = values[:1].repeat(2)
        counts = np.histogram(values, edges)[0]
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
