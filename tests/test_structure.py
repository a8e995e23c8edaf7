"""The package keeps its shape: imports run one way, and heavy ones stay where they belong."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import numpy as np
import pytest
from support import ROOT

from insh_mpi.run.costs import deal

LAYERS = [
    {"version", "defaults", "errors", "executor"},
    {"arrays", "folders"},
    {"seeds", "quasi_random"},
    {"inputs", "kernels"},
    {"design"},
    {"model"},
    {"goals"},
    {"history"},
    {"problem", "studies"},
    {"posterior"},
    {"estimators"},
    {"study"},
    {"search"},
    {"assess"},
    {"run"},
    {"report"},
    {"sizing"},
    {"live"},
    {"api", "cli"},
    {"__init__", "__main__"},
]
LAYER_OF = {name: level for level, names in enumerate(LAYERS) for name in names}
OWNERS = {
    "mpi4py": "run/world",
    "netCDF4": ("history/reader", "inputs/draw_arrays", "inputs/stored_arrays"),
    "matplotlib": "report",
    "numba": "kernels",
}
TREES = {path: ast.parse(path.read_text()) for path in (ROOT / "insh_mpi").rglob("*.py")}


def test_imports_run_one_way():
    for path, tree in TREES.items():
        parts = path.relative_to(ROOT / "insh_mpi").with_suffix("").parts
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                level = getattr(node, "level", 0)
                assert level or "/".join(parts).startswith(OWNERS.get(name, "")), path
                assert level != len(parts) or LAYER_OF[name] < LAYER_OF[parts[0]], (path, name)


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path, tree in TREES.items():
        found = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level)
        imports[path] = {
            path.parents[x.level - 1].joinpath(*(x.module or alias.name).split(".")).with_suffix(".py")
            for x in found
            for alias in x.names
        }
    assert len(list(TopologicalSorter(imports).static_order())) >= len(TREES)


def asks_for_a_kind(node):
    """Which goal it is, or whether subjects differ. An assertion only tells the type checker."""
    if isinstance(node, ast.Assert):
        return False
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "type", "hasattr"):
        return bool(re.search(r"(goal|population)$", ast.unparse(node.args[0])))
    if isinstance(node, ast.Compare) and re.search(r"(goal(\.name)?|\.population)$", ast.unparse(node.left)):
        return True
    return any(map(asks_for_a_kind, ast.iter_child_nodes(node)))


def test_few_files_ask_which_goal_or_population_they_have():
    asking = [path.name for path, tree in TREES.items() if asks_for_a_kind(tree)]
    assert "features.py" in asking
    assert len(asking) <= 5, asking


@pytest.mark.parametrize(
    ("module", "absent"),
    [("insh_mpi.report", "mpi4py"), ("insh_mpi.run.loop", "matplotlib"), ("insh_mpi.cli.main", "numpy")],
)
def test_imports_stay_lean(module, absent):
    subprocess.run([sys.executable, "-c", f"import sys, {module}; assert '{absent}' not in sys.modules"], check=True)


def test_benchmarks_find_the_parts_that_they_import_and_patch():
    folder = ROOT / "benchmarks"
    scripts = ", ".join(path.stem for path in folder.glob("*.py"))
    patching = "for patches, _ in ablation.PATHS.values():\n for patch in patches:\n  with patch: pass"
    subprocess.run([sys.executable, "-c", f"import {scripts}\n{patching}"], cwd=folder, check=True)


@pytest.mark.parametrize("seed", range(20))
def test_dealing_gives_every_task_to_one_rank_and_evens_the_load(seed):
    rng = np.random.default_rng(seed)
    costs, ranks = rng.lognormal(0, seed % 3, rng.integers(1, 300)), rng.integers(1, 70)
    shares = deal(costs, ranks)
    loads = [costs[share].sum() for share in shares]
    assert len(shares) == ranks
    assert sorted(np.concatenate(shares)) == list(range(len(costs)))
    assert max(loads) - min(loads) <= costs.max() + 1e-9
