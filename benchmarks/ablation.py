"""What each special path of the default search is worth: true utility and processor time without it, on one core."""

import argparse
import inspect
import os
import textwrap
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from common import hardware, print_header, print_row  # isort: skip

import numpy as np
import population_studies
import small_studies
from cases import CASES

import insh_mpi
from insh_mpi.assess import verdict
from insh_mpi.estimators.fisher import Fisher
from insh_mpi.model import mean_model
from insh_mpi.search import adaptive, boundary, confirming, evolution, moves, opening, refine, restarts, ridges, sizes


class Trial(NamedTuple):
    study: object
    settings: dict | None = None
    seeds: int = 2
    truth: Callable | None = None  # of a design, where it is known


class Run(NamedTuple):
    utility: float
    seconds: float
    converged: bool
    trace: tuple  # the design, the count of scores and the stated utility


def bowl(design):
    return 5 - ((design - np.linspace(-0.9, 0.9, 8).reshape(4, 2)) ** 2).sum()


def noisy_bowl(design, rng):
    """Noise that no two designs share, whatever the seed."""
    return bowl(design) + np.random.default_rng([rng.integers(2**32), abs(hash(tuple(design.flat)))]).normal(0, 0.05)


def pk_without_gradients(design):
    """The PK study's log determinant at the prior median, as a user's own utility."""
    time, logs = design[:, 0], np.log([0.1, 1, 20]) + np.vstack([np.zeros(3), 1e-6 * np.eye(3)])
    ke, ka, volume = np.exp(logs).T[..., None]
    means = 400 * ka / (volume * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))
    roots = (means[1:] - means[0]) / 1e-6 / np.sqrt(0.1 + 0.01 * means[0] ** 2)
    return 0.5 * np.linalg.slogdet(np.eye(3) + 0.05 * roots @ roots.T)[1]


def early_peak(design):
    return float(np.log(1e-3 + design / (1 + design**2)).sum())


def distance_from_the_best(design):
    return bowl(design) - 5


def four_doses(time, start, rate):
    return sum((time >= given) * start * np.exp(-rate * np.maximum(time - given, 0)) for given in (0, 2, 4, 6))


def compartments(time, a, b, c):
    return c * (np.exp(-a * time) - np.exp(-b * time))


def area(a, b, c):
    return c / a - c / b


def own_utility(function, points, seeds, truth=None, **factors):
    study = insh_mpi.Study(design={"points": points, "factors": factors}, utility={"function": function})
    return Trial(study, seeds=seeds, truth=truth or function)


def of_tables(tables, **options):
    return Trial(insh_mpi.Study(**tables), **options)


def quadratic(u, v, w, b):
    return sum(x * term for x, term in zip(b, (1, u, v, w, u * u, v * v, w * w, u * v, u * w, v * w), strict=True))


def surface(goal, factor, **design):
    model = {"mean": quadratic, "family": "normal", "additive_sd": 1}
    design |= {"factors": dict.fromkeys("uvw", factor)}
    return of_tables(
        {"model": model, "prior": {"b": {"nominal": [1] * 10}}, "design": design, "utility": {"goal": goal}}
    )


def product(design):
    return float(np.log(1e-9 + design).sum())


def scattered_worth(design):
    return float(np.sin(design**2).sum())


SQUARE = {"lower": -1, "upper": 1}
BUDGET = {"points": 8, "factors": {"x": {"lower": 0, "upper": 1}}, "feasible": lambda x: x @ np.arange(8, 0, -1) <= 9}
DOSED = small_studies.DECAY | {"mean": four_doses}
AREA = {
    "model": {"mean": compartments, "family": "normal", "additive_sd": 1},
    "prior": population_studies.nominal(a=0.05884, b=4.298, c=21.8),
    "design": {"points": 1, "arms": 2, "total_subjects": 2000, "factors": {"time": {"lower": 0, "upper": 48}}},
    "utility": {"goal": "a_optimal", "quantity": area},
}
STUDIES = {
    "pk-15": Trial("pk-15", seeds=4),
    **{name: Trial(name) for name in ("logistic-10", "logistic-24", "logistic-48")},
    **{name: Trial(CASES / name) for name in ("discounting", "baskets", "two-sources")},
    "logistic-10, D-optimal": Trial("logistic-10", {"utility.goal": "d_optimal"}),
    "noisy bowl": own_utility(noisy_bowl, points=4, seeds=8, truth=bowl, u=SQUARE, v=SQUARE),
    "bowl at zero": own_utility(distance_from_the_best, points=4, seeds=2, u=SQUARE, v=SQUARE),
    "30 PK times": own_utility(
        pk_without_gradients, points=30, seeds=4, time={"lower": 0, "upper": 24, "min_gap": 0.25}
    ),
    "early peak": own_utility(early_peak, points=2, seeds=8, time={"lower": 0, "upper": 1e5}),
    "area under a curve": of_tables(AREA),
    "four doses": of_tables(small_studies.tables(DOSED, design=small_studies.times(4), search={}), seeds=3),
    "ball": surface("d_optimal", SQUARE, points=13, feasible=lambda u, v, w: u * u + v * v + w * w <= 1),
    "cube": surface("a_optimal", SQUARE | {"step": 0.2}, points=14),
    "budget": Trial(insh_mpi.Study(design=BUDGET, utility={"function": product}), truth=product),
    "sites": own_utility(scattered_worth, points=10, seeds=2, site={"lower": 0, "upper": 499, "step": 1, "min_gap": 1}),
    "random blocks": of_tables(population_studies.hierarchical_logistic(12)),
}


