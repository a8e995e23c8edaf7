"""The report: one self-contained HTML page, with its figures and tables beside it."""

import base64
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from ..assess.explain import explain
from ..defaults import DEFAULT_SEED
from ..errors import InputError
from ..folders import OutputFolder, digest_of
from ..history.assessment import Assessment, parameter_rows, remarks
from ..history.result import ended_by_its_own_rule
from ..history.tables import Rows, html_table, percent, with_error
from ..inputs.columns import csv_text
from ..study.combinations import INFERENCE_IN_THE_REPORT, allows
from .comparison import Comparison, compare_designs
from .comparison_figures import draw_comparison
from .convergence import draw_convergence
from .inference import draw_inference
from .protocol import draw_power, schedule_rows
from .released import released_report
from .sensitivity import draw_map, draw_sensitivity, map_columns, sensitivities_of
from .session import Session, StudyLike, in_a_session
from .style import Figures, Renderer
from .surface import draw_surface
from .window_figures import draw_windows
from .window_search import DEFAULT_EFFICIENCY, widest_windows
from .window_table import Windows

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 62rem; margin: auto;
       padding: 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.headline { display: flex; flex-wrap: wrap; gap: 1rem; margin: 1rem 0 }
.headline div { flex: 1 1 14rem; background: #f1f5f8; padding: .7rem 1rem; border-radius: 6px }
.headline b { display: block; font-size: 1.2rem }
.note { border-left: 4px solid #E69F00; padding: .3rem .8rem; background: #fdf6e7 }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .55rem; text-align: right; font-size: .92rem } td { white-space: nowrap }
th { border-bottom: 1px solid #888 }
tr:nth-child(even) { background: #f6f6f6 } img { max-width: 100%; margin-top: 1rem }
pre { background: #f6f6f6; padding: .8rem; white-space: pre-wrap }
"""
_ERRORS = (
    "Each parameter's standard deviation (sd) now, and what to expect of it after the experiment. "
    "The relative standard error (RSE) is that last figure as a percentage of the mean."
)
_SENSITIVITY = (
    "The sensitivity says what one more observation would add at each point. Where it passes 1, weight would be better "
    "spent there, if points could be split and no constraint stood in the way."
)
_MOST_ROWS = 120
_PAGE = "index.html"
_TABLES = ("design.csv", "windows.csv", "comparison.csv")
_USUAL_FIGURES = (
    "windows",
    "window-densities",
    "schedules",
    "cost",
    "utility",
    "populations",
    "coordinates",
    "coordinates-[1-9]",
    "inference",
    "sensitivity",
)
_INFERENCE_SAMPLES = 4000
_SURFACE_LEVELS = 30
_Images = Callable[[Figures], str]


def write_report(
    run: str | Path,
    *others: str | Path,
    out: str | Path,
    figure_format: str = "png",
    study: StudyLike = None,
    seed: int = DEFAULT_SEED,
    comm: Any = None,
) -> Path:
    """Write OUT/index.html, and return its path. `others` are histories or design CSVs to compare with."""
    if figure_format not in ("png", "pdf"):
        raise InputError(f"the figure format is '{figure_format}'. Choose png or pdf.")

    def write(session: Session) -> Path:
        session.named_designs(others)  # a bad file must show before the long work
        inputs = [Path(run), *map(Path, others), *session.problem.recipe.inputs]
        folder = OutputFolder(Path(out), inputs, released_report(Path(out)))
        folder.check([_PAGE, *_TABLES, *(f"{name}.{figure_format}" for name in _figure_names(session))])
        session.prepare()
        files: dict[str, bytes] = {}
        page = _page(session, others, files, figure_format).encode()
        folder.write(files | {_PAGE: page}, edition=digest_of(page))
        return folder.path / _PAGE

    return in_a_session(run, study, seed, write, comm, prepared=False)


def _figure_names(session: Session) -> list[str]:
    """Patterns for those that a report may have, as far as that is known before any work."""
    depending = {
        "arms": len(session.problem.space.factors) > 1,
        "finalists": session.history.finished,
        "surface": _has_surface(session),
        "power": _has_power_curve(session),
        "map": bool(map_columns(session.problem)),
    }
    return [*_USUAL_FIGURES, *(name for name, is_drawn in depending.items() if is_drawn)]


def _has_power_curve(session: Session) -> bool:
    return session.problem.goal.test is not None and session.problem.space.has_arms


def _has_surface(session: Session) -> bool:
    space = session.problem.space
    return session.design.size <= 2 and not (space.has_ties or space.has_holds or space.mixture or space.is_listed)


def _table(rows: Rows) -> str:
    return f'<div class="scroll">{html_table(rows)}</div>'


def _paragraphs(texts: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def _convergence(session: Session) -> tuple[str, str]:
    result = session.result
    if not result.finished:
        return "Unfinished", "run the same command again to continue"
    if result.converged is not None:
        if ended_by_its_own_rule(result):
            return "Ended by its own rule", "independent starts were not compared"
        if result.converged:
            return "Converged", "more starts and moves found nothing better"
        return "Not converged", "see the note below"
    # The method has no test of its own, so see how late its best design came.
    late = session.history["generation"][int(session.history["best_evaluation"])] + 1
    return "Ran to its end", f"no convergence test; the design dates from generation {late:,} of {result.generations:,}"


def _images(files: dict[str, bytes], render: Renderer, figure_format: str, figures: Figures) -> str:
    """Adds the figures to `files`, and returns them as HTML."""
    tags = []
    for name, figure in figures.items():
        image = render(figure, "png")
        figure.set_layout_engine("none")  # laying it out again would double the time of another format
        files[f"{name}.{figure_format}"] = image if figure_format == "png" else render(figure, figure_format)
        encoded = base64.b64encode(image).decode()
        tag = f'<img alt="{escape(figure.get_suptitle())}" src="data:image/png;base64,{encoded}">'
        if name.startswith("coordinates-") and name != "coordinates-1":
            tag = f"<details><summary>{name.replace('-', ', page ')}</summary>{tag}</details>"
        tags.append(tag)
        figure.clear()
    return "".join(tags)


def _page(session: Session, others: Sequence[str | Path], files: dict[str, bytes], figure_format: str) -> str:
    """Also adds its tables and figures to `files`."""
    result = session.result
    found = widest_windows(session, DEFAULT_EFFICIENCY)
    comparison = compare_designs(session, others)
    design = csv_text([result.factors, *result._values()])
    for name, text in zip(_TABLES, (design, found.csv(), comparison.csv()), strict=True):
        files[name] = text.encode()
    name = escape(session.problem.name)
    gain = result if result.finished else comparison.entries[0]
    goal = session.problem.goal
    headlines = [
        (with_error(gain.utility, gain.standard_error, goal.unit), f"{goal.label} ± standard error, on fresh draws"),
        _convergence(session),
    ]
    if session.has_efficiency and not session.problem.space.is_listed:
        headlines.insert(1, (f"{percent(found.efficiency, 1)} kept", "on average, by a schedule within the windows"))
    if result.power is not None and goal.test:
        headlines.insert(1, (f"{result.power:.1%} power", f"of {goal.test}"))
    if result.efficiency_bound is not None:
        headlines.insert(1, (f"{result.efficiency_bound:.2%} efficient", "or more, against any design of its size"))
    if result.cost is not None:
        headlines.insert(-1, (f"{result.cost:,.10g}", "its cost"))
    cards = "".join(f"<div><b>{escape(big)}</b>{escape(small)}</div>" for big, small in headlines)
    subject = session.problem.table.text("description", "") or session.problem.space.size_of(session.design)
    cost = f"{result.evaluations:,} designs in {result.seconds:,.1f} s ({result.method}, seed {result.seed})"
    sections = _sections(session, others, found, comparison, partial(_images, files, Renderer(), figure_format))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{name}: design report</title><style>{_STYLE}</style><h1>{name}</h1>"
        f'{_paragraphs([f"{subject}. {cost}."])}<div class="headline">{cards}</div>'
        + _paragraphs(result.notes, "note")
        + "".join(f"<h2>{title}</h2>{''.join(parts)}" for title, *parts in sections)
        + "</html>\n"
    )


def _sections(
    session: Session, others: Sequence[str | Path], found: Windows, comparison: Comparison, images: _Images
) -> Iterator[tuple[str, ...]]:
    problem = session.problem
    if problem.space.has_arms:
        yield "Schedule by arm", _table(schedule_rows(session))
    title = "Recommended design" if session.result.finished else "Best design so far"
    sensitivities = sensitivities_of(problem, session.design)
    if problem.space.is_listed:
        figures = draw_map(session, sensitivities) if map_columns(problem) else {}
        yield title, _table(session.result._design_rows()), images(figures)
    else:
        figures = draw_windows(session, found)
        yield f"{title} and its windows", _table(found._rows()), _paragraphs(found._remarks()), images(figures)
    assessment: Assessment = session.result
    if not assessment.sd_after or problem.recipe.history != session.history.path:
        utility = comparison.entries[0].utility
        assessment = explain(problem, session.design, session.scoring, utility, session.dispatcher.score)
    if rows := parameter_rows(assessment):
        after = _paragraphs([assessment.even_comparison, *remarks(assessment)])
        more = [f"insh show --json gives the other {len(rows) - 1 - _MOST_ROWS:,}."] * (len(rows) > 1 + _MOST_ROWS)
        yield "What it will teach", _paragraphs([_ERRORS]), _table(rows[: 1 + _MOST_ROWS]), _paragraphs(more), after
    if sensitivities:
        texts = [assessment.bound_statement, _SENSITIVITY]
        yield "How close to the best", _paragraphs(texts), images(draw_sensitivity(session, sensitivities))
    if _has_power_curve(session):
        yield "Power", images(draw_power(session))
    warnings = _paragraphs(comparison.warnings, "note")
    yield "Comparison", _table(comparison._rows()), warnings, images(draw_comparison(session, others))
    yield "Convergence", images(draw_convergence(session.history))
    if _has_surface(session):
        yield "Utility surface", images(draw_surface(session, _SURFACE_LEVELS, session.quick_scoring))
    if allows(problem, INFERENCE_IN_THE_REPORT):
        yield "Inference", images(draw_inference(session, others, 100, _INFERENCE_SAMPLES))
    kept = (session.history.attributes[key] for key in ("study_text", "model_source", "settings", "versions"))
    texts = ["\n".join(problem.describe() + problem.describe_update()), *kept]
    yield "Study", *(f"<pre>{escape(text)}</pre>" for text in texts if text)
