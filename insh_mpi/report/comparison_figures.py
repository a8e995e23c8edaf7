"""Designs side by side, the finalists against the other designs, and utility against core-seconds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..defaults import DEFAULT_SEED
from ..estimators.pilots import Pilots
from ..history.reader import History, is_history
from ..history.tables import with_unit
from ..inputs.table import match_name
from ..search.batch import Batch, repeated
from ..search.methods import final_repeats, final_scoring
from ..search.settings import read_settings
from ..seeds import Purpose
from .axes import FactorAxis
from .session import Session, StudyLike, in_a_session, scoring_groups, utility_label
from .style import GREY, Figures, boxes, canvas, colour, legend, literal

_CHECKPOINTS = 14
_PLACES = 1001


def comparison_figures(
    run: str | Path, *others: str | Path, study: StudyLike = None, seed: int = DEFAULT_SEED
) -> Figures:
    return in_a_session(run, study, seed, lambda session: draw_comparison(session, others))


def draw_comparison(session: Session, others: Sequence[str | Path]) -> Figures:
    designs = session.named_designs(others)
    figures = {"schedules": _schedules(session, designs), "cost": _cost(session, designs, others)}
    if session.history.finished:
        figures["finalists"] = _finalists(session, designs)
    return figures


def _schedules(session: Session, designs: dict[str, Floats]) -> Any:
    space = session.problem.space
    rows = {}
    for index, (name, design) in enumerate(designs.items()):
        for part in space.schedules_of(design):
            label = ", ".join(filter(None, [name, space.unit_name(design[part.start])]))
            rows[label] = colour(index), design[part]
    columns = space.factor_columns[:8]
    size = (10, 0.5 + len(columns) * (0.9 + min(0.4 * len(rows), 8)))
    figure, panels = canvas(f"{session.problem.name}: designs side by side", len(columns), 1, size)
    for panel, k in zip(panels, columns, strict=True):
        factor = space.factors[k]
        axis = FactorAxis.of_study(session.problem, k)
        axis.apply(panel)
        places = axis.spread(_PLACES)  # points closer than these are drawn as one
        for row, (shade, design) in enumerate(rows.values()):
            design = design[:1] if factor.per_arm else design
            nearest = np.abs(design[:, k, None] - places).argmin(axis=1)
            _, firsts, counts = np.unique(nearest, return_index=True, return_counts=True)
            values = design[firsts, k]
            areas = np.minimum(22 * counts, 300)
            panel.scatter(values, np.full(len(values), row), s=areas, color=shade, alpha=0.7, linewidth=0)
            for value, count in zip(values[counts > 1], counts[counts > 1], strict=True):
                panel.annotate(f"×{count}", (value, row), (0, 8), textcoords="offset points", ha="center", fontsize=7)
        panel.set_yticks(range(len(rows)), [literal(name) for name in rows])
        panel.set(xlabel=literal(with_unit(factor.name, factor.unit)), ylim=(len(rows) - 0.5, -0.8))
        panel.plot([factor.lower, factor.upper], [0, 0], linestyle="none")  # so that the whole range shows
    return figure


def _finalists(session: Session, designs: dict[str, Floats]) -> Any:
    """The other designs meet the very draws on which the finalists were rescored."""
    history = session.history
    problem = session.problem
    utilities = history["finalist_utility"]
    kept = np.flatnonzero(~np.isnan(utilities[:, 0]))
    samples = [row[~np.isnan(row)] for row in utilities[kept]]
    names = [str(rank + 1) for rank in kept]
    winner = history["finalist_evaluation"][kept] == history["best_evaluation"]
    colours = [colour(0) if won else GREY for won in winner]
    settings = read_settings(problem.table.table("search", {}))[1]
    for index, (name, design) in enumerate(list(designs.items())[1:], 1):
        like = history.designs(history["finalist_evaluation"][:1])[0] if len(design) == len(session.design) else design
        scoring = final_scoring(settings, Pilots(problem, like))
        batch = Batch(design[None], scoring, "finalists", purpose=Purpose.FINALISTS)
        samples.append(
            session.dispatcher.score(
                repeated(batch, final_repeats(settings, scoring)), seed=session.result.seed
            ).utility
        )
        names.append(literal(name))
        colours.append(colour(index))
    estimator = history.summary["finalist_estimator"]
    title = f"{problem.name}: finalists, scored up to {max(map(len, samples))} times ({estimator})"
    figure, (panel,) = canvas(title, size=(10, 4.6))
    boxes(panel, np.arange(len(samples), dtype=float), samples, colours, 0.6)
    panel.scatter(range(len(samples)), list(map(np.median, samples)), c=colours, zorder=3)  # one score makes no box
    panel.set_xticks(range(len(names)), names)
    for label in panel.get_xticklabels()[len(kept) :]:
        label.set(rotation=25, ha="right", rotation_mode="anchor")
    panel.set(xlabel="finalist, by rank in the search (blue: recommended)", ylabel=utility_label(history))
    return figure


def leaders(history: History) -> tuple[Floats, Floats]:
    """The core-seconds spent at some generations, and the design that the run would have offered then."""
    generations = history.generations()
    groups = scoring_groups(history)
    utility = history["utility"]
    durations, ranks = history.generation_costs()
    spent = np.cumsum(durations * ranks)
    selected = np.flatnonzero(history["selected"])
    result = history.result()
    seconds = []
    designs = []
    times = np.geomspace(spent[0], spent[-1], _CHECKPOINTS)
    for number in np.unique(np.searchsorted(spent, times).clip(0, len(spent) - 1)):
        so_far = selected[selected < generations[number].stop]
        if len(so_far):
            # ACE and MCMC move on from a lucky score; the other searches keep their best.
            alike = history["generation"] if result.method in ("ace", "mcmc") else groups
            current = so_far[alike[so_far] == alike[so_far[-1]]]
            seconds.append(spent[number])
            designs.append(history.designs(current[utility[current].argmax(keepdims=True)])[0])
    return np.array([*seconds, result.core_seconds]), np.array([*designs, result.design])


def _course_of(session: Session, path: Path) -> tuple[Floats, Floats] | None:
    """The `leaders` of a history whose columns mean what the study's do."""
    if not is_history(path):
        return None
    with History(path) as history:
        space = session.problem.space
        seconds, offered = leaders(history)
        names = [match_name(name, history.factors) for name in space.names]
        if None in names or history.columns.labels != space.labels:
            return None
        return seconds, offered[..., [history.factors.index(str(name)) for name in names]]


