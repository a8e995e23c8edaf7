"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, checked, lognormal

from insh_mpi import Study, evaluate, find_design
from insh_mpi.cli.arguments import _parser
from insh_mpi.history import schema
from insh_mpi.model.family_table import FAMILY_KEYS
from insh_mpi.search.settings import SEARCH_KEYS
from insh_mpi.study.utility_table import UTILITY_KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block that follows its file's name is saved under that name. Other sh, console and python blocks are run.
BLOCK = re.compile(r"(?:^`([\w.-]+)`[^\n]*:\n\n)?```(\w*)\n(.*?)```", re.DOTALL | re.MULTILINE)
INLINE = re.compile(r"`((?:insh|launch/local\.sh) (?:init [a-z]|report pk)[^`]*)`")
SMALL = {"search.effort": 0.1, "search.generations": 4, "search.finalists": 2, "utility.samples": 128}
SMALL_SEARCH = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
SMALL_BUDGET = {"run": SMALL_SEARCH, "size": SMALL_SEARCH, "rehearse": [*SMALL_SEARCH, "--experiments", "4"]}


def commands_in(language, code):
    """But for the tests' own."""
    lines = code.splitlines() if language == "sh" else re.findall(r"^\$ (.*)", code, re.MULTILINE)
    return [re.sub(r"^(launch/local\.sh|mpirun -n \d+ insh)", "insh", x) for x in lines if not x.startswith("tests/")]


@pytest.mark.parametrize(
    "page", [x for x in PAGES if re.search("```(sh|console|python)\n", x.read_text())], ids=lambda x: x.name
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("sketched_figures")
def test_examples_run(page, cli, monkeypatch, request):
    """With --thorough, each command is run just as it is written."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.syspath_prepend(Path.cwd())
    shutil.copytree(ROOT / "examples", "examples")
    is_thorough = request.config.getoption("--thorough")

    def run(command):
        words = shlex.split(command, comments=True)
        if is_thorough or ">" in words or not command.startswith(("insh", "python examples/")):
            subprocess.run(["bash", "-e", "-o", "pipefail", "-c", command], check=True)
        elif words[0] == "python":
            monkeypatch.setattr(sys, "argv", words[1:])
            runpy.run_path(words[1], run_name="__main__")
        else:
            cli(*words[1:], *SMALL_BUDGET.get(words[1], []))

    for name, language, code in BLOCK.findall(page.read_text()):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            Path("block.py").write_text(code)
            with pytest.MonkeyPatch.context() as patch:
                if not is_thorough and "assert" not in code:
                    patch.setattr("insh_mpi.api.find_design", partial(find_design, settings=SMALL))
                runpy.run_path("block.py", run_name="__main__")
        elif language in ("sh", "console"):
            for command in commands_in(language, code):
                run(command)
    for number, command in enumerate(INLINE.findall(page.read_text())):
        run(commands_in("sh", command)[0] + f" copy-{number}" * (command.count(" ") == 2))


def decay(time, ke, volume):
    return np.exp(-ke * time) / volume


def unknowns(*names):
    return {name: {"nominal": 0.1} for name in names}


NOISE = {"family": "normal", "additive_sd": 0.1}
DECAY = {
    "model": {"mean": decay, **NOISE},
    "prior": {"ke": lognormal(0.1, 0.2), "volume": lognormal(1, 0.2)},
    "design": {"points": 2, "factors": {"time": {"lower": 0, "upper": 24}}},
}
LOCAL = DECAY | {"prior": unknowns("ke", "volume"), "utility": {"goal": "d_optimal"}}
WELLS = {"design": {"points": 2, "candidates": "wells.csv"}}
# The rest of a study for each block of TOML that is only a part of one, by some words in that block.
COMPLETIONS = {
    "fit.csv": DECAY
    | {
        "model": {
            "mean": lambda time, ke, volume, beta, which, f: f * decay(time, ke, volume) + beta[0] * which,
            **NOISE,
        }
    },
    "typical_cl": LOCAL
    | {
        "model": {"mean": lambda time, cl, v: 100 * decay(time, cl / v, v), **NOISE},
        "prior": {},
        "design": DECAY["design"] | {"points": 4, "subjects": 20},
    },
    "a first cohort": LOCAL
    | {"model": {"mean": lambda time, dose, ke, volume: dose * decay(time, ke, volume), **NOISE}},
    "[covariates]": LOCAL
    | {"model": {"mean": lambda time, ke, volume, weight, age: decay(time, ke * age, volume * weight), **NOISE}},
    "Wald": LOCAL | {"model": {"mean": lambda time, beta: beta * time, **NOISE}, "prior": unknowns("beta")},
    "budget =": LOCAL | {"design": {"factors": DECAY["design"]["factors"]}},
    "W-17": DECAY | WELLS,
    "cov.npy": WELLS | {"model": {"mean": lambda time, source: source[0] + source[1] * time, **NOISE}},
    "runs.npz": WELLS,
    "correlation =": DECAY,
}
PARTS = [
    code
    for page in PAGES
    for name, language, code in BLOCK.findall(page.read_text())
    if language == "toml" and not name and page.name != "tutorial.md"
]


@pytest.mark.parametrize("code", PARTS, ids=lambda code: next((words for words in COMPLETIONS if words in code), "new"))
def test_parts_of_studies_work(code):
    rng = np.random.default_rng(0)
    Path("fit.csv").write_text("f\n" + "\n".join(map(str, rng.uniform(0.5, 1, 100))))
    Path("patients.csv").write_text("age\n0.8\n1.1\n1.3\n")
    Path("wells.csv").write_text("well,time\n" + "".join(f"W-{k},{k}\n" for k in range(10, 22)))
    np.save("cov.npy", np.eye(2))
    runs = rng.standard_normal((200, 12))
    np.savez("runs.npz", obs=runs, forecast=runs.sum(axis=1))
    (tables,) = (dict(rest) for words, rest in COMPLETIONS.items() if words in code)
    for name, table in tomllib.loads(code).items():
        tables[name] = tables.get(name, {}) | table
    study = Study(**tables)
    found = evaluate(study, checked(study).probes[0], samples=64, repeats=2)
    assert np.isfinite(found.utility)


def test_the_tutorial_shows_its_own_files():
    blocks = [code for _, _, code in BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text())]
    for name, first_words in {"study.toml": "[model]", "model.py": "def conc", "results.csv": "time,"}.items():
        (code,) = (code for code in blocks if code.startswith(first_words))
        assert code in (ROOT / "examples" / "theophylline" / name).read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or re.search(
            rf"^#+ {anchor.replace('-', '.')}\??$", path.read_text(), re.MULTILINE | re.IGNORECASE
        )


def test_every_key_flag_and_variable_is_documented():
    reference, history = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "history.md"))
    commands = _parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for action in command._actions for flag in action.option_strings} - {
        "-h",
        "--help",
    }
    assert not [flag for flag in flags if flag not in reference]
    assert not [key for key in (*SEARCH_KEYS, *UTILITY_KEYS, *FAMILY_KEYS) if f"`{key}`" not in reference]
    assert not [x.name for x in (*schema.RECORD, *schema.RESULT) if f"`{x.name}" not in history]
