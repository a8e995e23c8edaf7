"""What a trial's protocol needs: the schedule by arm with its cost, and the power against the size."""

import numpy as np

from ..assess.power import powers_at, resized
from ..history.tables import Rows, with_unit
from ..inputs.functions import describe_inputs
from .session import Session
from .style import Figures, canvas, colour, legend

_RATIOS = np.geomspace(1 / 8, 8, 25)
_SHOWN_UP_TO = 0.995  # power


def schedule_rows(session: Session) -> Rows:
    """A row for each arm and response, with a column for each factor."""
    space = session.problem.space
    design = session.design
    factors = space.one_arm.factors
    rows = [["arm", "subjects", *["measured"] * bool(space.responses), *(with_unit(x.name, x.unit) for x in factors)]]
    rows[0] += ["cost"] * bool(space.budget)
    for unit in space.units_of(design):
        first = design[unit.rows.start]
        points = unit.points(design)
        row = [str(unit.arm + 1), f"{space.subjects_of(first):,.0f}", *space.responses[unit.response :][:1]]
        for factor, values in zip(factors, points.T, strict=True):
            shown = factor.as_given(values[:1] if factor.per_arm else values)
            row.append(", ".join(describe_inputs({"": x}).removeprefix(" = ") for x in shown))
        if space.budget:
            arm = design[space.arms_of(design)[unit.arm]]
            row.append("" if unit.response else f"{space.cost_of(arm):,.10g}")
        rows.append(row)
    return rows


def draw_power(session: Session) -> Figures:
    problem = session.problem
    design = session.design
    ratios = np.r_[1, _RATIOS]
    powers = powers_at(problem, design, _RATIOS)[0]
    sizes = np.array([problem.space.arm_subjects(resized(problem, design, ratio)).sum() for ratio in ratios])
    is_rising = (np.r_[0, powers[1:-1]] < _SHOWN_UP_TO) | (_RATIOS < 1.5)
    arms = problem.space.arm_subjects(design)
    shown = 1 + np.flatnonzero(is_rising & (_RATIOS * arms[arms > 0].min() >= 1))
    figure, (panel,) = canvas(f"{problem.name}: power against size, with the schedules as they are", size=(8, 4.2))
    panel.plot(sizes[shown], 100 * powers[shown], color=colour(0))
    panel.plot(sizes[0], 100 * powers[0], "o", color=colour(1), label=f"this design: {powers[0]:.1%}")
    for level in (80, 90):
        panel.axhline(level, color="black", linestyle=":", linewidth=0.8)
    grows_in_part = len(set(problem.space.has_own_size)) > 1
    label = "subjects in all" + ", as the arms that state no size grow" * grows_in_part
    panel.set(xlabel=label, ylabel="power (%)", ylim=(0, 101))
    legend(panel, frameon=False, loc="lower right")
    return {"power": figure}
