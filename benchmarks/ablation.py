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

STUDIES = {
    "death-8": ("death-8", {}),
    "pk-15": ("pk-15", {}),
    "pk-40, hourly": ("pk-15", {"design.points": 40, "design.factors.time": {"values": range(25), "min_gap": 0}}),
    "logistic-12, 5 levels": (
        "logistic-10",
        {"design.points": 12, **{f"design.factors.x{k}.step": 0.5 for k in range(1, 5)}},
    ),
    "logistic-10": ("logistic-10", {}),
    "logistic-24": ("logistic-24", {}),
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
    """Mean gain, on draws that all variants share, and mean seconds."""
    started = time.process_time()
    designs = [insh_mpi.find_design(study, settings=settings, seed=seed).design for seed in seeds]
    seconds = (time.process_time() - started) / len(seeds)
    changed = insh_mpi.Study.load(study)
    changed._recipe = changed._recipe.changed(None, settings)
    gains = [insh_mpi.evaluate(changed, design, seed=99).utility for design in designs]
    return f"{np.mean(gains):.5f} ({seconds:.1f} s)"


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