def edited(function, old, new):
    """A patch that changes one phrase of a function, for a path that no constant turns off."""
    source = textwrap.dedent(inspect.getsource(function))
    if source.count(old) != 1:
        raise ValueError(f"{function.__qualname__} no longer says {old!r} once")
    made = {}
    exec(source.replace(old, new), function.__globals__, made)
    return Swap(function, made[function.__name__].__code__)


class Swap:
    """Another body for a function, under every name by which it was imported."""

    def __init__(self, function, code):
        self._function = function
        self._code = code

    def __enter__(self):
        self._function.__code__, self._code = self._code, self._function.__code__

    def __exit__(self, *_):
        self.__enter__()


def without(*dropped):
    tables = (moves.LOCAL, moves.STRUCTURAL, moves.UNSCANNED)
    return [patch.dict(table, {move: 0.0}) for table in tables for move in dropped if move in table]


def constant(module, name, value):
    return [patch.object(module, name, value)]


def phrase(function, old, new):
    return [edited(function, old, new)]


CHEAP = ("explore cheaply", True)
NO_PLAIN = sizes.STAGES[CHEAP]._replace(plain=sizes.Count(0))
NO_GRADIENTS = ("noisy bowl", "30 PK times")
# By name: the patches that leave a path out, and studies that take it.
PATHS = {
    "giving-up": (phrase(confirming._refined_afresh, "not is_dear or", "True or"), ["two-sources"]),
    "wider-screen": (
        phrase(confirming._exchanged_on_more_draws, "evolution.generations_left < 2", "True"),
        ["two-sources"],
    ),
    "late-restarts": (constant(sizes, "DEAR_SCREEN", np.inf), ["two-sources"]),
    "resizing": (phrase(opening._resized, "not is_larger or", "True or"), ["logistic-24", "logistic-48"]),
    "answer-exchanges": (phrase(opening.open_search, 'problem.request.estimator == "auto"', "False"), ["logistic-10"]),
    "sharp-ridges": (
        constant(refine, "_SHARP", np.inf) + constant(refine, "_CLEARLY_LOST", np.inf),
        ["discounting"],
    ),
    "trial-stride": (constant(refine, "_SHARP", np.inf), ["discounting"]),
    "persisting": (phrase(confirming._next_stage, "evidence.starts_disagree or evidence.noise", "False"), ["baskets"]),
    "halved-steps": (constant(sizes, "NEAR_EXACT", -1), ["pk-15"]),
    "halved-survivors": (phrase(confirming._next_stage, "stage.survivors // 2", "None"), ["two-sources"]),
    "recalibration": (phrase(opening._evolved, "< before / 2", "< 0"), ["bowl at zero"]),
    "single-moves": (constant(sizes, "SINGLE_MOVE_ROUNDS", 0), ["noisy bowl"]),
    "first-look": (phrase(evolution.Evolution.single_moves, "> 2 * _SHORTLIST", "< 0"), ["pk-15", "logistic-24"]),
    "retests": (phrase(restarts.Search.holds_up, "not self.evidence.is_noisy", "True"), ["logistic-24"]),
    "racing": (constant(verdict, "_ENOUGH_TO_RACE", np.inf), ["pk-15", "two-sources"]),
    "softened-ridges": (constant(Fisher, "softened", lambda _: ()), ["area under a curve"]),
    "jumps": (constant(mean_model, "find_jumps", lambda *_: np.empty((0, 2))), ["four doses"]),
    "rescale": (without(moves.rescale), ["early peak"]),
    "slide": (without(moves.slide), ["early peak"]),
    "shrunk-starts": (phrase(moves.scattered, "not warp.scanned", "False"), ["early peak"]),
    "large-patience": (constant(sizes, "LARGE_PATIENCE", 2), ["logistic-24"]),
    "large-offspring": (constant(sizes, "LARGE_OFFSPRING_SHARE", 1), ["logistic-24"]),
    "never-confirming": (
        phrase(confirming._challenge_screen, "stage.refined and not", "False and"),
        ["random blocks"],
    ),
    "rough-exchanges": (phrase(refine.refine, "fisher and fisher.rough(rng)", "fisher"), ["pk-15"]),
    "kept-pilots": (phrase(verdict.judge, "outcome.pilots or ", ""), ["pk-15", "two-sources"]),
    "blend": (without(moves.blend), ["noisy bowl"]),
    **{move.__name__: (without(move), NO_GRADIENTS) for move in (moves.shift_cluster, *moves.STRUCTURAL)},
    "gradients": (constant(refine, "has_gradient", lambda *_: False), ["logistic-10, D-optimal"]),
    "niches": (constant(evolution, "_NICHE", 0.0), NO_GRADIENTS),
    "boundary-steps": (constant(boundary.Boundary, "serves", lambda _: False), ["ball"]),
    "boundary-candidates": (phrase(boundary.within_rule, "not len(inside) or", "True or"), ["ball"]),
    "trades": (constant(evolution, "_TRADED", 0), ["budget"]),
    "quick-starts": (constant(adaptive, "has_quick_starts", lambda *_: False), ["cube"]),
    "every-level": (phrase(adaptive._move_single_points, "if tries_every_level", "if False"), ["sites"]),
    "ridges": (constant(ridges, "_MOST_COORDINATES", 0), ["baskets"]),
    "plain-offspring": ([patch.dict(sizes.STAGES, {CHEAP: NO_PLAIN})], ["pk-15"]),
}


