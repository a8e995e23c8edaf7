"""Files as people save them, and mistakes as people make them."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import PUBLISHED, checked

from insh_mpi import InputError
from insh_mpi.inputs.columns import csv_text
from insh_mpi.inputs.points import read_columns
from insh_mpi.run.evaluation import read_design
from insh_mpi.run.stopping import parse_duration

ROWS = [[-1, 0.25, 1, 0.5], [0.125, -0.75, 0, 1]]
CLEAN = "x1,x2,x3,x4\n-1,0.25,1,0.5\n0.125,-0.75,0,1\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAME_DESIGN = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows title": ("Plan für x1 – März\n\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "Excel's hint": ("sep=;\n" + SEMICOLONS).encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "write.csv": b'"","x1","x2","x3","x4"\n"1",-1,0.25,1,0.5\n"2",0.125,-0.75,0,1\n',
    "write.table": b'"x1" "x2" "x3" "x4"\n"1" -1 0.25 1 0.5\n"2" 0.125 -0.75 0 1\n',
    "case, order and a note": b"X4,note,x3,X2,x1\n1,last,0,-0.75,1.25E-1\n.5,first,1,0.25,-1\n",
    "numpy.savetxt": f"# {CLEAN}# the end\n".encode(),
    "comments": f"# x1 and x2 come first\n{CLEAN}#checked\n".encode(),
    "typeset minus": CLEAN.replace("-", "−").encode(),
}


@pytest.mark.parametrize("form", SAME_DESIGN)
def test_design_csv_in_any_usual_form(form):
    Path("design.csv").write_bytes(SAME_DESIGN[form])
    assert read_design(checked("logistic-6"), "design.csv").tolist() == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "time\n0,5\n12\n",
        "Time (h)\n0.5\n12",
        'Sampling time list\n"time"\n"1" 0.5\n"2" 12\n',
        '"";"time"\n"1";0,5\n"2";12\n',
        'time\n"0,5"\n12',
    ],
)
def test_one_column(text):
    assert read_columns(text, "f.csv", ["time"], units={"time": "h"})["time"].tolist() == [0.5, 12]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header row"),
        ("0.5\n12\n", "no header row"),
        ("time\n", "no rows"),
        ("time\n1,500\n12\n", "line 2.*decimals or thousands"),
        ("time\n1,5\n2,7\n", "decimal comma or a row number"),
        ("time\n1.5\n2,25\n", "line 3.*decimals or thousands"),
        ("time,id\n0,5,7\n", "line 2 has 3 cells"),
        ("time\n0.5\nNA\n", "line 3, column time: 'NA' is not a number"),
        *((f"time\n{cell}\n1\n", "line 2.*is not a number") for cell in ("#N/A", "#DIV/0!", "#NAME?", "#WERT!")),
        ("time\n1:30\n", "'1:30' is not a number"),
        ("time\ninf\n", "is not a number"),
        ("time,id\n,1\n", "line 2, column time"),
        ("time,time\n1,2\n", "two columns"),
        ("time (min)\n30\n", "in 'min', but the study uses 'h'"),
    ],
)
def test_a_doubtful_csv_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=f"f.csv.*{message}"):
        read_columns(text, "f.csv", ["time"], units={"time": "h"})


def test_text_in_a_csv_stays_text():
    assert csv_text([["=1+1", "@x", -1.5, 'a,"b"']]) == '\'=1+1,\'@x,-1.5,"a,""b"""\n'


@pytest.fixture
def mine(cli):
    cli("init", "pk-15", "mine")
    return Path("mine/study.toml")


