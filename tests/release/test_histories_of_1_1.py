"""Histories that 1.1.0 wrote open, report and resume. Never regenerate the fixtures: they stand for users' files.

Their figures are pinned to the digit because they are read from the files, not computed.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from insh_mpi import evaluate, find_design, read_result

FIXTURES = Path(__file__).parents[1] / "fixtures"
CHEAP, COSTLY, POPULATION, DATA = (f"version-2-{name}.nc" for name in ("unfinished", "costly", "population", "data"))
FIELDS = ("study", "seed", "finished", "evaluations", "generations", "factors")
# The fields, the best times, and the utility with the sums of all scores and of all designs.
STORED = {
    # The default search, stopped four times by --walltime 0.
    CHEAP: (("cheap", 3, False, 81, 4, ("time",)), [0, 2.85685964, 3.35685964], [1.8156162, 113.113909, 1039.86243]),
    # With vectorized = false, stopped once. Its model logs each call in the file that MODEL_CALLS names.
    COSTLY: (("costly", 1, False, 36, 1, ("time",)), [3, 4], [0.691665943, 21.2918649, 225]),
    # With prior.data, of which one value is missing and one is below the limit.
    DATA: (("data", 1, True, 215, 15, ("time",)), [0, 3.7475506], [0.663824079, 96.3052949, 1857.40113]),
    # With [random], and two arms.
    POPULATION: (
        ("population", 1, True, 240, 12, ("arm", "subjects", "time", "dose")),
        [3.10207682, 3.60207682, 3.10207691, 3.60207691],
        [13.2004199, 3012.93734, 20478.1976],
    ),
}


@pytest.fixture(autouse=True)
def copies(tmp_path):
    for name in (*STORED, f"{COSTLY}.solves"):
        shutil.copy(FIXTURES / name, tmp_path)


def table(text):
    return list(csv.DictReader(text.splitlines()))


def is_unchanged(name):
    return Path(name).read_bytes() == (FIXTURES / name).read_bytes()


def study_file(name):
    """The files from which the run was started."""
    history = xarray.load_dataset(name)
    path = f"{history.study}.toml"
    for file, text in {path: history.study_text, **json.loads(history.study_files)}.items():
        Path(file).write_text(text)
    return path


def check_resumed(name):
    before, after, result = xarray.load_dataset(FIXTURES / name), xarray.load_dataset(name), read_result(name)
    count = before.sizes["evaluation"]
    assert result.finished and result.evaluations > count
    for key, stored in before.data_vars.items():
        if "evaluation" in stored.dims:
            np.testing.assert_array_equal(after[key][:count], stored, err_msg=key)
    assert result.rse_percent["rate"] > 0
    return result


@pytest.mark.parametrize("name", STORED)
def test_opens(cli, name):
    fields, times, figures = STORED[name]
    result, history = read_result(name), xarray.load_dataset(name)
    assert (history.format_version, json.loads(history.versions)["insh-mpi"]) == (2, "1.1.0")
    assert tuple(getattr(result, field) for field in FIELDS) == fields
    assert result["time"] == pytest.approx(times)
    assert [result.utility, history.utility.sum().item(), history.design.sum().item()] == pytest.approx(figures)
    assert result.study in cli("show", name)[0]
    shown = json.loads(cli("show", name, "--json")[0])
    assert (shown["design"], shown["utility"]) == (result.design.tolist(), result.utility)
    assert [float(row["time"]) for row in table(cli("show", name, "--csv")[0])] == pytest.approx(times)
    assert is_unchanged(name)


def test_arms_errors_and_notes_are_kept():
    population, data = read_result(POPULATION), read_result(DATA)
    assert (population["arm"].tolist(), population["subjects"].tolist()) == ([1, 1, 2, 2], [4, 4, 8, 8])
    assert (population.layout_columns, population.digits, population.even_points) == (2, (5, 5, 4, 6), 4.9)
    assert population.rse_percent == pytest.approx({"typical": 7.73456947, "spread": 23.4459496})
    assert population.shrinkage_percent == pytest.approx({"rate": 12.9384252})
    assert "first_order" in population.notes[0]
    assert data.means == pytest.approx({"start": 9.53001523, "rate": 0.27365052})


@pytest.mark.parametrize(("name", "estimator"), [(DATA, None), (POPULATION, "first_order")])
@pytest.mark.costly(usually=1)
def test_a_finished_study_is_rebuilt_and_its_run_only_read(name, estimator):
    stored = read_result(name).utility
    assert evaluate(name, name, estimator=estimator, repeats=2).utility == pytest.approx(stored, abs=0.04)
    with pytest.warns(UserWarning):
        assert find_design(study_file(name), out=name).utility == stored
    assert is_unchanged(name)


@pytest.mark.parametrize("name", STORED)
@pytest.mark.costly(usually=1)
@pytest.mark.usefixtures("sketched_figures")
def test_gives_a_report(cli, name):
    assert "data:image/png" in Path(cli("report", name, "--out", "report")[0].strip()).read_text()
    design, windows = (table(Path(f"report/{part}.csv").read_text()) for part in ("design", "windows"))
    for rows in (design, windows):
        assert [float(row["time"]) for row in rows] == pytest.approx(STORED[name][1])
    assert is_unchanged(name)


@pytest.mark.parametrize("source", [str, study_file], ids=["history", "study file"])
@pytest.mark.costly(usually=1)
def test_resumes(cli, source):
    cli("run", source(CHEAP), "--seed", 3, "--out", CHEAP)
    assert check_resumed(CHEAP).utility == pytest.approx(1.82, abs=0.05)


@pytest.mark.parametrize(("source", "has_solves"), [(str, False), (study_file, True), (str, True)])
@pytest.mark.costly(usually=1)
def test_resumes_without_repeating_stored_solves(monkeypatch, source, has_solves):
    """The case without the file shows that the log would reveal repeats."""
    if not has_solves:
        Path(f"{COSTLY}.solves").unlink()
    monkeypatch.setenv("MODEL_CALLS", "calls")
    find_design(source(COSTLY), out=COSTLY)
    assert check_resumed(COSTLY).utility == pytest.approx(0.69, abs=0.03)
    earlier = set((FIXTURES / "version-2-costly.calls").read_text().splitlines())
    calls = Path("calls").read_text().splitlines()
    repeated = sum(call in earlier for call in calls)
    if has_solves:
        assert repeated <= 1  # to see that the model has not changed
        assert len(calls) < len(earlier)  # nor was the stand-in built again from other solves
    else:
        assert repeated > len(earlier) / 2