def search(name, path, seed):
    trial = STUDIES[name]
    with ExitStack() as stack:
        for change in PATHS[path][0] if path else ():
            stack.enter_context(change)
        started = time.process_time()
        result = insh_mpi.find_design(trial.study, settings=trial.settings, seed=seed)
        return result, time.process_time() - started


def true_utility(trial, result, seed):
    if trial.truth:
        return trial.truth(result.design)
    if not result.standard_error:
        return result.utility
    return insh_mpi.evaluate(trial.study, result, settings=trial.settings, seed=1000 + seed, repeats=4).utility


@cache
def run(name, path, seed):
    result, seconds = search(name, path, seed)
    trace = (result.design.tobytes(), result.evaluations, result.utility)
    return Run(true_utility(STUDIES[name], result, seed), seconds, result.converged, trace)


@cache
def warm_up(name):
    """A first search also loads kernels."""
    trial = STUDIES[name]
    insh_mpi.find_design(trial.study, settings=(trial.settings or {}) | {"search.effort": 0.1})


def compare(path, name, seeds):
    warm_up(name)
    pairs = [(run(name, None, seed), run(name, path, seed)) for seed in range(1, seeds + 1)]
    whole, cut = (Run(*zip(*runs, strict=True)) for runs in zip(*pairs, strict=True))
    changes = np.subtract(cut.utility, whole.utility)
    error = f" ± {changes.std(ddof=1) / seeds**0.5:.4f}" if seeds > 1 else ""
    change = "same result" if cut.trace == whole.trace else f"{changes.mean():+.4f}{error}"
    ratio = f"{sum(cut.seconds) / sum(whole.seconds):.2f}"
    converged = f"{sum(whole.converged)} → {sum(cut.converged)}" if cut.converged != whole.converged else ""
    print_row(path, name, seeds, change, ratio, converged)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", default=list(PATHS), help=", ".join(PATHS))
    parser.add_argument("--seeds", type=int, help="in place of each study's own number")
    options = parser.parse_args()
    if unknown := [path for path in options.paths if path not in PATHS]:
        parser.error(f"no such path: {', '.join(unknown)}")
    os.environ["INSH_PROGRESS"] = "none"
    print(hardware())
    print_header("left out", "study", "seeds", "change in utility", "time", "converged")
    for path in options.paths:
        for name in PATHS[path][1]:
            trial = STUDIES[name]
            if isinstance(trial.study, Path) and not trial.study.exists():
                print_row(path, name, 0, "the study is absent", "", "")
            else:
                compare(path, name, options.seeds or trial.seeds)