def _cost(session: Session, designs: dict[str, Floats], others: Sequence[str | Path]) -> Any:
    title = f"{session.problem.name}: utility against computing time, on the same fresh draws"
    figure, (panel,) = canvas(title, size=(10, 4.6))
    for index, ((name, design), path) in enumerate(zip(designs.items(), [session.history.path, *others], strict=True)):
        scoring = session.scoring_for(design).for_searching()
        style = {"color": colour(index), "label": literal(name)}
        if course := _course_of(session, Path(path)):
            seconds, offered = course
            utilities = session.dispatcher.utilities(offered, scoring, 0, failures_allowed=True)
            panel.plot(seconds, utilities, marker="os^Dv"[index % 5], markersize=4, drawstyle="steps-post", **style)
        else:
            panel.axhline(session.dispatcher.utilities(design[None], scoring, 0)[0], linestyle="--", **style)
    panel.set(xscale="log", xlabel="core-seconds", ylabel=utility_label(session.history))
    panel.xaxis.set_major_formatter("{x:g}")
    if np.ptp(np.log10(panel.get_xlim())) < 1:  # within one power of ten, the minor ticks carry the labels
        panel.xaxis.set_minor_formatter("{x:g}")
    legend(panel, frameon=False, fontsize=9)
    return figure
