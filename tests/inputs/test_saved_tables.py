"""No row of a user's table is dropped, misread or counted twice in silence, and we read back what we write."""

import csv
import io
import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import checked, insh, normal, one_factor

from insh_mpi import InputError, Study, evaluate, find_size
from insh_mpi.design.reading import design_from_csv, read_space
from insh_mpi.inputs.columns import csv_text
from insh_mpi.inputs.points import read_columns
from insh_mpi.inputs.sources import Sources
from insh_mpi.inputs.table import Table
from insh_mpi.model import earlier_data
from insh_mpi.posterior import misfit
from insh_mpi.posterior.linearise import Stencil
from insh_mpi.report import Windows, window_search
from insh_mpi.run.evaluation import read_design
from insh_mpi.run.memory import Room

NAMES = ["x", "X", "point", "lower", "upper", "x_lower", "n", "id", "AMT", "_dose", "é", "時間", "e1"]
LABELS = [
    *NAMES,
    "#1",
    "# 2",
    "#",
    "#N/A",
    "=a",
    "'=a",
    "'a",
    "-",
    "+ve",
    "@",
    "a,b",
    "1,5",
    ",",
    ";",
    "|",
    '"',
    '5" pot',
    '"a"',
    "NA",
    "10 mg",
    "a;b;c",
    "1",
]


def space_of(**design):
    return read_space(Table(design, "study", "design"), Sources(None))


def awkward_space(rng):
    factors = {}
    for name in rng.choice(NAMES, rng.integers(1, 4), replace=False).tolist():
        labels = list(dict.fromkeys([*rng.choice([*LABELS, name], 4).tolist(), "plain"]))
        factors[name] = {"values": labels} if rng.random() < 0.6 else {"lower": -2000, "upper": 2000}
    layout = [{}, {}, {"arms": 2, "subjects": [3, 1200]}, {"points": {"#pk": 2, "=a,b": 1}}][rng.integers(4)]
    return space_of(**{"points": 4, "factors": factors, **layout})


@pytest.mark.parametrize("seed", range(5))
def test_designs_and_windows_are_read_back_whole(seed, monkeypatch):
    monkeypatch.setattr(window_search, "_scored", lambda session, aim, bounds, *_: bounds)
    monkeypatch.setattr(window_search, "uniform_schedules", lambda space, lower, *_: lower[None])
    rng = np.random.default_rng(seed)
    for _ in range(40):
        space = awkward_space(rng)
        design = space.random(1, rng)[0]
        columns = [
            x.tolist() if name not in space.labels else [space.labels[name][int(k)] for k in x]
            for name, x in zip(space.names, design.T, strict=True)
        ]
        text = csv_text([space.names, *zip(*columns, strict=True)])
        assert len(list(csv.reader(io.StringIO(text)))) == len(design) + 1
        assert design_from_csv(space, text, "f").tolist() == design.tolist(), text

        is_range = space.has_window * 1.0
        lower, upper = np.maximum(design - is_range, space.lower), np.minimum(design + is_range, space.upper)
        found = Windows(
            design, lower, upper, tuple(space.names), (), (), "", 1, design, design, space.labels, space.layout_columns
        )
        Path("windows.csv").write_text(found.csv())
        session = SimpleNamespace(problem=SimpleNamespace(space=space), design=design, at_effort=int, rng=int)
        assert np.array_equal(window_search._given(session, Path("windows.csv")), (lower, upper)), found.csv()
        assert design_from_csv(space, found.csv(), "f").tolist() == design.tolist()


def xs(text):
    return read_columns(text, "f.csv", ["x", "lot"], units={}, labels={"lot": ["#7", "old"]})["x"].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "lot,x\n#7,1\nold,2\n#old,9\n# checked, twice\n#7,3\n",
        "tube,lot,x\n#1,old,1\n#2,old,2\nspare,#7,3\n# B,old,9\n",
        "x,lot\n1,old\n#9,old\n2,old\nx,lot\n3,old\n",
        "```csv\nx,lot\n\uff11\uff0e\uff10,\uff4f\uff4c\uff44\n2,old\n3,old\n```\n",
        "#,x,lot\n#1,1,old\n#2,2,old\n#3,3,old\n",
        'x,lot,note\n1,old,"late,\n\n# by 5, or 6"\n2,old,"a ""b""\nc"\n3,old,\n',
        '"a\nnote";x;lot\n"one\ntwo";1;old\n;2;old\n"3\n4";3;old\n',
        'x,lot,note\n1,old,fasted\n2,old,"\n3,old,"\n',
        "Version,2\nx,lot,tube\n1,old,4,\n2.0,old,5,\n3,old,6,\n",
    ],
)
def test_every_row_is_read(text):
    assert xs(text) == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x\n1\n2\n\nx,lot\n3,old\n", "line 2 looks like a row"),
        ("1,old\nx,lot\n3,old\n", "line 1 looks like a row"),
        ("x,lot\n1,old\nlot,x\nold,2\n", "line 3 is a second header"),
        ("tube,lot,x\n1,old,1\n#2,old,2\n", "line 3.*a row or a comment"),
        ("lot,x\nold,1\n#8,2\n", "line 3.*not one of its categories"),
        ("lot,x,note\nold,2,5,\n", "line 2.*'2,5' could be one number"),
        ("tube,lot,x\nA,old,1\nB,old,2\nTotal,old,3\n", "line 4 starts with 'Total'"),
        ("lot,x,\nold,2,5\n", "line 2.*'2,5' could be one number"),
        ('x,lot,note\n1,old,"a\n2,old,b\n3,old,c"\n', "lines 2 to 4 could be several rows"),
        ('x,lot,note\n1,old,"a\nb"\noops,old,\n', "line 4, column x"),
    ],
)
def test_a_line_that_could_be_lost_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        xs(text)


