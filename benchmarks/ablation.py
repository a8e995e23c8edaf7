"""What each part of the default search is worth: true gain and time with that part taken out, on one core."""

import argparse
import time
from dataclasses import replace
from unittest.mock import patch

from common import hardware, print_header, print_row  # isort: skip

import numpy as np

import insh_mpi
from insh_mpi.problem.problem import Problem
from insh_mpi.search import evolution, moves
from insh_mpi.search.stages import Stages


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
D_OPTIMAL = {"utility.goal": "d_optimal"}
LEVELS = {f"design.factors.x{k}.step": 0.5 for k in range(1, 5)}
# Short searches on cheap scores: given time, most variants reach the same optimum.
GENERATIONS = 24
STUDIES = {
    "noisy bowl": (own_utility(noisy_bowl, 4, u=SQUARE, v=SQUARE), {}),
    "30 PK times": (own_utility(pk_without_gradients, 30, time={"lower": 0, "upper": 24, "min_gap": 0.25}), {}),
    "logistic-10, 5 levels": ("logistic-10", D_OPTIMAL | LEVELS),
    "logistic-10": ("logistic-10", D_OPTIMAL),
}


def without(move):
    table = moves.LOCAL if move in moves.LOCAL else moves.STRUCTURAL
    return patch.dict(table, {move: 0.0})


def without_plain_offspring():
    stage = Stages.new

    def refined_only(*arguments, **options):
        made = stage(*arguments, **options)
        return replace(made, plain=0) if made.refined else made

    return patch.object(Stages, "new", refined_only)


VARIANTS = {
    **{move.__name__: lambda move=move: without(move) for move in moves.LOCAL | moves.STRUCTURAL},
    "gradients": lambda: patch.object(Problem, "has_slopes", False),
    "niches": lambda: patch.object(evolution, "_NICHE", 0.0),
    "plain offspring": without_plain_offspring,
}


def measure(study, settings, seeds):
    """Each seed's utility on fresh draws, and the mean seconds."""
    started, short = time.process_time(), settings | {"search.generations": GENERATIONS}
    utilities = np.array([insh_mpi.find_design(study, settings=short, seed=seed).utility for seed in range(seeds)])
    return utilities, (time.process_time() - started) / seeds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = parser.parse_args().seeds
    print(hardware())
    whole = {name: measure(*study, seeds) for name, study in STUDIES.items()}
    print_header("left out", *STUDIES)
    print_row("nothing", *(f"{utilities.mean():.3f} ({seconds:.1f} s)" for utilities, seconds in whole.values()))
    for part, leave_out in VARIANTS.items():
        with leave_out():
            changes = [measure(*study, seeds)[0] - whole[name][0] for name, study in STUDIES.items()]
        print_row(part, *(f"{x.mean():+.3f} ± {x.std(ddof=1) / seeds**0.5:.3f}" for x in changes))
