"""Helpers that the tests share."""

import inspect
import json
import operator
import os
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import insh_mpi
from insh_mpi import Study

ROOT = Path(__file__).resolve().parents[1]
PUBLISHED = ROOT / "analysis" / "published"
OUTSIDE = Path(os.environ.get("INSH_OUTSIDE_FILES", ROOT / "outside"))
# tests/run.sh sets these to try another MPI library.
PYTHON = os.environ.get("INSH_TEST_PYTHON", sys.executable)
MPIRUN = os.environ.get("INSH_TEST_MPIRUN", str(Path(sys.executable).with_name("mpirun")))
TIMINGS = ("_seconds", "ranks")

# A search of a few hundred cheap, noisy scores.
SMALL_PAPER_RUN = (
    *("pk-15", "--preset", "paper", "--set", "utility.samples=200", "--set", "search.initial=30"),
    *("--set", "design.points=3", "--set", "model.additive_sd=1"),
    *("--set", "search.generations=4", "--set", "search.keep=[5,3]", "--set", "search.offspring=[2,3]"),
    *("--set", "search.final_samples=300", "--set", "search.final_repeats=3", "--set", "search.finalists=4"),
)


def design_file(study, source):
    if source != "ace":
        return PUBLISHED / f"{study}.{source}.csv"
    path = OUTSIDE / "designs" / f"{study}.ace.csv"
    if not path.exists():
        pytest.skip("acebayes' designs are not part of this project, and INSH_OUTSIDE_FILES does not lead to them")
    return path


def checked(study, **settings):
    # Imported here, so that tests/release loads no private module through this one.
    from insh_mpi.run.loading import build_study, read_recipe

    return build_study(read_recipe(study).changed(None, settings))


def check_parameters(name, written):
    """Those before * may be given by position. Those with = may be left out, and any number after it is the default."""
    signature = inspect.signature(operator.attrgetter(name)(insh_mpi))
    ahead, _, behind = written.partition("*")
    others = ["one", "two"] if behind.startswith("others") else []
    words = [*ahead.split(), *behind.removeprefix("others").split()]
    given = {word.partition("=")[0]: object() for word in words}
    values, count = list(given.values()), len(ahead.split())
    by_position = signature.bind(*values[:count], *others, **dict(list(given.items())[count:]))
    assert given.items() <= by_position.arguments.items()
    signature.bind(**given)
    signature.bind(**{word: None for word in words if "=" not in word})
    for key, _, default in (word.partition("=") for word in words):
        assert not default or signature.parameters[key].default == int(default)


def command(*arguments, ranks=1):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, PYTHON, "-m", "insh_mpi", *map(str, arguments)]


def insh(*arguments, ranks=1, status=0, env=None, timeout=200, **options):
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        **options,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def start(*arguments, ranks=1, env=None):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command(*arguments, ranks=ranks), text=True, env={**os.environ, **(env or {})}, **pipes)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def evaluations_in(path):
    if not path.exists():
        return 0
    with path.open("rb") as file:
        return int.from_bytes(file.read(8)[4:], "big")


def contents(path):
    """Every variable but the timings, as bytes, read by the netCDF library alone."""
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_mask(False)
        kept = {
            name: np.asarray(x[...]).tobytes() for name, x in dataset.variables.items() if not name.endswith(TIMINGS)
        }
        return kept | {"settings": json.loads(dataset.settings)}


def variables(path, *names):
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_mask(False)
        return [np.asarray(dataset[name][...]) for name in names]


def normal(mean, sd):
    return {"distribution": "normal", "mean": mean, "sd": sd}


def lognormal(median, log_sd):
    return {"distribution": "lognormal", "median": median, "log_sd": log_sd}


def uniform(lower, upper):
    return {"distribution": "uniform", "lower": lower, "upper": upper}


def one_factor(points, lower=-1, upper=1, **keys):
    return {"points": points, "factors": {"x": {"lower": lower, "upper": upper, **keys}}}


def quadratic(x, a, b, c):
    return a + b * x + c * x**2


QUADRATIC_SDS = np.array([1.0, 2.0, 0.5])


def linear_gaussian(noise=0.5, points=6, prior=None, **utility):
    """A study whose every goal has a closed form."""
    marginals = {name: normal(1, sd) for name, sd in zip("abc", QUADRATIC_SDS, strict=True)}
    return Study(
        model={"mean": quadratic, "family": "normal", "additive_sd": noise},
        prior=marginals | (prior or {}),
        design=one_factor(points),
        utility=utility,
    )


def posterior_covariance(x, noise, prior_covariance=None):
    rows = np.vander(np.ravel(x), 3, increasing=True)
    prior_covariance = np.diag(QUADRATIC_SDS**2) if prior_covariance is None else prior_covariance
    return np.linalg.inv(rows.T @ rows / noise**2 + np.linalg.inv(prior_covariance))


def linear_gain(x, noise, prior_covariance=None, kept=slice(None)):
    prior_covariance = np.diag(QUADRATIC_SDS**2) if prior_covariance is None else prior_covariance
    after = posterior_covariance(x, noise, prior_covariance)
    return 0.5 * np.log(np.linalg.det(prior_covariance[kept, kept]) / np.linalg.det(after[kept, kept]))