ARMS = {"points": 2, "arms": 2, "subjects": 5, "factors": {"x": {"lower": 0, "upper": 9}}}


@pytest.mark.parametrize(
    "names", [("5 mg", "50 mg"), ("1A", "1B"), ("1", "1b"), ("#1", "#2"), ("<65", "≥65"), ("a", "A")]
)
def test_an_arm_may_have_any_name(names):
    space = space_of(**ARMS)
    table = {"arm": np.repeat(names, 2), "subjects": [3, 3, 8, 8], "x": [1, 2, 3, 4]}
    Path("d.csv").write_text(
        "arm,subjects,x\n" + "".join(f"{a},{n},{x}\n" for a, n, x in zip(*table.values(), strict=True))
    )
    for given in ("d.csv", table):
        assert read_design(SimpleNamespace(space=space), given).tolist() == [[1, 3, 1], [1, 3, 2], [2, 8, 3], [2, 8, 4]]


@pytest.mark.parametrize(
    ("arms", "name", "cells", "is_refused"),
    [
        *(
            (2, name, [7, 7, 9, 9], True)
            for name in ("n", "N", "n_subjects", "subject", "No. of subjects", "group size")
        ),
        (2, "n", [1, 1, 1, 1], True),
        (2, "n", [5, 5, 5, 5], False),
        (2, "n", [1, 2, 3, 4], False),
        (1, "ID", [1, 1, 2, 2], True),
        (1, "ID", [11, 12, 13, 14], False),
        (2, "ID", [1, 1, 2, 2], False),
        (1, "EVID", [1, 0, 0, 0], True),
        (1, "amt", [70, ".", ".", "."], True),
        (1, "amt", [70, 70, 70, 70], False),
    ],
)
def test_a_column_that_changes_the_meaning_is_not_passed_over(arms, name, cells, is_refused):
    problem = SimpleNamespace(space=space_of(**ARMS | {"arms": arms}))
    table = {name: cells, "x": [1, 2, 3, 4]} | ({"arm": [1, 1, 2, 2]} if arms > 1 else {})
    Path("d.csv").write_text(csv_text([table, *zip(*table.values(), strict=True)]))
    for given in ("d.csv", table):
        if is_refused:
            with pytest.raises(InputError, match=f"(?i){name}"):
                read_design(problem, given)
        else:
            assert read_design(problem, given)[:, 1:].tolist() == [[5, x] for x in table["x"]]


def line(x, a, b):
    return a + b * x


def with_data(data, **model):
    model = {"mean": line, "family": "normal", "additive_sd": 0.5, **model}
    return Study(model=model, prior={"a": normal(1, 1), "b": normal(0, 2), "data": data}, design=one_factor(2))


ROWS = "0,1.25\n1,2.5\n"


@pytest.mark.parametrize("other", ["./a.csv", "sub/../a.csv", "soft.csv", "hard.csv", "h*.csv"])
def test_one_file_under_two_names_is_refused(other):
    Path("a.csv").write_text(f"x,response\n{ROWS}")
    Path("sub").mkdir()
    Path("soft.csv").symlink_to("a.csv")
    os.link("a.csv", "hard.csv")
    with pytest.raises(InputError, match="are one file"):
        with_data(["a.csv", other])


@pytest.mark.parametrize(
    ("files", "note"),
    [
        ([ROWS, f"0.5,2\n{ROWS}"], "Every row of"),
        ([f"{ROWS}x,response\n{ROWS}"], "from line 5 on"),
        ([f"{ROWS}#1,7\n"], "left out: line 4"),
        ([f"{ROWS}1,-999\n"], "-999 in line 4"),
        ([f"{ROWS}1,-888\n"], "-888 in line 4"),
        ([f"{ROWS}1,-0.1\n", "0,1.25\n1,2.25\n"], ""),
    ],
)
def test_earlier_rows_that_may_not_count_as_meant_get_a_note(files, note):
    for number, rows in enumerate(files):
        Path(f"day-{number}.csv").write_text(f"x,response\n{rows}")
    notes = checked(with_data("day-*.csv", lower_limit=0.1)).earlier.notes()
    assert [note in text for text in notes] == [True] * bool(note)


