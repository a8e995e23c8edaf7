"""The sensitivity function of the equivalence theorem, and a map of the candidates."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..history.tables import with_unit
from ..problem.problem import Problem
from ..search.relaxation import relaxation_of
from .axes import FactorAxis
from .session import Session
from .style import GREY, Figures, canvas, colour, legend, literal

_MOST_DRAWN = 40_000  # points
_MOST_PANELS = 8
_MOST_NAMED = 40
_EAST = ("x", "lon", "long", "longitude", "east", "easting")
_NORTH = ("y", "lat", "latitude", "north", "northing")
_LABEL = "sensitivity (the design's mean is 1)"


class Sensitivities(NamedTuple):
    points: Floats
    values: Floats  # at them
    own: Floats  # at the design's points, or its arms


def sensitivities_of(problem: Problem, design: Floats) -> Sensitivities | None:
    """What one more observation would add, relative to the design's own. An optimal design has none above 1."""
    space = problem.space
    relaxation = relaxation_of(problem, design)
    if relaxation is None or not relaxation.estimator.holds_at(design):
        return None
    points = relaxation.points[:: len(relaxation.points) // _MOST_DRAWN | 1]
    counts = space.subjects_of(design) if len(points) else space.arm_subjects(design)
    utility = relaxation.utility
    if len(points):
        singly = space.with_subjects(design, np.ones(len(design))) if space.has_arms else design
        utility = relaxation.estimator.sum_over(np.vstack([singly, points]))
    values = utility.at(np.arange(len(counts)), counts)[1]
    values /= np.average(values[: len(counts)], weights=counts) + 1e-300
    return Sensitivities(points, values[len(counts) :], values[: len(counts)])


def map_columns(problem: Problem) -> list[int]:
    """Of a design: the two that place its candidates. Empty unless there are just two, or two are named so."""
    space = problem.space
    if not space.is_listed or space.one_arm.candidates is None:
        return []
    columns = [space.layout_columns + k for k in space.one_arm.candidates.described_by]
    numeric = [k for k in columns if not space.factors[k].labels]
    named = [k for names in (_EAST, _NORTH) for k in numeric if space.names[k].lower() in names]
    return named if len(named) == 2 else numeric * (len(numeric) == 2)


def _label(problem: Problem, k: int) -> str:
    return literal(with_unit(problem.space.names[k], problem.space.factors[k].unit))


def draw_map(session: Session, found: Sensitivities | None) -> Figures:
    problem = session.problem
    space = problem.space
    design = session.design
    east, north = map_columns(problem)
    assert space.one_arm.candidates is not None
    table = space.one_arm.candidates.table
    figure, (panel,) = canvas(f"{problem.name}: the design among its {len(table):,} candidates", size=(8.5, 6.8))
    style = {"s": float(np.clip(20_000 / len(table), 2, 60)), "linewidth": 0, "rasterized": True}
    if found is not None and len(found.points):
        dots = panel.scatter(found.points[:, east], found.points[:, north], c=found.values, cmap="viridis", **style)
        figure.colorbar(dots, label=_LABEL)
    else:
        shown = table[:: len(table) // _MOST_DRAWN | 1]
        panel.scatter(*(shown[:, k - space.layout_columns] for k in (east, north)), color=GREY, alpha=0.6, **style)
    points, counts = np.unique(design[:, space.layout_columns :], axis=0, return_counts=True)
    places = points[:, [east - space.layout_columns, north - space.layout_columns]]
    panel.plot(*places.T, "o", color=colour(1), fillstyle="none", markersize=12, markeredgewidth=2)
    naming = [k for k in range(points.shape[1]) if k not in space.one_arm.candidates.described_by][:1]
    for point, place, count in zip(points, places, counts, strict=True) if len(points) <= _MOST_NAMED else ():
        names = [space.one_arm.factors[k].as_given(point[k]) for k in naming]
        words = [x if isinstance(x, str) else f"{x:.15g}" for x in names] + [f"×{count}"] * (int(count) > 1)
        background = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        panel.annotate(
            literal(" ".join(words)[:30]), place, (8, 8), textcoords="offset points", fontsize=9, bbox=background
        )
    panel.set(xlabel=_label(problem, east), ylabel=_label(problem, north))
    if 1 / 3 < space.ranges[east] / space.ranges[north] < 3:
        panel.set_aspect("equal")
    return {"map": figure}


def draw_sensitivity(session: Session, found: Sensitivities) -> Figures:
    """Along each factor, the largest over the others."""
    problem = session.problem
    space = problem.space
    title = f"{problem.name}: what one more observation would add"
    if not len(found.points):
        figure, panels = canvas(title.replace("observation", "subject"), size=(8, 4))
        panels[0].bar(1 + np.arange(len(found.own)), found.own, color=colour(0))
        panels[0].set_xlabel("arm")
        panels[0].locator_params(axis="x", integer=True)
    else:
        columns = [k for k in space.factor_columns if np.ptp(found.points[:, k])]
        if space.one_arm.candidates is not None and space.is_listed:
            columns = [space.layout_columns + k for k in space.one_arm.candidates.described_by]
        columns = (columns or list(space.factor_columns))[:_MOST_PANELS]
        down = -(-len(columns) // 4)
        figure, panels = canvas(title, down, min(len(columns), 4), (9, 1.2 + 3 * down), sharey=True)
        for panel, k in zip(panels, columns, strict=False):
            _draw_profile(panel, session, found, k)
        for panel in panels[len(columns) :]:
            panel.set_visible(False)
        legend(panels[0], frameon=False, fontsize=9)
    for panel in panels:
        panel.axhline(1, color="black", linestyle=":", linewidth=0.8)
    figure.supylabel(_LABEL, fontsize=10)
    return {"sensitivity": figure}


def _draw_profile(panel: Any, session: Session, found: Sensitivities, k: int) -> None:
    space = session.problem.space
    FactorAxis.of_study(session.problem, k).apply(panel, ticks=4)
    levels, inverse, counts = np.unique(found.points[:, k], return_inverse=True, return_counts=True)
    largest = np.full(len(levels), -np.inf)
    np.maximum.at(largest, inverse, found.values)
    if space.is_listed or not space.factors[k].smooth:
        panel.plot(levels, largest, ".", color=colour(0), markersize=float(np.clip(300 / len(levels), 2, 12)))
    else:
        is_on_the_grid = counts > counts.max() / 3 if len(space.factor_columns) > 1 else counts > 0
        panel.plot(levels[is_on_the_grid], largest[is_on_the_grid], color=colour(0))
    panel.plot(session.design[:, k], found.own, "o", color=colour(1), fillstyle="none", label="the design's points")
    panel.set_xlabel(_label(session.problem, k))