def quick_value(cli, study):
    arguments = ("--set", "utility.goal=d_optimal", "--samples", 16, "--repeats", 1, "--json")
    return json.loads(cli("evaluate", study, PUBLISHED / "pk-15.insh.csv", *arguments)[0])[0]["utility"]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace(" = ", "\xa0=\xa0").encode(),
        lambda text: (
            text.replace("[model]", "[Model]").replace("lognormal", "LogNormal").replace("points", "Points").encode()
        ),
    ],
)
@pytest.mark.usefixtures("values_only")
def test_study_and_model_files_in_any_usual_form(cli, mine, change):
    mine.write_bytes(change(mine.read_text()))
    model = mine.with_name("model.py")
    model.write_bytes(model.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert quick_value(cli, mine) == quick_value(cli, "pk-15")


MISTAKES = [
    ("study.toml", "min_gap", "min_gpa", ["design.factors.time.min_gpa", "Did you mean 'min_gap'"]),
    ("study.toml", "[design]\n", "[desing]\n", ["desing", "Did you mean 'design'"]),
    ("study.toml", "[design]\n", "[search]\nefort = 2\n[design]\n", ["search.efort", "Did you mean 'effort'"]),
    ("study.toml", '"normal"', '"gausian"', ["model.family", "Choose from"]),
    ("study.toml", "= 0.31622777", "= -0.3", ["model.additive_sd", "at least 0"]),
    ("study.toml", "= 0.31622777", "= 0,3", ["line 6", "with a point"]),
    ("study.toml", "= 0.31622777", "= nan", ["model.additive_sd", "finite"]),
    ("study.toml", '"normal"', "“normal”", ["line 5", "straight"]),
    ("study.toml", "20, log_sd", "20, variance", ["prior.volume.variance", "median and log_sd"]),
    ("study.toml", "median = 20", "mean = 20", ["prior.volume.mean", "median and log_sd"]),
    ("study.toml", "20, log_sd = ", "20, log_sd = -", ["prior.volume.log_sd", "above 0"]),
    ("study.toml", "volume =", "volumen =", ["model.mean", "'volume'", "Did you mean 'volumen'"]),
    ("study.toml", "points = 15", "points = 100", ["min_gap", "room for 97"]),
    ("study.toml", "points = 15", "points = 1e9", ["design.points", "at most 2,000"]),
    ("study.toml", "points = 15", "points = 1.5", ["design.points", "whole number"]),
    ("study.toml", "upper = 24", "upper = -1", ["design.factors.time.upper", "above lower"]),
    (
        "study.toml",
        "[design]\n",
        'correlations = [["ke", "ka", 0.9], ["ke", "volume", 0.9], ["ka", "volume", -0.9]]\n[design]\n',
        ["prior.correlations", "Weaken"],
    ),
    (
        "study.toml",
        "[design]\n",
        '[utility]\ninterest = ["kee"]\n[design]\n',
        ["utility.interest", "Did you mean 'ke'"],
    ),
    ("study.toml", "[design]\n", '[utility]\nestimator = "exact"\n[design]\n', ["utility.estimator", "Use auto"]),
    ("study.toml", "model.py:", "modle.py:", ["model.mean", "modle.py", "Check the path", "its own folder"]),
    ("study.toml", "[prior]\n", '[prior]\ndose = "5.3"\n', ["prior.dose", "without quotes"]),
    ("study.toml", ":concentration", ":concentraton", ["model.mean", "Did you mean 'concentration'"]),
    ("model.py", "import numpy", "import numpyy", ["model.mean", "ModuleNotFoundError", "line 3"]),
    ("model.py", "DOSE = 400", "DOSE = (", ["model.mean", "SyntaxError"]),
    (
        "model.py",
        "    return -DOSE",
        "    return time[:3]\n    return -DOSE",
        ["model.mean", "shape (3,)", "one row a draw"],
    ),
    ("model.py", "    return -DOSE", "    return (ke * time).T\n    return -DOSE", ["model.mean", "one row a draw"]),
    (
        "model.py",
        "    return -DOSE",
        "    return [k * time for k in ke.flat]\n    return -DOSE",
        ["model.mean", "np.array"],
    ),
    (
        "model.py",
        "    return -DOSE",
        "    return ke * time / (ke * time).max()\n    return -DOSE",
        ["model.mean", "axis=-1"],
    ),
    ("model.py", "    return -DOSE", "    -DOSE", ["model.mean", "returned 'None'"]),
    (
        "model.py",
        "    return -DOSE",
        "    return np.log(-ke * time)\n    return -DOSE",
        ["returned nan", "ke = ", "time = ["],
    ),
    (
        "model.py",
        "    difference =",
        "    assert (ke < 0.15).all()\n    difference =",
        ["AssertionError", "line 10", "ke = 0.1"],
    ),
    ("model.py", "    difference =", "    float(ke)\n    difference =", ["TypeError", "vectorized = false"]),
    ("model.py", "    difference =", "    ke *= 2\n    difference =", ["read-only"]),
]


@pytest.mark.parametrize(("file", "old", "new", "expected"), MISTAKES)
def test_a_mistake_is_named_with_its_remedy_before_any_file_is_made(cli, mine, file, old, new, expected):
    path = mine.with_name(file)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    out, err = cli("run", mine, status=2)
    assert all(part in err for part in ["study.toml", *expected]), err
    assert not out
    assert not list(Path().glob("*.nc"))


def test_a_probability_outside_0_and_1(cli):
    cli("init", "logistic-6", "mine")
    model = Path("mine/model.py")
    model.write_text(model.read_text().replace("return 1 /", "return 1.2 /"))
    assert "a probability must lie in [0, 1]" in cli("run", "mine", status=2)[1]


def test_a_size_past_the_memory(cli):
    sizes = ("--set", "design.points=2000", "--set", "utility.samples=10000000")
    assert (
        "are available under"
        in cli("run", "logistic-6", "--preset", "paper", "--set", "search.initial=2", *sizes, status=2)[1]
    )


@pytest.mark.parametrize(
    ("times", "message"), [([1, 1.1], "closer than min_gap"), ([1, 25], "time = 25 is not allowed")]
)
def test_a_design_that_breaks_the_constraints(cli, times, message):
    np.savetxt("bad.csv", times, header="time", comments="")
    assert message in cli("evaluate", "pk-15", "bad.csv", status=2)[1]


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "pk15"),
        ("run", "missing.toml"),
        ("run", "pk-15", "--seed", "-1"),
        ("run", "pk-15", "--set", "effort=2"),
        ("run", "pk-15", "--set", "design.points"),
        ("run", "pk-15", "--set", "design=3"),
        ("run", "pk-15", "--preset", "papr"),
        ("run", "pk-15", "--walltime", "soon"),
        ("run", "pk-15", "--out", "no/such/folder/run.nc"),
        ("run", "pk-15", "--out", "."),
        ("evaluate", "pk-15", "missing.csv"),
        ("evaluate", "pk-15", PUBLISHED / "pk-15.insh.csv", "--repeats", "0"),
        ("evaluate", "pk-15", PUBLISHED / "pk-15.insh.csv", "--samples", "0"),
        ("evaluate", "pk-15", PUBLISHED / "pk-15.insh.csv", "--estimator", "quadrature"),
        ("show", "missing.nc"),
        ("init", "pk-16", "mine"),
    ],
)
def test_bad_arguments(cli, arguments):
    assert "error" in cli(*arguments, status=2)[1]
    assert not list(Path().iterdir())


def test_init_leaves_existing_files_alone(cli, mine):
    mine.write_text("my work")
    cli("init", "death-2", "mine", status=2)
    assert mine.read_text() == "my work"


@pytest.mark.parametrize(
    ("text", "seconds"), [("2:00:00", 7200), ("1:30", 90), ("5", 300), ("1-02", 93600), ("1.5s", 1.5), ("2h", 7200)]
)
def test_durations_read_as_slurm_reads_them(text, seconds):
    assert parse_duration(text) == seconds