def test_a_dose_row_is_no_observation():
    Path("nm.csv").write_text("x,MDV,response\n0,1,0\n1,0,2.5\n")
    with pytest.raises(InputError, match="line 2 has MDV = 1"):
        with_data("nm.csv")
    Path("nm.csv").write_text("x,MDV,response\n0,1,.\n1,0,2.5\n")
    assert checked(with_data("nm.csv")).earlier.count == 1


def test_many_observations_in_small_blocks_give_the_closed_form(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 300)
    y = line(x, 1.5, -1) + 0.5 * rng.standard_normal(len(x))
    for module in (earlier_data, misfit):
        monkeypatch.setattr(module, "BLOCK_VALUES", 2**14)
    monkeypatch.setattr(earlier_data, "_MANY_OBSERVATIONS", 100)
    study = with_data({"x": x, "response": y})
    problem = checked(study)
    rows = np.column_stack([np.ones_like(x), 2 * x]) / 0.5  # for the standard normal numbers behind a and b
    stencil = Stencil(problem.prior, np.zeros((40, 2)))
    _, roots, residuals = problem.earlier.linearised(stencil.draws, 40, stencil.step)
    assert roots.shape == (40, 2, 3)
    assert roots[-1] @ roots[-1].T == pytest.approx(rows.T @ rows)
    assert roots[-1] @ residuals[-1] == pytest.approx(rows.T @ (y - 1) / 0.5)
    found = evaluate(study, [-1, 1], repeats=2, samples=200)
    covariance = np.linalg.inv(rows.T @ rows + np.eye(2))
    means = np.array([1, 0]) + np.array([1, 2]) * (covariance @ rows.T @ (y - 1) / 0.5)
    assert list(found.means.values()) == pytest.approx(means, abs=0.005)
    assert list(found.sd_before.values()) == pytest.approx(np.diag(covariance) ** 0.5 * [1, 2], rel=0.08)
    assert not found.warnings


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"points": range(2, 10**30)}, "past the limit"),
        ({"points": range(10**9, 0, -1)}, "past the limit"),
        ({"subjects": range(1, 1_000_002)}, "is 1,000,001, past the limit"),
    ],
)
def test_a_range_past_a_limit_is_never_written_out(sizes, message):
    study = with_data({"x": [0], "response": [1]})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            find_size(study, **sizes)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_first_designs_past_the_memory_are_not_drawn(cli, monkeypatch):
    monkeypatch.setattr("insh_mpi.run.dispatcher.room_left", lambda _: Room(1e8, "a limit"))
    sizes = ("--set", "search.initial=1000000", "--preset", "paper")
    assert "search.initial is 1,000,000, and so many designs" in cli("run", "logistic-6", *sizes, status=2)[1]


def test_a_design_past_the_limit_is_not_taken_apart():
    problem = SimpleNamespace(space=space_of(**one_factor(1)))
    Path("d.csv").write_text("x\n" + "0.5\n" * 10**6)
    for given in ("d.csv", range(10**12)):
        with pytest.raises(InputError, match=r"Give 1 to 2,?000"):
            read_design(problem, given)


def test_a_model_with_numbas_cache_works_every_time():
    compiled = "import numba\n@numba.njit(cache=True)\ndef {}(x): return {} * x\n"
    Path("helper.py").write_text(compiled.format("inner", 2))
    Path("model.py").write_text(
        compiled.format("outer", 3) + "import helper\ndef mean(x, a): return a * outer(helper.inner(x + 0))\n"
    )
    Path("study.toml").write_text(
        'model = { mean = "model.py:mean", family = "normal", additive_sd = 1 }\nprior = { a = { nominal = 1 } }\n'
        'design = { points = 1, factors = { x = { values = [0.5, 1] } } }\nutility = { goal = "d_optimal" }\n'
    )

    def value(study):
        return json.loads(insh("evaluate", study, "run.nc", "--json").stdout)[0]["utility"]

    insh("run", "study.toml", "--method", "grid", "--out", "run.nc")
    assert value("study.toml") == pytest.approx(np.log(6**2))
    Path("helper.py").write_text(compiled.format("inner", 5))
    assert value("run.nc") == pytest.approx(np.log(6**2))
    assert value("study.toml") == pytest.approx(np.log(15**2))
    subprocess.run([sys.executable, "-c", "import model, numpy; assert model.mean(numpy.ones(1), 1) == 15"], check=True)


def test_a_models_module_has_the_same_name_each_time_and_its_own():
    Path("model.py").write_text("def mean(x): return x\n")
    table = Table({"mean": "model.py:mean"}, "study")
    sources = [Sources(Path()), Sources(Path()), Sources(None, {"model.py": "def mean(x): return -x\n"})]
    first, second, other = (source.function(table, "mean").__module__ for source in sources)
    assert first == second != other
