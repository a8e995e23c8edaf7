"""What each part of the default search is worth: true gain and time with that part taken out, on one core."""

import argparse
import time
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

from common import hardware, print_header, print_row  # isort: skip

import numpy as np

import insh_mpi
from insh_mpi.search import adaptive, evolution, moves


def noisy_bowl(design, rng):
    """Noise that no two designs share, whatever the seed."""
    noise = np.random.default_rng([rng.integers(2**32), abs(hash(tuple(design.flat)))]).normal(0, 0.05)
    return 5 - ((design - np.linspace(-0.9, 0.9, 8).reshape(4, 2)) ** 2).sum() + noise


def pk_without_gradients(design):
    """The PK study's log determinant at the prior median, as a user's own utility."""
    time, logs = design[:, 0], np.log([0.1, 1, 20]) + np.vstack([np.zeros(3), 1e-6 * np.eye(3)])
    ke, ka, volume = np.exp(logs).T[..., None]
    means = 400 * ka / (volume * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))
    roots = (means[1:] - means[0]) / 1e-6 / np.sqrt(0.1 + 0.01 * means[0] ** 2)
    return 0.5 * np.linalg.slogdet(np.eye(3) + 0.05 * roots @ roots.T)[1]


def own_utility(function, points, **factors):
    return insh_mpi.Study(design={"points": points, "factors": factors}, utility={"function": function})


SQUARE = {"lower": -1, "upper": 1}
LEVELS = {f"design.factors.x{k}.step": 0.5 for k in range(1, 5)}
# Cheap to score and hard to search: on the built-in studies most variants reach the same optimum.
STUDIES = {
    "noisy bowl": (own_utility(noisy_bowl, 4, u=SQUARE, v=SQUARE), {}),
    "30 PK times, no gradient": (
        own_utility(pk_without_gradients, 30, time={"lower": 0, "upper": 24, "min_gap": 0.25}),
        {},
    ),
    "logistic-24, 5 levels, D": (
        "logistic-24",
        {**LEVELS, "utility.goal": "d_optimal", "utility.estimator": "laplace", "utility.samples": 64},
    ),
    "logistic-24, D": (
        "logistic-24",
        {"utility.goal": "d_optimal", "utility.estimator": "laplace", "utility.samples": 64},
    ),
}


def without(move):
    table = moves.LOCAL if move in moves.LOCAL else moves.STRUCTURAL
    return patch.dict(table, {move: 0.0})


def without_plain_offspring():
    stage = adaptive._Ladder._stage

    def refined_only(*arguments, **options):
        made = stage(*arguments, **options)
        return replace(made, plain=0) if made.refined else made

    return patch.object(adaptive._Ladder, "_stage", refined_only)


VARIANTS = {
    "whole search": nullcontext,
    **{f"no {move.__name__}": lambda move=move: without(move) for move in moves.LOCAL | moves.STRUCTURAL},
    "no gradients": lambda: patch.object(adaptive, "has_gradient", lambda *_: False),
    "no niches": lambda: patch.object(evolution, "_NICHE", 0.0),
    "no step adaptation": lambda: patch.object(evolution.Evolution, "_adapt", lambda *_: None),
    "no plain offspring": without_plain_offspring,
}


def measure(study, settings, seeds):
    """Mean utility on fresh draws with its standard error over the seeds, and mean seconds."""
    started = time.process_time()
    utilities = [insh_mpi.find_design(study, settings=settings, seed=seed).utility for seed in seeds]
    error, seconds = np.std(utilities, ddof=1) / len(seeds) ** 0.5, (time.process_time() - started) / len(seeds)
    return f"{np.mean(utilities):.3f} ± {error:.3f} ({seconds:.1f} s)"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=list(STUDIES))
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print(hardware())
    print_header("variant", *options.studies)
    for name in options.variants:
        with VARIANTS[name]():
            print_row(name, *(measure(*STUDIES[study], range(1, options.seeds + 1)) for study in options.studies))
