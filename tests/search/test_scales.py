"""Detail is found, shown and kept apart at any scale."""

from pathlib import Path

import numpy as np
import pytest
from support import checked, normal

from insh_mpi import InputError, Study, evaluate, find_design
from insh_mpi.design.reading import design_from_values
from insh_mpi.report import window_figures, windows

# A factor's entry, and the way from its value to u. The response's slope in the parameter is u exp(-u² / 2).
SCALES = {
    "ten decades": ({"lower": 1e-12, "upper": 1e-2}, lambda x: np.maximum(np.log(x / 3e-10), 0)),
    "at the very start": ({"lower": 0, "upper": 1e5}, lambda x: x),
    "at the very end": ({"lower": -1e5, "upper": 0}, lambda x: -x),
    "a needle": ({"lower": 0, "upper": 1}, lambda x: np.maximum(x - 0.61803, 0) / 1e-5),
    "far from zero": ({"lower": 3e9, "upper": 3e9 + 0.01}, lambda x: (x - 3e9) * 300),
    "tiny": ({"lower": 0, "upper": 1e-14}, lambda x: x * 1e15),
}


def slope(u):
    return u * np.exp(-(u**2) / 2)


def study_at(scale, kind="mean"):
    factor, plain = SCALES[scale]
    design = {"points": 1, "factors": {"x": factor}}
    if kind == "utility":
        return Study(
            design=design, utility={"function": lambda x: float(np.log(1e-3 + plain(x[0]) / (1 + plain(x[0]) ** 2)))}
        )
    model = {"mean": lambda x, a: a * slope(plain(x)), "family": "normal", "additive_sd": 0.1}
    if kind == "simulator":
        model = {
            "simulate": lambda x, a, rng: rng.normal(a * slope(plain(x)), 0.1),
            "log_likelihood": lambda data, x, a: -50 * (data - a * slope(plain(x))) ** 2,
        }
    return Study(model=model, prior={"a": normal(0, 1)}, design=design)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.costly(usually=1)
def test_search_print_windows_and_axes(scale):
    result, plain = find_design(study_at(scale), out="run.nc"), SCALES[scale][1]
    assert result.converged
    printed = float(str(result).split("x: ")[1].split()[0])
    assert plain(printed) == pytest.approx(1, abs=0.01)
    found = windows("run.nc")
    lower, upper = sorted(plain(float(cell)) for cell in str(found).splitlines()[2].split()[2:])
    assert 0.82 < lower < 0.93  # the gain is 99% of the best at u = 0.865 and 1.142
    assert 1.07 < upper < 1.18
    panel = window_figures("run.nc", found)["windows"].axes[0]
    panel.figure.draw_without_rendering()
    pixels = panel.transData.transform([(x, 0) for x in (found.lower.item(), found.upper.item())])[:, 0]
    assert abs(pixels[1] - pixels[0]) > 3


@pytest.mark.parametrize("kind", ["simulator", "utility"])
@pytest.mark.parametrize("scale", ["ten decades", "at the very start", "far from zero"])
def test_without_derivatives(scale, kind):
    assert SCALES[scale][1](find_design(study_at(scale, kind)).design.item()) == pytest.approx(1, abs=0.08)


@pytest.mark.costly(usually=1)
@pytest.mark.parametrize("background", [0, 0.05])
@pytest.mark.usefixtures("values_only")
def test_a_needle_in_a_simulator_is_found_or_the_search_says_that_it_saw_nothing(background):
    factor, plain = SCALES["a needle"]
    model = {"simulate": lambda x, a, rng: rng.normal(a * (background + slope(plain(x))), 0.1)}
    design = {"points": 1, "factors": {"x": factor}}
    result = find_design(
        Study(model=model, prior={"a": normal(0, 1)}, design=design, utility={"samples": 1024}, search={"finalists": 2})
    )
    assert result.utility > 1.8 or (not result.converged and "narrow that range" in " ".join(result.notes))


@pytest.mark.parametrize(
    ("factor", "near", "far"),
    [
        ({"values": [0, 1e-10, 1e-9, 1e-3]}, 1.000001e-10, 2e-10),
        ({"values": [0, 1e-10, 1e-9, 1e-3]}, 0, 4e-11),
        ({"lower": 1e-10, "upper": 1e-3}, 0.99999e-10, 0),
        ({"lower": 3e9, "upper": 3e9 + 0.01, "step": 1e-4}, 3e9 + 3e-4, 3e9 + 3.5e-4),
    ],
)
def test_a_file_may_round_a_value_but_not_change_it(factor, near, far):
    model = {"mean": lambda x, a: a + 0 * x, "family": "normal", "additive_sd": 1}
    study = Study(model=model, prior={"a": normal(0, 1)}, design={"points": 1, "factors": {"x": factor}})
    assert design_from_values(checked(study).space, [near], "").item() == pytest.approx(near, rel=2e-5)
    Path("design.csv").write_text(f"x\n{far!r}\n")
    with pytest.raises(InputError, match="is not allowed"):
        evaluate(study, "design.csv")
