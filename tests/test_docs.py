"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from insh_mpi.cli.arguments import _parser
from insh_mpi.history import schema
from insh_mpi.model.family_table import FAMILY_KEYS
from insh_mpi.search.settings import SEARCH_KEYS
from insh_mpi.study.utility_table import UTILITY_KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block that follows its file's name is saved under that name. Other sh and python blocks are run.
BLOCK = re.compile(r"(?:^`([\w.-]+)`[^\n]*:\n\n)?```(\w*)\n(.*?)```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [x for x in reversed(PAGES) if re.search("```(sh|python)\n", x.read_text())], ids=lambda x: x.name
)
@pytest.mark.costly(usually=2)
def test_examples_run(page):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    shutil.copytree(ROOT / "examples", "examples")
    for name, language, code in BLOCK.findall(page.read_text()):
        if name:
            Path(name).write_text(code)
        elif language in ("sh", "python"):
            subprocess.run([*(["bash", "-e"] if language == "sh" else ["python"]), "-c", code], check=True, env=env)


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
